"""Keeping a partition's `JoinWindow` up to date. Each list in it is bounded."""

from collections.abc import Iterable, Mapping

import numpy as np
from msgspec.structs import replace

from stream_valuer.arrays import Ints
from stream_valuer.engine.ingest.join import JoinedFeedback, JoinState
from stream_valuer.settings import ServedSettings
from stream_valuer.store.entries import JoinWindow, UnmatchedFeedback

_LEAST_SECONDS = 600.0  # so that retries and rebalances stay harmless under a short window
_N_MARKS = 32
MAX_ENTRIES = 1024
_N_UNMATCHED = 10


def retention(settings: ServedSettings) -> float:
    """How long a record is held. Feedback may come a window before its query, or one after it."""
    return max(2 * settings.feedback_window, _LEAST_SECONDS)


def with_mark(window: JoinWindow, position: int, now: float, seconds: float) -> JoinWindow:
    step = seconds / _N_MARKS
    earlier = [mark for mark in window.marks if mark[1] // step != now // step]
    return replace(window, marks=(*earlier, (position, now))[-MAX_ENTRIES:])


def with_edit(window: JoinWindow, start: int, last_edit: int) -> JoinWindow:
    if last_edit == (window.edits[-1][1] if window.edits else 0):
        return window
    edits = (*(window.edits or [(0, 0)]), (start, last_edit))
    return replace(window, edits=edits[-MAX_ENTRIES:])


def edits_met(window: JoinWindow, offsets: Ints) -> Ints:
    """The corpus's `last_edit` when each offset was taken in, or the oldest that is remembered."""
    starts, edits = np.array(window.edits or [(0, 0)], np.int64).T
    return np.asarray(edits[np.maximum(starts.searchsorted(offsets, "right") - 1, 0)])


def with_skipped(window: JoinWindow, offsets: Iterable[int]) -> JoinWindow:
    ranges = list(window.skipped)
    for offset in offsets:
        start = ranges.pop()[0] if ranges and ranges[-1][1] == offset else offset
        ranges.append((start, offset + 1))
    return replace(window, skipped=tuple(ranges[-MAX_ENTRIES:]))


def with_unmatched(window: JoinWindow, states: Mapping[str, JoinState]) -> JoinWindow:
    """Early feedback leaves again when its query comes, so what never matches gathers here."""
    kept = [each for each in window.unmatched if each.query_id not in states]
    if len(kept) == len(window.unmatched) == _N_UNMATCHED:
        return window
    for query_id, state in states.items():
        for entry in state:
            if type(entry) is JoinedFeedback and entry.match != "matched":
                kept.append(
                    UnmatchedFeedback(query_id, entry.document_id, entry.match, entry.offset)
                )
        if len(kept) >= _N_UNMATCHED:
            break
    return replace(window, unmatched=tuple(kept[:_N_UNMATCHED]))


def expired(window: JoinWindow, before: float) -> JoinWindow:
    """Without what was taken in before that time."""
    horizon = max([window.horizon, *(offset for offset, time in window.marks if time <= before)])
    n_old_edits = sum(start <= horizon for start, _ in window.edits)
    return replace(
        window,
        horizon=horizon,
        marks=tuple(mark for mark in window.marks if mark[0] > horizon),
        edits=window.edits[max(n_old_edits - 1, 0) :],
        skipped=tuple(each for each in window.skipped if each[1] > horizon),
        ceilings=tuple(each for each in window.ceilings if each[1] > horizon),
        full_ids=tuple(each for each in window.full_ids if each.end > horizon),
        unmatched=tuple(each for each in window.unmatched if each.offset >= horizon),
    )
