"""The connection to Kafka."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from stream_valuer.settings.base import Settings, setting


@dataclass(frozen=True)
class KafkaSettings(Settings):
    """Kafka. Where the broker is and how to sign in."""

    kafka: str | None = setting(None, "Brokers, as HOST:PORT[,HOST:PORT].")
    topic: str = setting("queries", "The topic with queries.")
    group: str = setting("stream-valuer", "The consumer group; it also names the own topics.")
    kafka_security: Literal["plaintext", "ssl", "sasl_plaintext", "sasl_ssl"] = setting(
        "plaintext", "The security protocol."
    )
    kafka_mechanism: Literal[
        "plain", "scram-sha-256", "scram-sha-512", "oauthbearer", "aws-msk-iam"
    ] = setting("plain", "The SASL mechanism.")
    kafka_username: str | None = setting(None, "The SASL user, or OAuth's client id.")
    kafka_password: str | None = setting(
        None, "The SASL password, or OAuth's client secret.", secret=True
    )
    kafka_ca_file: Path | None = setting(None, "The authority that signed the broker's key.")
    kafka_cert_file: Path | None = setting(None, "The client's certificate, for mutual TLS.")
    kafka_key_file: Path | None = setting(None, "The client's key, for mutual TLS.")
    kafka_option: tuple[str, ...] = setting(
        (), "NAME=VALUE for kafka-python's clients; may be repeated.", secret=True
    )
    kafka_wait: float = setting(15, "Seconds to wait for a broker at start-up.", "seconds")
    publish_every: float = setting(10, "Seconds between snapshots sent to Kafka.", "positive")
    kafka_oauth_url: str | None = setting(None, "OAuth's token endpoint, or file:PATH of a token.")
    kafka_oauth_scope: str | None = setting(None, "The scope to ask the token endpoint for.")
    kafka_oauth_extension: tuple[str, ...] = setting(
        (), "NAME=VALUE to send to the broker with the token; may be repeated."
    )
