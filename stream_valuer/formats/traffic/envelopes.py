"""Take the records out of a message that wraps them, such as `{"data": [...]}`."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

from stream_valuer.formats.fields.names import plain
from stream_valuer.formats.traffic import names
from stream_valuer.formats.traffic.otlp import read_otlp
from stream_valuer.formats.traffic.raw import Outcome, follow
from stream_valuer.model.traffic import Usage
from stream_valuer.settings.served import TrafficSettings

_BULK_ACTIONS = ("index", "create")
_WRAPPING = {"_source", "hits", "resourceSpans", "resourceLogs", *_BULK_ACTIONS}


class Envelopes:
    """Opens messages, and keeps what it learns about them."""

    def __init__(self, settings: TrafficSettings, *, is_file: bool) -> None:
        self._settings, self._is_file = settings, is_file
        self.paths: set[str] = set()  # at which records lay; a flag's path may start with one
        self.usage = Usage()

    def open(self, record: dict[str, Any]) -> Iterator[Outcome]:
        """The records in a parsed message. Most messages are one record themselves."""
        if not record.keys().isdisjoint(_WRAPPING) and (found := self._open_export(record)):
            yield from found[0]
        elif (key := self._list_of_records(record)) is not None:
            self.paths.add(key)
            self._check_whole(record.get("has_more") is True, "says that it has more")
            yield from follow(record, key)
        elif self._is_file and not self._settings.ranking_field and _is_map_of_rankings(record):
            yield from ({"id": key, "ranking": ranking} for key, ranking in record.items())
        else:
            yield record

    def _open_export(self, record: dict[str, Any]) -> tuple[Iterable[Outcome]] | None:
        """OpenTelemetry's requests, and the dumps and replies of a search engine."""
        if "resourceSpans" in record or "resourceLogs" in record:
            return (read_otlp(record, self._settings, self.usage),)
        if len(record) == 1 and any(isinstance(record.get(key), dict) for key in _BULK_ACTIONS):
            return ([],)
        if isinstance(source := record.get("_source"), dict):
            self.paths.add("_source")
            return ([source],)
        hits = follow(record, "hits.hits._source") if "took" in record or len(record) == 1 else None
        if not (isinstance(hits, list) and all(map(self._is_record, hits))):
            return None
        self.paths.add("hits.hits._source")
        total = follow(record, "hits.total.value") or follow(record, "hits.total")
        if isinstance(total, int):
            self._check_whole(total > len(hits), f"holds {len(hits):,} of {total:,} hits")
        return (hits,)

    def _list_of_records(self, record: dict[str, Any]) -> str | None:
        """The path to the one list whose items are records, unless this is a record itself."""
        lists = _lists_of_objects(record)
        if not lists and self._is_file and not any(map(names.has_role, record)):
            for key, cell in record.items():
                if type(cell) is dict and not self._has_query_id(cell):
                    lists |= {f"{key}.{at}": each for at, each in _lists_of_objects(cell).items()}
        if not lists or self._has_query_id(record):
            return None
        if any(plain(key) in ("eventname", "actionname") for key in record):
            return None  # an event, whose lists are its parameters
        paths = [
            path
            for path, items in lists.items()
            if all(type(item) is dict for item in items)
            and any(self._is_record(item, path) for item in items[:8])
            and not _are_hits(record, path, items[0])
        ]
        return paths[0] if len(paths) == 1 else None

    def _has_query_id(self, record: dict[str, Any]) -> bool:
        flagged = (follow(record, path) for path in self._settings.query_id_field)
        return any(cell is not None and not isinstance(cell, list) for cell in flagged) or any(
            plain(key) in ("queryid", "ranking") for key in record
        )

    def _is_record(self, item: Any, key: str = "") -> bool:
        """Whether an item of a list is a query or an event, and not just a hit."""
        if not isinstance(item, dict):
            return False
        flags = (*self._settings.query_id_field, *self._settings.action_field)
        if any(
            follow(item, path.removeprefix(f"{key}.")) is not None for path in flags if path != "id"
        ):
            return True
        keys = {names.key_of(each) for each in item}
        lists = {names.key_of(each) for each, cell in item.items() if isinstance(cell, list)}
        telling = (*names.USUAL["query_id"], *names.USUAL["ranking"], *names.USUAL["action"])
        return not (keys.isdisjoint(telling) and lists.isdisjoint(names.USUAL["ranking_weak"]))

    def _check_whole(self, is_partial: bool, how: str) -> None:
        if is_partial:
            self.usage.warnings.add(f"a reply {how}. Export every page, or records are missing.")


def _lists_of_objects(record: dict[str, Any]) -> dict[str, list[Any]]:
    return {
        key: cell
        for key, cell in record.items()
        if type(cell) is list and cell and type(cell[0]) is dict
    }


def _are_hits(record: dict[str, Any], key: str, item: dict[str, Any]) -> bool:
    """Whether a list is the results of the search around it, which each repeat its id."""
    is_search = "id" in record and names.key_of(key) in names.USUAL["ranking_weak"]
    return is_search and any(cell == record["id"] for cell in item.values())


def _is_map_of_rankings(record: dict[str, Any]) -> bool:
    """As pytrec_eval and ranx keep a run: for each query id, a score for each document.

    A list for each query id will do too, if the keys look like ids by having a digit.
    """
    if all(type(cell) is list for cell in record.values()):
        has_ids = all(re.search(r"\d", key) and not names.has_role(key) for key in record)
        return has_ids and any(record.values())
    return (
        any(record.values())
        and all(type(cell) is dict for cell in record.values())
        and not any(names.has_role(key) or plain(key) in names.WRAPPERS for key in record)
        and all(type(each) in (int, float) for cell in record.values() for each in cell.values())
        and not any(map(names.has_role, next(filter(None, record.values()))))
    )
