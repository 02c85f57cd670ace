"""The live path: its rate, and its error against exact values."""

import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from benchmarks.datasets import Dataset
from benchmarks.exact import N_QUERIES
from benchmarks.harness import (
    Results,
    auroc,
    median_seconds,
    relative_error,
    replay_seconds,
    timed,
    write_queries,
)
from stream_valuer import Valuer
from stream_valuer.api.values import values_of
from stream_valuer.engine.engine import Engine
from stream_valuer.engine.state.state import State
from stream_valuer.engine.vectors.live import LivePath
from stream_valuer.model.arrays import Floats
from stream_valuer.model.records import Change, Players
from stream_valuer.settings import Tail
from stream_valuer.store.manifest import StoreLayout, read_manifest, write_manifest
from tests.support.indexes import candidates

# A name, the options of `init`, and the tails to try on that index.
_SETUPS: list[tuple[str, dict[str, Any], list[Tail]]] = [
    ("flat", {"index": "flat"}, ["far"]),
    ("default", {}, ["far"]),
    ("annoy", {"index": "annoy"}, ["far"]),
    ("auto", {"index": "auto"}, ["far", "head", "paper"]),
    ("faiss, K* = 300", {"index": "faiss", "epsilon": 1 / 300}, ["far"]),
]
_CHANGED_SHARE = 0.05
_RECALL_QUERIES = 500


def measure_live(data: Dataset, exact: Floats, scratch: Path) -> Results:
    """Leaves the store `scratch / "auto"` behind, with no queries in it."""
    queries, runs = write_queries(scratch / "queries.npz", data, slice(N_QUERIES)), []
    for name, options, tails in _SETUPS:
        store = scratch / name
        build_seconds, valuer = timed(
            lambda: Valuer.create(store, data.vectors, data.labels, **options)  # noqa: B023
        )
        valuer.close()
        for tail in tails:
            with Engine(_copy_with_tail(store, scratch / "copy", tail)) as engine:
                seconds, values = (
                    replay_seconds(engine, queries),
                    values_of(engine.report(), Players.DOCUMENTS),
                )
                runs.append(
                    {
                        "setup": name,
                        "index": engine.status().index,
                        "tail": tail,
                        "build_seconds": build_seconds,
                        "recall": _recall(engine, data),
                        "rate": N_QUERIES / seconds,
                        "error": relative_error(values.values, exact),
                        "imbalance": abs(values.values.sum() - values.utility),
                        "auroc": auroc(values.values, data.flipped),
                    }
                )
    with Engine(_copy_with_tail(scratch / "auto", scratch / "copy", "far")) as engine:
        index, some = _live_path(engine).searchable.index, data.query_vectors[:N_QUERIES]
        bare = median_seconds(lambda: candidates(index, data.vectors, "euclidean", some, 100))
        unchanged = float(np.median([replay_seconds(engine, queries) for _ in range(3)]))
        engine.change(_changes(data))
        changed = float(np.median([replay_seconds(engine, queries) for _ in range(3)]))
    rates = {"bare_rate": bare, "live_rate": unchanged, "changed_rate": changed}
    return {"runs": runs} | {name: N_QUERIES / seconds for name, seconds in rates.items()}


def _copy_with_tail(store: Path, copy: Path, tail: Tail) -> Path:
    """Tails are compared on one index, so the copy of an empty store gets another manifest."""
    shutil.rmtree(copy, ignore_errors=True)
    layout = StoreLayout(Path(shutil.copytree(store, copy)))
    manifest = read_manifest(layout)
    settings = replace(manifest.settings, tail=tail)
    write_manifest(layout, msgspec.structs.replace(manifest, settings=settings))
    return copy


def _live_path(engine: Engine) -> LivePath:
    with State(engine.directory, read_only=True) as state:
        return LivePath(state.manifest, state.searchable_at(state.corpus.version))


def _recall(engine: Engine, data: Dataset) -> float:
    queries = data.query_vectors[:_RECALL_QUERIES]
    found = _live_path(engine).search(queries).rows
    scores = np.square(data.vectors).sum(axis=1) - 2 * queries @ data.vectors.T
    true = np.argpartition(scores, found.shape[1], axis=1)[:, : found.shape[1]]
    return float(np.mean([np.isin(*pair).mean() for pair in zip(found, true, strict=True)]))


def _changes(data: Dataset) -> list[Change]:
    """Each gives a document a slightly different vector: a dead row and a new one."""
    random = np.random.default_rng(0)
    rows = random.choice(len(data.vectors), int(_CHANGED_SHARE * len(data.vectors)), replace=False)
    noise = 0.1 * data.vectors.std() * random.standard_normal(data.vectors[rows].shape)
    vectors = (data.vectors[rows] + noise).astype(np.float32)
    return [Change(str(row), vector=vector) for row, vector in zip(rows, vectors, strict=True)]
