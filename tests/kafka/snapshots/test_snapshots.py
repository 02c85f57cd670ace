"""The snapshot topic: its documented format, its size, and damage to it."""

import hashlib
import json
import re
import subprocess
import sys
import time
from pathlib import Path

import msgspec
import pytest
import zstandard

from stream_valuer.errors import BrokerError
from stream_valuer.kafka.snapshots.directory import Generations, SnapshotManifest
from stream_valuer.model.records import Change
from tests.kafka.scene import assert_same_totals
from tests.support.processes import wait_for

MANUAL = Path(__file__).parents[3] / "docs" / "snapshot-topic.md"


def compacted(scene):
    """The topic as compaction leaves it."""
    latest = {record.key.decode(): record for record in scene.records(scene.snapshots)}
    return {key: record for key, record in latest.items() if record.value is not None}


def manifests(scene):
    """The least advanced first."""
    found = [each.value for key, each in compacted(scene).items() if key.startswith("manifest/")]
    return sorted(map(json.loads, found), key=lambda manifest: manifest["progress"])


def put_manifest(scene, manifest):
    key = f"manifest/{manifest['partition']}/{manifest['generation']}".encode()
    scene.produce([json.dumps(manifest).encode()], 0, topic=scene.snapshots, key=key)


def put_chunk(scene, manifest, content):
    key = (
        f"chunk/{manifest['partition']}/{manifest['generation']}/{manifest['root_chunk']}".encode()
    )
    return scene.produce([content], manifest["chunk_partition"], topic=scene.snapshots, key=key)[0]


def root_of(scene, manifest):
    latest, numbers = compacted(scene), range(manifest["root_chunk"], manifest["n_chunks"])
    stem = f"chunk/{manifest['partition']}/{manifest['generation']}"
    frame = b"".join(latest[f"{stem}/{number}"].value for number in numbers)
    return msgspec.msgpack.decode(zstandard.decompress(frame))


def chunks_of(scene, manifest):
    """Its root's, and those of its parts, whichever generation sent them."""
    root = (
        manifest["generation"],
        manifest["root_chunk"],
        manifest["n_chunks"] - manifest["root_chunk"],
    )
    return [
        f"chunk/{manifest['partition']}/{generation}/{first + at}"
        for generation, first, count in (
            root,
            *root_of(scene, manifest)["places"]["parts"].values(),
        )
        for at in range(count)
    ]


def publish_twice(scene):
    """Snapshots of 50 and of 100 settled queries, in several chunks."""
    scene.create_topic(1)
    scene.create_topic(2, scene.snapshots, cleanup_policy="compact", max_message_bytes=3000)
    for _ in range(2):
        scene.produce(scene.queries(50))
        member = scene.start("a", publish_every=3600)
        member.settle()
        member.close()
    return manifests(scene)


def test_the_manuals_program_reads_the_totals(scene):
    scene.create_topic(2)
    scene.create_topic(3, scene.snapshots, cleanup_policy="compact", max_message_bytes=3000)
    member = scene.start("a")
    scene.produce(scene.queries(80))
    scene.assert_exact(member)
    wait_for(lambda: sum(each["progress"][3] for each in manifests(scene)) >= 80)
    scene.produce(scene.queries(40))
    member.settle()
    expected = member.totals()
    member.close()
    assert manifests(scene)[-1]["n_chunks"] > 1
    [program] = re.findall(r"```python\n(.*?)```", MANUAL.read_text(), re.DOTALL)
    assert "stream_valuer" not in program
    command = [sys.executable, "-c", program, scene.address, scene.group]
    printed = subprocess.run(command, capture_output=True, check=True, timeout=60).stdout
    assert_same_totals(json.loads(printed), expected)


def test_two_generations_stay_and_a_crashed_publishers_chunks_go(scene):
    *_, newest = publish_twice(scene)
    orphan = newest | {"generation": "crashed", "state": "draft", "n_chunks": 2, "root_chunk": 1}
    put_manifest(scene, orphan | {"progress": [0, 120, 0, 0, 0]})
    put_chunk(scene, orphan, b"half of it")
    member = scene.start("b")
    assert member.status().queries == 100
    for _ in range(3):
        scene.produce(scene.queries(30))
        member.catch_up()
        wait_for(lambda: manifests(scene)[-1]["progress"][1] == scene.n_queries)
    scene.assert_exact(member)
    member.close()
    kept = manifests(scene)
    assert [manifest["state"] for manifest in kept] == ["complete", "complete"]
    chunks = {key for key in compacted(scene) if key.startswith("chunk/")}
    assert chunks == {key for manifest in kept for key in chunks_of(scene, manifest)}


def test_a_part_that_kafka_has_is_not_sent_again(scene):
    scene.create_topic(1)
    scene.produce(scene.queries(90))
    member = scene.start("a", publish_every=3600)
    member.settle()
    member.close()
    first = manifests(scene)[-1]
    scene.produce(scene.queries(1))
    member = scene.start("a", publish_every=3600)
    member.settle()
    member.close()
    latest = manifests(scene)[-1]
    old, new = (root_of(scene, each)["snapshot"]["totals"] for each in (first, latest))
    assert [old[day] == new[day] for day in new].count(True) == 2
    assert latest["root_chunk"] == 3  # the day that changed, its evidence, and the examples
    scene.expire(0, 91)
    scene.assert_exact(scene.start("fresh"))


def test_live_values_reach_a_worker_whose_far_tail_has_other_cells(scene, sample):
    scene.create_topic(1)
    for name in "ab":
        sample.store(scene.folder / name, epsilon=0.1).close()
    reader, other = scene.start("a").catch_up(), scene.connect("b")
    for which in (slice(3), slice(3, 4), slice(4, 9)):
        reader.link.change([Change(str(which.stop), delete=True)])
        scene.produce([json.dumps(query).encode() for query in sample.queries()[which]])
        reader.catch_up()
    other.supervisor.start("follow", other.link.jobs()["kafka-follow"])
    other.engine.rebuild_index()
    wait_for(lambda: other.status().live_queries == 9)
    assert_same_totals(other.totals(), reader.totals())
    assert sum(map(bool, other.totals().values())) > 250


@pytest.mark.parametrize(
    "damage",
    [
        "wrong chunk",
        *(
            pytest.param(each, marks=pytest.mark.long)
            for each in ("missing chunk", "not a snapshot", "unreadable")
        ),
    ],
)
def test_the_previous_snapshot_serves_when_the_newest_is_damaged(scene, damage):
    previous, newest = publish_twice(scene)
    scene.expire(0, previous["progress"][2])
    if damage == "missing chunk":
        put_manifest(scene, newest | {"end": newest["end"] - 1})
    elif damage == "unreadable":
        put_manifest(scene, newest | {"progress": "far"})
    else:
        offset = put_chunk(scene, newest, b"junk")
        newest |= {"end": offset + 1}
        if damage == "not a snapshot":
            newest |= {
                "start": offset,
                "n_chunks": newest["root_chunk"] + 1,
                "sha256": hashlib.sha256(b"junk").hexdigest(),
            }
        put_manifest(scene, newest)
    member = scene.connect("fresh")
    assert member.status().settled_queries == previous["progress"][3] < 100
    scene.assert_exact(member.run())
    member.close()
    assert scene.connect("another").status().settled_queries == 100


@pytest.mark.long
def test_with_every_snapshot_damaged_a_shortened_input_is_a_gap(scene):
    for manifest in publish_twice(scene):
        put_manifest(scene, manifest | {"sha256": "0"})
    scene.expire(0, 10)
    assert "retention has deleted offsets 0 to 9" in scene.start("fresh").failure()
    scene.connect("a").close()  # it still has the state, and publishes it again
    scene.assert_exact(scene.start("fresh"))


def test_a_newer_format_is_refused(scene):
    scene.connect("a").close()
    scene.produce([b'{"format": 99}'], 0, topic=scene.snapshots, key=b"manifest/any/thing")
    with pytest.raises(BrokerError, match=r"format 99.*Upgrade stream-valuer"):
        scene.connect("a")


@pytest.mark.long
def test_a_deleted_snapshot_topic_is_filled_again(scene):
    publish_twice(scene)
    member = scene.start("a").catch_up()
    scene.delete_topic(scene.snapshots)
    scene.create_topic(2, scene.snapshots, cleanup_policy="compact")
    assert f"{scene.snapshots} was recreated" in member.failure()
    scene.expire(0, 100)
    scene.start("a").catch_up().close()
    scene.assert_exact(scene.start("fresh"))


def test_a_draft_stays_while_it_could_become_one_of_the_best_two():
    now = time.time()

    def made(state, position, age=0):
        return SnapshotManifest("t-0", "g", state, (0, position), now - age, 1, "", 1, 1, format=1)

    kept = [
        made("draft", 9),
        made("damaged", 8, 7200),
        *[made("complete", 5)] * 2,
        made("draft", 5),
    ]
    gone = [made("complete", 4), made("draft", 9, 7200), made("draft", 4), made("damaged", 3)]
    assert Generations((*kept, *gone)).obsolete(now) == gone
    assert Generations((made("complete", 5), made("draft", 1))).obsolete(now) == []
