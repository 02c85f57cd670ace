"""Verdicts: whether the queries show a document or an owner to be helpful or harmful."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np
import pyarrow as pa

from stream_valuer.games.exact.linear import coefficients
from stream_valuer.games.exact.means import largest_gain
from stream_valuer.model.arrays import Flags, Floats, Ints
from stream_valuer.model.corpus import Corpus
from stream_valuer.settings import Game
from stream_valuer.store.tally import Sums

Verdict: TypeAlias = Literal["harmful", "uncertain", "helpful"]
VERDICTS: tuple[Verdict, ...] = ("harmful", "uncertain", "helpful")
_COLUMNS = {
    "retrieved": pa.int64(),
    "relevant": pa.int64(),
    "traffic_stderr": pa.float64(),
    "verdict": pa.string(),
}


@dataclass(frozen=True)
class Evidence:
    """The sums behind verdicts, by document or by owner. Every query must have evidence."""

    n_queries: int
    totals: Floats
    squares: Floats  # the sum of the squares of single queries' values
    retrieved: Floats
    relevant: Floats  # in regression, how often it was retrieved and answered well
    allowances: Floats  # what one more query that wants the player would give it
    is_regression: bool
    products: Floats | None = None  # for owners: the `owner_products` column

    def having(self, verdict: Verdict) -> Flags:
        return np.asarray(self._all_codes == VERDICTS.index(verdict))

    def columns(self, which: Ints | slice) -> dict[str, np.ndarray]:
        return self.figures(which) | {"verdict": np.array(VERDICTS, object)[self.codes(which)]}

    def figures(self, which: Ints | slice) -> dict[str, np.ndarray]:
        n = max(self.n_queries, 1)
        spreads = np.maximum(self.squares[which] - np.square(self.totals[which]) / n, 0)
        return {
            "retrieved": self.retrieved[which].astype(np.int64),
            **({} if self.is_regression else {"relevant": self.relevant[which].astype(np.int64)}),
            "traffic_stderr": np.sqrt(spreads) / n,
        }

    @cached_property
    def _all_codes(self) -> np.ndarray:
        return self.codes(slice(None))

    def codes(self, which: Ints | slice) -> np.ndarray:
        """Each verdict, as an index into `VERDICTS`."""
        totals, squares = self.totals[which], self.squares[which]
        allowances = np.broadcast_to(self.allowances, self.totals.shape)[which]
        # Rounding must not decide, where a total equals its margin.
        is_clear = np.abs(totals) > margin(squares, allowances) * (1 + 1e-9)
        is_clear &= squares > 0  # else no query has come near it
        if self.is_regression:
            # A large target alone can make a sound document's value negative, so a harmful one must
            # also miss more often than chance.
            retrieved = self.retrieved[which]
            misses_often = retrieved - 2 * self.relevant[which] > np.sqrt(retrieved)
            is_clear &= misses_often | (totals > 0)
        return np.asarray(1 + np.sign(totals) * is_clear, np.int8)


def margin(squares: Floats, allowances: Floats) -> Floats:
    """How far a total must be from 0 for a verdict.

    The verdict must survive losing any one query, and gaining one more that goes against it.
    """
    return np.asarray(np.sqrt(np.maximum(squares, 0)) + allowances)


def evidence_columns(evidence: Evidence | None, which: Ints) -> dict[str, pa.Array]:
    """Always the same columns, with nulls for what is not known."""
    known = {}
    if evidence:
        verdicts = pa.array(VERDICTS).take(evidence.codes(which))
        known = evidence.figures(which) | {"verdict": verdicts}
    return {
        name: pa.array(known[name], kind) if name in known else pa.nulls(len(which), kind)
        for name, kind in _COLUMNS.items()
    }


def stakes_by_count(game: Game, corpus: Corpus) -> Floats:
    """The most that one query can give to a player of 1, 2, ... K documents."""
    if game.utility != "precision":  # only single documents play
        return np.array([largest_gain(game, corpus.n_documents)])
    stakes = np.cumsum(coefficients(game, game.k))
    if game.task == "regression":  # its utility is a squared error
        stakes *= np.ptp(corpus.labels.as_numbers()[corpus.label_of_row]) ** 2
    return stakes


def typical_gain(sums: Sums, stake: float) -> float:
    """The size-weighted mean of single queries' gains, which starts at `stake` with no data.

    It is small where many documents can stand in for each other, so that removing one risks less.
    """
    return (sums.gain_squares + stake**2) / (sums.gains + stake) if stake else 0.0
