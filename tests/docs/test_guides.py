"""The README and the guides run as they are written, and print what they show.

Their commands run in this process, which spares each the seconds of a start.
"""

import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest
from typer.testing import CliRunner

from stream_valuer.cli.app import make_app

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/guide-*.md"))]


def run(line):
    program, *arguments = shlex.split(line, comments=True)
    if program in ("make", "pip", "cd"):
        return ""
    if program != "stream-valuer":
        return subprocess.check_output(["bash", "-c", line], text=True)
    result = CliRunner().invoke(make_app(arguments), arguments, catch_exceptions=False)
    assert result.exit_code == 0, f"{line}\n{result.output}"
    return result.output


def lines_of(text):
    """Without the padding of tables, or the last bits of numbers."""
    text = re.sub(r"\d\.\d{10,}", lambda number: f"{float(number[0]):.9f}", text)
    return [" ".join(line.split()) for line in text.splitlines() if line.strip()]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_guide_prints_what_it_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for path in ROOT.glob("examples/*.*"):  # not the stores that a reader of the guides has left
        shutil.copy(path, tmp_path)
    records = lines_of("\n".join(path.read_text() for path in tmp_path.iterdir()))
    blocks = re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.M | re.S)
    assert {"sh", "text"} <= {language for language, _ in blocks}
    printed = []
    for language, block in blocks:
        if language == "sh":
            printed = lines_of("".join(map(run, block.splitlines())))
        elif language == "python":
            exec(block, {})
        else:
            real = printed if language == "text" else records
            assert [line for line in lines_of(block) if line not in real] == [], real
