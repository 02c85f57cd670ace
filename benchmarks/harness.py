"""What the measurements share: timing, files, and the product's own processes."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numpy as np

from benchmarks.datasets import Dataset
from stream_valuer.engine.engine import Engine
from stream_valuer.engine.replay.queries import BATCH_SIZE
from stream_valuer.formats.files.reading import read_queries
from stream_valuer.formats.memory import queries_from_arrays
from stream_valuer.model.arrays import Flags, Floats
from stream_valuer.model.records import Schema
from stream_valuer.settings import FileSettings
from tests.support.messages import encode_queries

T = TypeVar("T")
Results: TypeAlias = dict[str, Any]

COMMAND = [sys.executable, "-m", "stream_valuer"]


def timed(work: Callable[[], T]) -> tuple[float, T]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def median_seconds(work: Callable[[], object], repeats: int = 3) -> float:
    return float(np.median([timed(work)[0] for _ in range(repeats)]))


def write_corpus(path: Path, data: Dataset) -> Path:
    np.savez(path, vector=data.vectors, label=data.labels)
    return path


def write_queries(path: Path, data: Dataset, which: slice | np.ndarray = slice(None)) -> Path:
    np.savez(path, vector=data.query_vectors[which], label=data.query_labels[which])
    return path


def request_bodies(data: Dataset, n_queries: int) -> list[bytes]:
    """The queries as bodies of `POST /v1/queries`, so many in each."""
    schema = Schema("euclidean", "classification")
    messages = encode_queries(
        queries_from_arrays(data.query_vectors, data.query_labels, schema=schema)
    )
    starts = range(0, len(messages), n_queries)
    return [b"\n".join(messages[start : start + n_queries]) for start in starts]


def replay_seconds(engine: Engine, queries: Path) -> float:
    """Reading, decoding, searching, valuing and synced commits, with the index already open."""
    batches = read_queries(queries, engine.schema, FileSettings(), BATCH_SIZE)
    with engine.pipeline.streaming():
        return timed(lambda: engine.pipeline.replay_batches(batches, again=True))[0]


@dataclass(frozen=True)
class Usage:
    seconds: float
    peak_bytes: int  # resident, mapped files included
    cores: float  # processor time over elapsed time


def run_command(*arguments: object, meanwhile: Callable[[], None] = lambda: None) -> Usage:
    """Run `stream-valuer` as a process of its own, and call `meanwhile` now and then."""
    start, peak, used = time.perf_counter(), 0, _children_seconds()
    process = subprocess.Popen([*COMMAND, *map(str, arguments)], stdout=sys.stderr)
    while process.poll() is None:
        peak = max(peak, peak_bytes(process.pid))
        meanwhile()
        time.sleep(0.1)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    seconds = time.perf_counter() - start
    return Usage(seconds, peak, (_children_seconds() - used) / seconds)


def _children_seconds() -> float:
    return os.times().children_user + os.times().children_system


def peak_bytes(pid: int) -> int:
    """From Linux's own high-water mark; `getrusage` would count the parent's memory too."""
    for line in Path(f"/proc/{pid}/status").read_text().splitlines():
        if line.startswith("VmHWM:"):
            return 1024 * int(line.split()[1])
    return 0


def folder_bytes(folder: Path) -> int:
    sizes = []
    for parent, _, names in os.walk(folder):
        for name in names:
            try:
                sizes.append(Path(parent, name).stat().st_size)
            except FileNotFoundError:
                continue
    return sum(sizes)


def relative_error(values: Floats, exact: Floats) -> float:
    return float(np.linalg.norm(values - exact) / np.linalg.norm(exact))


def auroc(values: Floats, flipped: Flags) -> float:
    """The chance that a flipped document has a lower value than a sound one; ties count half."""
    sound = np.sort(values[~flipped])
    below = sum(np.searchsorted(sound, values[flipped], side) for side in ("left", "right"))
    return float(1 - np.mean(below) / 2 / len(sound))
