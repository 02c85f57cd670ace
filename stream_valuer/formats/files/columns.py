"""Which of a file's columns holds which field."""

import logging
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Literal, TypeAlias

from stream_valuer.errors import InputError
from stream_valuer.formats.batch import CHANGE_FIELDS, DOCUMENT_FIELDS, QUERY_FIELDS, Field
from stream_valuer.settings import FileSettings, Task

Role: TypeAlias = Literal["documents", "queries", "changes"]

logger = logging.getLogger(__name__)

# In order of preference, in lower case, and without punctuation.
_USUAL_NAMES: dict[Field, str] = {
    "id": "id ids docid docids documentid documentids corpusid queryid qid uid uuid",
    "vector": "vector vectors embedding embeddings emb embs vec vecs features",
    "text": "text texts content contents pagecontent body passage sentence utterance",
    "label": "label labels category categories class classes classlabel intent y",
    "owner": "owner owners ownerid seller contributor provider",
    "target": "target targets",
    "relevant": "relevant relevantids relevantdocs relevantdocuments",
    "time": "time times timestamp timestamps datetime ts createdat date",
    "delete": "delete deleted",
}
_DOCUMENT_TEXT_NAMES = ["document", "documents", "description"]
_QUERY_TEXT_NAMES = ["query", "queries", "question", "querytext"]
_DIMENSION_PREFIXES = (*_USUAL_NAMES["vector"].split(), "dim", "feature", "pixel", "x", "v", "")
_FIELDS = {"documents": DOCUMENT_FIELDS, "queries": QUERY_FIELDS, "changes": CHANGE_FIELDS}
_NUMBERED = re.compile(r"([^\W\d]*)(\d{1,9})")
_NAMES_SHOWN = 12


@dataclass
class ColumnMap:
    """The column of each field. A vector has one column, or one for each of its `dimensions`."""

    columns: dict[Field, str] = field(default_factory=dict)
    dimensions: list[str] = field(default_factory=list)

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.columns.values(), *self.dimensions]))

    @property
    def has_vector(self) -> bool:
        return "vector" in self.columns or bool(self.dimensions)

    @property
    def is_canonical(self) -> bool:
        """Whether each field goes by its own name, as in a message."""
        return not self.dimensions and all(key == name for key, name in self.columns.items())


@dataclass(frozen=True)
class ColumnFinder:
    """Finds fields by the user's flags, else by their usual names in any letter case."""

    role: Role
    settings: FileSettings
    task: Task | None  # None when sending, where only the service knows it
    needs_vectors: bool = True  # False for the table beside a file of vectors

    def find(self, names: Sequence[str], source: str) -> ColumnMap:
        """The layout of a table, or an error that lists its columns."""
        layout = self.match(names)
        self.check(layout, names, source)
        return layout

    def match(self, names: Sequence[str]) -> ColumnMap:
        """Whatever can be found."""
        layout = ColumnMap()
        fields = [name for name in _FIELDS[self.role] if self._flag(name) != ""]
        for name in fields:
            if (flag := self._flag(name)) and (column := _named(names, [flag])):
                layout.columns[name] = column
        if self.needs_vectors and "vector" not in layout.columns and (flag := self._flag("vector")):
            layout.dimensions = _flagged_dimensions(names, flag)
        flagged = set(layout.columns)
        taken = set(layout.names)
        free = [name for name in names if name not in taken]
        for name in fields:
            is_found = layout.has_vector if name == "vector" else name in layout.columns
            if not is_found and (column := _named(free, self._usual_names(name))):
                layout.columns[name] = column
        self._choose_label_or_target(layout, free, flagged)
        if not self.needs_vectors:
            layout.columns.pop("vector", None)
        elif not layout.has_vector and "vector" in fields:
            layout.dimensions = _usual_dimensions(free, any_prefix="text" not in layout.columns)
        return layout

    def check(self, layout: ColumnMap, names: Sequence[str], source: str) -> None:
        """Refuse a layout with which no record could be used."""
        self.check_flags(layout, names, source)
        if len(set(names)) < len(names):
            for column in layout.names:
                if names.count(column) > 1:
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
        elif self.task == "regression" and not found & {"label", "target"}:
            raise _lacks(source, "the numbers for regression", names, "--target-column")
        elif self.role == "queries" and not found & {"label", "relevant", "target"}:
            flags = "--label-column or --relevant-column"
            raise _lacks(source, "labels or relevant ids", names, flags)

    def check_flags(self, layout: ColumnMap, names: Sequence[str], source: str) -> None:
        """Refuse a flag that names no column."""
        for name in _FIELDS[self.role]:
            flag = self._flag(name)
            if not flag or _named(names, [flag]):
                continue
            if name == "vector" and (not self.needs_vectors or _flagged_dimensions(names, flag)):
                continue
            # One flag serves a corpus and its queries, and may be meant for the corpus alone.
            if self.role != "queries" or name not in DOCUMENT_FIELDS:
                raise InputError(
                    f"{source} has no column {flag!r}; it has {_listed(names)}. "
                    f"Correct --{name}-column."
                )
            if name != "id" and name in layout.columns:
                used = layout.columns[name]
                logger.warning("%s has no column %r; reading %r instead.", source, flag, used)

    def _flag(self, name: Field) -> str | None:
        if name == "label" and self.role != "queries" and self.task == "regression":
            return self.settings.label_column or self.settings.target_column
        return getattr(self.settings, f"{name}_column", None)

    def _usual_names(self, name: Field) -> list[str]:
        names = _USUAL_NAMES[name].split()
        if name == "text":
            return names + (_QUERY_TEXT_NAMES if self.role == "queries" else _DOCUMENT_TEXT_NAMES)
        return names

    def _choose_label_or_target(
        self, layout: ColumnMap, free: list[str], flagged: set[Field]
    ) -> None:
        """scikit-learn calls classes `target` too, and a table of prices may have a `category`."""
        columns = layout.columns
        target = columns.get("target") or _named(free, self._usual_names("target"))
        if target is None:
            return
        if "label" in flagged:
            columns.pop("target", None)
            return
        is_weak = "label" not in columns or _plain(columns["label"]) not in ("label", "labels")
        target_wins = "target" in flagged or (self.task == "regression" and is_weak)
        if self.role != "queries":
            if (target_wins or "label" not in columns) and self._flag("label") != "":
                columns["label"] = target
        elif target_wins:
            columns.pop("label", None)
        elif self.task == "classification" and not columns.keys() & {"label", "relevant"}:
            columns["label"] = columns.pop("target", target)


@lru_cache(maxsize=4096)
def _plain(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.casefold())


def _named(names: Sequence[str], wanted: Sequence[str]) -> str | None:
    """The first wanted name that is there; spelt exactly, if there is a choice."""
    plain = {_plain(name): name for name in reversed(names)}
    for candidate in wanted:
        if candidate in names:
            return candidate
        if (key := _plain(candidate)) and key in plain:
            return plain[key]
    return None


def _numbered_groups(names: Sequence[str]) -> dict[str, list[str]]:
    """Columns such as dim_0 and dim_1 by their prefix, in the order of their numbers."""
    groups = defaultdict(list)
    for name in names:
        if parts := _NUMBERED.fullmatch(_plain(name)):
            groups[parts[1]].append((int(parts[2]), name))
    # Bare numbers are a header only if they count up; otherwise the line is a row of data.
    bare = [name for _, name in groups.get("", [])]
    if all(bare != [str(first + i) for i in range(len(bare))] for first in (0, 1)):
        del groups[""]
    return {prefix: [name for _, name in sorted(group)] for prefix, group in groups.items()}


def _flagged_dimensions(names: Sequence[str], flag: str) -> list[str]:
    if "," not in flag:
        return _numbered_groups(names).get(_plain(flag), [])
    listed = [_named(names, [name.strip()]) for name in flag.split(",")]
    return [] if None in listed else list(filter(None, listed))


def _usual_dimensions(names: Sequence[str], *, any_prefix: bool) -> list[str]:
    """The one group of numbered columns. Beside text, it takes a usual prefix or many columns."""
    groups = _numbered_groups(names)
    for pandas_index in ("unnamed", "indexlevel", "level"):
        groups.pop(pandas_index, None)
    several = [group for group in groups.values() if len(group) >= (2 if any_prefix else 8)]
    usual = [groups[prefix] for prefix in _DIMENSION_PREFIXES if prefix in groups]
    candidates = [group for group in usual if len(group) > 1] or several
    if not candidates and any_prefix:
        candidates = [group for group in usual if not group[0].strip().isdigit()]
    return candidates[0] if len(candidates) == 1 else []


def _listed(names: Sequence[str]) -> str:
    shown = ", ".join(repr(name[:40]) for name in names[:_NAMES_SHOWN]) or "none"
    n_more = len(names) - _NAMES_SHOWN
    return f"{shown} and {n_more:,} more" if n_more > 0 else shown


def _lacks(source: str, what: str, names: Sequence[str], flags: str) -> InputError:
    return InputError(
        f"{source} has no column with {what}; its columns are {_listed(names)}. "
        f"Add one under a usual name, or name it with {flags}."
    )
