"""The demo, and the ways to install, outside the checkout."""

import csv
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.processes import Worker, environment, run_cli

pytestmark = pytest.mark.long

ROOT = Path(__file__).parents[2]


def test_the_demo_finds_flipped_labels_and_pays_chapters(tmp_path):
    printed = run_cli("demo", cwd=tmp_path).stdout
    assert int(re.search(r"flipped labels \((\d+)%", printed)[1]) > 45
    assert "Neoplasms" in printed
    run_cli("verify", "--dir", tmp_path / "demo-store")


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installation_runs_the_main_job(tmp_path, source):
    def run(*command):
        subprocess.run(command, cwd=tmp_path, env=environment(), check=True)

    requirement = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(sys.executable, "-m", "build", "--outdir", tmp_path, ROOT)
        [requirement] = tmp_path.glob("*.whl")
    run(sys.executable, "-m", "venv", "venv")
    run("venv/bin/pip", "install", "--quiet", requirement)
    for command in (
        ["init", ROOT / "examples" / "corpus.jsonl"],
        ["replay", ROOT / "examples" / "queries.jsonl"],
        ["settle"],
        ["export", "--out", "values.csv"],
    ):
        run("venv/bin/stream-valuer", *command, "--dir", "store")
    rows = csv.DictReader((tmp_path / "values.csv").read_text().splitlines())
    assert min(rows, key=lambda row: float(row["value"]))["id"] == "wrong"
    with Worker(tmp_path / "store", command=["venv/bin/stream-valuer"], cwd=tmp_path) as worker:
        assert "<title>" in worker.http.get("/").text
