"""Give a log's queries the judgments of a qrels file."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import numpy as np
import pyarrow as pa

from stream_valuer.errors import InputError
from stream_valuer.formats.files.qrels import read_scores
from stream_valuer.formats.files.registry import read_table
from stream_valuer.formats.files.source import name_of
from stream_valuer.formats.traffic.queries import Judgments
from stream_valuer.model.arrays import list_of_items
from stream_valuer.model.ids import normal_ids, normal_url
from stream_valuer.model.traffic import TEXT, Kind, Traffic, count_ignored
from stream_valuer.settings.files import LogOptions


class Qrels:
    """Without `graded`, any grade above 0 counts as 1. With it, the highest does."""

    def __init__(self, paths: Sequence[Path], options: LogOptions) -> None:
        triples = [each for path in paths for each in read_scores(path, options.files, read_table)]
        low, high = options.traffic.scale or (0, max((score for *_, score in triples), default=1))
        is_graded = options.graded or options.traffic.scale
        query_ids = normal_ids(pa.array([query for query, *_ in triples], TEXT)).to_pylist()
        documents = normal_ids(pa.array([each for _, each, _ in triples], TEXT)).to_pylist()
        scores = [score for *_, score in triples]
        self.name = ", ".join(map(name_of, paths))
        self.grades: dict[str, dict[str, float]] = defaultdict(dict)
        for query_id, document, score in sorted(zip(query_ids, documents, scores, strict=True)):
            judged = self.grades[query_id]
            if score > high:
                raise InputError(f"{self.name} has the grade {score:g}. Correct --grade-scale.")
            if score > low:
                judged[document] = (score - low) / (high - low) if is_graded else 1.0
        self.grades = dict(self.grades)

    def apply(self, traffic: Traffic) -> None:
        """Add the judgments, and leave out the queries that have none, as trec_eval does."""
        records = traffic.records
        judged = [self.grades.get(each) for each in records.column("id").to_pylist()]
        is_kept = np.array([each is not None for each in judged], bool)
        kinds = records.numbers("kind")
        if is_kept.any():
            traffic.usage.flags.update([("qrels", ""), ("grade_scale", "")])
        if len(left_out := np.flatnonzero(~is_kept)):
            count_ignored(traffic.ignored, "query without judgments", len(left_out))
            traffic.usage.unjudged_id = records.column("id")[left_out[0]].as_py()

        judgments, (starts, ids) = Judgments(), records.lists("judged")
        judgments.add(list_of_items(starts), ids, records.lists("grades")[1].to_numpy())
        rows = np.flatnonzero(is_kept & (kinds != Kind.FEEDBACK))
        maps = [judged[row] or {} for row in rows.tolist()]
        if len(pieces := np.flatnonzero(kinds[rows] != Kind.QUERY)):
            starts, ids = records.take(rows[pieces]).lists("ranking")
            shown = normal_ids(ids, urls=True).to_pylist()
            query_ids = records.column("id").take(rows[pieces]).to_pylist()
            for at, query_id, (start, end) in zip(pieces, query_ids, pairwise(starts), strict=True):
                maps[at] = self._grades_of(query_id, shown[start:end])
        judgments.add_maps(rows, maps)
        traffic.records = records.replace(**judgments.columns(is_kept)).take(is_kept)

    def _grades_of(self, query_id: str, documents: list[str]) -> dict[str, float]:
        """A page or an impression takes only the grades of its own documents.

        Addresses are matched loosely here. The join decides whether two spellings are one document.
        """
        grades, spellings = self.grades[query_id], self._spellings[query_id]
        return {key: grades[key] for each in documents for key in spellings.get(each, ())}

    @cached_property
    def _spellings(self) -> dict[str, dict[str, list[str]]]:
        found: dict[str, dict[str, list[str]]] = {query_id: {} for query_id in self.grades}
        for query_id, grades in self.grades.items():
            for key in grades:
                found[query_id].setdefault(normal_url(key), []).append(key)
        return found
