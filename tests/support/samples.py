"""Small seeded corpora, and a plain float64 reference for the default game."""

import json
from dataclasses import dataclass

import numpy as np

from stream_valuer import Valuer


@dataclass
class Sample:
    vectors: np.ndarray
    labels: np.ndarray
    query_vectors: np.ndarray
    query_labels: np.ndarray

    @classmethod
    def make(cls, n_documents=300, n_queries=60, dimension=8, seed=0):
        """Four overlapping classes."""
        random = np.random.default_rng(seed)
        centres = random.normal(size=(4, dimension))
        labels = random.integers(0, 4, n_documents + n_queries)
        vectors = (centres[labels] + random.normal(size=(len(labels), dimension))).astype("f4")
        return cls(
            *(
                each[part]
                for part in (slice(n_documents), slice(n_documents, None))
                for each in (vectors, labels)
            )
        )

    def store(self, folder, **settings):
        return Valuer.create(folder, self.vectors, self.labels, **{"index": "flat"} | settings)

    def feed(self, valuer, which=slice(None), **options):
        return valuer.add_queries(self.query_vectors[which], self.query_labels[which], **options)

    def documents(self):
        return _records(self.vectors, self.labels)

    def queries(self):
        return _records(self.query_vectors, self.query_labels)

    def totals(self, which=slice(None), k=5, n_neighbors=None):
        """Theorem 1 of the paper as a loop, or Theorem 2 if `n_neighbors` is given."""
        totals, n = np.zeros(len(self.vectors)), len(self.vectors)
        for vector, label in zip(self.query_vectors[which], self.query_labels[which], strict=True):
            distances = np.square(self.vectors.astype(float) - vector).sum(axis=1)
            order = np.argsort(distances, kind="stable")[:n_neighbors]
            matches = (self.labels[order] == label).astype(float).tolist()
            values = [0.0 if n_neighbors else matches[-1] / max(n, k)]
            for i in range(len(order) - 1, 0, -1):
                values.append(values[-1] + (matches[i - 1] - matches[i]) / k * min(k, i) / i)
            totals[order] += values[::-1]
        return totals


def write_lines(path, records):
    path.write_text("".join(json.dumps(record) + "\n" for record in records))
    return path


def _records(vectors, labels):
    pairs = zip(vectors.tolist(), labels.tolist(), strict=True)
    return [{"vector": vector, "label": label} for vector, label in pairs]
