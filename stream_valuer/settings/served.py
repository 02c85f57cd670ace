"""How served rankings and their feedback are read, joined and valued."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from stream_valuer.errors import InputError
from stream_valuer.settings.base import Settings, setting

NO_OWNER = "(no owner)"


@dataclass(frozen=True)
class ServedSettings(Settings):
    """Served rankings. How feedback counts and who owns a document; a store keeps these."""

    owner_pattern: str | None = setting(
        None, "A regular expression whose first group finds the owner in a document's id."
    )
    feedback_window: float = setting(
        86_400.0, "Most seconds between a query and its feedback.", "seconds"
    )
    position_bias: float = setting(
        0.0, "Count a click at rank r as r to this power; 0 is off, and 1 is usual."
    )
    position_clip: float = setting(20.0, "The most that one such click may count.", "positive")
    normalize_urls: bool = setting(
        False, "Ignore tracking parameters, www, http and a last slash in ids that are addresses."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        try:
            is_power = 0 <= self.position_bias <= 10
        except TypeError:
            is_power = False
        if not is_power:
            raise InputError(f"position_bias must be from 0 to 10, not {self.position_bias!r}.")
        object.__setattr__(self, "position_bias", float(self.position_bias))
        if self.position_clip < 1:
            raise InputError(f"position_clip must be at least 1, not {self.position_clip:g}.")
        try:
            re.compile(self.owner_pattern or "")
        except (re.error, TypeError) as error:
            raise InputError(
                f"owner_pattern {self.owner_pattern!r} is not a regular expression: {error}. "
                "For the part of an id before a slash, write '^([^/]+)/'."
            ) from None

    def owner_of(self, document_id: str) -> str:
        """A document's owner by `owner_pattern`, or `NO_OWNER` if the id does not match.

        The owner is the first non-empty group, or the whole match if the pattern has no groups.
        """
        found = re.search(self.owner_pattern, document_id) if self.owner_pattern else None
        return next(filter(None, found.groups() or [found[0]]), NO_OWNER) if found else NO_OWNER


@dataclass(frozen=True)
class TrafficSettings(Settings):
    """Logs. Which records count. A field is a path, such as hits.id; repeat it for other shapes."""

    action: tuple[str, ...] = setting(
        (),
        "NAME=GRADE of an event that is feedback, or NAME=impression; may be repeated. "
        "By default click=1.",
    )
    spans: Literal["retrievers", "rerankers"] = setting(
        "retrievers", "Which OpenTelemetry spans are queries."
    )
    evaluation: str | None = setting(
        None, "The name of the gen_ai.evaluation.result events whose score grades an answer."
    )
    ranking_field: tuple[str, ...] = setting((), "The path to the served ids, such as hits.id.")
    query_id_field: tuple[str, ...] = setting((), "The path to the query's id, in any record.")
    time_field: tuple[str, ...] = setting((), "The path to a record's time.")
    text_field: tuple[str, ...] = setting((), "The path to a query's text.")
    relevant_field: tuple[str, ...] = setting((), "The path to a query's relevant ids.")
    label_field: tuple[str, ...] = setting((), "The path to a query's label.")
    document_id_field: tuple[str, ...] = setting((), "The path to the document in feedback.")
    grade_field: tuple[str, ...] = setting((), "The path to a grade, or to whether it is a click.")
    action_field: tuple[str, ...] = setting((), "The path to an event's name, for --action.")
    rank_field: tuple[str, ...] = setting((), "The path to the rank of an impression or a hit.")
    score_field: tuple[str, ...] = setting((), "The path to a retriever's score; highest is first.")
    offset_field: tuple[str, ...] = setting((), "The path to how many results precede a page.")
    vote_field: tuple[str, ...] = setting((), "The path to a vote on the whole answer.")
    ignore_field: tuple[str, ...] = setting((), "A path that is not to be read, whatever its name.")
    grade_scale: str | None = setting(None, "LOW:HIGH of the log's grades, such as 1:5.")

    def __post_init__(self) -> None:
        super().__post_init__()
        _ = self.grades, self.scale  # so that a bad one is refused at once

    @cached_property
    def grades(self) -> dict[str, float | None]:
        """The grade of each action that --action names, or None for an impression."""
        return dict(map(_parse_action, self.action))

    @cached_property
    def scale(self) -> tuple[float, float] | None:
        """The grades that count as 0 and as 1."""
        if self.grade_scale is None:
            return None
        found = re.fullmatch(r"(-?\d+(?:\.\d+)?)(?::|-|\.\.| to )(\d+(?:\.\d+)?)", self.grade_scale)
        if not found or float(found[1]) >= float(found[2]):
            raise InputError(
                f"grade_scale must be LOW:HIGH, such as 1:5, not {self.grade_scale!r}."
            )
        return float(found[1]), float(found[2])

    @cached_property
    def paths(self) -> dict[str, tuple[str, ...]]:
        """Those that were given, by the name of their field."""
        names = (name for name in self.__dataclass_fields__ if name.endswith("_field"))
        return {name[: -len("_field")]: paths for name in names if (paths := getattr(self, name))}


@dataclass(frozen=True)
class SourceSettings(Settings):
    """Sources. Your own Kafka topics, and where the schemas of Avro and framed JSON are."""

    source: tuple[str, ...] = setting(
        (), "TOPIC[:FORMAT] to read as it is, as native, ubi or otlp; may be repeated."
    )
    schema_registry: str | None = setting(None, "The registry's URL.")
    schema_registry_auth: str | None = setting(None, "USER:PASSWORD for it.", secret=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.schema_registry and not re.match(r"https?://[^@]+$", self.schema_registry):
            raise InputError(
                "schema_registry must be a URL such as https://registry:8081. "
                "A user and password go in schema_registry_auth."
            )
        if self.schema_registry_auth and ":" not in self.schema_registry_auth:
            raise InputError("schema_registry_auth must be USER:PASSWORD.")


def _parse_action(action: str) -> tuple[str, float | None]:
    name, _, grade = action.rpartition("=")
    if name and grade == "impression":
        return name, None
    if not (name and re.fullmatch(r"\d+\.?\d*|\.\d+", grade) and float(grade) <= 1):
        raise InputError(
            f"action must be NAME=GRADE with a grade from 0 to 1, such as click=1, not {action!r}."
        )
    return name, float(grade)
