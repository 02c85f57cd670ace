"""A partition that changes hands after a sample of it was settled."""

import shutil

import pytest

from tests.kafka.scene import assert_same_totals
from tests.kafka.test_group import share
from tests.support.processes import wait_for


def settle_share(member, part):
    """Once the queries that came in snapshots have been read again."""
    replication = member.catch_up().engine.replication
    wait_for(lambda: not any(map(replication.missing_queries, member.reads())))
    member.engine.settle(share=part)
    member.link.publish_soon()


def test_a_sample_outlives_a_moved_partition_and_a_lost_disk(scene):
    scene.create_topic(2)
    a, b = scene.start("a"), scene.start("b")
    share(2, a, b)
    scene.produce(scene.queries(1200))
    for member in (a, b):
        settle_share(member, 0.2)
    wait_for(lambda: a.status().partitions[0].settled_queries and a.status().queries == 1200)
    wait_for(lambda: a.status().settled_queries == b.status().settled_queries)
    sampled, totals = a.status(), a.totals()
    assert sampled.settled_queries == pytest.approx(240, rel=0.25)
    assert_same_totals(b.totals(), totals)

    a.close()
    share(2, b)
    settle_share(b, 0.2)
    assert b.status().settled_queries == sampled.settled_queries
    settle_share(b, 0.5)
    larger, totals = b.status(), b.totals()
    assert larger.settled_queries == pytest.approx(600, rel=0.15)
    assert 0 < larger.estimated_error < sampled.estimated_error
    assert not any(b.engine.verify().values())

    b.close()
    shutil.rmtree(b.directory)
    b = scene.start("b").catch_up()
    assert (b.status().queries, b.status().settled_queries) == (1200, larger.settled_queries)
    assert_same_totals(b.totals(), totals)
    scene.assert_exact(b, scene.start("a"))
