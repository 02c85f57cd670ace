"""Results as the Markdown tables of docs/performance.md, and its plot."""

from collections.abc import Iterator
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.harness import Results


def tables(results: Results) -> Iterator[str]:
    if corpora := results.get("corpora"):
        yield _by_column({name: _speed(each) for name, each in corpora.items()})
        yield _by_row([_run(name, run) for name, each in corpora.items() for run in each["runs"]])
    if games := results.get("games"):
        yield _by_column({"Measured": _games(games)})
    if scale := results.get("scale"):
        yield _by_column({f"{int(n):,} documents": _scale(each) for n, each in scale.items()})
    if endurance := results.get("endurance"):
        yield _by_column({f"{int(n):,} queries": _endurance(each) for n, each in endurance.items()})
    if "help" in results:
        yield f"`stream-valuer --help` takes {results['help']:.2f} s."


def _speed(each: Results) -> dict[str, str]:
    def rate(name: str, beside: str = "pydvl_rate") -> str:
        ratio = each[name] / each[beside]
        return (
            f"{each[name]:,.0f} ({f'{ratio:,.0f}x' if beside == 'pydvl_rate' else f'{ratio:.0%}'})"
        )

    return {
        "Documents x dimensions": f"{each['documents']:,} x {each['dimension']}",
        "pyDVL": f"{each['pydvl_rate']:.1f}",
        "Exact (against pyDVL)": rate("exact_rate"),
        "Matrix product alone (against pyDVL)": rate("product_rate"),
        "Live with `auto` (against pyDVL)": rate("live_rate"),
        "Its bare search (against live)": rate("bare_rate", "live_rate"),
        "Live with 5% changed (against live)": rate("changed_rate", "live_rate"),
        "Live from Kafka (against `replay`)": rate("broker_rate", "replay_rate"),
        "Exact values' difference from pyDVL's": f"{each['pydvl_difference']:.0e}",
        "Exact values' AUROC": f"{each['exact_auroc']:.3f}",
    }


def _run(corpus: str, run: Results) -> dict[str, str]:
    return {
        "Corpus": corpus,
        "Index": f"auto: {run['index']}" if run["setup"] == "auto" else run["setup"],
        "Tail": run["tail"],
        "`init`, s": f"{run['build_seconds']:.0f}",
        "Recall": f"{run['recall']:.3f}",
        "Queries/s": f"{run['rate']:,.0f}",
        "Error": f"{run['error']:.3f}",
        "Imbalance": f"{run['imbalance']:.0e}",
        "AUROC": f"{run['auroc']:.3f}",
    }


def _games(games: Results) -> dict[str, str]:
    small, large = games["permutation_seconds"].values()
    return {
        "1,000 owners against their documents, 50 classes": f"{games['owners_ratio']:.2f}x",
        "The same with 2 classes": f"{games['owners_two_classes_ratio']:.2f}x",
        "Regression against classification": f"{games['regression_ratio']:.2f}x",
        "A permutation at N = 1,000,000 against N = 1,000": (
            f"{large / small:.2f}x ({1e6 * large:.1f} and {1e6 * small:.1f} µs)"
        ),
    }


def _scale(each: Results) -> dict[str, str]:
    beyond = (peak - each["stored_bytes"] for peak in each["peak_bytes"].values())
    return {
        "Index that `auto` took, and its recall": f"{each['index']}, {each['recall']:.3f}",
        "`init`": f"{each['build_seconds']:.0f} s",
        "Vectors with index; index": f"{_mb(each['stored_bytes'])}, {_mb(each['index_bytes'])}",
        "Peak memory beyond them: `init`, `settle`, loaded worker": ", ".join(map(_mb, beyond)),
        "Live, queries/s": f"{each['live_rate']:,.0f}",
        "`settle`, queries/s, start-up included": f"{each['settle_rate']:,.0f}",
        "Journal per query": f"{each['journal_bytes_per_query']:,.0f} bytes",
        "Restart with 52,000 live queries": f"{each['restart_seconds']:.1f} s",
        "p99 of one document, under load": f"{1000 * each['one_document_p99']:.0f} ms",
        "p99 of the top 100, under load": f"{1000 * each['top_100_p99']:.0f} ms",
        "That load: queries/s taken in, queries settled": (
            f"{each['loaded_rate']:,.0f}, {each['settled_meanwhile']:,}"
        ),
    }


def _endurance(each: Results) -> dict[str, str]:
    return {
        "Queries/s, start-up included": f"{each['rate']:,.0f}",
        "Peak memory": _mb(each["peak_bytes"]),
        "Peak size of the database": _mb(each["peak_database_bytes"]),
    }


def _mb(n_bytes: float) -> str:
    return f"{n_bytes / 1e6:,.0f} MB"


def _by_column(columns: dict[str, dict[str, str]]) -> str:
    names = next(iter(columns.values()))
    return _by_row(
        [{"": name} | {title: cells[name] for title, cells in columns.items()} for name in names]
    )


def _by_row(rows: list[dict[str, str]]) -> str:
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(list(row.values()) for row in rows)]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def plot(corpora: Results, path: Path) -> None:
    """Error against speed, a panel for each corpus."""
    figure = Figure(figsize=(11, 3.9), dpi=110, layout="constrained")
    panels = figure.subplots(1, len(corpora), sharey=True, sharex=True, squeeze=False)[0]
    colors, markers = {"far": "C0", "head": "C1", "paper": "C3"}, {"annoy": "s", "auto": "o"}
    for axes, (name, each) in zip(panels, corpora.items(), strict=True):
        axes.plot(each["pydvl_rate"], 0, "kx", label="pyDVL")
        axes.plot(each["exact_rate"], 0, "k*", markersize=10, label="exact")
        for run in each["runs"]:
            style = colors[run["tail"]] + markers.get(run["setup"], "^")
            axes.plot(run["rate"], run["error"], style, label=f"{run['setup']}, {run['tail']}")
        axes.set(title=name, xscale="log", xlabel="Queries a second")
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("Relative L2 error")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path)
