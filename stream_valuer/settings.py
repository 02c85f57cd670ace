"""Every setting, once: a field here is a flag, a `STREAM_VALUER_*` variable and a TOML key.

This module imports nothing heavy, so that `--help` stays quick.
"""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args, get_origin

from stream_valuer.errors import InputError
from stream_valuer.limits import MAX_NEIGHBORS

T = TypeVar("T")

Metric = Literal["euclidean", "cosine", "dot"]
Task = Literal["classification", "regression"]
Weights = Literal["uniform", "dcg", "distance"]
Method = Literal["auto", "exact", "sampled"]
Stopping = Literal["bennett", "hoeffding", "heuristic"]
IndexKind = Literal["annoy", "lsh", "flat", "faiss", "auto"]
Tail = Literal["far", "head", "paper"]
PeriodLength = Literal["day", "hour", "month"]
Payee = Literal["auto", "owner", "document"]
PayoutRule = Literal["positive", "affine"]

# A test and the words for what it accepts.
_RANGES: dict[str, tuple[Callable[[Any], bool], str]] = {
    "count": (lambda x: x >= 1 and x % 1 == 0, "a whole number from 1"),
    "whole": (lambda x: 0 <= x < 2**63 and x % 1 == 0, "a whole number from 0"),
    "port": (lambda x: 0 <= x <= 65_535, "a port from 0 to 65535"),
    "positive": (lambda x: 0 < x < math.inf, "above 0"),
    "seconds": (lambda x: 0 <= x < 1e9, "a number of seconds from 0"),
    "share": (lambda x: 0 < x <= 1, "above 0 and at most 1"),
    "chance": (lambda x: 0 < x < 1, "between 0 and 1"),
}


def setting(default: T, help: str, within: str | None = None, *, secret: bool = False) -> T:
    """A field with its help text and the name of its range."""
    metadata = {"help": help, "within": within, "secret": secret}
    return field(default=default, repr=not secret, metadata=metadata)


@dataclass(frozen=True)
class Settings:
    """A group of settings that checks itself. A group's docstring starts with its title."""

    def __post_init__(self) -> None:
        for spec in fields(self):
            value: Any = getattr(self, spec.name)
            if get_origin(spec.type) is Literal and value not in get_args(spec.type):
                choices = ", ".join(get_args(spec.type))
                raise InputError(f"{spec.name} must be one of {choices}, not {value!r}.")
            if value is None and spec.default is None:
                continue
            if spec.type is bool:
                if value not in (True, False):
                    raise InputError(f"{spec.name} must be true or false, not {value!r}.")
                object.__setattr__(self, spec.name, bool(value))
            if within := spec.metadata["within"]:
                accepts, words = _RANGES[within]
                is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
                if not (is_number and accepts(value)):
                    raise InputError(f"{spec.name} must be {words}, not {value!r}.")
                # NumPy's scalars would not survive the manifest's JSON.
                object.__setattr__(
                    self, spec.name, int(value) if spec.type is int else float(value)
                )


@dataclass(frozen=True)
class Game(Settings):
    """Game. What a coalition of documents is worth for one query."""

    k: int = setting(5, "How many nearest documents answer a query.", "count")
    metric: Metric = setting("euclidean", "How distance is measured.")
    task: Task = setting("classification", "Whether labels are classes or numbers.")
    weights: Weights = setting("uniform", "How the K nearest documents share the answer.")
    analyst: bool = setting(False, "Give the analyst, who runs the search, a share too.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.k > MAX_NEIGHBORS:
            raise InputError(f"k must be at most {MAX_NEIGHBORS:,}, not {self.k:,}.")

    @property
    def is_linear(self) -> bool:
        """Whether the utility is a fixed weighted sum of relevances."""
        return self.task == "classification" and self.weights != "distance"


@dataclass(frozen=True)
class Sampling(Settings):
    """Sampling. How games without a fast exact algorithm are valued."""

    method: Method = setting("auto", "Exact or sampled values; auto chooses by estimated cost.")
    sample_epsilon: float | None = setting(
        None, "Largest error of a sampled value; by default 1% of the utility's range.", "positive"
    )
    sample_delta: float = setting(0.05, "Chance that a sampled value errs by more.", "chance")
    stopping: Stopping = setting("bennett", "The rule for the number of permutations.")
    seed: int = setting(0, "Seed for sampling.", "whole")


@dataclass(frozen=True)
class IndexSettings(Settings):
    """Index. Which index the live path searches, and how well."""

    index: IndexKind = setting("annoy", "The index; auto measures them and takes the fastest.")
    recall: float = setting(0.95, "Share of the true K* neighbours to find.", "share")
    delta: float = setting(0.1, "For lsh: chance that a query misses a neighbour.", "chance")
    index_memory_mb: int = setting(4096, "For lsh: the most memory for its tables.", "count")


@dataclass(frozen=True)
class StoreSettings(Settings):
    """Store. How a store values and keeps its stream. Fixed by `init`."""

    epsilon: float = setting(0.01, "Live values see max(K, 1/epsilon) documents.", "share")
    tail: Tail = setting("far", "What live values do about the other documents.")
    period: PeriodLength = setting("day", "Totals are kept per UTC period of this length.")
    keep_periods: int = setting(100, "Past so many periods, the oldest become months.", "count")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.epsilon < 1 / MAX_NEIGHBORS:
            raise InputError(
                f"epsilon must be at least {1 / MAX_NEIGHBORS}, not {self.epsilon}: "
                f"K* is limited to {MAX_NEIGHBORS:,}. Settling gives exact values."
            )

    def n_neighbors(self, game: Game) -> int:
        """K*: how many documents the live path fetches for a query."""
        return max(game.k, math.ceil(round(1 / self.epsilon, 9)))


@dataclass(frozen=True)
class JournalSettings(Settings):
    """Journal. How unsettled queries are kept. May differ from run to run."""

    segment_queries: int = setting(8192, "Queries that are settled in one step.", "count")
    journal_limit_mb: float = setting(
        4096, "Past this size of unsettled queries, the oldest are sealed.", "positive"
    )


@dataclass(frozen=True)
class SpanSettings(Settings):
    """Span. Which periods an answer covers."""

    since: str | None = setting(None, "The first month, day or hour to cover, in UTC.")
    until: str | None = setting(None, "The first month, day or hour to leave out.")


@dataclass(frozen=True)
class PayoutSettings(Settings):
    """Payout. How a budget is split."""

    by: Payee = setting("auto", "Who is paid; auto is owners if there are any.")
    rule: PayoutRule = setting("positive", "Whether negative values get nothing, or are charged.")
    base: str = setting("0", "For affine: the part of the budget that is shared equally.")


@dataclass(frozen=True)
class FileSettings(Settings):
    """Files. How to read a file whose layout cannot be told from its content."""

    id_column: str | None = setting(None, "The column with ids.")
    vector_column: str | None = setting(None, "The column with vectors, or the prefix of several.")
    text_column: str | None = setting(None, "The column with text.")
    label_column: str | None = setting(None, "The column with labels.")
    owner_column: str | None = setting(None, "The column with owners.")
    target_column: str | None = setting(None, "The column with regression targets.")
    relevant_column: str | None = setting(None, "The column with relevant document ids.")
    time_column: str | None = setting(None, "The column with query times.")
    encoding: str | None = setting(None, "The text encoding, such as cp1252.")
    delimiter: str | None = setting(None, "The character between the cells of a CSV file.")
    split: str = setting("test", "For a BEIR folder: which qrels file to read.")


@dataclass(frozen=True)
class KafkaSettings(Settings):
    """Kafka. Where the broker is and how to sign in."""

    kafka: str | None = setting(None, "Brokers, as HOST:PORT[,HOST:PORT].")
    topic: str = setting("queries", "The topic with queries.")
    group: str = setting("stream-valuer", "The consumer group; it also names the own topics.")
    kafka_security: Literal["plaintext", "ssl", "sasl_plaintext", "sasl_ssl"] = setting(
        "plaintext", "The security protocol."
    )
    kafka_mechanism: Literal["plain", "scram-sha-256", "scram-sha-512"] = setting(
        "plain", "The SASL mechanism."
    )
    kafka_username: str | None = setting(None, "The SASL user.")
    kafka_password: str | None = setting(None, "The SASL password.", secret=True)
    kafka_ca_file: Path | None = setting(None, "The authority that signed the broker's key.")
    kafka_cert_file: Path | None = setting(None, "The client's certificate, for mutual TLS.")
    kafka_key_file: Path | None = setting(None, "The client's key, for mutual TLS.")
    kafka_option: tuple[str, ...] = setting(
        (), "NAME=VALUE for kafka-python's clients; may be repeated.", secret=True
    )
    kafka_wait: float = setting(15, "Seconds to wait for a broker at start-up.", "seconds")
    publish_every: float = setting(10, "Seconds between snapshots sent to Kafka.", "positive")


@dataclass(frozen=True)
class ServeSettings(Settings):
    """Worker. How a worker listens, and when its periodic jobs run."""

    host: str = setting("127.0.0.1", "The address to listen on.")
    port: int = setting(8000, "The port to listen on; 0 takes a free one.", "port")
    token: str | None = setting(None, "Bearer token for all data and writes.", secret=True)
    read_token: str | None = setting(None, "A second token that can only read.", secret=True)
    allow_anonymous: bool = setting(False, "Listen beyond loopback without a token.")
    settle_every: float = setting(60, "Seconds between exact re-sorts; 0 is never.", "seconds")
    snapshot_every: float = setting(300, "Seconds between snapshot files; 0 is never.", "seconds")
    keep_snapshots: int = setting(12, "How many snapshot files to keep.", "count")
    rebuild_share: float = setting(
        0.1, "Rebuild the index once this share of the corpus has changed.", "positive"
    )
    max_pending_mb: float = setting(
        128, "Request bodies in hand past which writes get a 429.", "positive"
    )
    log_format: Literal["text", "json"] = setting("text", "How logs are written.")
