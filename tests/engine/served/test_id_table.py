import numpy as np

from stream_valuer.engine.served.id_table import UNKNOWN, IdTable


def test_a_growing_table_agrees_with_a_dict():
    random, table = np.random.default_rng(0), IdTable()
    odd = ["a", "a\0", "a\n", "é", "e\u0301", "😀", "x" * 2048, "x" * 2047]
    ids = odd + [f"doc-{each}" for each in random.permutation(5000)]
    assert table.find([]) == []
    for n_ids in (0, 1, 7, 8, 100, 101, 3000, len(ids)):
        table.follow(ids, n_ids)
        numbers = dict(zip(ids, range(n_ids), strict=False))
        rankings = [
            odd,
            [],
            *([ids[at] for at in random.integers(5000, size=n)] for n in range(99)),
        ]
        found = table.find(rankings)
        assert list(map(len, found)) == list(map(len, rankings))
        pairs = [
            (number, numbers.get(name, UNKNOWN))
            for row, ranking in zip(found, rankings, strict=True)
            for number, name in zip(row, ranking, strict=True)
        ]
        assert all(number in (right, UNKNOWN) for number, right in pairs)
        assert sum(number != right for number, right in pairs) < len(pairs) / 200
