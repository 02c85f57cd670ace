"""How much a worker settles in one round: all that waits, or else as large a share as it can."""

from collections.abc import Sequence

from stream_valuer.store.entries import Segment

_FIRST_ROUND_QUERIES = 2048  # until there is a measured rate
_LEAST_SAMPLE = 16  # of a segment; fewer would be all noise
_LEAST_SECONDS = 1.0
_LEAST_BREVITY = 1 / 64


def n_to_settle(segment: Segment, share: float) -> float:
    """About how many of its remaining queries lie within the share."""
    return segment.queries * (share - segment.share) / (1 - segment.share)


class Pace:
    def __init__(self) -> None:
        self._rate: float | None = None  # queries a second
        self._brevity = 1.0  # by which rounds are shortened

    def choose(self, segments: Sequence[Segment], seconds: float) -> list[tuple[Segment, float]]:
        """Each segment to work on, with its share. Every one gets a sample before any gets more."""
        seconds = max(_LEAST_SECONDS, seconds * self._brevity)
        budget = self._rate * seconds if self._rate else _FIRST_ROUND_QUERIES
        if sum(segment.queries for segment in segments) <= budget:
            return [(segment, 1.0) for segment in segments]
        fresh = [segment for segment in segments if not segment.share]
        if (n_fresh := sum(segment.queries for segment in fresh)) > budget:
            # The newest first: in a full journal, the oldest may be sealed while it is valued.
            share, fresh = budget / n_fresh, fresh[::-1]
            return [(each, min(1.0, max(share, _LEAST_SAMPLE / each.queries))) for each in fresh]
        chosen, left = [(segment, 1.0) for segment in fresh], budget - n_fresh
        for segment in (segment for segment in segments if segment.share):
            if left > 0:  # the oldest first, since those are sealed first
                chosen.append((segment, 1.0))
                left -= segment.queries
        return chosen

    def measure(self, n_queries: int, seconds: float) -> None:
        """A few queries take mostly fixed costs, so they can raise the rate but not lower it."""
        if n_queries and (seconds >= _LEAST_SECONDS or n_queries / seconds > (self._rate or 0)):
            self._rate = n_queries / seconds

    def adapt(self, *, was_outrun: bool) -> None:
        """If a segment was sealed before it was done, rounds take too long for the journal."""
        brevity = self._brevity * (0.5 if was_outrun else 1.1)
        self._brevity = min(1.0, max(_LEAST_BREVITY, brevity))
