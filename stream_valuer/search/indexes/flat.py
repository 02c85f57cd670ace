"""`flat`: an exact scan. It has no files of its own."""

from pathlib import Path

from stream_valuer.search.distances import CorpusVectors
from stream_valuer.search.exact.scan import Scanner
from stream_valuer.search.indexes.base import BuildJob, IndexBackend
from stream_valuer.search.indexes.manifest import Parameters
from stream_valuer.search.shortlist import Shortlist


class FlatBackend(IndexBackend):
    def __init__(self, folder: Path, corpus: CorpusVectors, parameters: Parameters) -> None:
        self._scanner = Scanner(corpus.vectors, corpus.rows, corpus.metric)

    @classmethod
    def build(cls, folder: Path, job: BuildJob) -> Parameters:
        return {}

    def fill(self, shortlist: Shortlist, surplus: float = 1.0) -> None:
        self._scanner.fill(shortlist)
