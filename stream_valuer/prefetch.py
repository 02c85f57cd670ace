"""A hint to the processor, for kernels that visit a large corpus in the order of a ranking."""

from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

# How many ranks ahead a pass asks for its rows: enough to hide the wait for main memory.
LOOKAHEAD = 48
LINE_BYTES, LINE_FLOATS = 64, 16  # of the cache, which one hint loads


def _declare(typing_context: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), ir.IntType(8).as_pointer())
        word = ir.IntType(32)
        function_type = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], function_type)
        builder.call(function, [address, word(0), word(3), word(1)])  # read, keep near, data

    return types.void(array, types.intp), emit


# prefetch(array, i) starts to load the i-th element in memory order, and changes nothing.
prefetch = cast("Callable[[NDArray[Any], int], None]", intrinsic(_declare))
