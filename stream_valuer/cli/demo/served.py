"""`demo --served`: a keyword retriever answers real phrases, and simulated clicks come late."""

import logging
import time
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from stream_valuer.cli import screen
from stream_valuer.cli.demo.icd import IcdData, load_icd
from stream_valuer.engine import Engine, ReplayFile, Report, create_served_store, make_statement
from stream_valuer.errors import StreamValuerError
from stream_valuer.formats.traffic.native import Feedback, NativeRecord, ServedQuery, encode_native
from stream_valuer.model.arrays import Flags, Ints
from stream_valuer.model.records import Change
from stream_valuer.settings import (
    Game,
    PayoutSettings,
    ServedSettings,
    StoreSettings,
)

_GAME, _SERVED = Game(k=3), ServedSettings(position_bias=1)
_N_RESULTS, _DAYS = 10, 14
_N_LIVE = 200  # searches held back, without times, for the user to send to a worker
_MEAN_DELAY = 60.0  # seconds from a search to a click


def served_demo(folder: Path) -> None:
    icd = load_icd()
    print(
        f"The catalog is {len(icd.codes):,} ICD-10-CM diagnoses, owned by chapter. The clicks are "
        "simulated:\na user sees rank r with the chance 1 / r, and clicks the diagnoses of the "
        f"right category.\n\n[1/3] Answering {len(icd.phrases):,} real search phrases with BM25",
        flush=True,
    )
    rankings = _retrieve(icd)
    catalog = (
        Change(code, owner=chapter, text=text)
        for code, chapter, text in zip(icd.codes, icd.chapters, icd.descriptions, strict=True)
    )
    create_served_store(folder, catalog, _GAME, StoreSettings(keep_query_text=True), _SERVED)
    for name, records in _simulate(icd, rankings).items():
        (folder / f"{name}.jsonl").write_bytes(b"".join(encode_native(r) + b"\n" for r in records))
    with Engine(folder) as engine:
        for name, step in (
            ("searches", "[2/3] Taking in the searches"),
            ("simulated-clicks", "[3/3] Joining the simulated clicks, which come later"),
        ):
            print(step, flush=True)
            engine.replay(ReplayFile(folder / f"{name}.jsonl", allow_unmatched=True))
        report, status = engine.report(), engine.status()
    _show(report)
    print(
        f"\n{status.feedback - status.unmatched_feedback:,} simulated clicks found their searches, "
        f"among {status.queries:,}. Corrected for position,\nthey put the precision at {_GAME.k} "
        f"at {status.utility:.3f}. By the true categories it is "
        f"{_is_right(icd, rankings)[:, : _GAME.k].mean():.3f}."
        f"\n\nSee it in a browser:  {screen.program()} serve --dir {folder}"
    )


def _retrieve(icd: IcdData) -> Ints:
    """Each phrase's diagnoses by BM25, best first, padded with -1 if too few share a word."""
    try:
        import bm25s
    except ImportError:
        raise StreamValuerError(
            "The demo's retriever, the package bm25s, is not installed. "
            "In a clone of stream-valuer, run: pip install '.[demo]'"
        ) from None
    logging.getLogger("bm25s").setLevel(logging.WARNING)
    retriever, quiet = bm25s.BM25(), {"show_progress": False}
    retriever.index(bm25s.tokenize(icd.descriptions, **quiet), **quiet)
    rankings = np.full((len(icd.phrases), _N_RESULTS), -1)
    for at, words in enumerate(bm25s.tokenize(icd.phrases, return_ids=False, **quiet)):
        if words:
            # Few diagnoses score above 0, so this beats `retrieve`, which scans them all.
            scores = retriever.get_scores(words)
            found = np.flatnonzero(scores > 0)
            best = found[np.argsort(-scores[found], kind="stable")[:_N_RESULTS]]
            rankings[at, : len(best)] = best
    return rankings


def _is_right(icd: IcdData, rankings: Ints) -> Flags:
    """Which results are in their phrase's category, the first three characters of a code."""
    served, wanted = (np.array(codes, "U3") for codes in (icd.codes, icd.phrase_codes))
    return np.asarray((served[rankings] == wanted[:, None]) & (rankings >= 0))


def _simulate(icd: IcdData, rankings: Ints) -> dict[str, list[NativeRecord]]:
    """Simulate logs of searches and clicks over the last days, keyed by file name."""
    random, now = np.random.default_rng(0), time.time()
    is_seen = random.random(rankings.shape) < 1 / np.arange(1, _N_RESULTS + 1)
    is_clicked = is_seen & _is_right(icd, rankings)
    times = np.linspace(now - _DAYS * 86_400, now - 3600, len(rankings)).round().tolist()
    logs: dict[str, list[NativeRecord]] = {}
    for number, at in enumerate(random.permutation(len(rankings)).tolist()):
        name, asked = f"search-{number}", times[number]
        ranking = [icd.codes[each] for each in rankings[at].tolist() if each >= 0]
        clicks: list[NativeRecord] = [
            Feedback(name, ranking[rank], time=asked + round(random.exponential(_MEAN_DELAY)))
            for rank in np.flatnonzero(is_clicked[at])
        ]
        search: list[NativeRecord] = [ServedQuery(ranking, name, asked, icd.phrases[at])]
        for log, records in (("searches", search), ("simulated-clicks", clicks)):
            if number < _N_LIVE:
                logs.setdefault(f"live-{log}", []).extend(replace(r, time=None) for r in records)
            else:
                logs.setdefault(log, []).extend(records)
    return logs


def _show(report: Report) -> None:
    for title, top in (("Most valuable documents", True), ("Least valuable documents", False)):
        which = report.documents.ranked(None, top=top, start=0, count=6)
        screen.table(title, report.table(which).to_pylist(), ["id", "value", "text"])
    statement = make_statement(report, "1000.00", PayoutSettings(), _GAME)
    rows = [row | {"chapter": row["id"]} for row in statement.table.to_pylist()]
    screen.table(f"Payout by chapter. {statement.summary()}", rows, ["chapter", "value", "amount"])
