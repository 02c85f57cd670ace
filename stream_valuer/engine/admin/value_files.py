"""Value files: every value as Parquet, with the offsets and counts that the values cover."""

import json
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path

import pyarrow.parquet as pq

from stream_valuer.engine.results.reading import read_report
from stream_valuer.engine.state.state import State
from stream_valuer.engine.valuation.corpus_version import games_of
from stream_valuer.files import PARTIAL_PREFIX, atomic_path
from stream_valuer.model.records import Players
from stream_valuer.store.manifest import list_value_files

FORMAT = 1
METADATA_KEY = "stream_valuer"


def write_value_file(state: State, keep: int) -> Path:
    """Write the documents' file, and the owners' of the same name, then retire old ones."""
    report, now = read_report(state), datetime.now(UTC)
    name = f"values-{now:%Y%m%dT%H%M%S.%f}Z.parquet"
    for players in reversed(games_of(report.corpus, state.manifest.game)):
        folder = state.layout.value_files / ("owners" if players is Players.OWNERS else "")
        folder.mkdir(parents=True, exist_ok=True)
        analyst, analyst_stderr = report.analyst(players)
        facts = {
            "format": FORMAT,
            "time": now.isoformat(),
            "identity": state.manifest.identity(),
            "corpus_version": report.corpus.version,
            "utility": report.utility,
            "analyst": analyst,
            "analyst_stderr": analyst_stderr,
            **asdict(report.coverage),
        }
        table = report.table(players=players)
        table = table.replace_schema_metadata({METADATA_KEY: json.dumps(facts)})
        with atomic_path(folder / name) as partial:
            pq.write_table(table, partial, compression="zstd", write_page_checksum=True)
        for old in [*list_value_files(folder)[:-keep], *folder.glob(f"{PARTIAL_PREFIX}*")]:
            old.unlink()
    return state.layout.value_files / name
