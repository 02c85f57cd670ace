"""What readers get: the ledger as its latest commit left it.

The ledger's lock is held while a commit is prepared and synced, so these answers do without it.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from stream_valuer.engine.state.indexed_corpus import IndexedCorpus
from stream_valuer.engine.state.interrupts import uninterrupted
from stream_valuer.engine.state.locks import Locks
from stream_valuer.engine.state.view import Summary
from stream_valuer.far_tail.versions import LiveTally
from stream_valuer.store.tally import RunningTally

Live = dict[str, LiveTally]  # the live contributions of each partition's segments, added up


class Published:
    def __init__(
        self, locks: Locks, indexed: IndexedCorpus, summarize: Callable[[Live], Summary]
    ) -> None:
        self._lock, self._indexed, self._summarize = locks.published, indexed, summarize
        self._live: Live = defaultdict(LiveTally)
        self._summary: Summary
        self.revision = 0  # grows with every commit that a reader could notice

    @contextmanager
    def changing(self, *, is_noticed: bool = True) -> Iterator[Live]:
        """The ledger brings the live totals into line with a commit. Then readers get both."""
        with self._lock:
            yield self._live
            self._summary = self._summarize(self._live)
            self.revision += is_noticed

    def renew(self, *, is_noticed: bool = True) -> None:
        """After a change that leaves the live totals as they are."""
        with self.changing(is_noticed=is_noticed):
            pass

    def summary(self) -> Summary:
        """The corpus changes without the ledger, and no commit is ahead of it."""
        return replace(self._summary, corpus=self._indexed.corpus)

    def all_time(self) -> tuple[Summary, RunningTally]:
        """The sum over every partition."""
        total = RunningTally()
        with self._lock:
            summary = self.summary()
            for name, final in summary.final.items():
                total.add(final)
                with uninterrupted():
                    total.add(self._live[name].spread(self._indexed.far_tails))
        return summary, total
