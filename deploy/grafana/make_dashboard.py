"""The source of dashboards/stream-valuer.json. Run this file to write it again.

What belongs to a worker is summed, or drawn for each. What every worker reports for the whole
stream is taken once, with `max`.
"""

from pathlib import Path
from typing import TypeVar

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, timeseries
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models.common import BigValueGraphMode, BigValueTextMode, DataSourceRef
from grafana_foundation_sdk.models.dashboard import (
    DashboardCursorSync,
    Threshold,
    ThresholdsMode,
    VariableOption,
    VariableRefresh,
    VariableSort,
)

FILE = Path(__file__).parent / "dashboards" / "stream-valuer.json"

Panel = TypeVar("Panel", stat.Panel, timeseries.Panel)
Queries = dict[str, str]  # PromQL by legend

_SOURCE = DataSourceRef("prometheus", "$datasource")
_CHOSEN = 'job="$job", instance=~"$instance"'
_WORKER = "{{instance}}"


def render() -> str:
    board = (
        dashboard.Dashboard("stream-valuer")
        .uid("stream-valuer")
        .description("One stream, with one worker or several.")
        .time("now-1h", "now")
        .refresh("30s")
        .tooltip(DashboardCursorSync.CROSSHAIR)
        .with_variable(
            dashboard.DatasourceVariable("datasource").label("Data source").type("prometheus")
        )
        .with_variable(_variable("job", "Stream", "label_values(stream_valuer_ready, job)"))
        .with_variable(
            _variable("instance", "Worker", 'label_values(up{job="$job"}, instance)')
            .multi(True)
            .include_all(True)
            .all_value(".*")
            .current(VariableOption(text="All", value="$__all"))
        )
    )
    rows: dict[str, list[stat.Panel] | list[timeseries.Panel]] = {
        "Now": _now(),
        "Intake": _intake(),
        "Values": _values(),
        "Feedback": _feedback(),
        "Storage": _storage(),
    }
    for title, panels in rows.items():
        board.with_row(dashboard.Row(title))
        for panel in panels:
            board.with_panel(panel)
    model = board.build()
    for number, built in enumerate(model.panels or [], 1):
        built.id_val = number
    return JSONEncoder(sort_keys=True, indent=2).encode(model) + "\n"


def _now() -> list[stat.Panel]:
    # An alert on the whole stream has no instance, and one on the lack of any worker no job.
    alerts = 'alertname=~"StreamValuer.*", job=~"$job|", instance=~"$instance|"'
    firing = f'count by (alertname) (ALERTS{{alertstate="firing", {alerts}}})'
    none = 'label_replace(vector(0), "alertname", "Firing", "", "")'
    return [
        _stat(
            "Alerts",
            "Alerts that are firing. Each has a runbook entry in docs/monitoring.md.",
            "short",
            {"{{alertname}}": f"{firing} or on () {none}"},
        )
        .span(8)
        .text_mode(BigValueTextMode.VALUE_AND_NAME)
        .thresholds(_colours("green", (1, "red"))),
        _stat(
            "Workers ready",
            "The share of workers that answer and are taking queries in.",
            "percentunit",
            {"ready": f"(sum({_own('ready')}) or vector(0)) / count(up{{{_CHOSEN}}})"},
        ).thresholds(_colours("red", (1, "green"))),
        _stat("Documents", "Documents in the corpus.", "short", {"all": _whole("documents")}),
        _stat("Queries", "Queries in the totals.", "short", {"all": _whole("counted_queries")}),
        _stat(
            "Settled",
            "The share of queries whose values are final and not sealed.",
            "percentunit",
            {"settled": f"{_whole('settled_queries')} / ({_whole('counted_queries')} > 0)"},
        ),
    ]


def _intake() -> list[timeseries.Panel]:
    buckets = f"sum by (stage, le) ({_rate('stage_seconds_bucket')})"
    return [
        _graph(
            "Traffic",
            "Queries committed each second.",
            "cps",
            _all_and_each(_rate("queries_total")),
        ),
        _graph(
            "Lag",
            "Records in Kafka that are not yet counted. Without Kafka it is 0.",
            "short",
            _all_and_each(_own("lag_records")),
        ),
        _graph(
            "Rejections",
            "Records rejected each second, for the reasons that have occurred.",
            "cps",
            {
                "all": f"sum({_rate('rejected_total')})",
                "{{reason}}": f"sum by (reason) ({_rate('rejected_total')}) > 0",
            },
        ),
        _graph(
            "Latency by stage",
            "The 95th percentile of the time for one batch, segment or run.",
            "s",
            {"{{stage}}": f"histogram_quantile(0.95, {buckets}) >= 0"},  # idle stages are NaN
        ),
        _graph(
            "Time by stage",
            "The share of a worker's time. Near 100%, that stage is the bottleneck.",
            "percentunit",
            {"{{stage}}": f"avg by (stage) ({_rate('stage_seconds_sum')})"},
        ),
        _graph(
            "Backlog",
            "Live queries wait to be settled. Sealed ones keep their live values for good.",
            "short",
            {"live": _whole("unsettled_queries"), "sealed": _whole("sealed_queries")},
        ),
    ]


def _values() -> list[timeseries.Panel]:
    queries, utility = _own("counted_queries"), _own("utility")
    ago = "offset $__rate_interval"
    gained = f"{utility} * {queries} - {utility} {ago} * {queries} {ago}"
    panels = [
        _graph(
            "Estimated error",
            "How far the present values are from exact ones (relative L2); 0 once all is settled.",
            "percentunit",
            {
                "documents": _whole("estimated_error_ratio"),
                "owners": _whole("owners_estimated_error_ratio"),
            },
        ),
        _graph(
            "Drift",
            "How far live values were from exact ones in the latest settling (relative L2).",
            "percentunit",
            _each(_own("drift_ratio")) | _each(_own("owners_drift_ratio"), "owners"),
        ),
        _graph(
            "Recall",
            "The share of the true neighbours that the index found, in the latest settling.",
            "percentunit",
            _each(_own("recall_ratio")),
        ).max(1),
        _graph(
            "Utility",
            "How well the corpus answers a query on average. It is negative for regression.",
            "none",
            {
                "all time": _whole("utility"),
                "recent": f"sum({gained}) / (sum({queries} - {queries} {ago}) > 0)",
            },
        ),
    ]
    return [panel.span(6) for panel in panels]


def _feedback() -> list[timeseries.Panel]:
    unmatched = _own("unmatched_feedback")
    return [
        _graph(
            "Feedback",
            "Feedback records of a served store, and records that were neither it nor queries.",
            "short",
            {"feedback": _whole("feedback"), "ignored": _whole("ignored_records")},
        ),
        _graph(
            "Unmatched feedback",
            "Feedback that counts for nothing, by cause. It falls when a late query comes.",
            "short",
            {"{{cause}}": f"max by (cause) ({unmatched})"},
        ),
        _graph(
            "Join",
            "Query ids held on disk for late feedback. It levels off after two windows.",
            "short",
            _all_and_each(_own("join_ids")),
        ),
    ]


def _storage() -> list[timeseries.Panel]:
    return [
        _graph(
            "Snapshots",
            "The age of each worker's newest file, and of its view of the others through Kafka.",
            "s",
            _each(_own("snapshot_age_seconds"), "file") | _each(_own("stale_seconds"), "Kafka"),
        ).span(12),
        _graph(
            "Store size",
            "Each store on disk, and its unsettled queries, which --journal-limit-mb bounds.",
            "bytes",
            _each(_own("store_bytes"), "store") | _each(_own("journal_bytes"), "journal"),
        ).span(12),
    ]


def _own(metric: str) -> str:
    return f"stream_valuer_{metric}{{{_CHOSEN}}}"


def _whole(metric: str) -> str:
    return f"max({_own(metric)})"


def _rate(metric: str) -> str:
    return f"rate({_own(metric)}[$__rate_interval])"


def _each(series: str, kind: str = "") -> Queries:
    return {f"{_WORKER} {kind}".strip(): f"sum by (instance) ({series})"}


def _all_and_each(series: str) -> Queries:
    return {"all": f"sum({series})"} | _each(series)


def _stat(title: str, description: str, unit: str, queries: Queries) -> stat.Panel:
    return (
        _filled(stat.Panel(), title, description, unit, queries)
        .span(4)
        .height(4)
        .graph_mode(BigValueGraphMode.NONE)
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        .thresholds(_colours("text"))
    )


def _graph(title: str, description: str, unit: str, queries: Queries) -> timeseries.Panel:
    return (
        _filled(timeseries.Panel(), title, description, unit, queries)
        .span(8)
        .height(8)
        .axis_soft_min(0)
        .legend(common.VizLegendOptions().show_legend(True))
    )


def _filled(panel: Panel, title: str, description: str, unit: str, queries: Queries) -> Panel:
    for number, (legend, expression) in enumerate(queries.items()):
        query = prometheus.Dataquery().expr(expression).legend_format(legend)
        # Over a range, a stat would go on showing the last value of a worker that is gone.
        query = query.instant() if isinstance(panel, stat.Panel) else query.range()
        panel.with_target(query.ref_id(chr(ord("A") + number)))
    return panel.title(title).description(description).unit(unit).datasource(_SOURCE)


def _colours(base: str, *steps: tuple[float, str]) -> dashboard.ThresholdsConfig:
    thresholds = [Threshold(value, colour) for value, colour in [(None, base), *steps]]
    return dashboard.ThresholdsConfig().mode(ThresholdsMode.ABSOLUTE).steps(thresholds)


def _variable(name: str, label: str, query: str) -> dashboard.QueryVariable:
    return (
        dashboard.QueryVariable(name)
        .label(label)
        .datasource(_SOURCE)
        .query(query)
        .refresh(VariableRefresh.ON_TIME_RANGE_CHANGED)
        .sort(VariableSort.ALPHABETICAL_ASC)
    )


if __name__ == "__main__":
    FILE.write_text(render())
