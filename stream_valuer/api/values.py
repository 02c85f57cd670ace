"""The result that Python programs get."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_valuer.engine import Report
from stream_valuer.errors import InputError
from stream_valuer.formats.fields.cells import to_name
from stream_valuer.model.arrays import Floats, Ints
from stream_valuer.model.records import Players

_COLUMN_NAMES = {"ids": "id", "values": "value", "totals": "total"}  # as in an export
_SHOWN = 3  # rows at each end of a repr


@dataclass(frozen=True, eq=False)
class Values:
    """Values, per document in corpus order or per owner in order of first appearance.

    `values[id]` is one value, `values.row(id)` all that is known of it, and `to_frame()` a table.

    Attributes:
        ids: The documents' or owners' ids, as text.
        values: Shape (n,). The mean over the queries. With `analyst`, they add up to `utility`,
            unless `semivalue` or `utility` was set.
        totals: Shape (n,). The sum over the queries.
        stderr: Shape (n,). The standard errors of `values`; None unless they are sampled.
        utility: The mean utility of the whole corpus.
        analyst: The analyst's value; 0 in a game without one.
        analyst_stderr: Its standard error; None unless it is sampled.
        exact: Whether every query is settled and none is sampled.
        n_queries: How many queries the values cover.
        retrieved: Shape (n,). Times in a query's top K. This and the evidence below are None if
            release 1.0 stored some of the queries.
        relevant: Shape (n,). Times relevant among a query's nearest; None for regression.
        traffic_stderr: Shape (n,). The standard errors of `values` under other such traffic.
        verdict: Shape (n,). "harmful", "helpful" or "uncertain".
        suggested_label: Shape (n,). The commonest label of a document's K nearest, in the type
            given, or their mean in regression. None unless the documents were their own queries.
        estimated_error: The relative L2 error of `values`. 0 if exact; None if it is not known.
    """

    ids: list[str]
    values: Floats
    totals: Floats
    stderr: Floats | None
    utility: float
    analyst: float
    analyst_stderr: float | None
    exact: bool
    n_queries: int
    retrieved: Ints | None = None
    relevant: Ints | None = None
    traffic_stderr: Floats | None = None
    verdict: NDArray[np.object_] | None = None
    suggested_label: NDArray[Any] | None = None
    estimated_error: float | None = None

    def __len__(self) -> int:
        return len(self.ids)

    def __iter__(self) -> Iterator[str]:
        return iter(self.ids)

    def __contains__(self, player: object) -> bool:
        try:
            return to_name(player) in self._positions
        except InputError:
            return False

    def __getitem__(self, player: object) -> float:
        """The value of a document or owner, by its id. 7 and "7" are the same id."""
        return float(self.row(player)["value"])

    def row(self, player: object) -> dict[str, Any]:
        """Every column, for one id."""
        if player not in self:
            raise KeyError(player)
        at = self._positions[to_name(player)]
        cells = {name: column[at] for name, column in self._columns.items()}
        return {name: c.item() if isinstance(c, np.generic) else c for name, c in cells.items()}

    def to_frame(self) -> Any:
        """A pandas frame with a row for each id, and the column names of an export."""
        try:
            import pandas
        except ImportError as error:
            raise ImportError("to_frame() needs pandas. Run pip install pandas.") from error
        return pandas.DataFrame(self._columns)

    def __repr__(self) -> str:
        order = np.argsort(-self.values, kind="stable")
        shown = order if len(order) <= 2 * _SHOWN else np.r_[order[:_SHOWN], order[-_SHOWN:]]
        lines = [f"  {self.values[at]:>10.4g}  {self.ids[at]!r}" for at in shown]
        lines[_SHOWN:_SHOWN] = [f"  {'...':>10}"] * (len(shown) < len(order))
        heading = (
            f"<Values of {len(self.ids):,} ids over {self.n_queries:,} queries: "
            f"utility={self.utility:.6g}, exact={self.exact}>"
        )
        return "\n".join([heading, *lines])

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {player: at for at, player in enumerate(self.ids)}

    @property
    def _columns(self) -> dict[str, Any]:
        """The fields that have an entry for each id."""
        return {
            _COLUMN_NAMES.get(spec.name, spec.name): column
            for spec in fields(self)
            if isinstance(column := getattr(self, spec.name), list | np.ndarray)
        }


def values_of(report: Report, players: Players) -> Values:
    scores, n_queries = report.scores(players), report.coverage.queries
    stderr, divisor = scores.stderr(slice(None)), max(n_queries, 1)
    analyst, analyst_stderr = report.analyst(players)
    evidence = report.evidence(players)
    is_exact = stderr is None and report.coverage.settled_share == 1
    return Values(
        ids=report.names(players).texts[: len(scores.totals)],
        values=scores.totals / divisor,
        totals=scores.totals.copy(),
        stderr=None if stderr is None else stderr / divisor,
        utility=report.utility,
        analyst=analyst,
        analyst_stderr=analyst_stderr,
        exact=is_exact,
        n_queries=n_queries,
        estimated_error=0.0 if is_exact else report.coverage.error_of(players),
        **(evidence.columns(slice(None)) if evidence else {}),
    )
