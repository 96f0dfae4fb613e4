"""Noise in the dynamics: dx = R dt + Σ g dW, with a column g for each Wiener process.

The drift and the diffusion take turns (solver/strang_splitting.py). A diffusion step is what the
noise alone does in one noise step of time.
"""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import TypeAlias

import numpy as np

from charsens.expressions.bounds import signs_of
from charsens.expressions.derive import differentiate
from charsens.expressions.graph import (
    ONE,
    ZERO,
    Value,
    apply,
    equal,
    evaluate,
    factors_of,
    lift,
    moved_by,
    ordered,
    select,
    substitute,
    symbol,
    symbols_in,
    total,
)
from charsens.models.walls import Wall

# A value for each state that is moved.
Column: TypeAlias = Mapping[Value, Value]
NOISE_STEP = symbol("noise step")  # its length
_OVERSHOOT = 0.5826  # −ζ(½)/√(2π): the mean by which a random walk passes a far level, in steps


def normal_symbol(process: int) -> Value:
    """A process's increment over the step, in units of its standard deviation."""
    return symbol(f"noise {process}")


@dataclass(frozen=True, eq=False)
class Noise:
    columns: tuple[Column, ...]
    stratonovich: bool
    # What the drift and the noise take roots of. Below zero these count as zero.
    radicands: tuple[Value, ...] = ()
    walls: tuple[Wall, ...] = ()
    drifts: tuple[Value, ...] = ()  # of their states

    @property
    def levels(self) -> list[Value]:
        return [level for column in self.columns for level in column.values()]

    @property
    def values(self) -> list[Value]:
        walls = ((w.state, w.place, lift(w.inward), lift(w.absorbs)) for w in self.walls)
        return [*chain(*((*column, *column.values()) for column in self.columns), *walls)]

    def substituted(self, changes: Mapping[Value, Value]) -> "Noise":
        columns = (dict(zip(own, substitute(list(own.values()), changes))) for own in self.columns)
        return replace(self, columns=tuple(columns))

    def watched(self, condition: Value, step: Value) -> Value:
        """A condition that is looked at once in each noise step misses the paths that meet it and
        leave again. Each threshold is brought nearer by 0.5826 σ √h, which makes up for them to
        first order in h (the continuity correction of Broadie, Glasserman and Kou).
        """
        steps = [own for own in ordered([condition]) if own.op == "step"]
        names = {own: symbol(f"side {index}") for index, own in enumerate(steps)}
        (logic,), moved = substitute([condition], names), {}
        generator = np.random.default_rng(0)
        inputs = {name: generator.integers(0, 2, 256) * 1.0 for name in symbols_in([logic])}
        for own in steps:
            off, on = (evaluate([logic], inputs | {names[own].payload: s})[0] for s in (0.0, 1.0))
            pulls = (differentiate(own.args, column, ZERO)[0] for column in self.columns)
            reach = _OVERSHOOT * apply("sqrt", total(pull * pull for pull in pulls) * step)
            moved[own] = apply("step", own.args[0] + float(np.sign(np.mean(on - off))) * reach)
        return substitute([condition], moved)[0]

    def diffusion_steps(self, riders: Sequence[Column] = ()) -> list[dict[Value, Value]]:
        """Each process's map of the states.

        A process also drives its `riders`, as Itô integrals. With walls there is one map for all.
        """
        maps = []
        for process, (column, more) in enumerate(
            zip(self.columns, riders or [{}] * len(self.columns))
        ):
            bends = differentiate(list(column.values()), column) if self.stratonovich else []
            drift = {y: 0.5 * bend for y, bend in zip(column, bends) if bend is not ZERO}
            maps.append(_platen_step({**column, **more}, drift, normal_symbol(process)))
        return [self._within_walls(in_turn(maps))] if self.walls else maps

    def _within_walls(self, new: dict[Value, Value]) -> dict[Value, Value]:
        for number, (wall, drift) in enumerate(zip(self.walls, self.drifts), 1):
            variance = NOISE_STEP * total(own.get(wall.state, ZERO) ** 2 for own in self.columns)
            draw = normal_symbol(0) * math.sqrt(number)
            new |= wall.after_step(new, 0.5 * NOISE_STEP * drift, variance, draw)
        return new


def in_turn(maps: Sequence[Column]) -> dict[Value, Value]:
    """One after the other.

    Steps take the processes in alternate orders, which keeps order 2 if they do not commute.
    """
    new: dict[Value, Value] = {}
    for step in maps:
        new |= dict(zip(step, substitute(list(step.values()), new)))
    return new


def _platen_step(column: Column, drift: Column, z: Value) -> dict[Value, Value]:
    """Platen's explicit step of weak order 2 for dx = c dt + g dW (Kloeden and Platen 1992, section
    15.1).

    It takes no derivative of g, so it stays continuous where a root reaches zero.
    """
    root, levels = apply("sqrt", NOISE_STEP), list(column.values())
    slopes = differentiate(levels, column)
    if not drift and all(bend is ZERO for bend in differentiate(slopes, column)):
        # The same step, for a g that is linear along itself.
        square = (0.5 * NOISE_STEP) * (z * z - 1)
        return {
            y: y + g * (root * z) + slope * square for (y, g), slope in zip(column.items(), slopes)
        }

    def support(share: Value) -> dict[Value, Value]:
        return {y: y + drift.get(y, ZERO) * NOISE_STEP + g * share for y, g in column.items()}

    above, below = (substitute(levels, support(share)) for share in (root, -root))
    later = dict(zip(drift, substitute(list(drift.values()), support(root * z))))
    linear, square = (0.25 * root) * z, (0.25 * root) * (z * z - 1)
    return {
        y: y + (high + low + 2 * g) * linear + (high - low) * square
        + (drift.get(y, ZERO) + later.get(y, ZERO)) * (0.5 * NOISE_STEP)
        for (y, g), high, low in zip(column.items(), above, below)
    }  # fmt: skip


def with_safe_roots(
    values: Sequence[Value], states: Sequence[Value], known: Collection[str]
) -> tuple[list[Value], list[Value]]:
    """The values with each root of a state taken of its positive part, and what those roots are of.

    A diffusion step can carry a state just past zero. There its own noise is off, and the drift
    brings it back.
    """
    moving, new, radicands = moved_by(values, states), dict[Value, Value](), list[Value]()
    for value in (value for value in ordered(values) if value in moving and value.args):
        args = [new.get(arg, arg) for arg in value.args]
        if (
            value.op in ("sqrt", "pow")
            and value.args[0] in moving
            and args[0].op not in ("abs", "exp")
        ):
            base, exponent = args[0], args[-1]
            fixed = value.op == "pow" and set(symbols_in([exponent])) <= set(known)
            whole = equal(apply("floor", exponent), exponent) if fixed else ZERO
            args[0] = select(whole, base, apply("max", 0.0, base))
            radicands.append(select(whole, 0.0, base))
        new[value] = apply(value.op, *args, payload=value.payload)
    return [new.get(value, value) for value in values], list(dict.fromkeys(radicands))


def held_at_boundaries(
    rates: Sequence[Value], states: Sequence[Value], columns: Sequence[Column]
) -> list[Value]:
    """The rates, with each state taken at the boundary where its root noise ends, once it is past.

    That is the full truncation scheme. It is kept for a drift that may grow with its state, which
    would carry an extinct lineage ever further below zero. Any other drift brings it back.
    """
    held: dict[Value, Value] = {}
    for y, rate in zip(states, rates):
        if 1 not in signs_of(differentiate([rate], {y: ONE}, ZERO)[0]):
            continue
        roots = (own for own in ordered(c[y] for c in columns if y in c) if _is_root(own))
        for factor, slope in _linear_factors((root.args[0] for root in roots), y, states):
            side = "max" if signs_of(slope) == {1} else "min"
            held[y] = apply(side, -substitute([factor], {y: ZERO})[0] / slope, held.get(y, y))
    return substitute(rates, held)


def _is_root(value: Value) -> bool:
    return value.op == "sqrt" or (value.op == "pow" and value.args[1].op == "constant")


def _linear_factors(
    products: Iterable[Value], y: Value, states: Sequence[Value]
) -> Iterator[tuple[Value, Value]]:
    """Those that change sign at one fixed value of y, with their slopes."""
    counts = (Counter(factors_of(own)[0]).items() for own in products)
    for factor in dict.fromkeys(factor for own in counts for factor, count in own if count % 2):
        (slope,), (rest,) = differentiate([factor], {y: ONE}), substitute([factor], {y: ZERO})
        fixed = not {slope, rest} & moved_by([slope, rest], states)
        if rest is ZERO and signs_of(factor) == {1} and not fixed and not _is_even(factor, y):
            yield y, ONE
        elif fixed and len(signs_of(slope)) == 1:
            yield factor, slope


def _is_even(factor: Value, y: Value) -> bool:
    """Whether it has no slope at 0, or a kink there."""
    (slope,) = substitute(differentiate([factor], {y: ONE}), {y: ZERO})
    return slope is ZERO or any(own.op in ("abs", "max") for own in ordered([factor]))
