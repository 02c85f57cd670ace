"""Values of whole logs with no store, on all cores or on any executor, in bounded memory.

1. Each part of a log is read, and split by query id into the scratch folder.
2. The parts' documents get their numbers in the whole job.
3. Each share of the query ids is joined and valued.
4. The shares' tallies are added up, in a fixed order, so that every run gives the same bits.

Memory grows with the corpus, and not with the log.
"""

import logging
import time
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice, pairwise

import numpy as np
import pyarrow as pa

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
    READ_RECORDS,
    BadRecords,
    Spills,
    Split,
    count_repeats,
    within_limits,
)
from stream_valuer.engine.served.unmatched import unmatched_examples
from stream_valuer.engine.tasks import InputFile, Stored, Task, Tasks, Workers, open_tasks
from stream_valuer.errors import InputError
from stream_valuer.formats.traffic.files import FilePart, LogPart
from stream_valuer.formats.traffic.notes import Notes
from stream_valuer.games.types import RowAttributes
from stream_valuer.model.arrays import Flags, Ints, read_only, starts_of
from stream_valuer.model.corpus import Names
from stream_valuer.model.ids import IdTable, normal_ids, two_spellings
from stream_valuer.model.records import Change, Progress, no_progress
from stream_valuer.model.served_corpus import normal_catalog
from stream_valuer.model.traffic import TEXT, Kind, one_array
from stream_valuer.settings.files import FileSettings
from stream_valuer.settings.game import Game
from stream_valuer.settings.served import ServedSettings
from stream_valuer.store.entries import UnmatchedFeedback

logger = logging.getLogger(__name__)

_SHARE_WEIGHT = 3_000_000
_N_EXAMPLES = 5
_MANY_CLICKS = 50  # in a smaller log, every result may well be clicked
_N_ADDRESSES = 100_000  # in which to look for two spellings of one


@dataclass(frozen=True)
class LogJob:
    """How to value some logs. `for_owners` plays the owners' game too."""

    game: Game
    settings: ServedSettings
    files: FileSettings
    catalog: Sequence[Change] = ()
    for_owners: bool = False
    workers: Workers = field(default_factory=Workers)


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
    n_results: int = 0
    n_clicks: int = 0  # results with the full grade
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


@dataclass
class _Read:
    """All logs, once they lie in the scratch folder."""

    documents: IdTable = field(default_factory=IdTable)
    counts: LogCounts = field(default_factory=LogCounts)
    spills: list[str] = field(default_factory=list)
    weights: Ints = field(default_factory=lambda: np.zeros(N_BUCKETS, np.int64))  # by bucket


@dataclass(frozen=True)
class _Common:
    """What every share needs, beside the table of documents."""

    job: LogJob
    spills: list[str]
    labels: Names
    n_owners: int


@dataclass(frozen=True)
class _Share:
    """The result for one range of buckets."""

    valued: QuerySum
    counts: LogCounts
    is_served: np.ndarray  # packed bits, by document
    bad: BadRecords


def value_logs(
    parts: Sequence[LogPart], job: LogJob, notes: Notes, progress: Progress = no_progress
) -> LogValues:
    catalog = normal_catalog(job.catalog, job.settings)
    with open_tasks(job.workers) as tasks:
        read = _read_parts(tasks, parts, catalog, job, notes, progress)
        notes.check_all()
        listed = DocumentList.of(read.documents.ids(), catalog, job.settings)
        common = _share_documents(tasks, listed, read, job)
        total, is_served = _value_shares(tasks, common, read, progress)
    return _conclude(listed, total, is_served, read.counts, job)


def _read_parts(
    tasks: Tasks,
    parts: Sequence[LogPart],
    catalog: Sequence[Change],
    job: LogJob,
    notes: Notes,
    progress: Progress,
) -> _Read:
    """Steps 1 and 2. The catalog's documents get the first numbers."""
    spills, read = Spills(tasks.scratch), _Read()
    read.documents.add(pa.array([each.id for each in catalog], TEXT))
    splits = tasks.results(
        _splitting(tasks, parts, job.files),
        lambda _: progress("Reading records", spills.n_spilled(), None),
    )
    for number, split in enumerate(splits):
        notes.see(parts[number].name, split.usage)
        _list_skipped(split.bad)
        ids = normal_ids(spills.take_ids(number), urls=job.settings.normalize_urls)
        spills.renumber(number, read.documents.add(ids))
        read.counts.add(
            LogCounts(split.n_records, split.n_repeats, split.bad.count, ignored=split.ignored)
        )
        read.spills += split.spills
        read.weights += split.weights
    return read


def _splitting(tasks: Tasks, parts: Sequence[LogPart], files: FileSettings) -> list[Task[Split]]:
    """A task for each part."""
    spills, now = Spills(tasks.scratch), time.time()
    sent = {n: part for n, part in enumerate(parts) if part.travels and not tasks.is_local}
    # A log's first batch raises the questions that take a pass over the log to answer. The parts
    # share the answers, so answer them here, and not again in each task.
    for first in {part.name: part for part in reversed(sent.values())}.values():
        list(islice(first.batches(READ_RECORDS), 1))
    stored = tasks.scratch.store(sent)
    return [
        Task(partial(_split_sent, spills, n, stored, _file_of(part), files, now))
        if n in sent
        else Task(partial(spills.split, n, part, files, now), travels=False)
        for n, part in enumerate(parts)
    ]


def _file_of(part: LogPart) -> InputFile | None:
    return InputFile.of(part.path) if isinstance(part, FilePart) else None


def _split_sent(
    spills: Spills,
    number: int,
    parts: Stored[dict[int, LogPart]],
    file: InputFile | None,
    files: FileSettings,
    now: float,
) -> Split:
    with file.unchanged() if file else nullcontext():
        return spills.split(number, parts.load()[number], files, now)


def _share_documents(
    tasks: Tasks, listed: DocumentList, read: _Read, job: LogJob
) -> Stored[_Common]:
    """Put what the games need to know of the documents where every task finds it."""
    attributes, labels = listed.attributes(for_owners=job.for_owners)
    columns = {"id": listed.ids, "label": attributes.labels, "owner": attributes.owners}
    table = pa.table({name: cells for name, cells in columns.items() if cells is not None})
    Spills(tasks.scratch).write("documents", table)
    rules = replace(job, catalog=(), workers=Workers())
    return tasks.scratch.store(_Common(rules, read.spills, labels, attributes.n_owners))


def _value_shares(
    tasks: Tasks, common: Stored[_Common], read: _Read, progress: Progress
) -> tuple[QuerySum, Flags]:
    """Steps 3 and 4: the sum, and which documents were served. Adds to `read.counts`."""
    value = partial(_value_share, Spills(tasks.scratch), common)
    shares = [Task(partial(value, buckets)) for buckets in _shares(read.weights)]
    total, is_served = QuerySum(), np.zeros(len(read.documents), bool)
    for share in tasks.results(shares, lambda n: progress("Valuing shares", n, len(shares))):
        total.add(share.valued)
        read.counts.add(share.counts)
        is_served |= np.unpackbits(share.is_served, count=len(is_served)).view(bool)
        _list_skipped(share.bad)
    return total, is_served


def _conclude(
    listed: DocumentList, total: QuerySum, is_served: Flags, counts: LogCounts, job: LogJob
) -> LogValues:
    summary = _summary(counts, total.tally.sums.queries)
    if not total.tally.sums.queries:
        raise InputError(
            f"There are no served queries. {summary} If each row is one result of a search, name "
            "its rank with --rank-field or its score with --score-field. If a record lists the "
            "results, name the list with --ranking-field."
        )
    report, more = listed.report(total, is_served, job.game)
    warnings = _warnings(counts, total, listed, job) + more
    return LogValues(report, summary, warnings, +counts.feedback)


def _shares(weights: Ints) -> Iterable[range]:
    """Ranges of buckets that each hold some records, and about as many as one task should."""
    used = np.flatnonzero(weights)
    firsts = np.unique(starts_of(weights[used])[:-1] // _SHARE_WEIGHT, return_index=True)[1]
    return (range(*each) for each in pairwise([*used[firsts].tolist(), N_BUCKETS]))


def _value_share(spills: Spills, stored: Stored[_Common], buckets: range) -> _Share:
    common, table = stored.load(), spills.read("documents")
    job, ids, bad = common.job, one_array(table["id"]), BadRecords(common.job.files)
    records = spills.load(common.spills, buckets)
    grouped = Grouped(records, lambda numbers: ids.take(pa.array(numbers, mask=numbers < 0)))
    admitted = within_limits(grouped, bad, "The logs")
    grouped.times = read_only(admitted.times)
    joined = join(grouped, job.settings.feedback_window, admitted.is_new)

    owners = table["owner"].to_numpy() if "owner" in table.column_names else None
    attributes = RowAttributes(table["label"].to_numpy(), np.zeros(0), owners, common.n_owners)
    is_counted, is_served = joined.queries.query_of >= 0, np.zeros(len(ids) + 1, bool)
    is_served[grouped.documents[np.repeat(is_counted, np.diff(grouped.starts))]] = True
    is_unused = admitted.is_new & ~is_counted & ~np.isin(grouped.kinds, [Kind.FEEDBACK, Kind.SPAN])
    counts = LogCounts(
        n_repeats=count_repeats(admitted),
        n_skipped=bad.count,
        n_outranked=int(np.count_nonzero(is_unused & grouped.is_impression)),
        n_nested=int(np.count_nonzero(is_unused & ~grouped.is_impression)),
        n_clashes=joined.queries.n_clashes,
        n_lowered=joined.n_lowered_grades(),
        n_results=int(joined.queries.lengths.sum()),
        n_clicks=joined.n_clicked(),
        n_longer=int(np.count_nonzero(joined.queries.lengths > 1)),
        feedback=count_matches(joined.matches),
        unmatched=unmatched_examples(joined, _N_EXAMPLES, is_whole=True),
    )
    valued = QuerySum.of(joined, job.game, job.settings, attributes, common.labels)
    return _Share(valued, counts, np.packbits(is_served[:-1]), bad)


def _list_skipped(bad: BadRecords) -> None:
    for place, detail in bad.listed:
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
    if counts.n_longer and counts.n_clicks >= max(0.95 * counts.n_results, _MANY_CLICKS):
        warnings.append(
            "Nearly every result is clicked. If a log has a row for every result that "
            "was shown, name its rank with --rank-field and its clicks with --grade-field."
        )
    if not job.settings.normalize_urls and (pair := two_spellings(listed.ids, _N_ADDRESSES)):
        warnings.append(
            f"{pair[0]!r} and {pair[1]!r} count as two documents. To take such addresses for one, "
            "pass --normalize-urls."
        )
    return warnings
