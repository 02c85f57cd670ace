"""Games other than the default one, in a group of workers."""

from functools import partial

import pytest

from stream_valuer.settings import Game
from tests.kafka.test_group import share

pytestmark = pytest.mark.long


@pytest.mark.parametrize(
    "game",
    [{"semivalue": "beta:16,1"}, {"utility": "soft"}, {"utility": "threshold", "radius": 2.5}],
    ids=str,
)
def test_two_workers_settle_to_the_values_of_one_store(scene, monkeypatch, game):
    monkeypatch.setattr("tests.kafka.scene.Game", partial(Game, **game))
    scene.create_topic(2)
    a, b = scene.start("a"), scene.start("b")
    share(2, a, b)
    for partition in range(2):
        scene.produce(scene.queries(100), partition)
    scene.assert_exact(a, b)
    assert a.status().game == Game(3, **game)
