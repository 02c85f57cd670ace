"""TLS, SASL, permissions and client options."""

import logging
import socket
from dataclasses import replace

import pytest
from kafka.admin import ACL, ACLOperation, ACLPermissionType, ResourcePattern, ResourceType

from stream_valuer.errors import BrokerError, InputError
from stream_valuer.kafka.client.options import client_options, mask
from stream_valuer.kafka.input.sending import Sender
from stream_valuer.settings import KafkaSettings
from tests.support.processes import wait_for
from tools.local_kafka import PASSWORDS


def signed_in(broker, security, mechanism="plain", user="admin"):
    settings = {"kafka": broker.address_of(security), "kafka_security": security}
    if "sasl" in security:
        settings |= {"kafka_username": user, "kafka_password": PASSWORDS[user]}
        settings |= {"kafka_mechanism": mechanism}
    if "ssl" in security:
        settings |= {"kafka_ca_file": broker.certificate}
    if security == "ssl":
        settings |= {"kafka_cert_file": broker.certificate, "kafka_key_file": broker.key}
    return settings


@pytest.mark.parametrize(
    ("security", "mechanism"),
    [
        ("ssl", "plain"),
        ("sasl_ssl", "plain"),
        pytest.param("sasl_ssl", "scram-sha-512", marks=pytest.mark.long),
        ("sasl_plaintext", "scram-sha-256"),
    ],
)
def test_a_worker_and_a_sender_sign_in(local_kafka, local_scene, caplog, security, mechanism):
    caplog.set_level(logging.DEBUG)
    settings = signed_in(local_kafka, security, mechanism)
    local_scene.create_topic(1)
    with Sender(replace(local_scene.settings, **settings)) as sender:
        sender.send(local_scene.queries(30), None)
    member = local_scene.start("a", **settings)
    local_scene.assert_exact(member)
    assert "Reading" in caplog.text
    assert PASSWORDS["admin"] not in caplog.text + repr(member.status())


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        (
            {"kafka_password": "not-the-password"},
            "(Authentication failed|disconnected).*Check --kafka-username",
        ),
        ({"kafka_ca_file": None}, "CERTIFICATE_VERIFY_FAILED.*--kafka-ca-file"),
    ],
)
def test_a_failed_sign_in_names_its_cause(local_kafka, local_scene, caplog, wrong, message):
    caplog.set_level(logging.DEBUG)
    settings = signed_in(local_kafka, "sasl_ssl") | wrong
    with pytest.raises(BrokerError, match=message) as caught:
        local_scene.connect("a", kafka_wait=3, **settings)
    assert settings["kafka_password"] not in caplog.text + str(caught.value)


def test_each_missing_permission_is_named_and_the_documented_ones_suffice(local_kafka, local_scene):
    scene, guest = local_scene, signed_in(local_kafka, "sasl_plaintext", user="guest")

    def refusal():
        try:
            member = scene.start("a", **guest)
        except BrokerError as error:
            return str(error)
        wait_for(lambda: member.supervisor.failure or not member.link.problem())
        member.close()
        return str(member.supervisor.failure or "")

    def grant(kind, name, *operations):
        pattern = ResourcePattern(kind, name)
        allow = ACLPermissionType.ALLOW
        acls = [ACL("User:guest", "*", ACLOperation[each], allow, pattern) for each in operations]
        assert not scene.admin.create_acls(acls)["failed"]

    own = ["CREATE", "READ", "WRITE", "DESCRIBE_CONFIGS"]
    steps = [
        (f"Describe on the topic {scene.topic}", scene.topic, ["READ"]),
        (f"Create on the topic {scene.topic}", scene.topic, ["CREATE"]),
        (f"Describe on the topic {scene.snapshots}", scene.snapshots, own[:2]),
        (f"Write and DescribeConfigs on the topic {scene.snapshots}", scene.snapshots, own[2:]),
        (f"Describe on the topic {scene.changes}", scene.changes, own),
        (f"Describe on the topic {scene.dead_letters}", scene.dead_letters, ["CREATE", "WRITE"]),
    ]
    for missing, topic, operations in steps:
        wait_for(lambda missing=missing: f"the permission {missing}." in refusal(), 10)
        grant(ResourceType.TOPIC, topic, *operations)
    wait_for(lambda: f"Read on the group {scene.group}" in refusal(), 10)
    grant(ResourceType.GROUP, scene.group, "READ")
    wait_for(lambda: not refusal(), 10)
    member = scene.start("a", **guest)
    with pytest.raises(BrokerError, match=f"Write on the topic {scene.topic}"):
        member.link.forward(scene.queries(1, count=False), None)
    scene.produce([*scene.queries(20), b"bad"])
    scene.assert_exact(member)


def test_an_unreachable_broker_gets_one_message():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        message = f"Cannot reach Kafka at {address} within 1 s .*Check that the broker runs"
        with (
            pytest.raises(BrokerError, match=message),
            Sender(KafkaSettings(address, kafka_wait=1)),
        ):
            pass


def test_options_get_their_types_and_secrets_are_masked():
    written = ("linger.ms=7", "ssl_check_hostname=False", "ssl_password=1234", "api_version=[3,9]")
    options = client_options(KafkaSettings("127.0.0.1:1, [::1]:2", kafka_option=written))
    assert options["bootstrap_servers"] == ["127.0.0.1:1", "[::1]:2"]
    names = ("linger_ms", "ssl_check_hostname", "ssl_password", "api_version")
    assert [options[name] for name in names] == [7, False, "1234", (3, 9)]
    assert mask("7 and 1234", options) == "7 and ***"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"kafka": "sasl://me:hunter2@127.0.0.1:1"}, "HOST:PORT"),
        ({"kafka": "127.0.0.1:70000"}, "HOST:PORT"),
        ({"kafka_option": ("hunter2",)}, "number 1 must be NAME=VALUE"),
        ({"kafka_option": ("linger_ms=1", "hunter2=")}, "number 2 must be NAME=VALUE"),
        ({"kafka_option": ("linger_ms=hunter2",)}, "must be a number"),
        ({"kafka_option": ("isolation.level=read_uncommitted",)}, "depends on it"),
        ({"kafka_option": ("group_id=other",)}, "Use --group"),
        ({"kafka_password": "hunter2"}, "needs --kafka-security"),
        ({"kafka_security": "sasl_ssl", "kafka_password": "hunter2"}, "needs --kafka-username"),
        ({"kafka_ca_file": __file__}, "need --kafka-security"),
        ({"kafka_security": "ssl", "kafka_ca_file": __file__}, "Cannot use --kafka-ca-file"),
        ({"kafka_security": "ssl", "kafka_cert_file": "absent"}, "Cannot use --kafka-cert-file"),
    ],
)
def test_bad_settings_are_refused_without_quoting_a_secret(settings, message):
    with pytest.raises(InputError, match=message) as caught:
        client_options(KafkaSettings(**{"kafka": "127.0.0.1:1"} | settings))
    assert "hunter2" not in str(caught.value)
