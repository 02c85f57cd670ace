"""Replay a log of served queries and feedback, such that no record counts twice."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import cast

import msgspec
import numpy as np

from stream_valuer.engine.replay.overlaps import Digested
from stream_valuer.engine.replay.resuming import Replayed, ReplayFile, Trail
from stream_valuer.engine.replay.wrong_files import refusing_wrong_ids
from stream_valuer.engine.state.idempotency import digest
from stream_valuer.engine.state.state import State
from stream_valuer.engine.state.transaction import Batch
from stream_valuer.errors import ConflictError
from stream_valuer.formats.files.reading import skip_or_stop
from stream_valuer.formats.files.source import name_of
from stream_valuer.formats.traffic.files import read_log
from stream_valuer.formats.traffic.format_2 import unread_choices, without
from stream_valuer.formats.traffic.native import ServedQuery, as_native, encode_records
from stream_valuer.model.ids import checksums
from stream_valuer.model.packing import pack
from stream_valuer.model.records import Progress
from stream_valuer.model.traffic import Kind, Records, Traffic, count_ignored, text_parts
from stream_valuer.settings.files import FileSettings, LogOptions
from stream_valuer.store import keys
from stream_valuer.store.database import Commit

SERVED_BATCH_SIZE = 8192  # stored digests depend on it
_N_KEPT, _N_SOUGHT = 8, 64  # fingerprints stored, and looked up, for each batch

# For a batch: what to digest for its first so many messages.
_Content = Callable[[Traffic], Callable[[int], tuple[bytes, ...]]]


def read_checked_log(state: State, file: ReplayFile) -> Iterator[Traffic]:
    """The log's batches. Refuses a log whose ids match nothing."""
    options = LogOptions(file.files, file.traffic, file.graded)
    batches: Iterator[Traffic] = read_log(file.path, options, SERVED_BATCH_SIZE)
    if file.files.skip_bad:
        batches = _listing_bad(batches, file.files)
    if not file.allow_unmatched:
        assert state.manifest.served is not None
        batches = refusing_wrong_ids(
            batches, state.corpus, state.manifest.served, name_of(file.path)
        )
    return batches


def _listing_bad(batches: Iterable[Traffic], files: FileSettings) -> Iterator[Traffic]:
    """A replay always goes on past bad records. With --skip-bad it names each one too."""
    for batch in batches:
        for rejection in batch.rejections:
            skip_or_stop(files, rejection.place, rejection.detail)
        yield batch


def replay_log(
    state: State,
    take: Callable[..., Batch | None],
    batches: Iterable[Traffic],
    name: str,
    again: bool,
    progress: Progress,
) -> Replayed:
    """Count the records that no earlier replay has counted, or all of them with `again`.

    Every batch but a file's last must have `SERVED_BATCH_SIZE` messages. `take` commits one batch.
    """
    result, trail, n_read = Replayed(), Trail(state, name, again), 0
    content: _Content | None = None
    for batch in batches:
        records, messages = batch.records, batch.records.numbers("message")
        content = content or _choose_content(state, batch, again=again)
        # The join recognises a repeated record by its id, so only those without one need digests.
        bare = np.flatnonzero(np.asarray(records.column("id").is_null()))
        digests = list(map(digest, encode_records(records.take(bare))))
        digested = Digested(batch.n_messages, messages[bare], digests)
        n_taken = trail.enter(digested, content(batch), n_read, _n_first(batch))
        if n_taken < batch.n_messages:
            rest = replace(
                batch,
                records=records.take(messages >= n_taken),
                rejections=[each for each in batch.rejections if each.index >= n_taken],
                ignored=Counter() if n_taken else batch.ignored,
            )
            commit = trail.marks()
            _refuse_forgotten_copies(state, name, rest.records, commit, again=again)
            if taken := take(rest, commit=commit):
                result.add(taken.n_queries, taken.rejections)
                result.feedback += sum(taken.feedback.values())
                result.repeated += taken.n_known_records
        for kind, count in batch.ignored.items():
            count_ignored(result.ignored, kind, count)
        result.skipped += int(np.count_nonzero(messages < n_taken))
        n_read += batch.n_messages
        progress("Replaying", n_read, None)
    return result


def _refuse_forgotten_copies(
    state: State, file: str, records: Records, commit: Commit, *, again: bool
) -> None:
    """Refuse queries that were replayed before, and that the join would not recognise.

    To detect them, `commit` gets a few fingerprints of each batch: the queries whose ids hash
    lowest. Those stay among the lowest when a copy of the log is edited, cut elsewhere or read with
    other settings.
    """
    with state.transaction() as transaction:
        position = transaction.position(state.local_partition)
        window = transaction.partition(state.local_partition).window
    ids, kinds = records.column("id"), records.numbers("kind")
    rows = np.flatnonzero(np.asarray(ids.is_valid()) & ~np.isin(kinds, [Kind.FEEDBACK, Kind.SPAN]))
    lowest = rows[np.argsort(checksums(ids)[rows], kind="stable")[:_N_SOUGHT]]
    for at, query in enumerate(cast("list[ServedQuery]", as_native(records.take(lowest)))):
        fingerprint = _fingerprint(query.id, query.time, query.ranking)
        earlier, why = state.get(fingerprint), "too long ago for the store to tell a repeat"
        is_forgotten = bool(earlier and window and earlier[1] < window.watermark)
        if (
            not earlier
            and query.time
            and (untimed := state.get(_fingerprint(query.id, None, query.ranking)))
        ):
            earlier, is_forgotten = untimed, True
            why = "without its time, so the store cannot tell a repeat"
        if earlier and is_forgotten and not again:
            raise ConflictError(
                f"The query {query.id!r} was replayed from {earlier[0] or 'an earlier file'} {why} "
                "from a new query, so replay stops before its batch. Replay only records that were "
                "never counted, or read the whole log into a new store. If these are new queries, "
                "pass --again."
            )
        if (again or not earlier) and at < _N_KEPT:
            commit.put(fingerprint, (file, position))


def _fingerprint(*query: object) -> keys.Key[tuple[str, int]]:
    return keys.FINGERPRINTS / digest(msgspec.msgpack.encode(query)).hex()


def _n_first(batch: Traffic) -> int:
    """How many messages it takes to reach the first record."""
    return int(batch.records.numbers("message")[0]) + 1 if len(batch.records) else 1


def _packed_content(batch: Traffic) -> Callable[[int], tuple[bytes, ...]]:
    """The columns' own bytes, which cost no Python object for a record."""
    records, messages = batch.records, batch.records.numbers("message")

    def content(n_messages: int) -> tuple[bytes, ...]:
        first = records.take(slice(int(messages.searchsorted(n_messages))))
        starts, ids = first.lists("ranking")
        arrays = (starts, *text_parts(ids), *text_parts(first.column("id")))
        rest = pack(first.replace(ranking=None))[1]
        return *(each.tobytes() for each in (*arrays, rest)), b"%d" % n_messages

    return content


def _content_of_format_2(
    unread: tuple[str, ...], batch: Traffic
) -> Callable[[int], tuple[bytes, ...]]:
    records = [without(each, unread) for each in as_native(batch.records)]
    messages = batch.records.numbers("message")
    return lambda n: (msgspec.msgpack.encode(records[: messages.searchsorted(n)]), b"%d" % n)


def _choose_content(state: State, first: Traffic, *, again: bool) -> _Content:
    """A file that release 1.1 has replayed is followed with that release's digests.

    Those leave out the fields that it did not read, which are found by trying each choice.
    """
    if not state.get(keys.REPLAYED_BY_FORMAT_2) or not len(first.records):
        return _packed_content
    n_first = _n_first(first)
    start = replace(first, records=first.records.take(first.records.numbers("message") < n_first))
    n_matched: dict[tuple[str, ...], int] = {}  # for each choice under which the file began alike
    for unread in unread_choices():
        folder = keys.REPLAYED / digest(b"", *_content_of_format_2(unread, start)(n_first)).hex()
        if earlier := dict(state.scan(folder)):
            content = _content_of_format_2(unread, first)
            counts = (n for seen, n in earlier.items() if seen == digest(b"", *content(n)).hex())
            n_matched[unread] = max(counts, default=0)
    if not n_matched:
        return _packed_content
    best = max(n_matched, key=n_matched.__getitem__)
    # If the rest differs, the usual checks for an edited copy need each query's id and time as
    # they were counted, or else all of a query that has no id.
    has_bare = first.records.column("id").null_count > 0
    is_checkable = not best if has_bare else {"id", "time"}.isdisjoint(best)
    if n_matched[best] or is_checkable or again:
        return partial(_content_of_format_2, best)
    raise ConflictError(
        "Release 1.1 replayed a file that begins like this one, and read fewer of its keys, so its "
        "queries would count twice. Replay only records that were never counted, or read the whole "
        "log into a new store. If these are new queries, pass --again."
    )
