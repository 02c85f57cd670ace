"""Routes that only read."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Annotated, Any, Literal

import msgspec
import numpy as np
import pyarrow as pa
from fastapi import APIRouter, Depends, Query, Request
from fastapi.responses import StreamingResponse

from stream_valuer.engine import (
    ALL_TIME,
    VERDICTS,
    Engine,
    Explanation,
    Report,
    Span,
    Status,
    Verdict,
    advise,
    make_statement,
)
from stream_valuer.errors import InputError
from stream_valuer.formats.files.exports import json_rows, stream_table
from stream_valuer.model.arrays import Flags
from stream_valuer.model.records import Players
from stream_valuer.settings import Payee, PayoutRule, PayoutSettings
from stream_valuer.web import schemas
from stream_valuer.web.reports import Reports

_MEDIA_TYPES = {
    "csv": "text/csv",
    "jsonl": "application/x-ndjson",
    "parquet": "application/vnd.apache.parquet",
}


async def _span(
    since: Annotated[str | None, Query(description="The first period, such as 2026-03.")] = None,
    until: Annotated[str | None, Query(description="The first period to leave out.")] = None,
) -> Span:
    return Span.parse(since, until)


def _only(*names: str) -> Any:
    """Refuse unknown query parameters, so that a misspelt filter cannot change a payout."""

    async def refuse_others(request: Request) -> None:
        for name in request.query_params.keys() - {"since", "until", *names}:
            raise InputError(
                f"{name!r} is no parameter here. Use since, until, {', '.join(names)}."
            )

    return [Depends(refuse_others)]


def _with_rows(answer: schemas.Payouts, table: pa.Table) -> Iterator[bytes]:
    """The answer's JSON, with the table as its payouts. A million models would take gigabytes."""
    columns = {}
    for name in schemas.Payout.model_fields:
        column = table[name] if name in table.column_names else pa.nulls(len(table))
        columns[name] = column.cast(pa.string()) if pa.types.is_decimal(column.type) else column
    yield answer.model_dump_json(exclude={"payouts"}).encode()[:-1] + b',"payouts":['
    for at, rows in enumerate(json_rows(pa.table(columns))):
        yield (b"," if at else b"") + msgspec.json.encode(rows)[1:-1]
    yield b"]}"


InSpan = Annotated[Span, Depends(_span)]
Limit = Annotated[int, Query(ge=1, le=10_000)]
Offset = Annotated[int, Query(ge=0, le=2**31)]
Order = Literal["top", "bottom"]


def read_routes(engine: Engine, reports: Reports) -> APIRouter:
    router = APIRouter(prefix="/v1", responses=schemas.problems(401, 403, 422, 503))

    def covered(report: Report, players: Players = Players.DOCUMENTS) -> dict[str, Any]:
        return asdict(report.coverage) | {
            "stale_seconds": engine.stale_seconds(),
            "settled_share": report.coverage.settled_share,
            "sampled": report.scores(players).variances is not None,
            "utility": report.utility,
            "estimated_error": report.coverage.error_of(players),
        }

    def page(
        report: Report, among: Flags | None, order: Order, offset: int, limit: int, players: Players
    ) -> dict[str, Any]:
        scores = report.scores(players)
        which = scores.ranked(among, top=order == "top", start=offset, count=limit)
        analyst, analyst_stderr = report.analyst(players)
        return covered(report, players) | {
            "count": len(scores.totals) if among is None else int(among.sum()),
            "analyst": analyst,
            "analyst_stderr": analyst_stderr,
            "owners" if players is Players.OWNERS else "values": report.table(
                which, players
            ).to_pylist(),
        }

    @router.get("/values", response_model=schemas.DocumentPage)
    def list_values(
        span: InSpan,
        order: Order = "top",
        limit: Limit = 100,
        offset: Offset = 0,
        label: str | None = None,
        owner: str | None = None,
        prefix: Annotated[str | None, Query(description="The start of an id.")] = None,
        search: Annotated[
            str | None, Query(max_length=2048, description="The start of an id, or part of a text.")
        ] = None,
        verdict: Verdict | None = None,
    ) -> Any:
        """Documents from the most or the least valuable on."""
        report = reports.get(span)
        among = report.matching(label, owner, prefix)
        for also in (search and report.containing(search), verdict and report.having(verdict)):
            if isinstance(also, np.ndarray):
                among = also if among is None else among & also
        return page(report, among, order, offset, limit, Players.DOCUMENTS)

    @router.get(
        "/values/{id:id}", response_model=schemas.RankedDocument, responses=schemas.problems(404)
    )
    def get_value(id: str, span: InSpan) -> Any:
        """One document's value, total and rank."""
        report = reports.get(span)
        document = report.corpus.find(engine.stored_id(id))
        [row] = report.table(np.array([document])).to_pylist()
        return covered(report) | row | {"rank": report.documents.rank(document)}

    @router.get("/history/{id:id}", responses=schemas.problems(404))
    def get_history(id: str, span: InSpan) -> schemas.History:
        """What one document earned in each period."""
        return schemas.History(id=engine.stored_id(id), periods=engine.history(id, span))

    @router.get("/explain/{id:id}", responses=schemas.problems(404))
    def explain(id: str) -> Explanation:
        """Why a document has its value over all time, and the queries that counted most."""
        return engine.explain(id, reports.get(ALL_TIME))

    @router.get("/harmful", response_model=schemas.DocumentPage)
    def list_harmful(span: InSpan, limit: Limit = 100, offset: Offset = 0) -> Any:
        """Present documents with a negative value, the worst first. Prune by their `verdict`."""
        report = reports.get(span)
        return page(report, report.negative, "bottom", offset, limit, Players.DOCUMENTS)

    @router.get("/owners", response_model=schemas.OwnerPage)
    def list_owners(
        span: InSpan, order: Order = "top", limit: Limit = 100, offset: Offset = 0
    ) -> Any:
        """Each owner's Shapley value, with the sum of their documents' values beside it."""
        return page(reports.get(span), None, order, offset, limit, Players.OWNERS)

    @router.get(
        "/payouts",
        response_model=schemas.Payouts,
        dependencies=_only("budget", "by", "rule", "base", "limit"),
    )
    def get_payouts(
        span: InSpan,
        budget: Annotated[str, Query(examples=["1000.00"])],
        by: Payee = PayoutSettings.by,
        rule: PayoutRule = PayoutSettings.rule,
        base: str = PayoutSettings.base,
        limit: Annotated[int | None, Query(ge=1, le=2**31, description="By default, all.")] = None,
    ) -> StreamingResponse:
        """A budget split to the cent, the largest amount first."""
        report, settings = reports.get(span), PayoutSettings(by, rule, base)
        statement = make_statement(report, budget, settings, engine.manifest.game)
        about: dict[str, Any] = covered(report) | {
            "sampled": statement.sampled,
            "estimated_error": statement.estimated_error,
            "budget": f"{statement.budget:.2f}",
            "statement": statement.summary(),
            "count": len(statement.table),
            "payouts": [],
        }
        content = _with_rows(schemas.Payouts.model_validate(about), statement.table.slice(0, limit))
        return StreamingResponse(content, media_type="application/json")

    @router.get("/distribution", response_model=schemas.Distribution)
    def get_distribution(span: InSpan, bins: Annotated[int, Query(ge=2, le=1000)] = 40) -> Any:
        """A histogram of the present documents' values. No bin has both signs."""
        report = reports.get(span)
        counts = {verdict: int(report.having(verdict).sum()) for verdict in VERDICTS}
        verdicts = None if report.coverage.missing_evidence else counts
        advice = {"verdicts": verdicts, "advice": advise(report).text}
        return covered(report) | report.distribution(bins) | advice

    @router.get(
        "/export",
        response_class=StreamingResponse,
        dependencies=_only("format", "owners"),
        responses={200: {"content": {media: {} for media in _MEDIA_TYPES.values()}}},
    )
    def export(
        span: InSpan, format: Literal["csv", "jsonl", "parquet"] = "csv", owners: bool = False
    ) -> StreamingResponse:
        """Every value, at full precision."""
        table = reports.get(span).table(players=Players.chosen(owners=owners))
        name = f"{'owners' if owners else 'values'}.{format}"
        headers = {"Content-Disposition": f'attachment; filename="{name}"'}
        return StreamingResponse(stream_table(table, format), 200, headers, _MEDIA_TYPES[format])

    @router.get("/status")
    def get_status() -> Status:
        """Counts, drift, recall and lag."""
        return reports.status()

    @router.get("/labels")
    def list_labels() -> schemas.Labels:
        """Every label that a document has or had."""
        return schemas.Labels(labels=list(filter(None, engine.corpus.labels.texts)))

    @router.get("/rejections")
    def list_rejections(limit: Limit = 100) -> schemas.Rejections:
        """The records that this worker rejected, the newest first."""
        return schemas.Rejections(rejections=engine.latest_rejections(limit))

    return router
