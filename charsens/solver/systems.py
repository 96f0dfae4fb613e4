"""The ODE systems that carry sensitivities along a characteristic, each written once.

With field R, divergence h = ∇·R and fitted parameters α, every system takes the same derivatives
and gives the rate of change of each of its unknowns.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

from charsens.compiler.columns import by_column, picked
from charsens.expressions.bounds import multiplies_itself
from charsens.expressions.derive import differentiate, partials
from charsens.expressions.graph import (
    ONE,
    ZERO,
    Value,
    any_of,
    apply,
    dot,
    less,
    ordered,
    select,
    substitute,
    total,
)
from charsens.expressions.linear_algebra import Matrix, factorise, solve, times, transpose
from charsens.expressions.references import TIME
from charsens.expressions.tables import has_kinks
from charsens.models.field import Derivatives

Rates: TypeAlias = dict[Value, Value]


class Linear(NamedTuple):
    """The looped tangent's rates, as coefficients that all columns share times factors that each
    has of its own.
    """

    unknowns: list[Value]  # whose rate each coefficient belongs to
    factors: list[Value]
    coefficients: list[Value]

    def sums(self, start: Rates, *products: tuple[Sequence[Value], Mapping[Value, Value]]) -> Rates:
        """Adds to `start` each product of other coefficients with the factors, of which it may
        replace some.
        """
        sums, forcings = dict(start), {y: dict[int, Value]() for y in start}
        for coefficients, replaced in products:
            for y, factor, coefficient in zip(self.unknowns, self.factors, coefficients):
                if factor.op == "chosen":
                    forcings[y][factor.payload] = (
                        forcings[y].get(factor.payload, ZERO) + coefficient
                    )
                else:
                    sums[y] += coefficient * replaced.get(factor, factor)
        return {y: sums[y] + picked(forcings[y]) for y in start}


@dataclass(frozen=True)
class System:
    """What a stepper and its control see. The states come first among the unknowns."""

    rates: Rates
    # The state and then each tangent, with ZERO for an entry that never moves. An implicit stepper
    # needs them.
    blocks: Matrix
    start: Value
    end: Value
    event_functions: Sequence[Value] = ()  # no step may take one of these below zero
    due: Value | None = None  # nor go past this time
    parameters: Sequence[Value] = ()  # one for each tangent
    # Noise puts a state near zero by chance, and stirs it enough that its error speaks for the
    # sensitivities too.
    noisy: bool = False

    def rates_of(self, values: Sequence[Value]) -> list[Value]:
        """How fast functions of the state and the time change."""
        return differentiate(
            values, {TIME: ONE, **{y: self.rates[y] for y in self.blocks[0]}}, jump=ZERO
        )

    @cached_property
    def rebounding(self) -> list[Value]:
        """The states whose error must stay relative however small they become."""
        return [y for y in self.blocks[0] if multiplies_itself(y, self.rates[y])]

    @cached_property
    def kinked(self) -> bool:
        """Whether the tangents' rates jump where nothing stops the steps."""
        return has_kinks(self.rates.values())

    @cached_property
    def looped(self) -> Rates:
        """The rates of the tangent that stands for all, if there is one."""
        varying = by_column(self.rates)
        return {y: rate for y, rate in self.rates.items() if y in varying}

    @cached_property
    def linear(self) -> Linear:
        rates = list(self.looped.values())
        varying = by_column(rates)
        factors = [value for value in ordered(rates) if value in varying and not value.args]
        rows = zip(factors, partials(rates, factors, jump=ZERO))
        terms = [
            (y, x, slope)
            for x, row in rows
            for y, slope in zip(self.looped, row)
            if slope is not ZERO
        ]
        return Linear(*([term[index] for term in terms] for index in range(3)))

    def reversed(self) -> "System":
        """The same paths from the end to the start, in a time of the opposite sign."""
        rates, event_functions = (
            substitute(list(values), {TIME: -TIME})
            for values in (self.rates.values(), self.event_functions)
        )
        return System(
            {y: -rate for y, rate in zip(self.rates, rates)},
            self.blocks,
            -self.end,
            -self.start,
            event_functions,
        )


def pathwise(field: Derivatives, tangents: Matrix) -> Rates:
    """dS/dt = ∇R S + ∂R/∂α, with a row of `tangents` for each parameter."""
    return {
        unknown: carried + forcing
        for tangent, forcings in zip(tangents, field.rate_by_parameter)
        for unknown, carried, forcing in zip(tangent, times(field.jacobian, tangent), forcings)
    }


def backward_scan(field: Derivatives, tangents: Matrix, volume: Sequence[Value]) -> Rates:
    """The paper's theorem: S as above and dr/dt = ∂h/∂α + ∇h·S, run from S = r = 0 at T back to the
    start.
    """
    return pathwise(field, tangents) | {
        r: direct + dot(field.divergence_gradient, tangent)
        for r, direct, tangent in zip(volume, field.divergence_by_parameter, tangents)
    }


def forward_score(
    field: Derivatives, score: Sequence[Value], sensitivity: Sequence[Value]
) -> Rates:
    """ds/dt = −(∇R)ᵀ s − ∇h and dG/dt = −∂h/∂α − s·∂R/∂α, for s = ∇ log f and G = ∂ log f/∂α."""
    transported = times(transpose(field.jacobian), score)
    return {
        s: -moved - source
        for s, moved, source in zip(score, transported, field.divergence_gradient)
    } | {
        g: -direct - dot(score, forcings)
        for g, direct, forcings in zip(
            sensitivity, field.divergence_by_parameter, field.rate_by_parameter
        )
    }


def diffused_score(
    diffusion: Rates, states: Sequence[Value], score: Sequence[Value], sensitivity: Rates
) -> Rates:
    """s and G after a map x → K(x), from f(K) det ∇K = f(x).

    `sensitivity` has a G for each parameter.
    """
    after, parameters = [diffusion.get(y, y) for y in states], list(sensitivity)
    factors = factorise(partials(after, states))
    pivots = [row[index] for index, row in enumerate(factors)]
    stretches = [
        row[0]
        for row in partials([-total(apply("log", p) for p in pivots)], [*states, *parameters])
    ]
    # A step that folds the space leaves no such formula.
    folds = select(any_of(less(pivot, 0.0) for pivot in pivots), math.nan, 0.0)
    new = solve(factors, [s - stretch + folds for s, stretch in zip(score, stretches)])
    return {s: value for s, value in zip(score, new) if value is not s} | {
        g: g - stretch - dot(new, moved)
        for g, stretch, moved in zip(
            sensitivity.values(), stretches[len(states) :], partials(after, parameters)
        )
    }
