"""Building one kind of index and checking it, or trying them all and keeping the fastest."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
from msgspec.structs import replace

from stream_valuer.errors import InputError
from stream_valuer.files import remove
from stream_valuer.model.arrays import Vectors
from stream_valuer.model.records import Progress
from stream_valuer.search.distances import CorpusVectors
from stream_valuer.search.indexes.base import BuildJob
from stream_valuer.search.indexes.calibration import CalibrationSample
from stream_valuer.search.indexes.manifest import IndexReport, Trial
from stream_valuer.search.indexes.registry import BACKENDS, SLOW_TO_BUILD, TINY_CORPUS
from stream_valuer.settings import IndexSettings

_FIRST_PILOT, _PILOT_GROWTH = 2000, 5
_PILOT_LEAD = 1.5  # an index slows as the corpus grows, so a pilot must win by this factor


@dataclass(frozen=True)
class Builder:
    """Builds indexes of one corpus, all tuned on one sample and checked on another."""

    tuning: CalibrationSample
    held_out: CalibrationSample
    real_queries: Vectors | None
    settings: IndexSettings
    progress: Progress

    @classmethod
    def prepare(
        cls,
        corpus: CorpusVectors,
        n_neighbors: int,
        real_queries: Vectors | None,
        settings: IndexSettings,
        progress: Progress,
    ) -> Self:
        progress("Finding a sample's true neighbours", 0, None)
        tuning, held_out = CalibrationSample.draw(corpus, n_neighbors, real_queries).halves()
        return cls(tuning, held_out, real_queries, settings, progress)

    def build(self, folder: Path) -> IndexReport:
        """Write the index that the settings ask for into an empty folder."""
        if self.settings.index == "auto":
            return self._build_fastest(folder)
        if self.settings.index == "default":
            return self._build_default(folder)
        return self._build(self.settings.index, folder, timed=False)

    def _build(self, kind: str, folder: Path, *, timed: bool) -> IndexReport:
        corpus, target = self.tuning.corpus, self.settings.recall
        job = BuildJob(corpus, self.tuning, self.settings, self.progress)
        parameters = BACKENDS[kind].build(folder, job)
        self.progress(f"Checking {kind}", 0, None)
        backend = BACKENDS[kind](folder, corpus, parameters)
        recall = float(self.held_out.recalls(backend.fill).mean())
        if recall < target:
            job.notes.append(
                f"The {kind} index reached a recall of {recall:.3f}, short of the target of "
                f"{target:g}. Live values are less accurate until they are settled. "
                "Use --index auto, or --index flat, which is exact."
            )
        trials = [Trial(kind, recall, self.held_out.rate(backend.fill))] if timed else []
        return IndexReport(kind, recall, len(corpus), parameters, trials, job.notes)

    def _build_default(self, folder: Path) -> IndexReport:
        if len(self.tuning.corpus) <= TINY_CORPUS:
            report = self._build("flat", folder, timed=False)
            choice = f"Up to {TINY_CORPUS:,} documents, no index beats a scan."
        elif (report := self._build_fastest(folder, preferred="annoy")).kind == "annoy":
            choice = "Annoy beats a scan here. `--index auto` may find a faster index still."
        else:
            choice = "Annoy does not beat a scan here, so this is what `--index auto` would take."
        return replace(report, choice=choice)

    def _build_fastest(self, folder: Path, preferred: str | None = None) -> IndexReport:
        """Try each kind of index, and keep the fastest that meets the recall target.

        The `preferred` kind is tried right after the scan. If it wins, no other kind is tried.
        """
        trials: list[Trial] = []
        reports: list[IndexReport] = []  # those that meet the target, slowest first
        for kind in sorted(BACKENDS, key=lambda kind: kind not in ("flat", preferred)):
            if reports and reports[-1].kind == preferred:
                break
            to_beat = reports[-1].trials[0].queries_per_second if reports else 0.0
            try:
                if kind in SLOW_TO_BUILD and (lost := self._lost_pilot(kind, folder, to_beat)):
                    trials.append(lost)
                    continue
                (folder / kind).mkdir()
                report = self._build(kind, folder / kind, timed=True)
            except InputError as error:
                trials.append(Trial(kind, 0.0, 0.0, str(error)))
                continue
            (trial,) = report.trials
            if trial.recall < self.settings.recall:
                trial = replace(trial, note="short of the recall target")
            elif trial.queries_per_second > to_beat:
                reports.append(report)
            trials.append(trial)
        for path in list((folder / reports[-1].kind).iterdir()):
            path.rename(folder / path.name)
        for kind in BACKENDS:
            remove(folder / kind)
        return replace(reports[-1], trials=trials)

    def _lost_pilot(self, kind: str, folder: Path, to_beat: float) -> Trial | None:
        """Build *pilot* indexes on ever larger samples of the corpus, to spot a slow kind early.

        Returns the trial of the first pilot that is too slow, or None if all are fast enough.
        """
        corpus, n = self.tuning.corpus, self.tuning.n
        shuffled = np.random.default_rng(0).permutation(corpus.rows)
        size = max(_FIRST_PILOT, 4 * n)
        while 2 * size <= len(corpus):
            subset = CorpusVectors(corpus.vectors, shuffled[:size], corpus.metric)
            pilot = self.prepare(subset, n, self.real_queries, self.settings, self.progress)
            (folder / kind).mkdir()
            (trial,) = pilot._build(kind, folder / kind, timed=True).trials
            remove(folder / kind)
            if trial.queries_per_second < to_beat * _PILOT_LEAD:
                return replace(trial, note=f"on {size:,} documents only; slower on more")
            size *= _PILOT_GROWTH
        return None
