"""Write the archive of the present format. It refuses to replace one that exists."""

import json
import tarfile
import tempfile
from contextlib import chdir
from pathlib import Path
from unittest.mock import patch

import msgspec
import numpy as np

from stream_valuer import Valuer
from stream_valuer.engine.engine import Engine
from stream_valuer.formats.files.reading import read_queries
from stream_valuer.settings import FileSettings
from stream_valuer.store import pieces
from stream_valuer.store.manifest import FORMAT
from tests.support.commands import run_here
from tests.support.samples import Sample, write_lines

N_DOCUMENTS = 1010  # enough that the index is searched
SPANS = {"all": {}, "january": {"until": "2026-02"}, "later": {"since": "2026-02"}}
_STORES = {
    "annoy": {"analyst": True, "weights": "dcg"},
    "faiss": {"task": "regression", "metric": "cosine"},
    "lsh": {"tail": "paper"},
    "flat": {"weights": "distance", "metric": "dot"},
}


# Feedback comes before, with and after its query. A long window keeps the join alive.
SERVED_RECORDS = [
    {"query_id": "q2", "document_id": "b/2", "time": "2026-02-01"},
    {"id": "q1", "ranking": ["a/1", "b/1", "b/2"], "time": "2026-01-05", "text": "é"},
    {"id": "q2", "ranking": ["a/2", "a/1", "b/2"], "time": "2026-02-01"},
    {"query_id": "q1", "document_id": "b/1", "grade": 0.5, "time": "2026-02-02"},
    {"id": "q3", "ranking": ["a/1", "b/1"], "time": "2026-02-02"},
    {"query_id": "q4", "document_id": "a/2", "time": "2026-02-03"},
]
LATE_RECORDS = [
    SERVED_RECORDS[1],
    {"query_id": "q3", "document_id": "b/1", "time": "2026-02-03"},
    {"id": "q4", "ranking": ["c/1", "a/2"], "time": "2026-02-03"},
]


def observe(valuer):
    """What must survive."""
    names = ("documents", "queries", "settled_queries", "sealed_queries", "rejected", "periods")
    status, totals = valuer.status(), {}
    for name, span in SPANS.items():
        for owners in {False, bool(status["owners"])}:
            values, key = valuer.values(owners=owners, **span), f"{name}, owners={owners}"
            totals[key] = [*values.totals.tolist(), values.analyst]
            if values.retrieved is not None and name == "all":
                totals[f"{key}: retrieved"] = values.retrieved.tolist()
                totals[f"{key}: stderr"] = np.nan_to_num(values.traffic_stderr).tolist()
    values = valuer.values()
    best = valuer.explain(values.ids[values.totals.argmax()])["best_queries"]
    totals["best queries"] = [query["value"] for query in best]
    return {"status": {name: status[name] for name in names}, "totals": totals}


def replay_served(store, records):
    log = write_lines(store.with_name(f"log-{len(records)}.jsonl"), records)
    run_here("replay", log, "--dir", store)
    log.unlink()


def _write_served(folder):
    options = ["--k", 1, "--owner-pattern", "^([^/]+)/", "--feedback-window", 9e8]
    run_here("init", "--served", "--dir", folder, "--keep-query-text", *options)
    replay_served(folder, SERVED_RECORDS)


def _write_sampled(folder):
    """A semivalue, with a settled sample whose correction is partly sealed and partly live."""
    sample = Sample.make(100, 1200, dimension=4)
    settings = {"epsilon": 0.1, "index": "flat", "semivalue": "beta:4,1", "tail": "head"}
    with sample.store(folder, **settings) as valuer:
        sample.feed(valuer, slice(600), times=["2026-01-05"] * 600)
        valuer.settle(0.3)
    with Valuer(folder, journal_limit_mb=1e-6) as valuer:
        sample.feed(valuer, slice(600, 601), times=["2026-01-06"])
    with Valuer(folder) as valuer:
        sample.feed(valuer, slice(601, None), times=["2026-02-05"] * 599)
        valuer.settle(0.3)


def _write_snapshot(folder):
    with Engine(folder) as engine:
        engine.write_value_file(keep=1)
        export = engine.replication.export(engine.replication.local_partitions[0])
        whole = export.snapshot, export.fetch(set(export.parts))
    Path(f"{folder}.msgpack").write_bytes(msgspec.msgpack.encode(whole))


def _write_store(folder, sample, settings):
    """Sealed, settled, rolled-up and live queries, with changes, a key and a replayed file."""
    owners, texts = ([f"{word} {row % 7}" for row in range(N_DOCUMENTS)] for word in ("owner", "é"))
    fixed = {"epsilon": 0.1, "keep_periods": 1, "owners": owners, "texts": texts}
    with sample.store(folder, journal_limit_mb=1e-6, **fixed, **settings) as valuer:
        sample.feed(valuer, slice(2), times=["2026-01-05", "2026-01-06"])
    with Valuer(folder) as valuer:
        sample.feed(valuer, slice(2, 4), times=["2026-01-07", "2026-02-01"])
        valuer.settle()
        sample.feed(valuer, slice(4, 6), times=["2026-02-02"] * 2)
        valuer.put_document("new", sample.query_vectors[6], label=1, owner="newcomer")
        valuer.put_document("1", owner="newcomer")
        valuer.delete_document("2")
        sample.feed(valuer, slice(6, 8), times=["2026-02-02"] * 2)
        valuer.add_queries([[1, 2, 3, 4]], [1], times=["2026-02-03"], idempotency_key="kept")
    with Engine(folder) as engine:
        engine.pipeline.replay_batches(
            read_queries(Path("replayed.jsonl"), engine.schema, FileSettings())
        )


def main():
    target = Path(__file__).resolve().with_name(f"format-{FORMAT}.tar.gz")
    sample = Sample.make(N_DOCUMENTS, 12, dimension=4)
    with (
        tarfile.open(target, "x:gz") as archive,
        tempfile.TemporaryDirectory() as scratch,
        chdir(scratch),
    ):
        dated = [query | {"time": "2026-02-03"} for query in sample.queries()[8:]]
        write_lines(Path("replayed.jsonl"), [*dated, {"label": 1}])
        # Lower limits let small stores hold values in pieces, as large ones do.
        with patch.multiple(pieces, LARGE_BYTES=4096, PIECE_BYTES=3000):
            for index, settings in _STORES.items():
                _write_store(Path(index), sample, {"index": index, **settings})
        _write_sampled(Path("sampled"))
        _write_served(Path("served"))
        for store in sorted(filter(Path.is_dir, Path().iterdir())):
            _write_snapshot(store)
            for log in (store / "db").glob("LOG*"):
                log.unlink()
            archive.add(store)
            with Valuer(store) as valuer:
                expected = {"stored": observe(valuer)}
            if store.name == "served":
                replay_served(store, LATE_RECORDS)
            with Valuer(store) as valuer:
                valuer.settle()
                expected["settled"] = observe(valuer)
            store.with_suffix(".json").write_text(json.dumps(expected))
        for path in sorted(filter(Path.is_file, Path().iterdir())):
            archive.add(path)


if __name__ == "__main__":
    main()
