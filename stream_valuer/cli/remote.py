"""Talking to a running worker."""

import time
from typing import Any, Self

import httpx

from stream_valuer.cli.screen import warn
from stream_valuer.errors import ConflictError, InputError, StreamValuerError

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
                    warn(f"{self._url} answered {response.status_code}. Trying again.")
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
