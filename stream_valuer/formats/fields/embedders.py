"""Functions that turn texts into vectors: the offline default, or the user's own."""

import importlib
import logging
import re
import sys
import threading
from collections.abc import Callable, Sequence
from functools import cache, reduce
from pathlib import Path
from typing import Any

import numpy as np

from stream_valuer.errors import InputError
from stream_valuer.model.arrays import Floats32
from stream_valuer.model.records import Embedder

DEFAULT_EMBEDDER = "wordllama"

_FUNCTION_NAME = re.compile(r"\w+(\.\w+)*:\w+(\.\w+)*")
_TOKENS_AT_ONCE = 4096
_TEXTS_AT_ONCE = 1024
_loading = threading.Lock()


def load_embedder(name: str) -> Embedder:
    """The embedder named "wordllama" or "package.module:function", loaded on its first call."""
    if name == DEFAULT_EMBEDDER:
        return _embed_with_wordllama
    if not _FUNCTION_NAME.fullmatch(name):
        raise InputError(
            f"The embedder must be {DEFAULT_EMBEDDER} or package.module:function, not {name!r}."
        )
    return _UserEmbedder(name)


def _embed_with_wordllama(texts: Sequence[str]) -> Floats32:
    """Embed each text as the mean of its tokens' vectors, scaled to unit length.

    WordLlama's own `embed` pads a batch to its longest text, so one long text can take gigabytes.
    """
    with _loading:
        model = _load_wordllama()
    sums = np.zeros((len(texts), model.embedding.shape[1]), np.float32)
    for first in range(0, len(texts), _TEXTS_AT_ONCE):
        encodings = model.tokenize(list(texts[first : first + _TEXTS_AT_ONCE]))
        for row, encoding in enumerate(encodings, first):
            tokens = encoding.ids
            for start in range(0, len(tokens), _TOKENS_AT_ONCE):
                sums[row] += model.embedding[tokens[start : start + _TOKENS_AT_ONCE]].sum(axis=0)
    lengths = np.linalg.norm(sums, axis=1, keepdims=True)
    np.divide(sums, lengths, out=sums, where=lengths > 0)
    return sums


@cache
def _load_wordllama() -> Any:
    # Importing wordllama calls `logging.basicConfig`. A temporary root handler makes that a no-op.
    guard = logging.NullHandler()
    logging.root.addHandler(guard)
    try:
        import wordllama
    except ImportError as error:
        raise InputError(
            "Text needs the offline embedder, which is not installed. "
            "Run pip install '.[text]' in a clone of stream-valuer, or give vectors."
        ) from error
    finally:
        logging.root.removeHandler(guard)
    folder = Path(wordllama.__file__).parent
    model = wordllama.WordLlama.load(cache_dir=folder, disable_download=True)
    model.tokenizer.no_padding()
    return model


class _UserEmbedder:
    """The user's function, imported on first use, with its output checked."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._function: Callable[[list[str]], Any] | None = None

    def __call__(self, texts: Sequence[str]) -> Floats32:
        with _loading:
            if self._function is None:
                self._function = self._import()
        try:
            output = self._function(list(texts))
            with np.errstate(over="ignore"):
                vectors = np.asarray(output, dtype=np.float32)
        except Exception as error:
            raise InputError(
                f"The embedder {self._name} failed with {error!r}. "
                "It must take a list of texts and return one row of numbers for each."
            ) from error
        if vectors.ndim != 2 or len(vectors) != len(texts):
            raise InputError(
                f"The embedder {self._name} returned the shape {vectors.shape} for "
                f"{len(texts):,} texts. It must return one row of numbers for each."
            )
        return vectors

    def _import(self) -> Callable[[list[str]], Any]:
        module, attributes = self._name.split(":")
        # Appended, so that a stray file in the working folder cannot shadow an installed package.
        if (folder := str(Path.cwd())) not in sys.path:
            sys.path.append(folder)
        try:
            function: Any = reduce(getattr, attributes.split("."), importlib.import_module(module))
        except Exception as error:
            raise InputError(
                f"The embedder {self._name} cannot be imported: {error!r}. "
                "Install its package, or run from the folder that holds it."
            ) from error
        if not callable(function):
            raise InputError(f"The embedder {self._name} is not a function. Name one.")
        return function  # type: ignore[no-any-return]
