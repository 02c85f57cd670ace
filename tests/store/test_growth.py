"""What a later release may add, and how totals are cut into runs."""

import json

import msgspec
import numpy as np
import pytest

from stream_valuer import InputError, StoreError, Valuer
from stream_valuer.engine.engine import Engine
from stream_valuer.store.manifest import _checksum
from stream_valuer.store.runs import name_of, with_run
from stream_valuer.store.tally import Packed, RunningTally, Sums, Tally, summed


def test_runs_add_up_and_an_entry_is_seldom_sent_again():
    random, runs, expected = np.random.default_rng(0), [], np.zeros(1_000_000)
    sent, n_sent, n_added = set(), 0, 0
    for _ in range(128):
        column = np.zeros(len(expected))
        column[random.integers(len(column), size=1000)] = 1
        more = Tally(Sums(queries=1), {"documents": Packed.of(column)})
        runs, expected, n_added = with_run(runs, more), expected + column, n_added + more.n_bytes
        names = {name_of(msgspec.msgpack.encode(run)): run.n_bytes for run in runs}
        n_sent += sum(n_bytes for name, n_bytes in names.items() if name not in sent)
        sent |= names.keys()
    total = RunningTally(*runs)
    assert total.sums.queries == 128
    assert np.array_equal(total.column("documents", len(expected)), expected)
    assert len(runs) <= 8
    assert n_sent < 8 * n_added  # one piece would take 64 times


@pytest.mark.parametrize("n_entries", [0, 5, 40, 2000])
def test_a_sparse_sum_is_the_dense_one_to_the_bit(n_entries):
    random, tallies = np.random.default_rng(0), []
    for version, length in enumerate([900, 1000, 0, 30]):
        column = np.zeros(length)
        at = random.permutation(length)[:n_entries]
        column[at] = random.choice([-0.1, 0.1, 0.7], len(at))
        columns = {name: Packed.of(column) for name in ("documents", "owners", "novel")[version:]}
        tallies.append(
            Tally(Sums(queries=1), columns | {"squares": Packed.of(column)}, (version,) * 2)
        )
    assert summed(tallies) == RunningTally(*tallies).pack()


def test_a_growing_column_keeps_its_entries_and_is_seldom_copied():
    tally, n_copies = RunningTally(), 0
    for length in range(1, 2000):
        before = tally.column("documents", length - 1)
        after = tally.column("documents", length)
        n_copies += not np.may_share_memory(before, after)
        after[-1] += length
    assert tally.columns["documents"].tolist() == list(range(1, 2000))
    assert n_copies < 50


def test_a_column_or_field_of_a_later_release_is_skipped(tmp_path, sample):
    with sample.store(tmp_path / "later") as valuer:
        sample.feed(valuer)
        valuer.settle()
    sample.store(tmp_path / "ours").close()
    with Engine(tmp_path / "later") as later, Engine(tmp_path / "ours") as ours:
        export = later.replication.export(later.replication.local_partition)

        def fetch(names):
            parts = {name: msgspec.msgpack.decode(export.parts[name]()) for name in names}
            for tally in (parts[name] for name in names - {*export.snapshot.examples}):
                tally["columns"]["novel"] = {"values": b"\1\2\3"}
                tally["sums"]["novel"] = 1
            return {name: msgspec.msgpack.encode(tally) for name, tally in parts.items()}

        newer = msgspec.structs.replace(
            export.snapshot, identity=export.snapshot.identity | {"x": 1}
        )
        with pytest.raises(InputError, match=r"setting x.*Upgrade this worker"):
            ours.replication.adopt(newer, fetch)
        assert ours.replication.adopt(export.snapshot, fetch)
        assert ours.report().documents.totals == pytest.approx(sample.totals(), abs=1e-5)
        assert not any(ours.verify().values())


def test_a_store_with_a_setting_of_a_later_release_asks_for_an_upgrade(tmp_path, sample):
    sample.store(tmp_path).close()
    content = json.loads((tmp_path / "store.json").read_text())
    del content["checksum"]
    content["game"]["novel"] = 1
    (tmp_path / "store.json").write_text(json.dumps(content | {"checksum": _checksum(content)}))
    with pytest.raises(StoreError, match=r"setting novel.*Upgrade"):
        Valuer(tmp_path)
