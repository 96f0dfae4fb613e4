"""Buffers that vector code reaches by address."""

import numpy as np
from numba.extending import register_jitable

from charsens.arrays import Array
from charsens.kernels.jit import helper


@register_jitable
def aligned(size: int) -> Array:
    """Zeros that begin on a cache line, so that no vector load straddles two. For Python and kernels alike."""
    memory = np.zeros(size + 8)
    skip = -np.int64(memory.ctypes.data) % 64 // 8
    return memory[skip : skip + size]


@helper
def address(table: Array, row: int) -> int:
    return np.int64(table.ctypes.data) + row * table.strides[0]  # type: ignore[return-value]
