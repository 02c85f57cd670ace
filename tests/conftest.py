import pytest

from tests.support.samples import Sample


@pytest.fixture(scope="session")
def sample():
    return Sample.make()
