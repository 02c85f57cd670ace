"""OAUTHBEARER against the local broker, and MSK's IAM as far as it goes without AWS."""

import base64
import json
import logging
import os
import sys
import threading
import time
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

import pytest
from kafka.errors import KafkaConnectionError

from stream_valuer.errors import BrokerError, InputError
from stream_valuer.kafka.client.broker import Broker
from stream_valuer.kafka.client.options import client_options
from stream_valuer.kafka.client.tokens import TokenProvider, token_provider
from stream_valuer.kafka.input.sending import Sender
from stream_valuer.settings import KafkaSettings
from tests.support.processes import wait_for

SECRET = "client-secret"


def unsigned_jwt(seconds):
    claims = {"sub": "admin", "iat": time.time() - 1, "exp": time.time() + seconds}
    parts = (json.dumps(part).encode() for part in ({"alg": "none"}, claims))
    return "".join(base64.urlsafe_b64encode(part).decode().rstrip("=") + "." for part in parts)


class Issuer(BaseHTTPRequestHandler):
    def do_POST(self):
        form = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
        client = base64.b64decode(self.headers["Authorization"].removeprefix("Basic ")).decode()
        wanted = {"grant_type": ["client_credentials"], "scope": ["kafka"]}
        is_known = (client, form) == (f"valuer:{SECRET}", wanted)
        self.send_response(503 if self.server.is_down else 200 if is_known else 401)
        self.end_headers()
        if is_known and not self.server.is_down:
            self.server.issued.append(token := unsigned_jwt(self.server.seconds))
            grant = {"access_token": token, "expires_in": self.server.seconds}
            self.wfile.write(json.dumps(grant).encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def issuer(local_kafka):
    with ThreadingHTTPServer(("127.0.0.1", 0), Issuer) as server:
        server.issued, server.seconds, server.is_down = [], 600, False
        server.settings = {
            "kafka": local_kafka.address_of("sasl_plaintext"),
            "kafka_security": "sasl_plaintext",
            "kafka_mechanism": "oauthbearer",
            "kafka_username": "valuer",
            "kafka_password": SECRET,
            "kafka_oauth_url": f"http://127.0.0.1:{server.server_port}/token",
            "kafka_oauth_scope": "kafka",
            "kafka_oauth_extension": ("logicalCluster=one",),
        }
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


def test_a_worker_signs_in_by_an_endpoint_and_a_sender_by_a_file(
    issuer, local_scene, tmp_path, caplog
):
    caplog.set_level(logging.DEBUG)
    (tmp_path / "token").write_text(unsigned_jwt(600) + "\n")
    by_file = issuer.settings | {"kafka_oauth_url": f"file:{tmp_path / 'token'}"}
    local_scene.create_topic(1)
    with Sender(replace(local_scene.settings, **by_file)) as sender:
        sender.send(local_scene.queries(30))
    local_scene.assert_exact(local_scene.start("a", **issuer.settings))
    [token] = issuer.issued
    assert token not in caplog.text and SECRET not in caplog.text


@pytest.mark.long
def test_a_worker_outlives_its_tokens_and_an_outage_of_their_issuer(issuer, local_scene):
    issuer.seconds = 6
    member = local_scene.start("a", **issuer.settings)
    wait_for(lambda: len(issuer.issued) > 2)
    assert member.link.problem() is None
    issuer.is_down = True
    wait_for(member.link.problem)
    local_scene.produce(local_scene.queries(30))
    issuer.is_down = False
    wait_for(lambda: member.status().queries == 30)
    local_scene.assert_exact(member)


def test_a_refusal_by_the_issuer_or_the_broker_names_its_cause(issuer):
    settings = KafkaSettings(**issuer.settings, kafka_wait=1)
    with pytest.raises(BrokerError, match=r"it answered 401.*--kafka-username"):
        Broker(replace(settings, kafka_password="wrong"))
    with pytest.raises(BrokerError, match="Cannot read Kafka's token from absent"):
        Broker(replace(settings, kafka_oauth_url="file:absent"))
    issuer.seconds = -60
    with pytest.raises(BrokerError, match="this token"):
        Broker(replace(settings, kafka_wait=3))


def test_a_token_is_renewed_halfway_and_kept_while_it_lasts(monkeypatch):
    tokens = ["second", "first"]

    def fetch():
        if not tokens:
            raise BrokerError("The issuer is down.")
        return tokens.pop(), 100

    def token_at(now):
        with monkeypatch.context() as patch:
            patch.setattr(time, "time", lambda: now)
            return provider.token()

    provider = TokenProvider(fetch, {})
    assert list(map(token_at, (0, 49, 50, 149))) == ["first", "first", "second", "second"]
    with pytest.raises(KafkaConnectionError):
        token_at(150)


@pytest.fixture
def aws(monkeypatch, tmp_path):
    """Made-up keys, and no other source of credentials. Signing uses no network."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"):
        monkeypatch.setenv(name, str(tmp_path / "absent"))
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "MADEUP")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "made-up")
    return KafkaSettings("127.0.0.1:1", kafka_security="sasl_ssl", kafka_mechanism="aws-msk-iam")


def test_msks_token_is_signed_for_the_brokers_region(aws, monkeypatch):
    monkeypatch.setenv("AWS_REGION", "us-east-1")
    named = replace(aws, kafka="boot.c1.kafka-serverless.eu-west-3.amazonaws.com.invalid:9098")
    for settings, region in ((aws, "us-east-1"), (named, "eu-west-3")):
        options = client_options(settings)
        assert options["sasl_mechanism"] == "OAUTHBEARER"
        url = base64.urlsafe_b64decode(options["sasl_oauth_token_provider"].token() + "==")
        [credential] = parse_qs(urlsplit(url.decode()).query)["X-Amz-Credential"]
        assert credential.startswith("MADEUP/") and f"/{region}/kafka-cluster/" in credential


def test_what_msk_lacks_is_named(aws, monkeypatch):
    with pytest.raises(InputError, match="Set AWS_REGION"):
        token_provider(aws)
    monkeypatch.setenv("AWS_REGION", "us-east-1")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    with pytest.raises(BrokerError, match="Give this process a role"):
        token_provider(aws).renew()
    monkeypatch.setitem(sys.modules, "aws_msk_iam_sasl_signer", None)
    with pytest.raises(InputError, match=r"stream-valuer\[msk\]"):
        token_provider(aws)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "needs --kafka-oauth-url"),
        ({"kafka_oauth_url": "http://127.0.0.1:1"}, "client's id"),
        ({"kafka_oauth_extension": ("auth=x",)}, "NAME=VALUE"),
        ({"kafka_security": "ssl"}, "needs --kafka-security"),
        ({"kafka_mechanism": "plain", "kafka_oauth_scope": "s"}, "need --kafka-mechanism"),
        ({"kafka_mechanism": "aws-msk-iam"}, "sasl_ssl"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    given = {"kafka_security": "sasl_plaintext", "kafka_mechanism": "oauthbearer"} | settings
    with pytest.raises(InputError, match=message):
        token_provider(KafkaSettings(**given))
