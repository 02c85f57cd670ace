"""Replaying files without counting anything twice."""

from dataclasses import replace

import numpy as np
import pytest

from stream_valuer import InputError, Valuer
from stream_valuer.engine.engine import Engine
from stream_valuer.engine.replay.queries import BATCH_SIZE
from stream_valuer.formats.files.reading import read_queries
from stream_valuer.formats.memory import queries_from_arrays
from stream_valuer.model.records import Decoded
from stream_valuer.settings import FileSettings
from tests.support.samples import write_lines


@pytest.fixture
def run(tmp_path, sample):
    sample.store(tmp_path / "store").close()

    def replay_records(records, **options):
        path = write_lines(tmp_path / "queries.jsonl", records)
        with Engine(tmp_path / "store") as engine:
            result = engine.pipeline.replay_batches(
                read_queries(path, engine.schema, FileSettings(), 16), **options
            )
        return result.queries, result.rejected, result.skipped

    return replay_records


def test_a_second_run_counts_nothing_unless_asked(run, sample):
    records = [*sample.queries(), {"label": 1}]
    assert run(records) == (60, 1, 0)
    assert run(records) == (0, 0, 61)
    assert run(records, again=True) == (60, 1, 0)


def test_a_file_that_has_grown_adds_only_its_new_end(run, sample):
    for end, new in [(5, 5), (20, 15), (21, 1), (60, 39)]:
        assert run(sample.queries()[:end]) == (new, 0, end - new)


def test_an_interrupted_run_resumes(run, sample):
    def interrupt(activity, done, total):
        if done == 32:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(sample.queries(), progress=interrupt)
    assert run(sample.queries()) == (28, 0, 32)


@pytest.mark.parametrize("n_queries", [3, 60])
def test_a_mended_file_is_refused_and_its_mended_record_is_not(run, sample, n_queries):
    queries = sample.queries()[:n_queries]
    assert run([{"label": 1}, *queries[1:]]) == (n_queries - 1, 1, 0)
    for edited in (queries, queries[1:]):
        with pytest.raises(InputError, match="From record 1 on"):
            run(edited)
    assert run(queries[:1]) == (1, 0, 0)


@pytest.mark.parametrize(("which", "place"), [(slice(18), 17), (slice(10, None), 1)])
def test_a_part_of_a_replayed_file_is_refused(run, sample, which, place):
    assert run(sample.queries()) == (60, 0, 0)
    with pytest.raises(InputError, match=f"From record {place} on"):
        run(sample.queries()[which])


def test_another_file_with_the_same_popular_queries_counts_in_full(run, sample):
    assert run(sample.queries()) == (60, 0, 0)
    assert run(sample.queries()[::2]) == (30, 0, 0)


def test_equal_queries_within_a_file_all_count(run, sample):
    assert run(sample.queries()[:5] * 8) == (40, 0, 0)
    assert run(sample.queries()[:5] * 20) == (60, 0, 40)


def test_a_file_that_was_mended_throughout_is_refused(run, sample):
    broken = [query if row % 3 else {"label": 1} for row, query in enumerate(sample.queries())]
    assert run(broken) == (40, 20, 0)
    with pytest.raises(InputError, match="From record 1 on"):
        run(sample.queries())


def test_a_short_file_with_one_label_changed_is_refused(run, sample):
    queries = sample.queries()[:6]
    run(queries)
    queries[3]["label"] = "other"
    with pytest.raises(InputError, match="From record 1 on"):
        run(queries)


def test_text_is_known_again_even_if_its_embedding_wavers(tmp_path, sample):
    sample.store(tmp_path / "store").close()
    path = write_lines(tmp_path / "texts.jsonl", [{"text": f"q{n}", "label": 1} for n in range(9)])
    with Engine(tmp_path / "store") as engine:
        for vectors, n_taken in ((sample.vectors, 9), (sample.vectors + 1e-5, 0)):
            schema = replace(engine.schema, embed=lambda texts, rows=vectors: rows[: len(texts)])
            assert (
                engine.pipeline.replay_batches(read_queries(path, schema, FileSettings())).queries
                == n_taken
            )


def replay_draws(engine, sample, draws, name="queries.jsonl"):
    """A file whose queries are the sample's documents with these numbers."""
    vectors = sample.vectors[draws % 300] + (draws // 300)[:, None]
    queries = queries_from_arrays(vectors, draws % 4, schema=engine.schema)
    parts = (queries[start : start + BATCH_SIZE] for start in range(0, len(draws), BATCH_SIZE))
    return engine.pipeline.replay_batches(
        (Decoded(part, np.arange(len(part))) for part in parts), name=name
    ).queries


def zipf(seed, n_draws, n_distinct):
    chances = 1 / np.arange(1, n_distinct + 1)
    return np.random.default_rng(seed).choice(n_distinct, n_draws, p=chances / chances.sum())


@pytest.mark.parametrize(
    ("n_draws", "n_distinct"),
    [(5000, 1000), (3000, 3), pytest.param(100_000, 1000, marks=pytest.mark.long)],
)
def test_independent_files_of_popular_queries_count_in_full(tmp_path, sample, n_draws, n_distinct):
    sample.store(tmp_path, tail="head").close()
    with Engine(tmp_path) as engine:
        for seed in (1, 2, 4):
            draws = zipf(seed, n_draws, n_distinct)
            draws[0] = 5000 + seed
            assert replay_draws(engine, sample, draws) == n_draws


def test_an_overlap_of_popular_queries_is_refused_and_the_remedy_counts_once(tmp_path, sample):
    sample.store(tmp_path, tail="head").close()
    old, new = zipf(1, 3000, 1000), zipf(2, 1500, 1000)
    with Engine(tmp_path) as engine:
        replay_draws(engine, sample, old, "monday")
        with pytest.raises(
            InputError, match=r"record 1,025 on.*from monday.*1,024 records"
        ) as error:
            replay_draws(engine, sample, np.concatenate([new, old[700:]]), "tuesday")
        assert "--again" not in str(error.value)
        assert replay_draws(engine, sample, new[1024:], "rest") == 476
        assert engine.status().queries == 4500


@pytest.mark.parametrize("n_shared", [10, 120])
def test_a_file_that_begins_with_the_end_of_another_is_refused(tmp_path, sample, n_shared):
    sample.store(tmp_path, tail="head").close()
    with Engine(tmp_path) as engine:
        replay_draws(engine, sample, np.arange(2000), "monday")
        with pytest.raises(InputError, match="From record 1 on"):
            replay_draws(engine, sample, np.arange(2000 - n_shared, 4000), "tuesday")


def test_files_that_begin_with_the_same_bad_records_are_not_copies(run, sample):
    for queries in (sample.queries()[:30], sample.queries()[30:]):
        assert run([{"label": 1}] * 17 + queries)[0] == 30


def test_a_change_of_permissions_or_place_makes_no_copy_of_a_store(tmp_path, sample):
    with sample.store(tmp_path / "here") as valuer:
        sample.feed(valuer)
    (tmp_path / "here" / "store.json").chmod(0o600)
    with Valuer((tmp_path / "here").rename(tmp_path / "there")) as valuer:
        sample.feed(valuer)
        assert len(valuer.status()["partitions"]) == 1
