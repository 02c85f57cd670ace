"""The log of corpus changes, which workers share through a topic with one partition.

An entry is one corpus version, split over as many messages as its size needs. Entries are ordered
by their last messages. Every worker skips incomplete and invalid entries in the same way.
"""

import logging
import threading
import uuid
from collections.abc import Sequence
from typing import Any

import msgspec
import numpy as np

from stream_valuer.engine import Engine
from stream_valuer.errors import BrokerError, ConflictError
from stream_valuer.kafka.client.broker import Broker, Topic
from stream_valuer.kafka.client.reader import RangeReader
from stream_valuer.kafka.client.writer import Message, Writer
from stream_valuer.model.records import Change
from stream_valuer.store.entries import decode_changes, encode_changes

logger = logging.getLogger(__name__)

FORMAT = 1
HEADER = "stream-valuer-change"


class _ChangeFormat(msgspec.Struct, frozen=True):
    format: int


class _Label(_ChangeFormat, frozen=True, omit_defaults=True):
    """The header of each message, as JSON."""

    entry: str
    part: int
    parts: int
    # Set when a store copies its own log to the topic, so that a version counts once even if two
    # stores copy at the same time.
    version: int | None = None


class ChangeLog:
    """Keeps the store's corpus in step with the topic of changes. Thread-safe."""

    def __init__(self, engine: Engine, broker: Broker, topic: Topic) -> None:
        self._engine, self._broker, self._topic = engine, broker, topic
        self._stored = engine.replication.changes
        self._reader, self._writer = RangeReader(broker, topic), Writer(broker, topic)
        self._reading, self._writing = threading.Lock(), threading.Lock()
        self._position = self._n_entries = 0
        self._unfinished: dict[str, tuple[bytes, ...]] = {}

    @property
    def n_entries(self) -> int:
        """The number of entries in the topic when it was last read."""
        return self._n_entries

    def link(self) -> None:
        """Bring the topic's log and the store's into agreement.

        One must be a prefix of the other.
        """
        self.catch_up()
        for version in range(self._n_entries + 1, self._engine.corpus.version + 1):
            self._append(self._stored.entry(version), version)
        self.catch_up()
        self._stored.share_through(self._topic.name)

    def catch_up(self) -> None:
        """Apply every change that was acknowledged before this call."""
        self._broker.confirm(self._topic)
        [end] = self._broker.end_offsets(self._topic, [0]).values()
        with self._reading:
            for records in self._reader.read(0, self._position, end):
                self._take(records)
            self._position = max(self._position, end)

    def change(self, changes: Sequence[Change]) -> int:
        """Apply changes everywhere, as one corpus version. Returns how many altered anything."""
        with self._writing:
            self.catch_up()
            if effective := self._stored.effective(changes):
                self._append(encode_changes(effective))
                self.catch_up()
            return len(effective)

    def close(self) -> None:
        self._reader.close()
        self._writer.close()

    def _append(self, payload: bytes, version: int | None = None) -> None:
        size, entry = self._writer.max_value_bytes, uuid.uuid4().hex
        starts, messages = range(0, len(payload), size), []
        for part, start in enumerate(starts):
            label = msgspec.json.encode(_Label(FORMAT, entry, part, len(starts), version))
            messages.append(Message(0, None, payload[start : start + size], [(HEADER, label)]))
        self._writer.write(messages)

    def _take(self, records: list[Any]) -> None:
        """Apply the entries that these records complete. The position advances only on success."""
        unfinished, n_entries, new = dict(self._unfinished), self._n_entries, []
        for record in records:
            payload = self._entry_ending_at(record, unfinished, n_entries + 1)
            if payload is None:
                continue
            n_entries += 1
            if n_entries > self._engine.corpus.version:
                new.append(payload)
            elif payload != self._stored.entry(n_entries):
                raise ConflictError(
                    f"This store's corpus has other changes than the topic {self._topic.name}, "
                    f"from corpus version {n_entries} on. `init` a new store from the original "
                    "corpus, or use another --group."
                )
        if new:
            self._stored.apply(new)
        self._unfinished, self._n_entries = unfinished, n_entries
        self._position = records[-1].offset + 1

    def _entry_ending_at(
        self, record: Any, unfinished: dict[str, tuple[bytes, ...]], version: int
    ) -> bytes | None:
        try:
            label = self._label_of(record)
            parts = (*unfinished.pop(label.entry, ()), record.value or b"")
            if len(parts) != label.part + 1:
                raise ValueError("its earlier parts are missing")
            if len(parts) < label.parts:
                unfinished[label.entry] = parts
                return None
            payload = b"".join(parts)
            self._check(decode_changes(payload))
        except (msgspec.MsgspecError, ValueError, RecursionError) as error:
            logger.warning(
                "Offset %d of %s is not a change of this corpus, and is passed over: %s.",
                *(record.offset, self._topic.name, error),
            )
            return None
        return payload if label.version in (None, version) else None

    def _label_of(self, record: Any) -> _Label:
        if not (header := dict(record.headers).get(HEADER)):
            raise ValueError(f"it has no {HEADER} header")
        if (found := msgspec.json.decode(header, type=_ChangeFormat).format) > FORMAT:
            raise BrokerError(
                f"Offset {record.offset} of {self._topic.name} has format {found}, and this "
                f"release reads format {FORMAT}. Upgrade stream-valuer."
            )
        return msgspec.json.decode(header, type=_Label)

    def _check(self, changes: list[Change]) -> None:
        shape = (self._engine.manifest.dimension,)
        for vector in (change.vector for change in changes if change.vector is not None):
            if vector.shape != shape or not np.isfinite(vector).all():
                raise ValueError("a vector does not fit")
