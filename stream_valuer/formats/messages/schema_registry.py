"""Convert messages in Schema Registry framing (Avro or JSON) to plain JSON, for any decoder."""

import io
import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any
from urllib.parse import quote
from uuid import UUID

import httpx
import msgspec

from stream_valuer.errors import InputError, StreamValuerError
from stream_valuer.formats.fields.cells import RecordError
from stream_valuer.formats.messages.guard import D, rejection_of
from stream_valuer.model.records import Rejection
from stream_valuer.settings.served import SourceSettings

SCHEMA_HEADER = "__value_schema_id"

_TIMEOUT_SECONDS = 10.0
_UNKNOWN = (40401, 40402, 40403)  # the registry's codes for an unknown subject, version and schema
_NO_SUCH_PATH = (400, 404, 405, 422)
_LAST_ID = 2**31 - 1
_FRAME_BYTES = {0: 5, 1: 17}  # header size by magic byte: 0 precedes an id, 1 a GUID


class RegistryError(StreamValuerError):
    """The registry is unavailable. The messages may be valid, so retry instead of rejecting."""


class SchemaRegistry:
    """A registry client that fetches each schema once. Unframed messages pass through unchanged."""

    def __init__(self, settings: SourceSettings) -> None:
        user, _, password = (settings.schema_registry_auth or "").partition(":")
        self._url = (settings.schema_registry or "").rstrip("/")
        self._auth = (user, password) if settings.schema_registry_auth else None
        self._readers: dict[str, Callable[[bytes], bytes]] = {}

    def decode(
        self,
        messages: Sequence[bytes | None],
        decoder: Callable[[Sequence[bytes | None]], D],
    ) -> D:
        """Convert the messages to plain JSON, and decode them with `decoder`.

        If a record has a `SCHEMA_HEADER`, the caller must put that header's value before the
        message.
        """
        plain: list[bytes | None] = []
        faults: dict[int, Rejection] = {}
        unusable: dict[str, RecordError] = {}  # per call: the schema may be registered later
        for index, message in enumerate(messages):
            try:
                plain.append(message and self._unframe(message, unusable))
            except RecordError as fault:
                plain.append(None)  # every decoder rejects None
                faults[index] = rejection_of(index, message, fault)
        decoded = decoder(plain)
        return replace(decoded, rejections=[faults.get(r.index, r) for r in decoded.rejections])

    def _unframe(self, message: bytes, unusable: dict[str, RecordError]) -> bytes:
        if (n_bytes := _FRAME_BYTES.get(message[0])) is None:
            return message
        header, message = message[:n_bytes], message[n_bytes:]
        path = _schema_path(header)
        if path not in self._readers and path not in unusable:
            try:
                self._readers[path] = self._reader(path)
            except RecordError as fault:
                unusable[path] = fault
        if path in unusable:
            raise unusable[path].with_traceback(None)
        return self._readers[path](message)

    def _reader(self, path: str) -> Callable[[bytes], bytes]:
        entry = self._fetch(path)
        kind = entry.get("schemaType") or "AVRO"
        if kind == "JSON":
            return bytes
        if kind != "AVRO":
            raise RecordError("malformed", f"{path} is {kind}. Write Avro or JSON to this topic.")
        named: dict[str, Any] = {}
        schema = self._parse(entry, path, named, set())
        # fastavro's reader takes a single schema, so the referenced types must be inlined.
        return partial(_avro_to_json, _fastavro().parse_schema(_inlined(schema, named, set())))

    def _parse(self, entry: Any, path: str, named: dict[str, Any], seen: set[str]) -> Any:
        """Parse a schema's references and then the schema, collecting their types in `named`."""
        fastavro = _fastavro()
        for reference in entry.get("references") or ():
            subject = quote(reference["subject"], safe="")
            other = f"subjects/{subject}/versions/{reference['version']}?deleted=true"
            if other not in seen:
                seen.add(other)
                self._parse(self._fetch(other), other, named, seen)
        try:
            return fastavro.parse_schema(json.loads(entry["schema"]), named, _write_hint=False)
        except Exception as error:  # fastavro's errors share no base
            detail = f"{path} is not a valid Avro schema: {error!r}. Register a valid one."
            raise RecordError("malformed", detail) from None

    def _fetch(self, path: str) -> dict[str, Any]:
        status, entry = self._get(path)
        if "schema" in entry:
            return entry
        if _is_unknown(status, entry) or (status in _NO_SUCH_PATH and self._is_registry()):
            detail = f"the registry has no {path}. Use the producer's registry."
            raise RecordError("malformed", detail)
        raise RegistryError(
            f"The schema registry at {self._url} answered {status} and no schema for "
            f"{path}. Check its health, --schema-registry and --schema-registry-auth."
        )

    def _is_registry(self) -> bool:
        """Tell a wrong URL from a registry that lacks a route, as many do for GUIDs.

        Both answer with a plain 404. Only a registry has an answer of its own for a schema's id.
        """
        status, entry = self._get(f"schemas/ids/{_LAST_ID}")
        return "schema" in entry or _is_unknown(status, entry)

    def _get(self, path: str) -> tuple[int, dict[str, Any]]:
        try:
            reply = httpx.get(f"{self._url}/{path}", auth=self._auth, timeout=_TIMEOUT_SECONDS)
        except Exception as error:  # a bad proxy or certificate is no message's fault either
            raise RegistryError(
                f"The schema registry at {self._url} cannot be reached: {error}. "
                "Check that it runs, and --schema-registry."
            ) from error
        try:
            return reply.status_code, dict(reply.json())
        except (ValueError, TypeError):
            return reply.status_code, {}


def _is_unknown(status: int, entry: dict[str, Any]) -> bool:
    return status == httpx.codes.NOT_FOUND and entry.get("error_code") in _UNKNOWN


def _schema_path(header: bytes) -> str:
    if header[0] == 0 and len(header) >= 5 and int.from_bytes(header[1:]) <= _LAST_ID:
        return f"schemas/ids/{int.from_bytes(header[1:5])}"
    if header[0] == 1 and len(header) >= 17:
        return f"schemas/guids/{UUID(bytes=header[1:17])}"
    detail = "the message's schema id is cut short or of an unknown form. Check its serializer."
    raise RecordError("malformed", detail)


def _inlined(schema: Any, named: dict[str, Any], defined: set[str]) -> Any:
    """A parsed schema with each named type defined where it first occurs."""
    if isinstance(schema, list):
        return [_inlined(each, named, defined) for each in schema]
    if isinstance(schema, str):
        is_new = schema in named and schema not in defined
        return _inlined(named[schema], named, defined) if is_new else schema
    if schema["type"] in ("record", "error", "enum", "fixed"):
        defined.add(schema["name"])
    parts = {
        key: _inlined(schema[key], named, defined) for key in ("items", "values") if key in schema
    }
    if "fields" in schema:
        parts["fields"] = [
            each | {"type": _inlined(each["type"], named, defined)} for each in schema["fields"]
        ]
    return schema | parts


def _avro_to_json(schema: Any, message: bytes) -> bytes:
    stream, fastavro = io.BytesIO(message), _fastavro()
    try:
        # Python's encoder keeps NaN, so that the rejection can name it. Bytes become base64, which
        # is a valid form for a vector.
        record = fastavro.schemaless_reader(stream, schema)
        text = json.dumps(record, default=msgspec.to_builtins)
    except Exception:  # damaged bytes can fail in any way
        text = None
    if text is None or stream.tell() != len(message):
        detail = "the message does not fit its Avro schema. Use the producer's registry."
        raise RecordError("malformed", detail)
    return text.encode()


def _fastavro() -> Any:
    try:
        import fastavro
    except ImportError as error:
        raise InputError("Avro messages need: pip install 'stream-valuer[avro]'") from error
    return fastavro
