"""Step control: each kind turns a system and a stepper into a routine that crosses one segment of time."""

from collections.abc import Sequence

from charsens import limits
from charsens.kernels.emit import PASSES, Routine
from charsens.kernels.graph import ONE, ZERO, Value, apply, equal, less, select, total
from charsens.solver.segments import Segment, segment
from charsens.solver.steppers import Stepper
from charsens.solver.systems import System


def even_steps(system: System, stepper: Stepper, backward: bool = False) -> Routine:
    """Steps of one length for all lanes."""
    h = -segment(Segment.STEP) if backward else segment(Segment.STEP)
    t = segment(Segment.END if backward else Segment.START) + PASSES * h
    return Routine(stepper(system, t, h).new, less(PASSES + 1, segment(Segment.STEPS)))


def own_steps(system: System, stepper: Stepper, sizes: Sequence[Value], clock: Sequence[Value]) -> Routine:
    """Steps whose size each lane controls for itself. A lane that cannot go on becomes NaN.

    `sizes` has each tangent's parameter size, which puts its error in the state's units. `clock` is two
    slots: the lane's time, and the step that it will try next, or 0 for none yet.
    """
    (t, proposal), rates, blocks = clock, system.rates, system.blocks
    start, end = segment(Segment.START), segment(Segment.END)
    wanted = apply("min", select(equal(proposal, 0.0), 1e-4 * (end - start), proposal), segment(Segment.STEP))
    moving, arrives = less(t, end), less(end - t, wanted * 1.01)
    h = select(moving, select(arrives, end - t, wanted), wanted)
    new, errors = stepper(system, t, h)
    floor = segment(Segment.FLOOR) * total(abs(new[y]) for y in blocks[0]) + 1e-280
    squares = []
    for block, size in zip(blocks, [ONE, *sizes]):
        for y, state in zip(block, blocks[0]):
            if y is not ZERO:
                allowed = segment(Segment.TOLERANCE) * (floor + abs(state) + size * abs(new[y]))
                squares.append((size * errors[y] / allowed) ** 2)
    error_squared = total(squares) / len(squares)
    # No step from a state of exactly zero need have a small relative error, so a very short one is let through.
    leaving_zero = less(select(equal(total(map(abs, blocks[0])), 0.0), h, float("inf")), 1e-7 * (end - start))
    error_squared = select(leaving_zero, apply("min", error_squared, 0.5), error_squared)
    accepted = less(select(moving, error_squared, 2.0), 1.0)
    growth = 0.9 / apply("sqrt", apply("sqrt", apply("sqrt", error_squared)))
    growth = select(less(0.2, growth), apply("min", growth, 6.0), 0.2)
    progress = select(less(PASSES, limits.STEPS / 10), t + wanted, t)
    stuck = less(select(moving, progress, float("inf")), t + 1e-15 * abs(t) + 1e-300)
    next_t = select(stuck, end, select(accepted, select(arrives, end, t + h), t))
    # A step cut short to land on the segment's end says nothing against the longer one.
    next_proposal = select(accepted, select(arrives, wanted, h * growth), select(moving, h * growth, proposal))
    assignments = {y: select(stuck, float("nan"), select(accepted, new[y], y)) for y in rates}
    return Routine(assignments | {t: next_t, proposal: next_proposal}, less(next_t, end))
