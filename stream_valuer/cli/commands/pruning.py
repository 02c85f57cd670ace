"""The `prune` command."""

from dataclasses import asdict
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from stream_valuer.cli import screen
from stream_valuer.cli.options import Dir
from stream_valuer.errors import InputError, count
from stream_valuer.settings import FileSettings, SpanSettings

if TYPE_CHECKING:
    from stream_valuer.engine import PruningPoint, TriedAdvice


def prune(
    dir: Dir,
    span: SpanSettings,
    files: FileSettings,
    out: Annotated[
        Path | None, typer.Option(help="Write every negative value to this file.")
    ] = None,
    changes: Annotated[
        Path | None, typer.Option(help="Write the advised deletions, as `update` reads them.")
    ] = None,
    held_out: Annotated[
        Path | None, typer.Option(help="Queries that the store has not seen, to try it on.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw that as a .png, .svg or .pdf.")] = None,
    limit: Annotated[int, typer.Option(min=1, help="How many to show.")] = 20,
) -> None:
    """Advise which documents to remove, and measure what that would gain. Deletes nothing."""
    import numpy as np

    from stream_valuer.cli.inputs import all_queries
    from stream_valuer.engine import Engine, Span, advise, worst_first
    from stream_valuer.formats.files.exports import write_table

    _check_outputs(out, changes, held_out)
    if plot:
        _check_plot(plot, held_out)
    with Engine(dir, read_only=True) as engine:
        report, trial = engine.report(Span.parse(span.since, span.until)), None
        if held_out:
            with screen.progress() as progress:
                labels = report.corpus.labels.texts
                read = partial(all_queries, held_out, engine.schema, files, corpus_labels=labels)
                trial = engine.pipeline.try_pruning(report, read, progress)
    advice = trial.advice if trial else advise(report)
    worst, piped = worst_first(report, report.negative), changes if str(changes) == "-" else out
    screen.beside(piped, advice.text)
    if trial:
        screen.warn(*trial.warnings)
    if changes:
        ids = report.table(advice.documents).select(["id"])
        write_table(ids.append_column("delete", [np.ones(len(ids), bool)]), changes)
        screen.beside(piped, f"Wrote {count(len(ids), 'deletion')} to {changes}.")
    if out:
        write_table(report.table(worst), out)
    elif len(worst) and not piped:
        shown = np.append(advice.documents, worst[~np.isin(worst, advice.documents)])[:limit]
        columns = ["id", "verdict", "value", "stderr", "retrieved", "relevant", "label", "owner"]
        screen.table("Negative values", report.table(shown).to_pylist(), [*columns, "text"])
    screen.beside(
        piped,
        f"{len(worst):,} of {report.corpus.n_documents:,} documents have a negative value over "
        f"{count(report.coverage.queries, 'query', 'queries')}.",
    )
    if trial:
        _show(trial)
        if plot:
            _draw(trial.curve, plot)


def _show(trial: "TriedAdvice") -> None:
    if len(trial.advice.documents):
        screen.table(
            f"The advice on {trial.n_measuring:,} held-out queries that had no part in choosing "
            "it; low to high is a paired 95% interval",
            map(asdict, trial.gains),
            ["measure", "before", "after", "gain", "low", "high"],
        )
    screen.table(
        f"Utility of {trial.n_choosing + trial.n_measuring:,} held-out queries as the lowest "
        "values are removed",
        map(asdict, trial.curve),
        ["removed", "share", "utility", "random_utility", "recall"],
    )


def _check_outputs(out: Path | None, changes: Path | None, held_out: Path | None) -> None:
    from stream_valuer.cli.inputs import refuse_overwriting
    from stream_valuer.formats.files.exports import check_export_path

    if out and changes and out.resolve() == changes.resolve():
        raise InputError("--out and --changes list different documents. Give each its own file.")
    for flag, path in (("--out", out), ("--changes", changes)):
        if path:
            check_export_path(path)
            refuse_overwriting(path, held_out)
        if held_out and str(path) == "-":
            raise InputError(f"--held-out prints a table, so {flag} must be a file.")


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
