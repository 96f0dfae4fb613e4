"""A field together with the individuals that move in it and the way they are measured."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from charsens.arrays import Array
from charsens.expressions.derive import differentiate
from charsens.kernels.graph import ONE, ZERO, Value, digest, dot, ordered, substitute, symbol, symbols_in
from charsens.kernels.linear_algebra import transpose
from charsens.models.equations import Equations
from charsens.models.field import BuiltIn, Derivatives
from charsens.models.network import Network


# These names hold a space, so no name in a spec can collide with them.
def draw_symbol(index: int) -> Value:
    return symbol(f"draw {index}")


def sampled_symbol(state: str) -> Value:
    return symbol(f"sampled {state}")


@dataclass(frozen=True)
class Dose:
    time: Value  # of known values
    state: int
    amount: Value


@dataclass(frozen=True, eq=False)
class Population:
    """Expressions in states, time, parameters, conditions, sampled values and standard draws."""

    field: BuiltIn | Equations
    named: tuple[str, ...]  # the fitted parameters that the spec declares
    known: tuple[str, ...]  # known parameters, then conditions
    draws: tuple[str, ...]  # "normal" or "uniform"; the individual's own, then measurement noise
    individual_draws: int
    sampled: tuple[str, ...]  # the states that start from a measured sample
    random: dict[str, Value]
    initial: tuple[Value, ...]
    observables: dict[str, Value]  # every state is one, unless an observable takes its name
    doses: tuple[Dose, ...]
    network: Network | None = None

    @cached_property
    def fitted(self) -> tuple[str, ...]:
        """The named parameters, and then any weights."""
        return (*self.named, *(self.network.weight_names() if self.network else ()))

    def initial_weights(self, seed: int) -> Array:
        return self.network.initial_weights(seed) if self.network else np.zeros(0)

    @property
    def states(self) -> tuple[str, ...]:
        return self.field.states

    @cached_property
    def rates(self) -> list[Value]:
        return self._with_random(self.field.rates)

    @cached_property
    def identity(self) -> tuple[object, ...]:
        """All that compiled code depends on."""
        values = [*self.rates, *self.initial, *self.observables.values(), *(d.amount for d in self.doses)]
        names = (self.states, self.fitted, self.known, self.sampled, tuple(self.observables))
        return type(self.field).__name__, names, self.draws, [d.state for d in self.doses], digest(values)

    @cached_property
    def depends_on_time(self) -> bool:
        return "t" in symbols_in(self.rates)

    @cached_property
    def switches(self) -> list[Value]:
        """The jumps and kinks of the field whose times are known before any solve."""
        found = []
        for value in ordered(self.rates):
            if value.op in ("step", "abs", "min", "max"):
                names = set(symbols_in([value]))
                if "t" in names and names <= {"t", *self.known}:
                    found.append(value)
        return found

    def derivatives(self) -> Derivatives:
        """The field's derivatives by the fitted parameters, some of which act through random quantities."""
        own = self.field.derivatives()
        inputs = self._with_random([symbol(name) for name in self.field.parameters])
        chains = [differentiate(inputs, {symbol(name): ONE}) for name in self.fitted]
        by_state = transpose(own.rate_by_parameter) or [[] for _ in self.states]
        rows = [*own.jacobian, *([dot(row, chain) for row in by_state] for chain in chains)]
        flat = iter(self._with_random([entry for row in rows for entry in row]))
        rows = [[next(flat) for _ in row] for row in rows]
        return Derivatives(
            self.rates,
            rows[: len(self.states)],
            rows[len(self.states) :],
            self._with_random([own.divergence])[0],
            self._with_random(own.divergence_gradient),
            self._with_random([dot(own.divergence_by_parameter, chain) for chain in chains]),
        )

    def dose_kinds(self) -> list[tuple[int, Value]]:
        """The distinct pairs of state and amount; a schedule refers to them by position."""
        return list(dict.fromkeys((dose.state, dose.amount) for dose in self.doses if dose.amount is not ZERO))

    def draw_values(self, points: Array) -> dict[str, Any]:
        """The draws' symbols at points of the unit cube (draws × particles)."""
        from scipy.special import ndtri

        return {
            draw_symbol(index).payload: ndtri(point) if kind == "normal" else np.asarray(point)
            for index, (kind, point) in enumerate(zip(self.draws, points))
        }

    def _with_random(self, values: Sequence[Value]) -> list[Value]:
        return substitute(values, {symbol(name): value for name, value in self.random.items()})
