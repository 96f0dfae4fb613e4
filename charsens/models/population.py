"""A field together with the individuals that move in it and the way they are measured."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from dataclasses import field as default
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from charsens.arrays import Array
from charsens.expressions.derive import differentiate
from charsens.expressions.distributions import CONTINUOUS, COUNTS, is_count
from charsens.expressions.graph import (
    ONE,
    ZERO,
    Value,
    digest,
    dot,
    lift,
    ordered,
    substitute,
    symbol,
    symbols_in,
)
from charsens.expressions.linear_algebra import transpose
from charsens.expressions.splines import Spline
from charsens.models.dosing import Dosing
from charsens.models.equations import Equations
from charsens.models.field import BuiltIn, Derivatives
from charsens.models.network import Network
from charsens.models.noise import Noise
from charsens.models.reactions import JumpProcess
from charsens.models.strata import Strata, component_name
from charsens.models.switches import Event, Switching
from charsens.models.weighting import own_states, tilt_names


# These names hold a space, so no name in a spec can collide with them.
def draw_symbol(index: int) -> Value:
    return symbol(f"draw {index}")


def sampled_symbol(state: str) -> Value:
    return symbol(f"sampled {state}")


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
    dosing: Dosing
    events: tuple[Event, ...]
    network: Network | None = None
    noise: Noise | None = None
    terms: tuple[Network, ...] = ()  # the networks that the expressions call
    steady_state: dict[Value, Value] | None = (
        None  # what differs while the individuals settle before the start, if they do
    )
    strata: Strata | None = None
    # For the solver's view of a population in parts: the condition that each such parameter goes
    # by.
    goes_by: tuple[tuple[str, str], ...] = ()
    # How much an individual counts, unless all count alike; see weighting.py.
    weight: Value | None = None
    release: Value | None = None  # when it enters
    sized: bool = False  # whether the mean weight is the expected number of rows
    tilted: tuple[int, ...] = ()  # the draws that known values shift and scale
    tables: dict[str, Spline] = default(default_factory=dict)
    # With discrete kinetics. No path then follows the rate equations that the field holds.
    jumps: JumpProcess | None = None

    @property
    def networks(self) -> tuple[Network, ...]:
        return (self.network,) if self.network else self.terms

    @property
    def layered(self) -> bool:
        """Whether its networks run on solver/layers.py, and so need a reverse pass."""
        return bool(self.network) or any(not term.written_out for term in self.terms)

    @property
    def written(self) -> tuple[str, ...]:
        """The fitted parameters that expressions can hold."""
        return self.named if self.layered else self.fitted

    @cached_property
    def weight_slices(self) -> dict[str, slice]:
        """Among the fitted parameters, by the symbol for each network's weights."""
        ends = np.cumsum([len(self.named), *(own.weights for own in self.networks)]).tolist()
        return {own.weights_name: slice(*pair) for own, pair in zip(self.networks, pairwise(ends))}

    def parameter_inputs(self, parameters: Array) -> dict[str, Any]:
        weights = {name: parameters[own] for name, own in self.weight_slices.items()}
        return dict(zip(self.written, parameters)) | weights

    @property
    def is_random(self) -> bool:
        """Whether two particles differ in more than their rows of an initial sample."""
        return bool(self.draws or self.noise or self.jumps)

    @property
    def windows_by_quadrature(self) -> bool:
        """Whether a few particles cannot speak for the rest at every row's own time.

        Noisy paths differ with their stops, and few particles may have any weight.
        """
        return bool(self.noise or self.jumps or self.weight)

    @cached_property
    def has_quantiles(self) -> bool:
        return any(own.op in (*CONTINUOUS, *COUNTS) for own in ordered(self.values))

    @cached_property
    def counted(self) -> list[str]:
        """The observables that can only be counts."""
        species = self.jumps.counts if self.jumps else []
        return [name for name, value in self.observables.items() if is_count(value, species)]

    @property
    def processes(self) -> int:
        return len(self.noise.columns) if self.noise else 0

    @cached_property
    def fitted(self) -> tuple[str, ...]:
        """The named parameters, and then any weights."""
        return (
            *self.named,
            *(name for network in self.networks for name in network.weight_names()),
        )

    def initial_weights(self, seed: int) -> Array:
        return np.concatenate(
            [np.zeros(0), *(network.initial_weights(seed) for network in self.networks)]
        )

    @property
    def states(self) -> tuple[str, ...]:
        return self.field.states

    @cached_property
    def state_symbols(self) -> list[Value]:
        return [symbol(name) for name in self.states]

    @cached_property
    def rates(self) -> list[Value]:
        return self._with_random(self.field.rates)

    @cached_property
    def jacobian(self) -> list[Value]:
        """The entries of the field's, column after column."""
        return [
            slope for y in self.state_symbols for slope in differentiate(self.rates, {y: ONE}, ZERO)
        ]

    @cached_property
    def switching(self) -> Switching:
        return Switching(self.rates, self.events, self.state_symbols, noisy=bool(self.noise))

    @cached_property
    def locates(self) -> bool:
        """Whether the switches are found on each path, because they cannot all be put in the
        schedule.
        """
        return bool(self.events) or not self.switching.linear_in_time(self.known)

    @cached_property
    def jump_values(self) -> list[Value]:
        """All that doses and events compute."""
        kinds = (*self.dosing.scheduled, *self.dosing.timed)
        doses = [
            value
            for kind in kinds
            for value in (kind.target, kind.shape, kind.lag, lift(kind.before))
        ]
        return [*doses, *self.dosing.durations] + [
            v for event in self.events for v in (event.when, *event.resets, *event.resets.values())
        ]

    @cached_property
    def values(self) -> list[Value]:
        """All the expressions that compiled code holds."""
        values = [*self.rates, *self.initial, *self.observables.values(), *self.jump_values]
        values += self.noise.values if self.noise else []
        values += self.jumps.rates if self.jumps else []
        return values + [value for pair in (self.steady_state or {}).items() for value in pair]

    @cached_property
    def identity(self) -> tuple[object, ...]:
        """All that compiled code depends on."""
        names = (self.states, self.fitted, self.known, self.sampled, tuple(self.observables))
        counts = (len(self.dosing.scheduled), [event.manner for event in self.events])
        noise = self.noise and (self.noise.stratonovich, list(map(len, self.noise.columns)))
        return (
            type(self.field).__name__,
            names,
            (self.draws, self.tilted),
            counts,
            noise,
            len(self.steady_state or ()),
            digest(self.values),
        )

    @cached_property
    def for_solver(self) -> "Population":
        """With each component as a known value, and one parameter for all the labels that it goes
        by.
        """
        if not self.strata:
            return self
        known = (*self.known, *map(component_name, range(len(self.strata.mixtures))))
        goes_by = tuple((name, own.condition) for name, own in self.strata.by.items())
        return replace(self, named=self.strata.named, known=known, strata=None, goes_by=goes_by)

    @cached_property
    def before_start(self) -> "Population":
        """The same before the start: with time standing still, and no dose or growth."""
        assert self.steady_state
        changes = self.steady_state | dict.fromkeys(self.dosing.valves, ZERO)
        rates = substitute(self.rates[: len(own_states(self.states))], changes)
        field = Equations(self.states, (*rates, *[ZERO] * (len(self.states) - len(rates))))
        initial, noise = tuple(substitute(self.initial, changes)), self.noise
        noise = noise and noise.substituted(changes)
        jumps = self.jumps and self.jumps.substituted(changes)
        return replace(
            self, field=field, initial=initial, noise=noise, jumps=jumps, steady_state=None
        )

    @cached_property
    def set_at_start(self) -> list[int]:
        """The states that never change by themselves, and whose first value differs at rest."""
        pairs = enumerate(zip(self.initial, self.before_start.initial))
        return [i for i, (own, resting) in pairs if own is not resting and self._is_constant(i)]

    def _is_constant(self, index: int) -> bool:
        columns = self.noise.columns if self.noise else ()
        noisy = any(self.state_symbols[index] in column for column in columns)
        closed = dict.fromkeys(self.dosing.valves, ZERO)
        return substitute([self.rates[index]], closed)[0] is ZERO and not noisy

    @cached_property
    def has_noisy_events(self) -> bool:
        """Whether the time of an event or a release differs with the path or the parameters, under
        noise.
        """
        names = symbols_in(event.when for event in self.events)
        names += symbols_in(filter(None, [self.release]))
        return bool(self.noise) and not {*self.states, *self.written}.isdisjoint(names)

    def columns_of(self, values: Sequence[Value]) -> list[int]:
        """The known values on which these depend, if only through a parameter that goes by one."""
        names = set(symbols_in(values))
        names |= {condition for name, condition in self.goes_by if name in names}
        names.update(*map(tilt_names, self.tilted))
        return [index for index, name in enumerate(self.known) if name in names]

    @cached_property
    def steering(self) -> list[int]:
        """The known values on which the paths depend.

        Snapshots that differ only in others share their solve.
        """
        trains = [
            value
            for train in self.dosing.trains
            for value in (train.offset, train.factor, train.dose.every)
        ]
        noise = self.noise.values if self.noise else []
        return self.columns_of([*self.rates, *self.initial, *self.jump_values, *trains, *noise])

    def with_modes(self) -> "Population":
        """The same, with a field that holds its switches fixed."""
        return (
            replace(self, field=Equations(self.states, tuple(self.switching.rates)))
            if self.switching.switches
            else self
        )

    def derivatives(self) -> Derivatives:
        """The field's derivatives by the fitted parameters, some of which act through random
        quantities.
        """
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

    def draw_values(self, points: Array) -> dict[str, Any]:
        """The draws' symbols at points of the unit cube (draws × particles)."""
        from scipy.special import ndtri

        return {
            draw_symbol(index).payload: ndtri(point) if kind == "normal" else np.asarray(point)
            for index, (kind, point) in enumerate(zip(self.draws, points))
        }

    def _with_random(self, values: Sequence[Value]) -> list[Value]:
        return substitute(values, {symbol(name): value for name, value in self.random.items()})
