"""Give a log's queries the judgments of a qrels file."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa

from stream_valuer.errors import InputError
from stream_valuer.formats.files.qrels import read_scores
from stream_valuer.formats.files.registry import read_table
from stream_valuer.formats.files.source import name_of
from stream_valuer.formats.traffic.queries import Judgments
from stream_valuer.model.arrays import list_of_items
from stream_valuer.model.ids import normal_ids
from stream_valuer.model.traffic import TEXT, Kind, Traffic, count_ignored
from stream_valuer.settings.files import LogOptions


class Qrels:
    """Without `graded`, any grade above 0 counts as 1. With it, the highest does."""

    def __init__(self, paths: Sequence[Path], options: LogOptions) -> None:
        triples = [each for path in paths for each in read_scores(path, options.files, read_table)]
        low, high = options.traffic.scale or (0, max((score for *_, score in triples), default=1))
        is_graded = options.graded or options.traffic.scale
        query_ids = normal_ids(pa.array([query for query, *_ in triples], TEXT)).to_pylist()
        self.name = ", ".join(map(name_of, paths))
        self.grades: dict[str, dict[str, float]] = defaultdict(dict)
        for query_id, (_, document, score) in sorted(zip(query_ids, triples, strict=True)):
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
        if (is_piece := kinds[rows] != Kind.QUERY).any():  # each takes only its own documents
            rankings = records.column("ranking").take(rows).to_pylist()
            for at in np.flatnonzero(is_piece).tolist():
                maps[at] = {key: maps[at][key] for key in rankings[at] if key in maps[at]}
        judgments.add(
            np.repeat(rows, [len(each) for each in maps]),
            pa.array([key for each in maps for key in each], TEXT),
            np.array([grade for each in maps for grade in each.values()], np.float64),
        )
        traffic.records = records.replace(**judgments.columns(is_kept)).take(is_kept)
