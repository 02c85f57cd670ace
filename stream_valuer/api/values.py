"""The result that Python programs get."""

from dataclasses import dataclass

from stream_valuer.arrays import Floats
from stream_valuer.engine.results.report import Report
from stream_valuer.records import Players


@dataclass(frozen=True, eq=False)
class Values:
    """Shapley values, per document in corpus order or per owner in order of first appearance.

    Attributes:
        ids: The documents' or owners' ids, as text.
        values: Shape (n,). The mean over the queries. With `analyst`, they add up to `utility`.
        totals: Shape (n,). The sum over the queries.
        stderr: Shape (n,). The standard errors of `values`; None unless they are sampled.
        utility: The mean utility of the whole corpus.
        analyst: The analyst's value; 0 in a game without one.
        analyst_stderr: Its standard error; None unless it is sampled.
        exact: Whether every query is settled and none is sampled.
        n_queries: How many queries the values cover.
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

    def __repr__(self) -> str:
        return (
            f"<Values of {len(self.ids):,} ids over {self.n_queries:,} queries: "
            f"utility={self.utility:.6g}, exact={self.exact}>"
        )


def values_of(report: Report, players: Players) -> Values:
    scores, n_queries = report.scores(players), report.coverage.queries
    stderr, divisor = scores.stderr(slice(None)), max(n_queries, 1)
    analyst, analyst_stderr = report.analyst(players)
    return Values(
        ids=report.names(players).texts[: len(scores.totals)],
        values=scores.totals / divisor,
        totals=scores.totals.copy(),
        stderr=None if stderr is None else stderr / divisor,
        utility=report.utility,
        analyst=analyst,
        analyst_stderr=analyst_stderr,
        exact=stderr is None and report.coverage.settled_share == 1,
        n_queries=n_queries,
    )
