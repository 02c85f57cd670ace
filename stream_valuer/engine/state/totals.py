"""Each partition's settled and sealed totals: by period on the disk, and for all time in memory."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from stream_valuer.engine.state.example_runs import add_examples, replace_examples
from stream_valuer.store import keys
from stream_valuer.store.database import Commit, Database, DatabaseReader
from stream_valuer.store.entries import Partition
from stream_valuer.store.examples import ExampleRun, Examples
from stream_valuer.store.runs import as_runs, names_of, with_run
from stream_valuer.store.tally import RunningTally, Tally


def read_runs(reader: DatabaseReader, partition: Partition, period: str) -> list[Tally]:
    """Empty if the partition has no totals for the period, which may be `ALL_TIME`."""
    if period in partition.periods or (period == keys.ALL_TIME and partition.periods):
        return as_runs(reader.need(keys.TOTALS / partition.name / period))
    return []


@dataclass(frozen=True)
class NewTotals:
    """What turns our totals of a partition into those of a snapshot."""

    periods: Mapping[str, list[Tally]]  # only those that differ
    all_time: Tally  # without columns, which follow from the periods
    example_runs: Sequence[ExampleRun | str] = ()  # each one of ours, or a key of `examples`
    examples: Mapping[str, Examples] = field(default_factory=dict)


class Totals:
    """The methods that change totals fill a commit, and leave it to the ledger to write it."""

    def __init__(self, reader: Database, partitions: Mapping[str, Partition]) -> None:
        self._reader = reader
        self._all_time = {
            name: tally
            for name, partition in partitions.items()
            for tally in read_runs(reader, partition, keys.ALL_TIME)
        }

    def all_time(self, name: str) -> Tally:
        return self._all_time.get(name) or Tally()

    def add(self, partition: Partition, period: str, more: Tally, commit: Commit) -> None:
        name = partition.name  # each step is large, so none is kept beside the next
        add_examples(self._reader, name, more.examples or Examples(), commit)
        _put(commit, name, period, with_run(read_runs(self._reader, partition, period), more))
        self._put_all_time(commit, name, RunningTally(self.all_time(name), more).pack())

    def merge(self, partition: Partition, periods: list[str], into: str, commit: Commit) -> None:
        total = RunningTally()
        for period in periods:
            total.add_all(read_runs(self._reader, partition, period))
            _put(commit, partition.name, period, [])
        _put(commit, partition.name, into, with_run([], total.pack()))

    def replace(self, old: Partition, new: Partition, totals: NewTotals, commit: Commit) -> None:
        replace_examples(self._reader, new.name, totals.example_runs, totals.examples, commit)
        gone = [each for each in old.periods if each in totals.periods or each not in new.periods]
        if not gone and not totals.periods:
            return
        total = RunningTally()
        if len(gone) < len(old.periods):  # adding up every period again would cost far more
            total.add(self.all_time(old.name))
            for period in gone:
                total.subtract(RunningTally(*read_runs(self._reader, old, period)))
        for period in gone:
            _put(commit, old.name, period, [])
        for period, runs in totals.periods.items():
            _put(commit, new.name, period, runs)
            total.add_all(runs)
        all_time = Tally(totals.all_time.sums, total.pack().columns, totals.all_time.versions)
        self._put_all_time(commit, new.name, all_time)

    def _put_all_time(self, commit: Commit, name: str, tally: Tally) -> None:
        commit.put(keys.TOTALS / name / keys.ALL_TIME, tally)
        commit.then(lambda: self._all_time.update({name: tally}))


def _put(commit: Commit, name: str, period: str, runs: list[Tally]) -> None:
    if runs:
        commit.put(keys.TOTALS / name / period, runs)
        commit.put(keys.RUN_NAMES / name / period, names_of(runs))
    else:
        commit.delete(keys.TOTALS / name / period)
        commit.delete(keys.RUN_NAMES / name / period)
