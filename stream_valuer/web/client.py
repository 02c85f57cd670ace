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


class _BodyTooLargeError(StreamValuerError):
    """The worker, or a proxy in front of it, has refused a body for its size."""

    def __init__(self, url: str, n_bytes: int) -> None:
        super().__init__(
            f"{url} answered 413 to a body of {n_bytes:,} bytes. If a proxy stands in front of "
            "the worker, raise its limit, such as nginx's client_max_body_size."
        )
        self.n_bytes = n_bytes


class Remote:
    """A connection to a worker. It retries requests, so each must be safe to repeat."""

    def __init__(self, url: str, token: str | None, *, is_resumable: bool = True) -> None:
        """With `is_resumable`, connection errors say that the command is safe to run again."""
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
                raise _BodyTooLargeError(self._url, len(body))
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
    """Posts a batch whole or, after a 413, in slices that share the batch's idempotency key.

    A worker tracks each record under a key, so a retry may slice the batch differently.
    """

    def __init__(self, remote: Remote) -> None:
        self._remote = remote
        self._max_bytes = math.inf

    def post(self, key: str, messages: list[bytes], n_before: int) -> int:
        """Returns how many of the records the worker had counted already."""
        while True:
            try:
                return self._post_within_limit(key, messages, n_before)
            except _BodyTooLargeError as error:
                self._max_bytes = error.n_bytes // 2

    def _post_within_limit(self, key: str, messages: list[bytes], n_before: int) -> int:
        slices = list(_cut(messages, self._max_bytes))
        if len(slices) == 1:
            return self._post("/v1/queries", key, messages, n_before)
        path = f"/v1/queries/part?whole={_digest_as_posted(messages).hex()}&start="
        # Check every slice first: a half-counted batch could not be corrected and sent again.
        for start, sliced in slices:
            self._post(f"{path}{start}&check_only=true", key, sliced, n_before + start)
        return sum(self._post(f"{path}{at}", key, sliced, n_before + at) for at, sliced in slices)

    def _post(self, path: str, key: str, messages: list[bytes], n_before: int) -> int:
        try:
            answer = self._remote.post(path, b"\n".join(messages), key)
        except _BodyTooLargeError as error:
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
    """Slices within `max_bytes`, each with its start. An oversized message is a slice by itself."""
    start = size = 0
    for at, message in enumerate(messages):
        if at > start and size + len(message) > max_bytes:
            yield start, messages[start:at]
            start, size = at, 0
        size += len(message) + 1
    yield start, messages[start:]


def _digest_as_posted(messages: list[bytes]) -> bytes:
    """The digest that a worker would compute for the whole batch, after trimming each record."""
    with suppress(InputError):  # a worker would have refused the whole, so any digest will do
        messages = split_body(b"\n".join(messages))
    return digest(*messages)
