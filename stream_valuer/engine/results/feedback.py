"""What to tell people about feedback that found no query, and about records that were ignored."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from stream_valuer.formats.traffic_checks import IGNORED_ACTION

_CAUSES = {
    "no_query": "with no such query",
    "not_ranked": "on a document that its query did not rank",
    "outside_window": "outside --feedback-window",
}


def unmatched_in_words(by_cause: Mapping[Any, int]) -> str:
    return ", ".join(f"{n:,} {why}" for cause, why in _CAUSES.items() if (n := by_cause.get(cause)))


def ignored_in_words(ignored: Mapping[str, int], limit: int = 8) -> str:
    """The commonest kinds."""
    kinds = Counter(ignored).most_common()
    shown = ", ".join(f"{kind!r} {n:,}" for kind, n in kinds[:limit])
    return shown + (f", and {sum(n for _, n in kinds[limit:]):,} more" if kinds[limit:] else "")


def feedback_warnings(n_feedback: int, n_unmatched: int, ignored: Counter[str]) -> list[str]:
    """Warn of signs that the logs were misread: no feedback, or mostly unmatched feedback."""
    kinds = (kind for kind, _ in ignored.most_common() if kind.startswith(IGNORED_ACTION))
    actions = ", ".join(kind.removeprefix(IGNORED_ACTION) for kind in kinds)
    if actions and not n_feedback:
        return [f"No event is feedback. Choose with --action NAME=GRADE among these: {actions}."]
    if 2 * n_unmatched > n_feedback:
        return [
            "Most feedback is unmatched, and counts for nothing. Check that the logs cover "
            "the same time, and that feedback has the ids of the queries and their documents."
        ]
    return []
