"""Solves with I − h A, for a banded generator A.

Each column of that matrix is diagonally dominant, so no rows are exchanged. Each pivot is found as
a sum of positive terms, which loses no digits however stiff the rates are (Grassmann, Taksar and
Heyman 1985, Oper. Res. 33, 1107).

Row i of `band` holds the magnitudes in the columns from i − lower on. `slack` holds each column's
sum. Both end in PADDING zeros.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from charsens.arrays import Array
from charsens.compiler.intrinsics import FUSED, counting, load, place, splat
from charsens.compiler.numba_kernels import helper
from charsens.compiler.structs import address, pointer

GROUP = 8  # right-hand sides that are solved as one vector
PADDING = 4
_VECTOR, _PIECE = (ir.VectorType(ir.DoubleType(), width) for width in (GROUP, PADDING))


@helper
def factorise(band: Array, slack: Array, lower: int) -> None:
    """In place. The diagonal then holds the pivots' inverses."""
    count, width = band.shape
    flat, sums = pointer(address(band), np.float64), pointer(address(slack), np.float64)
    upper, size = width - PADDING - 1 - lower, 8 * PADDING
    for k in range(count):
        below, diagonal, pivot = min(lower, count - 1 - k), k * width + lower, sums[k]
        for i in range(1, below + 1):
            pivot += flat[diagonal + i * (width - 1)]
        inverse, beside = 1 / pivot, address(band) + 8 * (diagonal + 1)
        flat[diagonal], pieces = inverse, (upper + PADDING - 1) // PADDING
        for piece in range(pieces):
            _add_piece(
                address(slack) + 8 * (k + 1) + size * piece,
                beside + size * piece,
                sums[k] * inverse,
            )
        for i in range(1, below + 1):
            offset = i * (width - 1)
            factor = flat[diagonal + offset] * inverse
            flat[diagonal + offset] = factor
            for piece in range(pieces if factor != 0 else 0):
                _add_piece(beside + 8 * offset + size * piece, beside + size * piece, factor)


@intrinsic
def _add_piece(context: Any, target: Any, source: Any, factor: Any) -> Any:
    """target += factor source, for PADDING numbers. Numba's own loops are slow on so few."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        (target, source, factor), zero = args, args[0].type(0)
        term = builder.fmul(
            splat(builder, factor, _PIECE), load(builder, source, _PIECE, zero), flags=FUSED
        )
        total = builder.fadd(load(builder, target, _PIECE, zero), term, flags=FUSED)
        builder.store(total, place(builder, target, _PIECE, zero), align=8)

    return types.void(types.int64, types.int64, types.float64), generate


@helper
def solve(band: Array, lower: int, vector: Array) -> None:
    """In place. Each sum ends with the nearest row, for which it has to wait."""
    count, width = band.shape
    flat, x = pointer(address(band), np.float64), pointer(address(vector), np.float64)
    for i in range(count):
        total, diagonal = x[i], i * width + lower
        for j in range(-min(lower, i), 0):
            total += flat[diagonal + j] * x[i + j]
        x[i] = total
    for i in range(count - 1, -1, -1):
        total, diagonal = x[i], i * width + lower
        for j in range(min(width - PADDING - 1 - lower, count - 1 - i), 0, -1):
            total += flat[diagonal + j] * x[i + j]
        x[i] = total * flat[diagonal]


@helper
def solve_many(band: Array, lower: int, rows: Array) -> None:
    """For the columns of these flat rows, whose length is a multiple of GROUP."""
    count, width = band.shape
    groups = len(rows) // count // GROUP
    first, entries = address(rows), address(band) + 8 * lower
    for i in range(1, count):
        for own in range(i * groups, (i + 1) * groups):
            _add_rows(first + 8 * GROUP * own, groups, entries + 8 * i * width, -min(lower, i), 1.0)
    for i in range(count - 1, -1, -1):
        reach = min(width - PADDING - 1 - lower, count - 1 - i)
        for own in range(i * groups, (i + 1) * groups):
            _add_rows(
                first + 8 * GROUP * own, groups, entries + 8 * i * width, reach, band[i, lower]
            )


@intrinsic
def _add_rows(context: Any, row: Any, stride: Any, factors: Any, reach: Any, scale: Any) -> Any:
    """row = scale (row + Σ factors[k] row[k × stride]), for k from `reach` towards 0."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        row, stride, factors, reach, scale = args
        whole = reach.type
        sign = builder.select(builder.icmp_signed("<", reach, whole(0)), whole(-1), whole(1))
        start, entry = load(builder, row, _VECTOR, whole(0)), builder.block
        with builder.if_then(builder.icmp_signed("!=", reach, whole(0)), likely=True):
            before = builder.block
            with counting(builder, builder.mul(reach, sign)) as done:
                running, k = builder.phi(_VECTOR), builder.sub(reach, builder.mul(done, sign))
                factor = splat(builder, load(builder, factors, ir.DoubleType(), k), _VECTOR)
                other = load(builder, row, _VECTOR, builder.mul(k, stride))
                total = builder.fadd(running, builder.fmul(factor, other, flags=FUSED), flags=FUSED)
                running.add_incoming(start, before)
                running.add_incoming(total, builder.block)
            summed = builder.block
        result = builder.phi(_VECTOR)
        result.add_incoming(start, entry)
        result.add_incoming(total, summed)
        scaled = builder.fmul(result, splat(builder, scale, _VECTOR))
        builder.store(scaled, place(builder, row, _VECTOR, whole(0)), align=8)

    return types.void(*[types.int64] * 4, types.float64), generate
