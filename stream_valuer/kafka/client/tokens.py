"""Bearer tokens for SASL/OAUTHBEARER: from an OAuth endpoint, a file, or AWS's signer for MSK."""

import logging
import os
import re
import threading
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from urllib.parse import quote_plus

import httpx
import msgspec
from kafka import errors as kafka_errors
from kafka.net.sasl.oauth import AbstractTokenProvider

from stream_valuer.errors import BrokerError, InputError
from stream_valuer.settings import KafkaSettings

logger = logging.getLogger(__name__)

_TIMEOUT_SECONDS = 3  # short, because a renewal blocks the client's heartbeats
_RETRY_SECONDS = 5
_TOKEN = re.compile(r"[!-~]+")
_EXTENSION = re.compile(r"(?!auth=)[A-Za-z]+=[ -~]+")
_MSK_REGION = re.compile(r"\.kafka(?:-serverless)?\.([a-z0-9-]+)\.amazonaws\.com")

Fetch = Callable[[], tuple[str, float]]  # returns a token and its lifetime in seconds


class TokenProvider(AbstractTokenProvider):  # type: ignore[misc]
    """Caches a token for all of a process's clients, and renews it halfway through its life."""

    def __init__(self, fetch: Fetch, extensions: dict[str, str]) -> None:
        self._fetch, self._extensions = fetch, extensions
        self._lock = threading.Lock()
        self._token = ""
        self._renew_at = self._expires_at = 0.0

    def renew(self) -> None:
        now = time.time()
        token, seconds = self._fetch()
        if not _TOKEN.fullmatch(token):
            raise BrokerError(
                "The token for Kafka is empty or is not one word of ASCII. Check --kafka-oauth-url."
            )
        self._token, self._renew_at, self._expires_at = token, now + seconds / 2, now + seconds

    def token(self) -> str:
        with self._lock:
            if time.time() >= self._renew_at:
                try:
                    self.renew()
                except BrokerError as error:
                    logger.warning("%s", error)
                    self._renew_at = time.time() + _RETRY_SECONDS
                else:
                    return self._token
            if time.time() >= self._expires_at:
                # The client retries on this error, so the worker waits for the token's issuer.
                raise kafka_errors.KafkaConnectionError("no valid token to sign in with")
            return self._token

    def extensions(self) -> dict[str, str]:
        return self._extensions


def token_provider(settings: KafkaSettings) -> TokenProvider | None:
    """The provider that the settings ask for, or None if they need no token. Fetches nothing."""
    url, extensions = settings.kafka_oauth_url, settings.kafka_oauth_extension
    if settings.kafka_mechanism != "oauthbearer":
        if url or extensions or settings.kafka_oauth_scope:
            raise InputError("The --kafka-oauth settings need --kafka-mechanism oauthbearer.")
        is_msk = settings.kafka_mechanism == "aws-msk-iam"
        return TokenProvider(_msk_signer(settings), {}) if is_msk else None
    if "sasl" not in settings.kafka_security:
        raise InputError("OAUTHBEARER needs --kafka-security sasl_ssl or sasl_plaintext.")
    if not all(map(_EXTENSION.fullmatch, extensions)):
        raise InputError("--kafka-oauth-extension must be NAME=VALUE, with a name of letters.")
    named = dict(each.split("=", 1) for each in extensions)
    if url and url.startswith("file:"):
        return TokenProvider(partial(_read_file, Path(re.sub("^file:(//)?", "", url))), named)
    if not (url and url.startswith(("https://", "http://"))):
        raise InputError(
            "OAUTHBEARER needs --kafka-oauth-url: a token endpoint's https:// address, or "
            "file:PATH for a file that holds the token."
        )
    if not (settings.kafka_username and settings.kafka_password):
        raise InputError(
            "A token endpoint needs the client's id in --kafka-username, and its secret in "
            "STREAM_VALUER_KAFKA_PASSWORD."
        )
    return TokenProvider(partial(_ask_endpoint, settings), named)


def _read_file(path: Path) -> tuple[str, float]:
    """Read a token that another program renews. Its lifetime is 0, so each sign-in reads it."""
    try:
        return path.read_text("utf-8-sig", "replace").strip(), 0
    except OSError as error:
        raise BrokerError(
            f"Cannot read Kafka's token from {path} ({error.strerror}). Check --kafka-oauth-url."
        ) from None


class _Grant(msgspec.Struct):
    access_token: str
    expires_in: float = 60


def _ask_endpoint(settings: KafkaSettings) -> tuple[str, float]:
    """Get a token by OAuth's client credentials grant. Errors never quote the secret answer."""
    form = {"grant_type": "client_credentials"}
    if settings.kafka_oauth_scope:
        form["scope"] = settings.kafka_oauth_scope
    client = quote_plus(str(settings.kafka_username)), quote_plus(str(settings.kafka_password))
    try:
        url = str(settings.kafka_oauth_url)
        response = httpx.post(url, data=form, auth=client, timeout=_TIMEOUT_SECONDS)
        if response.is_success:
            grant = msgspec.json.decode(response.content, type=_Grant, strict=False)
            return grant.access_token, grant.expires_in
        cause = f"it answered {response.status_code}"
    except (httpx.HTTPError, httpx.InvalidURL) as error:
        cause = str(error) or type(error).__name__
    except (msgspec.MsgspecError, ValueError):
        cause = "its answer has no access_token"
    raise BrokerError(
        f"The token endpoint gave no token for Kafka ({cause}). Check --kafka-oauth-url, "
        "--kafka-oauth-scope, --kafka-username and the password."
    )


def _msk_signer(settings: KafkaSettings) -> Fetch:
    if settings.kafka_security != "sasl_ssl":
        raise InputError("MSK's IAM needs --kafka-security sasl_ssl.")
    try:
        from aws_msk_iam_sasl_signer import MSKAuthTokenProvider
    except ImportError:
        raise InputError("MSK's IAM needs an extra: pip install 'stream-valuer[msk]'.") from None
    named = _MSK_REGION.search(settings.kafka or "")
    region = named[1] if named else os.getenv("AWS_REGION") or os.getenv("AWS_DEFAULT_REGION")
    if not region:
        raise InputError("--kafka does not name the region of the MSK cluster. Set AWS_REGION.")

    def sign() -> tuple[str, float]:
        try:
            token, expiry_ms = MSKAuthTokenProvider.generate_auth_token(region)
        except Exception as error:  # without credentials, it is an AttributeError
            cause = "none were found" if isinstance(error, AttributeError) else error
            raise BrokerError(
                f"Cannot sign in to MSK with AWS credentials ({cause}). Give this process a role, "
                "AWS_PROFILE, or AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."
            ) from None
        # A token dies with the role's credentials, which are replaced minutes before they expire.
        # So cap its lifetime.
        return token, min(expiry_ms / 1000 - time.time(), 240)

    return sign
