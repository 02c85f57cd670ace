"""Each partition's settled and sealed totals, and their example queries.

Totals are kept by period on disk, and for all time in memory too.

Examples are kept for all time, on disk only. They lie in runs, oldest first, and runs of similar
size merge. So settling rewrites little, and snapshots send each example a logarithmic number of
times. A run grows with the corpus, so it is stored in blocks, and a merge holds only a few blocks
in memory. Readers treat each block as a run of its own, an `ExampleRun`.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce

import msgspec
from msgspec.structs import replace

from stream_valuer.store import keys
from stream_valuer.store.database import Commit, Database, DatabaseReader
from stream_valuer.store.entries import Partition
from stream_valuer.store.examples import ExampleRun, Examples, joined, merge, thinned
from stream_valuer.store.runs import as_runs, name_of, names_of, should_merge, with_run
from stream_valuer.store.tally import RunningTally, Tally, summed

_BLOCK_BYTES = 2**20  # the size of a full block of examples; a smaller block ends its run
_DRAFT = "draft"  # lists the blocks written before their commit, which a crash may leave behind


@dataclass(frozen=True)
class NewTotals:
    """The changes that turn our totals of a partition into those of a snapshot."""

    periods: Mapping[str, list[Tally]]  # only the periods that differ
    all_time: Tally  # without columns, which follow from the periods
    example_runs: Sequence[ExampleRun | str] = ()  # each a stored block, or a key of `examples`
    examples: Mapping[str, Examples] = field(default_factory=dict)


class Totals:
    """Every partition's final totals. Changes are added to a commit, which the ledger writes."""

    def __init__(self, reader: Database, partitions: Mapping[str, Partition]) -> None:
        self._reader = reader
        self._all_time = {
            name: tally
            for name, partition in partitions.items()
            for tally in read_runs(reader, partition, keys.ALL_TIME)
        }

    def all_time(self, name: str) -> Tally:
        return self._all_time.get(name) or Tally()

    def add(self, partition: Partition, more: Sequence[tuple[str, Tally]], commit: Commit) -> None:
        """Add tallies, oldest first, each to its period. All time is rewritten only once."""
        name, tallies = partition.name, [tally for _, tally in more]
        # Each step needs much memory, so no result is kept in a variable.
        add_examples(self._reader, name, merge([t.examples for t in tallies if t.examples]), commit)
        stored = partial(read_runs, self._reader, partition)
        for period in dict.fromkeys(period for period, _ in more):
            inside = (tally for its_period, tally in more if its_period == period)
            _put(commit, name, period, reduce(with_run, inside, stored(period)))
        self._put_all_time(commit, name, summed([self.all_time(name), *tallies]))

    def merge(self, partition: Partition, periods: list[str], into: str, commit: Commit) -> None:
        total = RunningTally()
        for period in periods:
            total.add_all(read_runs(self._reader, partition, period))
            _put(commit, partition.name, period, [])
        _put(commit, partition.name, into, with_run([], total.pack()))

    def replace(self, old: Partition, new: Partition, totals: NewTotals, commit: Commit) -> None:
        _replace_examples(self._reader, new.name, totals.example_runs, totals.examples, commit)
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


def read_runs(reader: DatabaseReader, partition: Partition, period: str) -> list[Tally]:
    """A partition's runs for a period or `ALL_TIME`. Empty if it has no such totals."""
    if period in partition.periods or (period == keys.ALL_TIME and partition.periods):
        return as_runs(reader.need(keys.TOTALS / partition.name / period))
    return []


def add_examples(database: Database, partition: str, more: Examples, commit: Commit) -> None:
    """Merge `more` into a partition's examples.

    Full blocks are written at once, to bound memory, but take effect only when `commit` lists them.
    """
    folder, lists = keys.EXAMPLES / partition, keys.EXAMPLE_RUNS / partition
    before = database.get(lists / keys.ALL_TIME) or []
    start = _first_to_merge(before, more.n_bytes)
    after, draft = before[:start], database.get(lists / _DRAFT) or []

    def load(group: ExampleRun | Examples) -> Examples:
        return group if isinstance(group, Examples) else database.need(folder / group.name)

    groups: list[ExampleRun | Examples] = [*before[start:], more]
    for block in _in_blocks(thinned(groups, load)):
        # No older example is left to withdraw.
        block = block if start else replace(block, withdrawn=b"")
        encoded, ahead = msgspec.msgpack.encode(block), Commit()
        after.append(run := ExampleRun(name_of(encoded), block.n_bytes))
        if run.n_bytes < _BLOCK_BYTES:
            commit.put_encoded(folder, {run.name: encoded})
        else:
            draft.append(run)
            ahead.put_encoded(folder, {run.name: encoded})
            ahead.put(lists / _DRAFT, draft)
            database.commit(ahead)
    _replace_examples(database, partition, after, {}, commit)


def _replace_examples(
    database: Database,
    partition: str,
    runs: Sequence[ExampleRun | str],
    new: Mapping[str, Examples],
    commit: Commit,
) -> None:
    """Make `runs` the partition's examples, and delete every other block.

    Each of `runs` is a stored block, or a key of `new`: the block's name in a snapshot.
    """
    index, folder, after = keys.EXAMPLE_RUNS / partition / keys.ALL_TIME, keys.EXAMPLES, []
    for run in runs:
        if isinstance(run, str):
            name = name_of(msgspec.msgpack.encode(new[run]))
            commit.put(folder / partition / name, new[run])
        after.append(ExampleRun(name, new[run].n_bytes, run) if isinstance(run, str) else run)
    draft = keys.EXAMPLE_RUNS / partition / _DRAFT
    stored = {run.name for listed in (index, draft) for run in database.get(listed) or ()}
    for gone in stored - {run.name for run in after}:
        commit.delete(folder / partition / gone)
    commit.delete(draft)
    commit.put(index, after)


def _put(commit: Commit, name: str, period: str, runs: list[Tally]) -> None:
    if runs:
        commit.put(keys.TOTALS / name / period, runs)
        commit.put(keys.RUN_NAMES / name / period, names_of(runs))
    else:
        commit.delete(keys.TOTALS / name / period)
        commit.delete(keys.RUN_NAMES / name / period)


def _first_to_merge(blocks: Sequence[ExampleRun], n_bytes: int) -> int:
    """The index of the oldest block to merge with `n_bytes` of new examples."""
    end = len(blocks)
    while end:
        start = end - 1
        while start and blocks[start - 1].n_bytes >= _BLOCK_BYTES:
            start -= 1
        n_older = sum(block.n_bytes for block in blocks[start:end])
        if not should_merge(n_older, n_bytes):
            break
        end, n_bytes = start, n_bytes + n_older
    return end


def _in_blocks(slices: Iterable[Examples]) -> Iterator[Examples]:
    held, n_bytes = [], 0
    for each in slices:
        held.append(each)
        if (n_bytes := n_bytes + each.n_bytes) >= _BLOCK_BYTES:
            yield joined(held)
            held, n_bytes = [], 0
    yield joined(held or [Examples()])
