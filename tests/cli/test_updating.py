"""A command does the same to a store in a folder and to one behind a worker."""

import json
import shutil

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from stream_valuer import InputError, Valuer
from stream_valuer.engine import Engine
from stream_valuer.model.records import Change
from stream_valuer.settings import ServedSettings
from stream_valuer.web.client import ClassCodes, Remote
from tests.support.commands import run_here
from tests.support.processes import Worker
from tests.support.seams import ids_stored_as_given
from tests.support.traffic import make_served_store

NAMES = ["dog", "cat"]


def save_with_class_names(path, **columns):
    features = {"label": {"names": NAMES, "_type": "ClassLabel"}}
    metadata = {"huggingface": json.dumps({"info": {"features": features}})}
    pq.write_table(pa.table(columns, metadata=metadata), path)
    return path


@pytest.fixture
def as_release_1_1(monkeypatch):
    """Makes a worker answer as that release did: it had neither the route nor the setting."""
    get = Remote.get

    def older_get(remote, path):
        answer = get(remote, path.replace("/labels", "/no-labels"))
        (answer.get("served") or {}).pop("normalize_urls", None)
        return answer

    return lambda: monkeypatch.setattr(Remote, "get", older_get)


@pytest.mark.parametrize(
    ("labels", "task"),
    [
        (["0", "1"], "classification"),
        pytest.param(NAMES, "classification", marks=pytest.mark.long),
        pytest.param([0.5, 1.5], "regression", marks=pytest.mark.long),
    ],
)
def test_class_codes_are_read_alike(labels, task, tmp_path, as_release_1_1):
    here, there = tmp_path / "here", tmp_path / "there"
    Valuer.create(here, [[0.0], [1.0]], labels, k=1, task=task, index="flat").close()
    shutil.copytree(here, there)
    changes = save_with_class_names(tmp_path / "changes.parquet", id=["0", "1"], label=[1, 0])
    queries = save_with_class_names(tmp_path / "queries.parquet", vector=[[0.0]], label=[1])
    run_here("update", changes, "--dir", here)
    run_here("replay", queries, "--dir", here)
    run_here("export", "--dir", here, "--out", tmp_path / "values.jsonl")
    exported = (tmp_path / "values.jsonl").read_text().splitlines()
    with Worker(there) as worker:
        run_here("update", changes, "--url", worker.url)
        run_here("send", queries, "--url", worker.url)
        rows = worker.get("/v1/values")["values"]
        assert {row["id"]: (row["label"], row["total"]) for row in rows} == {
            row["id"]: (row.get("label"), row["total"]) for row in map(json.loads, exported)
        }
        assert any(row["total"] for row in rows)
        as_release_1_1()
        assert "0 of 2" in run_here("update", changes, "--url", worker.url)


def test_sending_class_names_to_kafka_warns_once(caplog):
    codes = ClassCodes(None, None)
    assert (codes.are_kept(NAMES), codes.are_kept(NAMES)) == (False, False)
    assert caplog.text.count("--class-codes") == 1


def test_served_documents_are_found_by_any_spelling_of_their_id(tmp_path, as_release_1_1):
    address, spelt = "https://a.example/x", "http://www.a.example/x/"
    store = make_served_store(tmp_path / "store", served=ServedSettings(normalize_urls=True))
    with Engine(store) as engine:
        engine.change([Change("102.0"), Change(address)])
        with ids_stored_as_given():
            engine.change([Change("7.0")])
    (tmp_path / "changes.csv").write_text(f"id,owner\n102.0,ann\n{spelt},bo\n7.0,cy\n")
    assert "3 of 3" in run_here("update", tmp_path / "changes.csv", "--dir", store)
    assert json.loads(run_here("explain", "102.0", "--dir", store, "--json"))["id"] == "102"
    with Worker(store) as worker:
        assert "0 of 3" in run_here("update", tmp_path / "changes.csv", "--url", worker.url)
        assert worker.http.put("/v1/documents/102.0", json={"owner": "di"}).json()["changed"] == 1
        assert worker.http.delete(f"/v1/documents/{spelt}").json()["changed"] == 1
        rows = worker.get("/v1/values")["values"]
        assert {row["id"]: row["owner"] for row in rows if not row["deleted"]} == {
            "102": "di",
            "7.0": "cy",
        }
        for route in ("values", "history", "explain"):
            assert worker.get(f"/v1/{route}/{spelt}")["id"] == address

        (tmp_path / "shown.csv").write_text("query_id,document_id,rank\nq,a,1\nq,b,2\n")
        as_release_1_1()
        with pytest.raises(InputError, match="Upgrade the worker"):
            run_here("send", tmp_path / "shown.csv", "--url", worker.url, "--served")
        assert worker.status()["queries"] == 0
