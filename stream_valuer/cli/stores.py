"""Commands that make and maintain a store."""

from pathlib import Path
from typing import Annotated

import typer

from stream_valuer.cli import screen
from stream_valuer.cli.options import CorpusFile, Dir, Embedder
from stream_valuer.errors import StoreError
from stream_valuer.settings import FileSettings, Game, IndexSettings, Sampling, StoreSettings

SampleQueries = Annotated[
    Path | None, typer.Option(help="Real queries to calibrate the index on; they are not counted.")
]
_SAMPLE_SIZE = 2000


def init(
    corpus: CorpusFile,
    dir: Dir,
    game: Game,
    index_settings: IndexSettings,
    settings: StoreSettings,
    sampling: Sampling,
    files: FileSettings,
    sample_queries: SampleQueries = None,
    embedder: Embedder = None,
) -> None:
    """Make a store from a corpus, and build its index."""
    from stream_valuer.cli.inputs import all_queries
    from stream_valuer.engine.admin.creation import StoreSpec, create_store
    from stream_valuer.formats.files.reading import read_documents

    spec, sample = StoreSpec(game, sampling, settings, index_settings, embedder), None
    with screen.progress() as progress:
        if sample_queries:
            sample = all_queries(sample_queries, spec.schema, files, _SAMPLE_SIZE).vectors
        documents = read_documents(corpus, spec.schema, files)
        report = create_store(dir, documents, spec, sample_queries=sample, progress=progress)
    screen.index_report(report)
    print(f"Made a store of {screen.count(report.n_documents, 'document')} in {dir}.")
    if report.kind == "annoy" and not report.trials:
        print("Annoy is the default, and `--index auto` is often several times faster.")
    print(f"Next: {screen.program()} serve --dir {dir}")


def reindex(
    context: typer.Context,
    dir: Dir,
    index_settings: IndexSettings,
    files: FileSettings,
    sample_queries: SampleQueries = None,
) -> None:
    """Rebuild or switch the index. Values stay, and so do the options that you leave out."""
    from dataclasses import asdict

    from stream_valuer.cli.inputs import all_queries
    from stream_valuer.engine.engine import Engine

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
    from stream_valuer.engine.admin.backup import copy_store

    print(f"Backed up {screen.count(copy_store(dir, out), 'query', 'queries')} to {out}.")


def restore(
    backup: Annotated[Path, typer.Argument(help="A folder that `backup` made.")], dir: Dir
) -> None:
    """Check a backup and make a new store from it."""
    from stream_valuer.engine.admin.backup import copy_store

    print(f"Restored {screen.count(copy_store(backup, dir), 'query', 'queries')} to {dir}.")


def verify(dir: Dir) -> None:
    """Check checksums, counts, and that totals add up to the utility."""
    from stream_valuer.engine.engine import Engine

    with Engine(dir, read_only=True) as engine:
        checks = engine.verify()
    for name, faults in checks.items():
        print(f"{'FAILED' if faults else 'ok':<7}{name}")
    if faults := [fault for found in checks.values() for fault in found]:
        raise StoreError("\n".join(faults))
