"""Match a query's label to a corpus label that is spelt differently, such as "1.0" and "1"."""

import logging
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from decimal import Decimal
from functools import cached_property

logger = logging.getLogger(__name__)

_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d{1,3})?|[+-]?\d+,\d\d?", re.ASCII)
_TRUTH: dict[str | Decimal, Decimal] = {
    word: Decimal(number)
    for number, words in enumerate(("false f no n", "true t yes y"))
    for word in words.split()
}
_NOTES = 5  # the most examples to report, which is enough to show the pattern


class LabelMatcher:
    """Matches labels, ignoring case, spaces, and the spelling of numbers and truth values."""

    def __init__(self, labels: Iterable[str]) -> None:
        self._labels = dict.fromkeys(labels)
        self._noted: set[str] = set()
        self.notes: list[str] = []  # about the first few labels that were respelt

    def match(self, label: str) -> str | None:
        """The corpus's spelling of `label`. None if no corpus label matches, or several do."""
        if label in self._labels:
            return label
        alike = self._by_key.get(self._key(label), [])
        if len(alike) != 1:
            return None
        if len(self.notes) < _NOTES and label not in self._noted:
            self._noted.add(label)
            self.notes.append(f"The queries' label {label!r} is read as the corpus's {alike[0]!r}.")
        return alike[0]

    def match_all(self, labels: list[str | None]) -> list[str | None]:
        """Each label in the corpus's spelling, if it has one. New notes are logged."""
        n_notes = len(self.notes)
        matches = {label: self.match(label) or label for label in dict.fromkeys(labels) if label}
        for note in self.notes[n_notes:]:
            logger.info("%s", note)
        return [label and matches[label] for label in labels]

    def warnings(self) -> list[str]:
        """A warning if some of the corpus's own labels differ only in spelling."""
        groups = [group for group in self._by_key.values() if len(group) > 1]
        shown = "; ".join(" and ".join(map(repr, group[:3])) for group in groups[:_NOTES])
        warning = (
            f"Some labels of the corpus differ only in spelling, and count as separate classes: "
            f"{shown}. If they mean the same, spell them alike."
        )
        return [warning] if groups else []

    @cached_property
    def _by_key(self) -> dict[str | Decimal, list[str]]:
        groups = defaultdict(list)
        for label in self._labels:
            groups[self._key(label)].append(label)
        return groups

    @cached_property
    def _is_binary(self) -> bool:
        """Whether all labels are truth values. Otherwise "no" might mean Norwegian."""
        return all(key in _TRUTH or key in (0, 1) for key in map(_normalised, self._labels))

    def _key(self, label: str) -> str | Decimal:
        key = _normalised(label)
        return _TRUTH.get(key, key) if self._is_binary else key


def _normalised(label: str) -> str | Decimal:
    text = "".join(unicodedata.normalize("NFC", label).casefold().split())
    return Decimal(text.replace(",", ".")) if len(text) < 99 and _NUMBER.fullmatch(text) else text
