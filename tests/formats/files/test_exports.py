import csv
import io
import json
from decimal import Decimal
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from stream_valuer.errors import InputError
from stream_valuer.formats.files.exports import check_export_path, stream_table, write_table

VALUES = (np.random.default_rng(0).normal(size=5000) * np.logspace(-300, 300, 5000)).tolist()
TABLE = pa.table({"id": [f'é,"{row}"\n\t' for row in range(5000)], "value": VALUES})


def text(table, kind):
    return b"".join(stream_table(table, kind)).decode()


@pytest.mark.parametrize("name", ["a.csv", "a.TSV", "a.parquet", "a.jsonl"])
def test_every_format_round_trips_exactly(tmp_path, name):
    path = tmp_path / name
    write_table(TABLE, path)
    if name == "a.parquet":
        rows = pq.read_table(path).to_pylist()
    elif name == "a.jsonl":
        rows = [json.loads(line) for line in path.read_bytes().splitlines()]
    else:
        lines = io.StringIO(path.read_text(encoding="utf-8"))
        rows = csv.DictReader(lines, delimiter="," if name == "a.csv" else "\t")
    assert [{"id": row["id"], "value": float(row["value"])} for row in rows] == TABLE.to_pylist()
    assert list(tmp_path.iterdir()) == [path]


def test_parquet_streams_in_pieces():
    table = pa.table({"value": np.arange(150_000)})
    pieces = list(stream_table(table, "parquet"))
    assert max(map(len, pieces)) < sum(map(len, pieces)) / 2
    assert pq.read_table(io.BytesIO(b"".join(pieces))).equals(table)


@pytest.mark.parametrize("kind", [pa.string(), pa.large_string(), "dictionary"])
def test_only_formulas_are_escaped(kind):
    formulas = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", "-5\n=1"]
    harmless = ["-5", "+1.5e3", "a=b", "'quoted", "007"]
    cells = pa.array(formulas + harmless)
    cells = cells.dictionary_encode() if kind == "dictionary" else cells.cast(kind)
    table = pa.table({"id": cells, "value": [-1e-7] * len(cells)})
    _, *rows = csv.reader(io.StringIO(text(table, "csv")))
    assert [row[0] for row in rows] == [f"'{cell}" for cell in formulas] + harmless
    assert {float(row[1]) for row in rows} == {-1e-7}
    assert '"=1+1"' in text(table, "jsonl")


def test_amounts_flags_and_gaps():
    table = pa.table(
        {
            "id": ["a", None],
            "amount": pa.array([Decimal("12.30"), None], pa.decimal128(18, 2)),
            "fine": pa.array([Decimal(0), Decimal(-1)], pa.decimal128(18, 8)),
            "deleted": [True, False],
        }
    )
    lines = ["id,amount,fine,deleted", "a,12.30,0.00000000,true", ",,-1.00000000,false"]
    assert text(table, "csv").splitlines() == lines
    assert text(table, "jsonl").startswith('{"id":"a","amount":12.30,"fine":0.00000000,')
    assert text(table[:0], "csv").splitlines() == lines[:1]


def test_a_dash_is_standard_output(capsys):
    write_table(pa.table({"id": ["a"], "value": [0.5]}), Path("-"))
    assert capsys.readouterr().out == "id,value\na,0.5\n"


@pytest.mark.parametrize(
    ("name", "words"), [("a.xlsx", ".parquet"), ("no/a.csv", "does not exist"), ("", "a folder")]
)
def test_bad_paths(tmp_path, name, words):
    with pytest.raises(InputError, match=words):
        check_export_path(tmp_path / name)


def test_a_failed_export_leaves_the_old_file(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("old")
    with pytest.raises(pa.ArrowException):
        write_table(pa.table({"lists": [[1]]}), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
