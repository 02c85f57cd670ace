"""The same two searches in many more shapes than `cases/` has. Each must give the same values."""

import gzip
import json
import shlex

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.formats.traffic.test_cases import CLICKS, LIKED, PAGES, VOTED, named, values_in
from tests.support.commands import in_one_line, run_main

RANKINGS = {"q1": ["a", "b", "c"], "q2": ["c", "a", "d"]}
SHOWN = [  # query, document, rank and click, in no order
    ("q2", "d", 3, 1),
    ("q1", "b", 2, 1),
    ("q2", "c", 1, 1),
    ("q1", "c", 3, 0),
    ("q1", "a", 1, 0),
    ("q2", "a", 2, 0),
]
CLICKED = [each for each in SHOWN if each[3]]
NUMBERS = {"a": 101, "b": 102, "c": 103, "d": 104}
NUMBERED = named("101", "102", "103", "104")


def table(header, row, rows=SHOWN):
    return "\n".join([header, *(row(*each) for each in rows), ""])


def events(record, rows=SHOWN):
    return [record(*each) for each in rows]


def searches(record):
    return [record(*each) for each in RANKINGS.items()]


def is_clicked(query, document):
    return any(each[:2] == (query, document) for each in CLICKED)


# What every folder has. A case's own log is written under the name that its command gives first.
COMMON = {
    "s.jsonl": searches(lambda q, ids: {"id": q, "ranking": ids}),
    "c.csv": table("query_id,doc_id", lambda q, d, r, c: f"{q},{d}", CLICKED),
    "qrels": table("", lambda q, d, r, c: f"{q} 0 {d} {c}"),
    "floats.csv": table("qid,docno,rel", lambda q, d, r, c: f"{q},{NUMBERS[d]}.0,{c}"),
    "owners.csv": "pid,owner\n101.0,w\n102.0,x\n103.0,y\n104.0,z\n",
}
FIVE_STARS = table("query_id,doc_id,rating", lambda q, d, r, c: f"{q},{d},{1 + 4 * c}")
ACTION_OR_BLANK = table("query_id,doc_id,event_type", lambda q, d, r, c: f"{q},{d},{'click' * c}")
SESSIONS = table(
    "query_id,session_id,doc_id,rank,clicked", lambda q, d, r, c: f"shoes,{q},{d},{r},{c}"
)
GRADED_HITS = searches(
    lambda q, ids: {"id": q, "hits": [{"id": d, "label": 3 * is_clicked(q, d)} for d in ids]}
)
POSITION_OR_BLANK = table("qid,doc,click_position", lambda q, d, r, c: f"{q},{d},{f'{r - 1}' * c}")
DWELL = table("qid,doc,dwell_time", lambda q, d, r, c: f"{q},{d},{11 * r * c}")
IN_TEXT = table("qid,doc,extra", lambda q, d, r, c: f'{q},{d},"{{""clicked"": {c}}}"')
ANY_NAME = table("query_id,doc_id,y", lambda q, d, r, c: f"{q},{d},{c}")

# The log, the arguments, the values, and any words that must be printed.
RIGHT = {
    "ranks from 0": (
        table("Search ID;Item ID;Pos;Is Clicked", lambda q, d, r, c: f"{q};{d};{r - 1};{c == 1}"),
        "x.csv.gz",
        CLICKS,
    ),
    "ranks and clicks as floats": (
        table("qid,docno,rank,click", lambda q, d, r, c: f"{q},{NUMBERS[d]}.0,{r}.0,{'1.0' * c}"),
        "x.csv",
        NUMBERED,
    ),
    "a catalog's floats": (
        table("qid,docno,rank,click", lambda q, d, r, c: f"{q},{NUMBERS[d]},{r},{c}"),
        "x.csv --catalog owners.csv --owners",
        named(*"wxyz"),
    ),
    "floats in the qrels of impressions": (
        table("qid,docno,rank", lambda q, d, r, c: f"{q},{NUMBERS[d]},{r}"),
        "x.csv --qrels floats.csv",
        NUMBERED,
    ),
    "distances": (
        table("qid,chunk_id,cosine_distance,cited", lambda q, d, r, c: f"{q},{d},0.{r},{c}"),
        "x.csv",
        CLICKS,
    ),
    "distances by flag": (
        table("qid,chunk_id,knn_dist,cited", lambda q, d, r, c: f"{q},{d},0.{r},{c}"),
        "x.csv --score-field knn_dist",
        CLICKS,
    ),
    "the distances of hits": (
        searches(
            lambda q, ids: {
                "id": q,
                "hits": [{"id": d, "distance": ids.index(d) / 4} for d in sorted(ids)],
            }
        ),
        "x.jsonl c.csv --score-field hits.distance",
        CLICKS,
    ),
    "the page of a PDF": (
        table("qid,chunk_id,page,rank,cited", lambda q, d, r, c: f"{q},{d},{9 - r},{r},{c}"),
        "x.csv",
        CLICKS,
    ),
    "the offset of a chunk": (
        table("qid,chunk_id,offset,rank,cited", lambda q, d, r, c: f"{q},{d},{90 - r},{r},{c}"),
        "x.csv",
        CLICKS,
    ),
    "ranks that start again on each page": (
        table(
            "qid,doc,page,rank,clicked",
            lambda q, d, r, c: f"{q},{d},{1 + (r > 2)},{r - 2 * (r > 2)},{c}",
        ),
        "x.csv",
        CLICKS,
    ),
    "ranx": (
        events(lambda q, d, r, c: {"q_id": q, "doc_id": d, "score": 1 / (r + 1)}),
        "x.parquet --qrels qrels",
        CLICKS,
    ),
    "a dictionary of scores": (
        json.dumps({q: {d: -ids.index(d) for d in sorted(ids)} for q, ids in RANKINGS.items()}),
        "x.json qrels",
        CLICKS,
    ),
    "a dictionary of lists": (json.dumps(RANKINGS, indent=1), "x.json c.csv", CLICKS),
    "labels for learning to rank": (
        table("qid,docid,position,label,f1", lambda q, d, r, c: f"{q},{d},{r},{4 * c},0.{r}"),
        "x.csv --grade-scale 0:4",
        CLICKS,
    ),
    "a left join with the click's id": (
        table("query_id,doc_id,click_id", lambda q, d, r, c: f"{q},{d},{f'k{r}' * c}"),
        "x.csv s.jsonl",
        CLICKS,
    ),
    "a left join with the clicked document": (
        table("query_id,doc_id,rank,clicked_doc_id", lambda q, d, r, c: f"{q},{d},{r},{d * c}"),
        "x.csv",
        CLICKS,
    ),
    "a left join by query alone": (
        "query_id,doc_id,rank,clicked_doc_id\n"
        + "".join(f"{q},{d},{r},{e}\n" for q, d, r, _ in SHOWN for p, e, *_ in CLICKED if p == q),
        "x.csv",
        CLICKS,
    ),
    "a left join with the click's time": (
        table("qid,doc,rank,clicked_at", lambda q, d, r, c: f"{q},{d},{r},{f'2025-03-0{r}' * c}"),
        "x.csv",
        CLICKS,
    ),
    "a left join with an action": (ACTION_OR_BLANK, "x.csv s.jsonl", CLICKS),
    "that action by flag": (ACTION_OR_BLANK, "x.csv s.jsonl --action-field event_type", CLICKS),
    "an action that is left out": (
        events(lambda q, d, r, c: {"query_id": q, "doc_id": d} | ({"type": "click"} if c else {})),
        "x.jsonl s.jsonl",
        CLICKS,
    ),
    "an action or a blank on each impression": (
        table("query_id,doc_id,rank,action", lambda q, d, r, c: f"{q},{d},{r},{'click' * c}"),
        "x.csv --grade-field action",
        CLICKS,
    ),
    "a label that is left out": (
        events(lambda q, d, r, c: {"query_id": q, "doc_id": d} | ({"label": 1} if c else {})),
        "x.jsonl s.jsonl",
        CLICKS,
    ),
    "clicks with their position": (
        table("query_id,doc_id,position", lambda q, d, r, c: f"{q},{d},{r}", CLICKED),
        "x.csv s.jsonl",
        CLICKS,
    ),
    "clicks with harmless columns": (
        table(
            "query_id,document_id,operating_system,transaction,generated,dwell_ms",
            lambda q, d, r, c: f"{q},{d},linux,t{r},today,{r}00",
            CLICKED,
        ),
        "x.csv s.jsonl",
        CLICKS,
    ),
    "one star is not the top grade": (
        FIVE_STARS,
        "x.csv s.jsonl --skip-bad",
        dict.fromkeys("abcd", 0),
        "--grade-scale",
    ),
    "grades of hits": (GRADED_HITS, "x.jsonl --grade-scale 0:3", CLICKS),
    "a key of hits that is ignored": (
        GRADED_HITS,
        "x.jsonl c.csv --ignore-field hits.label",
        CLICKS,
    ),
    "a click in place of its impression": (
        table("qid,doc,rank,event", lambda q, d, r, c: f"{q},{d},{r},{['impression', 'click'][c]}"),
        "x.csv",
        CLICKS,
    ),
    "a click or a blank on each impression": (
        table("qid,doc,rank,event", lambda q, d, r, c: f"{q},{d},{r},{'click' * c}"),
        "x.csv",
        CLICKS,
    ),
    "hits that repeat the id of their search": (
        searches(lambda q, ids: {"id": q, "results": [{"qid": q, "doc_id": d} for d in ids]}),
        "x.jsonl c.csv",
        CLICKS,
    ),
    "a click's position by flag": (
        POSITION_OR_BLANK,
        "x.csv s.jsonl --grade-field click_position",
        CLICKS,
    ),
    "dwell by flag": (DWELL, "x.csv s.jsonl --grade-field dwell_time", CLICKS),
    "a click within JSON text": (IN_TEXT, "x.csv s.jsonl --grade-field extra.clicked", CLICKS),
    "a click's time as the time": (
        table("query_id,doc_id,clicked_at", lambda q, d, r, c: f"{q},{d},{'2025-03-01' * c}"),
        "x.csv s.jsonl --time-field clicked_at",
        CLICKS,
    ),
    "events under any names": (
        table(
            "query_id,document_id,what",
            lambda q, d, r, c: f"{q},{d},result_{['shown', 'clicked'][c]}",
        ),
        "x.csv s.jsonl",
        CLICKS,
    ),
    "a score on an event that is no judgment": (
        [{"query_id": "q1", "event": "search_done", "score": 0.9}],
        "x.jsonl s.jsonl c.csv",
        CLICKS,
    ),
    "impressions whose clicks have another name": (
        table("qid,doc,rank,booking_click", lambda q, d, r, c: f"{q},{d},{r},{c}"),
        "x.csv",
        None,
        "--grade-field booking_click",
    ),
    "lists of ranks and of counts": (
        searches(
            lambda q, ids: (
                {"ranking": sorted(ids), "ranks": [ids.index(d) for d in sorted(ids)]}
                | {"clicks": [2 * is_clicked(q, d) for d in sorted(ids)]}
            )
        ),
        "x.jsonl",
        CLICKS,
    ),
    "a query with the grade of one document": (
        events(lambda q, d, r, c: {"id": q, "ranking": RANKINGS[q], "doc_id": d, "grade": c}),
        "x.jsonl",
        CLICKS,
    ),
    "a note under a table": (
        "id,ranking,relevant\nq1,a|b,a\nTotal\n",
        "x.csv",
        None,
        "a search that found nothing",
    ),
    "truth values under any name": (ANY_NAME, "x.csv s.jsonl", None, "--grade-field y"),
    "those by flag": (ANY_NAME, "x.csv s.jsonl --grade-field y", CLICKS),
    "a query's id for all its sessions": (SESSIONS, "x.csv", None, "--query-id-field session_id"),
    "the sessions by flag": (SESSIONS, "x.csv --query-id-field session_id", CLICKS),
    "one run's id on every query": (
        2
        * searches(
            lambda q, ids: {
                "run_id": "bm25",
                "ranking": ids,
                "relevant": [d for d in ids if is_clicked(q, d)],
            }
        ),
        "x.jsonl",
        CLICKS,
        "over 4 queries",
    ),
    "a query that is called a view": (
        searches(lambda q, ids: {"id": q, "event": "page_view", "ranking": ids}),
        "x.jsonl c.csv",
        CLICKS,
    ),
    "a grade beside an action": (
        events(lambda q, d, r, c: {"query_id": q, "document_id": d, "action": "open", "grade": c}),
        "x.jsonl s.jsonl",
        CLICKS,
    ),
    "printed lists": (
        table("qid,retrieved_ids", lambda q, ids: f'{q},"{tuple(ids)}"', RANKINGS.items()),
        "x.csv c.csv",
        CLICKS,
    ),
    "ids that end in a bracket": (
        table(
            "qid,ranking,relevant",
            lambda q, ids: (
                f"{q},{'|'.join(f'[x] {d} (1)' for d in ids)},"
                + "|".join(f"[x] {d} (1)" for d in ids if is_clicked(q, d))
            ),
            RANKINGS.items(),
        ),
        "x.csv",
        named(*(f"[x] {d} (1)" for d in "abcd")),
    ),
    "a list of clicks beside the ranking": (
        table(
            "qid,results,clicks",
            lambda q, ids: f'{q},"{ids}","{[int(is_clicked(q, d)) for d in ids]}"',
            RANKINGS.items(),
        ),
        "x.csv",
        CLICKS,
    ),
    "citations with a truth value": (
        searches(
            lambda q, ids: {
                "ranking": ids,
                "citations": [{"id": d, "cited": is_clicked(q, d)} for d in ids],
            }
        ),
        "x.jsonl",
        CLICKS,
    ),
    "relevant ids with their grades": (
        searches(
            lambda q, ids: {
                "ranking": ids,
                "relevant": [{"doc_id": d, "grade": int(is_clicked(q, d))} for d in ids],
            }
        ),
        "x.jsonl",
        CLICKS,
    ),
    "pairs of an id and a grade": (
        searches(
            lambda q, ids: {
                "ranking": [[d, 9 - ids.index(d)] for d in ids],
                "relevant": [[d, float(is_clicked(q, d))] for d in ids],
            }
        ),
        "x.jsonl",
        CLICKS,
    ),
    "an envelope within an envelope": (
        json.dumps({"ok": True, "result": {"rows": COMMON["s.jsonl"]}}),
        "x.json c.csv",
        CLICKS,
    ),
    "an envelope with the id of its request": (
        json.dumps({"request_id": "r", "data": COMMON["s.jsonl"]}),
        "x.json c.csv",
        CLICKS,
    ),
    "Metarank without flags": (
        searches(lambda q, ids: {"event": "ranking", "id": q, "items": [{"id": d} for d in ids]})
        + events(
            lambda q, d, r, c: (
                {"event": "interaction", "id": f"e{r}", "ranking": q} | {"item": d, "type": "click"}
            ),
            CLICKED,
        ),
        "x.jsonl",
        CLICKS,
    ),
    "GA4": (
        searches(
            lambda q, ids: (
                {"event_name": "view_item_list", "search_id": q}
                | {"items": [{"item_id": d} for d in ids]}
            )
        )
        + events(
            lambda q, d, r, c: (
                {"event_name": "select_item", "search_id": q} | {"items": [{"item_id": d}]}
            ),
            CLICKED,
        ),
        "x.jsonl --action select_item=1",
        CLICKS,
    ),
    "PostHog": (
        events(
            lambda q, d, r, c: {
                "event": "result clicked" if c else "$pageview",
                "properties": {"searchId": q, "documentId": d, "position": r},
            }
        ),
        "x.jsonl s.jsonl --action 'result clicked=1'",
        CLICKS,
    ),
    "pages by from": (
        [
            {"id": "q", "from": 2, "size": 2, "ranking": ["c", "d"], "relevant": ["c"]},
            {"id": "q", "from": 0, "size": 2, "ranking": ["a", "b"]},
        ],
        "x.jsonl",
        PAGES,
    ),
    "thumbs as truth values": (
        "query_id,thumbs_up\nq1,true\nq2,false\n",
        "x.csv s.jsonl --vote-field thumbs_up",
        VOTED,
    ),
    "helpful or not": (
        "query_id,helpful\nq1,yes\nq2,no\n",
        "x.csv s.jsonl --grade-field helpful",
        LIKED,
    ),
    "thumbs as events": ("query_id,event\nq1,thumbs_up\nq2,thumbs_down\n", "x.csv s.jsonl", VOTED),
    "a dislike of a document": (
        table("query_id,doc_id,vote", lambda q, d, r, c: f"{q},{d},{'up' if c else 'down'}"),
        "x.csv s.jsonl",
        CLICKS,
    ),
    "a reaction to a document": (
        table("query_id,doc_id,reaction", lambda q, d, r, c: f"{q},{d},{'like' * c}"),
        "x.csv s.jsonl",
        CLICKS,
    ),
}

REFUSED = {
    "a click's position": (POSITION_OR_BLANK, "x.csv s.jsonl", "--grade-field click_position"),
    "dwell": (DWELL, "x.csv s.jsonl", "--grade-field dwell_time"),
    "JSON text": (IN_TEXT, "x.csv s.jsonl", "--grade-field extra.clicked"),
    "too few grades": (
        [{"ranking": ["a", "b"], "g": [1]}],
        "x.jsonl --grade-field g",
        "as long as the ranking",
    ),
    "stars": (FIVE_STARS, "x.csv s.jsonl", "--grade-scale"),
    "grades of hits from 0 to 3": (GRADED_HITS, "x.jsonl", "--grade-scale"),
    "a scale is not for clicks": (
        table("query_id,doc_id,clicked,stars", lambda q, d, r, c: f"{q},{d},{c},{r}"),
        "x.csv s.jsonl --grade-scale 0:3",
        "--grade-scale would do nothing",
    ),
    "a split": (ANY_NAME, "x.csv s.jsonl --split dev", "--split"),
    "class codes": (ANY_NAME, "x.csv s.jsonl --class-codes", "--class-codes"),
    "a delimiter": (COMMON["s.jsonl"], "x.jsonl --delimiter ';'", "--delimiter"),
}


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".parquet":
        pq.write_table(pa.Table.from_pylist(content), path)
        return
    text = content if isinstance(content, str) else "".join(json.dumps(r) + "\n" for r in content)
    path.write_bytes(gzip.compress(text.encode()) if path.suffix == ".gz" else text.encode())


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, content in COMMON.items():
        write(tmp_path / name, content)
    return lambda line, code=0: run_main(capsys, shlex.split(line), code)


@pytest.mark.parametrize("name", RIGHT)
def test_the_right_values(run, tmp_path, name):
    log, arguments, values, *words = RIGHT[name]
    write(tmp_path / arguments.split()[0], log)
    output = run(f"value-served {arguments} --k 1 --out -")
    assert values is None or values_in(output) == pytest.approx(values), output.err
    assert [each for each in words if each not in in_one_line(output)] == [], output.err
    assert words or "Warning" not in output.err


@pytest.mark.parametrize("name", REFUSED)
def test_a_refusal_names_its_remedy(run, tmp_path, name):
    log, arguments, words = REFUSED[name]
    write(tmp_path / arguments.split()[0], log)
    assert words in in_one_line(run(f"value-served {arguments} --k 1 --out -", 1))


def test_a_key_that_first_appears_late_leaves_no_false_clicks(run, tmp_path):
    unclicked = [{"query_id": "q1", "doc_id": "a"}] * 20_000
    clicks = events(lambda q, d, r, c: {"query_id": q, "doc_id": d, "clicked": True}, CLICKED)
    write(tmp_path / "x.jsonl", unclicked + clicks)
    command = "value-served x.jsonl s.jsonl --k 1 --out -"
    assert "--grade-field clicked" in run(command, 1).err
    assert values_in(run(f"{command} --grade-field clicked")) == pytest.approx(CLICKS)


def test_hive_folders_may_hold_the_action(run, tmp_path):
    for action, rows in (("impression", SHOWN), ("click", CLICKED)):
        part = events(lambda q, d, r, c: {"query_id": q, "doc_id": d, "position": r}, rows)
        write(tmp_path / f"log/date=2025-03-01/event={action}/part-0.parquet", part)
    assert values_in(run("value-served log --k 1 --out -")) == pytest.approx(CLICKS)


def test_one_script_replays_searches_and_clicks_with_the_same_flags(run, tmp_path):
    write(tmp_path / "x.jsonl", searches(lambda q, ids: {"n": q, "top": ids, "at": "2025-03-01"}))
    write(tmp_path / "x.csv", table("n,thing,stars", lambda q, d, r, c: f"{q},{d},{1 + 4 * c}"))
    flags = (
        "--dir store --query-id-field n --ranking-field top --time-field at --skip-bad "
        "--document-id-field thing --grade-field stars --grade-scale 1:5 --delimiter ,"
    )
    run("init --served --k 1 --dir store")
    assert "--grade-field stars" in run(f"replay x.jsonl {flags}").err
    assert "grade from 'stars'" in run(f"replay x.csv {flags}").err
    assert values_in(run("export --dir store --out -")) == pytest.approx(CLICKS)


def test_a_store_takes_no_grade_of_an_unstated_scale(run, tmp_path):
    write(tmp_path / "x.csv", FIVE_STARS)
    run("init --served --k 1 --dir store")
    run("replay s.jsonl --dir store")
    assert "--grade-scale" in run("replay x.csv --dir store", 1).err
    run("replay x.csv --dir store --grade-scale 1:5")
    assert values_in(run("export --dir store --out -")) == pytest.approx(CLICKS)


def test_a_log_is_replayed_again_with_the_flag_that_its_rejections_advise(run, tmp_path):
    write(tmp_path / "x.csv", table("query_id,doc_id,useful", lambda q, d, r, c: f"{q},{d},{c}"))
    run("init --served --k 1 --dir store")
    run("replay s.jsonl --dir store")
    assert "--grade-field useful" in run("replay x.csv --dir store", 1).err
    run("replay x.csv --dir store --grade-field useful")
    assert values_in(run("export --dir store --out -")) == pytest.approx(CLICKS)


def test_update_takes_a_float_for_its_whole_number(run, tmp_path):
    write(tmp_path / "x.csv", RIGHT["a catalog's floats"][0])
    run("init --served --k 1 --dir store")
    run("replay x.csv --dir store")
    run("update owners.csv --dir store")
    assert values_in(run("export --dir store --out -")) == pytest.approx(NUMBERED)
