"""Reads [boundaries], and gives a population its walls.

A periodic state runs on unwrapped, and whatever reads it sees it wrapped. Without noise the other
walls are switches and events. With noise, models/walls.py sees to them in each noise step.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from charsens.errors import InputError, suggest
from charsens.expressions.graph import (
    ONE,
    ZERO,
    Value,
    apply,
    evaluate,
    moved_by,
    rewritten,
    substitute,
    symbol,
    symbols_in,
    total,
)
from charsens.models.dosing import Dose
from charsens.models.equations import Equations
from charsens.models.population import Population
from charsens.models.switches import Event
from charsens.models.walls import Wall
from charsens.models.weighting import OFFSPRING
from charsens.spec import schema
from charsens.spec.parameters import Spread
from charsens.spec.weighting import Factors

_TRIALS, _ROUNDING = 16, 1e-9  # random points at which an expression is seen to be periodic


@dataclass
class Boundaries:
    known: Mapping[str, float]  # the parameters that are numbers
    walls: list[Wall] = field(default_factory=list)
    periods: dict[Value, tuple[Value, Value]] = field(default_factory=dict)  # low and length
    velocities: dict[Value, Value] = field(default_factory=dict)  # that the spec names

    def wrapped(self, values: Sequence[Value]) -> list[Value]:
        """One that has the period anyway is left smooth."""
        found = list(values)
        for y, (low, length) in self.periods.items():
            inside = substitute(found, {y: low + apply("mod", y - low, length)})
            found = [
                old if self._has_period(old, y, length) else new for old, new in zip(found, inside)
            ]
        return found

    def inside(self, values: Sequence[Value]) -> list[Value]:
        """Also with each state held within its walls, which a step may leave it a little beyond."""
        held: dict[Value, Value] = {}
        for wall in self.walls:
            held[wall.state] = wall.held(held.get(wall.state, wall.state))
        return substitute(self.wrapped(values), held)

    def reflected(self, y: Value, value: Value) -> Value:
        """A value for a state, mirrored in its reflecting walls if it lies beyond one."""
        walls = [wall for wall in self.walls if wall.state is y and not wall.absorbs]
        for wall in walls:
            value = wall.place + wall.inward * abs(wall.distance(value))
        return walls[0].held(value) if len(walls) > 1 else value

    def confined(self, dose: Dose) -> Dose:
        amount, y = self.wrapped([dose.amount])[0], dose.state
        moved = self.reflected(y, y + amount) if dose.duration is None else None
        return replace(dose, amount=amount if moved in (None, y + amount) else moved - y)

    def _has_period(self, value: Value, y: Value, length: Value) -> bool:
        if value not in moved_by([value], [y]):
            return True
        (proxy,) = rewritten([value], _with_its_periods)
        names = symbols_in([proxy, length, y])
        trials = np.random.default_rng(0).uniform(0.5, 1.5, (len(names), _TRIALS))
        inputs = dict(zip(names, trials)) | dict(self.known)
        (span,) = evaluate([length], inputs)
        first = span * np.linspace(-1.37, 1.91, _TRIALS)
        here, there = (evaluate([proxy], inputs | {y.payload: x})[0] for x in (first, first + span))
        with np.errstate(invalid="ignore"):
            return bool(np.all(np.abs(here - there) <= _ROUNDING * np.abs(here).max()))


def _with_its_periods(value: Value) -> Value:
    """In place of a lookup, which random points would miss: a function with its periods."""
    if value.op != "lookup":
        return value
    axes = zip(value.args[0].payload.spline.axes, value.args[1:])
    return 2 + apply(
        "sin",
        total(2 * math.pi / own.period * x if own.form.wraps else 0.377 * x for own, x in axes),
    )


def read_boundaries(
    document: schema.Document,
    states: Sequence[str],
    known: Mapping[str, float],
    read: Callable[[str, str], Value],
    spreads: list[Spread],
) -> Boundaries:
    """`read` turns an expression and its place into a value that is fixed for each individual."""
    found = Boundaries(known)
    for name, entry in document.boundaries.items():
        key, y = f"boundaries.{name}", symbol(name)
        for place, own in ((key, name), (f"{key}.velocity = {entry.velocity!r}", entry.velocity)):
            if own and own not in states:
                raise InputError(f"{place} is not a state. {suggest(own, states)}")
        low, high = (
            text and read(text, f"{key}.{end}")
            for end, text in (("low", entry.low), ("high", entry.high))
        )
        kinds = entry.kind * (2 // len(entry.kind))
        if not (low or high) or ("periodic" in kinds and not (low and high and len({*kinds}) == 1)):
            raise InputError(f"{key} needs low, high or both; and a periodic one is so at both.")
        if low and high:
            if (high - low).op == "constant" and (high - low).payload <= 0:
                raise InputError(f"{key}: low should lie below high.")
            spreads.append(Spread(key, "high - low", high - low))
        if low and high and "periodic" in kinds:
            found.periods[y] = low, high - low
            continue
        ends = zip((low, high), (1.0, -1.0), kinds)
        found.walls += [Wall(y, own, side, kind == "absorb") for own, side, kind in ends if own]
        if entry.velocity:
            found.velocities[y] = symbol(entry.velocity)
    return found


def with_walls(
    population: Population, factors: Factors, boundaries: Boundaries
) -> tuple[Population, Factors]:
    if not (boundaries.walls or boundaries.periods):
        return population, factors
    states, noise = population.state_symbols, population.noise
    seen = boundaries.inside if noise else boundaries.wrapped
    rates, walls, bounces = dict(zip(states, seen(population.field.rates))), [], []
    initial = dict(zip(states, map(boundaries.reflected, states, population.initial)))
    if noise:
        _check_periodic([*population.rates, *noise.levels], boundaries)
        columns = (dict(zip(own, seen(list(own.values())))) for own in noise.columns)
        noise = replace(noise, columns=tuple(columns))
    for wall in boundaries.walls:
        y, rate = wall.state, population.field.rates[states.index(wall.state)]
        diffuses = noise and any(y in column for column in noise.columns)
        velocity = boundaries.velocities.get(
            y, rate if rate in states and rate is not y and not diffuses else None
        )
        if diffuses and velocity:
            raise InputError(
                f"boundaries.{y.payload}.velocity: a state with noise has none. Remove it."
            )
        if diffuses or (noise and not (wall.absorbs or velocity)):
            walls.append(wall)
        elif wall.absorbs:
            bounces.append(Event(wall.is_reached(y), {symbol(OFFSPRING): ZERO}, at_start=True))
        elif velocity:
            resets = {velocity: wall.inward * abs(velocity)}
            resets |= {y: boundaries.reflected(y, y)} if noise else {}
            bounces.append(Event(wall.is_reached(y), resets, at_start=True))
        if not (noise or wall.absorbs):
            rates[y] = apply("if", wall.is_reached(y), wall.held(rates[y], 0.0), rates[y])
    absorbing = [1 - wall.is_reached(initial[wall.state]) for wall in walls if wall.absorbs]
    growth, gate, detection = factors.growth, *boundaries.inside([factors.seen, factors.detection])
    factors = replace(
        factors,
        growth=growth and seen([growth])[0],
        seen=gate,
        detection=detection,
        survival=math.prod(absorbing, start=ONE) if absorbing else None,  # type: ignore[type-var, arg-type]
    )
    observables = population.observables
    return replace(
        population,
        field=Equations(population.states, tuple(rates.values())),
        initial=tuple(initial.values()),
        observables=dict(zip(observables, boundaries.inside(list(observables.values())))),
        events=(*(_confined(own, boundaries) for own in population.events), *bounces),
        noise=noise and replace(noise, walls=tuple(walls)),
    ), factors


def with_drifts(population: Population) -> Population:
    """The noise's walls need the rates, once those are complete."""
    if not (population.noise and population.noise.walls):
        return population
    rates = dict(zip(population.state_symbols, population.rates))
    drifts = tuple(rates[wall.state] for wall in population.noise.walls)
    return replace(population, noise=replace(population.noise, drifts=drifts))


def _confined(event: Event, boundaries: Boundaries) -> Event:
    when, *values = boundaries.wrapped([event.when, *event.resets.values()])
    resets = dict(zip(event.resets, map(boundaries.reflected, event.resets, values)))
    return replace(event, when=when, resets=resets)


def _check_periodic(values: Sequence[Value], boundaries: Boundaries) -> None:
    if boundaries.wrapped(values) != list(values):
        names = " and ".join(y.payload for y in boundaries.periods)
        raise InputError(
            f"boundaries: with noise, the equations must themselves repeat with the period of "
            f"{names}, since a noisy path crosses the seam without end. Write them with sin and "
            'cos, or with tables that have outside = "periodic".'
        )
