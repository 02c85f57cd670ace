"""Pointing a real exporter at a worker is all the set-up.

The two instrumentations conflict, so each gets an environment of its own. The test makes it, unless
`OPENINFERENCE_PYTHON`, `GENAI_PYTHON` or `NESTED_PYTHON` names the Python of one.
"""

import json
import os
import subprocess
import sys
import venv
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.support.processes import Worker
from tests.support.traffic import (
    START,
    expected,
    feedback_of,
    make_served_store,
    served_totals,
    totals_in,
)

SCRIPT = Path(__file__).parents[1] / "support" / "traced_retriever.py"
EXPORTER = ["opentelemetry-exporter-otlp-proto-http==1.45.2", "opentelemetry-sdk==1.45.2"]
COMMON = ["langchain-core==1.8.1", "numpy"]
NESTED = [
    "langchain-classic==1.1.0",
    "langchain-core==1.9.6",
    "llama-index-core==0.14.26",
    "openinference-instrumentation-langchain==0.1.90",
    "openinference-instrumentation-llama-index==4.6.1",
    "opentelemetry-instrumentation==0.66b2",
]
INSTRUMENTATIONS = {
    "openinference": (
        "openinference.instrumentation.langchain",
        ["openinference-instrumentation-langchain==0.1.80"],
    ),
    "genai": (
        "opentelemetry.instrumentation.genai.langchain",
        ["opentelemetry-instrumentation-genai-langchain==1.3b0", "langchain==1.5.0"],
    ),
}


def python_with(packages, folder):
    venv.create(folder)
    python = folder / "bin" / "python"
    install = [sys.executable, "-m", "pip", "--python", python, "install", "--no-compile", "-q"]
    subprocess.run([*install, *EXPORTER, *packages], check=True)
    return python


@pytest.mark.long
@pytest.mark.parametrize("name", INSTRUMENTATIONS)
def test_a_traced_langchain_retriever_reaches_a_worker(name, tmp_path):
    module, packages = INSTRUMENTATIONS[name]
    packages = [*COMMON, *packages]
    python = os.environ.get(f"{name.upper()}_PYTHON") or python_with(packages, tmp_path / "venv")
    with Worker(make_served_store(tmp_path / "store"), "--token", "a-token-of-this-test") as worker:
        worker.http.headers["Authorization"] = "Bearer a-token-of-this-test"
        # Nothing is inherited, so no other exporter, tracer or proxy can be set.
        env = {
            "OTEL_EXPORTER_OTLP_TRACES_ENDPOINT": f"{worker.url}/v1/traces",
            "OTEL_EXPORTER_OTLP_TRACES_HEADERS": "Authorization=Bearer%20a-token-of-this-test",
            "OTEL_EXPORTER_OTLP_COMPRESSION": "gzip",
            "OTEL_INSTRUMENTATION_GENAI_CAPTURE_MESSAGE_CONTENT": "SPAN_ONLY",
        }
        searches = subprocess.check_output([python, "-I", SCRIPT, module], env=env).splitlines()
        clicks = [
            {"query_id": search["id"], "document_id": search["ranking"][rank]}
            for rank, search in enumerate(map(json.loads, searches), 1)
        ]
        worker.post("/v1/feedback", clicks)
        status = worker.status()
        assert (status["queries"], status["unmatched_feedback"], status["rejected"]) == (3, 0, 0)
        assert sum(status["ignored"].values()) >= 3
        values, _ = expected(searches + [json.dumps(each).encode() for each in clicks])
        assert served_totals(worker) == pytest.approx(totals_in(values), abs=1e-9)


@pytest.fixture(scope="module")
def nested_python(tmp_path_factory):
    return os.environ.get("NESTED_PYTHON") or python_with(NESTED, tmp_path_factory.mktemp("venv"))


@pytest.mark.long
@pytest.mark.timeout(900)
@pytest.mark.parametrize(("processor", "compression"), [("batch", "gzip"), ("simple", "deflate")])
@pytest.mark.parametrize("library", ["langchain", "llama_index"])
def test_only_the_served_ranking_counts(library, processor, compression, nested_python, tmp_path):
    flags = "--evaluation", "helpful", "--grade-scale", "1:5"
    with Worker(make_served_store(tmp_path / "store"), *flags) as worker:
        env = {
            "OTEL_EXPORTER_OTLP_ENDPOINT": worker.url,
            "OTEL_EXPORTER_OTLP_COMPRESSION": compression,
        }
        command = [nested_python, "-I", SCRIPT.with_name("traced_searches.py"), library, processor]
        searches = list(map(json.loads, subprocess.check_output(command, env=env).splitlines()))
        queries = [
            {"id": search["id"], "ranking": ranking, "time": START + n}
            for search in searches
            for n, ranking in enumerate(search["rankings"])
        ]
        grades = [{"query_id": each["id"], "grade": 0.75, "time": START + 9} for each in searches]
        status = worker.status()
        assert (status["queries"], status["rejected"]) == (len(searches) + 1, 0)  # two siblings
        assert "Traceback" not in worker.log  # an exporter would not tell
        assert feedback_of(SimpleNamespace(**status)) == {"matched": len(searches)}
        values, _ = expected([json.dumps(each).encode() for each in queries + grades])
        assert earning(served_totals(worker)) == pytest.approx(earning(totals_in(values)))


def earning(totals):
    """An inner retriever that arrives early leaves its documents in the corpus, with nothing."""
    return {name: total for name, total in totals.items() if abs(total) > 1e-9}
