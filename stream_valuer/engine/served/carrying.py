"""Carry the join to a new input topic, so that feedback after `move-store` finds its query.

The old partitions keep their totals, and their held records go to the new topic, marked as counted.
A new partition joins those like any others, and takes off what they are worth among themselves.
What remains is the effect of new feedback, whichever of the two came first.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from stream_valuer.engine.intake import Places
from stream_valuer.engine.served.join import Match, join
from stream_valuer.engine.served.join_state import JoinStates, within
from stream_valuer.engine.served.rankings import Grouped
from stream_valuer.engine.served.stored import decode_states, encode_states
from stream_valuer.engine.served.updates import Numbering, Update, plan_update, unexpired
from stream_valuer.engine.state.transaction import Transaction
from stream_valuer.model.traffic import Records, as_lists
from stream_valuer.settings.served import ServedSettings
from stream_valuer.store.entries import JoinWindow

_IDS_AT_ONCE = 32_768


def held_records(
    transaction: Transaction, name: str, numbering: Numbering, settings: ServedSettings
) -> Iterator[tuple[Records, Places]]:
    """What this store's join holds of a partition, in the order of its offsets.

    The places are those offsets, so a record that two stores hold is carried once.
    """
    partition, stored = transaction.partition(name), JoinStates(transaction, name)
    start = watermark = partition.window.watermark if partition.window else 0
    for end, ids in stored.batches(_IDS_AT_ONCE):
        records = decode_states(stored.load(ids), numbering.name)
        records = unexpired(records, numbering, settings, watermark)
        offsets, is_live = records.numbers("offset"), records.numbers("match") != Match.RETIRED
        rows, start = (
            np.flatnonzero((offsets >= start) & (offsets < end) & is_live),
            max(start, end),
        )
        if len(rows := rows[np.argsort(offsets[rows], kind="stable")]):
            places = Places.of(f"{name}@{partition.origin}#join", offsets[rows])
            yield _with_names(records.take(rows), numbering), replace(places, is_counted=True)


def counted_before(
    transaction: Transaction,
    name: str,
    new: Records,
    numbering: Numbering,
    settings: ServedSettings,
    window: JoinWindow,
) -> Update | None:
    """The update that takes off what the carried records among `new` have earned already."""
    if not window.carried or not len(
        new := new.take(within(window.carried, new.numbers("offset")))
    ):
        return None
    states = _CarriedStates(transaction, name, numbering, window)
    new = new.numbered("ranking", numbering.number)
    alone = plan_update(
        numbering, states, new, settings, watermark=window.watermark, limit=2**31 - 1
    )
    nothing = np.zeros(len(alone.records), bool)
    before = alone.before or join(alone.after.grouped, settings.feedback_window, nothing)
    # `feedback` compares with the stored matches, which must here be those of the swapped side.
    records = alone.records.replace(match=alone.after.matches)
    return replace(alone, records=records, before=alone.after, after=before)


class _CarriedStates(JoinStates):
    """Shows only the stored records that were carried."""

    def __init__(
        self, transaction: Transaction, name: str, numbering: Numbering, window: JoinWindow
    ) -> None:
        super().__init__(transaction, name)
        self._name, self._ranges = numbering.name, window.carried

    def load(self, ids: Sequence[str]) -> dict[str, bytes]:
        if not (found := super().load(ids)):
            return {}
        records = decode_states(found, self._name)
        is_carried = within(self._ranges, records.numbers("offset"))
        return encode_states(records, Grouped(records, self._name), is_carried)


def _with_names(records: Records, numbering: Numbering) -> Records:
    """As they were decoded: with ids in their rankings, and a null where nothing is judged."""
    starts, documents = records.documents("ranking")
    judged_starts, judged = records.lists("judged")
    return records.replace(
        ranking=as_lists(starts, numbering.name(documents)),
        judged=as_lists(judged_starts, judged, np.diff(judged_starts) == 0),
    )
