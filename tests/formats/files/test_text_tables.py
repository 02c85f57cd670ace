"""CSV and TSV as people save them."""

import numpy as np
import pytest

from stream_valuer.errors import InputError
from stream_valuer.formats import text
from stream_valuer.model.limits import MAX_MESSAGE_BYTES
from tests.formats.support import CLASSES, NUMBERS, PLANE, corpus, packed, queries, write

CLEAN = 'id,label,text,x0,x1\n007,café,"a, b\nc",0.5,1250\nNA,1.10,d,-2,0.125\n'
EXPECTED = {
    "ids": ["007", "NA"],
    "labels": ["café", "1.10"],
    "texts": ["a, b\nc", "d"],
    "vectors": [[0.5, 1250], [-2, 0.125]],
}
HEADER, BODY = CLEAN.split("\n", 1)
SAVED = {
    "clean": CLEAN,
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252")
    },
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "title": 'Documents, "2025\n\n' + CLEAN,
    "sep line": "sep=,\n" + CLEAN,
    "empty rows": f"\n{HEADER}\n,,,,\n\n{BODY} \n",
    "repeated header": f"{CLEAN}{HEADER}\n",
    "aliases": "_ID, Category ,Content,Dim 1,Dim 2\n" + BODY,
    "order": 'id,label,text,v10,v9\n007,café,"a, b\nc",1250,.5\nNA,1.10,d,.125,-2\n',
    "index": ',id,label,text,0,1\n0,007,café,"a, b\nc",0.5,1250\n1,NA,1.10,d,-2,0.125\n',
    "row names": f'{HEADER}\n1,007,café,"a, b\nc",0.5,1250\n2,NA,1.10,d,-2,0.125\n',
    "semicolons": 'id;label;text;x0;x1\n007;café;"a, b\nc";0,5;1.250\nNA;1.10;d;-2;0,125\n',
    "thousands": CLEAN.replace("1250", '"1,250"'),
    "padding": f'{HEADER}\n007 , café, "a, b\nc", 0.5, 1250\nNA,"1.10" ,d,-2 ,0.125,\n',
}


@pytest.mark.parametrize("name", SAVED)
@pytest.mark.parametrize("block_bytes", [16, 2**20])
def test_a_saved_file_reads_like_a_clean_one(tmp_path, monkeypatch, name, block_bytes):
    monkeypatch.setattr(text, "BLOCK_BYTES", block_bytes)
    assert corpus(write(tmp_path / "a.csv", SAVED[name])) == EXPECTED


def test_a_code_page_is_found_from_enough_text_or_else_asked_for(tmp_path, caplog):
    sentence = (
        "Моя новая карта до сих пор не пришла хотя прошло уже больше двух недель "
        "скажите пожалуйста когда её отправили и можно ли отследить доставку"
    )
    path = write(tmp_path / "a.csv", f"text,vector\n{sentence},1\n".encode("cp1251"))
    assert corpus(path)["texts"] == [sentence]
    assert "cp1251" in caplog.text
    write(path, "text,vector\nЖжжж,1\n".encode("cp1251"))
    with pytest.raises(InputError, match=r"line 2: .*--encoding"):
        corpus(path)
    assert corpus(path, encoding="cp1251")["texts"] == ["Жжжж"]


@pytest.mark.parametrize(
    "cell",
    [
        "[0.5, -2.0]",
        "[ 0.5\n -2. ]",
        "array([ 5.e-01, -2.e+00], dtype=float32)",
        "tensor([0.5000, -2.0000], device='cuda:0')",
        "[np.float32(0.5), np.float32(-2.0)]",
        "{0.5,-2}",
        "(0.5, -2)",
        "[[0.5, -2]]",
        "0.5 -2",
        "0,5 -2,0",
        "0,5;-2",
        packed(0.5, -2),
    ],
)
def test_printed_vectors(tmp_path, cell):
    assert corpus(write(tmp_path / "a.csv", f'embedding\n"{cell}"'))["vectors"] == [[0.5, -2]]


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("007", {"007": 1}),
        ("a b;c", {"a b": 1, "c": 1}),
        ("[]", {}),
        ('["a,b", 1.10, "\\u00e9"]', {"a,b": 1, "1.10": 1, "é": 1}),
        ("array(['a' 'b'], dtype=object)", {"a": 1, "b": 1}),
        ("{a,b}", {"a": 1, "b": 1}),
        ("{'a': 0.5, 7: 1}", {"a": 0.5, "7": 1}),
    ],
)
def test_printed_relevant_ids(tmp_path, cell, expected):
    quoted = cell.replace('"', '""')
    found, _ = queries(write(tmp_path / "a.csv", f'vector,relevant\n1,"{quoted}"'))
    assert found.relevant == [expected]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "holds no documents"),
        ("id,vector\n", "holds no documents"),
        (f'vector\n"{np.arange(2000)}"', "line 2: the vector was shortened"),
        ('id,vector\na,"[1,\n2]"\n\nb,[1]', "line 5: the vector has 1 dimensions"),
        ("id,vector\na,1\nb,1\na,2", "line 4: the id 'a' is a duplicate of .*line 2"),
        ("label,vector\na,1\n,2", "line 3: the document has no label"),
        ("label,vector\na,[1, 2]", "line 2: the header has 2 cells, but this row has 3"),
        ("x0,x1,weight\n1,2,3\n1,3", "line 3: the header has 3 cells"),
        ('vector,text\n1,"cut sh', "line 2: a quote is not closed"),
        ("id,x0,x1\na,1,2\nb,3,4\nTotal,4,6", "line 4: the row is a total"),
        ("x0\tx1\n1,250\t2", "line 2: 1,250 may have a decimal comma"),
        ("0.5,1.5\n2,3\n4,7", "no column with vectors"),
        ("a,b\n1,5", "its columns are 'a', 'b'"),
        ("label,label,vector\n1,2,3", "two columns named 'label'"),
        ("label,vector\n0.5,1\n0.51,2\n3,3", "--task regression"),
        (b"label,vector\n\xeb caf\xc3\xa9,1", "line 2: the text is not valid UTF-8"),
        (b"label,vector\ncaf\xc3\xa9,1\n\xeb,1", "line 3: the text is not valid UTF-8"),
        (bytes(100), "not a text file"),
    ],
)
def test_a_bad_corpus_names_the_cause(tmp_path, content, words):
    with pytest.raises(InputError, match=rf"a\.csv.*{words}"):
        corpus(write(tmp_path / "a.csv", content))


@pytest.mark.parametrize(
    "labels",
    [["1.1", "1.10", "1.2"], ["0.5", "0.5", "1.5", "1.5"], ["1", "2", "3"], ["nan", "0.5"]],
)
def test_classes_that_look_like_numbers_stay_text(tmp_path, labels):
    path = write(tmp_path / "a.csv", "label,vector\n" + "".join(f"{x},1\n" for x in labels))
    assert corpus(path)["labels"] == labels


def test_a_bad_row_costs_only_itself(tmp_path):
    rows = ["vector,label", '1,"open', "2,a", "3," + "é" * (MAX_MESSAGE_BYTES // 2), "x,c", "5,d"]
    found, rejections = queries(write(tmp_path / "q.csv", "\n".join(rows)))
    assert found.labels == ["a", "d"]
    assert [(r.place[-13:], r.reason, r.excerpt[:2]) for r in rejections] == [
        ("q.csv, line 2", "malformed", "1,"),
        ("q.csv, line 4", "too_large", "3,"),
        ("q.csv, line 5", "malformed", "x,"),
    ]


def test_tsv_without_quoting(tmp_path):
    path = write(tmp_path / "a.tsv", 'text\tlabel\n"Hi" she said\ta\n"open\tb\nplain\tc\n')
    assert corpus(path, PLANE)["texts"] == ['"Hi" she said', '"open', "plain"]


def test_flags_override_the_usual_names(tmp_path):
    path = write(tmp_path / "a.csv", "label:kind:owner:b:a:p1:p2\nx:y:o:1:2:3:4")
    flags = {"delimiter": ":", "label_column": "Kind", "owner_column": ""}
    expected = {"ids": ["0"], "labels": ["y"], "vectors": [[2, 1]]}
    assert corpus(path, vector_column="a,b", **flags) == expected
    assert corpus(path, vector_column="p", **flags)["vectors"] == [[3, 4]]
    with pytest.raises(InputError, match=r"no column 'typo'.*--id-column"):
        corpus(path, id_column="typo", **flags)


def test_a_flag_for_the_corpus_spares_the_queries(tmp_path, caplog):
    path = write(tmp_path / "q.csv", "question,label\nhi,a")
    assert queries(path, PLANE, text_column="abstract", id_column="pmid")[0].labels == ["a"]
    assert "reading 'question' instead" in caplog.text


def test_target_is_the_class_or_the_number_as_the_task_says(tmp_path):
    path = write(tmp_path / "a.csv", "vector,target\n1,2")
    assert corpus(path, CLASSES)["labels"] == queries(path, CLASSES)[0].labels == ["2"]
    write(path, "vector;category;target\n1;a;1.234,5")
    assert corpus(path, NUMBERS)["labels"] == ["1234.5"]
    assert queries(path, NUMBERS)[0].targets.tolist() == [1234.5]
