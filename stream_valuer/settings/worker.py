"""Settings of a running worker."""

from dataclasses import dataclass
from typing import Literal

from stream_valuer.settings.base import Settings, setting


@dataclass(frozen=True)
class ServeSettings(Settings):
    """Worker. How a worker listens, and when its periodic jobs run."""

    host: str = setting("127.0.0.1", "The address to listen on.")
    port: int = setting(8000, "The port to listen on; 0 takes a free one.", "port")
    token: str | None = setting(None, "Bearer token for all data and writes.", secret=True)
    read_token: str | None = setting(None, "A second token that can only read.", secret=True)
    allow_anonymous: bool = setting(False, "Listen beyond loopback without a token.")
    settle_every: float = setting(60, "Seconds between exact re-sorts; 0 is never.", "seconds")
    snapshot_every: float = setting(300, "Seconds between value files; 0 is never.", "seconds")
    keep_snapshots: int = setting(12, "How many value files to keep.", "count")
    rebuild_share: float = setting(
        0.1, "Rebuild the index once this share of the corpus has changed.", "positive"
    )
    max_pending_mb: float = setting(
        128, "Request bodies in hand past which writes get a 429.", "positive"
    )
    keep_alive: float = setting(
        75, "Seconds that an idle connection stays open; keep it above a proxy's.", "positive"
    )
    log_format: Literal["text", "json"] = setting("text", "How logs are written.")
