"""Damage to a store's files stops it, with the cause. It never gives a wrong answer."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

from stream_valuer import StoreError, Valuer
from stream_valuer.engine.engine import Engine
from stream_valuer.store.database import Database
from tests.support import seams
from tests.support.processes import COMMAND, Worker, environment


def observe(folder, sample):
    """All that a flipped bit could falsify: changes, totals, the journal and keys."""
    with Valuer(folder) as valuer:
        n_repeated = sum(sample.feed(valuer, [at], idempotency_key=at) for at in range(0, 60, 7))
        valuer.settle()
        status = valuer.status()
        totals = valuer.values(since="2020").totals.round(9).tolist()
        return n_repeated, status["corpus_version"], status["queries"], totals


@pytest.mark.parametrize("n_flips", [20, pytest.param(400, marks=pytest.mark.long)])
def test_a_flipped_bit_in_a_table_file_is_refused_or_changes_nothing(tmp_path, sample, n_flips):
    with sample.store(tmp_path / "sound", epsilon=0.2, tail="head") as valuer:
        for at in range(60):
            valuer.put_document(str(at), text="long " * 40)
            sample.feed(valuer, [at], idempotency_key=at)
            if at == 30:
                valuer.settle()
    expected = observe(shutil.copytree(tmp_path / "sound", tmp_path / "clean"), sample)
    random, n_refused = np.random.default_rng(0), 0
    for _ in range(n_flips):
        copy = shutil.copytree(tmp_path / "sound", tmp_path / "copy")
        tables = sorted(copy.glob("db/*.sst"), key=lambda path: path.stat().st_size)
        content = bytearray((table := tables[-1 - random.integers(2)]).read_bytes())
        content[random.integers(len(content))] ^= 1 << random.integers(8)
        table.write_bytes(content)
        try:
            assert observe(copy, sample) == expected
        except StoreError as error:
            assert "damaged" in str(error)
            n_refused += 1
        shutil.rmtree(copy)
    assert n_refused > n_flips / 2


@pytest.mark.parametrize("harm", [os.unlink, lambda path: os.truncate(path, 100)])
def test_lost_write_ahead_logs_are_noticed(tmp_path, sample, harm):
    with sample.store(tmp_path / "store") as valuer:
        sample.feed(valuer, slice(10))
    with Valuer(tmp_path / "store") as valuer:
        sample.feed(valuer, slice(10, None))
        killed = shutil.copytree(tmp_path / "store", tmp_path / "killed")
    for log in killed.glob("db/*.log"):
        harm(log)
    for read_only in (True, False, False):
        with pytest.raises(StoreError, match="lost writes that it had acknowledged"):
            Valuer(killed, read_only=read_only)
    (killed / "db" / "ACKNOWLEDGED").unlink()  # the remedy of last resort
    with Engine(killed) as engine:
        assert engine.status().queries == 10
        assert not any(engine.verify().values())


HARMS = {
    "folder": (shutil.rmtree, "was removed"),
    "logs": (lambda folder: [log.unlink() for log in folder.glob("db/*.log")], "was removed"),
    "vectors": (lambda folder: os.truncate(folder / "vectors.f32", 0), "vectors.f32 is missing"),
    "documents": (lambda folder: os.truncate(folder / "documents.arrow", 0), "documents.arrow is"),
}


@pytest.mark.parametrize(("harm", "cause"), HARMS.values(), ids=HARMS)
def test_an_open_store_that_loses_files_takes_no_more(tmp_path, sample, harm, cause):
    with sample.store(tmp_path / "store") as valuer:
        sample.feed(valuer)
        harm(tmp_path / "store")
        with pytest.raises(StoreError, match=cause):
            sample.feed(valuer)


@pytest.mark.long
@pytest.mark.parametrize(("harm", "cause"), HARMS.values(), ids=HARMS)
def test_an_idle_worker_that_loses_files_stops_and_says_why(tmp_path, sample, harm, cause):
    sample.store(tmp_path / "store").close()
    with Worker(tmp_path / "store") as worker:
        harm(tmp_path / "store")
        assert worker.process.wait(30) == 1
        assert cause in worker.log


def test_a_file_that_is_cut_while_it_is_read_ends_the_process_with_a_reason(tmp_path):
    program = (
        "import mmap, pathlib; from stream_valuer.service.worker import explaining_bus_errors\n"
        "file = open('mapped', 'w+b'); file.truncate(8192); view = mmap.mmap(file.fileno(), 0)\n"
        "with explaining_bus_errors(pathlib.Path('store')): file.truncate(0); view[5000]"
    )
    result = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True)
    assert result.returncode == 1
    assert b"a file of the store in store was cut short" in result.stderr


@pytest.mark.parametrize(
    ("error", "remedy"),
    [
        (OSError(28, "No space left on device"), "the disk works and has room"),
        (MemoryError(), "more memory"),
        (KeyError("x"), r"KeyError.*the disk is not at fault"),
    ],
)
def test_a_failed_write_names_its_own_cause(tmp_path, error, remedy):
    database = Database(tmp_path / "db", create=True)
    with database, pytest.raises(StoreError, match=remedy), database.failing_for_good():
        raise error


def test_a_backup_that_may_only_be_read_is_restored(tmp_path, sample):
    with sample.store(tmp_path / "backup") as valuer:
        sample.feed(valuer)
    subprocess.run(["chmod", "-R", "a-w", tmp_path / "backup"], check=True)
    # Permissions bind root only without this capability.
    bound = ["setpriv", "--bounding-set", "-dac_override"] if os.geteuid() == 0 else []

    def run(*arguments):
        command = [*bound, *COMMAND, *map(str, arguments)]
        return subprocess.run(command, capture_output=True, text=True, env=environment())

    restored = run("restore", tmp_path / "backup", "--dir", tmp_path / "new")
    assert "Restored 60 queries" in restored.stdout, restored.stderr
    assert "may not write" in run("settle", "--dir", tmp_path / "backup").stderr


def test_a_store_that_failed_is_released_while_its_error_is_still_held(tmp_path, sample):
    with sample.store(tmp_path / "store") as valuer:
        sample.feed(valuer)
    with Engine(tmp_path / "store") as engine:
        view = seams.open_view(engine)
        shutil.rmtree(tmp_path / "store")
        with pytest.raises(StoreError, match="was removed") as held:
            engine.settle()
    with sample.store(tmp_path / "store") as valuer:
        assert sample.feed(valuer) == view.summary.sums.queries, held
