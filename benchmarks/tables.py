"""Results as the Markdown tables of docs/performance.md, and its plot."""

from collections.abc import Iterator
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from benchmarks.detection import detection_table
from benchmarks.harness import Results
from benchmarks.served import served_table


def tables(results: Results) -> Iterator[str]:
    exact = results.get("exact", {})
    peers = {name: each["rates"].get("pydvl") for name, each in exact.items()}
    if exact:
        yield _by_column({name: _exact(each) for name, each in exact.items()})
    if corpora := results.get("corpora"):
        yield _by_column({name: _speed(each, peers.get(name)) for name, each in corpora.items()})
        yield _by_row([_run(name, run) for name, each in corpora.items() for run in each["runs"]])
    if detection := results.get("detection"):
        yield detection_table(detection)
    if games := results.get("games"):
        yield _by_column({"Measured": _games(games)})
    if evidence := results.get("evidence"):
        yield _by_column({name.replace("_", " "): _evidence(it) for name, it in evidence.items()})
    if sampling := results.get("sampling"):
        yield _by_row([_shares(name, each) for name, each in sampling.items()])
    if overload := results.get("overload"):
        yield _by_column({"Measured": _overload(overload)})
    if publishing := results.get("publishing"):
        yield _by_row([{"": name, "kB/s": f"{n / 1e3:,.0f}"} for name, n in publishing.items()])
    if served := results.get("served"):
        yield served_table(served)
    if scale := results.get("scale"):
        yield _by_column({f"{int(n):,} documents": _scale(each) for n, each in scale.items()})
    if endurance := results.get("endurance"):
        yield _by_column({f"{int(n):,} queries": _endurance(each) for n, each in endurance.items()})
    if large := results.get("ten-million"):
        yield _by_row([_command(name, large) for name in large["commands"]])
    if "help" in results:
        yield f"`stream-valuer --help` takes {results['help']:.2f} s."


def _exact(each: Results) -> dict[str, str]:
    rates = each["rates"]

    def rate(name: str) -> str:
        return f"{rates[name]:,.{1 if rates[name] < 100 else 0}f}" if name in rates else ""

    def ratio(name: str, beside: str, form: str) -> str:
        return form.format(rates[name] / rates[beside]) if {name, beside} <= set(rates) else ""

    return {
        "Documents x dimensions": f"{each['documents']:,} x {each['dimension']}",
        "pyDVL": rate("pydvl"),
        "shapiq": rate("shapiq"),
        "Matrix product alone": rate("product"),
        "Exact": rate("exact"),
        "Against pyDVL": ratio("exact", "pydvl", "{:,.0f}x"),
        "Against pyDVL, in a call of 3,000 queries": ratio("short", "pydvl", "{:,.0f}x"),
        "Against shapiq": ratio("exact", "shapiq", "{:,.0f}x"),
        "Against the product": ratio("exact", "product", "{:.0%}"),
        "With `relevant`, against the product": ratio("relevant", "product", "{:.0%}"),
    } | {
        f"Difference from {title}": f"{each['errors'][name]:.0e}" if name in each["errors"] else ""
        for name, title in (("float64", "float64"), ("pydvl", "pyDVL"), ("shapiq", "shapiq"))
    }


def _speed(each: Results, pydvl_rate: float | None) -> dict[str, str]:
    def rate(name: str, beside: str) -> str:
        return f"{each[name]:,.0f} ({each[name] / each[beside]:.0%})"

    return {
        "Live with `auto` (against exact)": rate("live_rate", "exact_rate"),
        "Live against pyDVL": f"{each['live_rate'] / pydvl_rate:,.0f}x" if pydvl_rate else "",
        "Its bare search (against live)": rate("bare_rate", "live_rate"),
        "Live with 5% changed (against live)": rate("changed_rate", "live_rate"),
        "Live from Kafka (against `replay`)": rate("broker_rate", "replay_rate"),
        "Exact values' AUROC": f"{each['exact_auroc']:.3f}",
    }


def _command(name: str, large: Results) -> dict[str, str]:
    usage, n_queries = large["commands"][name], large["queries"].get(name)
    return {
        f"{large['documents']:,} synthetic documents": f"`{name}`",
        "Seconds": f"{usage['seconds']:,.0f}",
        "Queries/s, start-up included": f"{n_queries / usage['seconds']:,.0f}" if n_queries else "",
        "Cores in use": f"{usage['cores']:.1f}",
        "Peak memory beyond vectors and index": _mb(usage["peak_bytes"] - large["stored_bytes"]),
    }


def _run(corpus: str, run: Results) -> dict[str, str]:
    return {
        "Corpus": corpus,
        "Index": run["setup"] + ("" if run["index"] in run["setup"] else f": {run['index']}"),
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


def _evidence(each: Results) -> dict[str, str]:
    return {
        f"Share of the {path} rate": f"{each[f'{path}_cost']:.0%}" for path in ("live", "exact")
    }


def _shares(corpus: str, each: Results) -> dict[str, str]:
    return {
        "Documents, queries": f"{corpus}: {each['documents']:,}, {each['queries']:,}",
        "Live": f"{each['live_error']:.3f}",
    } | {
        f"{float(share):.1%}": "{error:.3f} ({estimated:.3f}; {uncorrected:.3f})".format(**errors)
        for share, errors in each["shares"].items()
    }


def _overload(each: Results) -> dict[str, str]:
    return {
        "Queries/s: settling alone, fed": f"{each['settle_rate']:,.0f}, {each['fed_rate']:,.0f}",
        "Share settled": f"{each['settled_share']:.1%}",
        "Peak database: first half, second": ", ".join(map(_mb, each["peak_database_bytes"])),
        "Peak memory: halfway, at the end": ", ".join(map(_mb, each["peak_bytes"])),
        "Error: live, at the end, estimated": (
            "{live_error:.3f}, {error:.3f}, {estimated:.3f}".format(**each)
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
    colors = {"far": "C0", "head": "C1", "paper": "C3"}
    markers = {"flat": "x", "default": "+", "annoy": "s", "auto": "o"}
    for axes, (name, each) in zip(panels, corpora.items(), strict=True):
        axes.plot(each["exact_rate"], 0, "k*", markersize=10, label="exact")
        for run in each["runs"]:
            style = colors[run["tail"]] + markers.get(run["setup"], "^")
            axes.plot(run["rate"], run["error"], style, label=f"{run['setup']}, {run['tail']}")
        axes.set(title=name, xscale="log", xlabel="Queries a second")
        axes.xaxis.set(major_locator=LogLocator(subs=(1, 3)), major_formatter="{x:,.0f}")
        axes.minorticks_off()
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("Relative L2 error")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path)
