"""Settings of a store: its index, its live values, its periods and its journal."""

import math
from dataclasses import dataclass
from typing import Literal

from stream_valuer.errors import InputError
from stream_valuer.model.limits import MAX_NEIGHBORS
from stream_valuer.settings.base import Settings, setting
from stream_valuer.settings.game import Game

IndexKind = Literal["annoy", "lsh", "flat", "faiss", "auto", "default"]

Tail = Literal["far", "head", "paper"]
PeriodLength = Literal["day", "hour", "month"]


@dataclass(frozen=True)
class IndexSettings(Settings):
    """Index. Which index the live path searches, and how well."""

    index: IndexKind = setting(
        "default", "The index; auto takes the fastest, and default annoy if that beats a scan."
    )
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
    keep_query_text: bool = setting(False, "Keep queries' text, which may be personal, to explain.")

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
    max_served_documents: int = setting(
        10_000_000, "Reject a served query that would add documents beyond so many.", "count"
    )
