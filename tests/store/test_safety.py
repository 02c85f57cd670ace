"""A store refuses what would lose or mix data, and says why."""

import json
import signal

import numpy as np
import pytest

from stream_valuer import InputError, StoreError, Valuer
from stream_valuer.engine.admin.backup import copy_store
from stream_valuer.engine.engine import Engine
from stream_valuer.store import keys
from stream_valuer.store.database import Commit, Database
from stream_valuer.store.manifest import StoreLayout
from stream_valuer.store.tally import RunningTally


@pytest.fixture
def store(tmp_path, sample):
    """Thirty settled queries, a change, and thirty live ones."""
    with sample.store(tmp_path / "store", index="annoy") as valuer:
        sample.feed(valuer, slice(30))
        valuer.settle()
        valuer.put_document("0", sample.vectors[1])
        sample.feed(valuer, slice(30, None))
    return tmp_path / "store"


def flip_byte(path, at=None):
    content = bytearray(path.read_bytes())
    content[len(content) // 2 if at is None else at] ^= 0x55
    path.write_bytes(content)


def largest(paths):
    return max((path for path in paths if path.is_file()), key=lambda path: path.stat().st_size)


def faults(store):
    with Engine(store, read_only=True) as engine:
        return {name for name, found in engine.verify().items() if found}


def test_a_second_writer_is_refused_and_a_reader_is_not(store, sample):
    with Valuer(store):
        with pytest.raises(StoreError, match="locked"):
            Valuer(store)
        with Valuer(store, read_only=True) as reader:
            assert reader.values(since="2020").n_queries == 60
            with pytest.raises(StoreError, match="reading only"):
                sample.feed(reader)


@pytest.mark.parametrize(
    "write", [lambda valuer: valuer.put_document("1", label=9), Valuer.reindex]
)
def test_a_reader_touches_no_file(store, write):
    files = [store / "vectors.f32", *(store / "index").rglob("*")]
    before = [path.stat().st_mtime_ns for path in files]
    with Valuer(store, read_only=True) as reader, pytest.raises(StoreError, match="reading only"):
        write(reader)
    assert files[1:] == list((store / "index").rglob("*"))
    assert [path.stat().st_mtime_ns for path in files] == before


def test_a_closed_store_says_so(store, sample):
    valuer = Valuer(store)
    valuer.close()
    with pytest.raises(StoreError, match="closed"):
        sample.feed(valuer)


def test_a_store_is_never_made_over_another(store, sample):
    with pytest.raises(InputError, match="already holds a store"):
        sample.store(store)
    assert not faults(store)


def test_a_failed_init_leaves_only_what_was_there(tmp_path, sample):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="sampled"):
        sample.store(tmp_path, k=9, weights="distance", method="exact")
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]
    (tmp_path / "db").mkdir()
    with pytest.raises(InputError, match="in the way"):
        sample.store(tmp_path)
    assert (tmp_path / "db").exists()


@pytest.mark.parametrize(
    ("edit", "message"), [({"format": 99}, "format 99"), ({"dimension": 4}, "edited or damaged")]
)
def test_another_manifest_is_refused(store, edit, message):
    manifest = store / "store.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | edit))
    with pytest.raises(StoreError, match=message):
        Valuer(store)


@pytest.mark.parametrize("name", ["vectors.f32", "documents.arrow", "store.json", "db/CURRENT"])
def test_a_damaged_file_is_named(store, name):
    flip_byte(store / name)
    with pytest.raises(StoreError, match=name.split("/")[0]):
        Valuer(store)


def test_a_damaged_index_is_rebuilt_without_losing_values(store, sample):
    flip_byte(largest((store / "index").rglob("*")))
    assert faults(store) == {"index checksums"}
    with Valuer(store) as valuer:
        before = valuer.values().totals
        with pytest.raises(StoreError, match="reindex"):
            sample.feed(valuer)
        valuer.reindex(index="faiss")
        assert valuer.values().totals == pytest.approx(before, abs=1e-12)
        assert sample.feed(valuer) == 60
    assert not faults(store)


def test_verify_finds_a_damaged_snapshot_and_changed_vector(store):
    with Engine(store) as engine:
        flip_byte(engine.write_value_file(keep=1), at=200)
    flip_byte(store / "vectors.f32", at=-3)
    assert faults(store) >= {"snapshot checksums", "corpus checksums"}
    with pytest.raises(StoreError, match="differs from the log"):
        Valuer(store)


def test_verify_finds_wrong_totals_and_counts(store):
    with Engine(store) as engine:
        key, commit = keys.TOTALS / engine.replication.local_partition / keys.ALL_TIME, Commit()
    with Database(StoreLayout(store).database) as database:
        tally = RunningTally(database.need(key))
        tally.columns["documents"][5] += 1e-4
        tally.sums.queries += 1
        commit.put(key, tally.pack())
        database.commit(commit)
    assert faults(store) == {"totals add up", "counts"}


def test_a_backup_beside_a_writer_restores_to_the_same_values(store, tmp_path):
    with Valuer(store) as valuer:
        assert copy_store(store, tmp_path / "backup") == 60
        valuer.settle()
        expected = valuer.values().totals
    copy_store(tmp_path / "backup", tmp_path / "restored")
    with Valuer(tmp_path / "restored") as valuer:
        assert valuer.settle() == 30
        assert np.array_equal(valuer.values().totals, expected)


def test_a_damaged_backup_is_not_restored(store, tmp_path):
    copy_store(store, tmp_path / "backup")
    flip_byte(largest((tmp_path / "backup" / "db").glob("*.sst")))
    with pytest.raises(StoreError, match="damaged"):
        copy_store(tmp_path / "backup", tmp_path / "restored")
    assert not (tmp_path / "restored").exists()


@pytest.mark.parametrize("pattern", ["*.log", "*.sst"])
def test_a_backup_that_lacks_a_database_file_is_whole_or_refused(store, tmp_path, pattern):
    copy_store(store, tmp_path / "backup")
    largest((tmp_path / "backup" / "db").glob(pattern)).unlink()
    if pattern == "*.log":  # closing has moved everything out of the log
        assert copy_store(tmp_path / "backup", tmp_path / "restored") == 60
    else:
        with pytest.raises(StoreError, match="damaged"):
            copy_store(tmp_path / "backup", tmp_path / "restored")


def around_commits(monkeypatch, *, before=lambda: None, after=lambda: None):
    commit = Database.commit
    monkeypatch.setattr(Database, "commit", lambda *both: (before(), commit(*both), after()))


@pytest.mark.parametrize("moment", ["before", "after"])
def test_ctrl_c_around_a_commit_leaves_the_store_usable(tmp_path, sample, monkeypatch, moment):
    with sample.store(tmp_path) as valuer:
        steps = [
            lambda: sample.feed(valuer, idempotency_key=5),
            lambda: valuer.put_document("new", sample.vectors[0], label=0),
            valuer.reindex,
            valuer.settle,
        ]
        for step in steps:
            around_commits(monkeypatch, **{moment: lambda: signal.raise_signal(signal.SIGINT)})
            with pytest.raises(KeyboardInterrupt):
                step()
            monkeypatch.undo()
            step()
        assert valuer.values().totals == pytest.approx([*sample.totals(), 0], abs=1e-5)
    assert not faults(tmp_path)


def test_after_any_other_failure_in_a_commit_a_retry_needs_reopening(tmp_path, sample, monkeypatch):
    with sample.store(tmp_path) as valuer:
        sample.feed(valuer, slice(1))
        around_commits(monkeypatch, before=lambda: 1 / 0)
        for _ in range(2):
            with pytest.raises(StoreError, match="open the store again"):
                sample.feed(valuer, slice(1, None), idempotency_key="retried")
            monkeypatch.undo()
    with Valuer(tmp_path) as valuer:
        assert sample.feed(valuer, slice(1, None), idempotency_key="retried") == 59


def test_numpy_scalars_are_stored_as_plain_settings(tmp_path, sample):
    with sample.store(tmp_path, analyst=np.True_, k=np.int64(2), epsilon=np.float32(0.5)) as valuer:
        assert valuer.status()["game"]["analyst"] is True
