"""A thousand seeded faults in one group, under load, on three brokers: nothing is lost or doubled.

Three workers run in this process, where a restart is quick. A fourth is a real process that is
killed with SIGKILL in the middle of its work. A second run does the same to a served group with
sources, whose join is made to expire often.
"""

import itertools
import json
import os
import random
import shutil
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import replace

import pytest
from kafka.admin import ConfigResource

from stream_valuer.engine.admin.backup import copy_store
from stream_valuer.engine.engine import Engine
from stream_valuer.engine.state.idempotency import IdempotencyKey
from stream_valuer.errors import BrokerError, ConflictError, StoreError
from stream_valuer.kafka.client.broker import UnavailableError
from stream_valuer.kafka.client.writer import Writer
from stream_valuer.kafka.input.gaps import accept_gaps
from stream_valuer.service.decoders import Decoders
from stream_valuer.settings import SourceSettings, TrafficSettings
from tests.kafka import crashing
from tests.kafka.input.test_served import assert_as_one_run
from tests.kafka.scene import Member, Scene, make_store
from tests.kafka.snapshots.test_lineage import clone_disk, take_offline
from tests.kafka.test_processes import live_and_die
from tests.support import seams
from tests.support.processes import wait_for
from tests.support.traffic import make_served_store, traffic

pytestmark = pytest.mark.long

N_FAULTS = int(os.environ.get("N_FAULTS", "1000"))
CHECK_EVERY = 50


class Trial:
    """Each public method but `close` and `check` is a fault, and leaves every worker running."""

    def __init__(self, scene, cluster):
        self.scene, self.cluster, self.random = scene, cluster, random.Random(0)
        self.settings = replace(scene.settings, kafka_wait=60)
        self.n_bad, self.refusals, self.members = 0, Counter(), {}
        self.early = scene.queries(6)
        self.early_key = IdempotencyKey.of("before Kafka", self.early)
        take_offline(scene, "a", self.early, self.early_key)
        clone_disk(scene, "a", "diverged")
        shutil.copytree(scene.store("a"), scene.folder / "b")
        for name in ("a", "b", "diverged"):
            take_offline(scene, name, scene.queries(4, count=name != "diverged"))
        with closing(Scene(scene.address, scene.folder)) as staging:
            staging.create_topic(1)
            staging.produce(staging.queries(30))
            staging.start("staging").catch_up().close()
        for name in "abc":
            self._start(name)
        self.check()
        copy_store(scene.store("a"), scene.folder / "backup")

    def close(self):
        for member in self.members.values():
            member.close()

    def check(self):
        self.scene.assert_exact(*self.members.values())

    def crash(self, name):
        self._crash(name)
        self._start(name)

    def stop(self, name):
        self.members.pop(name).close()
        self._start(name)

    def lost_disk(self, name):
        shutil.rmtree(self._crash(name))
        self._start(name)

    def old_backup(self, name):
        shutil.rmtree(self._crash(name))
        copy_store(self.scene.folder / "backup", self.scene.folder / name)
        self._start(name)

    def flipped_bit(self, name):
        store = self._crash(name)
        Engine(store).close()  # so that the tables hold everything
        table = self.random.choice(sorted(store.glob("db/*.sst")))
        content = bytearray(table.read_bytes())
        content[self.random.randrange(len(content))] ^= 1 << self.random.randrange(8)
        table.write_bytes(content)
        self._start_unless_damaged(name, "flipped bit")

    def lost_logs(self, name):
        for log in self._crash(name).glob("db/*.log"):
            log.unlink()
        self._start_unless_damaged(name, "lost logs")

    def removed_folder(self, name):
        shutil.rmtree(self.members[name].directory)
        self._replace_after_failure(name)

    def cut_vectors(self, name):
        os.truncate(self._crash(name) / "vectors.f32", 100)
        self._start_unless_damaged(name, "cut vectors")

    def foreign_store(self, _):
        with pytest.raises(ConflictError, match="belongs elsewhere"):
            Member(self.scene.store("staging"), self.settings)

    def diverged_clone(self, _):
        with pytest.raises(ConflictError, match="diverged"):
            Member(self.scene.store("diverged"), self.settings)

    def retries(self, name):
        messages = self.scene.queries(5)
        key = IdempotencyKey.of(str(self.random.random()), messages)
        for member in (self.members[name], self.random.choice([*self.members.values()])):
            self._forward(member, messages, key)
        self._forward(self.members[name], self.early, self.early_key)

    def odd_records(self, name):
        """One that is no query, and one that is dated far ahead."""
        [message] = self.scene.queries(1, count=False)
        ahead = json.dumps(json.loads(message) | {"time": time.time() + 60 * 86_400}).encode()
        self.scene.history.append([ahead])
        messages = [b"\xff bad", ahead]
        self._forward(self.members[name], messages, IdempotencyKey.of(ahead.hex(), messages))
        self.n_bad += 1

    def compaction(self, _):
        self._set_policy("compact")
        for name in list(self.members):
            assert "policy=compact" in self.members.pop(name).failure()
        self._set_policy("delete")
        for name in "abc":
            self._start(name)

    def broker_crash(self, name):
        broker = self.random.choice(self.cluster.brokers)
        broker.stop(crash=True)
        self.load(name)
        broker.start()
        wait_for(self._is_replicated, 120)

    def load(self, name):
        messages = self.scene.queries(self.random.randint(1, 30))
        key = IdempotencyKey.of(str(self.random.random()), messages)
        self._forward(self.members[name], messages, key)
        if self.random.random() < 0.3:
            self.members[name].engine.settle()

    def _forward(self, member, messages, key):
        def sent():
            with suppress(BrokerError):
                member.link.forward(messages, key)
                return True

        wait_for(sent, 120, member.link.problem)

    def _is_replicated(self):
        topics = self.scene.admin.describe_topics()
        return all(
            len(p["isr_nodes"]) == len(p["replica_nodes"]) for t in topics for p in t["partitions"]
        )

    def _set_policy(self, policy):
        resource = ConfigResource("topic", self.scene.topic, {"cleanup.policy": policy})
        self.scene.admin.alter_configs([resource])
        time.sleep(1)  # until every broker has heard

    def _start(self, name):
        self.members[name] = Member(self.scene.store(name), self.settings).run()

    def _crash(self, name):
        """Leaves the folder as a kill would, with no last snapshot and nothing flushed."""
        member = self.members.pop(name)
        assert not member.supervisor.join(60)
        assert member.supervisor.failure is None
        seams.replicas_of(member.link).publish = lambda: None
        image = self.scene.folder / "image"
        wait_for(lambda: _copied(member.directory, image))
        member.close()
        shutil.rmtree(member.directory)
        return image.rename(member.directory)

    def _start_unless_damaged(self, name, fault):
        try:
            with Engine(self.scene.store(name)) as engine:
                faults = [each for found in engine.verify().values() for each in found]
        except StoreError as error:
            faults = [str(error)]
        if faults:
            self.refusals[fault] += 1
            shutil.rmtree(self.scene.store(name))
        self._start(name)

    def _replace_after_failure(self, name):
        member = self.members.pop(name)
        with pytest.raises(StoreError, match="was removed"):
            member.engine.check_health()
        member.close()
        shutil.rmtree(member.directory, ignore_errors=True)
        self._start(name)


def _copied(source, target):
    """RocksDB may be compacting, so a copy counts only if no file came or went meanwhile."""
    shutil.rmtree(target, ignore_errors=True)
    before = set(source.rglob("*"))
    with suppress(shutil.Error):
        shutil.copytree(source, target)
        return before == set(source.rglob("*"))


WEIGHTS = {
    **dict.fromkeys(("crash", "retries", "odd_records"), 14),
    **dict.fromkeys(("stop", "lost_disk", "old_backup", "flipped_bit", "lost_logs"), 8),
    **dict.fromkeys(("removed_folder", "cut_vectors", "foreign_store", "diverged_clone"), 4),
    "compaction": 0.5,
    "broker_crash": 1,
}


@pytest.mark.timeout(7200)
# A few of the thousands of connections to brokers are left to the garbage collector.
def test_a_thousand_faults_lose_nothing_and_count_nothing_twice(local_cluster, tmp_path):
    done, faults = threading.Event(), Counter()
    with closing(Scene(local_cluster.address, tmp_path)) as scene:
        scene.create_topic(4)
        make_store(tmp_path / "killed")

        def kill_again_and_again():
            chance, n_kills = random.Random(1), 0
            while not done.is_set():
                phase, sightings = chance.choice([*crashing.PHASES]), chance.randint(1, 20)
                with paused:
                    live_and_die(scene, "killed", phase, sightings, 8)
                n_kills += 1
                done.wait(5)
            return n_kills

        paused = threading.Lock()
        with closing(Trial(scene, local_cluster)) as trial, ThreadPoolExecutor() as pool:
            kills = pool.submit(kill_again_and_again)
            try:
                kinds = trial.random.choices([*WEIGHTS], [*WEIGHTS.values()], k=N_FAULTS)
                for number, kind in enumerate(kinds, 1):
                    trial.load(trial.random.choice("abc"))
                    if kind == "compaction":
                        with paused:
                            trial.compaction(None)
                    else:
                        getattr(trial, kind)(trial.random.choice("abc"))
                    faults[kind] += 1
                    time.sleep(trial.random.random() / 2)  # so that faults meet work in progress
                    if number % CHECK_EVERY == 0:
                        trial.check()
            finally:
                done.set()
            faults["kill -9"] = kills.result()
            trial.check()
            assert {each.status().rejected for each in trial.members.values()} == {trial.n_bad}
        print(f"{scene.n_queries} queries, {dict(faults)}, stores refused: {dict(trial.refusals)}")


class ServedTrial(Trial):
    """A served group with sources. Half of each load's feedback comes after the next fault."""

    def __init__(self, scene, cluster, monkeypatch):
        self.scene, self.cluster, self.random = scene, cluster, random.Random(2)
        self.settings = replace(scene.settings, kafka_wait=60)
        self.refusals, self.members, self.messages, self.late = Counter(), {}, [], []
        self.sources = self.searches, self.clicks = [f"{scene.group}.{n}" for n in ("in", "clicks")]
        self.seeds, self.failing_writes, write = itertools.count(), [], Writer.write

        def unreliable(writer, messages):
            """A failed write may have arrived, in whole or in part."""
            if writer.topic.name == scene.topic and self.failing_writes:
                write(writer, itertools.islice(messages, self.failing_writes[-1]))
                del self.failing_writes[-1:]
                raise UnavailableError("The acknowledgement was lost.")
            return write(writer, messages)

        monkeypatch.setattr(Writer, "write", unreliable)
        monkeypatch.setattr("stream_valuer.engine.served.join_state.retention", lambda _: 0.001)
        monkeypatch.setattr("stream_valuer.engine.served.pipeline.ServedPipeline.expire_every", 0)
        for topic in self.sources:
            scene.create_topic(2, topic)
        for name in "abc":
            self._start(name)
        self.load("a")
        self.check()
        copy_store(scene.store("a"), scene.folder / "backup")

    def check(self):
        self._send_late_feedback()
        assert_as_one_run(self.messages, *self.members.values())

    def load(self, _):
        self._send_late_feedback()
        queries, feedback = traffic(next(self.seeds), self.random.randint(1, 30))
        self._send(feedback[::2], self.clicks)
        self._send(queries, self.random.choice([self.searches, self.searches, self.scene.topic]))
        self.late = feedback[1::2]

    def expiry(self, _):
        self._send_late_feedback()
        for member in self.members.values():
            seams.expire_join(member.link)

    def woken_forwarder(self, name):
        """Writes again, after the join has expired, some of what was forwarded at any time."""
        self.expiry(name)
        forwarded = [each for each in self.scene.records(self.scene.topic) if each.headers]
        start = self.random.randrange(len(forwarded))
        with self.scene.producer() as producer:
            for each in forwarded[start : start + 20]:
                producer.send(
                    self.scene.topic, each.value, None, each.headers, each.partition
                ).get()

    def lost_acknowledgements(self, name):
        self.failing_writes += self.random.choices(range(4), k=3)
        self.load(name)

    def second_group(self, name):
        self.expiry(name)
        group = f"{self.scene.group}.{next(self.seeds)}"
        with closing(self._member(group, group=group).run()) as member:
            member.catch_up()

    def other_flags(self, _):
        with pytest.raises(ConflictError, match="unlike its group"):
            self._member("other", TrafficSettings(time_field=("at",)))

    def recreated_source(self, name):
        self.check()
        for member in self.members.values():
            member.close()
        self.scene.delete_topic(self.clicks)
        self.scene.create_topic(2, self.clicks)
        self._start(name)
        assert "was recreated" in self.members[name].failure()
        with Engine(self.scene.folder / name) as engine:
            assert accept_gaps(engine, self.settings)
        for each in "abc":
            self._start(each)

    def odd_records(self, _):
        huge = json.dumps({"ranking": ["a"], "relevant": list(range(100_001))}).encode()
        for topic in (self.scene.topic, self.searches):
            self.scene.produce([self.random.choice([b"\xff bad", b"[" * 600, huge])], topic=topic)

    def _send(self, messages, topic):
        self.scene.produce(messages, topic=topic)
        self.messages += messages

    def _send_late_feedback(self):
        self._send(self.late, self.clicks)
        self.late = []

    def _member(self, name, reading=None, **settings):
        if not (store := self.scene.folder / name).exists():
            make_served_store(store)
        decoders = Decoders(SourceSettings(tuple(self.sources)), reading or TrafficSettings())
        return Member(store, replace(self.settings, **settings), decoders.sources)

    def _start(self, name):
        self.members[name] = self._member(name).run()


SERVED_WEIGHTS = {
    **dict.fromkeys(("expiry", "woken_forwarder", "crash"), 14),
    **dict.fromkeys(("stop", "lost_disk", "old_backup", "lost_acknowledgements"), 8),
    **dict.fromkeys(("flipped_bit", "lost_logs", "odd_records", "other_flags"), 4),
    **dict.fromkeys(("second_group", "recreated_source"), 2),
}


@pytest.mark.timeout(7200)
def test_a_served_group_with_sources_loses_nothing_and_counts_nothing_twice(
    request, tmp_path, monkeypatch
):
    """A broker in KAFKA_BOOTSTRAP takes the cluster's place, and is not crashed."""
    address = os.environ.get("KAFKA_BOOTSTRAP")
    cluster = None if address else request.getfixturevalue("local_cluster")
    weights, faults = SERVED_WEIGHTS | {"broker_crash": 0 if address else 1}, Counter()
    with (
        closing(Scene(address or cluster.address, tmp_path)) as scene,
        ThreadPoolExecutor() as pool,
    ):
        scene.create_topic(4)
        make_served_store(tmp_path / "killed")
        with closing(ServedTrial(scene, cluster, monkeypatch)) as trial:
            flags = [part for topic in trial.sources for part in ("--source", topic)]
            kinds = trial.random.choices([*weights], [*weights.values()], k=N_FAULTS)
            kinds = [*filter(weights.get, weights), *kinds][: N_FAULTS // 2]  # a short run has each
            kill = pool.submit(int)
            for number, kind in enumerate(kinds, 1):
                if kind == "recreated_source":  # which would stop the fourth worker, not kill it
                    kill.result()
                elif number % 10 == 1:
                    kill.result()
                    phase = trial.random.choice(["ingestion", "publishing", "restoring"])
                    kill = pool.submit(live_and_die, scene, "killed", phase, 3, 15, *flags)
                    faults["kill -9"] += 1
                trial.load(None)
                getattr(trial, kind)(trial.random.choice("abc"))
                faults[kind] += 1
                if number % CHECK_EVERY == 0:
                    trial.check()
            kill.result()
            trial.check()
            print(f"{len(trial.messages)} records, {dict(faults)}")
