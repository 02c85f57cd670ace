"""Every kind of index. To add one, write an `IndexBackend`, list it here and in `IndexKind`."""

from stream_valuer.search.indexes.annoy import AnnoyBackend
from stream_valuer.search.indexes.base import IndexBackend
from stream_valuer.search.indexes.faiss import FaissBackend
from stream_valuer.search.indexes.flat import FlatBackend
from stream_valuer.search.indexes.lsh import LshBackend

# In the order that `auto` tries them.
BACKENDS: dict[str, type[IndexBackend]] = {
    "flat": FlatBackend,
    "faiss": FaissBackend,
    "annoy": AnnoyBackend,
    "lsh": LshBackend,
}
# `auto` builds these on the whole corpus only if they look good on a sample of it.
SLOW_TO_BUILD = frozenset({"annoy", "lsh"})
TINY_CORPUS = 1000  # up to here a scan is exact and no slower than any index
