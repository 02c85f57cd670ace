"""Hand-written vector code for the inner loops that the compiler does not vectorise well.

`product.py` and `bins.py` use it; `engine/vectors/exact.py` gives the whole method. The code is
emitted as LLVM's portable vectors, so it compiles for any processor. All arrays are flat, and
nothing checks their bounds. The functions that kernels call are listed at the end of the file.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic
from numpy.typing import NDArray

from stream_valuer.model.arrays import Floats32

SQUARE, MASK_BITS = 16, 64
TILE_QUERIES, TILE_DOCUMENTS = 12, 64
# A score is summed in subtotals of so many terms. Short sums round less, which leaves fewer ranks
# for float64 to decide. The number is a multiple of 3, because paired terms go in threes.
SUBTOTAL_TERMS = 3 * 32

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

    def stream(self, line: Any, column: Any, vector: Any) -> None:
        """Store straight to memory, bypassing the cache. The address must be aligned."""
        builder, lanes = self._builder, vector.type.count
        stored = builder.store(vector, self._address(line, column, lanes), align=4 * lanes)
        stored.set_metadata("nontemporal", builder.module.add_metadata([_WORD(1)]))

    def _address(self, line: Any, column: Any, lanes: int) -> Any:
        builder, index = self._builder, self._stride.type
        line, column = (index(x) if isinstance(x, int) else x for x in (line, column))
        entry = builder.gep(self._data, [builder.add(builder.mul(line, self._stride), column)])
        return builder.bitcast(entry, ir.VectorType(ir.FloatType(), lanes).as_pointer())


def _shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_WORD, len(picks))(picks))


def _lesser(builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.icmp_signed("<", first, second), first, second)


def adds_beside_products() -> bool:
    """Whether pairing terms pays: the processor has spare adders, and loads fast enough."""
    _, name, features = cpu_target.target_context.codegen().magic_tuple()
    return name == "znver4" and "+avx512f" in features


def _registers(context: Any) -> tuple[int, int, int]:
    """The floats per vector register, the queries to sum at once, and the registers for each."""
    triple, _, features = context.codegen().magic_tuple()
    if adds_beside_products():
        # One register per query: to use a query's entry twice, an adder would have to broadcast it.
        return 16, 12, 1
    if "+avx512f" in features:
        return 16, 6, 4
    if "+avx" in features:
        return 8, 6, 2
    return 4, 6, 2 if triple.startswith("x86") else 4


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


class _Accumulators:
    """Emits the sums of some queries with some columns of a panel, held in registers."""

    def __init__(
        self, builder: Any, lines: _Matrix, panel: _Matrix, queries: range, columns: range
    ) -> None:
        self._builder, self._lines, self._panel = builder, lines, panel
        self._queries, self._columns = queries, columns
        self._lanes = lanes = columns.step
        vector = ir.VectorType(ir.FloatType(), lanes)
        self._multiply_add = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(vector, [vector] * 3), f"llvm.fmuladd.v{lanes}f32"
        )
        self._zero, cells = vector(None), list(product(queries, columns))
        self._subtotals, self._totals = (
            {cell: cgutils.alloca_once_value(builder, self._zero) for cell in cells}
            for _ in range(2)
        )

    def add_term(self, j: Any) -> None:
        for total, (a,), (x,) in self._entries([j]):
            self._add(total, a, x)

    def add_triple(self, j: Any) -> None:
        add = self._builder.fadd
        for total, a, x in self._entries([self._builder.add(j, j.type(i)) for i in range(3)]):
            self._add(total, add(x[0], a[1]), add(x[1], a[0]))
            self._add(total, a[2], x[2])

    def carry(self) -> None:
        builder = self._builder
        for total, subtotal in zip(self._totals.values(), self._subtotals.values(), strict=True):
            builder.store(builder.fadd(builder.load(total), builder.load(subtotal)), total)
            builder.store(self._zero, subtotal)

    def store(self, out: _Matrix) -> None:
        for (query, column), total in self._totals.items():
            out.stream(query, column, self._builder.load(total))

    def _entries(self, terms: list[Any]) -> Iterator[tuple[Any, list[Any], list[Any]]]:
        """Each subtotal, with its query's and its documents' entries for these `terms`."""
        panel = {i: [self._panel.load(j, i, self._lanes) for j in terms] for i in self._columns}
        for query in self._queries:
            singles = [self._lines.load(j, query, 1) for j in terms]
            line = [_shuffle(self._builder, each, each, [0] * self._lanes) for each in singles]
            for column in self._columns:
                yield self._subtotals[query, column], line, panel[column]

    def _add(self, total: Any, first: Any, second: Any) -> None:
        builder = self._builder
        builder.store(builder.call(self._multiply_add, [first, second, builder.load(total)]), total)


def _multiply(
    typing_context: Any, lines: Any, depth: Any, paired: Any, panel: Any, scores: Any, stride: Any
) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        kinds, index, (n_terms, n_paired) = signature.args, arguments[1].type, arguments[1:3]
        queries = _Matrix(context, builder, kinds[0], arguments[0], index(TILE_QUERIES))
        documents = _Matrix(context, builder, kinds[3], arguments[3], index(TILE_DOCUMENTS))
        out = _Matrix(context, builder, kinds[4], arguments[4], arguments[5])
        lanes, height, n_vectors = _registers(context)
        width, loop = lanes * n_vectors, partial(cgutils.for_range_slice, builder)
        for left, top in product(range(0, TILE_DOCUMENTS, width), range(0, TILE_QUERIES, height)):
            block = range(top, top + height), range(left, left + width, lanes)
            sums = _Accumulators(builder, queries, documents, *block)
            with loop(index(0), n_terms, index(SUBTOTAL_TERMS)) as (first, _):
                last = _lesser(builder, builder.add(first, index(SUBTOTAL_TERMS)), n_terms)
                middle = _lesser(builder, n_paired, last)
                with loop(first, middle, index(3)) as (j, _):
                    sums.add_triple(j)
                middle = builder.select(builder.icmp_signed("<", middle, first), first, middle)
                with loop(middle, last, index(1)) as (j, _):
                    sums.add_term(j)
                sums.carry()
            sums.store(out)

    return types.void(lines, types.intp, types.intp, panel, scores, types.intp), emit


def _flush(typing_context: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.fence("seq_cst")

    return types.void(), emit


def _mask_up_to(typing_context: Any, codes: Any, first: Any, limit: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        vector = ir.VectorType(arguments[2].type, MASK_BITS)
        address = builder.bitcast(builder.gep(data, [arguments[1]]), vector.as_pointer())
        single = builder.insert_element(vector(None), arguments[2], _WORD(0))
        limits = _shuffle(builder, single, single, [0] * MASK_BITS)
        flags = builder.icmp_unsigned("<=", builder.load(address, align=2), limits)
        return builder.bitcast(flags, ir.IntType(MASK_BITS))

    return types.int64(codes, types.intp, types.uint16), emit


def _lowest_bit(typing_context: Any, mask: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], cgutils.false_bit)

    return types.int64(types.int64), emit


# mask_up_to(codes, first, limit) has bit i set if `codes[first + i]` is at most `limit`.
mask_up_to = cast("Callable[[NDArray[np.uint16], int, int], int]", intrinsic(_mask_up_to))
# lowest_bit(mask) is the position of the lowest set bit.
lowest_bit = cast("Callable[[int], int]", intrinsic(_lowest_bit))
# transpose(source, stride, panel) transposes SQUARE x SQUARE entries of `source` into `panel`,
# whose lines have TILE_DOCUMENTS entries.
transpose = cast("Callable[[Floats32, int, Floats32], None]", intrinsic(_transpose))
# multiply(lines, depth, paired, panel, scores, stride) writes one tile of scores. Each score has
# `depth` terms: `lines` has TILE_QUERIES entries for each term, and `panel` has TILE_DOCUMENTS.
# Every score adds its terms in the same order. The first `paired` terms go in threes, as
# (x0 + a1)(x1 + a0) + a2 x2.
multiply = cast(
    "Callable[[Floats32, int, int, Floats32, Floats32, int], None]", intrinsic(_multiply)
)
# flush() lets other cores see the tiles that have been written.
flush = cast("Callable[[], None]", intrinsic(_flush))
