"""Schemathesis against a running worker: no 5xx, and answers that are as the schema says."""

import subprocess
import sys

import pytest

from stream_valuer import Valuer
from stream_valuer.model.records import Change
from tests.support.processes import Worker
from tests.support.traffic import make_served_store

TOKEN = "full-secret"
CHECKS = (
    "not_a_server_error",
    "status_code_conformance",
    "content_type_conformance",
    "response_schema_conformance",
)
GAMES = {
    "plain": {},
    "owners": {"metric": "cosine", "analyst": True},
    "regression": {"task": "regression"},
    "sampled": {"weights": "distance", "method": "sampled", "sample_epsilon": 0.3},
}

# Made-up ids and budgets are nearly all refused, so most requests are given real ones.
CONFIG = """
[dictionaries]
ids.values = ["0", "1", "2", "a/b"]
amounts.values = ["0", "0.01", "100", "1e9"]
periods.values = ["", "", "2024", "2024-01-31", "2024-02", "2024-02-01T05", "9999-12-31"]

[parameters]
"path.id" = { dictionary = "ids", probability = 0.6 }
"query.budget" = { dictionary = "amounts", probability = 0.8 }
"query.base" = { dictionary = "amounts", probability = 0.8 }
"query.since" = { dictionary = "periods", probability = 0.8 }
"query.until" = { dictionary = "periods", probability = 0.8 }
"""


def make_store(folder, sample, game):
    """With one dimension, many made-up vectors are valid."""
    if game == "served":
        make_served_store(folder, catalog=[Change(each) for each in ("0", "1", "2", "a/b")])
        return
    owners = None if game == "plain" else [f"owner-{row % 3}" for row in range(30)]
    vectors, labels = sample.vectors[:30, :1], sample.labels[:30]
    with Valuer.create(
        folder, vectors, labels, owners=owners, index="flat", **GAMES[game]
    ) as store:
        times = ["2024-01-31", "2024-02-01"] * 5
        store.add_queries(sample.query_vectors[:10, :1], sample.query_labels[:10], times=times)


def fuzz(folder, sample, game, token, *options):
    """Returns the schema's paths."""
    make_store(folder / "store", sample, game)
    (folder / "schemathesis.toml").write_text(CONFIG)
    with Worker(folder / "store", env={"STREAM_VALUER_TOKEN": token} if token else {}) as worker:
        command = [
            *(sys.executable, "-m", "schemathesis.cli", "run", f"{worker.url}/openapi.json"),
            *("--checks", ",".join(CHECKS), "--header", f"Authorization: Bearer {TOKEN}"),
            *("--seed", "0", "--generation-database", "none", "--request-timeout", "120"),
            *("--suppress-health-check", "all", "--no-color", *options),
        ]
        result = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        assert result.returncode == 0, result.stdout + result.stderr + worker.log
        paths = worker.get("/openapi.json")["paths"]
        assert f"Tested: {sum(map(len, paths.values()))}\n" in result.stdout
        assert "Traceback" not in worker.log
    return paths


def test_made_up_requests_get_proper_answers(tmp_path, sample):
    paths = fuzz(tmp_path, sample, "owners", TOKEN, "--phases", "fuzzing", "--max-examples", "5")
    refusal_types = {
        (media_type, path in ("/v1/traces", "/v1/logs"))
        for path, operations in paths.items()
        for operation in operations.values()
        for code, response in operation["responses"].items()
        for media_type in response["content"]
        if code != "200"
    }
    assert refusal_types == {
        ("application/json", False),
        ("application/json", True),
        ("application/x-protobuf", True),
    }


@pytest.mark.long
@pytest.mark.timeout(900)
@pytest.mark.parametrize(
    ("game", "token"),
    [
        ("plain", None),
        ("owners", TOKEN),
        ("regression", None),
        ("sampled", TOKEN),
        ("served", TOKEN),
    ],
)
def test_many_made_up_requests_get_proper_answers(tmp_path, sample, game, token):
    fuzz(tmp_path, sample, game, token, "--phases", "coverage,fuzzing", "--max-examples", "150")
