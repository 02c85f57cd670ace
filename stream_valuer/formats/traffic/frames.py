"""A log in a pandas or polars frame or an Arrow table, read by the rules for a table in a file."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from stream_valuer.errors import InputError
from stream_valuer.formats.batch import Places
from stream_valuer.formats.fields.cells import is_missing
from stream_valuer.formats.traffic.envelopes import Envelopes
from stream_valuer.formats.traffic.messages import flagged_paths, may_wrap, open_records
from stream_valuer.formats.traffic.raw import RawLog
from stream_valuer.formats.traffic.reader import read_traffic
from stream_valuer.formats.traffic.survey import Survey
from stream_valuer.model.traffic import Traffic
from stream_valuer.settings.served import TrafficSettings

_SURVEY_SIZE = 8192


def is_frame(log: Any) -> bool:
    """A series can be read as a stream too, but has no columns."""
    has = partial(hasattr, type(log))
    return (has("__arrow_c_stream__") or has("iloc")) and (has("columns") or has("schema"))


class FramePart:
    travels = False

    def __init__(self, name: str, frame: Any, settings: TrafficSettings) -> None:
        self.name, self._settings = name, settings
        self._columns = _columns_of(frame, name)
        self._n_rows = min(map(len, self._columns.values()), default=0)
        if not self._n_rows:
            raise InputError(f"{name} holds no records. Check what made it, or leave it out.")
        self._survey = Survey(lambda: self._raw_batches(_SURVEY_SIZE))

    def batches(self, size: int) -> Iterator[Traffic]:
        for raw in self._raw_batches(size):
            yield read_traffic(raw, self._settings, self._survey)

    def _raw_batches(self, size: int) -> Iterator[RawLog]:
        envelopes = Envelopes(self._settings, is_file=True)
        has_objects = any(isinstance(each, np.ndarray) for each in self._columns.values())
        for start in range(0, self._n_rows, size):
            rows = range(start, min(start + size, self._n_rows))
            wraps = may_wrap(self._records(rows[:4]), envelopes)
            if wraps or has_objects:
                raw = open_records(self._records(rows), dict, self._settings, envelopes)
                raw.is_table = not wraps
            else:
                columns = {
                    key: column[rows.start : rows.stop].combine_chunks()
                    for key, column in self._columns.items()
                }
                raw = RawLog.of_table(columns, len(rows), flagged_paths(self._settings))
            raw.place = Places(f"{self.name}, row", rows).__getitem__
            yield raw

    def _records(self, rows: range) -> list[dict[str, Any]]:
        columns = (column[rows.start : rows.stop] for column in self._columns.values())
        cells = (
            map(_plain, each) if isinstance(each, np.ndarray) else each.to_pylist()
            for each in columns
        )
        return [dict(zip(self._columns, row, strict=True)) for row in zip(*cells, strict=True)]


def _columns_of(frame: Any, name: str) -> dict[str, Any]:
    """Each as a chunked Arrow array or, where Arrow would change its cells, as Python objects."""
    if hasattr(frame, "iloc"):
        # A named index is a column, as it is in a file that pandas writes.
        levels = [each for each in frame.index.names if each is not None]
        named = [(key, frame.index.get_level_values(key)) for key in levels if key not in frame]
        columns = [(str(key), _from_pandas(cells)) for key, cells in [*named, *frame.items()]]
    else:
        table = frame.to_arrow() if hasattr(frame, "to_arrow") else pa.table(frame)
        columns = list(zip(table.column_names, table.columns, strict=True))
    keys = [key for key, _ in columns]
    for key in keys:
        if keys.count(key) > 1:
            raise InputError(f"{name} has {keys.count(key)} columns named {key!r}. Keep one.")
    return dict(columns)


def _from_pandas(cells: Any) -> Any:
    # Arrow would give every dictionary the keys of all the others, and a set an order.
    if cells.dtype != object or not any(map(_has_map_or_set, cells)):
        try:
            array = pa.array(cells, from_pandas=True)
            return array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array])
        except (pa.ArrowException, OverflowError):  # cells of several types
            pass
    return cells.to_numpy(object)


def _has_map_or_set(cell: Any) -> bool:
    is_list = isinstance(cell, list | tuple | np.ndarray) and len(cell) > 0
    return isinstance(cell[0] if is_list else cell, dict | set | frozenset)


def _plain(cell: Any) -> Any:
    """The cell as JSON would give it."""
    if isinstance(cell, dict):
        return {str(_plain(key)): _plain(each) for key, each in cell.items()}
    if isinstance(cell, list | tuple | np.ndarray):
        return list(map(_plain, cell))
    if not isinstance(cell, str) and is_missing(cell):
        return None
    return cell.item() if isinstance(cell, np.number | np.bool_ | np.str_) else cell
