"""Every kind of index. To add one, write a `Backend`, list it here and in `IndexKind`."""

from stream_valuer.search.backends.base import Backend
from stream_valuer.search.backends.fast_scan import FastScan
from stream_valuer.search.backends.flat import Flat
from stream_valuer.search.backends.forest import Forest
from stream_valuer.search.backends.lsh import Lsh

# In the order that `auto` tries them.
BACKENDS: dict[str, type[Backend]] = {"flat": Flat, "faiss": FastScan, "annoy": Forest, "lsh": Lsh}
# `auto` builds these on the whole corpus only if they look good on a part of it.
SLOW_TO_BUILD = frozenset({"annoy", "lsh"})
