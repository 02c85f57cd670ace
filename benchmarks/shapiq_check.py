"""shapiq's plain and threshold values, to compare ours with."""

import sys

import numpy as np
from shapiq.explainer.nn import KNNExplainer, ThresholdNNExplainer
from sklearn.neighbors import KNeighborsClassifier, RadiusNeighborsClassifier


def main(corpus_path: str, queries_path: str, radius: str, result_path: str) -> None:
    corpus, queries, found = dict(np.load(corpus_path)), dict(np.load(queries_path)), {}
    for name, model, explainer in (
        ("plain", KNeighborsClassifier(5), KNNExplainer),
        ("threshold", RadiusNeighborsClassifier(float(radius)), ThresholdNNExplainer),
    ):
        classes = model.fit(corpus["vector"], corpus["label"]).classes_.tolist()
        explained = (
            explainer(model, class_index=classes.index(label)).explain(vector)
            for vector, label in zip(queries["vector"], queries["label"], strict=True)
        )
        rows = range(len(corpus["label"]))
        found[name] = np.mean([[each[(row,)] for row in rows] for each in explained], axis=0)
    np.savez(result_path, **found)


if __name__ == "__main__":
    main(*sys.argv[1:])
