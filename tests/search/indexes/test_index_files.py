"""Index folders: whole or absent, and refused with one message when damaged."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pytest

from stream_valuer.errors import InputError, StoreError
from stream_valuer.search.indexes.index import build_index, open_index
from stream_valuer.search.indexes.registry import BACKENDS
from stream_valuer.settings import IndexSettings
from tests.search.reference import clustered, every_row
from tests.support.indexes import read_report

VECTORS = clustered(100)
REMEDY = "stream-valuer reindex --dir DIR"


def build(folder, kind="flat", **options):
    settings = IndexSettings(index=kind)
    return build_index(folder, VECTORS, every_row(VECTORS), "cosine", 5, settings, **options)


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


DAMAGES = [
    flip_a_bit,
    lambda path: path.write_bytes(path.read_bytes()[:-4]),
    lambda path: path.write_bytes(b""),
    lambda path: path.write_bytes(b"\xff" * path.stat().st_size),
    lambda path: path.unlink(),
]


@pytest.mark.parametrize("kind", BACKENDS)
def test_any_damage_to_any_file_is_named(kind, tmp_path):
    build(tmp_path / "sound", kind)
    for path in (tmp_path / "sound").iterdir():
        for number, damage in enumerate(DAMAGES):
            copy = shutil.copytree(tmp_path / "sound", tmp_path / f"{path.name}-{number}")
            open_index(copy, VECTORS)
            damage(copy / path.name)
            with pytest.raises(StoreError, match=f"damaged: {path.name} .*{REMEDY}"):
                open_index(copy, VECTORS)


@pytest.mark.parametrize("vectors", [VECTORS[:99], VECTORS[:, :11], VECTORS[::-1]])
def test_other_vectors_are_refused(vectors, tmp_path):
    build(tmp_path / "index", "annoy")
    with pytest.raises(StoreError, match=f"other vectors.*{REMEDY}"):
        open_index(tmp_path / "index", vectors)


def test_a_missing_folder_and_a_later_format(tmp_path):
    with pytest.raises(StoreError, match=REMEDY):
        read_report(tmp_path / "absent")
    (tmp_path / "manifest.json").write_text(json.dumps({"format": 2}))
    with pytest.raises(StoreError, match=r"format 2.*Upgrade"):
        read_report(tmp_path)


def test_flat_keeps_no_second_copy_of_the_vectors(tmp_path):
    build(tmp_path / "index")
    assert sum(path.stat().st_size for path in (tmp_path / "index").iterdir()) < VECTORS.nbytes / 4


@pytest.mark.parametrize("kind", [*BACKENDS, "auto"])
def test_a_cancelled_build_leaves_nothing(kind, tmp_path):
    def cancel(activity, done, total):
        if activity.startswith("Checking"):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        build(tmp_path / "index", kind, progress=cancel)
    assert list(tmp_path.iterdir()) == []


def test_an_existing_index_is_not_overwritten(tmp_path):
    build(tmp_path / "index")
    with pytest.raises(StoreError, match="must be new"):
        build(tmp_path / "index", "annoy")
    assert open_index(tmp_path / "index", VECTORS).report.kind == "flat"


def test_sample_queries_of_another_dimension(tmp_path):
    with pytest.raises(InputError, match="12 dimensions"):
        build(tmp_path / "index", sample_queries=np.ones((3, 5), np.float32))


def test_reading_a_report_imports_nothing_heavy(tmp_path):
    build(tmp_path / "index", "faiss")
    script = (
        "import sys, pathlib; from stream_valuer.search.indexes.manifest import read_manifest;"
        "print(read_manifest(pathlib.Path(sys.argv[1])).report.kind,"
        " *({'faiss', 'annoy', 'numba'} & set(sys.modules)))"
    )
    command = [sys.executable, "-c", script, tmp_path / "index"]
    assert subprocess.check_output(command, text=True).split() == ["faiss"]
