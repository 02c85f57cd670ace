"""`flat`: an exact scan. It has no files of its own."""

from pathlib import Path

from stream_valuer.search.backends.base import Backend, Job
from stream_valuer.search.distances import Roster
from stream_valuer.search.manifest import Parameters
from stream_valuer.search.scan import Scanner
from stream_valuer.search.shortlist import Shortlist


class Flat(Backend):
    def __init__(self, folder: Path, corpus: Roster, parameters: Parameters) -> None:
        self._scanner = Scanner(corpus.vectors, corpus.rows, corpus.metric)

    @classmethod
    def build(cls, folder: Path, job: Job) -> Parameters:
        return {}

    def fill(self, shortlist: Shortlist, surplus: float = 1.0) -> None:
        self._scanner.fill(shortlist)
