"""The queries that explain each row: those that gave it most, and those that cost it most.

Unlike totals they do not add up. But the best of all queries are among the best of any part of
them, so parts merge, and the result stays bounded per row.
"""

from collections.abc import Sequence
from typing import Self

import msgspec
import numpy as np

from stream_valuer.arrays import Floats32, Ints
from stream_valuer.compute import kernel
from stream_valuer.store.grouping import distinct

N_EXAMPLES = 3  # of each sign
N_LABELS = 4
N_SAMPLED_KEYS = 8192
MAX_TEXT_LENGTH = 300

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

    @classmethod
    def of(
        cls,
        entries: np.ndarray,
        queries: np.ndarray,
        ids: Sequence[str | None],
        texts: Sequence[str | None],
        labels: np.ndarray,
        withdrawn: np.ndarray,
        keys: np.ndarray,
    ) -> Self:
        """What is worth keeping of them. Of equal values, the later query is kept."""
        rows, groups = distinct(entries["row"])
        entries = entries.take(_extremes(groups, len(rows), np.array(entries["value"])))
        kept, entries["query"] = distinct(entries["query"])

        def picked(column: Sequence[str | None]) -> list[str | None]:
            return [column[at] for at in kept.tolist()] if any(column) else []

        return cls(
            entries.tobytes(),
            queries.take(kept).tobytes(),
            picked(ids),
            [text and text[:MAX_TEXT_LENGTH] for text in picked(texts)],
            _commonest(labels).tobytes(),
            np.unique(withdrawn).astype("<u8").tobytes(),
            lowest_keys(keys).tobytes(),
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
        return msgspec.structs.replace(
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

    def joined(name: str, dtype: np.dtype) -> np.ndarray:
        return np.frombuffer(bytearray().join(getattr(part, name) for part in parts), dtype)

    entries, queries = joined("entries", ENTRY), joined("queries", QUERY)
    ids: list[str | None] = []
    texts: list[str | None] = []
    holds, start = np.ones(len(queries), bool), 0
    for part in parts:
        n_earlier, n_queries = len(ids), len(part.query_array())
        entries["query"][start : (start := start + len(part.entry_array()))] += n_earlier
        if part.withdrawn:
            gone = np.frombuffer(part.withdrawn, "<u8")
            holds[:n_earlier] &= ~np.isin(queries["key"][:n_earlier], gone)
        ids += part.ids or [None] * n_queries
        texts += part.texts or [None] * n_queries
    if not holds.all():
        entries = entries.compress(holds[entries["query"]])
    labels, withdrawn = joined("labels", LABEL_COUNT), joined("withdrawn", np.dtype("<u8"))
    keys = joined("sampled_keys", np.dtype("<u8"))
    return Examples.of(entries, queries, ids, texts, labels, withdrawn, keys)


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


@kernel
def _extremes(groups: Ints, n_groups: int, values: Floats32) -> Ints:
    """The indices of each group's largest gains and largest losses."""
    best = np.full(n_groups * 2 * N_EXAMPLES, -1, np.int32)
    for entry in range(len(values)):
        size = abs(values[entry])
        if size > 0:
            first, carried = (2 * groups[entry] + (values[entry] < 0)) * N_EXAMPLES, entry
            for place in range(first, first + N_EXAMPLES):
                held = best[place]
                if held < 0 or abs(values[held]) <= size:
                    best[place], carried = carried, held
                    if held < 0:
                        break
    return best[best >= 0][::-1].astype(np.int64)  # so that ties are in order for the next merge
