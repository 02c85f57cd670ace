"""Whatever comes in, what comes out is valid or an `InputError`."""

import json
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_valuer.errors import InputError
from stream_valuer.formats.json_records import split_records
from stream_valuer.formats.messages.json import decode_changes, decode_queries
from stream_valuer.formats.text import split_lines
from stream_valuer.model.limits import EARLIEST_TIME, MAX_MAGNITUDE
from stream_valuer.model.records import Queries, Schema
from tests.formats.files.test_reading import SUFFIXES, save
from tests.formats.support import PLANE, corpus, embed, packed, plain, queries, write
from tests.support.messages import encode_queries

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=80)

strings = st.text('a1.e-, []{}"\\=é\ud800\0', max_size=8)
scalars = st.none() | st.booleans() | st.integers() | st.floats() | strings
values = scalars | st.lists(scalars, max_size=3) | st.dictionaries(strings, scalars, max_size=2)
good = st.sampled_from(
    [
        {"vector": [1, 2], "label": 1},
        {"vector": packed(1, 2), "relevant": ["d"], "time": 1.7e9},
        {"text": "hi", "target": 0.5, "id": 1},
    ]
)
keys = st.sampled_from(["id", "vector", "text", "label", "relevant", "target", "time", "delete"])
records = st.builds(dict.__or__, good, st.dictionaries(keys, values, max_size=2))
messages = records.map(lambda record: json.dumps(record).encode())
schemas = st.sampled_from([PLANE, Schema("dot", "regression", 2, embed)])


def assert_valid(found):
    assert (np.abs(found.vectors) <= MAX_MAGNITUDE).all()
    for _, label, relevant, target, time in zip(*plain(found), strict=True):
        assert [label, relevant, target].count(None) == 2
        assert time is None or time >= EARLIEST_TIME


@seeded
@given(st.lists(messages | st.binary(max_size=9), min_size=1, max_size=5), schemas)
def test_a_message_decodes_alike_alone_in_a_batch_and_after_encoding(batch, schema):
    decoded = decode_queries(batch, schema)
    assert_valid(decoded.queries)
    assert decoded.n_records == len(batch)
    alone = [decode_queries([message], schema) for message in batch]
    assert plain(Queries.join([part.queries for part in alone])) == plain(decoded.queries)
    details = [rejection.detail.encode() for part in alone for rejection in part.rejections]
    assert details == [rejection.detail.encode() for rejection in decoded.rejections]
    again = decode_queries(encode_queries(decoded.queries), schema)
    assert plain(again.queries) == plain(decoded.queries)
    with suppress(InputError):
        assert len(decode_changes(batch, schema)) == len(batch)


def cut(data, size):
    return [data[:40], *(data[start : start + size] for start in range(40, len(data), size))]


@seeded
@given(st.lists(records, max_size=4), st.sampled_from([None, 1]), st.integers(1, 9))
def test_an_array_splits_alike_wherever_its_blocks_end(items, indent, size):
    _, pieces = split_records(cut(json.dumps(items, indent=indent).encode(), size), "body")
    assert json.dumps([json.loads(piece) for _, piece in pieces]) == json.dumps(items)


@seeded
@given(st.text("a\r\n", max_size=20), st.integers(1, 4))
def test_lines_split_alike_wherever_their_blocks_end(content, size):
    data = b"a" * 40 + content.encode()
    assert list(split_lines(cut(data, size))) == data.splitlines()


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_damaged_files(tmp_path, suffix):
    path = save(tmp_path, suffix)
    content = np.frombuffer(path.read_bytes(), np.uint8)
    random = np.random.default_rng(0)
    for _ in range(25):
        damaged = content.copy()
        damaged[random.integers(len(content), size=2)] = random.integers(256, size=2)
        write(path, damaged.tobytes())
        with suppress(InputError):
            assert np.isfinite(corpus(path, PLANE)["vectors"]).all()
        with suppress(InputError):
            assert_valid(queries(path, PLANE)[0])
