"""Every key in RocksDB, with the type of its value.

A key is a path. Numbers are padded so that keys sort by them. `pieces.py` adds keys of its own,
for the values that are too large to write at once.
"""

from dataclasses import dataclass
from typing import Generic, TypeVar, cast

from stream_valuer.store import entries
from stream_valuer.store.examples import ExampleRun, Examples
from stream_valuer.store.tally import Tally

T = TypeVar("T")

ALL_TIME = "all"  # takes the place of a period in a key


@dataclass(frozen=True)
class Key(Generic[T]):
    """A key, or the folder of the keys that are made from it with `/`."""

    path: str
    type: type[T]
    in_journal: bool = False  # the journal is a column family of its own: large and short-lived

    def __truediv__(self, part: str | int) -> "Key[T]":
        name = f"{part:012d}" if isinstance(part, int) else part
        return Key(f"{self.path}/{name}", self.type, self.in_journal)


PARTITIONS = Key("partition", entries.Partition)  # / partition
# / partition / period or ALL_TIME; settled and sealed queries. A list holds runs, which add up.
TOTALS = cast("Key[Tally | list[Tally]]", Key("total", Tally | list[Tally]))  # type: ignore[arg-type]
RUN_NAMES = Key("run-names", list[str])  # / partition / period; each run's snapshot part
EXAMPLE_RUNS = Key("example-runs", list[ExampleRun])  # / partition / ALL_TIME
EXAMPLES = Key("examples", Examples)  # / partition / name of the block
SEGMENTS = Key("segment", entries.Segment)  # / number
KEY_RECORDS = Key("receipt", entries.KeyRecord)  # / partition / digest of the idempotency key
REPLAYED = Key("replayed", int)  # / digest up to a batch's first record / digest up to its last
REPLAYED_BATCHES = Key("replayed-batch", entries.ReplayedBatch)  # / digest up to its last record
LAST_OF_NAME = Key("replayed-name", str)  # / digest of a file's name and a batch's place in it
# / digest of replayed queries; detects edited copies of a file. `replay/overlaps.py` stores the
# name of the batch, and a number that it never reads. `replay/logs.py` stores the name of the file,
# and the local offset of the batch, which it compares with the watermark.
FINGERPRINTS = Key("landmark", tuple[str, int])
REJECTIONS = Key("rejection", entries.KeptRejection)  # / number
CHANGES = Key("change", bytes)  # / corpus version

JOIN_PROGRESS = Key("join-progress", entries.JoinProgress)  # / partition, or "local"
# / partition, or "local" / query id; the id's records, encoded by `served/join.py`.
JOIN_STATES = Key("join", bytes, in_journal=True)
# / partition, or "local" / a batch's end offset; the query ids that the batch changed.
JOIN_BATCHES = Key("joined", list[str], in_journal=True)

INDEX = Key("index", entries.ActiveIndex)
CELLS = Key("cells", dict[str, entries.StoredArray])  # of the far tail
DRIFT = Key("drift", entries.Drift)
LAG = Key("lag", entries.Lag)
LOCAL_PARTITIONS = Key("local-partitions", entries.LocalPartitions)
LINEAGE = Key("lineage", entries.Lineage)  # set once the store has joined a group
REPLAYED_BY_FORMAT_1 = Key("replayed-by-format-1", bool)
REPLAYED_BY_FORMAT_2 = Key("replayed-by-format-2", bool)
FORMAT = Key("format", int)  # set once a migration has ended
CHANGES_TOPIC = Key("changes-topic", str)  # set once the corpus is shared through Kafka
NEXT_SEGMENT = Key("next-segment", int)


def part_offsets(segment: int) -> Key[entries.PartOffsets]:
    return Key(f"{segment:012d}/intake", entries.PartOffsets, in_journal=True)  # / part


def queries(segment: int) -> Key[entries.JournalQueries]:
    return Key(f"{segment:012d}/queries", entries.JournalQueries, in_journal=True)  # / part


def contributions(segment: int) -> Key[Tally]:
    return Key(f"{segment:012d}/live", Tally, in_journal=True)  # / part
