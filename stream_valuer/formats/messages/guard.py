"""The guard around every decoder: whatever fails on a message rejects that message alone.

A topic hands a worker the same message at every restart, so one failure would stop it for good.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar, cast

import numpy as np

from stream_valuer.errors import StreamValuerError
from stream_valuer.formats.batch import EXCERPT_LENGTH
from stream_valuer.formats.fields.cells import RecordError
from stream_valuer.model.records import Decoded, Queries, Rejection
from stream_valuer.model.traffic import Records, Traffic, count_ignored

D = TypeVar("D", Decoded, Traffic)
Messages = Sequence[bytes | None]


def decode_guarded(decoder: Callable[[Messages], D], messages: Messages) -> D:
    """Decode the messages. A batch that fails is halved until the messages at fault are alone.

    A `StreamValuerError` passes through. It reports a fault of the worker, such as a registry that
    is down or a broken embedder, and the messages may be valid.
    """
    try:
        return decoder(messages)
    except RecordError as error:
        fault = error.with_traceback(None)
    except StreamValuerError:
        raise
    except Exception as error:
        # The error's text is left out, since it may quote a query's text.
        detail = f"the message cannot be decoded ({type(error).__name__}). Check its producer."
        fault = RecordError("malformed", detail)
    if len(messages) > 1:
        half = len(messages) // 2
        first, second = (
            decode_guarded(decoder, each) for each in (messages[:half], messages[half:])
        )
        return _concatenated(first, second, half)
    # Every decoder rejects None. One that fails on None too is broken, and stops the worker.
    return replace(decoder([None]), rejections=[rejection_of(0, messages[0], fault)])


def rejection_of(index: int, message: bytes | None, fault: RecordError) -> Rejection:
    excerpt = (message or b"")[:EXCERPT_LENGTH].decode(errors="replace")
    return Rejection(index, fault.reason, str(fault), excerpt=excerpt)


def _concatenated(first: D, second: D, n_first: int) -> D:
    later = [replace(each, index=each.index + n_first) for each in second.rejections]
    columns = (_queries if isinstance(first, Decoded) else _traffic)(*cast("Any", (first, second)))
    return replace(first, rejections=first.rejections + later, **columns)


def _queries(first: Decoded, second: Decoded) -> dict[str, Any]:
    parts = [each for each in (first.queries, second.queries) if len(each)] or [first.queries]
    kept = np.concatenate([first.kept, second.kept + first.n_records])
    return {"queries": Queries.join(parts), "kept": kept}


def _traffic(first: Traffic, second: Traffic) -> dict[str, Any]:
    moved = second.records.replace(message=second.records.numbers("message") + first.n_messages)
    records = Records.concat([each for each in (first.records, moved) if len(each)] or [moved])
    for kind, count in second.ignored.items():
        count_ignored(first.ignored, kind, count)
    first.usage.add(second.usage)
    return {"n_messages": first.n_messages + second.n_messages, "records": records}
