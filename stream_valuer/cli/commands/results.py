"""Commands that read values. All of them work beside a running worker."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from stream_valuer.cli import screen
from stream_valuer.cli.batch_jobs import Cluster, Scratch, ending_on_signals, running_on
from stream_valuer.cli.options import AsJson, CorpusFile, Dir, Embedder, Out, Owners
from stream_valuer.errors import InputError, count
from stream_valuer.settings import FileSettings, Game, PayoutSettings, Sampling, SpanSettings

if TYPE_CHECKING:
    import numpy as np

    from stream_valuer.engine import Report

Limit = Annotated[int, typer.Option(min=1, help="How many to show.")]


def status(dir: Dir, as_json: AsJson = False) -> None:
    """Show counts, drift, recall and lag."""
    from stream_valuer.cli.status_text import describe
    from stream_valuer.engine import Engine

    with Engine(dir, read_only=True) as engine:
        state = engine.status()
    print(json.dumps(asdict(state), indent=2) if as_json else describe(state))


def export(dir: Dir, out: Out, span: SpanSettings, owners: Owners = False) -> None:
    """Write every value to a file."""
    from stream_valuer.engine import Engine, Span

    with Engine(dir, read_only=True) as engine:
        report = engine.report(Span.parse(span.since, span.until))
    write_values(report, out, engine.manifest.game, owners=owners)


def payouts(
    dir: Dir,
    budget: Annotated[str, typer.Option(help="The amount to split, such as 1000.00.")],
    out: Out,
    settings: PayoutSettings,
    span: SpanSettings,
) -> None:
    """Split a budget among owners or documents, to the cent."""
    from stream_valuer.engine import Engine, Span, make_statement
    from stream_valuer.formats.files.exports import write_table

    with Engine(dir, read_only=True) as engine:
        report = engine.report(Span.parse(span.since, span.until))
    statement = make_statement(report, budget, settings, engine.manifest.game)
    write_table(statement.self_contained(), out)
    screen.beside(out, statement.summary())
    if report.coverage.queries > report.coverage.settled_queries + report.coverage.sealed_queries:
        screen.warn("Live values are approximate. Settle first to pay by exact ones.")


def value(
    corpus: CorpusFile,
    out: Out,
    game: Game,
    sampling: Sampling,
    files: FileSettings,
    queries: Annotated[
        Path | None, typer.Argument(help="Queries: a file, a folder, or -. None with --self.")
    ] = None,
    by_each_other: Annotated[
        bool,
        typer.Option("--self", help="Make each document a query against the others."),
    ] = False,
    owners: Owners = False,
    embedder: Embedder = None,
    ignore_identical_ids: Annotated[
        bool,
        typer.Option(
            "--ignore-identical-ids", help="No query retrieves the document with its own id."
        ),
    ] = False,
    cluster: Cluster = None,
    scratch: Scratch = None,
) -> None:
    """Value a corpus for a file of queries, or by itself: one shot, exact, no store."""
    from stream_valuer.cli.inputs import all_documents, corpus_and_queries, refuse_overwriting
    from stream_valuer.engine import StoreSpec, value_by_each_other, value_once
    from stream_valuer.formats.files.exports import check_export_path
    from stream_valuer.model.records import Players

    if by_each_other == (queries is not None):
        raise typer.BadParameter("Give either queries or --self.", param_hint="QUERIES")
    if owners:
        game.check_owners()
    if scratch is not None and cluster is None:
        raise InputError("--scratch is for the workers of a --cluster. Give one, or leave it out.")
    check_export_path(out)
    refuse_overwriting(out, corpus, queries)
    if str(corpus) == str(queries) == "-":
        raise InputError("Only one of the corpus and the queries can come from standard input.")
    schema = StoreSpec(game, embedder=embedder).schema
    games = list(Players) if owners else [Players.DOCUMENTS]
    with ending_on_signals(), running_on(cluster, scratch) as (workers, progress):
        if queries is None:
            documents = all_documents(corpus, schema, files, progress, [])
            report, warnings, suggested = value_by_each_other(
                documents, game, sampling, games=games, progress=progress, workers=workers
            )
        else:
            documents, asked = corpus_and_queries(
                corpus, queries, schema, files, progress, embeds=bool(embedder)
            )
            suggested = None
            report, warnings = value_once(
                documents,
                asked,
                game,
                sampling,
                games=games,
                progress=progress,
                ignore_identical_ids=ignore_identical_ids,
                workers=workers,
            )
    screen.warn(*warnings)
    with ending_on_signals():
        write_values(report, out, game, owners=owners, suggested=None if owners else suggested)


def rejections(dir: Dir, limit: Limit = 20, as_json: AsJson = False) -> None:
    """List the latest rejected records, with their reasons and positions."""
    from stream_valuer.engine import Engine

    with Engine(dir, read_only=True) as engine:
        rows = list(map(asdict, engine.latest_rejections(limit)))
    if as_json:
        print(json.dumps(rows, indent=2))
    elif rows:
        screen.table("Rejected, newest first", rows, ["place", "reason", "detail", "excerpt"])
    else:
        print("Nothing has been rejected.")


def explain(
    id: Annotated[
        str, typer.Argument(metavar="ID", help="The document's id; after `--` if it starts with -.")
    ],
    dir: Dir,
    as_json: AsJson = False,
) -> None:
    """Say why a document has its value, with the queries that gave and cost it most."""
    from stream_valuer.engine import Engine

    with Engine(dir, read_only=True) as engine:
        found = engine.explain(id)
    if as_json:
        print(json.dumps(asdict(found), indent=2))
        return
    print(found.summary)
    figures = ["id", "value", "traffic_stderr", "total", "label", "query_label"]
    screen.table("Over all time", [asdict(found)], figures)
    for title, queries in (("gave", found.best_queries), ("cost", found.worst_queries)):
        rows = [
            asdict(each) | {"query": each.id or f"{each.partition}, offset {each.offset}"}
            for each in queries
        ]
        if rows:
            columns = ["query", "time", "rank", "value", "text"]
            screen.table(f"Queries that {title} it most", rows, columns)


def write_values(
    report: "Report", out: Path, game: Game, *, owners: bool, suggested: "np.ndarray | None" = None
) -> None:
    from stream_valuer.engine import error_in_words
    from stream_valuer.formats.files.exports import write_table
    from stream_valuer.model.records import Players

    players = Players.chosen(owners=owners)
    table, coverage = report.table(players=players), report.coverage
    if suggested is not None:
        table = table.append_column("suggested_label", [suggested])
    write_table(table, out)
    analyst, stderr = report.analyst(players)
    sentences = [
        f"Wrote the values of {count(len(table), 'owner' if owners else 'document')} over "
        f"{count(coverage.queries, 'query', 'queries')} to {out}.",
        f"Mean utility: {report.utility:.6g}.",
    ]
    if not game.adds_up:
        sentences.append(f"With {game.variant}, the values do not add up to it.")
    if suggested is not None:
        sentences.append("Check the lowest values first: compare label with suggested_label.")
    if game.analyst:
        sentences.append(
            f"The analyst's value: {analyst:.6g}{f' ± {stderr:.2g}' if stderr else ''}."
        )
    if stderr is not None:
        sentences.append("The values are sampled: see the stderr column.")
    if n_inexact := coverage.queries - coverage.settled_queries:
        sentences.append(f"{n_inexact:,} of the queries are not settled.")
        sentences.append(error_in_words(coverage.error_of(players)))
    screen.beside(out, " ".join(sentences))
