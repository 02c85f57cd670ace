"""Evidence from served rankings, as feedback replaces a query's contribution."""

import numpy as np

from stream_valuer.engine.results.report import Coverage, Report
from stream_valuer.engine.served.join import Join
from stream_valuer.engine.served.values import value_rankings
from stream_valuer.engine.valuation.corpus_version import CorpusVersion
from stream_valuer.model.corpus import Corpus
from stream_valuer.model.traffic import DocumentNumbers, Feedback, GradedRankings, ServedQuery
from stream_valuer.settings import Game
from stream_valuer.settings.served import ServedSettings
from stream_valuer.store.tally import RunningTally


def test_a_later_contribution_replaces_the_earlier_one():
    game, settings, ids = Game(k=1), ServedSettings(), list("abc")
    corpus = Corpus.first(ids, None, ["x", "x", "y"])
    attributes, total, states = CorpusVersion(corpus, game).attributes, RunningTally(), {}
    batches = [
        [("q", ServedQuery(ids, "q", text="why")), ("r", ServedQuery(ids[::-1], "r"))],
        [("q", Feedback("q", "b"))],  # a gets -1/2, and b 1/2
        [("q", Feedback("q", "a"))],  # both get 1/2
    ]
    for offset, batch in enumerate(batches):
        join = Join(settings, DocumentNumbers(ids), keep_text=True)
        for key, record in batch:
            states[key] = join.add(states.get(key, []), record, offset, 5.0)
        signs = np.repeat([1.0, -1.0], [len(join.added), len(join.taken_back)])
        rankings = GradedRankings.of(join.added + join.taken_back, game.k)
        tally = value_rankings(rankings, game, settings, attributes, corpus.labels).tally(signs)
        total.add(tally)
        total.keep_examples(tally)
    table = Report(corpus, total, Coverage(2, 2), game).table().to_pydict()
    assert (table["retrieved"], table["relevant"]) == ([1, 0, 1], [1, 1, 0])
    assert np.allclose(table["traffic_stderr"], np.array([0.25, 0.25, 0]) / 2**0.5)
    assert total.columns["owner_squares"].tolist() == [1.0]
    examples = total.pack().examples
    assert sorted(examples.entry_array().tolist()) == [(0, 0, 0.5, 0), (1, 0, 0.5, 1)]
    assert (examples.ids, examples.texts) == (["q"], ["why"])
