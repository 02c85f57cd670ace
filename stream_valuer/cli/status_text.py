"""The status, for people."""

from stream_valuer.engine import Status, ignored_in_words, unmatched_in_words
from stream_valuer.settings import Game


def describe(status: Status) -> str:
    game, drift, age = status.game, status.drift, status.snapshot_age_seconds
    error = status.estimated_error
    reasons = ", ".join(f"{name} {n:,}" for name, n in status.rejected_by_reason.items())
    task = "relevance (labels or feedback)" if game.task == "classification" else game.task
    is_exact = 0 < status.queries == status.settled_queries and not status.sampled
    estimate = "not known yet" if error is None else f"{error:.2%} (relative L2)"
    if status.owners_estimated_error is not None:
        estimate = f"documents {estimate}, owners {status.owners_estimated_error:.2%}"
    lines = {
        "Documents": f"{status.documents:,}"
        + (f" of {status.owners:,} owners" if status.owners else "")
        + (f", and {status.deleted_documents:,} deleted" if status.deleted_documents else ""),
        "Game": f"{task}, K = {game.k}, {game.metric}, {game.weights} weights"
        + _extras(game)
        + (", sampled" if status.sampled else ""),
        "Live path": f"{status.index} index, K* = {status.neighbors}, {status.tail} tail",
        "Queries": f"{status.queries:,} ({status.settled_queries:,} settled, "
        f"{status.live_queries:,} live, {status.sealed_queries:,} sealed)",
        "Rejected": f"{status.rejected:,}" + (f" ({reasons})" if reasons else ""),
        "Utility": f"{status.utility:.6g}",
        "Last settling": drift.summary() if drift else "none yet",
        "Estimated error": "none: the values are exact" if is_exact else estimate,
        "Lag": f"{status.lag:,} records",
        "Periods": f"{status.periods[0]} to {status.periods[-1]}" if status.periods else "none yet",
        "Snapshot": "none yet" if age is None else f"{age:,.0f} s old",
        "Store": f"{status.store_bytes / 2**20:,.1f} MiB",
    }
    if status.served:
        del lines["Live path"], lines["Last settling"], lines["Estimated error"]
        lines |= _served_lines(status)
    for each in status.partitions:
        lines[each.name] = f"{each.queries:,} queries, next offset {each.offset:,}" + (
            f", from a snapshot {each.stale_seconds:,.0f} s old" if each.stale_seconds else ""
        )
    width = max(map(len, lines)) + 2
    rows = [f"{name:<{width}}{text}" for name, text in lines.items()]
    return "\n".join([*rows, *(f"Warning: {warning}" for warning in status.warnings)])


def _extras(game: Game) -> str:
    if game.adds_up:
        return ", with an analyst" if game.analyst else ""
    return f", {game.variant}" + (f" --radius {game.radius:g}" if game.radius else "")


def _served_lines(status: Status) -> dict[str, str]:
    game, unmatched = status.game, unmatched_in_words(status.unmatched_by_cause)
    examples = (
        f"{each.query_id!r}"
        + f" on {each.document_id!r}" * bool(each.document_id)
        + f" (nearest served id: {each.nearest_id!r})" * bool(each.nearest_id)
        for each in status.unmatched_examples[:3]
    )
    lines = {
        "Game": f"served rankings, K = {game.k}, {game.weights} weights" + _extras(game),
        "Queries": f"{status.queries:,}",
        "Feedback": f"{status.feedback:,}" + (f" (unmatched: {unmatched})" if unmatched else ""),
        "Unmatched": ", ".join(examples),
        "Ignored": ignored_in_words(status.ignored),
        "Join": f"{status.join_ids:,} query ids held for late feedback",
    }
    return {name: text for name, text in lines.items() if text}
