"""The fields that no flag and no usual name gave: wrapped ones, and lone obvious columns."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from stream_valuer.errors import InputError
from stream_valuer.formats.batch import Field
from stream_valuer.formats.cells import is_missing
from stream_valuer.formats.files import column_contents as contents
from stream_valuer.formats.files.column_map import ColumnMap
from stream_valuer.formats.files.column_names import listed, named, unwrapped, usual_dimensions
from stream_valuer.formats.files.nesting import as_object

ANSWERS: tuple[Field, ...] = ("label", "relevant", "target")
# Whether the text is to be embedded, or whom to ask. The answer is None if nobody can say.
Embeds: TypeAlias = bool | Callable[[], bool | None]

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Inference:
    """Adds to `layout`."""

    layout: ColumnMap
    names: Sequence[str]
    sample: contents.Sample
    source: str
    role: str

    def run(self, wanted: Mapping[Field, list[str]], index: str | None, embeds: Embeds) -> None:
        """`wanted` has the usual names of each field that may be inferred."""
        columns = self.layout.columns
        vacant = {name: columns.pop(name) for name in wanted if self._is_vacant(name)}
        for name, usual in wanted.items():
            if name not in ("vector", "delete") and not self.layout.has(name):
                self._unwrap(name, usual)
        if "vector" in wanted and "vector" not in self.layout.columns:
            self._find_vector(wanted["vector"], embeds)
        if "time" in wanted and not self.layout.has("time"):
            self._find_time()
        if "id" in wanted and not self.layout.has("id"):
            self._find_id(index)
        if "vector" in wanted and self.layout.dimensions:
            self._warn_of_unused_numbers()
        for name, column in vacant.items():
            if self.layout.columns.setdefault(name, column) == column:
                self.layout.inferred.discard(name)

    def _is_vacant(self, name: Field) -> bool:
        """Whether a column with a usual name must yield to a better one, if there is any."""
        if (column := self.layout.columns.get(name)) is None or self.role == "changes":
            return False
        if column == "class" and self.role == "documents":  # in Weaviate, the collection
            return "properties" in self.names and len(set(map(str, self.sample(column)))) == 1
        cells = self.sample(column) if name in ("id", "vector") else []
        return bool(cells) and all(is_missing(cell) or as_object(cell) for cell in cells)

    @property
    def _free(self) -> list[str]:
        taken = {*self.layout.names, "ranking"}  # served ids, which may look like a vector
        return [name for name in self.names if name not in taken]

    def _wrapped(self, usual: list[str]) -> str | None:
        inner = {unwrapped(name): name for name in self._free[::-1] if unwrapped(name) != name}
        return inner.get(named(list(inner), usual) or "")

    def _unwrap(self, name: Field, usual: list[str]) -> None:
        column = self._wrapped([*usual, "target"] if name == "label" else usual)
        if column is None or (name in ANSWERS and any(map(self.layout.has, ANSWERS))):
            return
        cells = self.sample(column)
        if name == "time":
            fits = contents.holds_times(column, cells)
        elif self.role == "documents" and name != "text":
            fits = contents.holds_names(cells, distinct=name == "id")
            fits = fits or (name == "label" and contents.holds_numbers(cells))
        else:
            fits = name != "label" or not self._wrapped(["relevant", "relevantids"])
        if fits:
            self.layout.infer(name, column)
        elif name in ("label", "owner") and self.role == "documents":
            note = "%s: ignoring %r, as some documents lack a single value. --%s-column takes it."
            logger.warning(note, self.source, column, name)

    def _find_vector(self, usual: list[str], embeds: Embeds) -> None:
        if usual_dimensions(self.layout.dimensions, any_prefix=False):
            return  # columns such as dim_0, and not just address1 and address2
        has_text = "text" in self.layout.columns
        fitting = [
            name
            for name in self._free
            if contents.holds_vectors(name, self.sample(name), has_text)
            and not self._is_sparse(name)
        ]
        if (wrapped := self._wrapped(usual)) in fitting:
            fitting = [wrapped]
        if not fitting:
            return
        answer = has_text and (embeds() if callable(embeds) else embeds)
        if answer is not False:
            if answer is None:
                note = "%s: using the text. If the store does not embed, give --vector-column %s."
                logger.warning(note, self.source, listed(fitting))
        elif len(fitting) > 1:
            raise InputError(
                f"{self.source} has several columns of vectors: {listed(fitting)}. "
                "Name one with --vector-column."
            )
        else:
            self.layout.infer("vector", fitting[0])

    def _is_sparse(self, name: str) -> bool:
        """Whether a list is half of a sparse vector."""
        indices = f"{name.rpartition('.')[0]}.indices"
        return indices in self.names and not all(map(is_missing, self.sample(indices)))

    def _find_time(self) -> None:
        samples = {name: self.sample(name) for name in self._free}
        fitting = [name for name, cells in samples.items() if contents.holds_times(name, cells)]
        self._take_lone("time", fitting)
        odd = [n for n, cells in samples.items() if contents.holds_unreadable_times(n, cells)]
        if odd and not fitting:
            note = "%s: ignoring %s, whose times cannot be read. Write them as 2025-03-31."
            logger.warning(note, self.source, listed(odd))

    def _find_id(self, index: str | None) -> None:
        free = self._free
        for candidates in (
            [name for name in free if name == index and not contents.is_unnamed_index(name)],
            [name for name in free if contents.is_id_name(name)],
            [name for name in free if contents.is_unnamed_index(name) and name in (index, free[0])],
        ):
            distinct = self.role != "changes"
            fitting = [
                n for n in candidates if contents.holds_names(self.sample(n), distinct=distinct)
            ]
            if self.role == "changes":  # a row number must not pick the document to change
                fitting = [name for name in fitting if not contents.is_unnamed_index(name)]
            if fitting:
                self._take_lone("id", fitting)
                return
        if self.role == "documents" and (
            nearly := [n for n in free if contents.holds_nearly_ids(n, self.sample(n))]
        ):
            note = "%s: %s has gaps or repeats, so documents are numbered from 0. See --id-column."
            logger.warning(note, self.source, listed(nearly))

    def _take_lone(self, name: Field, fitting: list[str]) -> None:
        if len(fitting) == 1:
            self.layout.infer(name, fitting[0])
        elif fitting:
            note = "%s: each of %s could be the %s, so none is used. Name one with --%s-column."
            logger.warning(note, self.source, listed(fitting), name, name)

    def _warn_of_unused_numbers(self) -> None:
        unused = [
            name
            for name in self._free
            if not contents.is_unnamed_index(name) and not contents.is_id_name(name)
            if contents.holds_numbers(self.sample(name))
        ]
        if unused:
            note = (
                "%s: the vector is made of the numbered columns, without the numbers in %s. "
                "To choose its columns, list them with --vector-column a,b,c."
            )
            logger.warning(note, self.source, listed(unused))
