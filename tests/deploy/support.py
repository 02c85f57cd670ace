"""The deployment files, and the outside tools that check them."""

import json
import os
import re
import shutil
import subprocess
import sysconfig
from pathlib import Path

import pytest
import yaml

from tests.support.processes import environment

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
DASHBOARD = DEPLOY / "grafana/dashboards/stream-valuer.json"
_PATH = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])


def tool(name):
    if not (found := shutil.which(name, path=_PATH)):
        give_up = pytest.fail if os.environ.get("CI", "").lower() == "true" else pytest.skip
        give_up(f"`{name}` is not installed.")
    return found


def run(name, *arguments, env=None):
    result = subprocess.run(
        [tool(name), *map(str, arguments)],
        env=environment({"PATH": _PATH, **(env or {})}),
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def load(name):
    return yaml.safe_load((DEPLOY / name).read_text())


def kubernetes(kind):
    resources = yaml.safe_load_all((DEPLOY / "kubernetes/workers.yaml").read_text())
    return next(each for each in resources if each["kind"] == kind)


def pod():
    return kubernetes("StatefulSet")["spec"]["template"]["spec"]


def panels():
    return [each for each in json.loads(DASHBOARD.read_text())["panels"] if each["type"] != "row"]


def alerts():
    return load("prometheus/alerts.yml")["groups"][0]["rules"]


def health_check():
    return json.loads(re.search(r"HEALTHCHECK.*\n *CMD (.*)", (ROOT / "Dockerfile").read_text())[1])


def draw_secrets(folder):
    """Run compose's `secrets` service, with `folder` as its volume."""
    service = load("compose.yaml")["services"]["secrets"]
    script = service["command"][0].replace("$$", "$").replace("/data", f"'{folder}'")
    run(*service["entrypoint"], script)
