"""The index of the live path."""

from dataclasses import dataclass
from typing import Literal

from stream_valuer.settings.base import Settings, setting

IndexKind = Literal["annoy", "lsh", "flat", "faiss", "auto", "default"]


@dataclass(frozen=True)
class IndexSettings(Settings):
    """Index. Which index the live path searches, and how well."""

    index: IndexKind = setting(
        "default", "The index; auto takes the fastest, and default annoy if that beats a scan."
    )
    recall: float = setting(0.95, "Share of the true K* neighbours to find.", "share")
    delta: float = setting(0.1, "For lsh: chance that a query misses a neighbour.", "chance")
    index_memory_mb: int = setting(4096, "For lsh: the most memory for its tables.", "count")
