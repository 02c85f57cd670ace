"""What a release offered is still there. Never change a record to make these pass."""

import json
from pathlib import Path

import pytest

from tests.compatibility import surface

RECORDS = sorted(Path(__file__).parent.glob("surface-*.json"))
FIRST = Path(__file__).with_name("surface-1.0.json")
_ORDERED = ("positional", "attributes", "columns")  # these may only grow at the end


def breaks(released, present):
    """A sentence for each thing that a program written against `released` would trip over."""
    for kind, parts in released.items():
        for part, facts in parts.items():
            found = present.get(kind, {}).get(part)
            if found is None:
                yield f"{kind}: {part} is missing"
                continue
            for fact, old in facts.items():
                for change in _changes(fact, old, found[fact]) if fact in found else ["is missing"]:
                    yield f"{kind}: {part}: {fact}: {change}"


def _changes(fact, old, new):
    if fact == "required":
        return [f"{name} was not required" for name in new if name not in old]
    if fact == "default" or not isinstance(old, list):
        return [] if old == new else [f"was {old!r}, is {new!r}"]
    missing = [f"{name} is missing" for name in old if name not in new]
    if missing or fact not in _ORDERED:
        return missing
    return [f"{name} has moved" for place, name in enumerate(old) if new.index(name) != place]


@pytest.fixture(scope="module")
def present():
    return surface.observe()


@pytest.mark.parametrize("record", RECORDS, ids=lambda path: path.stem)
def test_the_released_surface_remains(record, present):
    found = list(breaks(json.loads(record.read_text()), present))
    assert not found, "\n".join([f"Broken since {record.name}:", *found])


def gone(facts, fact):
    del facts[fact]


def becomes(value):
    return lambda facts, fact: facts.update({fact: value})


def without(name):
    return lambda facts, fact: facts[fact].remove(name)


def inserted(place, name):
    return lambda facts, fact: facts[fact].insert(place, name)


def backwards(facts, fact):
    facts[fact].reverse()


@pytest.mark.parametrize(
    ("kind", "part", "fact", "doctor", "words"),
    [
        ("cli", "value", "positional", backwards, "corpus has moved"),
        ("cli", "prune", "required", inserted(0, "--out"), "--out was not required"),
        ("cli", "init --index", "choices", without("annoy"), "annoy is missing"),
        ("cli", "init --k", "default", becomes(6), "was 5, is 6"),
        ("cli", "init --k", "variable", becomes("K"), "was 'STREAM_VALUER_K', is 'K'"),
        ("cli", "serve --settle-every", "toml", without("settle_every"), "settle_every is missing"),
        ("python", "knn_shapley", "positional", inserted(4, "new"), "k has moved"),
        ("python", "knn_shapley", "positional", without("method"), "method is missing"),
        ("python", "knn_shapley(k)", "default", gone, "is missing"),
        ("python", "Valuer.create", "keywords", without("epsilon"), "epsilon is missing"),
        ("python", "Values", "attributes", backwards, "ids has moved"),
        ("python", "InputError", "bases", without("ValueError"), "ValueError is missing"),
        ("http", "GET /v1/values", "required", inserted(0, "limit"), "limit was not required"),
        ("http", "GET /v1/values parameter order", "choices", without("top"), "top is missing"),
        ("http", "GET /v1/owners response 200", "fields", without("count"), "count is missing"),
        ("status", "status --json", "fields", without("drift.recall"), "drift.recall is missing"),
        ("tables", "export, exact", "columns", inserted(1, "new"), "value has moved"),
        ("tables", "prune, sampled", "columns", without("stderr"), "stderr is missing"),
        (
            "tables",
            "snapshots/values-*.parquet, exact",
            "metadata",
            without("stream_valuer.offsets"),
            "stream_valuer.offsets is missing",
        ),
        ("metrics", "stream_valuer_ready", "type", becomes("info"), "was 'gauge', is 'info'"),
        ("metrics", "stream_valuer_rejected_total", "labels", becomes([]), "reason is missing"),
    ],
)
def test_a_break_is_named(kind, part, fact, doctor, words):
    released, doctored = json.loads(FIRST.read_text()), json.loads(FIRST.read_text())
    doctor(doctored[kind][part], fact)
    assert f"{kind}: {part}: {fact}: {words}" in breaks(released, doctored)
    doctored[kind]["renamed"] = doctored[kind].pop(part)
    assert list(breaks(released, doctored)) == [f"{kind}: {part} is missing"]


def test_additions_pass():
    released, grown = json.loads(FIRST.read_text()), json.loads(FIRST.read_text())
    for parts in grown.values():
        for facts in parts.values():
            for fact, value in facts.items():
                if fact == "required":
                    value.clear()
                elif isinstance(value, list) and fact != "default":
                    value.insert(len(value) if fact in _ORDERED else 0, "new")
            facts["new"] = True
        parts["new"] = {}
    assert not list(breaks(released, grown))


def test_a_record_is_never_replaced(monkeypatch):
    monkeypatch.setattr(surface, "version", lambda _: "1.0.7")
    monkeypatch.setattr(surface, "observe", lambda: pytest.fail("It went on to record."))
    with pytest.raises(SystemExit, match="never replaced"):
        surface.main()
