"""The two steps of the matrix product that a compiler does not vectorise well by itself.

They are written in LLVM's portable vectors, so they compile for any processor. All arrays are
flat float32, and nothing checks their bounds.
"""

from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from stream_valuer.arrays import Floats32

SQUARE = 16
TILE_QUERIES, TILE_DOCUMENTS = 6, 64

_WORD = ir.IntType(32)


class _Matrix:
    """Emits loads and stores for a flat array whose lines lie `stride` entries apart."""

    def __init__(self, context: Any, builder: Any, kind: Any, array: Any, stride: Any) -> None:
        self._data = context.make_array(kind)(context, builder, array).data
        self._builder, self._stride = builder, stride

    def load(self, line: Any, column: Any, lanes: int) -> Any:
        return self._builder.load(self._address(line, column, lanes), align=4)

    def store(self, line: Any, column: Any, vector: Any) -> None:
        self._builder.store(vector, self._address(line, column, vector.type.count), align=4)

    def _address(self, line: Any, column: Any, lanes: int) -> Any:
        builder, index = self._builder, self._stride.type
        line, column = (index(x) if isinstance(x, int) else x for x in (line, column))
        entry = builder.gep(self._data, [builder.add(builder.mul(line, self._stride), column)])
        return builder.bitcast(entry, ir.VectorType(ir.FloatType(), lanes).as_pointer())


def _shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_WORD, len(picks))(picks))


def _registers(context: Any) -> tuple[int, int]:
    """The floats in a vector register, and how many registers one query's sums may take."""
    triple, _, features = context.codegen().magic_tuple()
    if "+avx512f" in features:
        return 16, 4
    if "+avx" in features:
        return 8, 2
    return 4, 2 if triple.startswith("x86") else 4


def _transpose(typing_context: Any, source: Any, stride: Any, panel: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        kinds, index = signature.args, arguments[1].type
        read = _Matrix(context, builder, kinds[0], arguments[0], arguments[1])
        written = _Matrix(context, builder, kinds[2], arguments[2], index(TILE_DOCUMENTS))
        lines, half = [read.load(i, 0, SQUARE) for i in range(SQUARE)], SQUARE // 2
        zips = [[at + i // 2 + i % 2 * SQUARE for i in range(SQUARE)] for at in (0, half)]
        for _ in range(SQUARE.bit_length() - 1):  # so many perfect shuffles make a transpose
            pairs = zip(lines[:half], lines[half:], strict=True)
            lines = [_shuffle(builder, *pair, picks) for pair in pairs for picks in zips]
        for i, line in enumerate(lines):
            written.store(i, 0, line)

    return types.void(source, types.intp, panel), emit


def _multiply(
    typing_context: Any, lines: Any, depth: Any, panel: Any, scores: Any, stride: Any
) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        kinds, n_terms = signature.args, arguments[1]
        queries = _Matrix(context, builder, kinds[0], arguments[0], n_terms)
        documents = _Matrix(context, builder, kinds[2], arguments[2], n_terms.type(TILE_DOCUMENTS))
        out = _Matrix(context, builder, kinds[3], arguments[3], arguments[4])
        lanes, n_vectors = _registers(context)
        vector = ir.VectorType(ir.FloatType(), lanes)
        multiply_add = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(vector, [vector] * 3), f"llvm.fmuladd.v{lanes}f32"
        )
        for first in range(0, TILE_DOCUMENTS, lanes * n_vectors):
            columns = range(first, first + lanes * n_vectors, lanes)
            sums = {
                (query, column): cgutils.alloca_once_value(builder, vector(None))
                for query in range(TILE_QUERIES)
                for column in columns
            }
            with cgutils.for_range(builder, n_terms) as loop:
                entries = {column: documents.load(loop.index, column, lanes) for column in columns}
                for query in range(TILE_QUERIES):
                    single = queries.load(query, loop.index, 1)
                    factor = _shuffle(builder, single, single, [0] * lanes)
                    for column in columns:
                        total = sums[query, column]
                        terms = [factor, entries[column], builder.load(total)]
                        builder.store(builder.call(multiply_add, terms), total)
            for (query, column), total in sums.items():
                out.store(query, column, builder.load(total))

    return types.void(lines, types.intp, panel, scores, types.intp), emit


# transpose(source, stride, panel) turns a square over, into lines of TILE_DOCUMENTS entries.
transpose = cast("Callable[[Floats32, int, Floats32], None]", intrinsic(_transpose))
# multiply(lines, depth, panel, scores, stride) writes one tile: TILE_QUERIES lines of `depth`
# entries, times `depth` lines of a panel. Every score adds its terms in the same order.
multiply = cast("Callable[[Floats32, int, Floats32, Floats32, int], None]", intrinsic(_multiply))
