"""Each partition's examples of settled and sealed queries, for all time, on the disk alone.

They lie in runs, oldest first, and runs of a like size merge. So settling rewrites little, and a
snapshot sends an example a logarithmic number of times. A run grows with the corpus, so it is
stored in pieces, and a merge holds only a few of those. To a reader, each piece is a run.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import msgspec
from msgspec.structs import replace

from stream_valuer.store import keys
from stream_valuer.store.database import Commit, Database
from stream_valuer.store.examples import ExampleRun, Examples, joined, thinned
from stream_valuer.store.runs import name_of, should_merge

_PIECE_BYTES = 2**20  # a smaller piece is the last of its run
_DRAFT = "draft"  # beside `ALL_TIME`: pieces written ahead, which a crash may have left


def add_examples(database: Database, partition: str, more: Examples, commit: Commit) -> None:
    """Full pieces are written at once. They count when `commit` has listed them."""
    folder, lists = keys.EXAMPLES / partition, keys.EXAMPLE_RUNS / partition
    before = database.get(lists / keys.ALL_TIME) or []
    start = _first_to_merge(before, more.n_bytes)
    after, draft = before[:start], database.get(lists / _DRAFT) or []

    def load(part: ExampleRun | Examples) -> Examples:
        return part if isinstance(part, Examples) else database.need(folder / part.name)

    parts: list[ExampleRun | Examples] = [*before[start:], more]
    for piece in _in_pieces(thinned(parts, load)):
        piece = piece if start else replace(piece, withdrawn=b"")  # nothing is older
        encoded, ahead = msgspec.msgpack.encode(piece), Commit()
        after.append(run := ExampleRun(name_of(encoded), piece.n_bytes))
        if run.n_bytes < _PIECE_BYTES:
            commit.put_encoded(folder, {run.name: encoded})
        else:
            draft.append(run)
            ahead.put_encoded(folder, {run.name: encoded})
            ahead.put(lists / _DRAFT, draft)
            database.commit(ahead)
    replace_examples(database, partition, after, {}, commit)


def replace_examples(
    database: Database,
    partition: str,
    runs: Sequence[ExampleRun | str],
    new: Mapping[str, Examples],
    commit: Commit,
) -> None:
    """Each of `runs` is one that we have, or else a key of `new`: the name that it came under."""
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


def _first_to_merge(pieces: Sequence[ExampleRun], n_bytes: int) -> int:
    """The index of the oldest piece that so many new bytes merge with."""
    end = len(pieces)
    while end:
        start = end - 1
        while start and pieces[start - 1].n_bytes >= _PIECE_BYTES:
            start -= 1
        n_older = sum(piece.n_bytes for piece in pieces[start:end])
        if not should_merge(n_older, n_bytes):
            break
        end, n_bytes = start, n_bytes + n_older
    return end


def _in_pieces(slices: Iterable[Examples]) -> Iterator[Examples]:
    held, n_bytes = [], 0
    for each in slices:
        held.append(each)
        if (n_bytes := n_bytes + each.n_bytes) >= _PIECE_BYTES:
            yield joined(held)
            held, n_bytes = [], 0
    yield joined(held or [Examples()])
