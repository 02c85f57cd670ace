"""The docs' examples run as they are written, and their links lead somewhere."""

import json
import re
import uuid
from pathlib import Path

import pytest

from tests.support.examples import run_examples
from tools import reference

ROOT = Path(__file__).parents[2]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])


@pytest.mark.parametrize(
    "page",
    [
        pytest.param("docs/stores.md", marks=pytest.mark.long),
        "docs/operations.md",
        pytest.param("docs/batch-jobs.md", marks=pytest.mark.long),
        pytest.param("docs/served.md", marks=pytest.mark.long),
    ],
)
def test_examples_run(page, tmp_path):
    assert run_examples((ROOT / page).read_text(), tmp_path)


def test_the_kafka_quick_start_runs(bootstrap, tmp_path):
    page = (ROOT / "docs" / "kafka.md").read_text().partition("## Topics")[0]
    # The broker may be somebody's own, so the topic and the group get names of their own.
    name = f"test-{uuid.uuid4().hex}"
    page = page.replace("--topic queries", f"--topic {name} --group {name}")
    printed = run_examples(page.replace("-t queries", f"-t {name}"), tmp_path, bootstrap)
    assert json.loads(printed[3])["settled_queries"] == 30


def test_the_reference_is_current():
    assert reference.PATH.read_text() == reference.reference(), "Run: python -m tools.reference"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings
            ]


def test_every_page_is_in_the_readme():
    readme = (ROOT / "README.md").read_text()
    assert [page.name for page in ROOT.glob("docs/*.md") if f"docs/{page.name}" not in readme] == []


def test_every_flag_in_the_docs_exists():
    known = set(re.findall(r"--[a-z-]+", reference.reference()))
    for page in PAGES:
        commands = re.findall(r"`(--[^`]*)`|stream-valuer ([a-z][^`\n|]*)", page.read_text())
        used = set(re.findall(r"--[a-z][a-z-]*", " ".join(map(" ".join, commands))))
        assert used <= known | {"--help"}, page.name


def test_the_modules_that_the_docs_name_exist():
    text = "".join(page.read_text() for page in PAGES)
    named = re.findall(r"`(?!tests/|deploy/)([a-z_]+/[a-z_/]+\.py)`", text)
    assert named
    assert [name for name in named if not (ROOT / "stream_valuer" / name).exists()] == []
