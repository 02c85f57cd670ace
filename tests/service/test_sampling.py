"""Settling a share at a running worker, as an operator does."""

import json

import pyarrow.parquet as pq
import pytest

from stream_valuer.store.manifest import list_value_files
from tests.support.processes import Worker, run_cli, wait_for
from tests.support.samples import Sample


@pytest.mark.long
def test_a_sample_shows_its_error_everywhere_and_outlives_a_crash_and_a_backup(tmp_path):
    sample, store, restored = Sample.make(n_queries=1200), tmp_path / "store", tmp_path / "restored"
    sample.store(store, epsilon=0.05).close()
    with Worker(store, "--settle-every", 0, "--snapshot-every", 0.2) as worker:
        worker.post("/v1/queries", sample.queries())
        assert worker.http.post("/v1/settle?share=0").status_code == 422
        run_cli("settle", "--url", worker.url, "--share", 0.1)
        status, totals = worker.status(), worker.totals()
        assert status["settled_queries"] == pytest.approx(120, rel=0.25)
        error = pytest.approx(status["estimated_error"])
        for path in ("values", "values/0", "harmful", "distribution", "payouts?budget=9"):
            assert worker.http.get(f"/v1/{path}").json()["estimated_error"] == error
        assert "estimated_error_ratio 0." in worker.http.get("/metrics").text

        def filed_error():
            files = list_value_files(store / "snapshots")
            facts = files and json.loads(pq.read_schema(files[-1]).metadata[b"stream_valuer"])
            return facts and facts["estimated_error"] == error

        wait_for(filed_error)
        worker.kill()
        assert worker.start().totals() == pytest.approx(totals, abs=1e-9)
        run_cli("backup", "--dir", store, "--out", tmp_path / "backup")
    run_cli("restore", tmp_path / "backup", "--dir", restored)
    run_cli("verify", "--dir", restored)
    said = run_cli("export", "--dir", restored, "--out", tmp_path / "values.csv")
    assert f"{status['estimated_error']:.2%}" in said.stdout + said.stderr
    assert "estimated error" in run_cli("settle", "--dir", restored, "--share", 0.5).stdout
    with Worker(restored) as worker:
        worker.post("/v1/settle")
        assert list(worker.totals().values()) == pytest.approx(sample.totals(), abs=1e-3)
        assert worker.status()["estimated_error"] == 0
