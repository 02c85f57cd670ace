"""The corpus at one version, and queries' labels and ids, as the numbers that the games use."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from stream_valuer.games.types import Judgments, RowAttributes, Shares
from stream_valuer.model.arrays import Floats, Ints, Ints32
from stream_valuer.model.corpus import ABSENT, Corpus
from stream_valuer.model.labels import LabelMatcher
from stream_valuer.model.records import Players, Queries
from stream_valuer.settings import Game
from stream_valuer.store.tally import RunningTally


@dataclass
class OwnerShares(Shares):
    """Owners' totals, with the sums of squares and products from `play_with_moments`."""

    squares: Floats = field(init=False)
    products: Floats = field(init=False)

    def __post_init__(self) -> None:
        self.squares, self.products = np.zeros((2, len(self.totals)))

    def add(self, other: Shares) -> None:
        assert isinstance(other, OwnerShares)
        super().add(other)
        self.squares += other.squares
        self.products += other.products


class CorpusVersion:
    """The rows and owners that play at one version of the corpus."""

    def __init__(self, corpus: Corpus, game: Game, number: int | None = None) -> None:
        self.corpus = corpus
        self.number = corpus.version if number is None else number
        self._row_of_document = corpus.row_of_document(self.number)
        self.rows: Ints32 = corpus.rows_at(self.number)
        if game.task == "regression":
            numbers = corpus.labels.as_numbers()[corpus.label_of_row]
        else:
            numbers = np.zeros(corpus.n_rows)
        self.games = games_of(corpus, game)
        labels, classes = corpus.label_of_row, None
        owners = corpus.owner_of_row if Players.OWNERS in self.games else None
        if game.utility != "precision":
            classes = np.setdiff1d(labels[self.rows], [ABSENT]).astype(np.int32)
        self.attributes = RowAttributes(labels, numbers, owners, corpus.n_owners, classes)

    @property
    def n_active_owners(self) -> int:
        """How many owners have documents at this version."""
        return int(np.count_nonzero(np.bincount(self.corpus.owner_of_row[self.rows])))

    def judgments(self, queries: Queries, seeds: Ints) -> Judgments:
        """Labels and ids as numbers. A relevant id that no document has is left out."""
        starts = np.zeros(len(queries) + 1, np.int64)
        rows, grades = [], []
        for number, relevant in enumerate(queries.relevant, 1):
            for document_id, grade in (relevant or {}).items():
                if (row := self._row(document_id)) != ABSENT:
                    rows.append(row)
                    grades.append(grade)
            starts[number] = len(rows)
        return Judgments(
            labels=self.corpus.labels.find_all(self._matched(queries.labels)),
            targets=np.array(queries.targets),
            relevant_starts=starts,
            relevant_rows=np.array(rows, np.int32),
            relevant_grades=np.array(grades, np.float64),
            seeds=seeds,
        )

    def no_shares(self, players: Players, *, sampled: bool) -> Shares:
        if players is Players.OWNERS:
            return OwnerShares.zeros(self.corpus.n_owners, sampled)
        return Shares.zeros(self.corpus.n_rows, sampled)

    def tally(
        self, n_queries: int, documents: Shares | None, owners: Shares | None
    ) -> RunningTally:
        """One tally from the documents' game and the owners' game, played on the same queries."""
        tally = RunningTally()
        sums, tally.versions = tally.sums, (self.number, self.number)
        sums.queries = n_queries
        if owners is not None:
            assert isinstance(owners, OwnerShares)
            tally.columns["owners"] = owners.totals
            tally.columns["owner_squares"] = owners.squares
            tally.columns["owner_products"] = owners.products
            sums.utility, sums.owners_analyst = float(owners.utility), float(owners.analyst)
            if owners.variances is not None:
                tally.columns["owner_variances"] = owners.variances
                sums.owners_analyst_variance = float(owners.analyst_variance)
                sums.owners_sampled_queries = n_queries
        if documents is not None:
            tally.columns["documents"] = documents.totals
            sums.utility, sums.analyst = float(documents.utility), float(documents.analyst)
            if documents.variances is not None:
                tally.columns["document_variances"] = documents.variances
                sums.analyst_variance = float(documents.analyst_variance)
                sums.sampled_queries = n_queries
        return tally

    def _matched(self, labels: list[str | None]) -> list[str | None]:
        return self._matcher.match_all(labels) if any(labels) else labels

    @cached_property
    def _matcher(self) -> LabelMatcher:
        return LabelMatcher(self.corpus.labels_of(self.rows))

    def _row(self, document_id: str) -> int:
        document = self.corpus.ids.find(document_id)
        is_known = 0 <= document < len(self._row_of_document)
        return int(self._row_of_document[document]) if is_known else ABSENT


def games_of(corpus: Corpus, game: Game) -> list[Players]:
    """The players that get values: documents, and owners if the corpus and game have them."""
    return corpus.games if game.values_owners else [Players.DOCUMENTS]


def add_up(shares: list[Shares]) -> Shares:
    """Add all the shares into the first, and return it."""
    for each in shares[1:]:
        shares[0].add(each)
    return shares[0]


def count_unknown(queries: Queries, judgments: Judgments) -> tuple[int, int]:
    """How many relevant ids, and how many queries' labels, matched nothing."""
    n_ids = sum(map(len, filter(None, queries.relevant))) - len(judgments.relevant_rows)
    return n_ids, int((judgments.labels == ABSENT).sum()) - queries.labels.count(None)


def unknown_warnings(n_ids: int, n_labels: int, n_queries: int) -> list[str]:
    """Warn of labels and ids that no document has. They are valid, but often a mistake."""
    warnings = []
    if 2 * n_labels > n_queries:
        warnings.append(
            f"{n_labels:,} of {n_queries:,} queries have a label that no document has, so they "
            "add nothing. Check their spelling, and that both sides have names or both have codes."
        )
    if n_ids:
        warnings.append(f"{n_ids:,} of the relevant ids are unknown: no document has them.")
    return warnings
