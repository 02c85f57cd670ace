"""What can be checked without a container: linters, schemas, and that the files agree."""

import re
import shutil
import subprocess
import tomllib
from dataclasses import fields

import pytest

from deploy.grafana.make_dashboard import render
from stream_valuer.settings import Settings
from tests.deploy.support import (
    DASHBOARD,
    DEPLOY,
    ROOT,
    alerts,
    draw_secrets,
    load,
    panels,
    pod,
    run,
)

COMPOSE = DEPLOY / "compose.yaml"
SERVED = DEPLOY / "compose.served.yaml"
WORKERS = DEPLOY / "kubernetes/workers.yaml"


def test_the_dockerfile_passes_hadolint():
    run("hadolint", ROOT / "Dockerfile")


def test_the_build_context_holds_what_the_dockerfile_copies():
    lines = re.findall(r"^COPY (?!--from)(.+) \S+$", (ROOT / "Dockerfile").read_text(), re.M)
    kept = re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.M)
    assert sorted(" ".join(lines).split()) == sorted(kept)
    assert all((ROOT / name).exists() for name in kept)


def test_compose_fits_its_schema():
    run("check-jsonschema", "--builtin-schema", "vendor.compose-spec", COMPOSE, SERVED)


def test_docker_compose_accepts_the_file():
    probe = ["docker", "compose", "version"]
    if not shutil.which("docker") or subprocess.run(probe, capture_output=True).returncode:
        pytest.skip("`docker compose` is not installed.")
    run("docker", "compose", "--file", COMPOSE, "config", "--quiet")
    run("docker", "compose", "--file", COMPOSE, "--file", SERVED, "config", "--quiet")


def test_compose_publishes_only_what_has_a_sign_in_and_only_on_loopback():
    services = load("compose.yaml")["services"]
    published = {name: each["ports"] for name, each in services.items() if "ports" in each}
    assert published == {"worker": ["127.0.0.1:8000:8000"], "grafana": ["127.0.0.1:3000:3000"]}


def test_compose_mounts_what_exists():
    compose = load("compose.yaml")
    mounts = [mount for each in compose["services"].values() for mount in each["volumes"]]
    for source in (mount.split(":")[0] for mount in mounts):
        assert (DEPLOY / source).is_dir() if "/" in source else source in compose["volumes"]


def test_compose_draws_its_secrets_once(tmp_path):
    def contents():
        draw_secrets(tmp_path)
        return {path.name: path.read_text() for path in tmp_path.iterdir()}

    first = contents()
    assert contents() == first
    tokens = tomllib.loads(first["tokens.toml"])
    assert tokens["read_token"] == first["read-token"].strip()
    assert len({*tokens.values(), first["grafana-password"].strip()}) == 3
    modes = {path.name: path.stat().st_mode & 0o777 for path in tmp_path.iterdir()}
    assert modes == {"tokens.toml": 0o600, "read-token": 0o644, "grafana-password": 0o644}


def test_the_kubernetes_resources_fit_their_schemas():
    assert "WARN" not in run("kubernetes-validate", "--strict", WORKERS)


def test_the_pod_runs_this_release_without_service_variables():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert pod()["containers"][0]["image"] == f"stream-valuer:{version}"
    assert pod()["enableServiceLinks"] is False


def test_the_init_container_can_sign_in_to_kafka_as_the_worker_does():
    [init], [worker] = pod()["initContainers"], pod()["containers"]
    assert init["envFrom"] == worker["envFrom"]
    assert {"secretRef": {"name": "stream-valuer"}} in init["envFrom"]


def test_the_image_installs_the_versions_that_are_tested():
    assert "--constraint constraints.txt" in (ROOT / "Dockerfile").read_text()


@pytest.mark.parametrize(
    "path", [ROOT / "Dockerfile", COMPOSE, SERVED, WORKERS], ids=lambda p: p.name
)
def test_every_variable_is_a_setting(path):
    """A misspelt one would be ignored in silence."""
    known = {spec.name for group in Settings.__subclasses__() for spec in fields(group)}
    used = set(re.findall(r"STREAM_VALUER_(\w+)", path.read_text()))
    assert used
    assert {name.lower() for name in used} <= known | {"dir", "config"}


@pytest.mark.parametrize("name", ["prometheus.yml", "kubernetes.yml"])
def test_promtool_accepts_the_configuration(name):
    run("promtool", "check", "config", "--syntax-only", DEPLOY / "prometheus" / name)


def test_grafana_is_wired_to_prometheus_and_the_dashboard():
    grafana = load("compose.yaml")["services"]["grafana"]
    [source] = load("grafana/provisioning/datasources/prometheus.yml")["datasources"]
    [provider] = load("grafana/provisioning/dashboards/stream-valuer.yml")["providers"]
    interval = load("prometheus/prometheus.yml")["global"]["scrape_interval"]
    folder = provider["options"]["path"]
    assert source["jsonData"]["timeInterval"] == interval
    assert f"./grafana/dashboards:{folder}:ro" in grafana["volumes"]
    assert f"{folder}/{DASHBOARD.name}" in grafana["environment"].values()


@pytest.mark.filterwarnings("ignore:Prefer using dashboardv2")  # only the newest Grafanas read it
def test_the_committed_dashboard_is_current():
    assert DASHBOARD.read_text() == render(), "Run python deploy/grafana/make_dashboard.py."


@pytest.mark.parametrize("panel", panels(), ids=lambda panel: panel["title"])
def test_a_panel_is_explained_and_obeys_the_variables(panel):
    assert panel["description"] and panel["fieldConfig"]["defaults"]["unit"]
    assert panel["datasource"]["uid"] == "$datasource"
    for query in (target["expr"] for target in panel["targets"]):
        selectors = re.findall(r"(?:stream_valuer_\w+|\bup|ALERTS)(\{.*?\})?", query)
        assert selectors and all("$job" in each and "$instance" in each for each in selectors)
        assert set(re.findall(r"\[(.*?)\]", query)) <= {"$__rate_interval"}


def test_every_alert_has_a_runbook_entry():
    entries = re.findall(r"^### (\w+)$", (ROOT / "docs/monitoring.md").read_text(), re.M)
    assert entries == [rule["alert"] for rule in alerts()]
    for rule in alerts():
        assert rule["annotations"]["runbook"] == f"docs/monitoring.md#{rule['alert'].lower()}"
