"""The check that keeps `replay` from filling a served store with the wrong ids."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from stream_valuer.corpus import ABSENT, Corpus
from stream_valuer.errors import InputError
from stream_valuer.formats.files.column_names import listed
from stream_valuer.traffic import Feedback, ServedQuery, Traffic


def refusing_wrong_ids(batches: Iterable[Traffic], corpus: Corpus, name: str) -> Iterator[Traffic]:
    """The same batches, unless nothing matches in the first that ranks a document."""
    remaining = iter(batches)
    for batch in remaining:
        queries = [each for each in batch.records if type(each) is ServedQuery and each.ranking]
        if queries and (cause := _unlisted(queries, corpus) or _unranked(queries, batch)):
            raise InputError(
                f"Nothing at the start of {name} matches, so replay stops before counting its "
                f"queries: they rank ids such as {listed(queries[0].ranking[:3])}, and {cause}. "
                "Check the log with `stream-valuer inspect`. Counted queries cannot be taken "
                "back; to count these, pass --allow-unmatched."
            )
        yield batch
        if queries:
            break
    yield from remaining


def _unlisted(queries: list[ServedQuery], corpus: Corpus) -> str | None:
    has_catalog = corpus.n_rows and corpus.born[0] == 0
    served = (each for query in queries for each in query.ranking)
    if not has_catalog or any(corpus.ids.find(each) != ABSENT for each in served):
        return None
    return f"the catalog's are like {listed(corpus.ids.texts[:3])}"


def _unranked(queries: list[ServedQuery], batch: Traffic) -> str | None:
    clicked: dict[str | None, list[str]] = defaultdict(list)
    for record in batch.records:
        if isinstance(record, Feedback) and record.document_id:
            clicked[record.query_id].append(record.document_id)
    missed: list[str] = []
    for query in queries:
        judged = [*(query.relevant or ()), *clicked.get(query.id, ())]
        if not set(judged).isdisjoint(query.ranking):
            return None
        missed += judged[:3]
    return f"their feedback is on others, such as {listed(missed[:3])}" if missed else None
