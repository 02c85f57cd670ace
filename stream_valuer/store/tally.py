"""Sums over queries. Shapley values add up, so every level of the store keeps one of these."""

from collections.abc import Iterable
from typing import Literal, Self, TypeAlias, cast, get_args

import msgspec
import numpy as np

from stream_valuer.model.arrays import Floats, Ints
from stream_valuer.store.examples import Examples, merge

# Totals and their variances per corpus row and per owner, and the far tail's unspread shares.
ValueColumn: TypeAlias = Literal[
    "documents", "document_variances", "owners", "owner_variances", "far"
]
# Per row, from the queries' heads: its squared values, and how often it was in the top K, and
# relevant.
HeadColumn: TypeAlias = Literal["squares", "retrieved", "relevant"]
# Per owner: the squared values, and each value times what its query gave to all owners.
OwnerColumn: TypeAlias = Literal["owner_squares", "owner_products"]
# What a settled sample says that settling would add to the totals of the other queries.
CorrectionColumn: TypeAlias = Literal["document_corrections", "owner_corrections"]
Column: TypeAlias = Literal[ValueColumn, HeadColumn, OwnerColumn, CorrectionColumn]

_COLUMNS = get_args(Column)

# What is left of a sum, as a share of it, once the same terms have been taken out again.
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
    # Of the positive values that single queries gave to the documents in their heads.
    gains: float = 0.0
    gain_squares: float = 0.0
    # The queries that are not settled and have a correction, and the sample that it rests on.
    corrected_queries: int = 0
    correction_sample: int = 0
    # Expected squared lengths: of the correction's noise, and of the drift no sample foretells.
    documents_noise: float = 0.0
    documents_scatter: float = 0.0
    owners_noise: float = 0.0
    owners_scatter: float = 0.0

    @classmethod
    def of(cls, parts: Iterable["Sums"]) -> Self:
        return cls(*map(sum, zip(*map(msgspec.structs.astuple, parts), strict=True)))


class Packed(msgspec.Struct, frozen=True, omit_defaults=True):
    """Little-endian float64 `values`, at the int32 indices `at`, or else from index 0 on."""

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
        """`at` ascends."""
        kept = np.flatnonzero(values != 0)
        return cls(values.take(kept).astype("<f8").tobytes(), at.take(kept).astype("<i4").tobytes())


class Tally(msgspec.Struct, frozen=True):
    """A tally as it is stored. Whatever lies past the end of a column is 0."""

    sums: Sums = msgspec.field(default_factory=Sums)
    columns: dict[str, Packed] = {}  # a later release may have more than `Column`
    versions: tuple[int, int] | None = None  # the first and last of the corpus that its queries met
    examples: Examples | None = None  # only until it is settled: they are not kept by period

    @property
    def n_bytes(self) -> int:
        return sum(len(each.values) + len(each.at or b"") for each in self.columns.values())

    def known(self) -> "Tally":
        """Without the columns that this release would fail to keep up to date."""
        columns = {name: each for name, each in self.columns.items() if name in _COLUMNS}
        return Tally(self.sums, columns, self.versions, self.examples)

    def beside(self, other: "Tally") -> "Tally":
        """With the sums, examples and other columns of another tally of the same queries."""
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
        array = self.columns.get(name)
        if array is None or len(array) < length:
            longer = np.zeros(length)
            if array is not None:
                longer[: len(array)] = array
            array = self.columns[name] = longer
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
        """Take out what was added before, so that an entry with nothing else in it is 0 again."""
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
        self.examples = [examples] if examples else []  # which frees the parts
        return Tally(msgspec.structs.replace(self.sums), columns, self.versions, examples)

    def _add_sums(self, other: Sums, sign: int) -> None:
        for name in Sums.__struct_fields__:
            setattr(self.sums, name, getattr(self.sums, name) + sign * getattr(other, name))


def _unpack(column: Packed | Floats) -> tuple[Floats, slice | np.ndarray, int]:
    """The values, where they go, and the length that they need."""
    if not isinstance(column, Packed):
        return column, slice(None), len(column)
    values = np.frombuffer(column.values, "<f8")
    if column.at is None:
        return values, slice(None), len(values)
    at = np.frombuffer(column.at, "<i4")
    return values, at, int(at[-1]) + 1 if len(at) else 0
