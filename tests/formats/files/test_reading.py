"""The same records, in every format."""

import csv
import gzip
import io
import json
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from stream_valuer.errors import InputError
from stream_valuer.formats.files import reading
from stream_valuer.formats.files.reading import (
    read_changes,
    read_documents,
    read_messages,
    read_queries,
)
from stream_valuer.formats.messages.json import decode_queries
from stream_valuer.model.records import Change
from stream_valuer.settings import FileSettings
from tests.formats.support import (
    CLASSES,
    NUMBERS,
    PLANE,
    corpus,
    embed,
    packed,
    plain,
    queries,
    write,
)

VECTORS = np.arange(1, 15, dtype=np.float32).reshape(7, 2) / 4
COLUMNS = {
    "_id": [f"00{row}" for row in range(7)],
    "Category": [0, 1, 2, 0, 1, 2, 0],
    "owner": list("ééabcde"),
    "time": [1_700_000_000 + row for row in range(7)],
}
LABELS = list("0120120")
SUFFIXES = [
    *("csv", "tsv", "json", "jsonl", "npz", "npy", "fvecs"),
    *("parquet", "wide.parquet", "arrow", "stream.arrow", "fortran.npy", "fortran.npz"),
]
SELF_CONTAINED = [suffix for suffix in SUFFIXES if not suffix.endswith(("npy", "fvecs"))]


def save(folder, suffix, vectors=VECTORS):
    path = folder / f"data.{suffix}"
    table = pa.table(COLUMNS | {"embedding": vectors.tolist()})
    vectors = np.asfortranarray(vectors) if "fortran" in suffix else vectors
    if suffix in ("csv", "tsv"):
        with path.open("w", encoding="utf-8", newline="") as file:
            writer = csv.DictWriter(file, table.column_names, delimiter=",\t"[suffix == "tsv"])
            writer.writeheader()
            writer.writerows(table.to_pylist())
    elif suffix == "json":
        write(path, json.dumps(table.to_pylist(), indent=1))
    elif suffix == "jsonl":
        write(path, "\n".join(map(json.dumps, table.to_pylist())))
    elif suffix == "parquet":
        pq.write_table(table, path, row_group_size=2)
    elif suffix == "wide.parquet":
        pq.write_table(pa.table(COLUMNS | {"d1": vectors[:, 1], "d0": vectors[:, 0]}), path)
    elif suffix.endswith("arrow"):
        new_writer = pa.ipc.new_stream if "stream" in suffix else pa.ipc.new_file
        with new_writer(str(path), table.schema) as writer:
            writer.write_table(table, max_chunksize=4)
    elif suffix.endswith("npz"):
        np.savez_compressed(path, X=vectors, **COLUMNS)
    else:
        pq.write_table(pa.table(COLUMNS), path.with_suffix(".parquet"))
        if suffix == "fvecs":
            np.insert(vectors.view("<i4"), 0, 2, axis=1).tofile(path)
        else:
            np.save(path, vectors)
    return path


def huge_header():
    file = io.BytesIO()
    header = {"descr": "<f4", "fortran_order": True, "shape": (10**15, 2)}
    np.lib.format.write_array_header_1_0(file, header)
    return file.getvalue()


def assert_is_the_corpus(path):
    assert corpus(path) == {
        "ids": COLUMNS["_id"],
        "vectors": VECTORS.tolist(),
        "labels": LABELS,
        "owners": COLUMNS["owner"],
    }


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(reading, "CHUNK_SIZE", 3)


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_corpus_plain_and_gzipped(tmp_path, suffix):
    path = save(tmp_path, suffix)
    assert_is_the_corpus(path)
    assert_is_the_corpus(write(Path(f"{path}.gz"), gzip.compress(path.read_bytes())))


@pytest.mark.parametrize("suffix", SELF_CONTAINED)
def test_standard_input(tmp_path, monkeypatch, suffix):
    content = save(tmp_path, suffix).read_bytes()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    assert_is_the_corpus(Path("-"))


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_queries_and_messages_agree_and_keep_bad_records_in_place(tmp_path, suffix):
    vectors = VECTORS.copy()
    vectors[4, 1] = np.nan
    path = save(tmp_path, suffix, vectors)
    batches = list(read_queries(path, CLASSES, FileSettings(), batch_size=3))
    assert [batch.n_records for batch in batches] == [3, 3, 1]
    assert plain(batches[1].queries) == (
        VECTORS[[3, 5]].tolist(),
        ["0", "2"],
        [None, None],
        [None, None],
        [1_700_000_003, 1_700_000_005],
    )
    (rejection,) = batches[1].rejections
    place = {"csv": "line 6", "tsv": "line 6", "json": "record 5", "jsonl": "line 5"}
    assert rejection.place.startswith(str(path))
    assert rejection.place.endswith(place.get(suffix, "row 4"))
    assert "004" in rejection.excerpt

    sent = list(read_messages(path, FileSettings(), batch_size=3))
    assert json.loads(sent[0][0])["id"] == "000"
    for messages, batch in zip(sent, batches, strict=True):
        decoded = decode_queries(messages, CLASSES)
        assert plain(decoded.queries) == plain(batch.queries)
        assert [r.reason for r in decoded.rejections] == [r.reason for r in batch.rejections]


@pytest.mark.parametrize("suffix", [s for s in SUFFIXES if s not in ("csv", "tsv", "jsonl")])
def test_a_file_that_is_cut_short(tmp_path, suffix):
    path = save(tmp_path, suffix)
    write(path, path.read_bytes()[:-22])
    with pytest.raises(InputError, match=path.name):
        corpus(path)


@pytest.mark.parametrize("suffix", ["npz", "npy", "parquet"])
def test_memory_is_bounded(tmp_path, suffix):
    vectors = np.ones((60_000, 64), np.float32)
    path = tmp_path / f"big.{suffix}"
    if suffix == "parquet":
        lists = pa.FixedSizeListArray.from_arrays(vectors.ravel(), 64)
        pq.write_table(pa.table({"vector": lists}), path)
    else:
        (np.savez if suffix == "npz" else np.save)(path, vectors)
    tracemalloc.start()
    try:
        assert sum(map(len, read_documents(path, CLASSES, FileSettings()))) == len(vectors)
        assert tracemalloc.get_traced_memory()[1] < vectors.nbytes / 3
    finally:
        tracemalloc.stop()


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize(
    ("first", "last", "words"),
    [
        ({}, {"label": "a"}, "line 1: the document has no label"),
        ({"owner": "o"}, {}, "line 4: the document has no owner"),
        ({}, {"id": 0}, "line 4: the id '0' is a duplicate of .*line 1"),
        ({}, {"vector": [1]}, "line 4: the vector has 1 dimensions where 2"),
    ],
)
def test_chunks_are_checked_against_each_other(tmp_path, first, last, words):
    rows = [{"id": i, "vector": [1, 2]} | cells for i, cells in enumerate([first] * 3 + [last])]
    with pytest.raises(InputError, match=words):
        corpus(write(tmp_path / "a.jsonl", "\n".join(map(json.dumps, rows))))


def test_the_first_good_vector_decides_for_the_whole_file(tmp_path):
    path = write(tmp_path / "q.csv", "label,vector\na,nan\nb,1 2\nc,1")
    batches = read_queries(path, CLASSES, FileSettings(), batch_size=1)
    assert [len(batch.queries) for batch in batches] == [0, 1, 0]


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.docx", "text", "format .* is unknown"),
        ("a.xlsx", "text", "cannot be read"),
        ("a.parquet", "text", "cannot be read"),
        ("a.npy.gz", gzip.compress(huge_header(), mtime=0), "cannot be read|cut short"),
        ("a.npy", "text", "not a NumPy array"),
        ("a.fvecs", "text", "begins with the dimension"),
        ("a.csv.gz", gzip.compress(b"vector\n1", mtime=0)[:-5], "cannot be read"),
        ("a.json", '{"id": {"0": "a"}, "vector": {"0": [1]}}', "orient='records'"),
        ("a.json", '{"data": [{"vector": [1]}]}', "orient='records'"),
        ("a.jsonl", '{"foo": 1}', "its columns are 'foo'"),
    ],
)
def test_faults_of_a_whole_file(tmp_path, name, content, words):
    with pytest.raises(InputError, match=words):
        corpus(write(tmp_path / name, content))


def test_missing_and_empty_query_files(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        queries(tmp_path / "q.jsonl")
    with pytest.raises(InputError, match="holds no queries"):
        queries(write(tmp_path / "q.jsonl", ""))
    with pytest.raises(InputError, match="no column with labels"):
        queries(write(tmp_path / "q.csv", "vector\n1"))


@pytest.mark.parametrize(
    ("arrays", "words"),
    [
        ({"X": VECTORS, "y": np.array(["a"] * 7, object)}, "Python objects"),
        ({"X": VECTORS, "y": [1, 2]}, "X has 7 rows, but .*y has 2"),
        ({"X": VECTORS[0]}, "reshape"),
        ({"arr_0": VECTORS, "arr_1": LABELS}, "--vector-column"),
    ],
)
def test_bad_archives(tmp_path, arrays, words):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(InputError, match=words):
        corpus(tmp_path / "a.npz")


def test_side_tables(tmp_path):
    path = tmp_path / "a.npy"
    np.save(path, VECTORS)
    assert corpus(path) == {"ids": list("0123456"), "vectors": VECTORS.tolist()}
    with pytest.raises(InputError, match=r"table beside it, such as .*a\.csv"):
        queries(path)
    write(tmp_path / "a.csv", "\n".join(["label", *LABELS]))
    assert corpus(path)["labels"] == LABELS
    write(tmp_path / "a.csv", "\n".join(LABELS))
    with pytest.raises(InputError, match=r"7 vectors, but .* 6 rows"):
        corpus(path)
    write(tmp_path / "a.tsv", "")
    with pytest.raises(InputError, match="two side tables"):
        corpus(path)


@pytest.mark.parametrize(
    "relevant",
    [
        pa.array([[("a", 0.5)], [("b", 1.0)]], pa.map_(pa.string(), pa.float64())),
        pa.array([{"a": 0.5}, {"b": 1.0}]),
        pa.array(['{"a": 0.5}', "b"]).dictionary_encode(),
    ],
)
def test_arrow_types(tmp_path, relevant):
    table = {
        "vector": [np.float32([1, 2]).tobytes(), np.float32([3, 4]).tobytes()],
        "relevant": relevant,
        "time": pa.array([1_700_000_000 * 10**9, None], pa.timestamp("ns", "Asia/Tokyo")),
    }
    pq.write_table(pa.table(table), tmp_path / "q.parquet")
    assert plain(queries(tmp_path / "q.parquet")[0]) == (
        [[1, 2], [3, 4]],
        [None, None],
        [{"a": 0.5}, {"b": 1.0}],
        [None, None],
        [1_700_000_000, None],
    )


def test_canonical_json_lines_are_sent_as_they_are(tmp_path):
    lines = [b'{"vector": [1, 2], "label": 3, "more": 1}', b"{broken \xff", b'{"text": "hi"}']
    path = write(tmp_path / "q.jsonl", b"\r\n".join(lines))
    assert list(read_messages(path, FileSettings())) == [lines]


def test_sent_text_and_targets(tmp_path):
    path = write(tmp_path / "q.csv", "query;vector;target\nhi;;0,5\n;1 2;many")
    (sent,) = read_messages(path, FileSettings())
    assert list(map(json.loads, sent)) == [
        {"text": "hi", "target": 0.5},
        {"vector": packed(1, 2), "target": "many"},
    ]
    assert len(decode_queries(sent, NUMBERS).rejections) == 2


def test_changes(tmp_path):
    rows = "id,label,owner,delete\n007,a,,\nb,,,TRUE\nc,,,no\nd,,o"
    assert list(read_changes(write(tmp_path / "c.csv", rows), PLANE, FileSettings())) == [
        [Change("007", label="a"), Change("b", delete=True), Change("d", owner="o")]
    ]
    ((kept, moved),) = read_changes(
        write(tmp_path / "c.csv", "id,label,x0,x1\na,b,,\nc,,1,2"), PLANE, FileSettings()
    )
    assert (kept.vector, moved.vector.tolist()) == (None, [1, 2])


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("c.csv", "label\na", "no column with ids"),
        ("c.csv", "id,lable\na,b", "anything to change"),
        ("c.csv", "id,delete\na,maybe", "line 2: delete must be true or false"),
        ("c.jsonl", '{"id": "a", "lable": "b"}', "changes nothing"),
    ],
)
def test_bad_changes(tmp_path, name, content, words):
    with pytest.raises(InputError, match=words):
        list(read_changes(write(tmp_path / name, content), PLANE, FileSettings()))


def test_a_beir_folder(tmp_path, caplog):
    documents = [("d1", "Title", "body"), ("d2", "", "plain"), ("d3", "", "")]
    rows = [json.dumps({"_id": i, "title": t, "text": x}) for i, t, x in documents]
    write(tmp_path / "corpus.jsonl", "\n".join(rows))
    rows = [json.dumps({"_id": f"q{n}", "text": "?" * n, "metadata": {}}) for n in (1, 2, 3)]
    write(tmp_path / "queries.jsonl", "\n".join(rows))
    (tmp_path / "qrels").mkdir()
    qrels = "query-id\tcorpus-id\tscore\nq1\td1\t2\nq1\td2\t1\nq3\td1\t0\n"
    write(tmp_path / "qrels/test.tsv", qrels)

    assert corpus(tmp_path, PLANE)["texts"] == ["Title body", "plain"]
    assert "left out 1 " in caplog.text
    found, _ = queries(tmp_path, PLANE)
    assert found.relevant == [{"d1": 1.0, "d2": 0.5}, {}]
    assert found.vectors.tolist() == embed(["?", "???"]).tolist()
    (sent,) = read_messages(tmp_path, FileSettings())
    assert plain(decode_queries(sent, PLANE).queries) == plain(found)
    with pytest.raises(InputError, match="--split to one of test"):
        queries(tmp_path, PLANE, split="dev")
