"""Turn our Kafka settings into kafka-python's options, and mask the secrets among them."""

import json
import re
import ssl
from typing import Any

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer

from stream_valuer.errors import InputError
from stream_valuer.kafka.client.tokens import token_provider
from stream_valuer.settings import KafkaSettings

_KNOWN: dict[str, Any] = {
    **KafkaAdminClient.DEFAULT_CONFIG,
    **KafkaProducer.DEFAULT_CONFIG,
    **KafkaConsumer.DEFAULT_CONFIG,
}
# Counting each query exactly once depends on these, so no --kafka-option may change them.
FIXED = {
    "acks": "all",
    "allow_auto_create_topics": False,
    "auto_offset_reset": "none",
    "check_crcs": True,
    "enable_auto_commit": False,
    "enable_idempotence": True,
    "isolation_level": "read_committed",
    "transactional_id": None,
}
_HAVE_FLAGS = {"bootstrap_servers": "--kafka", "group_id": "--group"}
_NEED_OBJECTS = re.compile(
    r"(izer|partitioner|strategy|callback|provider|context|client|selector)$"
)
_SECRET = re.compile(r"password|proxy")
_TEXT = re.compile(r"password|username|_id$|_name$|_rack$|file$")
_ADDRESS = re.compile(r"(\[[0-9a-fA-F:.]+\]|[\w.-]+)(:(?P<port>[0-9]{1,5}))?")


def client_options(settings: KafkaSettings) -> dict[str, Any]:
    """The user's options for all kinds of client. Each client takes the ones that it knows."""
    options = {
        "bootstrap_servers": _addresses(settings.kafka),
        "security_protocol": settings.kafka_security.upper(),
        "sasl_mechanism": settings.kafka_mechanism.upper(),
        "sasl_plain_username": settings.kafka_username,
        "sasl_plain_password": settings.kafka_password,
        "ssl_cafile": settings.kafka_ca_file,
        "ssl_certfile": settings.kafka_cert_file,
        "ssl_keyfile": settings.kafka_key_file,
    }
    if provider := token_provider(settings):
        options |= {"sasl_mechanism": "OAUTHBEARER", "sasl_oauth_token_provider": provider}
    options |= dict(_parse(text, at) for at, text in enumerate(settings.kafka_option, 1))
    _check_security(options)
    return options


def mask(text: str, options: dict[str, Any]) -> str:
    """Replace the options' secrets by *** in a message from kafka-python or the broker."""
    for name, value in options.items():
        if value and _SECRET.search(name):
            text = text.replace(str(value), "***")
    return text


def _addresses(text: str | None) -> list[str]:
    addresses = [address.strip() for address in (text or "").split(",")]
    for address in addresses:
        match = _ADDRESS.fullmatch(address)
        if not match or not 0 < int(match["port"] or 1) < 2**16:
            # The text is not quoted, because a URL may hold a password.
            raise InputError("--kafka must be HOST:PORT[,HOST:PORT], such as 127.0.0.1:9092.")
    return addresses


def _parse(text: str, at: int) -> tuple[str, Any]:
    """Parse the --kafka-option numbered `at`.

    Errors never quote the value or an unknown name, since either could be a password.
    """
    name, equals, written = text.partition("=")
    name = name.strip().replace(".", "_")
    if not equals or name not in _KNOWN:
        raise InputError(
            f"--kafka-option number {at} must be NAME=VALUE with a setting of kafka-python's "
            "clients as its name, such as session_timeout_ms=30000."
        )
    if name in _HAVE_FLAGS:
        raise InputError(f"--kafka-option cannot set {name}. Use {_HAVE_FLAGS[name]}.")
    if name in FIXED or _NEED_OBJECTS.search(name):
        raise InputError(f"--kafka-option cannot set {name}: stream-valuer depends on it.")
    default = _KNOWN[name]
    if _TEXT.search(name) or isinstance(default, str):
        return name, written
    try:
        value = json.loads(written.lower() if isinstance(default, bool) else written)
    except ValueError:
        value = written
    if isinstance(default, int | float) and not isinstance(value, int | float):
        kind = "true or false" if isinstance(default, bool) else "a number"
        raise InputError(f"--kafka-option {name} must be {kind}.")
    return name, tuple(value) if isinstance(value, list) else value


def _check_security(options: dict[str, Any]) -> None:
    protocol = options["security_protocol"]
    username, password = options["sasl_plain_username"], options["sasl_plain_password"]
    if "SASL" not in protocol and (username or password):
        raise InputError(
            "A Kafka user or password needs --kafka-security sasl_ssl or sasl_plaintext."
        )
    signs_in = "SASL" in protocol and options["sasl_mechanism"].startswith(("PLAIN", "SCRAM"))
    if signs_in and not (username and password):
        raise InputError(
            "SASL needs --kafka-username, and the password in STREAM_VALUER_KAFKA_PASSWORD."
        )
    authority, certificate, key = (options[f"ssl_{name}file"] for name in ("ca", "cert", "key"))
    if "SSL" not in protocol and (authority or certificate or key):
        raise InputError("Kafka's TLS files need --kafka-security ssl or sasl_ssl.")
    if key and not certificate:
        raise InputError("--kafka-key-file needs --kafka-cert-file.")
    context, flags = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), "--kafka-ca-file"
    try:
        if authority:
            context.load_verify_locations(authority)
        flags = "--kafka-cert-file and --kafka-key-file"
        if certificate:
            context.load_cert_chain(certificate, key, options.get("ssl_password", ""))
    except OSError as error:
        raise InputError(
            f"Cannot use {flags} ({error}). Give readable PEM files, and for an encrypted key "
            "--kafka-option ssl_password=PASSWORD."
        ) from error
