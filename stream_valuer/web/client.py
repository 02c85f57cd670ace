"""The client of the HTTP API, with which commands talk to a running worker."""

import logging
import math
import re
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, Self

import httpx

from stream_valuer.engine import KeyedBatches, digest
from stream_valuer.errors import ConflictError, InputError, StreamValuerError, count
from stream_valuer.formats.files.reading import are_codes
from stream_valuer.formats.messages.json import split_body

logger = logging.getLogger(__name__)

_CONNECT_ATTEMPTS = 4
_PATIENCE_SECONDS = 300  # for a worker that answers, but is overloaded or not ready
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.25, 8
_GATEWAY_CODES = (502, 503, 504)  # what a proxy answers while its worker is away
# The keys of a served query that release 1.1 ignores, so that it would count a page as a query.
_NEWER_THAN_1_1 = re.compile(rb'"(?:_piece|vote)":|^\{"ranking":.*"grade":')


class _BodyTooLargeError(StreamValuerError):
    """The worker, or a proxy in front of it, has refused a body for its size."""

    def __init__(self, url: str, n_bytes: int) -> None:
        super().__init__(
            f"{url} answered 413 to a body of {n_bytes:,} bytes. If a proxy stands in front of "
            "the worker, raise its limit, such as nginx's client_max_body_size."
        )
        self.n_bytes = n_bytes


class _NoRouteError(StreamValuerError):
    """The worker is of an earlier release, or is no worker."""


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
        kinds = {409: ConflictError, 422: InputError}
        kind = kinds.get(response.status_code, StreamValuerError)
        if response.status_code == 404 and detail == "Not Found":
            kind = _NoRouteError
            detail = f"It has no {response.url.path}. Check --url, or upgrade the worker."
        raise kind(f"{self._url} answered {response.status_code}: {detail}")


def worker_embeds(url: str | None, token: str | None) -> bool | None:
    """Whether the store behind `url` embeds text. None if it cannot be asked."""
    if url:
        with suppress(StreamValuerError), Remote(url, token) as remote:
            return remote.get("/v1/status")["embedder"] is not None
    return None


class ClassCodes:
    """Finds out whether a store's labels are class codes. Only a file with class names asks."""

    def __init__(self, url: str | None, token: str | None) -> None:
        """`url` is None for a store behind Kafka, which cannot be asked."""
        self._url, self._token = url, token

    def are_kept(self, class_names: Sequence[str]) -> bool:
        return self._labels is None or are_codes(self._labels, class_names)

    @cached_property
    def _labels(self) -> set[str] | None:
        """None for regression, whose targets are the codes."""
        if self._url is None:
            logger.warning(
                "The file's class codes are sent as their names. If the store's labels are the "
                "codes, they will match nothing: pass --class-codes."
            )
            return set()
        with Remote(self._url, self._token) as remote:
            if remote.get("/v1/status")["game"]["task"] == "regression":
                return None
            try:
                return set(remote.get("/v1/labels")["labels"])
            except _NoRouteError:
                return _labels_of_documents(remote)


def _labels_of_documents(remote: Remote) -> set[str]:
    """The slow way, for a worker of release 1.1 or before."""
    labels: set[str] = set()
    offset = 0
    while page := remote.get(f"/v1/values?limit=10000&offset={offset}")["values"]:
        labels.update(filter(None, (document.get("label") for document in page)))
        offset += len(page)
    return labels


def send_to_worker(batches: KeyedBatches, url: str, token: str | None) -> str:
    n_repeated = 0
    with batches.advising(), Remote(url, token, is_resumable=False) as remote:
        poster, is_checked = _Poster(remote), False
        for key, messages in batches:
            if not is_checked and any(map(_is_newer_record, messages)):
                _refuse_older_worker(remote, url)
                is_checked = True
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


def _is_newer_record(message: bytes) -> bool:
    is_served = message.startswith((b'{"ranking":', b'{"query_id":'))
    return is_served and _NEWER_THAN_1_1.search(message) is not None


def _refuse_older_worker(remote: Remote, url: str) -> None:
    served = remote.get("/v1/status").get("served")
    if served and "normalize_urls" not in served:  # a setting that came with those keys
        raise InputError(
            f"The worker at {url} runs release 1.1, which would misread this log's pages, "
            "impressions, spans, votes or grades of whole answers. Upgrade the worker."
        )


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
