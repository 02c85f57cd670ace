"""The retrieval in a span, by OpenTelemetry's GenAI convention or by OpenInference."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import msgspec

from stream_valuer.formats.fields.cells import RecordError
from stream_valuer.formats.messages.paths import follow
from stream_valuer.formats.traffic_checks import Outcome, to_feedback, to_query
from stream_valuer.settings.served import TrafficSettings

EVALUATION_EVENT = "gen_ai.evaluation.result"

# By setting: OpenInference's kind of span, its documents' attributes and its query's.
_OPENINFERENCE = {
    "retrievers": ("RETRIEVER", re.compile(r"retrieval\.documents\.(\d{1,9})\."), "input.value"),
    "rerankers": (
        "RERANKER",
        re.compile(r"reranker\.output_documents\.(\d{1,9})\."),
        "reranker.query",
    ),
}


class TraceSpan(NamedTuple):
    """What we use of a span, whichever way it was encoded."""

    trace_id: str  # in hex
    nanoseconds: int  # of its start; 0 if unknown
    attributes: dict[str, Any]
    n_dropped: int  # attributes
    has_failed: bool
    evaluations: list[dict[str, Any]]  # the attributes of each such event


def read_span(span: TraceSpan, settings: TrafficSettings) -> Iterator[Outcome]:
    """The trace's id is the query's: an application has it at hand when feedback comes."""
    attributes = span.attributes
    time = span.nanoseconds / 1e9 if 0 < span.nanoseconds < 2**64 else None
    scores = [
        event.get("gen_ai.evaluation.score.value")
        for event in span.evaluations
        if settings.evaluation and event.get("gen_ai.evaluation.name") == settings.evaluation
    ]
    for score in scores:
        yield (
            "unscored evaluation"
            if score is None
            else to_feedback(span.trace_id, None, score, time)
        )

    wanted, pattern, text_key = _OPENINFERENCE[settings.spans]
    kind, operation = map(attributes.get, ("openinference.span.kind", "gen_ai.operation.name"))
    # The attribute that tells the kind can be among those that were dropped.
    is_openinference = kind == wanted or (
        kind is None and span.n_dropped > 0 and any(map(pattern.match, attributes))
    )
    if not (is_openinference or (operation == "retrieval" and settings.spans == "retrievers")):
        if not scores:
            yield f"span {kind or operation or 'of another kind'}"
    elif span.has_failed:
        yield "failed retrieval"
    elif is_openinference:
        ranking = _openinference_ranking(span, pattern)
        yield to_query(ranking, span.trace_id, time, attributes.get(text_key))
    else:
        text = attributes.get("gen_ai.retrieval.query.text")
        yield to_query(_genai_ranking(span), span.trace_id, time, text)


def _genai_ranking(span: TraceSpan) -> list[Any]:
    documents = span.attributes.get("gen_ai.retrieval.documents")
    if documents is None:
        if span.n_dropped:
            raise _incomplete()
        raise RecordError(
            "malformed",
            "the span has no gen_ai.retrieval.documents. Turn them on in the application, with "
            "OTEL_INSTRUMENTATION_GENAI_CAPTURE_MESSAGE_CONTENT=SPAN_ONLY.",
        )
    documents = _from_json(documents)
    if isinstance(documents, list):
        documents = list(map(_from_json, documents))
    if not isinstance(documents, list) or None in documents:
        raise _unreadable("gen_ai.retrieval.documents")
    return _all_ids(follow(documents, "id"))


def _openinference_ranking(span: TraceSpan, pattern: re.Pattern[str]) -> list[Any]:
    attributes = span.attributes
    prefixes = {int(found[1]): found[0] for found in map(pattern.match, attributes) if found}
    ids = [attributes.get(f"{prefixes[rank]}document.id") for rank in sorted(prefixes)]
    is_whole = not span.n_dropped and max(prefixes, default=-1) == len(prefixes) - 1
    if is_whole and ids and None not in ids:
        return ids
    # LangChain's ids are only here. One attribute holds them all, so none can have been dropped.
    output = _from_json(attributes.get("output.value"))
    listed = follow(output, "id" if isinstance(output, list) else "documents.id")
    if isinstance(listed, list) and len(listed) > max(prefixes, default=-1):
        return _all_ids(listed)
    if not is_whole:
        raise _incomplete()
    if output is None and "output.value" in attributes:
        raise _unreadable("output.value")
    return _all_ids(ids)


def _from_json(cell: Any) -> Any:
    try:
        return msgspec.json.decode(cell) if isinstance(cell, str) else cell
    except (msgspec.DecodeError, RecursionError):
        return None


def _all_ids(ids: list[Any]) -> list[Any]:
    if None in ids:
        raise RecordError("malformed", "a retrieved document has no id. Give every document one.")
    return ids


def _incomplete() -> RecordError:
    return RecordError(
        "malformed",
        "the span has lost attributes, so its ranking may be incomplete. "
        "Raise OTEL_SPAN_ATTRIBUTE_COUNT_LIMIT in the application.",
    )


def _unreadable(key: str) -> RecordError:
    return RecordError(
        "malformed",
        f"the span's {key} is not a JSON list of documents. If it was cut short, raise "
        "OTEL_SPAN_ATTRIBUTE_VALUE_LENGTH_LIMIT in the application; if it was hidden, show it.",
    )
