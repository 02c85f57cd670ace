"""Gather the evidence behind verdicts and examples: what single queries gave each document.

Only a query's *head*, its nearest documents, is looked at. The values beyond it are tiny.
"""

import threading
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from hashlib import shake_128
from typing import Self

import numpy as np

from stream_valuer.engine.valuation.corpus_version import CorpusVersion
from stream_valuer.engine.valuation.single_queries import (
    QueryShares,
    document_values,
    relevances_of,
)
from stream_valuer.games.plan import live_plan
from stream_valuer.games.types import Judgments, RowAttributes
from stream_valuer.model.arrays import Floats, Ints, Ints32, Vectors, distinct
from stream_valuer.model.records import Queries, Ranking
from stream_valuer.settings import Game, Sampling
from stream_valuer.store.examples import ENTRY, LABEL_COUNT, QUERY, Examples, records
from stream_valuer.store.tally import Packed, RunningTally, Sums, Tally

_HEAD = 100  # documents at most, unless K is more
_CHUNK = 1024  # queries


@dataclass(frozen=True)
class Asked:
    """The details of some queries that examples show: key, offset, time, id and text."""

    queries: np.ndarray  # each a `QUERY`
    ids: Sequence[str | None]
    texts: Sequence[str | None]

    @classmethod
    def of(cls, queries: Queries, offsets: Ints, times: Floats, *, keep_text: bool) -> Self:
        facts = records(QUERY, keys_of(queries.vectors), offsets, times)
        return cls(facts, queries.ids, queries.texts if keep_text else [])

    def __getitem__(self, which: slice) -> Self:
        return type(self)(self.queries[which], self.ids[which], self.texts[which])


@dataclass(frozen=True)
class Heads:
    """The heads of some queries, concatenated into flat arrays."""

    shares: QueryShares
    ranks: Ints  # from 0, for each entry of `shares`
    relevances: Floats  # likewise
    labels: Ints32  # by query; negative if it has no label, or one that no document has
    k: int

    def tally(self, asked: Asked | None, signs: Floats | None = None) -> Tally:
        """Sparse sums. A query with the sign 0 is left out, and one with -1 taken back."""
        rows, at = distinct(self.shares.players)
        weights = 1.0 if signs is None else signs[self.shares.queries]
        gains = weights * np.maximum(self.shares.values, 0)
        sums = Sums(
            evidence_queries=len(self.labels) if signs is None else int(signs.sum()),
            gains=float(gains.sum()),
            gain_squares=float((gains * self.shares.values).sum()),
        )
        columns = {
            name: Packed.sparse(rows, np.bincount(at, weights * terms))
            for name, terms in (
                ("squares", np.square(self.shares.values)),
                ("retrieved", self.ranks < self.k),
                ("relevant", self.relevances > 0),
            )
        }
        return Tally(sums, columns, examples=self._examples(asked, signs) if asked else None)

    def _examples(self, asked: Asked, signs: Floats | None) -> Examples:
        queries, rows, values = self.shares.queries, self.shares.players, self.shares.values
        signs = np.ones(len(self.labels)) if signs is None else signs
        top = np.flatnonzero(self.ranks < self.k)
        top = top[self.labels[queries[top]] >= 0]
        labels = records(LABEL_COUNT, rows[top], self.labels[queries[top]], signs[queries[top]])
        keys, withdrawn = asked.queries["key"], np.zeros(0, np.uint64)
        if signs.min(initial=1) <= 0:
            withdrawn = keys[queries[(signs[queries] < 0) & (values != 0)]]
            values = values * (signs[queries] > 0)
        entries = records(ENTRY, rows, queries, values, self.ranks)
        return Examples.of(entries, asked.queries, asked.ids, asked.texts, labels, withdrawn, keys)


def keys_of(vectors: Vectors) -> np.ndarray:
    """A hash of each vector, to recognise a query that has been counted."""
    words = np.ascontiguousarray(vectors, "<f4").view("<u4")
    return np.asarray(np.einsum("qd,d->q", words, _multipliers(words.shape[1])))


def head_evidence(
    version: CorpusVersion, game: Game, ranking: Ranking, judgments: Judgments, asked: Asked | None
) -> Tally:
    """The queries' evidence, to combine with their values. Has examples if `asked` is given."""
    head = _first(ranking, max(game.k, _HEAD))
    n_queries, width = head.rows.shape
    plan = live_plan(game, Sampling(), n_documents=width, n_owners=None)
    values = document_values(plan, head, judgments, version.attributes)
    if game.task == "regression" and 4 * game.k <= width < len(version.rows):
        # In regression, every document shares the gain over an empty corpus. The head splits that
        # gain among too few, so subtract the mean value of its farthest quarter.
        values -= values[:, -(width // 4) :].mean(axis=1, keepdims=True)
    if game.task == "regression":
        relevances = _good_answers(head, judgments, version.attributes, game.k)
    else:
        relevances = relevances_of(head, judgments, version.attributes)
    heads = Heads(
        QueryShares(
            np.repeat(np.arange(n_queries), width),
            head.rows.ravel().astype(np.int64),
            values.ravel(),
        ),
        np.tile(np.arange(width), n_queries),
        relevances.ravel(),
        judgments.labels,
        game.k,
    )
    return heads.tally(asked)


class HeadCollector:
    """Gathers evidence in fixed chunks, from rankings that come in any order from any thread."""

    def __init__(
        self,
        version: CorpusVersion,
        game: Game,
        judgments: Judgments,
        asked: Asked | None = None,
        n_neighbors: int = _HEAD,
    ) -> None:
        self._version, self._game, self._judgments, self._asked = version, game, judgments, asked
        self._width = max(game.k, min(n_neighbors, _HEAD))
        self._lock = threading.Lock()
        self._waiting: dict[int, dict[int, Ranking]] = {}  # by chunk and first query
        self._missing: dict[int, int] = {}
        self._sums, self._examples = RunningTally(), list[Examples]()
        self._gathered: dict[int, Tally] = {}  # chunks that wait for an earlier one
        self._next = 0

    def see(self, which: slice, ranking: Ranking) -> None:
        start, stop = which.start, which.start + len(ranking.rows)
        for first in range(start - start % _CHUNK, stop, _CHUNK):
            chunk = slice(first, min(first + _CHUNK, len(self._judgments)))
            head = _first(ranking[max(first - start, 0) : chunk.stop - start], self._width)
            with self._lock:
                self._waiting.setdefault(first, {})[max(first, start)] = head
                missing = self._missing.get(first, chunk.stop - first) - len(head.rows)
                self._missing[first] = missing
            if not missing:
                self._gather(chunk, [each for _, each in sorted(self._waiting.pop(first).items())])

    def add_to(self, tally: RunningTally) -> None:
        """Add the evidence to `tally`. Call this after the last ranking has been seen."""
        self._sums.sums.evidence_queries = len(self._judgments)
        tally.add(self._sums)
        tally.examples += self._examples

    def _gather(self, chunk: slice, heads: list[Ranking]) -> None:
        distances = [each.log_distances for each in heads if each.log_distances is not None]
        ranking = Ranking(
            np.concatenate([each.rows for each in heads]),
            np.concatenate(distances) if distances else None,
        )
        asked = None if self._asked is None else self._asked[chunk]
        found = head_evidence(self._version, self._game, ranking, self._judgments[chunk], asked)
        with self._lock:
            self._gathered[chunk.start] = found
            while self._next in self._gathered:  # in order, so that rounding is reproducible
                self._sums.add(found := self._gathered.pop(self._next))
                if found.examples is not None:
                    self._examples.append(found.examples)
                self._next += _CHUNK


def _good_answers(head: Ranking, judgments: Judgments, attributes: RowAttributes, k: int) -> Floats:
    """Relevance in regression: 1 for a top-K document that misses by at most the local median."""
    misses = np.abs(attributes.numbers[head.rows[:, : 2 * k + 1]] - judgments.targets[:, None])
    good = np.zeros(head.rows.shape)
    good[:, :k] = misses[:, :k] <= np.median(misses, axis=1, keepdims=True)
    return good


def _first(ranking: Ranking, width: int) -> Ranking:
    """The first `width` ranks. They are copied, because a ranker reuses its arrays."""
    distances = ranking.log_distances
    return Ranking(
        ranking.rows[:, :width].copy(), None if distances is None else distances[:, :width].copy()
    )


@cache
def _multipliers(n: int) -> np.ndarray:
    """Hash multipliers. Keys are stored, so these come from SHAKE and not from NumPy's RNG."""
    return np.asarray(np.frombuffer(shake_128(b"query keys").digest(8 * n), "<u8") | np.uint64(1))
