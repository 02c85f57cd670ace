"""Labels and ids that queries name and no document has. They are valid, but often a mistake."""

from stream_valuer.corpus import ABSENT
from stream_valuer.games.types import Judgments
from stream_valuer.records import Queries


def count_unknown(queries: Queries, judgments: Judgments) -> tuple[int, int]:
    """How many relevant ids, and how many queries' labels, matched nothing."""
    n_ids = sum(map(len, filter(None, queries.relevant))) - len(judgments.relevant_rows)
    return n_ids, int((judgments.labels == ABSENT).sum()) - queries.labels.count(None)


def unknown_warnings(n_ids: int, n_labels: int, n_queries: int) -> list[str]:
    warnings = []
    if 2 * n_labels > n_queries:
        warnings.append(
            f"{n_labels:,} of {n_queries:,} queries have a label that no document has, so they "
            "add nothing. Check their spelling, and that both sides have names or both have codes."
        )
    if n_ids:
        warnings.append(f"{n_ids:,} of the relevant ids are unknown: no document has them.")
    return warnings
