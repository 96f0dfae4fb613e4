"""Runs one routine on each of many blocks of particles, whose slots Python can read in between."""

import time
from functools import partial

import numpy as np

from charsens.arrays import Array
from charsens.compiler.numba_kernels import kernel
from charsens.compiler.structs import address, call, fetch_and_increment
from charsens.runtime import threads

_SLICE_SECONDS = 0.15  # Python gets control back this often, to hear Ctrl-C


@kernel("void(i8, f8[:, :, ::1], f8[::1], f8[::1], f8[::1], i8, i8[::1])")
def _share(
    routine: int, work: Array, fitted: Array, known: Array, shared: Array, flag: int, turns: Array
) -> None:
    """`turns` has the next block, and whether any has left its flag raised."""
    while not turns[1]:
        index = fetch_and_increment(address(turns))
        if index >= len(work):
            break
        call(routine, (address(work[index]), address(fitted), address(known), address(shared), 0))
        for lane in range(work.shape[2]):
            if work[index, flag, lane] != 0:
                turns[1] = 1


def run_blocks(
    routine: int, work: Array, fitted: Array, known: Array, shared: Array, flag: int
) -> int | None:
    """`work` is blocks × slots × lanes. The first block with a lane whose `flag` slot is not 0
    ends the run, and its number is returned.
    """
    first, count = 0, 2 * threads.available()
    while first < len(work):
        threads.check_stop()
        part, turns, began = work[first : first + count], np.zeros(2, np.int64), time.perf_counter()
        job = partial(_share, routine, part, fitted, known, shared, flag, turns)
        threads.together(job, len(part))
        if turns[1]:
            return first + int(part[:, flag].any(axis=1).argmax())
        pace = (time.perf_counter() - began) / len(part)
        first, count = first + count, max(threads.available(), int(_SLICE_SECONDS / (pace + 1e-9)))
    return None
