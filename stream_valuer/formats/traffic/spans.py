"""Native records from spans and events, by OpenTelemetry's GenAI convention or OpenInference."""

import hashlib
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from stream_valuer.formats.fields.cells import RecordError
from stream_valuer.formats.fields.paths import as_json
from stream_valuer.formats.traffic import names
from stream_valuer.formats.traffic.grades import to_grade
from stream_valuer.formats.traffic.raw import Outcome, follow
from stream_valuer.model.traffic import Kind, Usage
from stream_valuer.settings.served import TrafficSettings

EVALUATION_EVENT = "gen_ai.evaluation.result"
_KIND, _OPERATION = "openinference.span.kind", "gen_ai.operation.name"
_MAX_DEPTH = 64  # spans above one that are looked at, since their ids may form a circle
_MODEL_CALLS = {"LLM", "EMBEDDING", "chat", "embeddings", "generate_content", "text_completion"}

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
    """What we use of a span, whichever way it was encoded. Ids are in hex."""

    trace_id: str
    span_id: str
    parent_id: str
    name: str
    nanoseconds: int  # of its start; 0 if unknown
    attributes: dict[str, Any]
    n_dropped: int  # attributes
    has_failed: bool
    evaluations: list[dict[str, Any]]  # the attributes of each such event


class LogEvent(NamedTuple):
    trace_id: str
    nanoseconds: int
    name: str | None
    attributes: dict[str, Any]


def read_spans(
    spans: list[TraceSpan], settings: TrafficSettings, usage: Usage
) -> Iterator[Outcome]:
    """One request's spans. A query's id is its trace's, which an application has at hand later.

    Of nested retrievers only the outermost was served. An inner one ends first, and may come in an
    earlier request. So each query names its parent span, and a span that may lie between two
    retrievers becomes a link: a record without a ranking, which the join follows upwards.
    """
    by_id = {(span.trace_id, span.span_id): span for span in spans if span.span_id}
    if spans:
        usage.flags.add(("spans", ""))
    for span in spans:
        if settings.evaluation:
            for attributes in span.evaluations:
                event = LogEvent(span.trace_id, span.nanoseconds, EVALUATION_EVENT, attributes)
                yield _evaluation(event, settings, usage)
        above = _ancestors(span, by_id)
        if _is_query(span, settings):
            yield from _read_retriever(span, above, settings)
            continue
        if any(_may_call_retriever(each) for each in (span, *above)):
            yield from _link(span, is_retriever=False)
        if not (span.evaluations and settings.evaluation):
            kind = span.attributes.get(_KIND) or span.attributes.get(_OPERATION)
            yield f"span {kind or 'of another kind'}"


def read_events(
    events: list[LogEvent], settings: TrafficSettings, usage: Usage
) -> Iterator[Outcome]:
    for event in events:
        is_evaluation = event.name == EVALUATION_EVENT
        yield _evaluation(event, settings, usage) if is_evaluation else "log record of another kind"


def _evaluation(event: LogEvent, settings: TrafficSettings, usage: Usage) -> Outcome:
    """An evaluation that `--evaluation` names grades the whole answer of its trace."""
    name = event.attributes.get("gen_ai.evaluation.name")
    if not settings.evaluation or name != settings.evaluation:
        return f"evaluation {name}"
    usage.flags.add(("evaluation", ""))
    score = event.attributes.get("gen_ai.evaluation.score.value")
    if score is None:
        score = event.attributes.get("gen_ai.evaluation.score.label")
    if not event.trace_id.strip("0"):
        return "evaluation without a trace"
    try:
        if to_grade(settings, score) is None:
            return "unscored evaluation"
    except RecordError as fault:
        # The reader would refuse it too, but would advise flags that do not apply to OTLP.
        return _in_trace(event.trace_id, fault)
    time = _seconds(event.nanoseconds)
    return {"query_id": event.trace_id, "document_id": None, "grade": score, "time": time}


def _ancestors(span: TraceSpan, by_id: dict[tuple[str, str], TraceSpan]) -> list[TraceSpan]:
    """Those in the same request, from the parent upwards."""
    found: list[TraceSpan] = []
    while len(found) < _MAX_DEPTH and (parent := by_id.get((span.trace_id, span.parent_id))):
        found.append(span := parent)
    return found


def _read_retriever(
    span: TraceSpan, above: list[TraceSpan], settings: TrafficSettings
) -> Iterator[Outcome]:
    outcome: Outcome
    if any(_is_query(each, settings) for each in above):
        outcome = "nested retriever"
    elif span.has_failed:
        outcome = "failed retrieval"
    else:
        outcome = _query(span, [span, *above][-1].parent_id, settings)
    # What the retrievers inside this one found was not served, even if this one gives no query.
    if not isinstance(outcome, dict):
        yield from _link(span, is_retriever=True)
    yield outcome


def _link(span: TraceSpan, *, is_retriever: bool) -> Iterator[Outcome]:
    """A span's place in its trace. A root that is no retriever has no retriever above it."""
    piece = _piece(Kind.SPAN, span, span.parent_id) | {"place": int(is_retriever)}
    if span.trace_id and piece["span"] and (piece["parent"] or is_retriever):
        time = _seconds(span.nanoseconds)
        yield {"id": span.trace_id, "ranking": [], "time": time, names.PIECE: piece}


def _piece(kind: Kind, span: TraceSpan, parent_id: str) -> dict[str, int]:
    return {"kind": int(kind), "span": _number(span.span_id), "parent": _number(parent_id)}


def _may_call_retriever(span: TraceSpan) -> bool:
    """Links take room in the join, so spans of HTTP, databases and the like get none."""
    kind = span.attributes.get(_KIND) or span.attributes.get(_OPERATION)
    return isinstance(kind, str) and kind not in _MODEL_CALLS


def _is_query(span: TraceSpan, settings: TrafficSettings) -> bool:
    is_genai = span.attributes.get(_OPERATION) == "retrieval" and settings.spans == "retrievers"
    return is_genai or (_is_openinference(span, settings) and not _is_inner_step(span))


def _is_openinference(span: TraceSpan, settings: TrafficSettings) -> bool:
    wanted, pattern, _ = _OPENINFERENCE[settings.spans]
    kind = span.attributes.get(_KIND)
    # The attribute that tells the kind can be among those that were dropped.
    may_be_lost = kind is None and span.n_dropped > 0
    return kind == wanted or (may_be_lost and any(map(pattern.match, span.attributes)))


def _is_inner_step(span: TraceSpan) -> bool:
    """LlamaIndex marks the method that a retriever calls as a retriever too, and lists no ids."""
    return span.attributes.get(_KIND) == "RETRIEVER" and span.name.endswith(
        ("._retrieve", "._aretrieve")
    )


def _query(span: TraceSpan, parent_id: str, settings: TrafficSettings) -> Outcome:
    _, pattern, text_key = _OPENINFERENCE[settings.spans]
    try:
        if not span.trace_id:
            raise RecordError("malformed", "the span has no trace id. Check what exports it.")
        if _is_openinference(span, settings):
            ranking, text = _openinference_ranking(span, pattern), span.attributes.get(text_key)
        else:
            ranking, text = _genai_ranking(span), span.attributes.get("gen_ai.retrieval.query.text")
    except RecordError as fault:
        return _in_trace(span.trace_id, fault)
    query = {"id": span.trace_id, "ranking": ranking, "time": _seconds(span.nanoseconds)}
    query["text"] = None if text is None else str(text)
    piece = _piece(Kind.QUERY, span, parent_id)
    return query | {names.PIECE: piece} if piece["span"] else query


def _in_trace(trace_id: str, fault: RecordError) -> RecordError:
    return RecordError(fault.reason, f"in trace {trace_id[:32]}, {fault}")


def _seconds(nanoseconds: int) -> float | None:
    return nanoseconds / 1e9 if 0 < nanoseconds < 2**64 else None


def _number(span_id: str) -> int:
    """A span's id as a number that JSON holds exactly, or 0 for none."""
    if not span_id.strip("0"):
        return 0
    return int.from_bytes(hashlib.sha256(span_id.encode()).digest()[:6]) + 1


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
    documents = _parsed(documents)
    if isinstance(documents, list):
        documents = list(map(_parsed, documents))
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
    output = _parsed(attributes.get("output.value"))
    listed = follow(output, "id" if isinstance(output, list) else "documents.id")
    if isinstance(listed, list) and len(listed) > max(prefixes, default=-1):
        return _all_ids(listed)
    if not is_whole:
        raise _incomplete()
    if output is None and "output.value" in attributes:
        raise _unreadable("output.value")
    return _all_ids(ids)


def _all_ids(ids: list[Any]) -> list[Any]:
    if None in ids:
        raise RecordError(
            "malformed",
            "a retrieved document has no id. Give every document one, and have any compressor or "
            "reranker keep it.",
        )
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


def _parsed(cell: Any) -> Any:
    """None for text that is not JSON."""
    found = as_json(cell) if isinstance(cell, str) else cell
    return None if isinstance(found, str) else found
