"""Work on all cores."""

import runpy
import threading

import numba
import pytest
from threadpoolctl import threadpool_info

from stream_valuer.compute import kernel, map_slices, n_cores, reassociating_kernel, share_out


def blas_threads(_=None):
    [count] = [each["num_threads"] for each in threadpool_info() if "numpy" in each["filepath"]]
    return count


def test_blas_has_one_thread_whichever_thread_starts_or_ends_last():
    before, seen = blas_threads(), []
    started, may_end = threading.Event(), threading.Event()

    def outlast(_):
        started.set()
        may_end.wait()
        seen.append(blas_threads())

    def start_another(_):
        other.start()
        started.wait()

    other = threading.Thread(target=map_slices, args=(outlast, 1))
    map_slices(start_another, 1)
    may_end.set()
    other.join()
    assert blas_threads() == before
    third = threading.Thread(target=lambda: seen.extend(map_slices(blas_threads, 1)))
    third.start()
    third.join()
    assert seen == [1, 1]
    assert blas_threads() == before


@pytest.mark.skipif(n_cores() < 2, reason="It takes two cores.")
def test_a_core_that_is_held_up_leaves_the_other_jobs_to_the_rest():
    steps, all_done = [], threading.Event()

    def work(_, step):
        if step == "a0":
            assert all_done.wait(30)
        steps.append(step)
        if len(steps) == 4:
            all_done.set()

    share_out(work, [["a0", "a1"], [], ["b0", "b1"], ["c0", "c1"]])
    assert steps[4:] == ["a0", "a1"]
    assert sorted(steps, key=lambda step: step[0]) == ["a0", "a1", "b0", "b1", "c0", "c1"]


def test_kernels_run_where_no_cache_can_be_written(tmp_path, monkeypatch, caplog):
    # Root may write anywhere, but nobody can make a folder inside a file.
    blocked = tmp_path / "__pycache__"
    blocked.touch()
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(blocked / "kernels"))
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(blocked))
    (tmp_path / "source.py").write_text("def double(x):\n    return 2 * x\n")
    double = runpy.run_path(str(tmp_path / "source.py"))["double"]
    assert kernel(double)(2) == reassociating_kernel(double)(2) == 4
    assert caplog.text.count("set NUMBA_CACHE_DIR") == 1
