"""The live path: K* neighbours from the index, and the truncated recursion on them."""

import numpy as np

from stream_valuer.compute import map_slices
from stream_valuer.engine.state.indexed_corpus import Searchable
from stream_valuer.engine.state.transaction import Transaction
from stream_valuer.engine.valuation.corpus_version import CorpusVersion, add_up
from stream_valuer.engine.valuation.evidence import Asked, head_evidence
from stream_valuer.engine.valuation.single_queries import play_with_moments
from stream_valuer.games.plan import Plan, live_plan
from stream_valuer.games.play import play
from stream_valuer.games.types import Judgments, Shares
from stream_valuer.model.arrays import Floats, Vectors
from stream_valuer.model.records import Players, Queries, Ranking
from stream_valuer.search.searcher import Searcher
from stream_valuer.store.manifest import StoreManifest
from stream_valuer.store.tally import Sums, Tally

_QUERIES_WORTH_A_THREAD = 64


class LivePath:
    """Values queries against one version of the corpus. It never changes once it is made."""

    def __init__(self, manifest: StoreManifest, searchable: Searchable) -> None:
        game = self._game = manifest.game
        self.searchable = searchable
        version = self.version = CorpusVersion(searchable.corpus, game)
        self.searcher = Searcher(searchable.index, searchable.vectors, version.rows, game.metric)
        self._n_neighbors = manifest.settings.n_neighbors(game)
        self._far = searchable.far
        # A corpus smaller than K* has no rank K* to cut at.
        self._paper_tail = manifest.has_paper_tail and len(version.rows) >= self._n_neighbors
        n_ranked = max(1, min(self._n_neighbors, len(version.rows)))
        self._plan = live_plan(game, manifest.sampling, n_documents=n_ranked, n_owners=None)
        self._owners_plan: Plan | None = None
        if Players.OWNERS in version.games:
            n_owners = max(1, min(n_ranked, version.n_active_owners))
            self._owners_plan = live_plan(
                game, manifest.sampling, n_documents=n_ranked, n_owners=n_owners
            )

    def warm_up(self) -> None:
        """Compile the kernels on a made-up query."""
        vectors, nothing = np.array(self.searchable.vectors[:1]), np.zeros(1)
        query = Queries(vectors, [None], [None], nothing, nothing, [None], [None], nothing > 0)
        offsets = np.zeros(1, np.int64)
        asked = Asked.of(query, offsets, nothing, keep_text=False)
        self.value(vectors, self.search(vectors), self.version.judgments(query, offsets), asked)

    def search(self, vectors: Vectors) -> Ranking:
        distances = self._game.needs_distances
        return self.searcher.nearest(vectors, self._n_neighbors, distances=distances)

    def value(
        self, vectors: Vectors, ranking: Ranking, judgments: Judgments, asked: Asked
    ) -> Tally:
        """The live contribution of some queries, with their evidence."""
        if not len(self.version.rows):
            nothing = self.version.tally(len(judgments), None, None).pack()
            return nothing.beside(Tally(Sums(evidence_queries=len(judgments))))

        def work(which: slice) -> tuple[Shares, Shares | None, Floats | None]:
            return self._value_slice(vectors[which], ranking[which], judgments[which])

        threads = map_slices(work, len(judgments), min_items=_QUERIES_WORTH_A_THREAD)
        documents = add_up([shares for shares, _, _ in threads])
        owners = [shares for _, shares, _ in threads if shares is not None]
        tally = self.version.tally(len(judgments), documents, add_up(owners) if owners else None)
        if slots := [slots for _, _, slots in threads if slots is not None]:
            tally.columns["far"] = np.sum(slots, axis=0)
        evidence = head_evidence(self.version, self._game, ranking, judgments, asked)
        return tally.pack().beside(evidence)

    def _value_slice(
        self, vectors: Vectors, ranking: Ranking, judgments: Judgments
    ) -> tuple[Shares, Shares | None, Floats | None]:
        attributes, owners, slots = self.version.attributes, None, None
        documents = self.version.no_shares(Players.DOCUMENTS, sampled=not self._plan.exact)
        play(self._plan, ranking, judgments, attributes, documents, paper_tail=self._paper_tail)
        if self._far is not None and len(self.version.rows) > self._n_neighbors:
            slots = np.zeros(self._far.n_slots)
            gained = self._far.add(vectors, ranking.rows, judgments.labels, documents.totals, slots)
            if self._game.analyst:
                documents.analyst -= gained
        if self._owners_plan is not None:
            owners = self.version.no_shares(Players.OWNERS, sampled=not self._owners_plan.exact)
            play_with_moments(self._owners_plan, ranking, judgments, attributes, owners)
        return documents, owners, slots


class LivePaths:
    """Keeps the live path between transactions, until the corpus or its index changes."""

    def __init__(self, manifest: StoreManifest) -> None:
        self._manifest = manifest
        self._path: LivePath | None = None

    def of(self, transaction: Transaction) -> LivePath:
        searchable = transaction.searchable()
        if self._path is None or self._path.searchable is not searchable:
            self._path = LivePath(self._manifest, searchable)
        return self._path
