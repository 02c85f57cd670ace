"""Columns with unusual names, nested records, dates and printed lists."""

import json
from datetime import UTC, datetime

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from stream_valuer.errors import InputError
from stream_valuer.formats.fields.lists import parse_label, parse_relevant
from stream_valuer.formats.files.reading import read_messages, read_queries
from stream_valuer.model.labels import LabelMatcher
from stream_valuer.settings import FileSettings
from tests.formats.support import CLASSES, PLANE, corpus, embed, packed, queries, write

EXPECTED = {"ids": ["a", "b"], "vectors": [[0, 1], [2, 3]], "labels": ["x", "y"]}


@pytest.fixture(params=["jsonl", "parquet"])
def save(request, tmp_path):
    def save(make):
        rows = [make("a", [0.0, 1.0], "x"), make("b", [2.0, 3.0], "y")]
        path = tmp_path / f"a.{request.param}"
        if request.param == "jsonl":
            return write(path, "\n".join(map(json.dumps, rows)))
        pq.write_table(pa.Table.from_pylist(rows), path)
        return path

    return save


@pytest.mark.parametrize(
    "make",
    [
        lambda i, v, c: {"id": i, "values": v, "metadata": {"category": c}},
        lambda i, v, c: {"_id": i, "_score": 1, "_source": {"dense": v, "label": c}},
        lambda i, v, c: {"vector": v, "payload": {"metadata": {"id": i, "label": c}}},
        lambda i, v, c: {"chunkId": i, "user_id": 1, "z": v, "input_ids": [1, 2], "label": c},
        lambda i, v, c: {"id": i, "z": v, "address1": 1, "address2": 2, "label": c},
        lambda i, v, c: {"id": i, "vector": v, "label": c, "metadata": {"label": "no"}, "z": v},
    ],
)
def test_obvious_columns(save, make):
    assert corpus(save(make)) == EXPECTED


def test_columns_that_only_look_the_part(tmp_path, caplog):
    text = f"text,label,embedding_key,candidate_id,event_time\nhi,a,{'ab' * 32},1700000000,46086\n"
    path = write(tmp_path / "q.csv", text)
    assert "vector" not in json.loads(next(read_messages(path, FileSettings()))[0])
    assert "--vector-column" not in caplog.text
    assert "ignoring 'event_time', whose times cannot be read" in caplog.text


@pytest.mark.parametrize(
    ("name", "content"),
    [("q.csv", "text,relevant\nhi,\n"), ("q.jsonl", '{"text":"hi","relevant":null}')],
)
def test_a_query_without_a_click_counts_read_or_sent(tmp_path, name, content):
    path = write(tmp_path / name, content)
    assert queries(path, PLANE)[0].relevant == [{}]
    (sent,) = read_messages(path, FileSettings())
    assert json.loads(sent[0])["relevant"] == {}
    assert json.loads(sent.identity[0]).get("relevant") is None


def test_dotted_flags(save):
    path = save(lambda i, v, c: {"k": {"n": i}, "vector": {"a": v, "b": [1]}, "payload": {"z": c}})
    assert corpus(path, id_column="k.n", vector_column="vector.a", label_column="z") == EXPECTED
    with pytest.raises(InputError, match=r"no column 'k\.typo'"):
        corpus(path, id_column="k.typo")


def test_where_several_fit_they_are_named(save, caplog):
    with pytest.raises(InputError, match=r"'p', 'q'.*--vector-column"):
        corpus(save(lambda i, v, c: {"text": c, "p": v, "q": v}))
    assert corpus(save(lambda i, v, c: {"a_id": i, "b_id": c, "vector": v}))["ids"] == ["0", "1"]
    assert "'a_id', 'b_id' could be the id" in caplog.text


def test_a_store_that_embeds_goes_on_doing_so(save):
    path = save(lambda i, v, c: {"text": i, "text_embedding": v, "label": c})
    assert queries(path, PLANE)[0].vectors.tolist() == embed(["a", "b"]).tolist()
    assert queries(path, CLASSES)[0].vectors.tolist() == EXPECTED["vectors"]


def test_an_inferred_time_leaves_the_identity_of_a_sent_file_alone(tmp_path):
    text = "request_id,vector,label,response_time,asked\n7,1 2,a,0.2,2024-01-01\n"
    (sent,) = read_messages(write(tmp_path / "q.csv", text), FileSettings())
    by_name = {"vector": packed(1, 2), "label": "a"}
    assert json.loads(sent[0]) == by_name | {"time": 1_704_067_200}
    assert json.loads(sent.identity[0]) == by_name
    assert queries(tmp_path / "q.csv")[0].ids == ["7"]


@pytest.mark.parametrize(
    "cells",
    [
        ("01/03/2024", "14/03/2024"),
        ("3/1/2024", "3/14/2024"),
        ("3/1/24 12:00 AM", "3/14/24 0:00"),
        ("01.03.2024", "14.03.2024 00:00:00"),
        ("1 Mar 2024", "14-Mar-24"),
        ("March 1, 2024", "Thu, 14 Mar 2024 01:00:00 +0100"),
        ("1709251200000000", "1710374400000000000"),
    ],
)
def test_dates_even_if_a_later_batch_settles_their_order(tmp_path, cells):
    path = write(tmp_path / "q.csv", "vector;label;date\n" + "".join(f"1;a;{c}\n" for c in cells))
    times = [batch.queries.times[0] for batch in read_queries(path, CLASSES, FileSettings(), 1)]
    assert times == [datetime(2024, 3, day, tzinfo=UTC).timestamp() for day in (1, 14)]


@pytest.mark.parametrize(
    ("cells", "n_warnings"),
    [
        (["26/03/14", "26/03/15 10:30"], 1),
        (["14.3.24", "15.3.24"], 1),
        (["03/13/24", "03/14/24"], 0),
        (["14/03/2024", "15-Mar-24"], 0),
    ],
)
def test_dates_that_could_start_with_the_year_are_pointed_out(tmp_path, caplog, cells, n_warnings):
    path = write(tmp_path / "q.csv", "vector;label;date\n" + "".join(f"1;a;{c}\n" for c in cells))
    assert len(list(read_queries(path, CLASSES, FileSettings(), 1))) == 2
    assert (
        caplog.text.count("line 2: dates such as") == caplog.text.count("year last") == n_warnings
    )


@pytest.mark.parametrize("others", ["", "1,a,14/03/2024\n1,a,3/14/2024\n"])
def test_an_unsettled_date_is_rejected(tmp_path, others):
    path = write(tmp_path / "q.csv", f"vector,label,date\n1,a,01/02/2024\n{others}")
    (rejection,) = queries(path)[1]
    assert "day or the month first" in rejection.detail


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("[Red fox, Grey wolf]", ["Red fox", "Grey wolf"]),
        ("[Apollo 11]", ["Apollo 11"]),
        ("[1 2 3]", ["1", "2", "3"]),
        ("[d1 d2]", ["d1", "d2"]),
        ("['a b' 'c']", ["a b", "c"]),
        ("{doc:7,doc:1}", ["doc:7", "doc:1"]),
        ('{"Red fox",http://a/b}', ["Red fox", "http://a/b"]),
        ('["Big"_cat]', ['"Big"_cat']),
        ("{a:0.5, b:1}", {"a": "0.5", "b": "1"}),
        ("{'doc:7': 1}", {"doc:7": "1"}),
    ],
)
def test_printed_ids(cell, expected):
    assert parse_relevant(cell) == expected


def test_only_a_printed_list_is_no_label():
    for label in ("[unknown]", "(0, 10]", "[0.5, 1.5]", "cat (wild)"):
        assert parse_label(label) == label
    for printed in ("['a']", '["a", "b"]', "['a' 'b']", "[1, 2]", "[]", "[a, b]", "('a',)"):
        assert isinstance(parse_label(printed), list)


@pytest.mark.parametrize(
    ("labels", "asked", "expected"),
    [
        (["Credit card", "x"], " creditCARD", "Credit card"),
        (["1", "2"], "01.0", "1"),
        (["0", "1"], "True", "1"),
        (["0", "1", "2"], "no", None),
        (["cat", "Cat"], "CAT", None),
        (["cat", "Cat"], "Cat", "Cat"),
        (["9007199254740993"], "9007199254740992", None),
    ],
)
def test_labels_match_if_exactly_one_is_alike(labels, asked, expected):
    assert LabelMatcher(labels).match(asked) == expected


def test_a_corpus_with_labels_that_are_alike(tmp_path, caplog):
    corpus(write(tmp_path / "a.csv", "vector,label\n1,cat\n2,Cat\n"))
    assert "'cat' and 'Cat'" in caplog.text
