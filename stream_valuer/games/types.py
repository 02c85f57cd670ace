"""The inputs and the output of a game."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from stream_valuer.model.arrays import Floats, Ints, Ints32


@dataclass(frozen=True)
class RowAttributes:
    """The label and the owner of each corpus row. Only ranked rows take part in a game."""

    labels: Ints32  # class codes; -1 where there is none
    numbers: Floats  # labels for regression; zeros otherwise
    owners: Ints32 | None  # codes below `n_owners`
    n_owners: int
    classes: Ints32 | None = None  # the labels in use; only for the soft and threshold utilities


@dataclass(frozen=True)
class Judgments:
    """What makes a document relevant to each query: a label, a target or graded rows."""

    labels: Ints32  # -1, which matches nothing, if the query has no label or no document has it
    targets: Floats
    relevant_starts: Ints  # query q's rows and grades are the slice from [q] to [q + 1]
    relevant_rows: Ints32
    relevant_grades: Floats
    seeds: Ints  # distinct, so that samples are independent however the queries are grouped

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, which: slice) -> Self:
        start, stop, step = which.indices(len(self))
        if step != 1:
            raise ValueError(f"Judgments are sliced in steps of 1, not {step}.")
        starts = self.relevant_starts[start : max(start, stop) + 1]
        graded = slice(starts[0], starts[-1])
        return type(self)(
            self.labels[which],
            self.targets[which],
            starts - starts[0],
            self.relevant_rows[graded],
            self.relevant_grades[graded],
            self.seeds[which],
        )


@dataclass
class Shares:
    """The players' values, summed over the queries that have been played."""

    totals: Floats  # per row, or per owner
    variances: Floats | None = None  # of each total; None when the totals are exact
    analyst: float = 0.0
    analyst_variance: float = 0.0
    utility: float = 0.0  # of all players together

    @classmethod
    def zeros(cls, n_players: int, sampled: bool) -> Self:
        return cls(np.zeros(n_players), np.zeros(n_players) if sampled else None)

    def add(self, other: "Shares") -> None:
        """Add the shares of other queries. The sum has variances if either side has them."""
        self.totals += other.totals
        if other.variances is not None:
            if self.variances is None:
                self.variances = np.zeros_like(self.totals)
            self.variances += other.variances
        self.analyst += other.analyst
        self.analyst_variance += other.analyst_variance
        self.utility += other.utility
