"""The processor's hint to start loading memory, which numba does not offer."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types


def _define(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
        shape = ir.FunctionType(ir.VoidType(), [pointer, flag, flag, flag])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [pointer], shape)
        for_reading, into_every_cache, as_data = flag(0), flag(3), flag(1)
        target = builder.inttoptr(arguments[0], pointer)
        builder.call(hint, [target, for_reading, into_every_cache, as_data])

    return types.void(types.intp), generate


# For use inside kernels. It changes no result, and any address is safe.
prefetch: Callable[[int], None] = extending.intrinsic(_define)
