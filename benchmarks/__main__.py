"""`python -m benchmarks [PART ...]`: measure, print the tables, and keep them with the plot."""

import argparse
import json
import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks import datasets
from benchmarks.broker import measure_broker
from benchmarks.exact import N_QUERIES, exact_values, measure_exact
from benchmarks.games import measure_games
from benchmarks.harness import COMMAND, Results, auroc, median_seconds, timed
from benchmarks.live import measure_live
from benchmarks.scale import measure_endurance, measure_scale, measure_ten_million
from benchmarks.served import measure_served
from benchmarks.tables import plot, tables

_RESULTS = Path(__file__).with_name("results")
_CORPORA = {
    "Fashion-MNIST": datasets.fashion_mnist,
    "WordNet": datasets.wordnet,
    "ICD-10-CM": datasets.icd_10_cm,
}


def _corpora(scratch: Path) -> Results:
    results = {}
    for name, load in _CORPORA.items():
        data, folder = load(), scratch / name
        folder.mkdir()
        exact_values(data, 8)  # compiles the kernels
        seconds, exact = timed(partial(exact_values, data))
        speeds = {"exact_rate": N_QUERIES / seconds, "exact_auroc": auroc(exact, data.flipped)}
        speeds |= measure_live(data, exact, folder)
        results[name] = speeds | measure_broker(data, folder / "auto", folder)
        print(f"Measured {name}.", flush=True)
    return results


def _help_seconds() -> float:
    return median_seconds(lambda: subprocess.check_output([*COMMAND, "--help"]), 7)


_PARTS: dict[str, Callable[[Path], object]] = {
    "help": lambda _: _help_seconds(),
    "games": lambda _: measure_games(),
    "exact": measure_exact,
    "corpora": _corpora,
    "served": measure_served,
    "scale": measure_scale,
    "endurance": measure_endurance,
    "ten-million": measure_ten_million,
}


def main() -> None:
    parser = argparse.ArgumentParser(description="Measure stream-valuer. Leave the machine idle.")
    choices = f"Any of {', '.join(_PARTS)}; by default, all but the last."
    parser.add_argument("parts", nargs="*", help=choices)
    parts = parser.parse_args().parts or list(_PARTS)[:-1]
    if unknown := set(parts) - set(_PARTS):
        parser.error(f"there is no part named {unknown.pop()}")
    _RESULTS.mkdir(exist_ok=True)
    results: Results = {}
    for part in parts:
        # Not in the system's temporary folder, which may be in memory, where syncing is free.
        with tempfile.TemporaryDirectory(dir=_RESULTS) as scratch:
            results[part] = _PARTS[part](Path(scratch))
        (_RESULTS / "results.json").write_text(json.dumps(results, indent=2))
    report = "\n\n".join(tables(results))
    (_RESULTS / "tables.md").write_text(report + "\n")
    if "corpora" in results:
        plot(results["corpora"], _RESULTS / "error-and-speed.png")
    print(f"{report}\n\nThe results are in {_RESULTS}.")


main()
