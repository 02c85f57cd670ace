"""Sums over queries. Shapley values add up, so every level of the store keeps one of these."""

from collections.abc import Iterable, Sequence
from typing import Literal, Self, TypeAlias, cast, get_args

import msgspec
import numpy as np

from stream_valuer.model.arrays import Floats, Ints, distinct, lengthened
from stream_valuer.store.examples import Examples, merge

# Totals and their variances per corpus row and per owner, and the far tail's unspread shares.
ValueColumn: TypeAlias = Literal[
    "documents", "document_variances", "owners", "owner_variances", "far"
]
# Per row, from each query's head (its nearest documents): the sum of squared values, how often the
# row was in the top K, and how often it was relevant.
HeadColumn: TypeAlias = Literal["squares", "retrieved", "relevant"]
# Per owner: the squared values, and each value times what its query gave to all owners.
OwnerColumn: TypeAlias = Literal["owner_squares", "owner_products"]
# The estimate, from a settled sample, of what settling would add to the other queries' totals.
CorrectionColumn: TypeAlias = Literal["document_corrections", "owner_corrections"]
Column: TypeAlias = Literal[ValueColumn, HeadColumn, OwnerColumn, CorrectionColumn]

_COLUMNS = get_args(Column)

# After a subtraction, a remainder below this share of the subtracted value is rounding error.
_RESIDUE = 1e-12


class Sums(msgspec.Struct, omit_defaults=True):
    """The scalar part of a tally."""

    queries: int = 0
    sealed_queries: int = 0
    utility: float = 0.0
    # The analyst plays in the documents' game and in the owners', with a different result.
    analyst: float = 0.0
    analyst_variance: float = 0.0
    owners_analyst: float = 0.0
    owners_analyst_variance: float = 0.0
    sampled_queries: int = 0
    owners_sampled_queries: int = 0
    evidence_queries: int = 0  # release 1.0 kept no evidence
    # The sum, and the sum of squares, of the positive values in single queries' heads.
    gains: float = 0.0
    gain_squares: float = 0.0
    # How many unsettled queries have a correction, and the size of the sample behind it.
    corrected_queries: int = 0
    correction_sample: int = 0
    # Expected squared L2 norms. Noise is the correction's sampling error. Scatter is the corrected
    # queries' own random drift, which no sample can predict.
    documents_noise: float = 0.0
    documents_scatter: float = 0.0
    owners_noise: float = 0.0
    owners_scatter: float = 0.0
    # The value of the places in served rankings that no page filled. Nobody is charged for it.
    unowned: float = 0.0
    owners_unowned: float = 0.0

    @classmethod
    def of(cls, parts: Iterable["Sums"]) -> Self:
        return cls(*map(sum, zip(*map(msgspec.structs.astuple, parts), strict=True)))


class Packed(msgspec.Struct, frozen=True, omit_defaults=True):
    """A stored column: float64 `values` at the int32 indices `at`, both little-endian.

    Without `at`, the column is dense and starts at index 0.
    """

    values: bytes
    at: bytes | None = None

    @classmethod
    def of(cls, array: Floats) -> Self:
        nonzero = array != 0
        if 3 * np.count_nonzero(nonzero) >= 2 * len(array):
            return cls(array.astype("<f8", copy=False).tobytes())
        at = np.flatnonzero(nonzero)
        return cls(array[at].astype("<f8", copy=False).tobytes(), at.astype("<i4").tobytes())

    @classmethod
    def sparse(cls, at: Ints, values: np.ndarray) -> Self:
        """Pack the nonzero `values`. The indices `at` must ascend."""
        kept = np.flatnonzero(values != 0)
        return cls(values.take(kept).astype("<f8").tobytes(), at.take(kept).astype("<i4").tobytes())


class Tally(msgspec.Struct, frozen=True):
    """The stored totals of some queries. Entries past the end of a column are 0."""

    sums: Sums = msgspec.field(default_factory=Sums)
    columns: dict[str, Packed] = {}  # a later release may have more than `Column`
    versions: tuple[int, int] | None = None  # the first and last corpus version its queries met
    examples: Examples | None = None  # only in a segment: final examples are stored apart

    @property
    def n_bytes(self) -> int:
        return sum(len(each.values) + len(each.at or b"") for each in self.columns.values())

    def known(self) -> "Tally":
        """Drop the columns that a later release added, since this one cannot keep them current."""
        columns = {name: each for name, each in self.columns.items() if name in _COLUMNS}
        return Tally(self.sums, columns, self.versions, self.examples)

    def beside(self, other: "Tally") -> "Tally":
        """Combine with another tally of the same queries, taking its columns and examples.

        The sums are added, so no field of `Sums` may be set in both.
        """
        sums = Sums.of([self.sums, other.sums])
        return Tally(sums, self.columns | other.columns, self.versions, other.examples)


class RunningTally:
    """A tally that is being added to. Its columns grow with the corpus."""

    def __init__(self, *tallies: "Tally | RunningTally") -> None:
        self.sums = Sums()
        self.columns: dict[Column, Floats] = {}
        self.versions: tuple[int, int] | None = None
        # Oldest first. `add` leaves examples out, so that sums which stay in memory have none.
        self.examples: list[Examples] = []
        self.add_all(tallies)

    def column(self, name: Column, length: int) -> Floats:
        """A writable view of the first `length` entries."""
        array = self.columns[name] = lengthened(self.columns.get(name, np.zeros(0)), length)
        return array[:length]

    def add(self, other: "Tally | RunningTally") -> None:
        self._add_sums(other.sums, 1)
        if met := [*(self.versions or ()), *(other.versions or ())]:
            self.versions = min(met), max(met)
        for name, column in other.columns.items():
            if name in _COLUMNS:
                values, at, length = _unpack(column)
                self.column(cast("Column", name), length)[at] += values

    def add_all(self, tallies: Iterable["Tally | RunningTally"]) -> None:
        for tally in tallies:
            self.add(tally)

    def keep_examples(self, other: Tally) -> None:
        if other.examples is not None:
            self.examples.append(other.examples)

    def subtract(self, other: "RunningTally") -> None:
        """Take out a tally that was added before. An entry left with only rounding becomes 0."""
        self._add_sums(other.sums, -1)
        for name, values in other.columns.items():
            left = self.column(name, len(values))
            left -= values
            left[np.abs(left) <= _RESIDUE * np.abs(values)] = 0

    def pack(self) -> Tally:
        columns: dict[str, Packed] = {
            name: Packed.of(array) for name, array in self.columns.items()
        }
        examples = merge(self.examples) if self.examples else None
        self.examples = [examples] if examples else []  # frees the unmerged examples
        return Tally(msgspec.structs.replace(self.sums), columns, self.versions, examples)

    def _add_sums(self, other: Sums, sign: int) -> None:
        for name in Sums.__struct_fields__:
            setattr(self.sums, name, getattr(self.sums, name) + sign * getattr(other, name))


def summed(tallies: Sequence[Tally]) -> Tally:
    """As `RunningTally(*tallies).pack()`, but a sparse column costs its entries, not its length."""
    without_columns = RunningTally(*(Tally(each.sums, {}, each.versions) for each in tallies))
    columns = {
        name: _summed([each.columns[name] for each in tallies if name in each.columns])
        for name in dict.fromkeys(name for each in tallies for name in each.columns)
        if name in _COLUMNS
    }
    return Tally(without_columns.sums, columns, without_columns.versions)


def _summed(columns: Sequence[Packed]) -> Packed:
    values, indices, lengths = zip(*map(_unpack, columns), strict=True)
    if all(each.at is not None for each in columns) and 8 * sum(map(len, values)) < max(lengths):
        at, places = distinct(np.concatenate(indices))
        return Packed.sparse(at, np.bincount(places, np.concatenate(values)))
    total = np.zeros(max(lengths))
    for some, where, length in zip(values, indices, lengths, strict=True):
        total[:length][where] += some
    return Packed.of(total)


def _unpack(column: Packed | Floats) -> tuple[Floats, slice | np.ndarray, int]:
    """A column's values, their indices, and the array length that holds them."""
    if not isinstance(column, Packed):
        return column, slice(None), len(column)
    values = np.frombuffer(column.values, "<f8")
    if column.at is None:
        return values, slice(None), len(values)
    at = np.frombuffer(column.at, "<i4")
    return values, at, int(at[-1]) + 1 if len(at) else 0
