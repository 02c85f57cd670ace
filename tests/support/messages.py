"""Queries as the messages that a producer would send."""

import msgspec
import numpy as np


def encode_queries(queries):
    """One message for each query, with its vector in base64."""
    vectors = queries.vectors.astype("<f4", copy=False)
    messages = []
    for row, (target, time) in enumerate(zip(queries.targets, queries.times, strict=True)):
        record = {"vector": vectors[row].tobytes()}
        if queries.labels[row] is not None:
            record["label"] = queries.labels[row]
        elif queries.relevant[row] is not None:
            record["relevant"] = queries.relevant[row]
        else:
            record["target"] = float(target)
        if not np.isnan(time):
            record["time"] = float(time)
        messages.append(msgspec.json.encode(record))
    return messages
