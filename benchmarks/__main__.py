"""`python -m benchmarks [PART ...]`: measure, print the tables, and keep them with the plot."""

import argparse
import json
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

from benchmarks import datasets
from benchmarks.broker import measure_broker
from benchmarks.exact import measure_exact
from benchmarks.games import measure_games
from benchmarks.harness import COMMAND, Results, median_seconds
from benchmarks.live import measure_live
from benchmarks.scale import measure_endurance, measure_scale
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
        speeds, exact = measure_exact(data, folder)
        speeds |= measure_live(data, exact, folder)
        results[name] = speeds | measure_broker(data, folder / "auto", folder)
        print(f"Measured {name}.", flush=True)
    return results


def _help_seconds() -> float:
    return median_seconds(lambda: subprocess.check_output([*COMMAND, "--help"]), 7)


_PARTS: dict[str, Callable[[Path], object]] = {
    "help": lambda _: _help_seconds(),
    "games": lambda _: measure_games(),
    "corpora": _corpora,
    "served": measure_served,
    "scale": measure_scale,
    "endurance": measure_endurance,
}


def main() -> None:
    parser = argparse.ArgumentParser(description="Measure stream-valuer. Leave the machine idle.")
    parser.add_argument("parts", nargs="*", help=f"Any of {', '.join(_PARTS)}; by default, all.")
    parts = parser.parse_args().parts or list(_PARTS)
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
