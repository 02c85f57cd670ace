"""The feedback join's state on the disk: for each query id, its records within the window."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from itertools import islice

from stream_valuer.engine.state.local import is_local
from stream_valuer.store import keys
from stream_valuer.store.database import Commit, Database
from stream_valuer.store.entries import JoinProgress, Partition

LOCAL_SCOPE = "local"  # a copied store has a new local partition, and keeps the join
_KEYS_PER_COMMIT = 100_000


def scope_of(partition: str) -> str:
    return LOCAL_SCOPE if is_local(partition) else partition


class JoinStates:
    """Of one partition. `Turn.join_states` gives it."""

    def __init__(self, database: Database, partition: Partition) -> None:
        self._database, self._partition = database, partition
        self._scope = scope = scope_of(partition.name)
        self._states, self._batches = keys.JOIN_STATES / scope, keys.JOIN_BATCHES / scope
        stored = database.get(keys.JOIN_PROGRESS / scope)
        if stored and not self._leads_to_partition(stored):
            self._clear()
            stored = None
        self.progress = stored or JoinProgress(partition.origin, partition.epoch, 0)

    def load(self, ids: Sequence[str]) -> dict[str, bytes]:
        found = zip(ids, self._database.get_encoded(self._states, ids), strict=True)
        return {query_id: state for query_id, state in found if state is not None}

    def save(
        self, states: Mapping[str, bytes], n_new: int, origin: str, position: int, commit: Commit
    ) -> None:
        """Write the states that the records up to `position` have changed."""
        commit.put_encoded(self._states, states)
        if states:
            commit.put(self._batches / position, list(states))
        n_ids, epoch = self.progress.n_ids + n_new, self._partition.epoch
        commit.put(keys.JOIN_PROGRESS / self._scope, JoinProgress(origin, epoch, position, n_ids))

    def oldest_batch(self, horizon: int) -> tuple[int, list[str]] | None:
        """Its end and the ids that it changed, if it lies wholly below the horizon."""
        with closing(self._database.scan(self._batches)) as batches:
            end, ids = next(batches, (None, []))
        return (int(end), ids) if end is not None and int(end) <= horizon else None

    def forget_batch(self, end: int, left: Mapping[str, bytes | None]) -> None:
        """`left` has what remains of its ids' states."""
        commit, old = Commit(), self.progress
        commit.put_encoded(self._states, left)
        commit.delete(self._batches / end)
        n_ids = old.n_ids - sum(state is None for state in left.values())
        self.progress = JoinProgress(old.origin, old.epoch, old.position, n_ids)
        commit.put(keys.JOIN_PROGRESS / self._scope, self.progress)
        self._database.commit(commit)

    def _leads_to_partition(self, progress: JoinProgress) -> bool:
        """Whether it was built from the very records that the partition has counted."""
        partition = self._partition
        is_same_log = (progress.origin, progress.epoch) == (partition.origin, partition.epoch)
        return is_local(partition.name) or (is_same_log and progress.position <= partition.position)

    def _clear(self) -> None:
        """Its progress goes last, so that a crash leaves it to be cleared again."""
        for folder in (self._states, self._batches):
            with closing(self._database.keys_in(folder)) as names:
                for some in _in_lots(names):
                    commit = Commit()
                    commit.put_encoded(folder, dict.fromkeys(some))
                    self._database.commit(commit)
        commit = Commit()
        commit.delete(keys.JOIN_PROGRESS / self._scope)
        self._database.commit(commit)


def _in_lots(names: Iterator[str]) -> Iterator[list[str]]:
    while some := list(islice(names, _KEYS_PER_COMMIT)):
        yield some
