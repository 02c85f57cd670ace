"""Which values a reader gets, and what is done with them."""

from dataclasses import dataclass
from typing import Literal

from stream_valuer.settings.base import Settings, setting

Payee = Literal["auto", "owner", "document"]
PayoutRule = Literal["positive", "affine"]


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
