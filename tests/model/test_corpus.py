"""Corpus versions, which share their columns."""

import numpy as np
import pyarrow as pa
import pytest

from stream_valuer.model.arrays import appended
from stream_valuer.model.corpus import Corpus, Names
from stream_valuer.model.records import Change
from stream_valuer.model.served_corpus import ServedCorpus


def first():
    catalog = Corpus.first(["0", "1"], ["", ""], ["0", "1"], pa.array(["a", None], "large_string"))
    return ServedCorpus.of(catalog, lambda name: name[-1])


def seen(corpus):
    """All that a reader can see of a version."""
    columns = {k: v.tolist() for k, v in vars(corpus).items() if isinstance(v, np.ndarray)}
    return columns | {
        "counts": (corpus.version, corpus.n_documents, corpus.n_owners, corpus.last_edit),
        "texts": corpus.texts_of(np.arange(corpus.n_rows, dtype=np.int32)),
        "prefix": corpus.ids_starting_with("1").tolist(),
    }


def random_versions(random, n_versions):
    for version in range(n_versions):
        if random.random() < 0.6:
            yield [Change(str(100 * version + each)) for each in random.integers(2, 9, 3)]
        else:
            kinds = [{}, {"delete": True}, {"owner": f"o{version}"}, {"text": f"t{version}"}]
            yield [Change(str(random.integers(5)), **random.choice(kinds)) for _ in range(3)]


@pytest.mark.parametrize("seed", range(5))
def test_a_version_stays_as_it_was_and_equals_its_log_read_at_once(seed):
    log, held = list(random_versions(np.random.default_rng(seed), 60)), []
    corpus = first()
    for changes in log:
        corpus, _ = corpus.after([changes])
        held.append((corpus, seen(corpus)))
    for corpus, before in held:
        assert seen(corpus) == before == seen(first().after(log[: corpus.version])[0])
        alive = corpus.row_of_document(corpus.version) >= 0
        assert (corpus.n_documents, corpus.deleted.tolist()) == (alive.sum(), (~alive).tolist())
        assert corpus.n_owners == corpus.owner_of_row.max() + 1
        assert corpus.last_edit == corpus.died.max(initial=0, where=corpus.died <= corpus.version)
        documents = np.flatnonzero(alive)
        met = held[-1][0].rows_met(documents, np.full(len(documents), corpus.last_edit))
        assert met.tolist() == corpus.latest_row[documents].tolist()


def test_an_added_document_seldom_copies_a_column():
    corpus, n_copies = first(), 0
    for name in range(2, 500):
        before, (corpus, _) = corpus, corpus.after([[Change(str(name))]])
        n_copies += any(
            not np.may_share_memory(column, getattr(corpus, name))
            for name, column in vars(before).items()
            if isinstance(column, np.ndarray)
        )
    assert n_copies < 30


def test_two_successors_of_an_array_do_not_share_its_room():
    common = appended(np.arange(100), [100])
    one, other = appended(common, [1]), appended(common, [2])
    assert (common[-1], one[-1], other[-1]) == (100, 1, 2)


@pytest.mark.parametrize("n_wanted", [0, 3, 200])
def test_a_column_of_names_is_the_same_however_many_are_wanted(monkeypatch, n_wanted):
    monkeypatch.setattr("stream_valuer.model.corpus._CHUNK_TEXTS", 16)
    names = Names(["", "é"])
    names.as_column()
    assert names.add_all(["x", "é", "x", *map(str, range(50))])[:4] == [2, 1, 2, 3]
    numbers = np.random.default_rng(0).integers(53, size=n_wanted)
    assert names.column_of(numbers) == pa.chunked_array([names.name_all(numbers)], pa.string())
