"""The bodies of requests and responses, as the OpenAPI schema shows them."""

from typing import Any, Literal

from pydantic import BaseModel, Field

from stream_valuer.engine import PeriodValue, Verdict
from stream_valuer.store.entries import Drift, KeptRejection


class Problem(BaseModel):
    detail: str = Field(description="The cause, the place and the remedy.")


class OtlpStatus(Problem):
    """A `google.rpc.Status`. A request in protobuf gets it in protobuf."""

    message: str = Field(description="The same as `detail`.")


class Covered(BaseModel):
    """Which queries an answer stands on."""

    queries: int
    settled_queries: int
    sealed_queries: int
    settled_share: float
    since: str | None
    until: str | None
    offsets: dict[str, int] = Field(description="The next offset of each partition.")
    stale_seconds: float = Field(description="The age of what other workers contributed.")
    complete: bool = Field(description="False while a partition's first snapshot is missing.")
    sampled: bool
    utility: float
    estimated_error: float | None = Field(
        description="Relative L2 error of these values against exact ones; null until it is known."
    )
    evidence_queries: int = Field(description="Fewer than `queries` if release 1.0 stored some.")


class Valued(BaseModel):
    id: str
    value: float
    total: float
    stderr: float | None = Field(None, description="Of a sampled value.")


class Judged(Valued):
    """The evidence is null unless every query of the span has some."""

    retrieved: int | None = Field(description="Times in a query's top K.")
    relevant: int | None = Field(description="Times relevant among a query's nearest documents.")
    traffic_stderr: float | None = Field(description="Of the value, under other such traffic.")
    verdict: Verdict | None


class Document(Judged):
    label: str | None = None
    owner: str | None = None
    text: str | None = None
    deleted: bool


class RankedDocument(Covered, Document):
    rank: int = Field(description="1 for the most valuable; equal values share a rank.")


class Owner(Judged):
    documents: int
    documents_value: float = Field(description="The sum of the documents' values: another game.")
    documents_total: float


class Page(Covered):
    count: int = Field(description="How many match, on all pages.")
    analyst: float
    analyst_stderr: float | None


class DocumentPage(Page):
    values: list[Document]


class OwnerPage(Page):
    owners: list[Owner]


class Payout(Valued):
    amount: str = Field(description="A decimal with two places.")
    kind: Literal["owner", "document", "analyst"]
    amount_low: str | None = Field(
        description="Other such traffic pays in this range 19 in 20 times."
    )
    amount_high: str | None


class Payouts(Covered):
    budget: str
    statement: str
    count: int
    payouts: list[Payout]


class History(BaseModel):
    id: str
    periods: list[PeriodValue]


class Distribution(Covered):
    edges: list[float] = Field(description="One more than `counts`.")
    counts: list[int]
    negative: int
    zero: int
    positive: int
    verdicts: dict[Verdict, int] | None = Field(description="Null without evidence.")
    advice: str = Field(description="What `prune` says.")


class Labels(BaseModel):
    labels: list[str]


class Rejections(BaseModel):
    rejections: list[KeptRejection]


class Accepted(BaseModel):
    accepted: int
    duplicate: bool = Field(description="True if an earlier request with this key was counted.")


class Changed(BaseModel):
    changed: int = Field(description="Changes that left a document as it was are not counted.")
    corpus_version: int


class Settled(BaseModel):
    settled: int = Field(description="By this request.")
    drift: Drift | None
    queries: int
    settled_queries: int


class Probe(BaseModel):
    status: Literal["ok"] = "ok"


_NAME = {"type": ["string", "integer"]}
_VECTOR = {
    "description": "Numbers, or base64 of little-endian float32.",
    "anyOf": [{"type": "array", "items": {"type": "number"}}, {"type": "string"}],
}
_GRADES = {"type": "object", "additionalProperties": {"type": "number", "minimum": 0, "maximum": 1}}
_CONTENT = {"vector": _VECTOR, "text": {"type": "string"}, "label": {"type": ["string", "number"]}}
QUERY = _CONTENT | {
    "relevant": {"anyOf": [{"type": "array", "items": _NAME}, _GRADES]},
    "target": {"type": "number"},
    "id": _NAME,
    "time": {"type": ["string", "number"], "description": "ISO 8601, or since the epoch."},
}
DOCUMENT = _CONTENT | {"owner": _NAME}
CHANGE = DOCUMENT | {"id": _NAME, "delete": {"type": "boolean"}}


def request_body(properties: dict[str, Any], *, many: bool) -> dict[str, Any]:
    """The OpenAPI description of a body that the route decodes itself, bypassing FastAPI."""
    one = {"type": "object", "properties": properties}
    content: dict[str, Any] = {"application/json": {"schema": one}}
    if many:
        content["application/json"] = {"schema": {"anyOf": [one, {"type": "array", "items": one}]}}
        content["application/x-ndjson"] = {"schema": {"type": "string"}}
    return {"requestBody": {"required": True, "content": content}}


def problems(*codes: int) -> dict[int | str, dict[str, Any]]:
    return {code: {"model": Problem} for code in codes}
