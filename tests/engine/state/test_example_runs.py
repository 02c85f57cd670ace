"""Examples that are merged and stored a piece at a time."""

import numpy as np
import pytest

from stream_valuer.engine.state.totals import add_examples
from stream_valuer.store import keys
from stream_valuer.store.database import Commit, Database
from stream_valuer.store.examples import ENTRY, LABEL_COUNT, QUERY, Examples, merge, records

N_QUERIES, N_ROWS = 20, 60


def examples_of(values, first, withdrawn):
    queries, rows = np.indices(values.shape).reshape(2, -1)
    offsets = first + np.arange(len(values))
    return Examples.of(
        records(ENTRY, rows, queries, values.ravel(), rows),
        records(QUERY, offsets, offsets, offsets),
        list(map(str, offsets)),
        [],
        np.zeros(0, LABEL_COUNT),
        np.array(withdrawn, "u8"),
        offsets,
    )


@pytest.mark.parametrize("small_bytes", [0, 2**20])  # in runs of several sizes, and in one
def test_pieces_hold_the_best_examples_and_a_crash_leaves_none_behind(
    tmp_path, monkeypatch, small_bytes
):
    monkeypatch.setattr("stream_valuer.engine.state.totals._BLOCK_BYTES", 1000)
    monkeypatch.setattr("stream_valuer.store.examples._SLICE_ENTRIES", 16)
    monkeypatch.setattr("stream_valuer.store.runs._SMALL_BYTES", small_bytes)
    random = np.random.default_rng(0)
    values = random.integers(-3, 4, (7 * N_QUERIES, N_ROWS)).astype("f4")  # with many ties
    values *= random.random(values.shape) < 0.1
    values[:, :2] = 0
    with Database(tmp_path, create=True) as database:
        for first in range(0, len(values), N_QUERIES):
            # Two rows have a single query in each part, which the next part takes back.
            part = values[first : first + N_QUERIES].copy()
            part[0] = 9 * (np.arange(N_ROWS) < 2)
            more = examples_of(part, first, [first - N_QUERIES] if first else [])
            add_examples(database, "p", examples_of(-part, 1000, []), Commit())  # never committed
            add_examples(database, "p", more, commit := Commit())
            database.commit(commit)
        runs = database.need(keys.EXAMPLE_RUNS / "p" / keys.ALL_TIME)
        stored = dict(database.scan(keys.EXAMPLES / "p"))
    assert stored.keys() == {run.name for run in runs}
    assert max(run.n_bytes for run in runs) < 2000 < sum(run.n_bytes for run in runs)
    merged = merge([stored[run.name] for run in runs])
    found = {(row, int(merged.ids[at])) for row, at, _, _ in merged.entry_array().tolist()}
    values[::N_QUERIES], values[first] = 0, part[0]
    assert found == {
        (row, query)
        for sizes in (values, -values)
        for row in range(N_ROWS)
        for query in np.argsort(sizes[:, row], kind="stable")[-3:].tolist()
        if sizes[query, row] > 0
    }
