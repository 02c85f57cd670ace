"""Files as pandas, polars, DuckDB and Hugging Face's datasets write them."""

import os
import subprocess
import sys

import pytest

from tests.formats.support import corpus

pytestmark = pytest.mark.long

COLUMNS = {
    "chunk_id": [3, 5, 7, 9],
    "ada": [[0.5, 1.0], [2.0, 3.0], [4.0, 5.0], [6.0, 7.0]],
    "label": ["cat", "cat", "dog", "dog"],
}
EXPECTED = {"ids": list("3579"), "vectors": COLUMNS["ada"], "labels": COLUMNS["label"]}


def assert_all_are_read(folder, n_paths):
    found = {path.name: corpus(path) for path in folder.iterdir()}
    assert found == dict.fromkeys(found, EXPECTED)
    assert len(found) == n_paths


def test_pandas(tmp_path):
    import pandas as pd

    frame = pd.DataFrame(COLUMNS).astype({"label": "category"})
    for suffix in ("csv", "csv.zst", "csv.bz2", "csv.xz", "csv.zip"):
        frame.to_csv(tmp_path / f"a.{suffix}")
    frame.to_json(tmp_path / "a.jsonl", orient="records", lines=True)
    frame.to_excel(tmp_path / "a.xlsx")
    frame.to_parquet(tmp_path / "parts", partition_cols=["label"])
    for name in ("row", None):
        for index in (pd.RangeIndex(3, 10, 2, name=name), pd.Index(list("3579"), name=name)):
            indexed = frame.drop(columns="chunk_id").set_axis(index)
            indexed.to_parquet(tmp_path / f"{name}-{index.dtype}.parquet")
            indexed.to_feather(tmp_path / f"{name}-{index.dtype}.feather")
    indexed.to_csv(tmp_path / "index.csv")
    assert_all_are_read(tmp_path, 17)


def test_polars(tmp_path):
    import polars as pl

    frame = pl.DataFrame(COLUMNS)
    frame.write_parquet(tmp_path / "parts", partition_by="label")
    frame = frame.cast({"label": pl.Categorical, "ada": pl.Array(pl.Float32, 2)})
    frame.write_parquet(tmp_path / "a.parquet")
    frame.write_ipc(tmp_path / "a.arrow", compression="zstd")
    frame.write_ipc_stream(tmp_path / "stream.arrow")
    frame.write_ndjson(tmp_path / "a.ndjson")
    frame.select("chunk_id", metadata=pl.struct("ada", "label")).write_ipc(tmp_path / "b.arrow")
    assert_all_are_read(tmp_path, 6)


def test_duckdb(tmp_path):
    import duckdb
    import pyarrow as pa

    with duckdb.connect() as database:
        database.register("t", pa.table(COLUMNS))
        for name, options in {
            "a.csv": "FORMAT csv",
            "a.csv.gz": "FORMAT csv",
            "a.json": "FORMAT json",
            "a.parquet": "FORMAT parquet",
            "parts": "FORMAT parquet, PARTITION_BY label",
            "csv-parts": "FORMAT csv, PARTITION_BY label",
        }.items():
            database.execute(f"COPY t TO '{tmp_path / name}' ({options})")
    assert_all_are_read(tmp_path, 6)


def test_hugging_face(tmp_path):
    """DATASETS_PYTHON may name another environment's Python, since `datasets` pins a lot."""
    python = os.environ.get("DATASETS_PYTHON")
    if not python:
        pytest.importorskip("datasets")
    script = f"""
import datasets
table = datasets.Dataset.from_dict({COLUMNS}).class_encode_column("label")
table.to_parquet("a.parquet")
table.save_to_disk("saved", num_shards=2)
for part in range(2):
    table.shard(2, part).to_parquet(f"hub/data/train-0000{{part}}-of-00002.parquet")
"""
    (folder := tmp_path / "written").mkdir()
    offline = os.environ | {"HF_HUB_OFFLINE": "1", "HF_HOME": str(tmp_path / "home")}
    subprocess.run([python or sys.executable, "-c", script], cwd=folder, env=offline, check=True)
    assert_all_are_read(folder, 3)
