"""Write the archive of the present format. It refuses to replace one that exists."""

import json
import tarfile
import tempfile
from contextlib import chdir
from pathlib import Path

import msgspec

from stream_valuer import Valuer
from stream_valuer.engine.engine import Engine
from stream_valuer.formats.files.reading import read_queries
from stream_valuer.settings import FileSettings
from stream_valuer.store.manifest import FORMAT
from tests.support.samples import Sample, write_lines

N_DOCUMENTS = 1010  # enough that the index is searched
SPANS = {"all": {}, "january": {"until": "2026-02"}, "later": {"since": "2026-02"}}
_STORES = {
    "annoy": {"analyst": True, "weights": "dcg"},
    "faiss": {"task": "regression", "metric": "cosine"},
    "lsh": {"tail": "paper"},
    "flat": {"weights": "distance", "metric": "dot"},
}


def observe(valuer):
    """What must survive."""
    names = ("documents", "queries", "settled_queries", "sealed_queries", "rejected", "periods")
    status, totals = valuer.status(), {}
    for name, span in SPANS.items():
        for owners in (False, True):
            values = valuer.values(owners=owners, **span)
            totals[f"{name}, owners={owners}"] = [*values.totals.tolist(), values.analyst]
    return {"status": {name: status[name] for name in names}, "totals": totals}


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
        engine.replay(read_queries(Path("replayed.jsonl"), engine.schema, FileSettings()))
        engine.write_value_file(keep=1)
        snapshot = engine.replication.export(engine.replication.local_partition)
    Path(f"{folder}.msgpack").write_bytes(msgspec.msgpack.encode(snapshot))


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
        for index, settings in _STORES.items():
            _write_store(Path(index), sample, {"index": index, **settings})
            for log in Path(index, "db").glob("LOG*"):
                log.unlink()
            archive.add(index)
            with Valuer(index) as valuer:
                expected = {"stored": observe(valuer)}
                valuer.settle()
                Path(f"{index}.json").write_text(
                    json.dumps(expected | {"settled": observe(valuer)})
                )
        for path in sorted(filter(Path.is_file, Path().iterdir())):
            archive.add(path)


if __name__ == "__main__":
    main()
