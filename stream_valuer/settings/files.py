"""How files are read."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from stream_valuer.settings.base import Settings, setting
from stream_valuer.settings.served import TrafficSettings


@dataclass(frozen=True)
class FileSettings(Settings):
    """Files. How to read a file whose layout cannot be told from its content."""

    id_column: str | None = setting(None, "The column with ids.")
    vector_column: str | None = setting(None, "The column with vectors, or the prefix of several.")
    text_column: str | None = setting(None, "The column with text.")
    label_column: str | None = setting(None, "The column with labels.")
    owner_column: str | None = setting(None, "The column with owners.")
    target_column: str | None = setting(None, "The column with regression targets.")
    relevant_column: str | None = setting(None, "The column with relevant document ids.")
    time_column: str | None = setting(None, "The column with query times.")
    encoding: str | None = setting(None, "The text encoding, such as cp1252.")
    delimiter: str | None = setting(None, "The character between the cells of a CSV file.")
    split: str = setting("test", "For a BEIR folder: which qrels file to read.")
    qrels: str | None = setting(
        None, "A file that says which documents each query id finds relevant."
    )
    class_codes: bool = setting(False, "Keep class codes as labels, though the file names them.")
    skip_bad: bool = setting(False, "Skip and list bad records, and go on with the rest.")


@dataclass(frozen=True)
class LogOptions:
    """All that says how to read a log."""

    files: FileSettings = field(default_factory=FileSettings)
    traffic: TrafficSettings = field(default_factory=TrafficSettings)
    graded: bool = False  # whether qrels keep their grades


def is_topic(path: Path) -> bool:
    """Whether an argument is kafka:TOPIC[:FORMAT], and not a file that happens to be named so."""
    return str(path).startswith("kafka:") and not os.path.lexists(path)
