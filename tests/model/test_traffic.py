"""The columns of served traffic, against Arrow."""

import numpy as np
import pyarrow as pa
import pytest

from stream_valuer.model.traffic import TEXT, take_rows


@pytest.mark.parametrize("lists", [pa.list_, pa.large_list])
@pytest.mark.parametrize(
    ("kind", "items"),
    [
        (TEXT, ["a", "", "été"]),
        (TEXT, [""]),
        (TEXT, ["a", None]),
        (pa.int32(), [1, -1, 7]),
        (pa.float64(), [0.5, 1.0]),
    ],
)
def test_rows_are_taken_as_arrow_takes_them(lists, kind, items):
    random = np.random.default_rng(0)
    cells = [
        None if n < 0 else [items[at] for at in random.integers(len(items), size=n)]
        for n in random.integers(-1, 4, 700)
    ]
    whole = pa.array(cells, lists(kind))
    for array in (whole, whole[37:650], pa.array([None, []] * 200, lists(kind))):
        filled = np.flatnonzero([bool(each) for each in array.to_pylist()])
        for rows in (
            random.integers(-1, len(array), 500),
            np.arange(300),
            filled,
            np.full(300, -1),
        ):
            wanted = array.take(pa.array(rows, mask=rows < 0))
            assert take_rows(array, rows).to_pylist() == wanted.to_pylist()
