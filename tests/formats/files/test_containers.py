"""Compression, folders, workbooks, side tables and qrels; and the limits on each."""

import bz2
import gzip
import io
import json
import lzma
import zipfile
from datetime import datetime

import pytest
import zstandard

from stream_valuer.errors import InputError
from stream_valuer.formats import json_records, text
from stream_valuer.formats.files.reading import read_queries
from stream_valuer.formats.messages.json import decode_queries, split_body
from stream_valuer.model.limits import MAX_RELEVANT
from stream_valuer.settings import FileSettings
from tests.formats.files.test_reading import assert_is_the_corpus, save
from tests.formats.support import CLASSES, corpus, queries, write


def zipped(content, name="inner"):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, content)
        archive.writestr(f"__MACOSX/._{name}", "")
    return file.getvalue()


CODECS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lambda content: lzma.compress(content, preset=0),
    "zst": zstandard.compress,
    "zip": zipped,
}


@pytest.mark.parametrize("codec", CODECS)
@pytest.mark.parametrize("suffix", ["csv", "parquet", "npy"])
def test_compressed_files_whole_and_cut_short(tmp_path, codec, suffix):
    content = CODECS[codec](save(tmp_path, suffix).read_bytes())
    path = write(tmp_path / f"data.{suffix}.{codec}", content)
    assert_is_the_corpus(path)
    with pytest.raises(InputError, match="cannot be read"):
        corpus(write(path, content[:-9]))


@pytest.mark.parametrize("codec", ["gz", "zst", "zip"])
@pytest.mark.parametrize(
    ("start", "repeated", "end", "words"),
    [
        (b"", b"\n", b"", "blank lines"),
        (b"vector\n", b"\r\n", b"1", "blank lines"),
        (b"", b"a,", b"", "line or record of over"),
        (b'[{"a": "', b"a", b"", "line or record of over"),
    ],
)
def test_endless_files(tmp_path, monkeypatch, codec, start, repeated, end, words):
    for module in (text, json_records):
        monkeypatch.setattr(module, "MAX_RUN_BYTES", 2**21)
    content = start + repeated * (2**22 // len(repeated)) + end
    with pytest.raises(InputError, match=words):
        corpus(write(tmp_path / f"a.{codec}", CODECS[codec](content)))


def test_huge_headers(tmp_path):
    with pytest.raises(InputError, match="the header is over"):
        corpus(write(tmp_path / "a.csv", "a," * 200_000))
    with pytest.raises(InputError, match="compression headers"):
        corpus(write(tmp_path / "a.csv.gz", b"\x1f\x8b\x08\x08" + bytes(6) + b"a" * 2**22))


def test_a_spreadsheets_million_empty_rows_are_no_fault(tmp_path):
    content = "id,vector\na,1\n" + "," * 200 + "\n" + ("," * 40 + "\r\n") * 100_000
    assert corpus(write(tmp_path / "a.csv", content))["ids"] == ["a"]


def test_the_limits_on_relevant_ids():
    def message(ids):
        return json.dumps({"vector": [1], "relevant": ids}).encode()

    most, commas = message(["a"] * MAX_RELEVANT), message(["a,b,c"] * (MAX_RELEVANT // 2))
    decoded = decode_queries([most, message(["a"] * (MAX_RELEVANT + 1)), commas], CLASSES)
    assert [(each.index, each.reason) for each in decoded.rejections] == [(1, "too_large")]
    with pytest.raises(InputError, match="over 2,000,000 relevant ids"):
        split_body(b"\n".join([most] * 21))


def test_a_partitioned_folder_is_one_table_in_even_batches(tmp_path):
    for number, label in ((2, "a%20b"), (10, "a%20b"), (1, "c")):
        folder = tmp_path / f"label={label}" / "date=2024-01-01"
        folder.mkdir(parents=True, exist_ok=True)
        write(folder / f"part-{number}.csv", f"vector\n{number}\n{number}\nx\n")
        write(folder / f".part-{number}.csv.crc", "junk")
    batches = list(read_queries(tmp_path, CLASSES, FileSettings(), 4))
    assert [batch.n_records for batch in batches] == [4, 4, 1]
    found, rejections = queries(tmp_path)
    assert found.vectors.ravel().tolist() == [2, 2, 10, 10, 1, 1]
    assert found.labels == ["a b"] * 4 + ["c"] * 2
    assert set(found.times) == {1_704_067_200}
    assert rejections[1].place.endswith("part-10.csv, line 4")


def test_splits_are_not_mixed(tmp_path):
    write(tmp_path / "train-0.csv", "vector\n1")
    write(tmp_path / "test-0.csv", "vector\n2")
    with pytest.raises(InputError, match="more than one table or split"):
        corpus(tmp_path)
    assert corpus(tmp_path / "train-*")["vectors"] == [[1]]


def test_a_workbook(tmp_path):
    import openpyxl

    book = openpyxl.Workbook()
    rows = [["My queries"], [], ["id", "x0", "x1", "label", "when"]]
    for row in [*rows, [7, 0.5, 1.25, 3, datetime(2024, 1, 1)], [8, "x", 1, "é"]]:
        book.active.append(row)
    book.save(tmp_path / "q.xlsx")
    found, (rejection,) = queries(tmp_path / "q.xlsx")
    assert (found.ids, found.labels, found.vectors.tolist()) == (["7"], ["3"], [[0.5, 1.25]])
    assert found.times.tolist() == [1_704_067_200]
    assert rejection.place.endswith("line 5")


@pytest.mark.parametrize(
    ("name", "table"),
    [
        ("metadata.tsv", "a\nb\n"),
        ("metadata.tsv", "n\tlabel\nx\ta\nx\tb"),
        ("vectors.csv", "y\na\nb"),
    ],
)
def test_vectors_without_a_header(tmp_path, name, table):
    write(tmp_path / name, table)
    found = corpus(write(tmp_path / "vectors.tsv", "0.5\t1\n2\t-3e0\n"))
    assert (found["vectors"], found["labels"]) == ([[0.5, 1], [2, -3]], ["a", "b"])


@pytest.mark.parametrize(
    "qrels",
    [
        "query-id\tcorpus-id\tscore\n1\ta\t2\n1\tb\t1\n",
        '"query-id"\t"corpus-id"\t"score"\n"1"\t"a"\t2\n"1"\t"b"\t1\n',
        "doc_id,relevance,qid\na,2,1\nb,1,1\n",
        "1 0 a 2\n1 Q0 b 1\n1 0 c 0\n",
        '{"query-id": 1, "corpus-id": "a", "score": 2}\n'
        '{"query-id": 1, "corpus-id": "b", "score": 1}',
    ],
)
def test_qrels_for_any_queries(tmp_path, qrels):
    path = write(tmp_path / "q.csv", "qid,vector,category\n2,5,x\n1,6,y\n")
    found, _ = queries(path, qrels=str(write(tmp_path / "qrels", qrels)))
    assert (found.vectors.tolist(), found.relevant) == ([[6]], [{"a": 1, "b": 0.5}])
