"""Values of whole logs with no store, on all cores or on any executor, in bounded memory.

1. Each part of a log is read, and split by query id into the scratch folder.
2. The parts' documents get their numbers in the whole job.
3. Each share of the query ids is joined and valued.
4. The shares' tallies are added up, in a fixed order, so that every run gives the same bits.

Memory grows with the corpus, and not with the log.
"""

import logging
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import TypeVar

import numpy as np
import pyarrow as pa

from stream_valuer.compute import n_cores
from stream_valuer.engine.results.feedback import (
    example_in_words,
    feedback_warnings,
    ignored_in_words,
    unmatched_in_words,
)
from stream_valuer.engine.results.report import Report
from stream_valuer.engine.served.join import count_matches, join
from stream_valuer.engine.served.one_shot import DocumentList, QuerySum
from stream_valuer.engine.served.rankings import Grouped
from stream_valuer.engine.served.scratch import (
    N_BUCKETS,
    Scratch,
    Split,
    scratch_folder,
    within_limits,
)
from stream_valuer.engine.served.unmatched import unmatched_examples
from stream_valuer.errors import InputError
from stream_valuer.formats.traffic.files import LogPart
from stream_valuer.formats.traffic.notes import Notes
from stream_valuer.games.types import RowAttributes
from stream_valuer.model.arrays import Ints, read_only, starts_of
from stream_valuer.model.corpus import Names
from stream_valuer.model.ids import IdTable, normal_ids, two_spellings
from stream_valuer.model.records import Change, Progress, no_progress
from stream_valuer.model.served_corpus import normal_catalog
from stream_valuer.model.traffic import NO_DOCUMENT, TEXT, Kind, one_array
from stream_valuer.settings.files import FileSettings
from stream_valuer.settings.game import Game
from stream_valuer.settings.served import ServedSettings
from stream_valuer.store.entries import UnmatchedFeedback

T = TypeVar("T")

logger = logging.getLogger(__name__)

_SHARE_WEIGHT = 3_000_000
_N_EXAMPLES = 5
_N_ADDRESSES = 100_000  # in which to look for two spellings of one


@dataclass(frozen=True)
class LogJob:
    """How to value some logs. `for_owners` plays the owners' game too."""

    game: Game
    settings: ServedSettings
    files: FileSettings
    catalog: Sequence[Change] = ()
    for_owners: bool = False
    executor: Executor | None = None
    scratch: Path | None = None


@dataclass
class LogCounts:
    """What the join has made of some records. Counts add up."""

    n_records: int = 0
    n_repeats: int = 0
    n_skipped: int = 0
    n_outranked: int = 0  # impressions of queries whose whole ranking is known
    n_nested: int = 0  # spans of inner retrievers
    n_clashes: int = 0
    n_lowered: int = 0
    n_longer: int = 0  # queries that ranked more than one document
    feedback: Counter[str] = field(default_factory=Counter)
    ignored: Counter[str] = field(default_factory=Counter)
    unmatched: list[UnmatchedFeedback] = field(default_factory=list)  # a few

    def add(self, other: "LogCounts") -> None:
        for name, value in vars(other).items():
            setattr(self, name, getattr(self, name) + value)


@dataclass(frozen=True)
class LogValues:
    report: Report
    summary: str  # what was read, ignored and unmatched
    warnings: list[str]
    feedback: Counter[str]  # by what became of it


@dataclass(frozen=True)
class _Share:
    """The result for one range of buckets."""

    valued: QuerySum
    counts: LogCounts
    is_served: np.ndarray  # packed bits, by document
    skipped: list[tuple[str, str]]


def value_logs(
    parts: Sequence[LogPart], job: LogJob, notes: Notes, progress: Progress = no_progress
) -> LogValues:
    with ExitStack() as stack:
        # The folder goes first on the way out, which makes running tasks stop.
        own = ThreadPoolExecutor(n_cores(), "logs")
        stack.callback(own.shutdown, cancel_futures=True)
        scratch = stack.enter_context(scratch_folder(job.scratch))
        executor, counts, documents = job.executor or own, LogCounts(), IdTable()
        catalog = normal_catalog(job.catalog, job.settings)
        documents.add(pa.array([each.id for each in catalog], TEXT))

        now, splits = time.time(), list[Split]()
        futures = [
            (executor if part.travels else own).submit(scratch.split, number, part, job.files, now)
            for number, part in enumerate(parts)
        ]
        reading = _results(futures, stack, lambda _: progress("Reading", scratch.n_spilled(), None))
        for number, split in enumerate(reading):
            notes.see(parts[number].name, split.usage)
            _list_skipped(split.skipped)
            counts.add(LogCounts(split.n_records, n_skipped=split.n_skipped, ignored=split.ignored))
            _number_documents(scratch, number, documents, job.settings)
            splits.append(
                replace(split, weights=split.weights + (splits[-1].weights if splits else 0))
            )
        notes.check_all()

        listed = DocumentList.of(documents.ids(), catalog, job.settings)
        attributes, labels = listed.attributes(for_owners=job.for_owners)
        columns = {"id": listed.ids, "label": attributes.labels, "owner": attributes.owners}
        scratch.write("documents", pa.table({k: v for k, v in columns.items() if v is not None}))
        spills = [name for split in splits for name in split.spills]
        value = partial(
            _value_share,
            scratch,
            spills,
            replace(job, catalog=(), executor=None),
            labels,
            attributes.n_owners,
        )
        futures_ = [executor.submit(value, each) for each in _shares(splits[-1].weights)]
        total, is_served = QuerySum(), np.zeros(len(documents), bool)
        for share in _results(futures_, stack, lambda n: progress("Valuing", n, len(futures_))):
            total.add(share.valued)
            counts.add(share.counts)
            is_served |= np.unpackbits(share.is_served, count=len(is_served)).view(bool)
            _list_skipped(share.skipped)

    summary, warnings = (
        _summary(counts, total.tally.sums.queries),
        _warnings(counts, total, listed, job),
    )
    if not total.tally.sums.queries:
        raise InputError(
            f"There are no served queries. {summary} If each row is one result of a search, name "
            "its rank with --rank-field or its score with --score-field. If a record lists the "
            "results, name the list with --ranking-field."
        )
    report, more = listed.report(total, is_served, job.game)
    return LogValues(report, summary, warnings + more, +counts.feedback)


def _results(
    futures: list[Future[T]], stack: ExitStack, show: Callable[[int], None]
) -> Iterator[T]:
    """The results in order. `show` is told, now and then, how many have been taken."""
    waiting = deque(futures)
    n_futures = len(futures)
    futures[:] = [Future()] * n_futures  # so that a result is freed once it is taken
    stack.callback(lambda: [each.cancel() for each in waiting])
    while waiting:
        while not wait([waiting[0]], timeout=0.5).done:
            show(n_futures - len(waiting))
        show(n_futures - len(waiting))
        yield waiting.popleft().result()


def _number_documents(
    scratch: Scratch, part: int, documents: IdTable, settings: ServedSettings
) -> None:
    ids = scratch.read(f"{part}.ids")["id"].combine_chunks()
    numbers = documents.add(normal_ids(ids, urls=settings.normalize_urls))
    # The last entry is what the number -1 looks up.
    scratch.write(
        f"{part}.numbers", pa.table({"number": np.append(numbers, np.int32(NO_DOCUMENT))})
    )
    (scratch.folder / f"{part}.ids").unlink()


def _shares(weights: Ints) -> Iterable[range]:
    """Ranges of buckets that each hold some records, and about as many as one task should."""
    used = np.flatnonzero(weights)
    firsts = np.unique(starts_of(weights[used])[:-1] // _SHARE_WEIGHT, return_index=True)[1]
    return (range(*each) for each in pairwise([*used[firsts].tolist(), N_BUCKETS]))


def _value_share(
    scratch: Scratch, spills: list[str], job: LogJob, labels: Names, n_owners: int, buckets: range
) -> _Share:
    records, table = scratch.load(spills, buckets), scratch.read("documents")
    ids = one_array(table["id"])
    grouped = Grouped(records, lambda numbers: ids.take(pa.array(numbers, mask=numbers < 0)))
    skips = Split()
    admitted = within_limits(grouped, skips, "The logs", job.files)
    grouped.times = read_only(admitted.times)
    joined = join(grouped, job.settings.feedback_window, admitted.is_new)

    owners = table["owner"].to_numpy() if "owner" in table.column_names else None
    attributes = RowAttributes(table["label"].to_numpy(), np.zeros(0), owners, n_owners)
    is_counted, is_served = joined.queries.query_of >= 0, np.zeros(len(ids) + 1, bool)
    is_served[grouped.documents[np.repeat(is_counted, np.diff(grouped.starts))]] = True
    is_unused = admitted.is_new & ~is_counted & ~np.isin(grouped.kinds, [Kind.FEEDBACK, Kind.SPAN])
    counts = LogCounts(
        n_repeats=int(np.count_nonzero(~admitted.is_new & ~admitted.is_excess)),
        n_skipped=skips.n_skipped,
        n_outranked=int(np.count_nonzero(is_unused & grouped.is_impression)),
        n_nested=int(np.count_nonzero(is_unused & ~grouped.is_impression)),
        n_clashes=joined.queries.n_clashes,
        n_lowered=joined.n_lowered_grades(),
        n_longer=int(np.count_nonzero(joined.queries.lengths > 1)),
        feedback=count_matches(joined.matches),
        unmatched=unmatched_examples(joined, _N_EXAMPLES, is_whole=True),
    )
    valued = QuerySum.of(joined, job.game, job.settings, attributes, labels)
    return _Share(valued, counts, np.packbits(is_served[:-1]), skips.skipped)


def _list_skipped(skipped: Iterable[tuple[str, str]]) -> None:
    for place, detail in skipped:
        logger.warning("Skipped %s: %s", place, detail)


def _summary(counts: LogCounts, n_queries: int) -> str:
    n_feedback = counts.feedback.total()
    lines = [
        f"Records read: {counts.n_records:,}; queries: {n_queries:,}; feedback: {n_feedback:,}; "
        f"repeats: {counts.n_repeats:,}"
        + f"; skipped: {counts.n_skipped:,}" * bool(counts.n_skipped)
        + "."
    ]
    if counts.feedback["matched"] < n_feedback:
        lines.append(f"Unmatched feedback: {unmatched_in_words(counts.feedback)}.")
        examples = sorted(counts.unmatched, key=lambda each: each.likely_cause is None)
        lines += (f"  {example_in_words(each)}" for each in examples[:_N_EXAMPLES])
    unused = {
        "impression of a query with a ranking": counts.n_outranked,
        "nested retriever": counts.n_nested,
    }
    if ignored := counts.ignored + Counter(unused):
        lines.append(f"Ignored: {ignored_in_words(ignored)}.")
    return "\n".join(lines)


def _warnings(counts: LogCounts, total: QuerySum, listed: DocumentList, job: LogJob) -> list[str]:
    n_feedback = counts.feedback.total()
    n_unmatched = n_feedback - counts.feedback["matched"]
    warnings = feedback_warnings(n_feedback, n_unmatched, counts.ignored, counts.unmatched)
    if counts.n_clashes:
        warnings.append(
            f"{counts.n_clashes:,} impressions or pages have the query id and the rank of another, "
            "and are put after it. If an id stands for several searches, name the id of each "
            "search with --query-id-field."
        )
    if counts.n_outranked and not n_feedback:
        warnings.append(
            "Rows with a rank or a score were read as impressions, and add nothing to the rankings "
            "of their queries. If they are clicks, pass --ignore-field with the name of that "
            "column. If it holds grades, pass it as --grade-field."
        )
    if counts.n_lowered:
        warnings.append(
            f"{counts.n_lowered:,} times a grade was followed by 0, and the highest grade counts. "
            "If these are thumbs that people changed, read them with --vote-field: then the "
            "latest counts."
        )
    if not counts.n_longer and total.tally.sums.queries > 1 and n_feedback:
        warnings.append(
            "No query ranks more than one document. If each row is one result of a search, pass "
            "its document as --document-id-field and its rank as --rank-field."
        )
    if not job.settings.normalize_urls and (pair := two_spellings(listed.ids, _N_ADDRESSES)):
        warnings.append(
            f"{pair[0]!r} and {pair[1]!r} count as two documents. To take such addresses for one, "
            "pass --normalize-urls."
        )
    return warnings
