"""Commands that make and maintain a store."""

from dataclasses import asdict, fields
from pathlib import Path
from typing import Annotated

import typer

from stream_valuer.cli import screen
from stream_valuer.cli.options import COLUMNS, Dir, Embedder, refuse_flags
from stream_valuer.errors import StoreError, count
from stream_valuer.settings import (
    FileSettings,
    Game,
    IndexSettings,
    Sampling,
    ServedSettings,
    StoreSettings,
)

SampleQueries = Annotated[
    Path | None, typer.Option(help="Real queries to calibrate the index on; they are not counted.")
]
_SAMPLE_SIZE = 2000
_FOR_VECTORS = (
    *("metric", "epsilon", "tail", "embedder", "sample_queries", "vector_column", "target_column"),
    *(spec.name for group in (IndexSettings, Sampling) for spec in fields(group)),
)


def init(
    context: typer.Context,
    dir: Dir,
    game: Game,
    index_settings: IndexSettings,
    settings: StoreSettings,
    sampling: Sampling,
    served_settings: ServedSettings,
    files: FileSettings,
    corpus: Annotated[
        Path | None,
        typer.Argument(
            help="Documents: a file, a folder, or -. With --served, an optional catalog."
        ),
    ] = None,
    served: Annotated[
        bool, typer.Option("--served", help="Value the rankings that a retriever served.")
    ] = False,
    sample_queries: SampleQueries = None,
    embedder: Embedder = None,
) -> None:
    """Make a store from a corpus and build its index, or make one for served rankings."""
    from stream_valuer.cli.inputs import all_queries
    from stream_valuer.engine import StoreSpec, create_store
    from stream_valuer.formats.files.reading import read_documents

    if served:
        refuse_flags(context, _FOR_VECTORS, "is for a store with vectors, and not for --served")
        refuse_flags(context, () if corpus else COLUMNS, "is for a catalog, and none is given")
        _init_served(dir, corpus, game, settings, served_settings, files)
        return
    refuse_flags(context, [spec.name for spec in fields(ServedSettings)], "needs --served")
    if corpus is None:
        raise typer.BadParameter("Give a corpus, or --served.", param_hint="CORPUS")
    spec, sample = StoreSpec(game, sampling, settings, index_settings, embedder), None
    with screen.progress() as progress:
        if sample_queries:
            sample = all_queries(sample_queries, spec.schema, files, _SAMPLE_SIZE).vectors
        documents = read_documents(corpus, spec.schema, files)
        report = create_store(dir, documents, spec, sample_queries=sample, progress=progress)
    screen.index_report(report)
    print(f"Made a store of {count(report.n_documents, 'document')} in {dir}.")
    print(f"Next: {screen.program()} serve --dir {dir}")


def _init_served(
    dir: Path,
    catalog: Path | None,
    game: Game,
    settings: StoreSettings,
    served: ServedSettings,
    files: FileSettings,
) -> None:
    from stream_valuer.engine import create_served_store
    from stream_valuer.formats.files.catalogs import read_catalog

    with screen.progress() as progress:
        documents = read_catalog(catalog, files) if catalog else ()
        n_listed = create_served_store(dir, documents, game, settings, served, progress)
    listed = f", with a catalog of {count(n_listed, 'document')}" if catalog else ""
    print(f"Made a store for served rankings in {dir}{listed}.")
    print(f"Next: {screen.program()} replay LOG --dir {dir}")


def reindex(
    context: typer.Context,
    dir: Dir,
    index_settings: IndexSettings,
    files: FileSettings,
    sample_queries: SampleQueries = None,
) -> None:
    """Rebuild or switch the index. Values stay, and so do the options that you leave out."""
    from stream_valuer.cli.inputs import all_queries
    from stream_valuer.engine import Engine

    given = {
        name: value
        for name, value in asdict(index_settings).items()
        if (source := context.get_parameter_source(name)) and source.name != "DEFAULT"
    }
    with Engine(dir) as engine, screen.progress() as progress:
        sample = None
        if sample_queries:
            sample = all_queries(sample_queries, engine.schema, files, _SAMPLE_SIZE).vectors
        report = engine.rebuild_index(given, sample, progress)
    screen.index_report(report)


def backup(dir: Dir, out: Annotated[Path, typer.Option(help="A new folder.")]) -> None:
    """Check a store and copy it, also while a worker runs."""
    from stream_valuer.engine import copy_store

    print(f"Backed up {count(copy_store(dir, out), 'query', 'queries')} to {out}.")


def restore(
    backup: Annotated[Path, typer.Argument(help="A folder that `backup` made.")], dir: Dir
) -> None:
    """Check a backup and make a new store from it."""
    from stream_valuer.engine import copy_store

    print(f"Restored {count(copy_store(backup, dir), 'query', 'queries')} to {dir}.")


def verify(dir: Dir) -> None:
    """Check checksums, counts, and that totals add up to the utility."""
    from stream_valuer.engine import Engine

    with Engine(dir, read_only=True) as engine:
        checks = engine.verify()
    for name, faults in checks.items():
        print(f"{'FAILED' if faults else 'ok':<7}{name}")
    if faults := [fault for found in checks.values() for fault in found]:
        raise StoreError("\n".join(faults))
