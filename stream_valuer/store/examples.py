"""Example queries that explain each row's value: its largest gains and its largest losses.

Examples do not add up as totals do. But the best examples of all queries are among the best of each
batch, so batches can be merged, and the result stays bounded per row.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import msgspec
import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from stream_valuer.compute import kernel
from stream_valuer.model.arrays import Flags, Floats32, Ints, Ints32, distinct

T = TypeVar("T")

N_EXAMPLES = 3  # of each sign
_N_LABELS = 4
N_SAMPLED_KEYS = 8192
_MAX_TEXT_LENGTH = 300
_SLICE_ENTRIES = 2**14

# `query` is an index among the queries, and `rank` counts from 0.
ENTRY = np.dtype([("row", "<i4"), ("query", "<i4"), ("value", "<f4"), ("rank", "<i4")])
# `key` tells one query from another. `time` is NaN where it is not known.
QUERY = np.dtype([("key", "<u8"), ("offset", "<i8"), ("time", "<f8")])
LABEL_COUNT = np.dtype([("row", "<i4"), ("label", "<i4"), ("count", "<i8")])


class Examples(msgspec.Struct, frozen=True, omit_defaults=True):
    """The examples from some queries of one partition. Field names are stored."""

    entries: bytes = b""  # each an `ENTRY`
    queries: bytes = b""  # each a `QUERY`
    ids: list[str | None] = []  # by query; empty if no query has an id
    texts: list[str | None] = []  # by query; empty if no query has a text
    labels: bytes = b""  # each a `LABEL_COUNT`, of the queries that had the row in their top K
    withdrawn: bytes = b""  # little-endian uint64: keys whose earlier examples no longer hold
    # Little-endian uint64: the lowest keys of all queries, examples or not.
    sampled_keys: bytes = b""

    @staticmethod
    def of(
        entries: np.ndarray,
        queries: np.ndarray,
        ids: Sequence[str | None],
        texts: Sequence[str | None],
        labels: np.ndarray,
        withdrawn: np.ndarray,
        keys: np.ndarray,
    ) -> "Examples":
        """Keep each row's best entries and commonest labels. A tie goes to the later query."""
        best = _BestEntries(N_EXAMPLES)
        best.offer(distinct(entries["row"])[1], entries["value"])
        return replace(
            _picked(entries.compress(best.kept()[0]), queries, ids, texts),
            labels=_commonest(labels).tobytes(),
            withdrawn=np.unique(withdrawn).astype("<u8").tobytes(),
            sampled_keys=lowest_keys(keys).tobytes(),
        )

    @property
    def n_bytes(self) -> int:
        """The size, not counting ids and texts."""
        fields = self.entries, self.queries, self.labels, self.withdrawn, self.sampled_keys
        return sum(map(len, fields))

    def entry_array(self) -> np.ndarray:
        return np.frombuffer(self.entries, ENTRY)

    def query_array(self) -> np.ndarray:
        return np.frombuffer(self.queries, QUERY)

    def label_array(self) -> np.ndarray:
        return np.frombuffer(self.labels, LABEL_COUNT)

    def key_array(self) -> np.ndarray:
        return np.frombuffer(self.sampled_keys, "<u8")

    def only(self, rows: Ints) -> "Examples":
        entries, labels = self.entry_array(), self.label_array()
        return replace(
            self,
            entries=entries[np.isin(entries["row"], rows)].tobytes(),
            labels=labels[np.isin(labels["row"], rows)].tobytes(),
        )

    def without(self, offsets: Ints, theirs: "Examples") -> "Examples":
        """Remove the queries at these offsets. `theirs` has those queries' own examples."""
        entries, queries = self.entry_array(), self.query_array()
        labels = theirs.label_array().copy()
        labels["count"] *= -1
        return Examples.of(
            entries[~np.isin(queries["offset"][entries["query"]], offsets)],
            queries,
            self.ids,
            self.texts,
            np.concatenate([self.label_array(), labels]),
            np.frombuffer(self.withdrawn, "<u8"),
            self.key_array(),
        )


class ExampleRun(msgspec.Struct, frozen=True):
    """Refers to one stored block of `Examples`, by a hash of its content."""

    name: str
    n_bytes: int
    came_as: str = ""  # its name in the snapshot that brought it; differs if texts were dropped


def merge(groups: Sequence[Examples]) -> Examples:
    """Merge groups of examples, which must come oldest first."""
    if len(groups) <= 1:
        return groups[0] if groups else Examples()
    return joined(list(thinned(groups, lambda group: group)))


def thinned(groups: Sequence[T], load: Callable[[T], Examples]) -> Iterator[Examples]:
    """Yield the result of `merge` in small slices, to bound memory.

    Each group is loaded twice, and only one is held at a time. The first slice has the labels and
    the keys, and the others have the entries.
    """
    best, labels = _BestEntries(N_EXAMPLES), []
    withdrawn = keys = np.zeros(0, "<u8")
    for group in map(load, reversed(groups)):
        entries = group.entry_array()
        values = entries["value"]
        if len(withdrawn):
            own = group.query_array()["key"]
            holds = withdrawn.take(withdrawn.searchsorted(own), mode="clip") != own
            values = values * holds[entries["query"]]
        best.offer(entries["row"], values)
        labels.append(group.labels)
        if group.withdrawn:
            withdrawn = np.sort(np.append(withdrawn, np.frombuffer(group.withdrawn, "<u8")))
        if group.sampled_keys:
            keys = lowest_keys(np.append(keys, group.key_array()))
    kept = best.kept()
    del best
    yield Examples(
        labels=_commonest(np.frombuffer(b"".join(labels), LABEL_COUNT)).tobytes(),
        withdrawn=np.unique(withdrawn).tobytes(),
        sampled_keys=keys.tobytes(),
    )
    for group, is_kept in zip(map(load, groups), kept, strict=True):
        for start in range(0, len(is_kept), _SLICE_ENTRIES):
            some = slice(start, start + _SLICE_ENTRIES)
            entries = group.entry_array()[some].compress(is_kept[some])
            yield _picked(entries, group.query_array(), group.ids, group.texts)


def joined(slices: Sequence[Examples]) -> Examples:
    """Concatenate consecutive slices from `thinned`."""
    entries = np.frombuffer(bytearray().join(each.entries for each in slices), ENTRY)
    ids: list[str | None] = []
    texts: list[str | None] = []
    start = 0
    for each in slices:
        entries["query"][start : (start := start + len(each.entry_array()))] += len(ids)
        ids += each.ids or [None] * len(each.query_array())
        texts += each.texts or [None] * len(each.query_array())
    return replace(
        slices[0],
        entries=entries.tobytes(),
        queries=b"".join(each.queries for each in slices),
        ids=ids if any(ids) else [],
        texts=texts if any(texts) else [],
    )


def lowest_keys(keys: np.ndarray) -> np.ndarray:
    """The lowest distinct keys. Keys are hashes, so these are a random sample of the queries.

    The sample has every key up to its last, so membership can be tested in that range.
    """
    ascending = np.sort(keys).astype("<u8")
    is_new = np.ones(len(ascending), bool)
    is_new[1:] = ascending[1:] != ascending[:-1]
    return ascending[is_new][:N_SAMPLED_KEYS]


def records(dtype: np.dtype, *columns: np.ndarray | Sequence[float]) -> np.ndarray:
    """A structured array, from a column for each field."""
    array = np.empty(len(columns[0]), dtype)
    for name, column in zip(dtype.names or (), columns, strict=True):
        array[name] = column
    return array


class _BestEntries:
    """Finds each row's largest gains and largest losses, among entries that come in groups.

    Offer the latest group first. A tie goes to the later entry.
    """

    def __init__(self, n_of_each_sign: int) -> None:
        self._place_of_row = np.zeros(0, np.int32)  # from 1, in the order in which rows were met
        self._n_rows = 0
        self._sizes = np.zeros((0, 2, n_of_each_sign), np.float32)  # descending
        self._holders = np.zeros((0, 2, n_of_each_sign), np.int32)  # from 1, the latest entry first
        self._ends = [0]

    def offer(self, rows: NDArray[np.integer], values: Floats32) -> None:
        n_possible = max(int(rows.max(initial=0)) + 1, len(self._place_of_row))
        self._place_of_row.resize(n_possible, refcheck=False)
        room = max(min(n_possible, self._n_rows + len(rows)), len(self._sizes))
        for table in (self._sizes, self._holders):
            table.resize((room, *table.shape[1:]), refcheck=False)
        rows, values = rows[::-1].astype(np.int32), values[::-1].astype(np.float32)
        first, places = self._ends[-1] + 1, self._place_of_row
        self._n_rows = _offer(rows, values, first, places, self._n_rows, self._sizes, self._holders)
        self._ends.append(self._ends[-1] + len(rows))

    def kept(self) -> list[Flags]:
        """For each group, oldest first, which of its entries are among the best."""
        is_kept, n_entries = np.zeros(self._ends[-1] + 1, bool), self._ends[-1]
        is_kept[self._holders[: self._n_rows]] = True
        return np.split(is_kept[:0:-1], [n_entries - end for end in self._ends[-2:0:-1]])


@kernel
def _offer(
    rows: Ints32,
    values: Floats32,
    first: int,
    place_of_row: Ints32,
    n_rows: int,
    sizes: Floats32,
    holders: Ints32,
) -> int:
    """Returns how many rows have been met."""
    for entry in range(len(rows)):
        if not place_of_row[rows[entry]]:
            n_rows += 1
            place_of_row[rows[entry]] = n_rows
        row, sign, size = place_of_row[rows[entry]] - 1, int(values[entry] < 0), abs(values[entry])
        at = sizes.shape[2]
        while at and size > sizes[row, sign, at - 1]:
            if at < sizes.shape[2]:
                sizes[row, sign, at] = sizes[row, sign, at - 1]
                holders[row, sign, at] = holders[row, sign, at - 1]
            at -= 1
        if at < sizes.shape[2]:
            sizes[row, sign, at], holders[row, sign, at] = size, first + entry
    return n_rows


def _commonest(labels: np.ndarray) -> np.ndarray:
    """Each row's commonest labels. A label that drops out and comes back is undercounted."""
    pairs, at = distinct(labels["row"].astype(np.int64) << 32 | labels["label"])
    rows, counts = pairs >> 32, np.bincount(at, labels["count"]).astype(np.int64)
    order = np.lexsort((-np.abs(counts), rows))
    places = np.arange(len(rows)) - np.searchsorted(rows, rows)
    kept = order[(places < _N_LABELS) & (counts[order] != 0)]
    return records(LABEL_COUNT, rows[kept], pairs[kept] & 0xFFFFFFFF, counts[kept])


def _picked(
    entries: np.ndarray, queries: np.ndarray, ids: Sequence[str | None], texts: Sequence[str | None]
) -> Examples:
    """Examples with only the queries that `entries` refers to. Renumbers `entries` in place."""
    kept, entries["query"] = distinct(entries["query"])
    which = kept.tolist()
    ids, texts = ([column[at] for at in which] if column else [] for column in (ids, texts))
    return Examples(
        entries.tobytes(),
        queries.take(kept).tobytes(),
        list(ids) if any(ids) else [],
        [text and text[:_MAX_TEXT_LENGTH] for text in texts] if any(texts) else [],
    )
