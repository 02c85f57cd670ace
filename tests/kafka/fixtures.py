from contextlib import closing

import pytest

from tests.kafka.scene import Scene


@pytest.fixture
def scene(bootstrap, tmp_path):
    with closing(Scene(bootstrap, tmp_path)) as made:
        yield made


@pytest.fixture
def local_scene(local_kafka, tmp_path):
    with closing(Scene(local_kafka.address, tmp_path)) as made:
        yield made


@pytest.fixture
def own_scene(own_kafka, tmp_path):
    with closing(Scene(own_kafka.address, tmp_path)) as made:
        yield made
