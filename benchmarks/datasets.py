"""The corpora that the benchmarks run on: three real ones, and a synthetic one of any size."""

import gzip
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from stream_valuer.cli.demo.icd import flip_labels, load_icd
from stream_valuer.errors import StreamValuerError
from stream_valuer.files import atomic_path
from stream_valuer.formats.fields.embedders import load_embedder
from stream_valuer.model.arrays import Flags, Floats32, Ints32

# The number in the folder's name changes whenever the content of a corpus does.
CACHE = Path(__file__).resolve().parent.parent / ".cache" / "datasets-1"
FLIPPED_SHARE = 0.1
_SEED = 0

_N_TOPICS = 1000
_N_CLASSES = 50
_INTRINSIC_DIMENSION = 24
_TOPIC_SPREAD = 0.7
_NOISE = 0.1
_CHUNK_ROWS = 16_384

# The documents' vectors and labels, then the queries'.
_Parts = tuple[Floats32, list[str], Floats32, list[str]]


@dataclass(frozen=True)
class Dataset:
    """Labelled documents, a tenth of them wrongly, and labelled queries in random order."""

    name: str
    vectors: Floats32
    labels: Ints32
    query_vectors: Floats32
    query_labels: Ints32
    flipped: Flags  # the documents whose label was made wrong


def fashion_mnist() -> Dataset:
    """60,000 images of 784 pixels in 10 classes, and 10,000 more as queries."""
    return _cached("fashion-mnist", _read_fashion_mnist)


def wordnet() -> Dataset:
    """117,659 glosses in 45 lexicographer classes, and their example sentences as queries."""
    return _cached("wordnet", _read_wordnet)


def icd_10_cm() -> Dataset:
    """46,881 diagnoses in 285 sections, and 12,569 search phrases as queries."""
    return _cached("icd-10-cm", _read_icd)


def synthetic(n_documents: int, n_queries: int, dimension: int = 256) -> Dataset:
    """Unit vectors in overlapping topics of uneven size, near a subspace of 24 dimensions.

    Each topic belongs to one of 50 classes. The distribution depends on `dimension` alone.
    """
    vectors, labels = _draw_topics(n_documents, dimension, stream=1)
    query_vectors, query_labels = _draw_topics(n_queries, dimension, stream=2)
    return _assemble("synthetic", (vectors, labels, query_vectors, query_labels))


def _draw_topics(n_vectors: int, dimension: int, stream: int) -> tuple[Floats32, list[str]]:
    shape = np.random.default_rng(_SEED)
    centers = shape.standard_normal((_N_TOPICS, _INTRINSIC_DIMENSION), np.float32)
    sizes = shape.lognormal(size=_N_TOPICS)
    basis = shape.standard_normal((_INTRINSIC_DIMENSION, dimension), np.float32)
    basis /= _INTRINSIC_DIMENSION**0.5

    random = np.random.default_rng([_SEED, stream])
    topics = random.choice(_N_TOPICS, n_vectors, p=sizes / sizes.sum())
    vectors = np.empty((n_vectors, dimension), np.float32)
    for start in range(0, n_vectors, _CHUNK_ROWS):
        latent = centers[topics[start : start + _CHUNK_ROWS]]
        latent += _TOPIC_SPREAD * random.standard_normal(latent.shape, np.float32)
        chunk = latent @ basis
        chunk += _NOISE * random.standard_normal(chunk.shape, np.float32)
        vectors[start : start + _CHUNK_ROWS] = chunk / np.linalg.norm(chunk, axis=1, keepdims=True)
    classes = np.array([str(topic % _N_CLASSES) for topic in range(_N_TOPICS)], object)
    return vectors, classes[topics].tolist()


def _read_fashion_mnist() -> _Parts:
    folder = _installed("/usr/share/datasets/fashion-mnist", "dataset-fashion-mnist")

    def read(part: str) -> tuple[Floats32, list[str]]:
        images = gzip.decompress((folder / f"{part}-images-idx3-ubyte.gz").read_bytes())
        labels = gzip.decompress((folder / f"{part}-labels-idx1-ubyte.gz").read_bytes())
        pixels = np.frombuffer(images, np.uint8, offset=16).reshape(-1, 28 * 28)
        return np.divide(pixels, 255, dtype=np.float32), [str(label) for label in labels[8:]]

    return *read("train"), *read("t10k")


def _read_wordnet() -> _Parts:
    folder = _installed("/usr/share/wordnet", "wordnet-base")
    glosses, classes, examples, example_classes = [], [], [], []
    for part in ("noun", "verb", "adj", "adv"):
        for line in (folder / f"data.{part}").read_text("utf-8").splitlines():
            if line.startswith(" "):  # the licence
                continue
            fields, _, gloss = line.partition("|")
            lexicographer_class = fields.split()[1]
            glosses.append(gloss.partition('"')[0].strip(" ;:") or gloss.strip())
            classes.append(lexicographer_class)
            for example in re.findall(r'"([^"]+)"', gloss):
                examples.append(example)
                example_classes.append(lexicographer_class)
    return _embed(glosses), classes, _embed(examples), example_classes


def _read_icd() -> _Parts:
    icd = load_icd()
    return _embed(icd.descriptions), icd.sections, _embed(icd.phrases), icd.phrase_sections


def _embed(texts: Sequence[str]) -> Floats32:
    return load_embedder("wordllama")(texts)


def _installed(folder: str, package: str) -> Path:
    if not Path(folder).is_dir():
        raise StreamValuerError(f"{folder} is missing. Run: sudo apt-get install {package}")
    return Path(folder)


def _assemble(name: str, parts: _Parts) -> Dataset:
    vectors, labels, query_vectors, query_labels = parts
    labels, flipped = flip_labels(labels, FLIPPED_SHARE, _SEED)
    codes = np.unique(labels + query_labels, return_inverse=True)[1].astype(np.int32)
    order = np.random.default_rng(_SEED).permutation(len(query_labels))
    query_codes = codes[len(labels) :][order]
    return Dataset(name, vectors, codes[: len(labels)], query_vectors[order], query_codes, flipped)


def _cached(name: str, read: Callable[[], _Parts]) -> Dataset:
    path = CACHE / f"{name}.npz"
    if not path.exists():
        dataset = _assemble(name, read())
        CACHE.mkdir(parents=True, exist_ok=True)
        with atomic_path(path) as partial:
            np.savez(partial, **{k: v for k, v in vars(dataset).items() if k != "name"})
    with np.load(path) as arrays:
        return Dataset(name, **arrays)
