"""Small schemas and shortcuts for the tests of the formats."""

import base64
import zlib

import numpy as np

from stream_valuer.formats.files.reading import read_documents, read_queries
from stream_valuer.model.records import Queries, Schema
from stream_valuer.settings import FileSettings


def embed(texts):
    """Two dimensions that depend on the text. A few words stand for an embedder's mishaps."""
    if "poison" in texts:
        raise RuntimeError("cannot embed that")
    odd = {"nan": [np.nan, 1], "zero": [0, 0]}
    rows = [odd.get(text, [len(text), zlib.crc32(text.encode()) % 97]) for text in texts]
    return np.array(rows, np.float32)


CLASSES = Schema("euclidean", "classification")
NUMBERS = Schema("euclidean", "regression")
PLANE = Schema("cosine", "classification", 2, embed)


def packed(*numbers):
    return base64.b64encode(np.array(numbers, "<f4").tobytes()).decode()


def write(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def corpus(path, schema=CLASSES, **settings):
    """A whole corpus as plain lists, without the columns that it lacks."""
    chunks = list(read_documents(path, schema, FileSettings(**settings)))
    columns = {"vectors": np.concatenate([chunk.vectors for chunk in chunks]).tolist()}
    for name in ("ids", "labels", "owners", "texts"):
        if getattr(chunks[0], name) is not None:
            columns[name] = [cell for chunk in chunks for cell in getattr(chunk, name)]
    return columns


def queries(path, schema=CLASSES, **settings):
    """A whole file's queries and rejections."""
    batches = list(read_queries(path, schema, FileSettings(**settings)))
    rejections = [rejection for batch in batches for rejection in batch.rejections]
    return Queries.join([batch.queries for batch in batches]), rejections


def plain(batch):
    """Queries in a form that `==` can compare."""
    numbers = [
        [None if x != x else x for x in row.tolist()] for row in (batch.targets, batch.times)
    ]
    return batch.vectors.tolist(), batch.labels, batch.relevant, *numbers
