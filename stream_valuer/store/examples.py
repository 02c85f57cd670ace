"""The queries that explain each row: those that gave it most, and those that cost it most.

Unlike totals they do not add up. But the best of all queries are among the best of any part of
them, so parts merge, and the result stays bounded per row.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import msgspec
import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from stream_valuer.compute import kernel
from stream_valuer.model.arrays import Flags, Floats32, Ints, Ints32, distinct

# Finding each row's largest gains and largest losses, among entries that come a part at a time.


class BestEntries:
    """Offer the latest part first. Of equal values, the later entry is kept."""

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
        """For each part, the oldest first, which of its entries are among the best."""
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


T = TypeVar("T")

N_EXAMPLES = 3  # of each sign
N_LABELS = 4
N_SAMPLED_KEYS = 8192
MAX_TEXT_LENGTH = 300
_SLICE_ENTRIES = 2**14

# `query` is an index among the queries, and `rank` counts from 0.
ENTRY = np.dtype([("row", "<i4"), ("query", "<i4"), ("value", "<f4"), ("rank", "<i4")])
# `key` tells one query from another. `time` is NaN where it is not known.
QUERY = np.dtype([("key", "<u8"), ("offset", "<i8"), ("time", "<f8")])
LABEL_COUNT = np.dtype([("row", "<i4"), ("label", "<i4"), ("count", "<i8")])


class Examples(msgspec.Struct, frozen=True, omit_defaults=True):
    """Of some queries of one partition. Field names are part of the stored format."""

    entries: bytes = b""  # each an `ENTRY`
    queries: bytes = b""  # each a `QUERY`
    ids: list[str | None] = []  # by query, unless none has one
    texts: list[str | None] = []  # likewise
    labels: bytes = b""  # each a `LABEL_COUNT`, of the queries that had the row in their top K
    withdrawn: bytes = b""  # little-endian uint64: keys whose earlier examples no longer hold
    sampled_keys: bytes = b""  # likewise: the lowest keys of all the queries, examples or not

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
        """What is worth keeping of them. Of equal values, the later query is kept."""
        best = BestEntries(N_EXAMPLES)
        best.offer(distinct(entries["row"])[1], entries["value"])
        return replace(
            _picked(entries.compress(best.kept()[0]), queries, ids, texts),
            labels=_commonest(labels).tobytes(),
            withdrawn=np.unique(withdrawn).astype("<u8").tobytes(),
            sampled_keys=lowest_keys(keys).tobytes(),
        )

    @property
    def n_bytes(self) -> int:
        """Without ids and texts."""
        parts = self.entries, self.queries, self.labels, self.withdrawn, self.sampled_keys
        return sum(map(len, parts))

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
        """Less the queries at these offsets, whose own examples are `theirs`."""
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
    """Names stored `Examples` by their content."""

    name: str
    n_bytes: int
    came_as: str = ""  # its name in the snapshot that it came in, which may have had texts


def merge(parts: Sequence[Examples]) -> Examples:
    """The examples of all the parts, which come oldest first."""
    if len(parts) <= 1:
        return parts[0] if parts else Examples()
    return joined(list(thinned(parts, lambda part: part)))


def thinned(parts: Sequence[T], load: Callable[[T], Examples]) -> Iterator[Examples]:
    """What `merge` keeps, in small slices. It loads each part twice, and holds one at a time.

    The first slice has all that is not about single queries.
    """
    best, labels = BestEntries(N_EXAMPLES), []
    withdrawn = keys = np.zeros(0, "<u8")
    for part in map(load, reversed(parts)):
        entries = part.entry_array()
        values = entries["value"]
        if len(withdrawn):
            own = part.query_array()["key"]
            holds = withdrawn.take(withdrawn.searchsorted(own), mode="clip") != own
            values = values * holds[entries["query"]]
        best.offer(entries["row"], values)
        labels.append(part.labels)
        if part.withdrawn:
            withdrawn = np.sort(np.append(withdrawn, np.frombuffer(part.withdrawn, "<u8")))
        if part.sampled_keys:
            keys = lowest_keys(np.append(keys, part.key_array()))
    kept = best.kept()
    del best
    yield Examples(
        labels=_commonest(np.frombuffer(b"".join(labels), LABEL_COUNT)).tobytes(),
        withdrawn=np.unique(withdrawn).tobytes(),
        sampled_keys=keys.tobytes(),
    )
    for part, is_kept in zip(map(load, parts), kept, strict=True):
        for start in range(0, len(is_kept), _SLICE_ENTRIES):
            some = slice(start, start + _SLICE_ENTRIES)
            entries = part.entry_array()[some].compress(is_kept[some])
            yield _picked(entries, part.query_array(), part.ids, part.texts)


def joined(slices: Sequence[Examples]) -> Examples:
    """Slices that follow one another in `thinned`, as one."""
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
    """Keys are hashes, so this is a random sample, and it lacks no key below its last."""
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


def _commonest(labels: np.ndarray) -> np.ndarray:
    """Each row's few commonest. A label that drops out and comes back is counted too low."""
    pairs, at = distinct(labels["row"].astype(np.int64) << 32 | labels["label"])
    rows, counts = pairs >> 32, np.bincount(at, labels["count"]).astype(np.int64)
    order = np.lexsort((-np.abs(counts), rows))
    places = np.arange(len(rows)) - np.searchsorted(rows, rows)
    kept = order[(places < N_LABELS) & (counts[order] != 0)]
    return records(LABEL_COUNT, rows[kept], pairs[kept] & 0xFFFFFFFF, counts[kept])


def _picked(
    entries: np.ndarray, queries: np.ndarray, ids: Sequence[str | None], texts: Sequence[str | None]
) -> Examples:
    """With only the queries that the entries name. It renumbers `entries`."""
    kept, entries["query"] = distinct(entries["query"])
    which = kept.tolist()
    ids, texts = ([column[at] for at in which] if column else [] for column in (ids, texts))
    return Examples(
        entries.tobytes(),
        queries.take(kept).tobytes(),
        list(ids) if any(ids) else [],
        [text and text[:MAX_TEXT_LENGTH] for text in texts] if any(texts) else [],
    )
