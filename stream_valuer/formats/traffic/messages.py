"""JSON messages as a `RawLog`. Arrow parses a large batch of like records on its own."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any, cast

import numpy as np
import pyarrow as pa
import pyarrow.json

from stream_valuer.errors import InputError
from stream_valuer.formats.fields.cells import RecordError
from stream_valuer.formats.json_records import parse_record
from stream_valuer.formats.messages import TrafficDecoder
from stream_valuer.formats.traffic.envelopes import Envelopes
from stream_valuer.formats.traffic.otlp import Signal, read_otlp_message
from stream_valuer.formats.traffic.raw import Outcome, RawLog
from stream_valuer.formats.traffic.reader import read_traffic
from stream_valuer.model.limits import MAX_RELEVANT
from stream_valuer.model.traffic import Traffic, Usage
from stream_valuer.settings.served import TrafficSettings

Messages = Sequence[bytes | None]

_LEAST_FOR_ARROW = 256  # messages
_N_SAMPLED = 48
_MAX_KEYS = 200  # in a schema; more show that ids are used as keys
_FORMATS = ("native", "ubi", "otlp")
_NATIVE = TrafficSettings()


def decode_native(messages: Messages, settings: TrafficSettings = _NATIVE) -> Traffic:
    """Queries and feedback in any mix."""
    return read_traffic(parse_messages(messages, settings), settings)


def decode_otlp(messages: Messages, settings: TrafficSettings) -> Traffic:
    """A bad span is rejected alone, so one message may have several rejections."""
    usage = Usage()
    outcomes = _outcomes(messages, partial(read_otlp_message, settings=settings, usage=usage))
    return _read_native(outcomes, messages, settings, usage)


def decode_otlp_request(body: bytes, settings: TrafficSettings, signal: Signal) -> Traffic:
    """For HTTP, where a body that is not OTLP at all raises `RecordError`."""
    usage = Usage()
    outcomes = read_otlp_message(body, settings, usage, signal) if body else []
    return _read_native(((0, each) for each in outcomes), [body], settings, usage)


def traffic_decoder(name: str, settings: TrafficSettings) -> TrafficDecoder:
    """By the name of a source's format. Settings that give paths apply only to `native`."""
    if name not in _FORMATS:
        raise InputError(f"There is no format {name!r}. Use one of {', '.join(_FORMATS)}.")
    if name != "native":
        no_paths: dict[str, Any] = {f"{field}_field": () for field in settings.paths}
        settings = replace(settings, **no_paths)
    return partial(decode_otlp if name == "otlp" else decode_native, settings=settings)


def parse_messages(
    messages: Messages, settings: TrafficSettings, *, is_file: bool = False
) -> RawLog:
    envelopes = Envelopes(settings, is_file=is_file)
    raw = _parse_alike(messages, envelopes, flagged_paths(settings)) or open_records(
        messages, parse_record, settings, envelopes
    )
    raw.originals = messages
    return raw


def open_records(
    messages: Sequence[Any],
    parse: Callable[[Any], dict[str, Any]],
    settings: TrafficSettings,
    envelopes: Envelopes,
) -> RawLog:
    """Message by message, which takes any mix of shapes and names what is wrong with each."""
    outcomes = _outcomes(messages, lambda message: envelopes.open(parse(message)))
    raw = RawLog.of_objects(outcomes, len(messages), flagged_paths(settings))
    raw.envelopes, raw.usage = envelopes.paths, envelopes.usage
    return raw


def flagged_paths(settings: TrafficSettings) -> list[str]:
    return [path for name, paths in settings.paths.items() if name != "ignore" for path in paths]


def _read_native(
    outcomes: Iterable[tuple[int, Outcome]],
    messages: Messages,
    settings: TrafficSettings,
    usage: Usage,
) -> Traffic:
    raw = RawLog.of_objects(outcomes, len(messages), ())
    raw.originals, raw.usage = messages, usage
    return read_traffic(raw, TrafficSettings(grade_scale=settings.grade_scale))


def _outcomes(
    messages: Sequence[Any], read: Callable[[Any], Iterable[Outcome]]
) -> Iterator[tuple[int, Outcome]]:
    """What `read` raises rejects the rest of its message."""
    for index, message in enumerate(messages):
        try:
            for outcome in read(message):
                yield index, outcome
        except RecordError as fault:
            yield index, fault.with_traceback(None)


def _parse_alike(messages: Messages, envelopes: Envelopes, flags: list[str]) -> RawLog | None:
    """The same as `open_records`, if all messages fit the schema of a sample. Else None."""
    if len(messages) < _LEAST_FOR_ARROW or not all(messages):
        return None
    lines = cast("Sequence[bytes]", messages)
    lengths, text = np.fromiter(map(len, lines), np.int64, len(lines)), b"\n".join(lines)
    ends, content = np.cumsum(lengths + 1) - 1, np.frombuffer(text, np.uint8)
    # With as many rows as messages, these ends prove that each message is one object.
    is_framed = (content[ends - lengths] == ord("{")) & (content[ends - 1] == ord("}"))
    if not is_framed.all() or lengths.max() > 2 * MAX_RELEVANT or len(text) >= 2**31:
        return None
    with suppress(RecordError, pa.ArrowException, OverflowError, UnicodeError):
        at = np.linspace(0, len(lines) - 1, _N_SAMPLED).astype(int).tolist()
        sample = [
            parse_record(lines[index])
            for index in (*at, int(lengths.argmin()), int(lengths.argmax()))
        ]
        kind = pa.infer_type(sample)
        if _n_keys(kind) > _MAX_KEYS or may_wrap(sample, envelopes):
            return None
        table = pyarrow.json.read_json(
            pa.BufferReader(text),
            pyarrow.json.ReadOptions(use_threads=False, block_size=len(text) + 1),
            pyarrow.json.ParseOptions(pa.schema(kind), unexpected_field_behavior="error"),
        )
        table.validate(full=True)  # Arrow does not check that strings are UTF-8
        if len(table) == len(lines) and not any(map(_may_be_rounded, table.columns)):
            columns = {name: table[name].chunk(0) for name in table.column_names}
            return _without_absent(RawLog.of_table(columns, len(table), flags), text)
    return None


def may_wrap(sample: list[dict[str, Any]], envelopes: Envelopes) -> bool:
    """Whether any of some records wraps others."""
    opened = (list(islice(envelopes.open(record), 2)) for record in sample)
    return any(
        len(each) != 1 or each[0] is not record for each, record in zip(opened, sample, strict=True)
    )


def _without_absent(raw: RawLog, text: bytes) -> RawLog | None:
    """Arrow reads a missing key as null. The two differ, so a mix of them is not read here."""
    raw.is_table, has_nulls = False, b"null" in text
    for path, cells in raw.columns.items():
        if isinstance(cells.values, list):
            raw.columns[path] = cells.where(np.array([cell is not None for cell in cells.values]))
        elif n_nulls := cells.values.null_count:
            key = re.escape(path.rpartition(".")[2]).encode()
            n_stated = has_nulls and len(re.findall(rb'"%b"\s*:\s*null' % key, text))
            if not n_stated:
                raw.columns[path] = cells.where(np.asarray(cells.values.is_valid()))
            elif n_stated != n_nulls:
                return None
    return raw


def _may_be_rounded(column: pa.ChunkedArray) -> bool:
    """Among floats, Arrow reads a long whole number as a float, which changes an id."""
    return bool(pa.types.is_floating(column.type) and (np.abs(column.to_numpy()) >= 2**53).any())


def _n_keys(kind: pa.DataType) -> int:
    return 1 + sum(_n_keys(kind.field(at).type) for at in range(kind.num_fields))
