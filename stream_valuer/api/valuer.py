"""The streaming engine for Python programs."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from decimal import Decimal
from pathlib import Path
from typing import Any, Self

from numpy.typing import ArrayLike

from stream_valuer.api import frames
from stream_valuer.api.arguments import refuse_rest, take
from stream_valuer.api.values import Values, values_of
from stream_valuer.api.wording import naming_arguments
from stream_valuer.engine import (
    Engine,
    IdempotencyKey,
    Span,
    StoreSpec,
    create_store,
    digests_of,
    make_statement,
)
from stream_valuer.formats.memory import (
    change_from_values,
    deletion_of,
    documents_from_arrays,
    queries_from_arrays,
)
from stream_valuer.model.corpus import ABSENT
from stream_valuer.model.records import Players
from stream_valuer.settings import (
    Game,
    IndexSettings,
    JournalSettings,
    Payee,
    PayoutRule,
    PayoutSettings,
    Sampling,
    StoreSettings,
)


class Valuer:
    """A store, open in this process. Threads may share it.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     with Valuer.create(folder, [[1], [2], [3]], ["a", "b", "a"], k=1) as valuer:
    ...         valuer.add_queries([[0]], ["a"])
    ...         valuer.settle()
    ...         valuer.values().values.round(3).tolist()
    1
    1
    [0.833, -0.167, 0.333]
    """

    @naming_arguments()
    def __init__(
        self, directory: str | os.PathLike[str], *, read_only: bool = False, **settings: Any
    ) -> None:
        """Open a store. A read-only one works beside a writer, and shows the moment of opening.

        `settings` may be `segment_queries` and `journal_limit_mb`.
        """
        journal = take(JournalSettings, settings)
        refuse_rest(settings)
        self._engine = Engine(Path(directory), journal, read_only=read_only)
        self._columns: list[Any] | None = None  # from the first frame; a store keeps no names

    @classmethod
    @naming_arguments()
    def create(
        cls,
        directory: str | os.PathLike[str],
        vectors: ArrayLike | None = None,
        labels: ArrayLike | None = None,
        *,
        ids: ArrayLike | None = None,
        owners: ArrayLike | None = None,
        texts: Sequence[str] | None = None,
        embedder: str | None = None,
        **settings: Any,
    ) -> Self:
        """Make a store from a corpus, and open it.

        Args:
            vectors: Shape (n_documents, dimension), or None to embed `texts`.
            labels, ids, owners, texts: Shape (n_documents,).
            settings: The options of `stream-valuer init`, such as `k=5` or `index="auto"`, and
                those of opening a store.
        """
        spec = StoreSpec(
            take(Game, settings),
            take(Sampling, settings),
            take(StoreSettings, settings),
            take(IndexSettings, settings),
            embedder,
        )
        journal = take(JournalSettings, settings)
        refuse_rest(settings)
        documents = documents_from_arrays(
            vectors, labels, ids=ids, owners=owners, texts=texts, schema=spec.schema
        )
        given = {"vectors": vectors, "texts": texts, "labels": labels, "ids": ids, "owners": owners}
        frames.check_indexes(needs_ids=ids is None, **given)
        frames.check_corpus_labels(documents.labels if spec.game.task == "classification" else ())
        create_store(Path(directory), [documents], spec)
        valuer = cls(directory, **asdict(journal))
        valuer._columns = frames.column_names(vectors)
        return valuer

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Release the store, as leaving a `with` block does."""
        self._engine.close()

    @naming_arguments()
    def add_queries(
        self,
        vectors: ArrayLike | None = None,
        labels: ArrayLike | None = None,
        *,
        relevant: Sequence[Iterable[Any] | Mapping[Any, float] | None] | None = None,
        times: ArrayLike | None = None,
        texts: Sequence[str] | None = None,
        ids: ArrayLike | None = None,
        idempotency_key: str | None = None,
    ) -> int:
        """Value queries on the live path, all or none, and return once they are durable.

        Args:
            vectors: Shape (n_queries, dimension), or None to embed `texts`.
            labels: Shape (n_queries,). Classes, or the targets for regression.
            relevant: For each query, in place of its label: ids, or a map from id to grade.
            times: When each query was asked. By default, now.
            texts, ids: Shape (n_queries,). What was asked, and under which id.
            idempotency_key: A repeat of the call with the same key adds nothing.

        Returns:
            How many queries were added.
        """
        corpus = self._engine.corpus
        self._columns = self._columns or frames.unchecked_names(vectors)
        queries = queries_from_arrays(
            frames.in_corpus_order(vectors, self._columns),
            labels,
            relevant=relevant,
            times=times,
            texts=texts,
            ids=ids,
            schema=self._engine.schema,
        )
        frames.check_indexes(
            vectors=vectors, texts=texts, labels=labels, relevant=relevant, times=times, ids=ids
        )
        frames.check_relevant(relevant, corpus.n_documents)
        if any(label and corpus.labels.find(label) == ABSENT for label in set(queries.labels)):
            frames.check_query_labels(
                corpus.labels_of(corpus.rows_at(corpus.version)), queries.labels
            )
        key = (
            None
            if idempotency_key is None
            else IdempotencyKey.of(str(idempotency_key), digests_of(queries))
        )
        return len(queries) if self._engine.take_local(queries, key) else 0

    @naming_arguments()
    def settle(self, share: float = 1.0) -> int:
        """Replace live values by exact ones. Returns how many queries were settled.

        With a `share` below 1, only a random sample is settled, and its drift corrects the rest.
        """
        drift = self._engine.settle(share=share)
        return drift.queries if drift else 0

    @naming_arguments()
    def values(
        self, *, owners: bool = False, since: str | None = None, until: str | None = None
    ) -> Values:
        """Values over the periods from `since` up to, and not including, `until`."""
        return values_of(
            self._engine.report(Span.parse(since, until)), Players.chosen(owners=owners)
        )

    @naming_arguments()
    def payouts(
        self,
        budget: str | int | Decimal,
        *,
        by: Payee = PayoutSettings.by,
        rule: PayoutRule = PayoutSettings.rule,
        base: str | int | Decimal = 0,
        since: str | None = None,
        until: str | None = None,
    ) -> list[dict[str, Any]]:
        """The rows of `stream-valuer payouts`. Their `amount`s add up to the budget."""
        statement = make_statement(
            self._engine.report(Span.parse(since, until)),
            str(budget),
            PayoutSettings(by, rule, str(base)),
            self._engine.manifest.game,
        )
        return list(statement.self_contained().to_pylist())

    def explain(self, document_id: str) -> dict[str, Any]:
        """Why a document has its value, as `stream-valuer explain --json`."""
        return asdict(self._engine.explain(str(document_id)))

    def status(self) -> dict[str, Any]:
        """As `stream-valuer status --json`."""
        return asdict(self._engine.status())

    @naming_arguments()
    def put_document(
        self,
        document_id: str,
        vector: ArrayLike | None = None,
        *,
        label: str | float | None = None,
        owner: str | None = None,
        text: str | None = None,
    ) -> None:
        """Add a document, or change the given fields of one, for every later query."""
        schema = self._engine.schema
        change = change_from_values(
            document_id, vector=vector, label=label, owner=owner, text=text, schema=schema
        )
        self._engine.change([change])

    def delete_document(self, document_id: str) -> None:
        """Take a document out for every later query. It keeps what it has earned."""
        self._engine.change([deletion_of(document_id)])

    @naming_arguments()
    def reindex(self, **settings: Any) -> None:
        """Rebuild the index, which takes changes in; `index="faiss"` and the like switch it."""
        given = dict(settings)
        take(IndexSettings, settings)
        refuse_rest(settings)
        self._engine.rebuild_index(given)
