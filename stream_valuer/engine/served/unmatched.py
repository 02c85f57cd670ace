"""Examples of feedback that found no query, each beside the served id that it most resembles."""

import difflib
from collections.abc import Sequence

import numpy as np

from stream_valuer.engine.served.join import Joined, Match
from stream_valuer.model.arrays import ranges
from stream_valuer.model.ids import nearest_id
from stream_valuer.store.entries import UnmatchedFeedback

_N_CANDIDATES = 2_000  # served ids that one example is compared with


def unmatched_examples(
    joined: Joined, limit: int, *, is_whole: bool = False
) -> list[UnmatchedFeedback]:
    """Up to `limit` examples, spread evenly over the causes.

    On a stream, feedback without a query has mostly just come early. So a similar query id is
    sought only if the log `is_whole`.
    """
    causes = (Match.NOT_RANKED, Match.NO_QUERY, Match.OUTSIDE_WINDOW)
    by_cause = [np.flatnonzero(joined.matches == cause)[:limit].tolist() for cause in causes]
    rows = [rows[turn] for turn in range(limit) for rows in by_cause if turn < len(rows)]
    return [_example(joined, row, is_whole) for row in sorted(rows[:limit])]


def _example(joined: Joined, row: int, is_whole: bool) -> UnmatchedFeedback:
    grouped, queries, cause = joined.grouped, joined.queries, Match(joined.matches[row])
    query_id = grouped.ids[grouped.groups[row]].as_py()
    starts, judged = grouped.records.documents("judged")
    [document_id] = grouped.name(judged[starts[row] : starts[row + 1]]).to_pylist()
    nearest = likely = None
    if cause is Match.NOT_RANKED:
        own = np.flatnonzero(grouped.groups[queries.rows] == grouped.groups[row])
        ranked = queries.documents[ranges(queries.firsts[own], queries.lengths[own])]
        served = grouped.name(ranked[:_N_CANDIDATES]).drop_null().to_pylist()
        nearest, likely = nearest_id(document_id, served)
        nearest = nearest or _most_similar(document_id, served)
    elif cause is Match.NO_QUERY and is_whole:
        ids = grouped.records.column("id").take(queries.rows[:_N_CANDIDATES])
        nearest, likely = nearest_id(query_id, ids.drop_null().to_pylist())
    offset = int(grouped.records.numbers("offset")[row])
    return UnmatchedFeedback(query_id, document_id, cause.name.lower(), offset, nearest, likely)


def _most_similar(given: str, served: Sequence[str]) -> str | None:
    by_start = {each[:200]: each for each in served[:100]}  # the comparison takes quadratic time
    return next(
        (by_start[each] for each in difflib.get_close_matches(given[:200], by_start, 1, 0)), None
    )
