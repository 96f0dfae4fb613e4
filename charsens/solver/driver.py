"""Takes blocks of particles through a schedule, and sums their features.

A block is one vector of particles. A chunk is a run of blocks whose size depends on the ensemble's
size alone; chunks are summed in order, so the total is the same however they are shared out.
"""

from dataclasses import dataclass

from charsens.compiler.numba_kernels import helper, kernel
from charsens.compiler.structs import (
    Matrix,
    call,
    fetch_and_increment,
    floats,
    integers,
    row_address,
    struct_reader,
)
from charsens.qmc.sampling import fill_uniform, sample_row, stream_key
from charsens.qmc.sobol import TABLE_SIZE
from charsens.solver.lanes import BACKWARD, FORWARD
from charsens.solver.plan import (
    LANE,
    SEGMENT,
    STAGE,
    Block,
    Plan,
    area_at,
    block_at,
    plan_at,
    routine,
    run,
    slot,
    sobol_numbers,
)
from charsens.solver.propagation import (
    fill_slots,
    finish_jump,
    is_hopeless,
    load_impulses,
    propagate,
)
from charsens.solver.steady_state import find_steady_state
from charsens.solver.strang_splitting import propagate_with_noise

# An ensemble is cut into so many chunks, to keep all cores busy, but none holds more groups of
# TABLE_SIZE particles than this. Both fix the order of the sums.
_CHUNKS, _MOST_GROUPS = 64, 16
# The rows of `Job.counters`.
THREADS_BEGUN, CHUNKS_TAKEN = range(2)


@dataclass
class Job:
    """Particles `first` to `last`, for as many threads as there are blocks, or fewer."""

    plan: int  # the address of its struct
    blocks: int  # and of the threads' blocks
    fitted: Matrix  # one row, or one for each snapshot
    seed: int
    stream: int
    first: int
    last: int
    chunk: int
    partial: Matrix  # to be filled: chunks × all the snapshots' sums
    records: Matrix  # and snapshots × values × particles
    counters: Matrix
    # The fixed steps that every chunk begins with. A pilot finds them if it is `piloted`.
    first_steps: Matrix
    piloted: bool


job_at = struct_reader(Job)


def chunk_size(particles: int, heavy: bool = False) -> int:
    """A few `heavy` particles are already worth sharing out."""
    if heavy and particles <= TABLE_SIZE:
        return max(TABLE_SIZE // 8, 1 << (particles - 1).bit_length() >> 1)
    return TABLE_SIZE * min(_MOST_GROUPS, max(1, particles // (_CHUNKS * TABLE_SIZE)))


@kernel("void(i8)", callback=True)
def solve_share(address: int) -> None:
    """Each thread calls this once on a job. Whichever is free takes the next chunk."""
    job = job_at(address, 0)
    plan = plan_at(job.plan, 0)
    block = block_at(job.blocks, fetch_and_increment(row_address(job.counters, THREADS_BEGUN)))
    block.key = stream_key(job.seed, job.stream)
    steps, pilot_steps = floats(block.steps, 0), floats(block.pilot_steps, 0)
    piloting, first_steps = job.piloted != 0, floats(job.first_steps, 0)
    for row in range(block.steps.columns):
        steps[row], pilot_steps[row] = 0.0, 0.0 if piloting else first_steps[row]
    index = fetch_and_increment(row_address(job.counters, CHUNKS_TAKEN))
    while index < job.partial.rows:
        _solve_chunk(job, plan, block, index, piloting)
        if piloting:
            for row in range(block.steps.columns):
                # Every thread writes the same.
                first_steps[row] = pilot_steps[row] = steps[row]
        else:
            index = fetch_and_increment(row_address(job.counters, CHUNKS_TAKEN))
        piloting = False


@helper
def _solve_chunk(job: Job, plan: Plan, block: Block, index: int, piloting: bool) -> None:
    """Fills the chunk's row of sums. The pilot is the ensemble's first block alone."""
    first = 0 if piloting else job.first + index * job.chunk
    last = plan.width if piloting else min(first + job.chunk, job.last)
    _begin_chunk(plan, block)
    for start in range(first, last, plan.width):
        block.first, block.count = start, min(plan.width, last - start)
        _draw(plan, block)
        if not _solve_block(job, plan, block, not piloting):
            floats(block.sums, 0)[0] += 1  # counts as diverged, whoever reads it
            break
    for place in range(block.sums.rows):
        total = 0.0
        for lane in range(plan.width):
            total += floats(block.sums, place)[lane]
        floats(job.partial, index)[place] = total


@helper
def _begin_chunk(plan: Plan, block: Block) -> None:
    """Forgets all that the blocks before have learned, but for the pilot."""
    sums, steps = floats(block.sums, 0), floats(block.steps, 0)
    for place in range(block.sums.rows * plan.width):
        sums[place] = 0.0
    for phase in range(BACKWARD + 1):
        area = area_at(plan.areas.address, phase)
        fill_slots(block, area.first + LANE.OPENING, 1, 0.0)
        fill_slots(block, area.guesses, area.total, 1.0)
    if routine(plan, FORWARD, STAGE.JUDGE):
        for row in range(block.steps.columns):
            if steps[row] != floats(block.pilot_steps, 0)[row]:
                steps[row] = 0.0


@helper
def _draw(plan: Plan, block: Block) -> None:
    """Fills the lanes' weights, uniform draws and sampled states."""
    for lane in range(plan.width):
        slot(block, 0)[lane] = lane < block.count
    for dimension in range(plan.draws):
        row, table = slot(block, 1 + dimension), sobol_numbers(plan)
        fill_uniform(row, block.count, table, block.key, dimension, block.first)
    for lane in range(block.count if plan.sample.columns else 0):
        chosen = sample_row(plan.sample.rows, plan.repeats, block.key, block.first + lane)
        for column in range(plan.sample.columns):
            slot(block, 1 + plan.draws + column)[lane] = floats(plan.sample, chosen)[column]
    # Padding repeats a real particle, so that it cannot diverge on its own.
    for lane in range(block.count, plan.width):
        for place in range(1, 1 + plan.draws + plan.sample.columns):
            slot(block, place)[lane] = slot(block, place)[0]


@helper
def _solve_block(job: Job, plan: Plan, block: Block, recording: bool) -> bool:
    """False if the chunk should stop: a routine has yet to be compiled, or a lane is hopeless."""
    bounds = integers(plan.bounds, 0)
    for number in range(plan.bounds.columns - 1):
        _start_run(job, plan, block, number)
        for index in range(bounds[number], bounds[number + 1]):
            if floats(plan.segments, index)[SEGMENT.NOISE_STEPS]:
                if not propagate_with_noise(plan, block, FORWARD, index):
                    return False
            elif not propagate(plan, block, FORWARD, index, 0.0):
                return False
            elif plan.processes and routine(plan, FORWARD, STAGE.FIRE):
                # Under noise a state's threshold is not located, but watched at every stop.
                finish_jump(plan, block, FORWARD, row_address(plan.segments, index))
            _dose(plan, block, FORWARD, index)
            snapshot = int(floats(plan.segments, index)[SEGMENT.SNAPSHOT])
            if snapshot < 0:
                continue
            # The paper's backward scan, from this snapshot to the start.
            if routine(plan, BACKWARD, STAGE.START):
                run(plan, block, BACKWARD, STAGE.START, 0)
                for past in range(index, bounds[number] - 1, -1):
                    _dose(plan, block, BACKWARD, past)
                    if not propagate(plan, block, BACKWARD, past, 0.0):
                        return False
            _observe(job, plan, block, snapshot, recording)
        if is_hopeless(plan, block):
            return False
    return True


@helper
def _start_run(job: Job, plan: Plan, block: Block, number: int) -> None:
    leader = integers(plan.leaders, 0)[number]
    block.fitted = row_address(job.fitted, min(leader, job.fitted.rows - 1))
    block.known = row_address(plan.known, leader)
    area = area_at(plan.areas.address, FORWARD)
    if area.stream_count:
        for stream in range(area.stream_count):
            row = float(integers(plan.streams, number)[stream])
            fill_slots(block, area.streams + 3 * stream, 1, row)
        load_impulses(plan, block)
    segment = row_address(plan.segments, integers(plan.bounds, 0)[number])
    run(plan, block, FORWARD, STAGE.START, segment)
    if routine(plan, FORWARD, STAGE.RESTART):
        find_steady_state(plan, block, integers(plan.settles_anew, 0)[number] != 0, segment)
        run(plan, block, FORWARD, STAGE.RESTART, segment)
    if routine(plan, FORWARD, STAGE.FIRE):
        finish_jump(plan, block, FORWARD, segment)


@helper
def _dose(plan: Plan, block: Block, phase: int, index: int) -> None:
    if floats(plan.segments, index)[SEGMENT.DOSE] >= 0:
        run(plan, block, phase, STAGE.DOSE, row_address(plan.segments, index))
        finish_jump(plan, block, phase, row_address(plan.segments, index))


@helper
def _observe(job: Job, plan: Plan, block: Block, snapshot: int, recording: bool) -> None:
    """Adds the features to the snapshot's sums, and copies out any values that are recorded."""
    buffers = (
        block.slots.address,
        row_address(job.fitted, min(snapshot, job.fitted.rows - 1)),
        row_address(plan.known, snapshot),
        row_address(plan.frames, snapshot),
        row_address(block.sums, snapshot * plan.sum_slots),
    )
    call(routine(plan, FORWARD, STAGE.OBSERVE), buffers)
    if recording and job.records.rows:
        values = job.records.rows // plan.frames.rows
        first_slot = 1 + plan.draws + plan.sample.columns
        for item in range(values):
            record = floats(job.records, snapshot * values + item)
            for lane in range(block.count):
                record[block.first - job.first + lane] = slot(block, first_slot + item)[lane]
