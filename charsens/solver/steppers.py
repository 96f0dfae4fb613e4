"""Time steppers: each turns a system's rates into a routine that crosses one segment of time."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

from charsens import limits
from charsens.kernels.emit import PASSES, Routine
from charsens.kernels.graph import ONE, ZERO, Value, apply, dot, equal, less, select, substitute, total
from charsens.kernels.linear_algebra import Matrix, factorise, solve
from charsens.solver.segments import TIME, Segment, segment
from charsens.solver.systems import Rates

# The derivatives of some values along a direction, which is given as a tangent for each input.
Differentiate: TypeAlias = Callable[[Sequence[Value], Mapping[Value, Value]], list[Value]]


# Each stage's time offset, its slope's weight in the result, and that slope's reach to the next stage.
RK4_STAGES = ((0.0, 1 / 6, 0.5), (0.5, 1 / 3, 0.5), (0.5, 1 / 3, 1.0), (1.0, 1 / 6, 0.0))


def rk4(rates: Rates, backward: bool = False) -> Routine:
    """The classical Runge–Kutta method in equal steps."""
    unknowns = list(rates)
    h = -segment(Segment.STEP) if backward else segment(Segment.STEP)
    t = segment(Segment.END if backward else Segment.START) + PASSES * h
    stage, result = unknowns, unknowns
    for offset, weight, reach in RK4_STAGES:
        slopes = substitute(list(rates.values()), {TIME: t + offset * h, **dict(zip(unknowns, stage))})
        result = [y + (weight * h) * slope for y, slope in zip(result, slopes)]
        stage = [y + (reach * h) * slope for y, slope in zip(unknowns, slopes)]
    return Routine(dict(zip(unknowns, result)), less(PASSES + 1, segment(Segment.STEPS)))


# RODAS4 (Hairer and Wanner, Solving Ordinary Differential Equations II, section VI.4). Each stage has its
# time offset, its weight on ∂R/∂t, and the weights of earlier stages in its point and in its right side.
_GAMMA = 0.25
_FIFTH_POINT = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
_RODAS_STAGES: tuple[tuple[float, float, tuple[float, ...], tuple[float, ...]], ...] = (
    (0.0, 0.25, (), ()),
    (0.386, -0.1043, (1.544,), (-5.6688,)),
    (0.21, 0.1035, (0.9466785280815826, 0.2557011698983284), (-2.430093356833875, -0.2063599157091915)),
    (0.63, -0.0362, (3.314825187068521, 2.896124015972201, 0.9986419139977817),
     (-0.1073529058151375, -9.594562251023355, -20.47028614809616)),
    (1.0, 0.0, _FIFTH_POINT, (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160)),
    (1.0, 0.0, (*_FIFTH_POINT, 1.0),
     (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054)),
)  # fmt: skip


def rodas_step(
    rates: Rates, blocks: Matrix, t: Value, h: Value, differentiate: Differentiate
) -> tuple[dict[Value, Value], dict[Value, Value]]:
    """One Rosenbrock step, as new values and their error estimates.

    `blocks` lists the state and then each tangent, with ZERO for an entry that never moves. The whole
    system's Jacobian is block triangular with ∇R on its diagonal, so one factorisation serves all blocks,
    and the tangents are the exact derivatives of the state's step.
    """
    state, unknowns, slopes = blocks[0], list(rates), list(rates.values())

    def now(values: Sequence[Value]) -> list[Value]:
        return substitute(values, {TIME: t})

    columns = [now(differentiate([rates[y] for y in state], {y: ONE})) for y in state]
    size = range(len(state))
    factors = factorise([[(i == j) / (_GAMMA * h) - columns[j][i] for j in size] for i in size])
    drift = now(differentiate(slopes, {TIME: ONE}))
    slopes_now = now(slopes)
    stages: dict[Value, list[Value]] = {y: [] for y in unknowns}
    for offset, drift_weight, point_weights, side_weights in _RODAS_STAGES:
        point = {y: y + dot(point_weights, stages[y]) for y in unknowns}
        scaled_weights = [weight * (1 / h) for weight in side_weights]
        side = {
            y: slope + dot(scaled_weights, stages[y]) + (drift_weight * h) * change
            for y, slope, change in zip(unknowns, substitute(slopes, {TIME: t + offset * h, **point}), drift)
        }
        increments = dict(zip(state, solve(factors, [side[y] for y in state])))
        coupling = dict(zip(unknowns, differentiate(slopes_now, increments)))
        for block in blocks[1:]:
            right_side = [ZERO if y is ZERO else side[y] + coupling[y] for y in block]
            increments.update(zip(block, solve(factors, right_side)))
        for y in unknowns:
            stages[y].append(increments[y])
    return {y: point[y] + stages[y][-1] for y in unknowns}, {y: stages[y][-1] for y in unknowns}


def rodas(
    rates: Rates, blocks: Matrix, sizes: Sequence[Value], clock: Sequence[Value], differentiate: Differentiate
) -> Routine:
    """Rosenbrock steps, whose size each lane controls for itself. A lane that cannot go on becomes NaN.

    `sizes` has each tangent's parameter size, which puts its error in the state's units. `clock` is two
    slots: the lane's time, and the step that it will try next, or 0 for none yet.
    """
    t, proposal = clock
    start, end = segment(Segment.START), segment(Segment.END)
    wanted = apply("min", select(equal(proposal, 0.0), 1e-4 * (end - start), proposal), segment(Segment.STEP))
    moving, arrives = less(t, end), less(end - t, wanted * 1.01)
    h = select(moving, select(arrives, end - t, wanted), wanted)
    new, errors = rodas_step(rates, blocks, t, h, differentiate)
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
