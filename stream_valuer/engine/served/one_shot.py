"""Values of served queries with no store: from joined records to a report, with its warnings."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pyarrow as pa

from stream_valuer.engine.results.report import Coverage, Report
from stream_valuer.engine.served.join import Joined, join
from stream_valuer.engine.served.rankings import Grouped
from stream_valuer.engine.served.values import value_rankings
from stream_valuer.errors import InputError
from stream_valuer.games.types import RowAttributes
from stream_valuer.model.arrays import Flags
from stream_valuer.model.corpus import ABSENT, Corpus, Names
from stream_valuer.model.ids import IdTable, nearest_id
from stream_valuer.model.records import Change
from stream_valuer.model.served_corpus import NO_LABEL
from stream_valuer.model.traffic import TEXT, Records, Timing, as_list
from stream_valuer.settings.game import Game
from stream_valuer.settings.served import NO_OWNER, ServedSettings
from stream_valuer.store.tally import RunningTally, Tally


@dataclass
class QuerySum:
    """The sum over some queries."""

    tally: RunningTally | Tally = field(default_factory=RunningTally)
    n_labelled: int = 0
    n_unranked: int = 0
    unranked: int | None = None  # one such document

    @classmethod
    def of(
        cls,
        joined: Joined,
        game: Game,
        settings: ServedSettings,
        attributes: RowAttributes,
        labels: Names,
    ) -> Self:
        rankings, unranked = joined.graded(game.k), joined.unranked()
        tally = value_rankings(rankings, game, settings, attributes, labels).tally()
        n_labelled = len(rankings.labels) - rankings.labels.null_count
        return cls(tally, n_labelled, len(unranked), int(unranked[0]) if len(unranked) else None)

    def add(self, other: "QuerySum") -> None:
        assert isinstance(self.tally, RunningTally)
        self.tally.add(other.tally)
        self.n_labelled += other.n_labelled
        self.n_unranked += other.n_unranked
        self.unranked = other.unranked if self.unranked is None else self.unranked


@dataclass(frozen=True)
class DocumentList:
    """All ids that some logs name, by number, after those of the catalog."""

    ids: pa.Array
    catalog: Sequence[Change]
    labels: list[str] | None
    owners: list[str] | None

    @classmethod
    def of(cls, ids: pa.Array, catalog: Sequence[Change], settings: ServedSettings) -> Self:
        n_unlisted, labels, owners = len(ids) - len(catalog), None, None
        if any(each.label for each in catalog):
            labels = [each.label or NO_LABEL for each in catalog] + [NO_LABEL] * n_unlisted
        if settings.owner_pattern or any(each.owner for each in catalog):
            given: list[str | None] = [each.owner for each in catalog]
            given += [None] * n_unlisted
            pairs = zip(as_list(ids), given, strict=True)
            owners = [owner or settings.owner_of(document_id) for document_id, owner in pairs]
        return cls(ids, catalog, labels, owners)

    def attributes(self, *, for_owners: bool) -> tuple[RowAttributes, Names]:
        """What the games need to know of each document, and the names of the labels."""
        labels, owners = Names(self.labels or ()), Names(self.owners or ())
        label_of = np.full(len(self.ids), ABSENT, np.int32)
        label_of = labels.find_all(self.labels) if self.labels else label_of
        owner_of = owners.find_all(self.owners) if self.owners and for_owners else None
        return RowAttributes(label_of, np.zeros(0), owner_of, len(owners.texts)), labels

    def report(self, total: QuerySum, is_served: Flags, game: Game) -> tuple[Report, list[str]]:
        """The values of the catalog's and the served documents, and warnings."""
        n_listed = len(self.catalog)
        kept = np.flatnonzero(is_served | (np.arange(len(is_served)) < n_listed))
        if not len(kept):
            raise InputError("Every ranking is empty, so there is no document to value.")
        if total.n_labelled and not self.labels:
            raise InputError(
                "Queries have labels, but no document has. Give a catalog with labels."
            )
        ids, texts = as_list(self.ids.take(kept)), None
        labels, owners = (
            each and [each[n] for n in kept.tolist()] for each in (self.labels, self.owners)
        )
        if any(each.text for each in self.catalog):
            texts = pa.array(
                [each.text for each in self.catalog] + [None] * (len(ids) - n_listed), TEXT
            )
        corpus, tally = Corpus.first(ids, labels, owners, texts), RunningTally(total.tally)
        all_owners = Names(self.owners or ())
        for name in list(tally.columns):
            if name.startswith("owner"):
                kept_owners = all_owners.find_all(corpus.owners.texts)
                tally.columns[name] = tally.column(name, len(all_owners.texts))[kept_owners]
            else:
                tally.columns[name] = tally.column(name, len(self.ids))[kept]
        n_queries = tally.sums.queries
        report = Report(corpus, tally, Coverage(n_queries, n_queries - total.n_labelled), game)
        return report, self._warnings(total, corpus, tally)

    def _warnings(self, total: QuerySum, corpus: Corpus, tally: RunningTally) -> list[str]:
        ids, n_listed, warnings = corpus.ids.texts, len(self.catalog), []
        if total.unranked is not None:
            example = self.ids[total.unranked].as_py()
            nearest, likely = nearest_id(example, ids[:100_000])
            warnings.append(
                f"Relevant ids that their query did not rank earn nothing: {total.n_unranked:,}, "
                f"such as {example!r}."
                + (f" It is like {nearest!r}: {likely}." if nearest not in (None, example) else "")
            )
        if total.n_labelled:
            warnings.append(
                "The values are not exact, since unserved documents may have a query's label too."
            )
        if not tally.column("squares", len(ids)).any():
            warnings.append("No served document is relevant to any query, so every value is 0.")
        if corpus.owners.texts == [NO_OWNER]:
            warnings.append(f"The owner pattern matches no id, such as {ids[0]!r}. Correct it.")
        if 0 < n_listed < len(ids):
            warnings.append(
                f"Served documents that the catalog lacks: {len(ids) - n_listed:,}, "
                f"such as {ids[n_listed]!r}."
            )
        return warnings


def value_records(
    records: Records,
    game: Game,
    settings: ServedSettings,
    catalog_of: Callable[[list[str]], Sequence[Change]] | None = None,
) -> tuple[Report, list[str]]:
    """For queries that are in memory. `catalog_of` describes the served ids, in their order."""
    if not len(records):
        raise InputError("There are no served queries. Values are a mean over at least one.")
    documents = IdTable()
    records, n_served = records.numbered("ranking", documents.add), len(documents)
    catalog = catalog_of(as_list(documents.ids())) if catalog_of else ()
    records = records.numbered("judged", documents.add).timed(0.0, Timing.READING)
    listed = DocumentList.of(documents.ids(), catalog, settings)
    joined = join(Grouped(records, listed.ids.take), settings.feedback_window)
    total = QuerySum.of(joined, game, settings, *listed.attributes(for_owners=True))
    return listed.report(total, np.arange(len(documents)) < n_served, game)
