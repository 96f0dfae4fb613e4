"""Steppers: each takes one step of a system, from time t by h, and knows nothing of how h is chosen."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

from charsens.expressions import derive
from charsens.kernels.graph import ONE, ZERO, Value, dot, substitute
from charsens.kernels.linear_algebra import factorise, solve
from charsens.solver.segments import TIME
from charsens.solver.systems import Rates, System


class Step(NamedTuple):
    new: Rates
    errors: Rates


Stepper: TypeAlias = Callable[[System, Value, Value], Step]


# Each stage's time offset, its slope's weight in the result, and that slope's reach to the next stage.
RK4_STAGES = ((0.0, 1 / 6, 0.5), (0.5, 1 / 3, 0.5), (0.5, 1 / 3, 1.0), (1.0, 1 / 6, 0.0))


def rk4(system: System, t: Value, h: Value) -> Step:
    """The classical Runge–Kutta method."""
    rates, unknowns = system.rates, list(system.rates)
    stage, result = unknowns, unknowns
    for offset, weight, reach in RK4_STAGES:
        slopes = substitute(list(rates.values()), {TIME: t + offset * h, **dict(zip(unknowns, stage))})
        result = [y + (weight * h) * slope for y, slope in zip(result, slopes)]
        stage = [y + (reach * h) * slope for y, slope in zip(unknowns, slopes)]
    return Step(dict(zip(unknowns, result)), {})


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


def rodas(system: System, t: Value, h: Value) -> Step:
    """The Rosenbrock method RODAS4.

    The whole system's Jacobian is block triangular with ∇R on its diagonal, so one factorisation serves all blocks,
    and the tangents are the exact derivatives of the state's step.
    """
    rates, blocks, differentiate = system.rates, system.blocks, partial(derive.differentiate, jump=ZERO)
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
    return Step({y: point[y] + stages[y][-1] for y in unknowns}, {y: stages[y][-1] for y in unknowns})
