"""The client of the HTTP API, with which commands talk to a running worker."""

import logging
import math
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, Self

import httpx

from stream_valuer.engine import KeyedBatches, digest
from stream_valuer.errors import ConflictError, InputError, StreamValuerError, count
from stream_valuer.formats.messages.json import split_body

logger = logging.getLogger(__name__)

_CONNECT_ATTEMPTS = 4
_PATIENCE_SECONDS = 300  # for a worker that answers, but is overloaded or not ready
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.25, 8
_GATEWAY_CODES = (502, 503, 504)  # what a proxy answers while its worker is away


class BodyTooLargeError(StreamValuerError):
    """The worker, or a proxy in front of it, has refused a body for its size."""

    def __init__(self, url: str, n_bytes: int) -> None:
        super().__init__(
            f"{url} answered 413 to a body of {n_bytes:,} bytes. If a proxy stands in front of "
            "the worker, raise its limit, such as nginx's client_max_body_size."
        )
        self.n_bytes = n_bytes


class Remote:
    """Every request that it makes is safe to repeat."""

    def __init__(self, url: str, token: str | None, *, is_resumable: bool = True) -> None:
        """Without `is_resumable`, an error leaves it to the caller to say how to carry on."""
        self._advice = " The command is safe to run again." if is_resumable else ""
        self._url = url if "://" in url else f"http://{url}"
        headers = {b"Authorization": f"Bearer {token}".encode()} if token else {}
        try:
            self._client = httpx.Client(
                base_url=self._url, headers=headers, timeout=httpx.Timeout(None, connect=5)
            )
        except httpx.InvalidURL as error:
            raise InputError(f"--url {url} is not an address: {error}.") from error

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._client.close()

    def get(self, path: str) -> Any:
        return self._request("GET", path, b"", {})

    def post(self, path: str, body: bytes = b"", idempotency_key: str | None = None) -> Any:
        headers = {"Content-Type": "application/x-ndjson"}
        if idempotency_key:
            headers["Idempotency-Key"] = idempotency_key
        return self._request("POST", path, body, headers)

    def _request(self, method: str, path: str, body: bytes, headers: dict[str, str]) -> Any:
        deadline, failures, pause = time.monotonic() + _PATIENCE_SECONDS, 0, _FIRST_PAUSE_SECONDS
        while True:
            try:
                response = self._client.request(method, path, content=body, headers=headers)
            except httpx.TransportError as error:
                failures += 1
                if failures == _CONNECT_ATTEMPTS:
                    raise StreamValuerError(
                        f"Cannot reach a worker at {self._url} ({error}). Start one with "
                        f"`stream-valuer serve`, or check --url.{self._advice}"
                    ) from error
                time.sleep(0.25 * 2**failures)
                continue
            if response.status_code == 413:
                raise BodyTooLargeError(self._url, len(body))
            if (asked := response.headers.get("Retry-After", "")).isdecimal():
                wait = float(asked)
            elif response.status_code in _GATEWAY_CODES:
                if pause == _FIRST_PAUSE_SECONDS:
                    logger.warning("%s answered %d. Trying again.", self._url, response.status_code)
                wait, pause = pause, min(2 * pause, _LONGEST_PAUSE_SECONDS)
            else:
                return self._answer(response)
            if time.monotonic() + wait > deadline:
                return self._answer(response)
            time.sleep(wait)

    def _answer(self, response: httpx.Response) -> Any:
        try:
            content = response.json()
            if response.is_success:
                return content
            detail = content["detail"]
        except (ValueError, KeyError, TypeError):
            detail = "Is that a stream-valuer worker?"
            if response.status_code in _GATEWAY_CODES:
                detail = f"Check that the worker behind this proxy runs.{self._advice}"
        if response.status_code == 404 and detail == "Not Found":
            detail = f"It has no {response.url.path}. Check --url, or upgrade the worker."
        kinds = {409: ConflictError, 422: InputError}
        kind = kinds.get(response.status_code, StreamValuerError)
        raise kind(f"{self._url} answered {response.status_code}: {detail}")


def worker_embeds(url: str | None, token: str | None) -> bool | None:
    """Whether the store behind `url` embeds text. None if it cannot be asked."""
    if url:
        with suppress(StreamValuerError), Remote(url, token) as remote:
            return remote.get("/v1/status")["embedder"] is not None
    return None


def send_to_worker(batches: KeyedBatches, url: str, token: str | None) -> str:
    n_repeated = 0
    with batches.advising(), Remote(url, token, is_resumable=False) as remote:
        poster = _Poster(remote)
        for key, messages in batches:
            try:
                n_repeated += poster.post(key, messages, batches.n_sent)
            except ConflictError as error:
                raise ConflictError(
                    f"This file was sent before, with other records from {batches.n_sent + 1:,} "
                    f"to {batches.n_read:,} or fewer of them, and those were counted. Put only "
                    "the records that were never sent in a file of another name, and send that."
                ) from error
    outcome = f"Sent {count(batches.n_sent, *batches.unit)} to {url}."
    if n_repeated:
        outcome += f" {n_repeated:,} were already counted and were skipped."
    return outcome


class _Poster:
    """Posts a batch whole or, once that is too large, in parts under the whole batch's key.

    A worker remembers each record of a key, so it does not matter how a batch was cut before.
    """

    def __init__(self, remote: Remote) -> None:
        self._remote = remote
        self._max_bytes = math.inf

    def post(self, key: str, messages: list[bytes], n_before: int) -> int:
        """Returns how many of the records the worker had counted already."""
        while True:
            try:
                return self._post_within_limit(key, messages, n_before)
            except BodyTooLargeError as error:
                self._max_bytes = error.n_bytes // 2

    def _post_within_limit(self, key: str, messages: list[bytes], n_before: int) -> int:
        parts = list(_cut(messages, self._max_bytes))
        if len(parts) == 1:
            return self._post("/v1/queries", key, messages, n_before)
        path = f"/v1/queries/part?whole={_digest_as_posted(messages).hex()}&start="
        # A batch that was counted in part could not be mended, so all of it is checked first.
        for start, part in parts:
            self._post(f"{path}{start}&check_only=true", key, part, n_before + start)
        return sum(self._post(f"{path}{at}", key, part, n_before + at) for at, part in parts)

    def _post(self, path: str, key: str, messages: list[bytes], n_before: int) -> int:
        try:
            answer = self._remote.post(path, b"\n".join(messages), key)
        except BodyTooLargeError as error:
            if len(messages) > 1:
                raise
            raise StreamValuerError(
                f"Record {n_before + 1:,} is too large alone. {error}"
            ) from None
        except ConflictError:
            raise
        except InputError as error:
            raise InputError(
                f"In the batch from record {n_before + 1:,} on, {error} Mend the file."
            ) from error
        return len(messages) if answer["duplicate"] else 0


def _cut(messages: list[bytes], max_bytes: float) -> Iterator[tuple[int, list[bytes]]]:
    """Runs within the limit, each with its start. A longer message is a run by itself."""
    start = size = 0
    for at, message in enumerate(messages):
        if at > start and size + len(message) > max_bytes:
            yield start, messages[start:at]
            start, size = at, 0
        size += len(message) + 1
    yield start, messages[start:]


def _digest_as_posted(messages: list[bytes]) -> bytes:
    """What a worker makes of the whole batch. It trims the blanks around records."""
    with suppress(InputError):  # then no worker has ever taken it whole
        messages = split_body(b"\n".join(messages))
    return digest(*messages)
