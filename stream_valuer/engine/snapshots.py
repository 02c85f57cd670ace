"""Snapshot files: every value as Parquet, with the offsets and counts that it stands on."""

import json
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path

import pyarrow.parquet as pq

from stream_valuer.engine.engine import Engine
from stream_valuer.engine.reading import read_report
from stream_valuer.files import PARTIAL_PREFIX, atomic_path

FORMAT = 1
METADATA_KEY = "stream_valuer"


def list_snapshots(folder: Path) -> list[Path]:
    """Oldest first."""
    return sorted(folder.glob("values-*.parquet"))


def write_snapshot(engine: Engine, keep: int) -> Path:
    """Write the documents' file, and the owners' of the same name, then retire old ones."""
    with engine.timed("snapshot"):
        report, now = read_report(engine), datetime.now(UTC)
        name = f"values-{now:%Y%m%dT%H%M%S.%f}Z.parquet"
        for owners in (True, False) if report.corpus.has_owners else (False,):
            folder = engine.layout.snapshots / "owners" if owners else engine.layout.snapshots
            folder.mkdir(parents=True, exist_ok=True)
            analyst, analyst_stderr = report.analyst(owners=owners)
            facts = {
                "format": FORMAT,
                "time": now.isoformat(),
                "identity": engine.manifest.identity(),
                "corpus_version": report.corpus.version,
                "utility": report.utility,
                "analyst": analyst,
                "analyst_stderr": analyst_stderr,
                **asdict(report.coverage),
            }
            table = report.table(owners=owners)
            table = table.replace_schema_metadata({METADATA_KEY: json.dumps(facts)})
            with atomic_path(folder / name) as partial:
                pq.write_table(table, partial, compression="zstd", write_page_checksum=True)
            for old in [*list_snapshots(folder)[:-keep], *folder.glob(f"{PARTIAL_PREFIX}*")]:
                old.unlink()
    return engine.layout.snapshots / name
