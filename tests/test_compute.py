"""Work on all cores."""

import threading

from threadpoolctl import threadpool_info

from stream_valuer.compute import map_slices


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
