"""Takes blocks of particles through a schedule, and sums their features.

A block is one vector of particles. A chunk is a run of blocks whose size depends on the ensemble's size
alone; chunks are summed in order, so the total is the same however they are shared out.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numba import prange

from charsens.arrays import Array
from charsens.kernels.jit import call, helper, kernel, take_ticket
from charsens.kernels.memory import address, aligned
from charsens.kernels.sampling import TABLE_SIZE, fill_uniform, sample_row, stream_key
from charsens.solver.segments import Segment


class Stage(IntEnum):
    """The routines of a model. Only the backward scan has the last three."""

    PREPARE = 0
    START = 1
    ADVANCE = 2
    DOSE = 3
    OBSERVE = 4
    TURN = 5
    UNDOSE = 6
    RETREAT = 7


class Plan(NamedTuple):
    """All that a solve needs but the fitted parameters and the choice of particles.

    The work area's slots are: each lane's weight (0 for padding), the draws, the sampled states, the
    values to record, and then whatever the routines keep there.
    """

    routines: Array  # address by Stage; 0 for none
    width: int
    draws: int
    work_slots: int
    sum_slots: int  # for each snapshot
    step_slots: int  # what PREPARE works out for each segment, for the steppers to read
    segments: Array  # rows of Segment columns, experiment after experiment
    bounds: Array  # where each experiment's segments begin, and the last one's end
    known: Array  # experiments × known values
    frames: Array  # snapshots × constants of the features
    sample: Array  # rows × sampled states
    repeats: int  # consecutive particles for each row; 0 to draw rows at random
    sobol: Array  # empty for pseudo-random points


NO_RECORDS = np.zeros((0, 0, 0))
_STEPS, _DOSE_COLUMN, _SNAPSHOT = int(Segment.STEPS), int(Segment.DOSE), int(Segment.SNAPSHOT)
_PREPARE, _START, _ADVANCE, _DOSE, _OBSERVE, _TURN, _UNDOSE, _RETREAT = map(int, Stage)


def chunk_size(particles: int) -> int:
    return TABLE_SIZE * min(16, max(1, particles // (64 * TABLE_SIZE)))


def allocate_scratch(plan: Plan, threads: int) -> Array:
    """A work area, running sums and prepared segments for each thread, on pages of their own."""
    size = (plan.work_slots + len(plan.frames) * plan.sum_slots) * plan.width + len(plan.segments) * plan.step_slots
    stride = -(-size // 512) * 512 + 512
    return aligned(threads * stride).reshape(threads, stride)


@helper
def _prepared(plan: Plan, work: Array, segment: int) -> int:
    return address(work, (plan.work_slots + len(plan.frames) * plan.sum_slots) * plan.width + segment * plan.step_slots)


@helper
def _load_block(plan: Plan, work: Array, key: np.uint64, first: int, count: int) -> None:
    width = plan.width
    for lane in range(width):
        work[lane] = lane < count
    for dimension in range(plan.draws):
        fill_uniform(work, (1 + dimension) * width, count, plan.sobol, key, dimension, first)
    rows, columns = plan.sample.shape
    for lane in range(count if columns else 0):
        row = sample_row(rows, plan.repeats, key, first + lane)
        for column in range(columns):
            work[(1 + plan.draws + column) * width + lane] = plan.sample[row, column]
    # Padding repeats a real particle, so that it cannot diverge on its own.
    for lane in range(count, width):
        for place in range(1, 1 + plan.draws + columns):
            work[place * width + lane] = work[place * width]


@helper
def _solve_block(plan: Plan, fitted: Array, work: Array, records: Array, position: int, count: int) -> None:
    routines, segments, width = plan.routines, plan.segments, plan.width
    area, values = address(work, 0), address(fitted, 0)
    first_record = 1 + plan.draws + plan.sample.shape[1]
    for experiment in range(plan.known.shape[0]):
        known, begin = address(plan.known, experiment), plan.bounds[experiment]
        call(routines[_START], area, values, known, address(segments, begin), 0)
        for index in range(begin, plan.bounds[experiment + 1]):
            if segments[index, _STEPS] > 0:
                call(routines[_ADVANCE], area, values, known, _prepared(plan, work, index), 0)
            if segments[index, _DOSE_COLUMN] >= 0:
                call(routines[_DOSE], area, values, known, address(segments, index), 0)
            snapshot = int(segments[index, _SNAPSHOT])
            if snapshot < 0:
                continue
            if routines[_TURN]:
                call(routines[_TURN], area, values, known, 0, 0)
                for past in range(index, begin - 1, -1):
                    if segments[past, _DOSE_COLUMN] >= 0:
                        call(routines[_UNDOSE], area, values, known, address(segments, past), 0)
                    if segments[past, _STEPS] > 0:
                        call(routines[_RETREAT], area, values, known, _prepared(plan, work, past), 0)
            sums = address(work, (plan.work_slots + snapshot * plan.sum_slots) * width)
            call(routines[_OBSERVE], area, values, known, address(plan.frames, snapshot), sums)
            for item in range(records.shape[1]):
                for lane in range(count):
                    records[snapshot, item, position + lane] = work[(first_record + item) * width + lane]


@helper
def _solve_chunk(
    plan: Plan,
    fitted: Array,
    key: np.uint64,
    first: int,
    last: int,
    work: Array,
    sums: Array,
    records: Array,
    first_recorded: int,
) -> None:
    width = plan.width
    running = work[plan.work_slots * width :]
    for place in range(sums.size * width):
        running[place] = 0.0
    for start in range(first, last, width):
        count = min(width, last - start)
        _load_block(plan, work, key, start, count)
        _solve_block(plan, fitted, work, records, start - first_recorded, count)
    for index in range(sums.size):
        sums[index] = 0.0
    for lane in range(width):
        for index in range(sums.size):
            sums[index] += running[np.uint64(index * width + lane)]


@helper
def _solve_share(
    plan: Plan,
    fitted: Array,
    key: np.uint64,
    first: int,
    last: int,
    chunk: int,
    scratch: Array,
    partial: Array,
    records: Array,
    thread: int,
) -> None:
    work = scratch[thread]
    for experiment in range(plan.known.shape[0]):
        for index in range(plan.bounds[experiment], plan.bounds[experiment + 1]):
            known, segment = address(plan.known, experiment), address(plan.segments, index)
            call(plan.routines[_PREPARE], 0, address(fitted, 0), known, segment, _prepared(plan, work, index))
    index = thread
    while index < partial.shape[0]:
        start = first + index * chunk
        _solve_chunk(plan, fitted, key, start, min(start + chunk, last), work, partial[index], records, first)
        # Whichever thread is free takes the next chunk, so a slow core holds nobody up.
        index = scratch.shape[0] + take_ticket(address(scratch[0], scratch.shape[1] - 1))


@kernel(parallel=True)
def _solve_shares(
    plan: Plan,
    fitted: Array,
    key: np.uint64,
    first: int,
    last: int,
    chunk: int,
    scratch: Array,
    partial: Array,
    records: Array,
) -> None:
    for thread in prange(scratch.shape[0]):
        _solve_share(plan, fitted, key, first, last, chunk, scratch, partial, records, np.int64(thread))


@kernel
def solve_chunks(
    plan: Plan,
    fitted: Array,
    seed: int,
    stream: int,
    first: int,
    last: int,
    chunk: int,
    scratch: Array,
    partial: Array,
    records: Array,
) -> None:
    """Solves particles `first` to `last` on as many threads as `scratch` has rows.

    Fills `partial` (chunks × sums), and `records` (snapshots × values × particles) unless it is empty.
    """
    key = stream_key(seed, stream)
    scratch[0, -1] = 0.0  # the ticket counter
    if scratch.shape[0] > 1:
        _solve_shares(plan, fitted, key, first, last, chunk, scratch, partial, records)
    else:
        _solve_share(plan, fitted, key, first, last, chunk, scratch, partial, records, np.int64(0))


@kernel
def add_in_order(total: Array, partial: Array) -> None:
    for index in range(partial.shape[0]):
        for place in range(total.size):
            total[place] += partial[index, place]
