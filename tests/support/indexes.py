"""Looking at an index without the searcher that the product puts around it."""

from stream_valuer.search.distances import CorpusVectors
from stream_valuer.search.indexes.manifest import read_manifest
from stream_valuer.search.shortlist import search


def read_report(folder):
    return read_manifest(folder).report


def candidates(index, vectors, metric, queries, n):
    """The bare search, on all cores: `n` rows per query, padded with -1 if it finds fewer."""
    corpus = CorpusVectors(vectors, index.rows, metric)
    backend, _ = index.covering(corpus)
    return search(corpus, queries, n, backend.fill)[0]
