"""A log that release 1.1 has counted is known again, though more of its keys are read now."""

import msgspec
import pytest

from stream_valuer.cli.logs import LogFile
from stream_valuer.engine import Engine, ReplayFile
from stream_valuer.engine.state.idempotency import digest
from stream_valuer.formats.traffic.native import ServedQuery, encode_native
from stream_valuer.settings.files import LogOptions
from stream_valuer.store import keys
from stream_valuer.store.database import Commit
from tests.formats.traffic.test_shapes import write
from tests.support.commands import run_here

UNREAD = {
    "a time": lambda n: {"timestamp": 1_740_000_000 + n},
    "an id": lambda n: {"trace_id": f"t{n}"},
    "a text, but not at first": lambda n: {"query": "shoes"} if n else {},
}
AS_READ = [ServedQuery(["a", f"d{n}"], relevant={"a": 1.0}) for n in range(5)]


def write_log(path, more, length):
    write(path, [{"ranking": ["a", f"d{n}"], "relevant": ["a"]} | more(n) for n in range(length)])


@pytest.mark.parametrize("name", UNREAD)
def test_only_the_new_end_of_a_replayed_log_counts(tmp_path, name):
    write_log(log := tmp_path / "log.jsonl", UNREAD[name], 7)
    run_here("init", "--served", "--dir", tmp_path / "store")
    first, whole = (
        digest(b"", msgspec.msgpack.encode(AS_READ[:n]), b"%d" % n).hex() for n in (1, 5)
    )
    commit = Commit()
    commit.put(keys.REPLAYED_BY_FORMAT_2, True)
    commit.put(keys.REPLAYED / first / whole, 5)
    with Engine(tmp_path / "store") as engine:
        engine._state._database.commit(commit)
        results = [engine.replay(ReplayFile(log)) for _ in range(2)]
    assert [(each.skipped, each.queries) for each in results] == [(5, 2), (7, 0)]


@pytest.mark.parametrize("name", UNREAD)
def test_a_sent_log_keeps_its_idempotency_keys(tmp_path, name):
    write_log(log := tmp_path / "log.jsonl", UNREAD[name], 5)
    [messages] = LogFile(log, LogOptions()).messages(128)
    assert messages.identity == list(map(encode_native, AS_READ)) != messages
