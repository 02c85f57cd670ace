import gc
import os
import signal

# Idle threads of OpenBLAS and OpenMP spin, on cores that other tests need. Both read these as
# they load, so they come before any import of NumPy.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
os.environ.setdefault("OMP_WAIT_POLICY", "passive")

import pytest

from tests.support import kernels
from tests.support.samples import Sample

pytest_plugins = ["tests.support.broker", "tests.support.scheduling", "tests.kafka.fixtures"]

# A shell starts its background jobs with Ctrl-C ignored, and some tests press it.
signal.signal(signal.SIGINT, signal.default_int_handler)

# Importing and compiling make millions of objects, which the collector would walk again and again.
gc.set_threshold(20_000)


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(scope="session")
def run_folder(request, tmp_path_factory):
    """Shared by all the processes that run tests."""
    own = tmp_path_factory.getbasetemp()
    return own.parent if hasattr(request.config, "workerinput") else own


@pytest.fixture(scope="session", autouse=True)
def kernels_compile_once(run_folder):
    (run_folder / "kernels").mkdir(exist_ok=True)
    with kernels.compiling_in_turn(run_folder / "kernels"):
        yield


@pytest.fixture(scope="module", autouse=True)
def kernels_are_ready(request):
    tests = (item for item in request.session.items if item.path == request.path)
    if any(item.get_closest_marker("slow") for item in tests):
        kernels.compile_for_workers()


@pytest.fixture(scope="session")
def sample():
    return Sample.make()
