"""Records as databases and frames export them, and columns that only look like a field."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

from stream_valuer.errors import InputError
from stream_valuer.formats.files import reading
from stream_valuer.settings import FileSettings
from tests.formats.files.test_inference import EXPECTED, save  # noqa: F401
from tests.formats.support import CLASSES, corpus, packed, queries, write

# ruff: noqa: F811


@pytest.mark.parametrize(
    "make",
    [
        lambda i, v, c: {"class": "Article", "id": i, "properties": {"category": c}, "vector": v},
        lambda i, v, c: {"id": i, "vector": {"dense": v}, "payload": {"label": c}},
        lambda i, v, c: {"_additional": {"id": i, "vector": v}, "label": c},
        lambda i, v, c: {"_id": {"$oid": i}, "entity": {"z": v, "label": c}, "sort": [1, 2]},
        lambda i, v, c: {"id": None, "vector": None, "metadata": {"id": i, "z": v, "label": c}},
        lambda i, v, c: {"id": i, "features": {"indices": None, "values": v}, "label": c},
        lambda i, v, c: {"id": i, "values": v, "metadata": json.dumps({"label": c})},
    ],
)
def test_vector_databases(save, make):
    assert corpus(save(make)) == EXPECTED


def test_half_of_a_sparse_vector_is_none(save):
    with pytest.raises(InputError, match="the vector must be a list"):
        corpus(save(lambda i, v, c: {"features": {"indices": [1, 4], "values": v}}))


@pytest.mark.parametrize("printed", [json.dumps, repr])
def test_objects_in_the_cells_of_a_flat_table(tmp_path, printed):
    table = {
        "metadata": [printed({"id": key, "n": 1}) for key in "ab"],
        "info": [printed({"a": {"topic": label}, "n": 1}) for label in "xy"],
        "vector": ["0 1", "2 3"],
    }
    pyarrow.csv.write_csv(pa.table(table), tmp_path / "a.csv")
    assert corpus(tmp_path / "a.csv", label_column="info.a.topic") == EXPECTED


def test_a_map_of_metadata(tmp_path):
    maps = pa.array([[("label", "x")], [("label", "y")]], pa.map_(pa.string(), pa.string()))
    table = pa.table({"id": ["a", "b"], "vector": EXPECTED["vectors"], "metadata": maps})
    pq.write_table(table, tmp_path / "a.parquet")
    assert corpus(tmp_path / "a.parquet") == EXPECTED


@pytest.mark.parametrize(
    "extra", [{"bbox": [0.5, 1, 2, 3]}, {"years": [1990, 2001]}, {"cites": ["12", "15"]}]
)
def test_a_list_that_describes_a_text_does_not_replace_it(save, extra):
    with pytest.raises(InputError, match="embed"):
        corpus(save(lambda i, v, c: {"text": c, **extra}))


def test_an_index_that_starts_over_is_no_id(tmp_path):
    for part in "01":
        write(tmp_path / f"part-{part}.csv", ",vector\n5,1\n6,2\n")
    write(tmp_path / "part-2.csv", ",vector\n")
    assert corpus(tmp_path)["ids"] == ["0", "1", "2", "3"]
    assert corpus(tmp_path / "part-0.csv")["ids"] == ["5", "6"]


def test_ids_with_a_repeat_are_not_dropped_in_silence(tmp_path, caplog):
    corpus(write(tmp_path / "a.csv", "chunk_id,vector\n1,1\n2,2\n2,3\n"))
    assert "'chunk_id' has gaps or repeats" in caplog.text


@pytest.mark.parametrize("cell", ["01/02/2024", "soon", "1970-01-01"])
def test_a_bad_time_costs_its_query_only_if_the_column_was_not_guessed(tmp_path, caplog, cell):
    rows = "".join(f"1,a,{each}\n" for each in ["2024-03-01"] * 3 + [cell])
    path = write(tmp_path / "q.csv", f"vector,label,seen\n{rows}")
    (guessed,) = reading.read_queries(path, CLASSES, FileSettings())
    np.testing.assert_equal(guessed.queries.times, [1_709_251_200] * 3 + [np.nan])
    assert f"q.csv, line 5: the time '{cell}'" in caplog.text
    (named,) = reading.read_queries(path, CLASSES, FileSettings(time_column="seen"))
    assert [(each.index, each.reason) for each in named.rejections] == [(3, "bad_time")]


@pytest.mark.parametrize("cell", ["2024/3/1 9:05", "2024-03-01 9:05", "Mar 1, 2024 @ 09:05:00.000"])
def test_loose_times(tmp_path, cell):
    path = write(tmp_path / "q.csv", f"vector;label;dob;seen\n1;a;1995-01-01;{cell}\n")
    assert queries(path)[0].times.tolist() == [1_709_283_900]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["{doc:1}", "{doc:7}"], [{"doc:1": 1}, {"doc:7": 1}]),
        (["{a:1}", "{b:0.5}"], [{"a": 1}, {"b": 0.5}]),
        (["{Red fox=0.5, b=1.0}", "set()"], [{"Red fox": 0.5, "b": 1}, {}]),
    ],
)
def test_the_column_tells_colons_in_ids_from_grades(tmp_path, cells, expected):
    path = write(tmp_path / "q.csv", "vector;relevant\n" + "".join(f"1;{c}\n" for c in cells))
    assert queries(path)[0].relevant == expected


def test_quotes_as_spark_escapes_them(tmp_path):
    path = write(tmp_path / "a.csv", 'text,vector\n"say \\"hi\\", then",1\n')
    assert corpus(path)["texts"] == ['say "hi", then']


@pytest.mark.parametrize(("embeds", "vector"), [(False, packed(1, 2)), (True, None), (None, None)])
def test_a_sent_file_goes_by_what_the_store_does(tmp_path, embeds, vector):
    path = write(tmp_path / "q.csv", 'text,ada,label\nhi,"[1,2]",a\n')
    (sent,) = reading.read_messages(path, FileSettings(), embeds=lambda: embeds)
    assert json.loads(sent[0]).get("vector") == vector


class TestQrels:
    @pytest.fixture
    def judged(self, tmp_path):
        asked = write(tmp_path / "q.csv", "id,vector\n1,5\n")
        return lambda qrels: queries(asked, qrels=str(qrels))[0].relevant

    @pytest.mark.parametrize(
        "content",
        [
            '"1" "0" "a" "2"\n"1" "0" "b" "1"\n',
            "qid Q0 docno rel\n1 0 a 2\n1 0 b 1\n",
            "My qrels\n\nchunk_id;question_id;score\na;1;1\nb;1;0,5\n",
            "q\td\ts\n1\ta\t2\n1\tb\t1\n",
        ],
    )
    def test_text(self, tmp_path, judged, content):
        assert judged(write(tmp_path / "a.qrels", content)) == [{"a": 1, "b": 0.5}]

    def test_parquet(self, tmp_path, judged):
        table = pa.table({"query-id": [1, 1], "corpus-id": ["a", "b"], "score": [2, 1]})
        pq.write_table(table, tmp_path / "a.parquet")
        assert judged(tmp_path / "a.parquet") == [{"a": 1, "b": 0.5}]

    @pytest.mark.parametrize(
        ("content", "words"),
        [
            ("qid,docid,score\n1,a,2\n1,b,1\nTotal,2,3\n", "line 4: the row is a total"),
            ("1,a,2\n1,b,1\nTotal,,3\n", "line 3: expected"),
            ("qid,docid,rank\n1,a,1\n1,b,2\n", "Qrels need three"),
        ],
    )
    def test_what_is_no_score(self, tmp_path, judged, content, words):
        with pytest.raises(InputError, match=words):
            judged(write(tmp_path / "a.csv", content))
