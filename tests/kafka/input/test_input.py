"""Whatever a producer can put on the input topic."""

import shutil
import subprocess
from dataclasses import replace

import pytest
from kafka import TopicPartition
from kafka.admin import ConfigResource

from stream_valuer.engine.state.idempotency import IdempotencyKey
from stream_valuer.errors import InputError
from stream_valuer.kafka.input.records import HEADER, key_header
from stream_valuer.kafka.input.sending import Sender
from stream_valuer.service.backends import Linked
from tests.support.processes import wait_for


def test_a_new_store_reads_every_codec_from_the_start_and_resumes(scene):
    scene.create_topic(2)
    for codec in (None, "gzip", "snappy", "lz4", "zstd"):
        scene.produce(scene.queries(60), compression_type=codec)
    first = scene.start("a").catch_up()
    assert first.status().queries == 300
    first.close()
    scene.produce(scene.queries(50))
    scene.assert_exact(scene.start("a"))


def test_the_only_record_is_at_offset_0(scene):
    scene.create_topic(1)
    scene.produce(scene.queries(1))
    scene.start("a").catch_up().close()
    scene.assert_exact(scene.start("b"))


def test_only_committed_transactions_count_and_lag_ends_at_0(scene):
    scene.create_topic(1)
    member = scene.start("a")
    with scene.producer(transactional_id=scene.group) as producer:
        producer.init_transactions()
        for commits in (False, True, False, True, False):
            producer.begin_transaction()
            for message in scene.queries(20, count=commits):
                producer.send(scene.topic, message)
            producer.flush()
            (producer.commit_transaction if commits else producer.abort_transaction)()
    wait_for(lambda: [(each.offset, each.lag) for each in member.status().partitions] == [(105, 0)])
    assert member.link.problem() is None
    place = TopicPartition(scene.topic, 0)

    def group_offset():
        found = scene.admin.list_group_offsets(scene.group)[scene.group]
        return place in found and found[place].offset

    wait_for(lambda: group_offset() == 105)
    member.close()
    # The unsettled queries are read again, from between the aborted ones.
    scene.assert_exact(scene.start("b"))


def test_bad_records_become_dead_letters(scene):
    scene.create_topic(1)
    scene.create_topic(1, scene.dead_letters, max_message_bytes=10_000)
    bad = [b"\xff{", None, b'{"vector": [1], "label": 0}', b"x" * 20_000]
    scene.produce([*scene.queries(2), *bad, *scene.queries(2)], key=b"any")
    member = scene.start("a")
    scene.assert_exact(member)
    assert member.status().rejected == 4
    letters = scene.records(scene.dead_letters)
    headers = [{name: value.decode() for name, value in each.headers} for each in letters]
    assert [each["reason"] for each in headers] == [
        "malformed",
        "empty",
        "wrong_dimension",
        "malformed",
    ]
    assert [(each["topic"], each["partition"], each["offset"]) for each in headers] == [
        (scene.topic, "0", str(offset)) for offset in range(2, 6)
    ]
    assert [letter.value for letter in letters[:3]] == bad[:3]
    assert headers[3]["truncated-from"] == "20000"
    assert set(letters[3].value) == set(b"x")


def test_kafkas_own_console_producer(local_kafka, local_scene):
    local_scene.create_topic(2)
    local_kafka.produce_with_java(
        local_scene.topic, local_scene.queries(40), "--compression-codec", "snappy"
    )
    local_scene.assert_exact(local_scene.start("a"))


@pytest.mark.skipif(not shutil.which("kcat"), reason="kcat is not installed")
def test_kcat(scene):
    scene.create_topic(2)
    for codec in ("gzip", "snappy", "lz4", "zstd"):
        command = ["kcat", "-P", "-b", scene.address, "-t", scene.topic, "-z", codec]
        subprocess.run(command, input=b"\n".join(scene.queries(20)), check=True, timeout=60)
    scene.assert_exact(scene.start("a"))


def test_a_retry_counts_once_whoever_reads_it(scene):
    messages = scene.queries(30)
    stamp = IdempotencyKey.of("key", messages)
    with Sender(scene.settings) as sender:
        sender.send(messages[:10], stamp)  # as if it had been interrupted
        sender.send(scene.queries(1500), None)
    assert len({record.partition for record in scene.records(scene.topic)}) >= 3
    scene.start("a").catch_up().close()
    member = scene.start("b")
    member.link.forward(messages, stamp)
    member.link.forward(messages[25:], replace(stamp, index=25))
    other = scene.queries(2, count=False)
    member.link.forward(other, IdempotencyKey.of("key", other))
    too_far = key_header(stamp, 2**22)[1]
    for malformed in (b"", b"\xff", too_far):
        scene.produce(scene.queries(1), headers=[(HEADER, malformed)])
    scene.assert_exact(member)
    assert member.status().repeated == 15
    assert member.status().rejected_by_reason == {"reused_key": 2}


def test_a_part_of_a_request_is_not_taken_for_another_part(scene):
    member, messages = scene.start("a"), scene.queries(30)
    backend, whole = Linked(member.engine, member.link), IdempotencyKey.of("key", messages)
    for start, end, is_new in [(0, 20, True), (20, 25, True), (5, 25, False), (0, 30, True)]:
        part, key = messages[start:end], replace(whole, index=start)
        assert backend.submit(part, backend.engine.decode_request(part), key) == is_new
        member.catch_up()
    scene.assert_exact(member)


def test_a_message_past_the_topics_limit_is_refused_before_any_is_sent(scene):
    scene.create_topic(1, max_message_bytes=5000)
    member = scene.start("a")
    [query] = scene.queries(1)
    with pytest.raises(InputError, match=r"Record 2 of 2 has 3,977 bytes.*max\.message\.bytes"):
        member.link.forward([query, query.ljust(3977)], None)
    member.link.forward([query.ljust(3976), *scene.queries(200)], IdempotencyKey.of("key", []))
    scene.assert_exact(member)


class RawName(str):
    """A header's name that the producer writes as bytes that are not UTF-8."""

    def encode(self, *_):
        return b"\xff\xfe"


def test_no_header_key_or_timestamp_stops_the_rest(scene):
    scene.create_topic(1)
    odd = [(RawName("ab"), b"\xff"), ("", b""), (HEADER, b"")]
    for codec in (None, "zstd"):
        scene.produce(scene.queries(3), key=b"\xff\0", headers=odd, compression_type=codec)
    with scene.producer() as producer:
        for timestamp in (0, 1, -(2**62)):
            producer.send(scene.topic, *scene.queries(1), b"", timestamp_ms=timestamp).get(60)
    # The stamp beside such a name still holds.
    [query] = scene.queries(1)
    scene.produce([query] * 2, headers=[odd[0], key_header(IdempotencyKey.of("key", [query]), 0)])
    scene.start("a").catch_up().close()
    for topic in (scene.snapshots, scene.changes):
        scene.produce([b"\xff", None], topic=topic, partition=0, key=b"\xff", headers=odd)
    scene.assert_exact(scene.start("b"))  # which reads the unsettled ones again
    assert scene.records(scene.topic)[0].headers[0] == ("\ufffd\ufffd", b"\xff")


def test_a_dead_letter_that_its_topic_refuses_goes_without_its_value(scene):
    scene.create_topic(1)
    member = scene.start("a")
    scene.admin.alter_configs(
        [ConfigResource("topic", scene.dead_letters, {"max.message.bytes": "2000"})]
    )
    limit = ConfigResource("topic", scene.dead_letters, ["max.message.bytes"])
    wait_for(lambda: scene.admin.describe_configs([limit])["topic"][scene.dead_letters])
    scene.produce([b"x" * 5000, *scene.queries(2)])
    scene.assert_exact(member)
    [letter] = scene.records(scene.dead_letters)
    assert (letter.value, dict(letter.headers)["truncated-from"]) == (b"", b"5000")
