"""What to tell people about feedback that found no query, and about records that were ignored."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from stream_valuer.formats.traffic.feedback import NO_DOCUMENT_CLICK
from stream_valuer.formats.traffic.grades import IGNORED_ACTION
from stream_valuer.store.entries import UnmatchedFeedback

UNMATCHED_CAUSES = {
    "no_query": "with no such query",
    "not_ranked": "on a document that its query did not rank",
    "outside_window": "outside --feedback-window",
}


def unmatched_in_words(by_cause: Mapping[Any, int]) -> str:
    return ", ".join(
        f"{n:,} {why}" for cause, why in UNMATCHED_CAUSES.items() if (n := by_cause.get(cause))
    )


def ignored_in_words(ignored: Mapping[str, int], limit: int = 8) -> str:
    """The commonest kinds."""
    kinds = Counter(ignored).most_common()
    shown = ", ".join(f"{kind!r} {n:,}" for kind, n in kinds[:limit])
    return shown + (f", and {sum(n for _, n in kinds[limit:]):,} more" if kinds[limit:] else "")


def example_in_words(example: UnmatchedFeedback) -> str:
    on = "" if example.document_id is None else f" on {example.document_id!r}"
    text = f"Feedback{on} for the query {example.query_id!r}"
    if example.cause == "outside_window":
        return f"{text} is too far from it in time."
    if example.nearest_id is None:
        return f"{text} finds no such {'query' if example.cause == 'no_query' else 'result'}" + (
            f": {example.likely_cause}." if example.likely_cause else "."
        )
    why = f": {example.likely_cause}" if example.likely_cause else ""
    return f"{text} is nearest to the served id {example.nearest_id!r}{why}."


def feedback_warnings(
    n_feedback: int,
    n_unmatched: int,
    ignored: Counter[str],
    examples: Iterable[UnmatchedFeedback] = (),
) -> list[str]:
    """Signs that the logs were not read as they were meant."""
    warnings = []
    kinds = (kind for kind, _ in ignored.most_common() if kind.startswith(IGNORED_ACTION))
    actions = ", ".join(kind.removeprefix(IGNORED_ACTION) for kind in kinds)
    if actions and not n_feedback:
        warnings.append(
            f"No event is feedback. Choose with --action NAME=GRADE among these: {actions}."
        )
    if n_lost := ignored[NO_DOCUMENT_CLICK]:
        warnings.append(
            f"Clicks that name no document count for nothing: {n_lost:,}. If the document is under "
            "another key, name it with --document-id-field."
        )
    if 2 * n_unmatched > n_feedback:
        warnings.append(
            "Most feedback is unmatched, and counts for nothing. Check that the logs cover "
            "the same time, and that feedback has the ids of the queries and their documents."
        )
    causes = dict.fromkeys(each.likely_cause for each in examples if each.likely_cause)
    return warnings + [f"Some feedback misses its id narrowly: {cause}." for cause in causes]
