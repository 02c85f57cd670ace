"""Errors that a user can act on. Each message names the cause, the place and the remedy."""


class StreamValuerError(Exception):
    """The root of every error that stream-valuer raises on purpose."""


class InputError(StreamValuerError, ValueError):
    """A setting, file, document or query cannot be used as it is."""


class NotFoundError(InputError):
    """No document has the given id."""


class ConflictError(InputError):
    """A request contradicts what the store already holds."""


class StoreError(StreamValuerError):
    """The store or its index is missing, damaged, of another format or cannot be written."""


class StoreLockedError(StoreError):
    """Another process has the store open for writing."""


class BrokerError(StreamValuerError):
    """Kafka is unreachable, refuses the worker, or no longer holds what the store needs."""


class StoppedError(StreamValuerError):
    """A long operation gave up because the store is being closed. Nothing is lost."""


def count(number: int, singular: str, plural: str | None = None) -> str:
    """A number with its noun for a message, such as "1 query" or "2,000 queries"."""
    return f"{number:,} {singular if number == 1 else plural or singular + 's'}"
