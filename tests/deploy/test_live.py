"""A real Prometheus against real workers, set up by the commands in the deployment files.

The job `alone` is a worker without Kafka, and `pair` is two workers in a group.
"""

import json
import math
import re
import shutil
import subprocess
import tomllib
import uuid
from collections import Counter
from contextlib import ExitStack, closing

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.deploy.support import (
    DEPLOY,
    ROOT,
    alerts,
    draw_secrets,
    health_check,
    kubernetes,
    load,
    panels,
    pod,
    run,
    tool,
)
from tests.support.processes import Worker, wait_for
from tests.support.samples import write_lines

QUICK = ["--settle-every", 0.5, "--snapshot-every", 0.5, "--publish-every", 0.3]


class Monitored:
    def __init__(self, jobs, prometheus, sample):
        self.jobs, self._prometheus, self._queries = jobs, prometheus, sample.queries()
        self.n_sent = Counter()

    def send(self, job):
        worker = self.jobs[job][0]
        worker.post("/v1/queries", self._queries)
        self.n_sent[job] += len(self._queries)
        assert worker.http.post("/v1/queries", json={"vector": [1], "label": 0}).is_client_error

    def ask(self, query, job, instance=".*"):
        """The values of a panel's query, with its variables filled in as Grafana does."""
        for name, value in {"$job": job, "$instance": instance, "$__rate_interval": "2s"}.items():
            query = query.replace(name, value)
        answer = self._prometheus.get("/api/v1/query", params={"query": query}).json()
        assert answer["status"] == "success", answer
        return [float(each["value"][1]) for each in answer["data"]["result"]]

    def show(self, title, job, instance=".*"):
        [panel] = [each for each in panels() if each["title"] == title]
        return [self.ask(target["expr"], job, instance) for target in panel["targets"]]


def make_store(folder, sample):
    """By the pod's init container, whose second run must leave the store alone."""
    documents = [each | {"owner": f"o{n % 3}"} for n, each in enumerate(sample.documents())]
    corpus = write_lines(folder / "corpus.jsonl", documents)
    env = kubernetes("ConfigMap")["data"] | {
        "CORPUS": str(corpus),
        "STREAM_VALUER_DIR": str(folder / "store"),
        "STREAM_VALUER_INDEX": "flat",
    }
    for _ in range(2):
        run(*pod()["initContainers"][0]["command"], env=env)
    return folder / "store"


def start_prometheus(stack, folder, jobs):
    [shipped] = load("prometheus/prometheus.yml")["scrape_configs"]
    token_file = shipped["authorization"]["credentials_file"].replace("/secrets", str(folder))
    scrapes = [
        {
            "job_name": job,
            "authorization": {"credentials_file": token_file},
            "static_configs": [{"targets": [instance_of(each) for each in workers]}],
        }
        for job, workers in jobs.items()
    ]
    config, log = folder / "prometheus.json", folder / "prometheus.log"
    settings = {
        "global": {"scrape_interval": "500ms"},
        "rule_files": [str(DEPLOY / "prometheus/alerts.yml")],
        "scrape_configs": scrapes,
    }
    config.write_text(json.dumps(settings))
    command = [
        tool("prometheus"),
        f"--config.file={config}",
        f"--storage.tsdb.path={folder / 'series'}",
        "--web.listen-address=127.0.0.1:0",
    ]
    process = stack.enter_context(
        subprocess.Popen(command, stderr=stack.enter_context(log.open("w")))
    )
    stack.callback(process.kill)
    wait_for(lambda: "Server is ready" in log.read_text(), explain=log.read_text)
    address = re.search(r'"Listening on".* address=(\S+)', log.read_text())[1]
    return stack.enter_context(httpx.Client(base_url=f"http://{address}", trust_env=False))


def instance_of(worker):
    return worker.url.removeprefix("http://")


@pytest.fixture(scope="module")
def monitored(request, tmp_path_factory, sample):
    tool("prometheus")
    folder, name = tmp_path_factory.mktemp("monitored"), f"deploy-{uuid.uuid4().hex}"
    kafka = ["--kafka", request.getfixturevalue("bootstrap"), "--topic", name, "--group", name]
    kafka += ["--kafka-option", "heartbeat_interval_ms=200"]
    draw_secrets(folder)
    store, tokens = make_store(folder, sample), folder / "tokens.toml"
    token = tomllib.loads(tokens.read_text())["token"]
    with ExitStack() as stack:
        workers = []
        for number, flags in enumerate([[], kafka, kafka]):
            copy = shutil.copytree(store, folder / f"store-{number}")
            worker = Worker(copy, *QUICK, *flags, env={"STREAM_VALUER_CONFIG": str(tokens)})
            worker.http.headers["Authorization"] = f"Bearer {token}"
            workers.append(stack.enter_context(closing(worker)).start(wait=False))
        for worker in workers:
            worker.wait_until_listening()
        jobs = {"alone": workers[:1], "pair": workers[1:]}
        yield Monitored(jobs, start_prometheus(stack, folder, jobs), sample)


@pytest.mark.parametrize("job", ["alone", "pair"])
def test_every_query_of_every_panel_has_data_under_traffic(monitored, job):
    waiting = [target for panel in panels() for target in panel["targets"]]

    def has_data(target):
        values = monitored.ask(target["expr"], job)
        is_for_each = "instance" in target["legendFormat"]
        is_enough = len(values) == len(monitored.jobs[job]) if is_for_each else values
        return is_enough and all(map(math.isfinite, values))

    def all_have_data():
        for each in monitored.jobs:
            monitored.send(each)
        waiting[:] = [target for target in waiting if not has_data(target)]
        return not waiting

    wait_for(all_have_data, explain=lambda: waiting)


@pytest.mark.parametrize("job", ["alone", "pair"])
def test_panels_count_the_stream_once(monitored, job, sample):
    monitored.send(job)
    workers, n_sent = monitored.jobs[job], monitored.n_sent[job]
    wait_for(lambda: all(each.status()["settled_queries"] == n_sent for each in workers))
    expected = {
        "Workers ready": [1],
        "Documents": [len(sample.vectors)],
        "Queries": [n_sent],
        "Settled": [1],
        "Backlog": [0],
        "Lag": [0],
        "Utility": [pytest.approx(workers[0].status()["utility"])],
    }

    def shown(instance=".*"):
        return {title: monitored.show(title, job, instance)[0] for title in expected}

    # Each worker first: while one's scrape is behind, a sum could pass for the maximum.
    wait_for(lambda: all(shown(instance_of(each)) == expected for each in workers), explain=shown)
    assert shown() == expected


def test_alerts_and_docs_name_the_metrics_that_a_worker_has(monitored):
    text = monitored.jobs["alone"][0].http.get("/metrics").text
    samples = {
        each.name for family in text_string_to_metric_families(text) for each in family.samples
    }
    used = set(re.findall(r"stream_valuer_\w+", " ".join(rule["expr"] for rule in alerts())))
    assert used <= samples
    exposed = set(re.findall(r"^# TYPE (stream_valuer_\w+)(?<!_created) ", text, re.M))
    docs = (ROOT / "docs/monitoring.md").read_text()
    assert set(re.findall(r"^\| `(stream_valuer_\w+)", docs, re.M)) == exposed


def test_the_health_check_and_the_probes_need_no_token(monitored):
    url, container = monitored.jobs["alone"][0].url, pod()["containers"][0]
    run(*health_check(), env={"STREAM_VALUER_PORT": url.rpartition(":")[2]})
    with httpx.Client(base_url=url, trust_env=False) as anonymous:
        assert anonymous.get("/metrics").status_code == 401
        for probe in ("startupProbe", "livenessProbe", "readinessProbe"):
            assert anonymous.get(container[probe]["httpGet"]["path"]).status_code == 200
