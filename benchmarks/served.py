"""Served rankings with simulated clicks, as whole commands beside what a user would run instead.

Release 1.1 is taken from this repository's history. ragbooster lives in an environment of its own,
whose Python `RAGBOOSTER_PYTHON` names.
"""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from confluent_kafka import Producer
from kafka import KafkaAdminClient

from benchmarks.harness import COMMAND, Results, Usage, median_seconds, run_command, timed
from stream_valuer import served_shapley
from stream_valuer.formats.traffic.native import Feedback, NativeRecord, ServedQuery, encode_native
from tests.support.processes import Worker
from tools.local_kafka import LocalKafka

N_DOCUMENTS, N_RESULTS, K = 100_000, 20, 5
_N_QUERIES = 100_000
_N_STREAMED = 300_000
_N_SEARCHES, _N_MORE_SEARCHES = 2_000_000, 20_000_000
_N_ROUNDS = 3
_RELEASE = "9e1d53c"
_START = 1_750_000_000.0
_CLICK_LAG = 500  # queries

# The totals alone, for logs in which an id has one search.
_SQL = f"""
COPY (
  WITH clicks AS (
    SELECT query_id, list(DISTINCT document_id) AS ids FROM 'clicks.parquet' GROUP BY query_id
  ),
  ranked AS (
    SELECT unnest(ranking) AS id, generate_subscripts(ranking, 1) AS rank,
      list_transform(coalesce(ids, []), lambda each: list_position(ranking, each)) AS clicked
    FROM 'searches.parquet' AS searches LEFT JOIN clicks ON searches.id = clicks.query_id
  )
  SELECT id, sum(CASE WHEN len(clicked) = 0 THEN 0 ELSE list_sum(list_transform(clicked, lambda c:
    CASE WHEN c = rank THEN 1 / greatest(c, {K})
    WHEN c > greatest(rank, {K}) THEN -1 / (c * (c - 1))
    ELSE 0 END)) END) AS total
  FROM ranked GROUP BY id
) TO 'sql.parquet'
"""
_PARSE = (
    "import json, sys\nfor path in sys.argv[1:]:\n for line in open(path, 'rb'): json.loads(line)"
)

# Its lists are made before the clock starts, as ours are.
_PEER = """
import importlib.util, json, statistics, sys, time
# The compiled module alone, since the package around it imports language models.
sys.path[:0] = importlib.util.find_spec("ragbooster").submodule_search_locations
from ragbooster import learn_importance
rankings, relevant, k = json.load(sys.stdin)
lists = [
    {"retrieved": ranking, "utility_contributions": [float(each in clicks) for each in ranking]}
    for ranking, clicks in zip(rankings, relevant)
]
def seconds():
    start = time.perf_counter()
    learn_importance(lists, k=k, learning_rate=0.1, num_epochs=1, n_jobs=1)
    return time.perf_counter() - start
print(statistics.median(seconds() for _ in range(3)))
"""


def simulated_clicks(n_queries: int, seed: int = 0) -> tuple[list[list[int]], list[list[int]]]:
    """Rankings, and their clicks: about one a query, as rank r is seen with the chance 1 / r."""
    random = np.random.default_rng(seed)
    steps = random.integers(1, N_DOCUMENTS // N_RESULTS, (n_queries, N_RESULTS))
    rankings = (random.integers(0, N_DOCUMENTS, (n_queries, 1)) + steps.cumsum(1)) % N_DOCUMENTS
    clicked = random.random(rankings.shape) < 0.3 / np.arange(1, N_RESULTS + 1)
    clicks = [row[flags].tolist() for row, flags in zip(rankings, clicked, strict=True)]
    return rankings.tolist(), clicks


def simulated_traffic(n_queries: int, seed: int = 0) -> Iterator[NativeRecord]:
    """The same as a log of a hundred queries a second, in which the clicks come late."""
    rankings, clicks = simulated_clicks(n_queries, seed)
    for now in range(n_queries + _CLICK_LAG):
        moment, asked = _START + now / 100, now - _CLICK_LAG
        if now < n_queries:
            yield ServedQuery([f"doc-{each}" for each in rankings[now]], f"q-{seed}-{now}", moment)
        for each in clicks[asked] if asked >= 0 else ():
            yield Feedback(f"q-{seed}-{asked}", f"doc-{each}", time=moment)


def measure_served(scratch: Path) -> Results:
    return _batch_jobs(scratch) | _stores(scratch) | _one_shot()


def served_table(results: Results) -> str:
    def beside(name: str, peer: str, words: str) -> tuple[str, str]:
        ours, theirs = results[name], results[peer]
        return f"{ours:.1f} s", f"{words}: {theirs:.1f} s, {theirs / ours:.2f} times as long"

    (small, large), peer = results["peak_bytes"], results.get("ragbooster_ratio")
    rows = [
        ("Served rankings", "Measured", "Beside"),
        ("---", "---:", "---"),
        ("`value-served`, Parquet", *beside("parquet", "sql", "DuckDB")),
        ("`value-served`, JSON Lines", *beside("jsonl", "parse", "`json.loads` alone")),
        (f"its memory, {_N_SEARCHES:,} searches", f"{small / 1e6:,.0f} MB", ""),
        (
            f"its memory, {_N_MORE_SEARCHES:,} searches",
            f"{large / 1e6:,.0f} MB",
            f"{large / small:.2f} times that, in {results['more_searches']:.0f} s",
        ),
        (
            f"`replay` of {results['n_records']:,} records",
            *beside("replay", "released_replay", "release 1.1"),
        ),
        ("the same through `--source`", *beside("source", "released_source", "release 1.1")),
        ("that worker's CPU time", *beside("source_cpu", "released_source_cpu", "release 1.1")),
        (
            "`served_shapley`",
            f"{results['served_shapley_per_second']:,.0f} queries a second",
            f"{peer:.1f} times the rate of one pass of ragbooster" if peer else "",
        ),
    ]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _batch_jobs(folder: Path) -> Results:
    def value(suffix: str) -> Usage:
        logs = (folder / f"{name}.{suffix}" for name in ("searches", "clicks"))
        return run_command("value-served", *logs, "--k", K, "--out", folder / "ours.parquet")

    def python(*arguments: str) -> float:
        return timed(lambda: subprocess.check_call([sys.executable, "-c", *arguments], cwd=folder))[
            0
        ]

    _write_tables(folder, _N_SEARCHES)
    for name in ("searches", "clicks"):
        duckdb.sql(f"COPY (FROM '{folder}/{name}.parquet') TO '{folder}/{name}.jsonl'")
    peak = value("parquet").peak_bytes  # which also compiles the kernels
    results = _medians(
        parquet=lambda: value("parquet").seconds,
        sql=lambda: python("import duckdb, sys; duckdb.sql(sys.argv[1])", _SQL),
        jsonl=lambda: value("jsonl").seconds,
        parse=lambda: python(_PARSE, "searches.jsonl", "clicks.jsonl"),
    )
    both = f"'{folder}/ours.parquet' a FULL JOIN '{folder}/sql.parquet' b USING (id)"
    [(difference,)] = duckdb.sql(
        f"SELECT max(coalesce(abs(a.total - b.total), 1)) FROM {both}"
    ).fetchall()
    assert difference < 1e-9, "The two do not compute the same totals."
    _write_tables(folder, _N_MORE_SEARCHES)
    more = value("parquet")
    return results | {"peak_bytes": [peak, more.peak_bytes], "more_searches": more.seconds}


def _write_tables(folder: Path, n_searches: int) -> None:
    """Searches, and a click on every other one. Some documents are far more popular than others."""
    names = pa.array([f"site{each % 200}/doc-{each}" for each in range(N_DOCUMENTS)])
    with ExitStack() as stack:
        writers: dict[str, pq.ParquetWriter] = {}
        for first in range(0, n_searches, _N_QUERIES):
            random, numbers = np.random.default_rng(first), np.arange(first, first + _N_QUERIES)
            steps = random.integers(1, 50, (_N_QUERIES, N_RESULTS)).cumsum(1)
            ranked = (steps + N_DOCUMENTS * random.random((_N_QUERIES, 1)) ** 3).astype(
                int
            ) % N_DOCUMENTS
            ids, times = pa.array([f"q-{each}" for each in numbers.tolist()]), _START + numbers / 10
            clicked = np.flatnonzero(random.random(_N_QUERIES) < 0.5)
            ranks = np.minimum(random.geometric(0.25, len(clicked)), N_RESULTS) - 1
            starts = np.arange(_N_QUERIES + 1, dtype=np.int32) * N_RESULTS
            rankings = pa.ListArray.from_arrays(starts, names.take(ranked.ravel()))
            documents = names.take(ranked[clicked, ranks])
            for name, columns in {
                "searches": {"id": ids, "time": times, "ranking": rankings},
                "clicks": {
                    "query_id": ids.take(clicked),
                    "document_id": documents,
                    "time": times[clicked] + 30,
                },
            }.items():
                table = pa.table(columns)
                if name not in writers:
                    writer = pq.ParquetWriter(folder / f"{name}.parquet", table.schema)
                    writers[name] = stack.enter_context(writer)
                writers[name].write_table(table)


def _stores(scratch: Path) -> Results:
    """Each store starts empty, so the times include the appearing of every document."""
    log, released = _write_log(scratch / "log.jsonl", _N_STREAMED), scratch / "released"
    small, lines = _write_log(scratch / "warm-up.jsonl", 5000), log.read_bytes().splitlines()
    released.mkdir()
    root = Path(__file__).parents[1]
    archive = subprocess.check_output(["git", "archive", _RELEASE, "stream_valuer"], cwd=root)
    subprocess.run(["tar", "x"], input=archive, cwd=released, check=True)
    for code in (root, released):
        _replay(code, small, scratch)  # compiles the kernels
    results = _medians(
        replay=lambda: _replay(root, log, scratch),
        released_replay=lambda: _replay(released, log, scratch),
    )
    with LocalKafka() as kafka:
        for name, code in (("released_source", released), ("source", root)):
            results[name], results[f"{name}_cpu"] = _consume(code, kafka.address, lines, scratch)
    return results | {"n_records": len(lines)}


def _medians(**measures: Callable[[], float]) -> Results:
    """In turns, so that a change in the machine's speed meets all."""
    rounds = [[measure() for measure in measures.values()] for _ in range(_N_ROUNDS)]
    return dict(zip(measures, np.median(rounds, axis=0).tolist(), strict=True))


def _write_log(path: Path, n_queries: int) -> Path:
    with path.open("wb") as file:
        file.writelines(encode_native(each) + b"\n" for each in simulated_traffic(n_queries))
    return path


def _empty_store(code: Path, scratch: Path) -> Path:
    """`python -m` takes the package from the folder that it runs in."""
    store = Path(tempfile.mkdtemp(dir=scratch))
    subprocess.check_output([*COMMAND, "init", "--served", "--k", str(K), "--dir", store], cwd=code)
    return store


def _replay(code: Path, log: Path, scratch: Path) -> float:
    command = [*COMMAND, "replay", log, "--dir", _empty_store(code, scratch)]
    return timed(lambda: subprocess.check_output(command, cwd=code))[0]


def _consume(code: Path, broker: str, lines: list[bytes], scratch: Path) -> tuple[float, float]:
    """Seconds by the clock and of CPU, for a running worker to count an unkeyed topic.

    The worker is stopped while the topic is filled, so that the producer takes no core from it.
    """
    store = _empty_store(code, scratch)
    name = store.name.replace("_", "")
    with KafkaAdminClient(bootstrap_servers=broker) as admin:
        admin.create_topics({f"{name}-log": {"num_partitions": 6}}, wait_for_metadata=True)
    options = {"queue.buffering.max.messages": 0, "log_level": 0}
    producer = Producer({"bootstrap.servers": broker, **options})
    flags = ("--kafka", broker, "--topic", name, "--group", name, "--source", f"{name}-log")
    with Worker(store, *flags, cwd=code) as worker:

        def cpu_seconds() -> float:
            metrics = worker.http.get("/metrics").text
            return float(metrics.partition("\nprocess_cpu_seconds_total ")[2].split()[0])

        def take(some: list[bytes], n_in_all: int) -> tuple[float, float]:
            used = cpu_seconds()
            worker.process.send_signal(signal.SIGSTOP)
            for line in some:
                producer.produce(f"{name}-log", line)
            producer.flush()
            worker.process.send_signal(signal.SIGCONT)
            start = time.perf_counter()
            while (status := worker.status())["queries"] + status["feedback"] < n_in_all:
                time.sleep(0.25)
            return time.perf_counter() - start, cpu_seconds() - used

        # Large enough to load every kernel, with ids and documents of its own.
        warm_up = [
            each % n
            for n in range(10_000)
            for each in (
                b'{"id": "w%d", "ranking": ["w"]}',
                b'{"query_id": "w%d", "document_id": "w"}',
            )
        ]
        take(warm_up, len(warm_up))
        return take(lines, len(warm_up) + len(lines))


def _one_shot() -> Results:
    rankings, clicks = simulated_clicks(_N_QUERIES)
    served_shapley(rankings[:100], clicks[:100], K)
    seconds = median_seconds(lambda: served_shapley(rankings, clicks, K))
    results: Results = {"served_shapley_per_second": _N_QUERIES / seconds}
    if python := os.environ.get("RAGBOOSTER_PYTHON"):
        lists = json.dumps([rankings, clicks, K]).encode()
        peer = subprocess.check_output([python, "-c", _PEER], input=lists)
        results["ragbooster_ratio"] = float(peer.splitlines()[-1]) / seconds
    return results
