"""A real broker: the one in KAFKA_BOOTSTRAP, else a container, else Kafka's jars on Java."""

import copy
import fcntl
import os
import pickle
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.support.locks import locked
from tools.local_kafka import LocalCluster, LocalKafka, LocalKafkaError

_CLOSE = pytest.StashKey()


@pytest.hookimpl(trylast=True)
def pytest_sessionfinish(session):
    if close := session.config.stash.get(_CLOSE, None):
        close()


@pytest.fixture(scope="session")
def local_kafka(request, run_folder):
    """A broker that tests may sign in to. The first process that needs it starts it for all."""
    record = run_folder / "broker.pickle"

    def close_after_all_users(broker):
        with locked(run_folder / "broker-in-use"):
            record.unlink(missing_ok=True)
            broker.close()

    with locked(run_folder / "broker-in-use", fcntl.LOCK_SH):
        with locked(run_folder / "broker-starting"):
            if not record.exists():
                broker = made_or_skipped(LocalKafka, secure=True)
                # Not in this fixture's teardown, where waiting would count as a test's time.
                request.config.stash[_CLOSE] = lambda: close_after_all_users(broker)
                broker.start()
                borrowed = copy.copy(broker)
                borrowed.process = None
                record.write_bytes(pickle.dumps(borrowed))
        yield pickle.loads(record.read_bytes())


@pytest.fixture
def own_kafka():
    """For a test that stops or freezes its broker."""
    with made_or_skipped(LocalKafka) as broker:
        yield broker


@pytest.fixture
def local_cluster():
    with made_or_skipped(LocalCluster) as cluster:
        yield cluster


def made_or_skipped(kind, **options):
    try:
        return kind(**options)
    except LocalKafkaError as error:
        if os.environ.get("CI", "").lower() == "true":
            pytest.fail(f"No Kafka broker: {error}", pytrace=False)
        pytest.skip(f"No Kafka broker: {error}")


@pytest.fixture(scope="session")
def bootstrap(request):
    if address := os.environ.get("KAFKA_BOOTSTRAP"):
        yield address
    elif docker_runs():
        from testcontainers.community.kafka import KafkaContainer

        container = KafkaContainer().with_kraft()
        container.with_env("KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR", "1")
        container.with_env("KAFKA_TRANSACTION_STATE_LOG_MIN_ISR", "1")
        container.with_env("KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS", "0")
        container.with_env("KAFKA_GROUP_MIN_SESSION_TIMEOUT_MS", "500")
        with container:
            yield container.get_bootstrap_server()
    else:
        yield request.getfixturevalue("local_kafka").address


def docker_runs():
    has_engine = os.environ.get("DOCKER_HOST") or Path("/var/run/docker.sock").exists()
    if not (has_engine and shutil.which("docker")):
        return False
    return subprocess.run(["docker", "info"], capture_output=True, timeout=60).returncode == 0
