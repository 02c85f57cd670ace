"""Exact values for a fixed corpus and a fixed set of queries, with no store."""

import threading
from collections.abc import Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from stream_valuer.corpus import Corpus
from stream_valuer.engine.results.report import Coverage, Report
from stream_valuer.engine.valuation.corpus_version import CorpusVersion
from stream_valuer.engine.valuation.evidence import HeadCollector
from stream_valuer.engine.valuation.exact import make_ranker, value_in_full
from stream_valuer.engine.valuation.self_matches import (
    own_rows,
    self_match_warnings,
    without_own_rows,
)
from stream_valuer.engine.valuation.unknowns import count_unknown, unknown_warnings
from stream_valuer.errors import InputError
from stream_valuer.records import (
    Documents,
    Players,
    Progress,
    Queries,
    Ranking,
    no_progress,
)
from stream_valuer.settings import Game, Sampling
from stream_valuer.store.tally import RunningTally


def value_once(
    documents: Documents,
    queries: Queries,
    game: Game,
    sampling: Sampling,
    *,
    games: Sequence[Players],
    progress: Progress = no_progress,
    ignore_identical_ids: bool = False,
) -> tuple[Report, list[str]]:
    """The result, and warnings about the input."""
    if not len(queries):
        raise InputError("There are no queries. Values are a mean over at least one.")
    if Players.OWNERS in games and documents.owners is None:
        raise InputError("The corpus has no owners. Give its documents an `owner` column.")
    texts = None if documents.texts is None else pa.array(documents.texts, pa.large_string())
    corpus = Corpus.first(documents.ids, documents.labels, documents.owners, texts)
    version, seeds = CorpusVersion(corpus, game), np.arange(len(queries))
    lock, n_done = threading.Lock(), 0

    def watch(heads: HeadCollector, which: slice, ranking: Ranking) -> None:
        nonlocal n_done
        heads.see(which, ranking)
        with lock:
            n_done += len(ranking.rows)
            progress("Valuing", n_done, len(queries))

    ranker = make_ranker(documents.vectors, game)
    n_ids, n_labels = count_unknown(queries, version.judgments(queries, seeds))
    own, tally = own_rows(version, queries), RunningTally()
    notes = [] if ignore_identical_ids else self_match_warnings(own, documents.vectors, queries)
    for met, which in (
        without_own_rows(version, own) if ignore_identical_ids else [(version, seeds)]
    ):
        some = queries[which] if ignore_identical_ids else queries
        heads = HeadCollector(met, game, met.judgments(some, which))
        tally.add(
            value_in_full(
                ranker,
                met,
                some,
                which,
                game,
                sampling,
                games=games,
                watch=partial(watch, heads),
                n_planned=len(queries),
            )
        )
        heads.add_to(tally)
    report = Report(corpus, tally, Coverage(len(queries), len(queries)), game)
    return report, notes + unknown_warnings(n_ids, n_labels, len(queries))
