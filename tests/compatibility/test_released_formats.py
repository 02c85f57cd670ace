"""What a release stored opens whole. Never change an archive to make these pass."""

import json
import tarfile
from functools import partial
from pathlib import Path

import msgspec
import pyarrow.parquet as pq
import pytest

from stream_valuer import Valuer
from stream_valuer.engine.engine import Engine
from stream_valuer.formats.files.reading import read_queries
from stream_valuer.settings import FileSettings
from stream_valuer.store.manifest import list_value_files
from stream_valuer.store.snapshot import Export, PartitionSnapshot, from_format_1
from tests.compatibility.archive import LATE_RECORDS, observe, replay_served
from tests.support.stores import faults_in

INDEXED = [(number, name) for number in (1, 2) for name in ("annoy", "faiss", "lsh", "flat")]
SAMPLED, SERVED = [(2, "sampled")], [(2, "served")]


def stores(which):
    return pytest.mark.parametrize("store", which, indirect=True, ids=str)


@pytest.fixture
def store(request, tmp_path):
    number, name = request.param
    with tarfile.open(Path(__file__).with_name(f"format-{number}.tar.gz")) as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path / name


def expected(store, state):
    return json.loads(store.with_suffix(".json").read_text())[state]


def assert_same(found, recorded, tolerance):
    assert found["status"] == recorded["status"]
    for name, totals in recorded["totals"].items():
        assert found["totals"][name] == pytest.approx(totals, abs=tolerance), name


@stores(INDEXED)
def test_a_store_opens_settles_and_carries_on(store):
    with Engine(store) as engine:
        assert not any(engine.verify().values())
        batches = read_queries(store.with_name("replayed.jsonl"), engine.schema, FileSettings())
        assert engine.pipeline.replay_batches(batches).skipped == 5
        assert engine.latest_rejections(1)[0].place == "replayed.jsonl, line 5"
    with Valuer(store) as valuer:
        assert_same(observe(valuer), expected(store, "stored"), 1e-9)
        assert valuer.settle() == 9
        # Far ties and samples may fall differently on another processor or in a later release.
        tolerance = 0.2 if valuer.status()["sampled"] else 1e-3
        assert_same(observe(valuer), expected(store, "settled"), tolerance)
        for key, n_added in (("kept", 0), ("fresh", 1)):
            query = {"times": ["2026-02-03"], "idempotency_key": key}
            assert valuer.add_queries([[1, 2, 3, 4]], [1], **query) == n_added


@stores(SAMPLED + SERVED)
def test_corrections_and_a_waiting_join_carry_on(store):
    with Valuer(store) as valuer:
        assert not faults_in(store)
        assert_same(observe(valuer), expected(store, "stored"), 1e-9)
    if store.name == "served":
        replay_served(store, LATE_RECORDS)
    with Valuer(store) as valuer:
        valuer.settle()
        assert_same(observe(valuer), expected(store, "settled"), 1e-3)


def read_export(store):
    encoded = store.with_suffix(".msgpack").read_bytes()
    if isinstance(msgspec.msgpack.decode(encoded), dict):
        return from_format_1(encoded)
    snapshot, parts = msgspec.msgpack.decode(
        encoded, type=tuple[PartitionSnapshot, dict[str, bytes]]
    )
    return Export(snapshot, {name: partial(parts.get, name) for name in parts})


@stores(INDEXED + SERVED)
def test_snapshots_open(store):
    totals = expected(store, "stored")["totals"]["all, owners=False"][:-1]
    table = pq.read_table(list_value_files(store / "snapshots")[-1])
    assert table["total"].to_pylist() == pytest.approx(totals, abs=1e-9)
    export = read_export(store)
    renamed = msgspec.structs.replace(export.snapshot.partition, name="queries-0")
    snapshot = msgspec.structs.replace(export.snapshot, partition=renamed)
    with Engine(store) as engine:
        assert engine.replication.adopt(snapshot, export.fetch)
        assert engine.report().documents.totals / 2 == pytest.approx(totals, abs=1e-9)
