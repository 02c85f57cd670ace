"""The `demo` command: the main job on real text, with some labels made wrong on purpose."""

import time
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from stream_valuer.cli import screen
from stream_valuer.settings import Game, IndexSettings, PayoutSettings, StoreSettings

if TYPE_CHECKING:
    from stream_valuer.cli.demo.icd import IcdData
    from stream_valuer.engine import Report
    from stream_valuer.model.arrays import Flags

_FLIPPED_SHARE = 0.1
_HELD_OUT = 2000
_DAYS = 14
_GAME = Game(metric="cosine")


def demo(
    dir: Annotated[
        Path | None, typer.Option(help="A new folder for the store. By default, demo-store.")
    ] = None,
    served: Annotated[
        bool, typer.Option("--served", help="Value a keyword retriever by simulated clicks.")
    ] = False,
) -> None:
    """Run the main job on real medical text, with no broker and no download."""
    if served:
        from stream_valuer.cli.demo.served import served_demo

        served_demo(dir or _unused_folder())
        return
    from stream_valuer.cli.demo.icd import flip_labels, load_icd
    from stream_valuer.engine import Engine, ReplayFile, StoreSpec, create_store
    from stream_valuer.formats.memory import documents_from_arrays

    folder, icd = dir or _unused_folder(), load_icd()
    labels, flipped = flip_labels(icd.sections, _FLIPPED_SHARE, seed=0)
    print(
        f"The corpus is {len(labels):,} ICD-10-CM diagnoses, labelled by section and owned by "
        f"chapter.\n{int(flipped.sum()):,} labels are flipped on purpose. Can the values find them?"
        "\n\n[1/3] Embedding and indexing",
        flush=True,
    )
    spec = StoreSpec(
        _GAME, settings=StoreSettings(keep_query_text=True), index=IndexSettings("faiss")
    )
    with screen.progress() as progress:
        documents = documents_from_arrays(
            None,
            labels,
            ids=icd.codes,
            owners=icd.chapters,
            texts=icd.descriptions,
            schema=spec.schema,
        )
        create_store(folder, [documents], spec, progress=progress)
    stream = _write_queries(icd, folder)
    with Engine(folder) as engine:
        print("[2/3] Streaming real search phrases through the live path", flush=True)
        with screen.progress() as progress:
            engine.replay(ReplayFile(stream), progress)
        print("[3/3] Settling", flush=True)
        with screen.progress() as progress:
            drift = engine.settle(progress)
        report = engine.report()
    assert drift is not None
    _show(report, flipped)
    print(f"\n{drift.summary()}\n{_detection(report, flipped)}")
    program, lowest = screen.program(), icd.codes[int(report.documents.totals.argmin())]
    print(
        f"\nSee it in a browser:  {program} serve --dir {folder}"
        f"\nAsk why:              {program} explain {lowest} --dir {folder}"
        f"\nMeasure pruning:      {program} prune --dir {folder} --held-out {folder}/held-out.jsonl"
    )


def _unused_folder() -> Path:
    names = (Path("demo-store" if n == 1 else f"demo-store-{n}") for n in count(1))
    return next(name for name in names if not name.exists())


def _write_queries(icd: "IcdData", folder: Path) -> Path:
    """Write the held-out queries, and a stream spread over the last days.

    Returns the stream's path.
    """
    import msgspec
    import numpy as np

    order = np.random.default_rng(0).permutation(len(icd.phrases))
    queries: list[dict[str, Any]] = [
        {"text": icd.phrases[i], "label": icd.phrase_sections[i]} for i in order
    ]
    held_out, stream = queries[:_HELD_OUT], queries[_HELD_OUT:]
    now = int(time.time())
    for query, moment in zip(
        stream, np.linspace(now - _DAYS * 86_400, now, len(stream)), strict=True
    ):
        query["time"] = int(moment)
    for name, records in (("held-out.jsonl", held_out), ("queries.jsonl", stream)):
        (folder / name).write_bytes(msgspec.json.Encoder().encode_lines(records))
    return folder / "queries.jsonl"


def _show(report: "Report", flipped: "Flags") -> None:
    from stream_valuer.engine import make_statement

    for title, top in (("Most valuable documents", True), ("Least valuable documents", False)):
        which = report.documents.ranked(None, top=top, start=0, count=6)
        rows = report.table(which).to_pylist()
        for row, document in zip(rows, which, strict=True):
            row["flipped"] = "yes" if flipped[document] else "no"
        screen.table(title, rows, ["id", "value", "verdict", "label", "flipped", "text"])
    statement = make_statement(report, "1000.00", PayoutSettings(), _GAME)
    rows = [row | {"chapter": row["id"]} for row in statement.table.to_pylist()]
    screen.table(
        f"Payout by chapter. {statement.summary()}",
        rows,
        ["chapter", "value", "amount", "amount_low", "amount_high"],
    )


def _detection(report: "Report", flipped: "Flags") -> str:
    n_flipped = int(flipped.sum())
    lowest = report.documents.ranked(None, top=False, start=0, count=n_flipped)
    n_found = int(flipped[lowest].sum())
    return (
        f"The {n_flipped:,} lowest values hold {n_found:,} of the {n_flipped:,} flipped labels "
        f"({n_found / n_flipped:.0%}; chance would find {flipped.mean():.0%})."
    )
