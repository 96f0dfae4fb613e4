"""What the compiled driver is told of a solve, and what each of its threads keeps."""

import math
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from charsens.arrays import Array
from charsens.compiler.numba_kernels import helper
from charsens.compiler.structs import (
    Matrix,
    as_integers,
    call,
    floats,
    integers,
    pointer,
    struct_reader,
)
from charsens.qmc.sampling import Directions
from charsens.runtime.memory import aligned
from charsens.solver.lanes import BACKWARD, Area, Flag, Lane, Stage
from charsens.solver.segments import Segment

# For the kernels.
STAGE, LANE, FLAG = as_integers(Stage), as_integers(Lane), as_integers(Flag)
SEGMENT = as_integers(Segment)
# In place of a routine's address: not compiled yet, and the same once a lane has needed it.
LATER, WANTED = -1, -2
# A thread's memory is kept this many doubles, a page, from that of the next.
_PAGE = 512


@dataclass
class Plan:
    """All that a solve needs but the fitted parameters and the choice of particles.

    A run is the sequence of segments under one set of known values.
    """

    routines: Matrix  # phases × Stage: an address, or 0 for none
    areas: Matrix  # a struct for each phase
    width: int
    draws: int
    processes: int
    spare_slot: int  # the first of those that strang_splitting.py or steady_state.py keeps
    sum_slots: int  # for each snapshot
    segments: Matrix  # rows of Segment columns, run after run
    bounds: Matrix  # where each run's segments begin, and the last one's end
    known: Matrix  # snapshots × known values
    leaders: Matrix  # for each run, one of its snapshots
    settles_anew: Matrix  # and whether its steady state differs from that of the run before
    impulses: Matrix  # each timed dose's offset and factor; a stream ends in an infinite offset
    streams: Matrix  # runs × timed types of dose: each stream's first row
    frames: Matrix  # snapshots × constants of the features
    sample: Matrix  # rows × sampled states
    repeats: int  # consecutive particles for each row; 0 to draw rows at random
    sobol: Matrix  # empty for pseudo-random points


@dataclass
class Block:
    """The particles that one thread has in hand, one in each lane, and that thread's memory.

    The slots are: each lane's weight (0 for padding), the draws, the sampled states, the values to
    record, and then the `Area` of each phase.
    """

    slots: Matrix  # slots × lanes
    sums: Matrix  # snapshots × sums × lanes, over the blocks of the chunk so far
    segment: Matrix  # the one that is being crossed, at the times of this crossing
    # These have an entry for each segment, forward and then backward.
    steps: Matrix  # how many fixed steps `prepared` is for; 0 if it is for none
    pilot_steps: Matrix  # and how many a chunk begins with
    prepared: Matrix  # the segment, and then what PREPARE has worked out for those steps
    key: np.uint64  # of the stream
    first: int = 0  # particle
    count: int = 0  # of the lanes that hold one
    fitted: int = 0  # the addresses of this run's parameters
    known: int = 0


def allocate_block(plan: Plan, work_slots: int, step_slots: int) -> Block:
    rows = (BACKWARD + 1) * len(plan.segments)
    by_lane = [(work_slots, plan.width), (len(plan.frames), plan.sum_slots, plan.width)]
    shapes = [*by_lane, (len(Segment),), (rows,), (rows,), (rows, step_slots)]
    sizes = [math.prod(shape) for shape in shapes]
    memory = aligned(sum(sizes) + _PAGE)
    slots, sums, segment, steps, pilot_steps, prepared = (
        memory[end - size : end].reshape(shape)
        for end, size, shape in zip(accumulate(sizes), sizes, shapes)
    )
    return Block(slots, sums, segment, steps, pilot_steps, prepared, np.uint64(0))


plan_at, block_at, area_at = map(struct_reader, (Plan, Block, Area))


@helper
def routine(plan: Plan, phase: int, stage: int) -> int:
    return integers(plan.routines, phase)[stage]


@helper
def run(plan: Plan, block: Block, phase: int, stage: int, segment: int) -> None:
    """Runs one of the model's routines on the block, if it has it. `segment` is an address."""
    address = routine(plan, phase, stage)
    if address != 0:
        call(address, (block.slots.address, block.fitted, block.known, segment, 0))


@helper
def slot(block: Block, index: int) -> Array:
    """A value for each lane."""
    return floats(block.slots, index)


@helper
def sobol_numbers(plan: Plan) -> Directions:
    return Directions(pointer(plan.sobol.address, np.uint32), plan.sobol.rows)
