import pytest

from tests.support.samples import Sample

pytest_plugins = ["tests.support.broker"]


@pytest.fixture(scope="session")
def sample():
    return Sample.make()
