"""Telling a stalled client from one that is busy, rebalancing or cut off from its broker.

A stall is measured in checks, not in seconds. A check comes at most once a second, between two
batches, and only when the broker has just answered.
"""

from collections import Counter
from collections.abc import Mapping

from stream_valuer.errors import BrokerError

_STALL_CHECKS = 30
# While every poll comes back full, a partition may only be waiting for its turn.
_BUSY_WEIGHT = 1 / 20
_MAX_RENEWALS = 3


class StallWatch:
    """For one thread."""

    def __init__(self) -> None:
        # Both by partition and position, so that any progress starts them afresh.
        self._checks: dict[tuple[str, int], float] = {}
        self._renewals = Counter[tuple[str, int]]()

    def check(self, waiting: Mapping[str, int], *, is_busy: bool) -> list[str]:
        """Which partitions need a new consumer. Raises once new consumers have not helped.

        `waiting` has the position of each partition that is being read and has unread input.
        """
        weight = _BUSY_WEIGHT if is_busy else 1
        self._checks = {place: self._checks.get(place, 0) + weight for place in waiting.items()}
        stalled = [place for place, checks in self._checks.items() if checks >= _STALL_CHECKS]
        for name, position in stalled:
            if self._renewals[name, position] == _MAX_RENEWALS:
                raise BrokerError(
                    f"Reading {name} has stalled at offset {position}, and {_MAX_RENEWALS} new "
                    "consumers got no further. What has been counted is kept. Check the broker's "
                    "log, quotas and --kafka-option, then start the worker again."
                )
        if stalled:
            self._renewals.update(stalled)
            self.reset()
        return [f"{name} at offset {position}" for name, position in stalled]

    def reset(self) -> None:
        self._checks = {}
