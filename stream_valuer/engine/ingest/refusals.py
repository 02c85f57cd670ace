"""Noting where the join's limits rejected records, so that a rebuilt join rejects them too.

By then the corpus may have a rejected query's documents, and what filled an id may have expired.
"""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cache
from operator import attrgetter, itemgetter

from msgspec.structs import replace

from stream_valuer.corpus import Corpus
from stream_valuer.engine.ingest.join import FullIdError, query_id_of
from stream_valuer.engine.ingest.topic_records import TopicRecord
from stream_valuer.engine.ingest.window import MAX_ENTRIES
from stream_valuer.engine.state.idempotency import digest
from stream_valuer.formats.cells import RecordError
from stream_valuer.store.entries import FullId, JoinWindow
from stream_valuer.traffic import ServedQuery, Traffic, TrafficRecord


def with_ceiling(window: JoinWindow, start: int, end: int, n_ids: int) -> JoinWindow:
    """The corpus was full between those offsets."""
    ceilings = list(window.ceilings)
    if ceilings and ceilings[-1][2] == n_ids:
        start = ceilings.pop()[0]
    return replace(window, ceilings=(*ceilings, (start, end, n_ids))[-MAX_ENTRIES:])


def had_room(window: JoinWindow, corpus: Corpus, record: TrafficRecord, offset: int) -> bool:
    """Whether the corpus of that time could take the record's documents."""
    at = bisect_right(window.ceilings, offset, key=itemgetter(0)) - 1
    if at < 0 or offset >= window.ceilings[at][1] or not isinstance(record, ServedQuery):
        return True
    return all(0 <= corpus.ids.find(each) < window.ceilings[at][2] for each in record.ranking)


def with_full_ids(
    window: JoinWindow,
    messages: Sequence[TopicRecord],
    traffic: Traffic,
    faults: Mapping[int, RecordError],
    end: int,
) -> JoinWindow:
    """`faults` are in order. An id that is full stays so at least until the horizon moves."""
    stretches = {(each.digest, each.horizon): each for each in window.full_ids}
    for at, fault in faults.items():
        if isinstance(fault, FullIdError):
            key = _digest_of(query_id_of(traffic.records[at])), window.horizon
            earlier = stretches.pop(key, None)
            start = earlier.start if earlier else _place(messages, traffic.kept[at])
            stretches[key] = FullId(*key, start, end)
    return replace(window, full_ids=tuple(stretches.values())[-MAX_ENTRIES:])


def met_full_ids(
    window: JoinWindow, messages: Sequence[TopicRecord], traffic: Traffic, which: Sequence[int]
) -> set[int]:
    """The indices in `which` of the records whose id was full when they came."""
    if not window.full_ids:
        return set()
    stretches, digest_of = defaultdict(list), cache(_digest_of)
    for each in window.full_ids:
        stretches[each.digest].append(each)
    return {
        index
        for index, at in enumerate(which)
        for each in stretches.get(digest_of(query_id_of(traffic.records[at])), ())
        if each.start <= _place(messages, traffic.kept[at]) < (each.end, 0)
    }


def _digest_of(query_id: str | None) -> str:
    """Ids may be long, and every commit writes the window."""
    return digest((query_id or "").encode()).hex()


def _place(messages: Sequence[TopicRecord], index: int) -> tuple[int, int]:
    """The lines of a bundle share its offset."""
    offset = messages[index].offset
    return offset, index - bisect_left(messages, offset, key=attrgetter("offset"))
