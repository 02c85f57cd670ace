"""Questions about a log file that one record cannot answer, such as the order of day and month.

Each is answered once, by reading as much of the file as it takes, and then holds for every record.
A pipe cannot be read twice, so its first batch answers.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import islice
from typing import Any, Literal, TypeAlias, TypeVar

import numpy as np

from stream_valuer.formats.fields.cells import is_missing
from stream_valuer.formats.fields.names import plain
from stream_valuer.formats.fields.paths import as_object
from stream_valuer.formats.fields.times import shown_orders
from stream_valuer.formats.traffic import names
from stream_valuer.formats.traffic.cells import Form, to_ids, to_number, to_numbers
from stream_valuer.formats.traffic.lists import separator_of
from stream_valuer.formats.traffic.raw import Cells, RawLog, is_text
from stream_valuer.model.ids import checksums
from stream_valuer.settings.served import TrafficSettings

T = TypeVar("T")
Rows: TypeAlias = Literal["impressions", "feedback", "unclear"]

_N_CELLS = 2_000  # enough to know a column by
_N_RECORDS = 8_192  # in which to look for them, and for the keys that a file has
_N_SAMPLED_IDS = 2_000


class Survey:
    """`scan` reads the log from its start. Without it, the batch in hand answers."""

    def __init__(self, scan: Callable[[], Iterator[RawLog]] | None) -> None:
        self._scan = scan
        self._answers: dict[tuple[str, ...], Any] = {}

    def paths_beside_documents(self, raw: RawLog, settings: TrafficSettings) -> set[str]:
        """The keys of the records that name a document, at the log's start or in this batch."""

        def find(batches: Iterable[RawLog]) -> set[str]:
            found = set()
            for batch in _start(batches):
                has_document = np.zeros(len(batch), bool)
                flagged = (each for p in settings.document_id_field for each in batch.resolve(p))
                for cells in filter(
                    None, map(batch.cells, (*flagged, *batch.usual("document_id")))
                ):
                    has_document[cells.rows[cells.is_filled()]] = True
                found |= {p for p, cells in batch.columns.items() if has_document[cells.rows].any()}
            return found

        return self._ask(("beside",), raw, find) | find([raw])

    def yes_or_no_paths(self, raw: RawLog) -> list[str]:
        """The keys without a usual name that hold only truth values, and not always the same."""

        def find(batches: Iterable[RawLog]) -> list[str]:
            numbers: dict[str, set[float]] = defaultdict(set)
            for batch in islice(batches, 1):
                for path, cells in batch.columns.items():
                    if not names.has_role(path):
                        numbers[path].update(map(_as_truth, _first(cells)))
            return [path for path, each in numbers.items() if each == {0, 1}]

        return self._ask(("yes or no",), raw, find)

    def hidden_judgments(self, raw: RawLog) -> list[str]:
        """The paths that may tell clicks from other rows, though their names alone do not show it.

        Those are a click's details that many rows lack, and keys like a grade within JSON text.
        """

        def find(batches: Iterable[RawLog]) -> list[str]:
            found = []
            for path, cells in next(iter(batches), raw).columns.items():
                if names.has_role(path):
                    continue
                first = _first(cells)
                if names.is_trace(path):
                    blanks = {0} if "dwell" in plain(path) else set()
                    n_blank = sum(
                        is_missing(cell) or to_number(cell)[0] in blanks for cell in first
                    )
                    found += [path] * (len(first) / 3 <= n_blank < len(first))
                inner = {f"{path}.{key}" for cell in first[:100] for key in as_object(cell)}
                found += sorted(filter(names.may_judge, inner))
            return found

        return self._ask(("hidden",), raw, find)

    def has_unclicked(self, raw: RawLog, path: str) -> bool:
        """Whether a key of actions is ever blank or an impression, at the log's start."""

        def find(batches: Iterable[RawLog]) -> bool:
            actions = (cell for cells in _column(_start(batches), path) for cell in _first(cells))
            return any(plain(str(each or "")) in ("", *names.IMPRESSIONS) for each in actions)

        return self._ask(("unclicked", path), raw, find)

    def is_off_scale(self, raw: RawLog, path: str, low: float, high: float) -> bool:
        """Whether so many grades lie off a scale that the column must have another one."""

        def find(batches: Iterable[RawLog]) -> bool:
            cells = (cell for each in _column(_start(batches), path) for cell in _first(each))
            items = (item for cell in cells for item in (cell if type(cell) is list else [cell]))
            numbers = [n for n, form in map(to_number, items) if form == Form.NUMBER and n == n]
            n_off = sum(not low <= each <= high for each in numbers)
            # Under our own name, one bad grade is more likely a slip.
            return n_off > max(len(numbers) / 50, path == "grade")

        return self._ask(("scale", path), raw, find)

    def has_repeats(self, raw: RawLog, id_path: str, path: str) -> bool:
        """Whether some query has the same number twice under this key."""

        def find(_: Iterable[RawLog]) -> bool:
            return any(len(set(each)) < len(each) for each in self._numbers(raw, id_path, path))

        return self._ask(("repeats", id_path, path), raw, find)

    def varies_within_queries(self, raw: RawLog, id_path: str, path: str) -> bool:
        """Whether the rows of some query differ under this key, if only by a blank."""

        def find(_: Iterable[RawLog]) -> bool:
            return any(len(set(map(str, each))) > 1 for each in self._samples(raw, id_path, path))

        return self._ask(("varies", id_path, path), raw, find)

    def action_paths(self, raw: RawLog) -> list[str]:
        """The keys whose values are names of events, whatever the keys are called."""

        def find(batches: Iterable[RawLog]) -> list[str]:
            words: dict[str, set[Any]] = defaultdict(set)
            for batch in _start(batches):
                for path, cells in batch.columns.items():
                    if not names.has_role(path) or path in batch.usual("action_weak"):
                        words[path].update(_texts(cells, _N_RECORDS))
            few = {path: each for path, each in words.items() if len(each) <= 30}
            return [
                path
                for path, each in few.items()
                if {*map(plain, each)} & (names.CLICKS | names.IMPRESSIONS)
                or (
                    any(map(names.is_named_click, each))
                    and sum(map(names.is_interaction, each)) > 1
                )
                or sum(map(names.is_known_action, each)) > len(each) / 2
            ]

        return self._ask(("actions",), raw, find)

    def has_any(self, raw: RawLog, path: str) -> bool:
        """Whether any record has something under this key."""

        def find(batches: Iterable[RawLog]) -> bool:
            found = (batch.cells(each) for batch in batches for each in batch.resolve(path))
            return any(cells and cells.is_filled().any() for cells in found)

        return self._ask(("any", path), raw, find)

    def separator(self, raw: RawLog, path: str) -> str:
        def find(batches: Iterable[RawLog]) -> str:
            texts = (text for cells in _column(batches, path) for text in _texts(cells))
            # The first cells may each hold one id, so only those that hold a mark are looked at.
            return separator_of(islice(filter(_has_mark, texts), _N_CELLS))

        return self._ask(("separator", path), raw, find)

    def is_day_first(self, raw: RawLog, path: str) -> bool | None:
        """None if no date shows the order, or if the dates disagree."""

        def find(batches: Iterable[RawLog]) -> bool | None:
            texts = (text for cells in _column(batches, path) for text in _texts(cells))
            orders = set(islice(shown_orders(texts), _N_CELLS))
            return orders.pop() if len(orders) == 1 else None

        return self._ask(("dates", path), raw, find)

    def rows(self, raw: RawLog, id_path: str, path: str, *, is_rank: bool) -> Rows:
        """Whether rows with a document and a rank or score are all the results, or feedback.

        A query's impressions have every rank from the first on, and scores that differ. Its clicks
        have a few ranks with gaps, and its grades are small whole numbers.
        """

        def find(_: Iterable[RawLog]) -> Rows:
            samples = self._numbers(raw, id_path, path)
            several = [numbers for numbers in samples if len(numbers) > 1]
            if not is_rank:
                scores = {score for numbers in samples for score in numbers}
                if scores <= {0, 1}:
                    return "feedback"
                is_whole = all(score % 1 == 0 and abs(score) <= 10 for score in scores)
                has_ties = any(len(set(each)) < len(each) for each in several)
                is_run = 2 * len(several) > len(samples) and not (is_whole and has_ties)
                return "impressions" if is_run else "unclear"
            lists = [set(each) for each in several]
            n_whole = sum(min(each) <= 1 and max(each) - min(each) < len(each) for each in lists)
            n_tops = sum(min(numbers) <= 1 for numbers in samples)
            if (
                n_whole >= 0.9 * len(lists)
                and n_tops >= 0.9 * len(samples)
                and 2 * len(lists) > len(samples)
            ):
                return "impressions"
            is_sparse = n_whole <= 0.5 * len(samples) and sum(map(len, samples)) < 4 * len(samples)
            return "feedback" if is_sparse or not samples else "unclear"

        return self._ask(("rows", id_path, path), raw, find)

    def _numbers(self, raw: RawLog, id_path: str, path: str) -> list[list[float]]:
        """`_samples` without the blanks."""
        samples = self._samples(raw, id_path, path)
        return [kept for each in samples if (kept := list(filter(math.isfinite, each)))]

    def _samples(self, raw: RawLog, id_path: str, path: str) -> list[list[float]]:
        return self._ask(("samples", id_path, path), raw, partial(_sample_by_id, id_path, path))

    def _ask(self, key: tuple[str, ...], raw: RawLog, find: Callable[[Iterable[RawLog]], T]) -> T:
        if key not in self._answers:
            self._answers[key] = find(self._scan() if self._scan else [raw])
        answer: T = self._answers[key]
        return answer


def _start(batches: Iterable[RawLog]) -> Iterator[RawLog]:
    n_records = 0
    for batch in batches:
        yield batch
        if (n_records := n_records + len(batch)) >= _N_RECORDS:
            return


def _column(batches: Iterable[RawLog], path: str) -> Iterator[Cells]:
    return filter(None, (batch.cells(path) for batch in batches))


def _first(cells: Cells) -> list[Any]:
    return Cells(cells.rows, cells.values[:_N_CELLS]).objects()


def _as_truth(cell: Any) -> float:
    """1 for yes, 0 for no or a blank, and something else for any other cell."""
    number, form = to_number(cell)
    if form == Form.UNREADABLE:
        return -1
    return 0 if math.isnan(number) or (form == Form.THUMB and number < 0) else number


def _texts(cells: Cells, limit: int | None = None) -> list[str]:
    values = cells.values[:limit]
    if not isinstance(values, list):
        values = values.to_pylist() if is_text(values.type) else []
    return [cell for cell in values if isinstance(cell, str) and cell]


def _has_mark(text: str) -> bool:
    return bool(separator_of([text]))


def _sample_by_id(id_path: str, path: str, batches: Iterable[RawLog]) -> list[list[float]]:
    """All the numbers at `path` of some query ids, wherever in the log their rows lie."""
    by_id: dict[int, list[float]] = defaultdict(list)
    bound = 2**32  # ids are sampled by their checksum, ever more thinly
    for batch in batches:
        ids, cells = batch.cells(id_path), batch.cells(path)
        if ids is None or cells is None:
            continue
        ids, sums = ids.where(ids.is_filled()), np.full(len(batch), 2**32)
        sums[ids.rows] = checksums(to_ids(ids, "query id", {}))
        numbers, sums = to_numbers(cells)[0], sums[cells.rows]
        is_sampled = sums < bound
        for key, number in zip(
            sums[is_sampled].tolist(), numbers[is_sampled].tolist(), strict=True
        ):
            by_id[key].append(number)
        while len(by_id) > _N_SAMPLED_IDS:
            bound //= 2
            by_id = defaultdict(list, {key: each for key, each in by_id.items() if key < bound})
    return list(by_id.values())
