"""What evidence costs: the live and the exact rate with it, and with its gathering taken out."""

import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest.mock import patch

import numpy as np

from benchmarks.datasets import Dataset, synthetic
from benchmarks.harness import Results, write_queries
from stream_valuer import Valuer
from stream_valuer.engine.engine import Engine
from stream_valuer.engine.replay.queries import BATCH_SIZE
from stream_valuer.formats.files.reading import read_queries
from stream_valuer.games.play import play
from stream_valuer.settings import FileSettings
from stream_valuer.store.tally import Tally

_N_DOCUMENTS, _N_QUERIES, _N_ROUNDS = 50_000, 2 * BATCH_SIZE, 7
_ENGINE = "stream_valuer.engine"


@contextmanager
def _without_evidence() -> Iterator[None]:
    with ExitStack() as stack:
        for name, stand_in in (
            ("vectors.live.head_evidence", lambda *_: Tally()),
            ("valuation.evidence.HeadCollector.see", lambda *_: None),
            ("valuation.evidence.Asked.of", lambda *_, **__: None),
            ("vectors.live.play_with_moments", play),
            ("vectors.exact.play_with_moments", play),
        ):
            stack.enter_context(patch(f"{_ENGINE}.{name}", stand_in))
        yield


def _cpu_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def _round(engine: Engine, queries: Path) -> tuple[float, float]:
    """Reading, valuing and committing a file, and then settling it."""
    batches = read_queries(queries, engine.schema, FileSettings(), BATCH_SIZE)
    return _cpu_seconds(lambda: engine.pipeline.replay_batches(batches, again=True)), _cpu_seconds(
        engine.settle
    )


def _measure(data: Dataset, owners: np.ndarray | None, folder: Path) -> Results:
    folder.mkdir()
    queries = write_queries(folder / "queries.npz", data)
    Valuer.create(folder / "with", data.vectors, data.labels, owners=owners, index="faiss").close()
    shutil.copytree(folder / "with", folder / "without")
    seconds = []
    with Engine(folder / "with") as engine, Engine(folder / "without") as plain:
        for _ in range(1 + _N_ROUNDS):  # the first compiles
            with _without_evidence():
                without = _round(plain, queries)
            seconds.append([_round(engine, queries), without])
    (live, exact), (plain_live, plain_exact) = np.median(seconds[1:], axis=0).tolist()
    return {
        "live_cost": 1 - plain_live / live,
        "exact_cost": 1 - plain_exact / exact,
        "live_per_cpu_second": _N_QUERIES / live,
        "exact_per_cpu_second": _N_QUERIES / exact,
    }


def measure_evidence(scratch: Path) -> Results:
    """Each cost is the share of the rate that is lost."""
    data = synthetic(_N_DOCUMENTS, _N_QUERIES)
    return {
        "documents": _measure(data, None, scratch / "documents"),
        "with_owners": _measure(data, np.arange(_N_DOCUMENTS) % 20, scratch / "owners"),
    }
