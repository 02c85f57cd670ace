"""Decide which of a file's columns holds which field.

`ColumnFinder` goes by the user's flags, and then by the fields' usual names. `_Inference` guesses
the remaining fields from nested columns, such as `payload.label`, and from what columns hold.
"""

import logging
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Literal, TypeAlias

from stream_valuer.errors import InputError
from stream_valuer.formats.batch import CHANGE_FIELDS, DOCUMENT_FIELDS, QUERY_FIELDS, Field
from stream_valuer.formats.fields import contents
from stream_valuer.formats.fields.cells import is_missing
from stream_valuer.formats.fields.contents import Sample
from stream_valuer.formats.fields.names import (
    DOCUMENT_ID_NAMES,
    USUAL_NAMES,
    flagged_dimensions,
    listed,
    named,
    plain,
    unwrapped,
    usual_dimensions,
)
from stream_valuer.formats.fields.paths import as_object, is_opened, nested_cell, nested_names
from stream_valuer.formats.files.column_map import ColumnMap
from stream_valuer.model.limits import MAX_COLUMNS
from stream_valuer.settings import FileSettings, Task

Role: TypeAlias = Literal["documents", "queries", "changes"]
# Whether the text will be embedded, or a function that finds out and returns None if it cannot.
Embeds: TypeAlias = bool | Callable[[], bool | None]

logger = logging.getLogger(__name__)

_DOCUMENT_TEXT_NAMES = ["document", "documents", "description"]
_QUERY_TEXT_NAMES = ["query", "queries", "question", "querytext"]
_FIELDS = {"documents": DOCUMENT_FIELDS, "queries": QUERY_FIELDS, "changes": CHANGE_FIELDS}
_ANSWERS: tuple[Field, ...] = ("label", "relevant", "target")


@dataclass(frozen=True)
class ColumnFinder:
    """Finds the column of each field: by flag, else by usual name, else by content."""

    role: Role
    settings: FileSettings
    task: Task | None  # None when sending to a service, which alone knows the task
    needs_vectors: bool = True  # False for the side table of a file of vectors
    embeds: Embeds = False
    infers: tuple[Field, ...] | None = None  # which fields may be inferred; None for all
    folder: str | None = None  # the folder or pattern, if the file is a part file
    folder_cells: Mapping[str, str] = field(default_factory=dict)
    layouts: list[ColumnMap] = field(default_factory=list)  # one for each file read so far

    @property
    def sample_size(self) -> int:
        """How many rows to guess from. At most one batch, so that all commands guess alike."""
        return 2048 if self.role == "documents" else 128

    @property
    def flags(self) -> list[str]:
        """The columns that the user has named."""
        flags = [flag for name in _FIELDS[self.role] if (flag := self._flag(name))]
        return flags + [part.strip() for flag in flags if "," in flag for part in flag.split(",")]

    def find(
        self,
        names: Sequence[str],
        source: str,
        sample: Sample = lambda _: [],
        *,
        index: str | None = None,
        layout: ColumnMap | None = None,
        may_lack: bool = False,
    ) -> ColumnMap:
        """Find and log a table's layout, or raise an error that lists the table's columns.

        `index` names the column of a pandas index. `layout` is a match that the reader has already
        made. With `may_lack`, a missing field is not an error.
        """
        if len(names) > MAX_COLUMNS:
            raise InputError(f"{source} has over {MAX_COLUMNS:,} columns. Check what wrote it.")
        in_folder = {key: cell for key, cell in self.folder_cells.items() if key not in names}
        inner = self._inner_cells(names, sample)
        names = [*names, *in_folder, *inner]
        layout = layout or self.match(names)
        if self.layouts:  # the first part file's guesses apply to the whole table
            for name, column in self.layouts[0].columns.items():
                if name in self.layouts[0].inferred and column in names:
                    layout.infer(name, column)
        else:
            wanted = {
                name: self._usual_names(name)
                for name in _FIELDS[self.role]
                if self._flag(name) != "" and name in (self.infers or [name])
                if not self._is_flagged(name, names) and (name != "vector" or self.needs_vectors)
            }

            def cells(name: str) -> list[object]:
                if name in inner:
                    return inner[name][1]
                return [in_folder[name]] * 2 if name in in_folder else sample(name)

            inference = _Inference(layout, names, cache(cells), source, self.role)
            inference.run(wanted, index, self.embeds)
        (self.check_flags if may_lack else self.check)(layout, names, source)
        used = set(layout.names)
        ignored = [n for n in names if n not in used and n.partition(".")[0] not in used]
        parents = {name.rpartition(".")[0] for name in names if "." in name}
        description = layout.describe([name for name in ignored if name not in parents])
        self.announce(layout, source, description)
        to_read = dict(layout.columns)
        for name, column in layout.columns.items():
            if column in in_folder:
                layout.folder_cells[name] = in_folder[to_read.pop(name)]
            elif column in inner:
                to_read[name] = inner[column][0]
                layout.paths[name] = column.removeprefix(f"{to_read[name]}.")
        if inner.keys() & set(layout.dimensions):
            raise _lacks(source, "a whole vector", names, "--vector-column")
        return replace(layout, columns=to_read)

    def announce(self, layout: ColumnMap, source: str, description: str) -> None:
        """Record a file's layout. Log the layout only for the first file of a table."""
        if not self.layouts:
            logger.info("Reading %s from %s: %s.", self.holds, self.folder or source, description)
        self.layouts.append(layout)

    @property
    def holds(self) -> str:
        return self.role

    def match(self, names: Sequence[str]) -> ColumnMap:
        """The layout that flags and usual names give, without looking at any cell."""
        layout = ColumnMap()
        fields = [name for name in _FIELDS[self.role] if self._flag(name) != ""]
        for name in fields:
            if (flag := self._flag(name)) and (column := _flagged(names, flag)):
                layout.columns[name] = column
        if self.needs_vectors and "vector" not in layout.columns and (flag := self._flag("vector")):
            layout.dimensions = flagged_dimensions(names, flag)
        flagged = set(layout.columns)
        taken = set(layout.names)
        free = [name for name in names if name not in taken]
        for name in fields:
            if not layout.has(name) and (column := named(free, self._usual_names(name))):
                layout.columns[name] = column
        self._choose_label_or_target(layout, free, flagged)
        if not self.needs_vectors:
            layout.columns.pop("vector", None)
        elif not layout.has_vector and "vector" in fields:
            layout.dimensions = usual_dimensions(free, any_prefix="text" not in layout.columns)
        return layout

    def check(self, layout: ColumnMap, names: Sequence[str], source: str) -> None:
        """Refuse a layout with which no record could be used."""
        self.check_flags(layout, names, source)
        if len(set(names)) < len(names):
            counts = Counter(names)
            for column in layout.names:
                if counts[column] > 1:
                    raise InputError(f"{source} has two columns named {column!r}. Rename one.")
        found = layout.columns.keys()
        if self.role == "changes":
            if "id" not in found:
                raise _lacks(source, "ids", names, "--id-column")
            if len(layout.names) == 1 and self.needs_vectors:
                raise _lacks(source, "anything to change", names, "a flag such as --label-column")
        elif self.needs_vectors and not layout.has_vector and "text" not in found:
            flags = "--text-column or --vector-column (which also takes a list: a,b,c)"
            raise _lacks(source, "vectors or text", names, flags)
        elif self.role == "queries" and self.settings.qrels:
            if "id" not in found:
                raise _lacks(source, "the ids that --qrels needs", names, "--id-column")
        elif self.task == "regression" and not found & {"label", "target"}:
            raise _lacks(source, "the numbers for regression", names, "--target-column")
        elif self.role == "queries" and not found & {"label", "relevant", "target"}:
            flags = "--label-column or --relevant-column; or give --qrels"
            raise _lacks(source, "labels or relevant ids", names, flags)

    def check_flags(self, layout: ColumnMap, names: Sequence[str], source: str) -> None:
        """Refuse a flag that names no column."""
        for name in _FIELDS[self.role]:
            flag = self._flag(name)
            if not flag or self._is_flagged(name, names):
                continue
            if name == "vector" and not self.needs_vectors:
                continue
            # A corpus and its queries share the flags, so this flag may be for the corpus only.
            if self.role != "queries" or name not in DOCUMENT_FIELDS:
                raise InputError(
                    f"{source} has no column {flag!r}; it has {listed(names)}. "
                    f"Correct --{name}-column."
                )
            if name != "id" and name in layout.columns:
                used = layout.columns[name]
                logger.warning("%s has no column %r; reading %r instead.", source, flag, used)

    def _inner_cells(
        self, names: Sequence[str], sample: Sample
    ) -> dict[str, tuple[str, list[object]]]:
        """Find nested fields that the reader did not list, such as those inside JSON text.

        Maps each dotted path to the column that holds it and the path's first cells.
        """
        inner = {}
        flags = self.flags
        for name in names:
            if is_opened(name, flags) and not any(n.startswith(f"{name}.") for n in names):
                objects = [{name: as_object(cell)} for cell in sample(name)]
                for path in nested_names(objects, [name], flags):
                    inner[path] = name, [nested_cell(cells, path) for cells in objects]
        return inner

    def _is_flagged(self, name: Field, names: Sequence[str]) -> bool:
        flag = self._flag(name)
        if flag and name == "vector" and flagged_dimensions(names, flag):
            return True
        return bool(flag and _flagged(names, flag))

    def _flag(self, name: Field) -> str | None:
        if name in _ANSWERS and self.role == "queries" and self.settings.qrels:
            return ""
        if name == "label" and self.role != "queries" and self.task == "regression":
            return self.settings.label_column or self.settings.target_column
        return getattr(self.settings, f"{name}_column", None)

    def _usual_names(self, name: Field) -> list[str]:
        names = USUAL_NAMES[name].split()
        if name == "id" and self.role == "queries" and self.settings.qrels:
            return ["queryid", "qid", *names]
        if name == "id" and self.role != "queries":
            return names + DOCUMENT_ID_NAMES.split()
        if name == "text":
            return names + (_QUERY_TEXT_NAMES if self.role == "queries" else _DOCUMENT_TEXT_NAMES)
        return names

    def _choose_label_or_target(
        self, layout: ColumnMap, free: list[str], flagged: set[Field]
    ) -> None:
        """Decide whether a column named like `target` holds the label, the target or neither.

        The name does not tell: scikit-learn calls classes `target` too, and a table of prices for
        regression may also have a `category`.
        """
        columns = layout.columns
        target = columns.get("target") or named(free, self._usual_names("target"))
        if target is None or (self.role == "queries" and self.settings.qrels):
            return
        if "label" in flagged:
            columns.pop("target", None)
            return
        is_weak = "label" not in columns or plain(columns["label"]) not in ("label", "labels")
        target_wins = "target" in flagged or (self.task == "regression" and is_weak)
        if self.role != "queries":
            if (target_wins or "label" not in columns) and self._flag("label") != "":
                columns["label"] = target
        elif target_wins:
            columns.pop("label", None)
        elif self.task == "classification" and not columns.keys() & {"label", "relevant"}:
            columns["label"] = columns.pop("target", target)


def _flagged(names: Sequence[str], flag: str) -> str | None:
    """The column that a flag names. The flag may leave out a wrapper: `label` for `meta.label`."""
    inner = {unwrapped(name): name for name in reversed(names)}
    return named(names, [flag]) or inner.get(named(list(inner), [flag]) or "\0")


def _lacks(source: str, what: str, names: Sequence[str], flags: str) -> InputError:
    return InputError(
        f"{source} has no column with {what}; its columns are {listed(names)}. "
        f"Add one under a usual name, or name it with {flags}."
    )


@dataclass(frozen=True)
class _Inference:
    """Guesses the fields that no flag or usual name gave, and adds them to `layout`."""

    layout: ColumnMap
    names: Sequence[str]
    sample: Sample
    source: str
    role: str

    def run(self, wanted: Mapping[Field, list[str]], index: str | None, embeds: Embeds) -> None:
        """Guess the fields in `wanted`, which maps each field to its usual names."""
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
        """Whether the field's usually named column holds nothing useful, so another should win."""
        if (column := self.layout.columns.get(name)) is None or self.role == "changes":
            return False
        if column == "class" and self.role == "documents":  # Weaviate's name for the collection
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
        if column is None or (name in _ANSWERS and any(map(self.layout.has, _ANSWERS))):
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
            return  # dim_0 and dim_1 are surely the vector, unlike address1 and address2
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
        """Whether a column belongs to a sparse vector, which has an `indices` column beside it."""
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
