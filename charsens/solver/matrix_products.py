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
# So many rows are made at once from each row that is loaded. They take half the registers.
TILE = 4 if LANES == 8 else 1
_ROW, _REGISTER = (ir.VectorType(ir.DoubleType(), width) for width in (BLOCK, LANES))


def _combining(tile: int) -> Any:
    @intrinsic
    def combine(
        context: Any, results: Any, rows: Any, factors: Any, stride: Any, apart: Any, count: Any
    ) -> Any:
        """results[j] = Σ factors[k × stride + j × apart] × rows[k], over k below `count`."""

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
            results, rows, factors, stride, apart, count = args
            before, whole = builder.block, count.type
            with counting(builder, count) as k:
                sums, totals = [builder.phi(_ROW) for _ in range(tile)], []
                row, first = load(builder, rows, _ROW, k), builder.mul(k, stride)
                for j, running in enumerate(sums):
                    index = builder.add(first, builder.mul(apart, whole(j)))
                    spread = splat(builder, load(builder, factors, ir.DoubleType(), index), _ROW)
                    term = builder.fmul(spread, row, flags=FUSED)
                    totals.append(builder.fadd(running, term, flags=FUSED))
                    running.add_incoming(_ROW(None), before)
                    running.add_incoming(totals[-1], builder.block)
            for j, total in enumerate(totals):
                builder.store(total, place(builder, results, _ROW, whole(j)), align=8)

        return types.void(*[types.int64] * 6), generate

    return combine


def _adding_products(tile: int) -> Any:
    @intrinsic
    def add_products(context: Any, sums: Any, own: Any, rows: Any, count: Any) -> Any:
        """sums[j × count + k] += own[j] · rows[k], over k below `count`.

        Each sum stays in `LANES` parts, to be added up later.
        """

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
            sums, own, rows, count = args
            whole, pieces = count.type, range(BLOCK // LANES)
            held = [
                [load(builder, own, _REGISTER, whole(j * len(pieces) + i)) for i in pieces]
                for j in range(tile)
            ]
            with counting(builder, count) as k:
                first = builder.mul(k, whole(len(pieces)))
                row = [load(builder, rows, _REGISTER, builder.add(first, whole(i))) for i in pieces]
                for j, parts in enumerate(held):
                    index = builder.add(k, builder.mul(count, whole(j)))
                    running = load(builder, sums, _REGISTER, index)
                    for part, other in zip(parts, row):
                        term = builder.fmul(part, other, flags=FUSED)
                        running = builder.fadd(running, term, flags=FUSED)
                    builder.store(running, place(builder, sums, _REGISTER, index), align=8)

        return types.void(*[types.int64] * 4), generate

    return add_products


combine_one, combine_tile = _combining(1), _combining(TILE)
add_products_one, add_products_tile = _adding_products(1), _adding_products(TILE)
