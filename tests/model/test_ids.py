"""Ids as numbers, checksums and normal forms, against plain Python."""

import random
import zlib

import pyarrow as pa
import pytest

from stream_valuer.model.ids import IdTable, checksums, nearest_id, normal_ids


def random_ids(rng, n):
    """Few letters and every length, so that many ids differ by little."""
    return ["".join(rng.choices("abé", k=rng.randrange(20))) or None for _ in range(n)]


@pytest.mark.parametrize("seed", range(5))
def test_ids_are_numbered_as_a_dict_would(seed):
    rng, table, known = random.Random(seed), IdTable(), {}
    for size in (0, 1, 30, 5000, 70, 9000):
        ids = random_ids(rng, size + 3)
        array, ids = pa.array(ids, pa.string())[3:], ids[3:]
        assert table.find(array).tolist() == [known.get(each, -1) for each in ids]
        added = [known.setdefault(each, len(known)) if each else -1 for each in ids]
        assert table.add(array).tolist() == added
    assert table.ids().to_pylist() == list(known)


def test_checksums_are_zlibs():
    ids = random_ids(random.Random(0), 200)
    assert checksums(pa.array(ids)).tolist() == [zlib.crc32((e or "").encode()) for e in ids]


def test_only_a_whole_number_loses_its_decimals():
    ids = ["102.0", "-7.0", "0.0", "007.0", "1.10", "v1.0", "1.2.0", "https://www.a.org/"]
    assert normal_ids(pa.array(ids)).to_pylist() == ["102", "-7", "0", *ids[3:]]


@pytest.mark.parametrize(
    ("address", "normal"),
    [
        ("HTTP://WWW.Example.org:80/Page/", "https://example.org/Page"),
        ("https://a.org/?utm_source=x&id=3&gclid=y", "https://a.org?id=3"),
        ("https://a.org/p#chunk-2", "https://a.org/p#chunk-2"),
        ("https://a.org/p#:~:text=so", "https://a.org/p"),
        ("https://a.org:8080/p?page=2", "https://a.org:8080/p?page=2"),
        ("httpd.conf", "httpd.conf"),
    ],
)
def test_an_address_keeps_what_tells_pages_apart(address, normal):
    assert normal_ids(pa.array([address, normal]), urls=True).to_pylist() == [normal] * 2


def test_a_slip_is_named_only_where_one_explains_the_difference():
    assert nearest_id("SKU 1", ["sku2", "sku1"])[0] == "sku1"
    assert nearest_id("6,93E+12", ["1", "6932169358203"])[0] == "6932169358203"
    assert nearest_id("sku3", ["sku2", "sku1"]) == (None, None)
