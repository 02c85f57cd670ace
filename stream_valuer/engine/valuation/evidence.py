"""Gathering evidence from each query's *head*, its nearest documents. Far values are tiny."""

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
    """What examples tell of some queries."""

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
    """Some queries' heads, end to end."""

    shares: QueryShares
    ranks: Ints  # from 0, for each entry of `shares`
    relevances: Floats  # likewise
    labels: Ints32  # by query; negative where no document has it, or there is none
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
    """A hash of each vector, by which a query that has been counted is known again."""
    words = np.ascontiguousarray(vectors, "<f4").view("<u4")
    return np.asarray(np.einsum("qd,d->q", words, _multipliers(words.shape[1])))


def head_evidence(
    version: CorpusVersion, game: Game, ranking: Ranking, judgments: Judgments, asked: Asked | None
) -> Tally:
    """To go beside the same queries' values. It has examples if it is told what was `asked`."""
    head = _first(ranking, max(game.k, _HEAD))
    n_queries, width = head.rows.shape
    plan = live_plan(game, Sampling(), n_documents=width, n_owners=None)
    values = document_values(plan, head, judgments, version.attributes)
    if game.task == "regression" and 4 * game.k <= width < len(version.rows):
        # What any document gains over an empty corpus is shared here among too few.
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
    """Takes rankings a few at a time and from any thread, and gathers evidence in larger chunks."""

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
            piece = _first(ranking[max(first - start, 0) : chunk.stop - start], self._width)
            with self._lock:
                self._waiting.setdefault(first, {})[max(first, start)] = piece
                missing = self._missing.get(first, chunk.stop - first) - len(piece.rows)
                self._missing[first] = missing
            if not missing:
                self._gather(chunk, [each for _, each in sorted(self._waiting.pop(first).items())])

    def add_to(self, tally: RunningTally) -> None:
        """Once every query has been seen, or there was no document to rank."""
        self._sums.sums.evidence_queries = len(self._judgments)
        tally.add(self._sums)
        tally.examples += self._examples

    def _gather(self, chunk: slice, pieces: list[Ranking]) -> None:
        distances = [each.log_distances for each in pieces if each.log_distances is not None]
        ranking = Ranking(
            np.concatenate([each.rows for each in pieces]),
            np.concatenate(distances) if distances else None,
        )
        asked = None if self._asked is None else self._asked[chunk]
        found = head_evidence(self._version, self._game, ranking, self._judgments[chunk], asked)
        with self._lock:
            self._gathered[chunk.start] = found
            while self._next in self._gathered:  # in order, so that every run has the same bits
                self._sums.add(found := self._gathered.pop(self._next))
                if found.examples is not None:
                    self._examples.append(found.examples)
                self._next += _CHUNK


def _good_answers(head: Ranking, judgments: Judgments, attributes: RowAttributes, k: int) -> Floats:
    """Regression's relevance: 1 in the top K, unless most documents nearby miss by less."""
    misses = np.abs(attributes.numbers[head.rows[:, : 2 * k + 1]] - judgments.targets[:, None])
    good = np.zeros(head.rows.shape)
    good[:, :k] = misses[:, :k] <= np.median(misses, axis=1, keepdims=True)
    return good


def _first(ranking: Ranking, width: int) -> Ranking:
    """A copy, since a ranker uses its arrays again."""
    distances = ranking.log_distances
    return Ranking(
        ranking.rows[:, :width].copy(), None if distances is None else distances[:, :width].copy()
    )


@cache
def _multipliers(n: int) -> np.ndarray:
    """Keys are stored, so these come from SHAKE, which no release of NumPy can change."""
    return np.asarray(np.frombuffer(shake_128(b"query keys").digest(8 * n), "<u8") | np.uint64(1))
