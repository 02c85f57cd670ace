"""Large values are stored in pieces, which nobody above the database sees."""

import pytest

from stream_valuer import StoreError, Valuer
from stream_valuer.engine.admin.backup import copy_store
from stream_valuer.store import keys, pieces
from stream_valuer.store.database import Commit, Database
from tests.support import seams
from tests.support.stores import entries_in

FIRST, SECOND = bytes(range(250)) * 4, b"other" * 150


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(pieces, "LARGE_BYTES", 500)
    monkeypatch.setattr(pieces, "PIECE_BYTES", 300)


def write(database, *values):
    commit = Commit()
    for value in values:
        commit.put(keys.CHANGES / 1, value) if value else commit.delete(keys.CHANGES / 1)
    database.commit(commit)


def sizes(database):
    return [len(value) for _, _, value in database.everything()]


@pytest.mark.parametrize("last", [None, b"small"])
def test_pieces_read_as_one_value_and_go_with_it(tmp_path, last):
    with Database(tmp_path, create=True) as database:
        write(database, FIRST)
        earlier = database.frozen()
        write(database, None, FIRST, SECOND)
        assert earlier.need(keys.CHANGES / 1) == FIRST
        assert max(sizes(database)) == 300
    with Database(tmp_path) as database:
        assert database.get(keys.CHANGES / 1) == SECOND
        assert [value for _, value in database.scan(keys.CHANGES)] == [SECOND]
        assert len(list(database.keys_in(keys.CHANGES))) == 1
        write(database, last)
        assert len(sizes(database)) == bool(last)


@pytest.mark.parametrize("n_written", [1, 2, 4])
def test_a_commit_that_ends_among_its_pieces_leaves_nothing(tmp_path, n_written):
    with Database(tmp_path, create=True) as database:
        write(database, FIRST)
        before = list(database.everything())
        seams.fail_after_writes(database, n_written)
        with pytest.raises(StoreError):
            write(database, SECOND)
        assert database.need(keys.CHANGES / 1) == FIRST
    with Database(tmp_path) as database:
        assert list(database.everything()) == before


def test_a_write_that_rocksdb_puts_off_is_made_later(tmp_path):
    with Database(tmp_path, create=True) as database:
        seams.stall_next_write(database)
        write(database, b"small")
        assert database.need(keys.CHANGES / 1) == b"small"


def test_a_store_in_pieces_is_copied_and_settled(tmp_path, sample):
    with sample.store(tmp_path / "store", segment_queries=30) as valuer:
        sample.feed(valuer, slice(30))
        valuer.settle()
        sample.feed(valuer, slice(30, None))
    copy_store(tmp_path / "store", tmp_path / "copy")
    with Valuer(tmp_path / "copy") as valuer:
        assert valuer.settle() == 30
        assert valuer.values(since="2020").totals == pytest.approx(sample.totals(), abs=1e-5)
        assert not [key for in_journal, key, _ in entries_in(tmp_path / "copy") if in_journal]
