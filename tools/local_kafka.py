"""Apache Kafka on loopback, run from Maven's jars. Needs Java 17 and Maven.

As a script it serves in the foreground on KAFKA_PORT (9092), with a new empty log folder.
Tests and benchmarks use it as a class:

    with LocalKafka() as broker:
        print(broker.address)

`LocalCluster` is three such brokers, each with a copy of every partition.
"""

import base64
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

VERSION = "4.4.0"
HOST = "127.0.0.1"
# Who may sign in to a secure broker, with PLAIN, SCRAM or an unsigned JWT for OAUTHBEARER.
# Only admin has any permission.
PASSWORDS = {"admin": "admin-on-loopback", "guest": "guest-on-loopback"}

_ARTIFACTS = [
    ("org.apache.kafka", "kafka_2.13", VERSION),
    ("org.apache.kafka", "kafka-tools", VERSION),
    ("org.slf4j", "slf4j-simple", "1.7.36"),
]
_SECURE_PROTOCOLS = ["SSL", "SASL_PLAINTEXT", "SASL_SSL"]
_SCRAM = ["SCRAM-SHA-256", "SCRAM-SHA-512"]
# A quick start and a small footprint matter more here than peak speed.
_JAVA = ["java", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-XX:-UsePerfData"]
# Warnings, and the line that says that the broker has started.
_LOGGING = [
    "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
    "-Dorg.slf4j.simpleLogger.log.kafka.server.KafkaRaftServer=info",
]
_START_SECONDS = 120
_STOP_SECONDS = 30


class LocalKafkaError(Exception):
    """The broker cannot run here. The message says why."""


class LocalKafka:
    """With `secure`, it also listens with mutual TLS and with SASL, and checks permissions."""

    _heap_mb = 768

    def __init__(self, port: int | None = None, *, secure: bool = False) -> None:
        self._jars = fetch_jars()
        self._secure = secure
        self.cluster_id = base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")
        names = ["PLAINTEXT", "CONTROLLER", *(_SECURE_PROTOCOLS if secure else [])]
        self._ports = dict(
            zip(names, _free_ports([port or 0] + [0] * (len(names) - 1)), strict=True)
        )
        self.folder = Path(tempfile.mkdtemp(prefix="local-kafka-"))
        self.process: subprocess.Popen[bytes] | None = None
        # One self-signed certificate is the broker's, the client's and their authority.
        self.certificate, self.key = self.folder / "certificate.pem", self.folder / "key.pem"

    def __enter__(self) -> "LocalKafka":
        try:
            self.start()
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def address(self) -> str:
        return self.address_of("PLAINTEXT")

    def address_of(self, protocol: str) -> str:
        return f"{HOST}:{self._ports[protocol.upper()]}"

    def start(self) -> None:
        """Return once the broker serves. After `stop`, it has the same ports and records."""
        self.launch()
        self.wait_until_started()

    def launch(self) -> None:
        settings, log = self.folder / "server.properties", self.folder / "broker.log"
        if not settings.exists():
            self._format(settings)
        with log.open("wb") as output:
            self.process = subprocess.Popen(
                _java(self._jars, "kafka.Kafka", settings, heap_mb=self._heap_mb),
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
            )

    def wait_until_started(self) -> None:
        assert self.process is not None
        log, deadline = self.folder / "broker.log", time.monotonic() + _START_SECONDS
        while b"Kafka Server started" not in log.read_bytes():
            if self.process.poll() is not None or time.monotonic() > deadline:
                raise LocalKafkaError(f"The broker did not start:\n{log.read_text()[-2000:]}")
            time.sleep(0.1)

    def stop(self, *, crash: bool = False) -> None:
        if self.process is None:
            return
        self.process.send_signal(signal.SIGKILL if crash else signal.SIGTERM)
        try:
            self.process.wait(_STOP_SECONDS)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()
        self.process = None

    def restart(self) -> None:
        self.stop()
        self.start()

    def close(self) -> None:
        """Stop the broker and delete its records."""
        self.stop(crash=True)
        shutil.rmtree(self.folder, ignore_errors=True)

    def produce_with_java(self, topic: str, lines: Sequence[bytes], *options: str) -> None:
        """Send each line as a message, through Kafka's own console producer."""
        arguments = ["--bootstrap-server", self.address, "--topic", topic, *options]
        command = _java(self._jars, "org.apache.kafka.tools.ConsoleProducer", *arguments)
        _run(command, b"".join(line + b"\n" for line in lines))

    def _format(self, path: Path) -> None:
        settings, users = self._settings(), []
        if self._secure:
            settings |= self._security()
            users = [
                f"--add-scram={mechanism}=[name={name},password={password}]"
                for mechanism in _SCRAM
                for name, password in PASSWORDS.items()
            ]
        path.write_text("".join(f"{name}={value}\n" for name, value in settings.items()))
        arguments = ["format", f"--cluster-id={self.cluster_id}", f"--config={path}", *users]
        _run(_java(self._jars, "kafka.tools.StorageTool", *arguments))

    def _settings(self) -> dict[str, object]:
        listeners = {name: f"{name}://{self.address_of(name)}" for name in self._ports}
        protocols = {name: name for name in self._ports} | {"CONTROLLER": "PLAINTEXT"}
        return {
            "process.roles": "broker,controller",
            "node.id": 1,
            "controller.quorum.voters": f"1@{self.address_of('CONTROLLER')}",
            "controller.listener.names": "CONTROLLER",
            "listeners": ",".join(listeners.values()),
            "advertised.listeners": ",".join(listeners.values()),
            "listener.security.protocol.map": ",".join(map(":".join, protocols.items())),
            "log.dirs": self.folder / "records",
            "num.network.threads": 1,
            "offsets.topic.num.partitions": 1,
            "offsets.topic.replication.factor": 1,
            "transaction.state.log.num.partitions": 1,
            "transaction.state.log.replication.factor": 1,
            "transaction.state.log.min.isr": 1,
            "group.initial.rebalance.delay.ms": 0,
            "group.min.session.timeout.ms": 500,
            "broker.heartbeat.interval.ms": 300,
            "broker.session.timeout.ms": 6000,
            "log.cleaner.backoff.ms": 500,
            "log.cleaner.dedupe.buffer.size": 8 * 2**20,
        }

    def _security(self) -> dict[str, object]:
        request = "req -x509 -newkey rsa:2048 -nodes -days 30 -subj /CN=admin -addext"
        files = ["-keyout", str(self.key), "-out", str(self.certificate)]
        _run(["openssl", *request.split(), f"subjectAltName=IP:{HOST}", *files])
        keystore = self.folder / "keystore.pem"
        keystore.write_text(self.key.read_text() + self.certificate.read_text())
        users = " ".join(f'user_{name}="{password}"' for name, password in PASSWORDS.items())
        package = "org.apache.kafka.common.security"
        modules = {"PLAIN": f"{package}.plain.PlainLoginModule required {users};"}
        modules |= dict.fromkeys(_SCRAM, f"{package}.scram.ScramLoginModule required;")
        modules["OAUTHBEARER"] = (
            f"{package}.oauthbearer.OAuthBearerLoginModule required "
            'unsecuredLoginStringClaim_sub="admin";'
        )
        return {
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": keystore,
            "ssl.truststore.type": "PEM",
            "ssl.truststore.location": self.certificate,
            "ssl.client.auth": "required",
            "sasl.enabled.mechanisms": ",".join(modules),
            "connections.max.reauth.ms": 3_600_000,  # so that a session ends with its token
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users": "User:ANONYMOUS;User:admin;User:CN=admin",
            **{
                f"listener.name.{listener}.{mechanism.lower()}.sasl.jaas.config": module
                for listener in ("sasl_plaintext", "sasl_ssl")
                for mechanism, module in modules.items()
            },
        }


class _ClusterNode(LocalKafka):
    _heap_mb = 320

    def __init__(self, number: int, ports: list[int], controller_ports: list[int]) -> None:
        super().__init__(ports[number])
        self._ports["CONTROLLER"] = controller_ports[number]
        self._number, self._controller_ports = number, controller_ports

    def _settings(self) -> dict[str, object]:
        voters = (f"{at}@{HOST}:{port}" for at, port in enumerate(self._controller_ports))
        return super()._settings() | {
            "node.id": self._number,
            "controller.quorum.voters": ",".join(voters),
            "default.replication.factor": 3,
            "min.insync.replicas": 2,
            "offsets.topic.replication.factor": 3,
            "transaction.state.log.replication.factor": 3,
            "transaction.state.log.min.isr": 2,
        }


class LocalCluster:
    """Any one of `brokers`, whose node ids are their indices, may `stop` and `start` again.

    With two down there is no quorum: `launch` both, and then `wait_until_started`.
    """

    def __init__(self) -> None:
        ports = _free_ports([0] * 6)
        self.brokers = [_ClusterNode(number, ports[:3], ports[3:]) for number in range(3)]
        self.address = ",".join(broker.address for broker in self.brokers)
        self.cluster_id = self.brokers[0].cluster_id

    def __enter__(self) -> "LocalCluster":
        with ExitStack() as on_failure:
            on_failure.callback(self.close)
            for broker in self.brokers:
                broker.cluster_id = self.cluster_id
                broker.launch()
            for broker in self.brokers:
                broker.wait_until_started()
            on_failure.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        for broker in self.brokers:
            broker.close()


def fetch_jars() -> Path:
    """The folder with Kafka's jars, in the user's cache. Maven fills it the first time."""
    if not shutil.which("java"):
        raise LocalKafkaError("The local broker needs Java 17 or later, and `java` is missing.")
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "stream-valuer"
    jars = cache / f"kafka-{VERSION}"
    if jars.is_dir():
        return jars
    if not shutil.which("mvn"):
        raise LocalKafkaError("The local broker needs Maven to fetch Kafka, and `mvn` is missing.")
    print(f"Fetching Kafka {VERSION} into {jars} ...", file=sys.stderr)
    cache.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=cache) as folder:
        pom, fetched = Path(folder) / "pom.xml", Path(folder) / "jars"
        dependencies = "".join(f"<dependency>{_xml(*each)}</dependency>" for each in _ARTIFACTS)
        pom.write_text(
            f"<project><modelVersion>4.0.0</modelVersion>{_xml('local', 'kafka', '1')}"
            f"<dependencies>{dependencies}</dependencies></project>"
        )
        goal = ["dependency:copy-dependencies", f"-DoutputDirectory={fetched}"]
        _run(["mvn", "--batch-mode", "--quiet", "--file", str(pom), *goal])
        if not jars.is_dir():  # another process may have been quicker
            fetched.rename(jars)
    return jars


def _xml(group: str, artifact: str, version: str) -> str:
    return (
        f"<groupId>{group}</groupId><artifactId>{artifact}</artifactId><version>{version}</version>"
    )


def _java(jars: Path, main_class: str, *arguments: object, heap_mb: int = 768) -> list[str]:
    options = [*_LOGGING, f"-Xmx{heap_mb}m", "-cp", str(jars / "*")]
    return [*_JAVA, *options, main_class, *map(str, arguments)]


def _run(command: list[str], stdin: bytes = b"") -> None:
    try:
        result = subprocess.run(command, input=stdin, capture_output=True, check=False)
    except FileNotFoundError as error:
        raise LocalKafkaError(f"The local broker needs `{command[0]}`: {error}.") from error
    if result.returncode:
        output = (result.stdout + result.stderr).decode(errors="replace")
        raise LocalKafkaError(f"`{command[0]}` failed:\n{output[-2000:]}")


def _free_ports(wanted: list[int]) -> list[int]:
    """The ports, with a free one for each 0."""
    with ExitStack() as stack:
        try:
            servers = [stack.enter_context(socket.create_server((HOST, each))) for each in wanted]
        except (OSError, OverflowError) as error:
            raise LocalKafkaError(
                f"Cannot listen on port {wanted[0]} ({error}). Choose another with KAFKA_PORT."
            ) from error
        return [server.getsockname()[1] for server in servers]


def main() -> None:
    port = os.environ.get("KAFKA_PORT") or "9092"
    if not port.isdecimal():
        sys.exit(f"KAFKA_PORT must be a number, not {port!r}.")
    for ending in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(ending, signal.default_int_handler)
    try:
        with LocalKafka(int(port)) as broker:
            print(f"Kafka {VERSION} is listening on {broker.address}. Ctrl-C stops it.", flush=True)
            assert broker.process is not None
            sys.exit(f"The broker ended with status {broker.process.wait()}.")
    except KeyboardInterrupt:
        pass
    except LocalKafkaError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
