"""Talking to a running worker."""

import time
from typing import Any, Self

import httpx

from stream_valuer.errors import ConflictError, InputError, StreamValuerError

_CONNECT_ATTEMPTS = 4
_PATIENCE_SECONDS = 300  # for a worker that answers, but is overloaded or not ready


class Remote:
    """Every request that it makes is safe to repeat."""

    def __init__(self, url: str, token: str | None) -> None:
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
        deadline, failures = time.monotonic() + _PATIENCE_SECONDS, 0
        while True:
            try:
                response = self._client.request(method, path, content=body, headers=headers)
            except httpx.TransportError as error:
                failures += 1
                if failures == _CONNECT_ATTEMPTS:
                    raise StreamValuerError(
                        f"Cannot reach a worker at {self._url} ({error}). Start one with "
                        "`stream-valuer serve`, or check --url. The command is safe to run again."
                    ) from error
                time.sleep(0.25 * 2**failures)
                continue
            wait = response.headers.get("Retry-After", "")
            if not wait.isdigit() or time.monotonic() + int(wait) > deadline:
                return self._answer(response)
            time.sleep(int(wait))

    def _answer(self, response: httpx.Response) -> Any:
        try:
            content = response.json()
            if response.is_success:
                return content
            detail = content["detail"]
        except (ValueError, KeyError, TypeError):
            detail = "Is that a stream-valuer worker?"
        kinds = {409: ConflictError, 422: InputError}
        kind = kinds.get(response.status_code, StreamValuerError)
        raise kind(f"{self._url} answered {response.status_code}: {detail}")
