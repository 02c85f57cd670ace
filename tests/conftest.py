import signal

import pytest

from tests.support.samples import Sample

pytest_plugins = ["tests.support.broker", "tests.kafka.fixtures"]

# A shell starts its background jobs with Ctrl-C ignored, and some tests press it.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def sample():
    return Sample.make()
