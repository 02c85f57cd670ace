"""Pages of ranked players."""

from itertools import product

import numpy as np
import pytest

from stream_valuer.engine.results.report import Scores


@pytest.mark.parametrize("n_distinct", [1, 7, 100_000])
def test_a_page_is_a_slice_of_the_full_stable_order(n_distinct):
    random = np.random.default_rng(0)
    totals = random.integers(0, n_distinct, 20_000) - 3.0
    filters = [None, random.random(20_000) < 0.5, random.random(20_000) < 0.001]
    for among, top, start in product(filters, [True, False], [0, 15, 300, 19_995, 30_000]):
        order = np.argsort(-totals if top else totals, kind="stable")
        order = order if among is None else order[among[order]]
        page = Scores(totals, None, 0, 0).ranked(among, top=top, start=start, count=10)
        assert page.tolist() == order[start : start + 10].tolist()
