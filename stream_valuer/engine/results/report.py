"""The totals of some span of time, as people read them: by document and by owner."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_valuer.engine.results.verdicts import (
    Evidence,
    Verdict,
    evidence_columns,
    margin,
    stakes_by_count,
    typical_gain,
)
from stream_valuer.errors import InputError
from stream_valuer.model.arrays import Flags, Floats, Ints
from stream_valuer.model.corpus import Corpus, Names, as_strings
from stream_valuer.model.records import Players
from stream_valuer.settings import Game
from stream_valuer.store.tally import Column, RunningTally

_STRIDE = 64


@dataclass(frozen=True)
class Coverage:
    """Which queries an answer covers, and how exact it is."""

    queries: int
    settled_queries: int
    sealed_queries: int = 0
    since: str | None = None
    until: str | None = None
    offsets: dict[str, int] = field(default_factory=dict)  # the next one of each partition
    complete: bool = True  # false while a partition's first snapshot has not arrived
    evidence_queries: int = 0
    # Relative L2, against exact values; None until it is known.
    estimated_error: float | None = None
    owners_estimated_error: float | None = None

    def error_of(self, players: Players) -> float | None:
        return self.owners_estimated_error if players is Players.OWNERS else self.estimated_error

    @property
    def settled_share(self) -> float:
        return self.settled_queries / self.queries if self.queries else 1.0

    @property
    def missing_evidence(self) -> str | None:
        """Why there are no verdicts, or None. Evidence from only some queries would mislead."""
        if not (n_without := self.queries - self.evidence_queries):
            return None
        return (
            f"{n_without:,} of the {self.queries:,} queries were stored by release 1.0, which kept "
            "no evidence. For verdicts and ranges, ask for later periods only, with `since`."
        )


@dataclass(frozen=True)
class Scores:
    """One game's totals, with their variances if any query was sampled."""

    totals: Floats
    variances: Floats | None
    analyst: float
    analyst_variance: float

    def stderr(self, which: Ints | slice) -> Floats | None:
        """The totals' standard errors. Subtracting live variances can leave one just below 0."""
        return None if self.variances is None else np.sqrt(np.maximum(self.variances[which], 0))

    def ranked(self, among: Flags | None, *, top: bool, start: int, count: int) -> Ints:
        """One page of the players from the most or least valuable on. Ties keep their order."""
        sign, end = -1 if top else 1, start + count
        sample = (
            self.totals[::_STRIDE] if among is None else self.totals[::_STRIDE][among[::_STRIDE]]
        )
        if end < len(sample):
            # The sample's value at rank `end` bounds the page, so one pass rules out most players.
            edge = sign * np.partition(sign * sample, end - 1)[end - 1]
            near = self.totals >= edge if top else self.totals <= edge
            among = near if among is None else near & among
        players = np.arange(len(self.totals)) if among is None else np.flatnonzero(among)
        return players[np.argsort(sign * self.totals[players], kind="stable")[start:end]]

    def rank(self, player: int) -> int:
        """1 for the most valuable; equal totals share a rank."""
        return 1 + int(np.count_nonzero(self.totals > self.totals[player]))


class Report:
    """The values of one span of time. Immutable, so threads may share it."""

    def __init__(self, corpus: Corpus, tally: RunningTally, coverage: Coverage, game: Game) -> None:
        self.corpus, self._tally, self._game = corpus, tally, game
        self.coverage = replace(coverage, evidence_queries=tally.sums.evidence_queries)
        self._divisor = max(coverage.queries, 1)
        self.utility = tally.sums.utility / self._divisor

    @cached_property
    def documents(self) -> Scores:
        sums = self._tally.sums
        variances = self._by_document("document_variances") if sums.sampled_queries else None
        return Scores(
            self._by_document("documents"), variances, sums.analyst, sums.analyst_variance
        )

    @cached_property
    def owners(self) -> Scores:
        self._game.check_owners()
        if not self.corpus.has_owners:
            raise InputError("This corpus has no owners. Give its documents an `owner` column.")
        sums, n_owners = self._tally.sums, self.corpus.n_owners
        variances = None
        if sums.owners_sampled_queries:
            variances = self._tally.column("owner_variances", n_owners)
        totals = self._tally.column("owners", n_owners)
        return Scores(totals, variances, sums.owners_analyst, sums.owners_analyst_variance)

    def scores(self, players: Players) -> Scores:
        return self.owners if players is Players.OWNERS else self.documents

    def evidence(self, players: Players) -> Evidence | None:
        """The players' evidence, or None if any query lacks evidence."""
        if self.coverage.missing_evidence:
            return None
        return self._owners_evidence if players is Players.OWNERS else self._documents_evidence

    @property
    def stake(self) -> float:
        """The most that one query can give a document."""
        return float(self._stakes[0])

    def having(self, verdict: Verdict) -> Flags:
        """The documents that are still there and have that verdict."""
        evidence = self.evidence(Players.DOCUMENTS)
        return ~self.corpus.deleted & (evidence is not None and evidence.having(verdict))

    @cached_property
    def corrected(self) -> Flags:
        """The documents that have been changed, and are not harmful as they are now."""
        corpus, rows = self.corpus, self.corpus.latest_row
        totals = self._tally.column("documents", corpus.n_rows)[rows]
        squares = self._tally.column("squares", corpus.n_rows)[rows]
        is_changed = np.bincount(corpus.document_of_row, minlength=corpus.n_ids) > 1
        return is_changed & (-totals <= margin(squares, self._allowances[:1]))

    def names(self, players: Players) -> Names:
        return self.corpus.owners if players is Players.OWNERS else self.corpus.ids

    def analyst(self, players: Players) -> tuple[float, float | None]:
        """The analyst's value, and its standard error if it is sampled."""
        scores = self.scores(players)
        stderr = max(scores.analyst_variance, 0) ** 0.5 / self._divisor
        return scores.analyst / self._divisor, None if scores.variances is None else stderr

    def present(self, players: Players) -> Ints:
        """The documents or owners that were in the corpus at some point while the queries came."""
        corpus, (first, last) = self.corpus, self._tally.versions or (0, 0)
        of_row = corpus.owner_of_row if players is Players.OWNERS else corpus.document_of_row
        return np.flatnonzero(np.bincount(of_row[(corpus.born <= last) & (first < corpus.died)]))

    def matching(self, label: str | None, owner: str | None, prefix: str | None) -> Flags | None:
        """The documents with this current label, owner and id prefix. None if no filter is set."""
        corpus = self.corpus
        matches = corpus.ids_starting_with(prefix) if prefix else None
        for text, names, of_row in (
            (label, corpus.labels, corpus.label_of_row),
            (owner, corpus.owners, corpus.owner_of_row),
        ):
            if text is not None:
                number = names.find(text)
                has_it = (of_row[corpus.latest_row] == number) & (number >= 0)
                matches = has_it if matches is None else matches & has_it
        return matches

    def containing(self, words: str) -> Flags:
        """The documents whose id starts with `words`, or whose text has them, ignoring case."""
        corpus, by_row = self.corpus, np.zeros(self.corpus.n_rows, bool)
        later = np.arange(len(corpus.first_texts or ()), corpus.n_rows, dtype=np.int32)
        for texts, rows in (
            (corpus.first_texts, slice(len(by_row) - len(later))),
            (corpus.text_column(later) if corpus.later_texts else None, later),
        ):
            if texts is not None:
                by_row[rows] = pc.match_substring(texts, words, ignore_case=True).fill_null(False)
        return corpus.ids_starting_with(words) | by_row[corpus.latest_row]

    @cached_property
    def negative(self) -> Flags:
        """The documents that are still there and have a negative value."""
        return (self.documents.totals < 0) & ~self.corpus.deleted

    def distribution(self, n_bins: int) -> dict[str, object]:
        """A histogram of the present documents' values, with 0 at the edge of a bin."""
        values = self.documents.totals[~self.corpus.deleted] / self._divisor
        low, high = values.min(initial=0), values.max(initial=0)
        width = (high - low) / (n_bins - 1) or 1.0
        first = np.floor(low / width)
        bins = np.minimum(np.floor(values / width) - first, n_bins - 1).astype(np.int64)
        return {
            "edges": ((first + np.arange(n_bins + 1)) * width).tolist(),
            "counts": np.bincount(bins, minlength=n_bins).tolist(),
            "negative": int((values < 0).sum()),
            "zero": int((values == 0).sum()),
            "positive": int((values > 0).sum()),
        }

    def table(self, which: Ints | None = None, players: Players = Players.DOCUMENTS) -> pa.Table:
        """Rows for the given documents or owners, or for all of them."""
        scores = self.scores(players)
        which = np.arange(len(scores.totals)) if which is None else which
        columns = {
            "id": self.names(players).column_of(which),
            "value": scores.totals[which] / self._divisor,
            "total": scores.totals[which],
        }
        if (stderr := scores.stderr(which)) is not None:
            columns |= {"stderr": stderr / self._divisor, "sampled": np.ones(len(which), bool)}
        describe = self._of_owners if players is Players.OWNERS else self._of_documents
        known = evidence_columns(self.evidence(players), which)
        return pa.table(columns | describe(which) | known)

    @cached_property
    def _stakes(self) -> Floats:
        return stakes_by_count(self._game, self.corpus)

    @property
    def _allowances(self) -> Floats:
        """What a typical query gives to a wanted player of 1, 2, ... K documents."""
        return self._stakes * (typical_gain(self._tally.sums, self.stake) / (self.stake or 1))

    @cached_property
    def _documents_evidence(self) -> Evidence:
        scores, squares = self.documents, self._by_document("squares")
        return Evidence(
            self.coverage.queries,
            scores.totals,
            # Sampling error also affects far documents, which the heads do not cover.
            squares if scores.variances is None else np.maximum(squares, scores.variances),
            self._by_document("retrieved"),
            self._by_document("relevant"),
            self._allowances[:1],
            self._game.task == "regression",
        )

    @cached_property
    def _owners_evidence(self) -> Evidence:
        n_owners, n_documents = self.corpus.n_owners, self._holdings[0]
        return Evidence(
            self.coverage.queries,
            self.owners.totals,
            self._tally.column("owner_squares", n_owners),
            self._by_owner("retrieved"),
            self._by_owner("relevant"),
            self._allowances[np.clip(n_documents, 1, self._game.k) - 1],
            self._game.task == "regression",
            self._tally.column("owner_products", n_owners),
        )

    def _by_owner(self, column: Column) -> Floats:
        """A column summed over each owner's rows, past and present."""
        by_row = self._tally.column(column, self.corpus.n_rows)
        return np.bincount(self.corpus.owner_of_row, by_row, self.corpus.n_owners).astype(float)

    def _by_document(self, column: Column) -> Floats:
        by_row = self._tally.column(column, self.corpus.n_rows)
        if self.corpus.n_rows == self.corpus.n_ids:
            return by_row
        return np.bincount(self.corpus.document_of_row, by_row, self.corpus.n_ids).astype(float)

    def _of_documents(self, which: Ints) -> dict[str, object]:
        corpus, columns = self.corpus, dict[str, object]()
        rows = corpus.latest_row[which]
        if corpus.has_labels:
            columns["label"] = corpus.labels.column_of(corpus.label_of_row[rows])
        if corpus.has_owners:
            columns["owner"] = corpus.owners.column_of(corpus.owner_of_row[rows])
        if corpus.has_texts:
            columns["text"] = as_strings(corpus.text_column(rows))
        return columns | {"deleted": corpus.deleted[which]}

    def _of_owners(self, which: Ints) -> dict[str, object]:
        counts, totals = self._holdings
        return {
            "documents": counts[which],
            "documents_value": totals[which] / self._divisor,
            "documents_total": totals[which],
        }

    @cached_property
    def _holdings(self) -> tuple[np.ndarray, np.ndarray]:
        """How many documents each owner has, and what documents earned while the owner had them."""
        corpus = self.corpus
        present = corpus.owner_of_row[corpus.latest_row[~corpus.deleted]]
        return np.bincount(present, minlength=corpus.n_owners), self._by_owner("documents")
