"""The two inner loops of a network's matrix products, on rows that hold one value for each particle
of a block.

On matrices this small, BLAS spends most of its time on packing and locks. All arguments but counts
are addresses.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from charsens.compiler.intrinsics import FUSED, counting, load, place, splat
from charsens.compiler.jit import register_doubles

BLOCK = 32
ROW_BYTES = 8 * BLOCK
LANES = register_doubles()
_ROW, _REGISTER = (ir.VectorType(ir.DoubleType(), width) for width in (BLOCK, LANES))


@intrinsic
def combine(context: Any, result: Any, rows: Any, factors: Any, stride: Any, count: Any) -> Any:
    """result = Σ factors[k × stride] × rows[k], over k below `count`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        result, rows, factors, stride, count = args
        before, first = builder.block, count.type(0)
        with counting(builder, count) as k:
            running = builder.phi(_ROW)
            factor = load(builder, factors, ir.DoubleType(), builder.mul(k, stride))
            spread = splat(builder, factor, _ROW)
            term = builder.fmul(spread, load(builder, rows, _ROW, k), flags=FUSED)
            total = builder.fadd(running, term, flags=FUSED)
            running.add_incoming(_ROW(None), before)
            running.add_incoming(total, builder.block)
        builder.store(total, place(builder, result, _ROW, first), align=8)

    return types.void(*[types.int64] * 5), generate


@intrinsic
def add_products(context: Any, sums: Any, row: Any, rows: Any, count: Any) -> Any:
    """sums[k] += row · rows[k], over k below `count`.

    Each sum stays in `LANES` parts, to be added up later.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        sums, row, rows, count = args
        whole = count.type
        parts = [load(builder, row, _REGISTER, whole(index)) for index in range(BLOCK // LANES)]
        with counting(builder, count) as k:
            running, first = load(builder, sums, _REGISTER, k), builder.mul(k, whole(len(parts)))
            for index, part in enumerate(parts):
                other = load(builder, rows, _REGISTER, builder.add(first, whole(index)))
                running = builder.fadd(running, builder.fmul(part, other, flags=FUSED), flags=FUSED)
            builder.store(running, place(builder, sums, _REGISTER, k), align=8)

    return types.void(*[types.int64] * 4), generate
