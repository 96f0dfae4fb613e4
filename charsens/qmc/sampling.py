"""Points in the unit cube as a pure function of seed, stream, dimension and particle.

Nothing depends on the order in which particles are drawn, so results are the same on any number of
threads or machines, and after a resume. The points are Sobol's under Owen's scrambling, or else
pseudo-random ones from a counter-based generator.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from charsens.arrays import Array
from charsens.compiler.numba_kernels import helper, kernel
from charsens.qmc.sobol import BITS, TABLE_BITS, TABLE_SIZE

# In place of a table of `sobol_table`, for pseudo-random points.
RANDOM = np.zeros((0, BITS + TABLE_SIZE), np.uint32)
# SplitMix64's increment, 2^64 over the golden ratio, and the multipliers of its output function.
GOLDEN = np.uint64(0x9E3779B97F4A7C15)
FIRST_MIX, SECOND_MIX = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
# The indices of the keys for an initial sample's rows, and for jumps. Dimensions count from 0.
_ROW_KEY, _PATH_KEY = -2, -(2**20)


class Directions(NamedTuple):
    """A table of `sobol_table`, as kernels read it."""

    flat: Array
    dimensions: int


@helper
def derive_key(key: np.uint64, index: int) -> np.uint64:
    """Output number `index` of SplitMix64, started at `key`."""
    x = key + np.uint64(index + 1) * GOLDEN
    x = (x ^ (x >> 30)) * FIRST_MIX
    x = (x ^ (x >> 27)) * SECOND_MIX
    return x ^ (x >> 31)


@helper
def stream_key(seed: int, stream: int) -> np.uint64:
    return derive_key(derive_key(np.uint64(0), seed), stream)


@intrinsic
def bit_reversed(context: Any, x: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitreverse(args[0])

    return types.uint32(types.uint32), generate


@helper
def _scrambled(mirrored: np.uint32, key: np.uint64) -> np.uint32:
    """Owen's nested scrambling, by a hash in which each bit depends only on lower ones.

    The scheme is Burley's (2020), and the hash is Vegdahl's ("Building a better LK hash", 2021).
    """
    x = np.uint32(mirrored ^ (mirrored * 0x3D20ADEA))
    x = np.uint32((x + np.uint32(key)) * np.uint32(np.uint32(key >> 32) | 1))
    x = np.uint32(x ^ (x * 0x05526C56))
    return bit_reversed(np.uint32(x ^ (x * 0x53A22864)))


@helper
def fill_uniform(
    out: Array, count: int, table: Directions, key: np.uint64, dimension: int, first: int
) -> None:
    """One coordinate of `count` particles from `first`, which straddle no multiple of TABLE_SIZE.

    A dimension beyond the table's is evenly spread by itself, and paired with the others at random.
    """
    own_key = derive_key(key, dimension)
    if table.dimensions == 0:
        for lane in range(count):
            bits = np.uint32(derive_key(own_key, first + lane) >> 32)
            out[lane] = (bits + 0.5) * 2.0**-BITS
        return
    if dimension >= table.dimensions:
        order = derive_key(own_key, -1)
        for lane in range(count):
            shuffled = _scrambled(bit_reversed(np.uint32(first + lane)), order)
            out[lane] = (_scrambled(shuffled, own_key) + 0.5) * 2.0**-BITS
        return
    high, bit, row = np.uint32(0), TABLE_BITS, dimension * (BITS + TABLE_SIZE)
    while first >> bit:
        if (first >> bit) & 1:
            high = np.uint32(high ^ table.flat[row + bit])
        bit += 1
    # Numba checks a signed index for being negative, and then does not vectorise the loop.
    low = np.uint64(row + BITS + first % TABLE_SIZE)
    for lane in range(count):
        point = np.uint32(high ^ table.flat[low + np.uint64(lane)])
        out[lane] = (_scrambled(point, own_key) + 0.5) * 2.0**-BITS


@helper
def sample_row(rows: int, repeats: int, key: np.uint64, particle: int) -> int:
    """The row of a measured sample that a particle starts from: at random if `repeats` is 0.

    Otherwise each row takes so many consecutive particles. Sobol points are evenly spread along any
    consecutive stretch, but not along a stride.
    """
    if repeats:
        return particle // repeats % rows
    return int(np.int64(derive_key(derive_key(key, _ROW_KEY), particle) >> 1) % rows)


@kernel("void(u4[:, ::1], i8, i8, i8, i8, i8, f8[:, ::1], i8[::1])")
def draw_points(
    table: Array,
    seed: int,
    stream: int,
    first: int,
    rows: int,
    repeats: int,
    points: Array,
    chosen: Array,
) -> None:
    """Fills `points` (dimensions × particles) and `chosen` rows as a solve of this stream does."""
    key, directions = stream_key(seed, stream), Directions(table.ravel(), len(table))
    for dimension in range(points.shape[0]):
        for start in range(0, points.shape[1], TABLE_SIZE):
            group = points[dimension, start : start + TABLE_SIZE]
            fill_uniform(group, group.size, directions, key, dimension, first + start)
    for index in range(chosen.size):
        chosen[index] = sample_row(max(rows, 1), repeats, key, first + index)


@kernel("void(i8, i8, i8, u8[::1], f8[::1])")
def path_generators(seed: int, stream: int, first: int, counters: Array, waits: Array) -> None:
    """For each particle of a jump process: a counter of its own, and its first exponential draw."""
    key = derive_key(stream_key(seed, stream), _PATH_KEY)
    for index in range(counters.size):
        counters[index] = derive_key(key, first + index)
        waits[index] = -np.log(((derive_key(counters[index], -1) >> 12) + 0.5) * 2.0**-52)
