"""How many bytes a second go to the snapshot topic under light traffic, with a long history.

Time is simulated: each step stands for the ten seconds between two snapshots, and every sixth ends
with a settling, as with the default settings. Bytes are those of the broker's log.
"""

import shutil
import time
from contextlib import closing
from pathlib import Path

import numpy as np

from benchmarks import datasets
from benchmarks.harness import Results
from stream_valuer import Valuer
from stream_valuer.formats.memory import queries_from_arrays
from stream_valuer.model.records import Schema
from tests.kafka.scene import Scene
from tests.support import seams
from tests.support.messages import encode_queries
from tools.local_kafka import LocalKafka

_N_DOCUMENTS, _N_OWNERS, _DIMENSION = 100_000, 1000, 32
_STEP_SECONDS, _STEPS_PER_SETTLING, _DAY = 10, 6, 86_400
_EARLIER_DAYS_QUERIES = 50  # one is enough to give every document a total for the day
# Partitions, days stored, queries so far today in each partition, queries a step, and steps.
_CASES = {
    "1 partition, 90 days, a query every 10 s": (1, 90, 8000, 1, 120),
    "48 partitions, 1 day, 5 queries a second": (48, 1, 300, 50, 24),
}


def measure_publishing(scratch: Path) -> Results:
    data = datasets.synthetic(_N_DOCUMENTS, 20_000, _DIMENSION)
    owners = np.arange(_N_DOCUMENTS) % _N_OWNERS
    Valuer.create(scratch / "empty", data.vectors, data.labels, owners=owners, index="flat").close()
    with LocalKafka() as kafka:
        return {name: _rate(kafka.address, scratch, data, *case) for name, case in _CASES.items()}


def _rate(
    address: str,
    scratch: Path,
    data: datasets.Dataset,
    n_partitions: int,
    n_days: int,
    n_today: int,
    n_per_step: int,
    n_steps: int,
) -> float:
    noon, n_used = time.time() // _DAY * _DAY + _DAY / 2, 0

    def messages(times: np.ndarray) -> list[bytes]:
        nonlocal n_used
        which, n_used = np.arange(n_used, n_used + len(times)), n_used + len(times)
        schema = Schema("euclidean", "classification")
        vectors, labels = data.query_vectors[which], np.asarray(data.query_labels)[which]
        return encode_queries(queries_from_arrays(vectors, labels, times=times, schema=schema))

    with closing(Scene(address, scratch)) as scene:
        scene.create_topic(n_partitions)
        shutil.copytree(scratch / "empty", scratch / scene.group)
        member = scene.connect(scene.group, publish_every=1e6)
        member.supervisor.start("consume", member.link.jobs()["kafka-consume"])
        days = np.repeat(noon - _DAY * np.arange(1, n_days), _EARLIER_DAYS_QUERIES)
        scene.produce(messages(np.append(days, np.full(n_today * n_partitions, noon))))
        member.catch_up().engine.settle()
        publish = seams.replicas_of(member.link).publish
        publish()
        before = _log_bytes(scene)
        with scene.producer() as producer:
            for step in range(1, n_steps + 1):
                for at, message in enumerate(messages(np.full(n_per_step, noon))):
                    producer.send(scene.topic, message, partition=at % n_partitions)
                producer.flush()
                member.catch_up()
                publish()
                if step % _STEPS_PER_SETTLING == 0:
                    member.engine.settle()
                    publish()  # as a worker does at once
        return (_log_bytes(scene) - before) / (n_steps * _STEP_SECONDS)


def _log_bytes(scene: Scene) -> int:
    [broker] = scene.admin.describe_log_dirs()
    return sum(
        partition["partition_size"]
        for folder in broker["log_dirs"]
        for topic in folder["topics"]
        if topic["name"] == scene.snapshots
        for partition in topic["partitions"]
    )
