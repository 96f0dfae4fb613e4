"""Takes blocks of particles through a schedule, and sums their features.

A block is one vector of particles. A chunk is a run of blocks whose size depends on the ensemble's size
alone; chunks are summed in order, so the total is the same however they are shared out.
"""

import numpy as np
from numba import prange

from charsens.arrays import Array
from charsens.kernels.jit import address_for, apart, call, call_apart, inlined, kernel, take_ticket
from charsens.kernels.memory import address
from charsens.kernels.sampling import TABLE_SIZE, fill_uniform, sample_row, stream_key
from charsens.solver.crossing import (
    KEPT,
    LAST,
    NOTHING,
    begin_chunk,
    cross,
    is_hopeless,
    load_impulses,
    own_with_sizes,
    settle,
)
from charsens.solver.kicks import cross_with_kicks
from charsens.solver.lanes import BACKWARD, FORWARD, Stage
from charsens.solver.plan import CHUNK, KICKS, OWN, SHARE, WANTED, Plan, area_of
from charsens.solver.resting import rest
from charsens.solver.segments import Segment

NO_RECORDS = np.zeros((0, 0, 0))
# All plans have one type, so they share the drivers that `link` fills in.
DRIVERS = np.zeros(4, np.int64)
_DOSE_COLUMN, _SNAPSHOT, _KICKS = int(Segment.DOSE), int(Segment.SNAPSHOT), int(Segment.KICKS)
_START, _WAKE, _FIRE, _DOSE, _OBSERVE = (int(Stage[name]) for name in ("START", "WAKE", "FIRE", "DOSE", "OBSERVE"))


def chunk_size(particles: int) -> int:
    return TABLE_SIZE * min(16, max(1, particles // (64 * TABLE_SIZE)))


@inlined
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


@inlined
def _dose(plan: Plan, track: int, index: int, values: int, known: int, work: Array) -> None:
    if plan.segments[index, _DOSE_COLUMN] >= 0:
        call(plan.routines[track, _DOSE], address(work, 0), values, known, address(plan.segments, index), 0)
        settle(plan, track, address(plan.segments, index), values, known, work)


@inlined
def _solve_block(
    plan: Plan, fitted: Array, key: np.uint64, first: int, count: int, work: Array, records: Array, position: int
) -> bool:
    """False if the chunk should stop: a routine has yet to be compiled, or a lane is hopeless."""
    routines, segments, width = plan.routines, plan.segments, plan.width
    area, forward, backward = address(work, 0), np.int64(FORWARD), np.int64(BACKWARD)
    stride = plan.parameters * (fitted.size > plan.parameters)
    first_record = 1 + plan.draws + plan.sample.shape[1]
    for experiment, leader in enumerate(plan.leaders):
        values, known, begin = address(fitted, leader * stride), address(plan.known, leader), plan.bounds[experiment]
        for stream in range(plan.streams.shape[1]):
            for lane in range(width):
                work[(area_of(plan, forward).streams + 3 * stream) * width + lane] = plan.streams[experiment, stream]
        if plan.streams.size:
            load_impulses(plan, work)
        call(routines[forward, _START], area, values, known, address(segments, begin), 0)
        if routines[forward, _WAKE]:
            rest(plan, plan.rests[experiment], values, known, work)
            call(routines[forward, _WAKE], area, values, known, address(segments, begin), 0)
        if routines[forward, _FIRE]:
            settle(plan, forward, address(segments, begin), values, known, work)
        for index in range(begin, plan.bounds[experiment + 1]):
            if segments[index, _KICKS]:
                if not call_apart(plan.drivers[KICKS], (plan, index, values, known, work, key, first, count)):
                    return False
            elif not cross(plan, forward, index, 0.0, values, known, work):
                return False
            _dose(plan, forward, index, values, known, work)
            snapshot = int(segments[index, _SNAPSHOT])
            if snapshot < 0:
                continue
            if routines[backward, _START]:
                call(routines[backward, _START], area, values, known, 0, 0)
                for past in range(index, begin - 1, -1):
                    _dose(plan, backward, past, values, known, work)
                    if not cross(plan, backward, past, 0.0, values, known, work):
                        return False
            sums = address(work, (plan.work_slots + snapshot * plan.sum_slots) * width)
            own_values, own_known = address(fitted, snapshot * stride), address(plan.known, snapshot)
            call(routines[forward, _OBSERVE], area, own_values, own_known, address(plan.frames, snapshot), sums)
            for item in range(records.shape[1]):
                for lane in range(count):
                    records[snapshot, item, position + lane] = work[(first_record + item) * width + lane]
        if is_hopeless(plan, work):
            return False
    return True


@apart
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
) -> bool:
    width = plan.width
    running = work[plan.work_slots * width :]
    for place in range(sums.size * width):
        running[place] = 0.0
    for start in range(first, last, width):
        count = min(width, last - start)
        _load_block(plan, work, key, start, count)
        if not _solve_block(plan, fitted, key, start, count, work, records, start - first_recorded):
            running[0] += 1  # counts as diverged, whoever reads it
            break
    for index in range(sums.size):
        sums[index] = 0.0
    for lane in range(width):
        for index in range(sums.size):
            sums[index] += running[np.uint64(index * width + lane)]
    return True


@apart
def solve_share(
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
) -> bool:
    work = scratch[thread]
    begin_chunk(plan, work, np.int64(NOTHING))
    if plan.pilot:
        zero = np.int64(0)
        call_apart(
            plan.drivers[CHUNK], (plan, fitted, key, zero, plan.width, work, partial[thread], records[:, :0], zero)
        )
    source, index = np.int64(LAST), thread
    while index < partial.shape[0]:
        start = first + index * chunk
        begin_chunk(plan, work, source)
        call_apart(
            plan.drivers[CHUNK],
            (plan, fitted, key, start, min(start + chunk, last), work, partial[index], records, first),
        )
        source = np.int64(KEPT)
        # Whichever thread is free takes the next chunk, so a slow core holds nobody up.
        index = scratch.shape[0] + take_ticket(address(scratch[0], scratch.shape[1] - 1))
    return True


def link(plan: Plan) -> None:
    """Fills in the plan's drivers, compiling those that its routines now call for."""
    row, table = np.zeros(0), np.zeros((0, 0))
    if not plan.drivers[SHARE]:
        plan.drivers[CHUNK] = address_for(_solve_chunk, plan, row, np.uint64(0), 0, 0, row, row, NO_RECORDS, 0)
        plan.drivers[SHARE] = address_for(solve_share, plan, row, np.uint64(0), 0, 0, 0, table, table, NO_RECORDS, 0)
    if not plan.drivers[OWN] and plan.routines[:, Stage.OWN].max() > 0:
        plan.drivers[OWN] = address_for(own_with_sizes, plan, 0, 0, 0.0, 0, 0, row)
    if not plan.drivers[KICKS] and plan.processes:
        plan.drivers[KICKS] = address_for(cross_with_kicks, plan, 0, 0, 0, row, np.uint64(0), 0, 0)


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
        call_apart(
            plan.drivers[SHARE], (plan, fitted, key, first, last, chunk, scratch, partial, records, np.int64(thread))
        )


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
        call_apart(plan.drivers[SHARE], (plan, fitted, key, first, last, chunk, scratch, partial, records, np.int64(0)))
    for routine in plan.routines.flat:
        # Even if only the pilot lacked it, since the chunks would then have begun from other steps.
        partial[0, 0] += routine == WANTED


@kernel
def add_in_order(total: Array, partial: Array) -> None:
    for index in range(partial.shape[0]):
        for place in range(total.size):
            total[place] += partial[index, place]
