"""The `prune` command."""

from dataclasses import asdict
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from stream_valuer.cli import screen
from stream_valuer.cli.options import Dir
from stream_valuer.errors import InputError
from stream_valuer.settings import FileSettings, SpanSettings

if TYPE_CHECKING:
    from stream_valuer.engine.results.pruning import PruningPoint


def prune(
    dir: Dir,
    span: SpanSettings,
    files: FileSettings,
    out: Annotated[Path | None, typer.Option(help="Write the whole list to this file.")] = None,
    held_out: Annotated[
        Path | None, typer.Option(help="Queries that the store has not seen, to measure on.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw that as a .png, .svg or .pdf.")] = None,
    limit: Annotated[int, typer.Option(min=1, help="How many to show.")] = 20,
) -> None:
    """List documents with a negative value, and measure what removing them would gain."""
    from stream_valuer.cli.inputs import all_queries, refuse_overwriting
    from stream_valuer.engine.engine import Engine
    from stream_valuer.engine.state.periods import Span
    from stream_valuer.formats.files.exports import write_table

    refuse_overwriting(out, held_out)
    if held_out and str(out) == "-":
        raise InputError("--held-out prints a table, so --out must be a file.")
    if plot:
        _check_plot(plot, held_out)
    with Engine(dir, read_only=True) as engine:
        report = engine.report(Span.parse(span.since, span.until))
    worst = report.documents.ranked(report.harmful, top=False, start=0, count=report.corpus.n_ids)
    if out:
        write_table(report.table(worst), out)
    elif len(worst):
        rows = report.table(worst[:limit]).to_pylist()
        screen.table("Most harmful", rows, ["id", "value", "stderr", "label", "owner", "text"])
    screen.beside(
        out,
        f"{len(worst):,} of {report.corpus.n_documents:,} documents have a negative value over "
        f"{screen.count(report.coverage.queries, 'query', 'queries')}.",
    )
    if held_out:
        with screen.progress() as progress:
            queries = all_queries(
                held_out, engine.schema, files, corpus_labels=report.corpus.labels.texts
            )
            curve = engine.pruning_curve(report, queries, progress)
        screen.table(
            f"Utility of {len(queries):,} held-out queries as the lowest values are removed",
            map(asdict, curve),
            ["removed", "share", "utility", "random_utility"],
        )
        if plot:
            _draw(curve, plot)


def _check_plot(plot: Path, held_out: Path | None) -> None:
    if not held_out:
        raise InputError("--plot draws a measurement, so it needs --held-out QUERIES.")
    if plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"Cannot draw {plot}: its name must end in .png, .svg or .pdf.")
    if not find_spec("matplotlib"):
        raise InputError("--plot needs Matplotlib. Install stream-valuer with its `plot` extra.")


def _draw(curve: list["PruningPoint"], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 3.8), dpi=120, layout="constrained")
    axes, percents = figure.subplots(), [100 * point.share for point in curve]
    axes.plot(percents, [point.utility for point in curve], "o-", label="lowest values first")
    axes.plot(percents, [point.random_utility for point in curve], "s--", label="at random")
    axes.set(xlabel="Documents removed (%)", ylabel="Utility of held-out queries")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path)
    print(f"Drew {path}.")
