"""The live path: K* neighbours from the index, and the truncated recursion on them."""

import numpy as np

from stream_valuer.arrays import Floats, Floats32, Vectors
from stream_valuer.compute import map_slices
from stream_valuer.engine.moment import Moment, add_up
from stream_valuer.games.plan import Plan, live_plan
from stream_valuer.games.play import play
from stream_valuer.games.types import Goals, Shares
from stream_valuer.records import Ranking
from stream_valuer.search.far_tail import FarTail
from stream_valuer.search.index import Index
from stream_valuer.search.searcher import Searcher
from stream_valuer.store.manifest import Manifest
from stream_valuer.store.tally import RunningTally

_QUERIES_WORTH_A_THREAD = 64


class LivePath:
    """Values queries against one version of the corpus. It never changes once it is made."""

    def __init__(
        self,
        manifest: Manifest,
        moment: Moment,
        vectors: Floats32,
        index: Index,
        far: FarTail | None,
    ) -> None:
        game = self._game = manifest.game
        self.moment = moment
        self.searcher = Searcher(index, vectors, moment.rows, game.metric)
        self._n_neighbors = manifest.settings.n_neighbors(game)
        self._far = far
        # A corpus smaller than K* has no rank K* to cut at.
        self._paper_tail = (
            manifest.settings.tail == "paper"
            and game.is_linear
            and len(moment.rows) >= self._n_neighbors
        )
        n_ranked = max(1, min(self._n_neighbors, len(moment.rows)))
        self._plan = live_plan(game, manifest.sampling, n_documents=n_ranked, n_owners=None)
        self._owners_plan: Plan | None = None
        if moment.corpus.has_owners:
            n_owners = max(1, min(n_ranked, moment.n_active_owners))
            self._owners_plan = live_plan(
                game, manifest.sampling, n_documents=n_ranked, n_owners=n_owners
            )

    def search(self, vectors: Vectors) -> Ranking:
        distances = self._game.weights == "distance"
        return self.searcher.nearest(vectors, self._n_neighbors, distances=distances)

    def value(self, vectors: Vectors, ranking: Ranking, goals: Goals) -> RunningTally:
        """The live contribution of some queries."""
        if not len(self.moment.rows):
            return self.moment.tally(len(goals), None, None)

        def work(part: slice) -> tuple[Shares, Shares | None, Floats | None]:
            return self._value_part(vectors[part], ranking[part], goals[part])

        threads = map_slices(work, len(goals), min_items=_QUERIES_WORTH_A_THREAD)
        documents = add_up([shares for shares, _, _ in threads])
        owners = [shares for _, shares, _ in threads if shares is not None]
        tally = self.moment.tally(len(goals), documents, add_up(owners) if owners else None)
        if slots := [slots for _, _, slots in threads if slots is not None]:
            tally.columns["far"] = np.sum(slots, axis=0)
        return tally

    def _value_part(
        self, vectors: Vectors, ranking: Ranking, goals: Goals
    ) -> tuple[Shares, Shares | None, Floats | None]:
        players, owners, slots = self.moment.players, None, None
        documents = self.moment.no_shares(of_owners=False, sampled=not self._plan.exact)
        play(self._plan, ranking, goals, players, documents, paper_tail=self._paper_tail)
        if self._far is not None and len(self.moment.rows) > self._n_neighbors:
            slots = np.zeros(self._far.n_slots)
            gained = self._far.add(vectors, ranking.rows, goals.labels, documents.totals, slots)
            if self._game.analyst:
                documents.analyst -= gained
        if self._owners_plan is not None:
            owners = self.moment.no_shares(of_owners=True, sampled=not self._owners_plan.exact)
            play(self._owners_plan, ranking, goals, players, owners)
        return documents, owners, slots
