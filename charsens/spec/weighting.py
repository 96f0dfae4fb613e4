"""Gives a population its weight: growth, offspring, release, [detection], classes and size."""

import math
from dataclasses import dataclass, replace

from charsens.expressions.graph import ONE, ZERO, Value, apply, equal, less, select, symbol
from charsens.expressions.references import TIME
from charsens.models.equations import Equations
from charsens.models.population import Population
from charsens.models.weighting import LOG_WEIGHT, OFFSPRING


@dataclass(frozen=True)
class Factors:
    """Of the weight, as the spec writes them."""

    growth: Value | None
    release: Value | None
    size: Value | None
    seen: Value  # 1 or 0
    detection: Value
    survival: Value | None = None  # at the start, if walls absorb noisy paths


def entered(release: Value | None) -> Value:
    return apply("step", TIME - release) if release else ONE


def with_weight(population: Population, factors: Factors) -> Population:
    """One that has yet to enter, or has died, stands still."""
    offspring, present = symbol(OFFSPRING), entered(factors.release)
    families = [own.resets[offspring] for own in population.events if offspring in own.resets]
    families += [ZERO] if factors.survival else []
    mortal = any(not _surely_survives(own) for own in families)

    def moving(rate: Value) -> Value:
        return present * (select(equal(offspring, 0.0), ZERO, rate) if mortal else rate)

    weight, carried = present * factors.seen, []
    if factors.growth:
        carried.append((LOG_WEIGHT, factors.growth, ZERO))
        weight *= apply("exp", symbol(LOG_WEIGHT))
    if families:
        carried.append((OFFSPRING, ZERO, factors.survival or ONE))
        weight *= offspring
    if (rest := factors.detection * (factors.size or ONE)) is not ONE:
        weight = select(equal(weight, 0.0), ZERO, weight * rest)
    if weight is ONE and not factors.size:
        return population
    if families or rest is not ONE:
        weight = select(less(weight, 0.0), math.nan, weight)
    population = replace(
        population, weight=weight, release=factors.release, sized=bool(factors.size)
    )
    if not (carried or factors.release):
        return population
    names, rates, initial = zip(*carried) if carried else ((), (), ())
    noise = population.noise
    if noise:
        columns = ({y: moving(level) for y, level in own.items()} for own in noise.columns)
        noise = replace(noise, columns=tuple(columns))
    return replace(
        population,
        field=Equations(
            (*population.states, *names), tuple(map(moving, (*population.field.rates, *rates)))
        ),
        initial=(*population.initial, *initial),
        events=tuple(replace(own, when=present * own.when) for own in population.events),
        noise=noise,
    )


def _surely_survives(family: Value) -> bool:
    """Whether the offspring are a plain number, and not 0."""
    return family.op == "symbol" or (family.op == "mul" and family.args[1].op == "constant")
