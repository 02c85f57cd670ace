import subprocess
import sys

import numpy as np
import pytest

from stream_valuer.errors import InputError
from stream_valuer.formats.fields.embedders import DEFAULT_EMBEDDER, load_embedder

PRELUDE = """
import logging, sys
from stream_valuer.formats.fields.embedders import load_embedder
embed = load_embedder("wordllama")
assert "wordllama" not in sys.modules
"""


def run(code):
    command = [sys.executable, "-c", PRELUDE + code]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def test_the_default_loads_late_equals_wordllama_and_leaves_logging_alone():
    result = run("""
texts = ["Where is my card?", "card " * 3000 + "lost " * 3000, ""]
vectors = embed(texts)
assert (logging.root.handlers, logging.root.level) == ([], logging.WARNING)
assert not vectors[2].any()
import pathlib, wordllama
folder = pathlib.Path(wordllama.__file__).parent
model = wordllama.WordLlama.load(cache_dir=folder, disable_download=True)
assert abs(vectors[:2] - model.embed(texts[:2], norm=True)).max() < 1e-4
""")
    assert result.returncode == 0, result.stderr


def test_a_missing_extra_is_named():
    result = run("sys.modules['wordllama'] = None; embed(['a'])")
    assert "InputError" in result.stderr
    assert ".[text]" in result.stderr


@pytest.fixture
def own_module(tmp_path, monkeypatch):
    (tmp_path / "my_embedder.py").write_text(
        "good = lambda texts: [[len(text), 1] for text in texts]\n"
        "flat = lambda texts: [1, 2]\n"
        "fails = lambda texts: 1 / 0\n"
        "number = 3\n"
    )
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("my_embedder", None)


@pytest.mark.usefixtures("own_module")
def test_a_function_in_the_current_folder():
    embed = load_embedder("my_embedder:good")
    assert "my_embedder" not in sys.modules
    vectors = embed(["abc"])
    assert (vectors.tolist(), vectors.dtype) == ([[3, 1]], np.float32)


@pytest.mark.usefixtures("own_module")
@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("my_embedder:flat", r"shape \(2,\)"),
        ("my_embedder:fails", "ZeroDivisionError"),
        ("my_embedder:number", "not a function"),
        ("my_embedder:absent", "cannot be imported"),
        ("my_embedder", f"must be {DEFAULT_EMBEDDER} or"),
    ],
)
def test_a_bad_embedder(name, words):
    with pytest.raises(InputError, match=words):
        load_embedder(name)(["a", "b"])
