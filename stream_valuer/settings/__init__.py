"""All settings, each declared once.

Each field of a settings class becomes a flag, a `STREAM_VALUER_*` variable and a TOML key. This
package imports nothing heavy, so that `--help` stays quick.
"""

from stream_valuer.settings.base import Settings
from stream_valuer.settings.files import FileSettings
from stream_valuer.settings.game import Game, Method, Metric, Sampling, Stopping, Task, Weights
from stream_valuer.settings.kafka import KafkaSettings
from stream_valuer.settings.results import Payee, PayoutRule, PayoutSettings, SpanSettings
from stream_valuer.settings.served import ServedSettings, SourceSettings, TrafficSettings
from stream_valuer.settings.store import (
    IndexKind,
    IndexSettings,
    JournalSettings,
    PeriodLength,
    StoreSettings,
    Tail,
)
from stream_valuer.settings.worker import ServeSettings

__all__ = [
    "FileSettings",
    "Game",
    "IndexKind",
    "IndexSettings",
    "JournalSettings",
    "KafkaSettings",
    "Method",
    "Metric",
    "Payee",
    "PayoutRule",
    "PayoutSettings",
    "PeriodLength",
    "Sampling",
    "ServeSettings",
    "ServedSettings",
    "Settings",
    "SourceSettings",
    "SpanSettings",
    "Stopping",
    "StoreSettings",
    "Tail",
    "Task",
    "TrafficSettings",
    "Weights",
]
