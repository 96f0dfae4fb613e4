"""Exact paths of a jump process by the direct method, with a particle in each lane of a vector.

The next reaction comes when the integral of the total rate a₀ reaches an exponential draw, and is
number j with the probability aⱼ/a₀ (Gillespie 1977, J. Phys. Chem. 81, 2340). Where the rates or
other states change between reactions, that integral is one more ODE.

A path also carries its score, the slope of its own log-probability: Σ ∂aⱼ/aⱼ over the reactions
that happened, less ∫ ∂a₀ dt (Plyasunov and Arkin 2007, J. Comput. Phys. 221, 724).
"""

import math
from collections.abc import Sequence
from enum import IntEnum
from functools import reduce
from itertools import accumulate, pairwise
from typing import NamedTuple

from charsens.compiler.emit import PASSES, Buffer, Routine, slot
from charsens.compiler.jit import Compiled, compile_routines, register_doubles
from charsens.compiler.vector_math import bits, normal_log, pattern
from charsens.expressions.bounds import leap
from charsens.expressions.derive import JUMP
from charsens.expressions.graph import (
    ONE,
    ZERO,
    Value,
    any_of,
    apply,
    digest,
    dot,
    equal,
    larger,
    less,
    moved_by,
    node,
    select,
    smaller,
    substitute,
    symbol,
    symbols_in,
    total,
)
from charsens.expressions.references import TIME, TIME_NAME
from charsens.expressions.tables import tables_in
from charsens.models.branches import sides
from charsens.models.firing import next_firing
from charsens.models.piecewise import Piecewise
from charsens.qmc.sampling import FIRST_MIX, GOLDEN, SECOND_MIX

# Bogacki and Shampine's pair: the stages' times, the weights, and those of the error.
_NODES, _WEIGHTS = (0.5, 0.75), (2 / 9, 1 / 3, 4 / 9)
_ERRORS = (-5 / 72, 1 / 12, 1 / 9, -1 / 8)
_OF_PEAK = 1e-3  # below this share of its largest size, a flowing state's error is absolute
# Several registers for each value hide the latency of a pass, unless so many values would spill.
_FEW_VALUES, _MANY_VALUES = 12, 48


class Stretch(IntEnum):
    """What all lanes share while they cross one stretch of time."""

    END = 0
    MOST_PASSES = 1
    TOLERANCE = 2
    LONGEST_STEP = 3
    INSTANT = 4  # to which a switch is located


class Lane(IntEnum):
    """A lane's first slots. Its states follow."""

    TIME = 0
    GENERATOR = 1  # the bits of SplitMix64's counter
    BUDGET = 2  # what is left of the exponential draw
    STEP = 3
    SWITCH = 4  # a time before which one lies; else infinite
    PASSES = 5
    BUSY = 6  # 0 once it has arrived


class Layout(NamedTuple):
    width: int
    own: list[str]  # the symbols that differ between individuals
    # Where each of these begins.
    truths: int
    first_own: int
    scores: int
    slots: int


def compile_paths(model: Piecewise, scored: bool) -> Compiled:
    """The routine "advance", whose known values end with the headers of the model's tables."""
    population = model.population
    names = (population.fitted, population.known, [y.payload for y in model.initial])
    manners = [(own.manner, [y.payload for y in own.resets]) for own in model.events]
    identity = ("gillespie", names, model.process.changes, manners, digest(model.values), scored)
    return compile_routines(identity, _Assembly(model, scored).build)


def _shared(entry: Stretch) -> Value:
    return slot(Buffer.EVENT, entry)


def _lane(entry: Lane) -> Value:
    return TIME if entry is Lane.TIME else slot(Buffer.WORK, entry)


def _uniform(counter: Value) -> tuple[Value, Value]:
    """A draw in (0, 1), and the counter after it."""
    counter = x = bits("add", counter, int(GOLDEN))
    for shift, factor in ((30, FIRST_MIX), (27, SECOND_MIX)):
        x = bits("mul", node("xor", x, bits("lshr", x, shift)), int(factor))
    x = node("xor", x, bits("lshr", x, 31))
    return bits("or", bits("lshr", x, 12), pattern(1.0)) - (1 - 2.0**-53), counter


class _Drift(NamedTuple):
    """One pass's way between reactions."""

    after: dict[Value, Value]  # the time, the flowing states and the lane's own values
    budget: Value
    integrals: list[Value]  # of ∂a₀, for each parameter
    rates: list[Value]  # at its end
    slopes: list[list[Value]]
    reacts: Value


class _Assembly:
    def __init__(self, model: Piecewise, scored: bool) -> None:
        self.model, self.scored = model, scored
        self.truths = [symbol(f"truth {index}") for index in range(len(model.events))]
        self.peaks = {y: symbol(f"peak {y.payload}") for y in model.flows}

    def build(self) -> tuple[dict[str, Routine], Layout]:
        model, population = self.model, self.model.population
        rows = model.slopes(model.process.rates) if self.scored else []
        slopes = [substitute(row, {JUMP: ZERO}) for row in rows]
        scores = [symbol(f"score {index}") for index in range(len(slopes))]
        assignments, again = self._one_pass(slopes, scores)
        given = {*population.fitted, *population.known, TIME_NAME}
        given.update(y.payload for y in model.initial)
        own = [name for name in symbols_in(model.values) if name not in given]
        groups = [[*model.initial, *self.peaks.values()], self.truths, map(symbol, own), scores]
        places, starts = {TIME: slot(Buffer.WORK, Lane.TIME)}, []
        for group in groups:
            starts.append(len(Lane) + len(places) - 1)
            places |= {y: slot(Buffer.WORK, at) for at, y in enumerate(group, starts[-1])}
        slots = len(Lane) + len(places) - 1
        known = [*map(symbol, population.known), *tables_in(model.values)]
        places |= {y: slot(Buffer.KNOWN, index) for index, y in enumerate(known)}
        places |= {symbol(n): slot(Buffer.FITTED, i) for i, n in enumerate(population.fitted)}
        size = (len(model.initial) + len(model.process.rates) + len(scores)) * (1 + model.varies)
        width = register_doubles() * (
            4 if size <= _FEW_VALUES else 2 if size <= _MANY_VALUES else 1
        )
        routine = Routine(assignments, again, width).substituted(places)
        return {"advance": routine}, Layout(width, own, starts[1], starts[2], starts[3], slots)

    def _one_pass(
        self, slopes: list[list[Value]], scores: Sequence[Value]
    ) -> tuple[dict[Value, Value], Value]:
        """A lane fires an event, or else drifts and may then react. One that is unsound stays."""
        model, process = self.model, self.model.process
        firing = next_firing(model.events, [own.when for own in model.events], self.truths)
        fires = less(-0.5, firing.which)
        lowest = reduce(smaller, [*process.rates, *process.molecules])
        sound = ~less(lowest, 0.0) & less(_sums(process.rates)[-1], math.inf)
        early = less(TIME, _shared(Stretch.END))
        going = early & sound & ~fires
        drift = (self._stepped if model.varies else self._straight)(going, slopes)

        sums = _sums(drift.rates)
        choice, counter = _uniform(_lane(Lane.GENERATOR))
        wait, counter = _uniform(counter)
        level = select(drift.reacts, choice * sums[-1], math.inf)
        below = [less(level, own) for own in sums]
        chosen = [below[0], *(now & ~before for before, now in pairwise(below))]
        new = dict(drift.after)
        for y, one in process.molecules.items():
            count = y if one is ONE else apply("floor", y / one + 0.5)
            for happens, reaction in zip(chosen, process.reactions):
                if y in reaction.changes:
                    count = select(happens, count + reaction.changes[y], count)
            new[y] = count * one
        inverse = 1 / _picked(chosen, drift.rates, ONE)
        for score, row, integral in zip(scores, drift.slopes, drift.integrals):
            new[score] = score + _picked(chosen, row, ZERO) * inverse - integral
        new[_lane(Lane.GENERATOR)] = select(drift.reacts, counter, _lane(Lane.GENERATOR))
        new[_lane(Lane.BUDGET)] = select(drift.reacts, -normal_log(wait), drift.budget)
        new[_lane(Lane.PASSES)] = select(going, _lane(Lane.PASSES) + 1, _lane(Lane.PASSES))
        new[_lane(Lane.BUSY)] = select(early | fires | ~sound, 1.0, 0.0)
        new |= {y: select(fires, value, new[y]) for y, value in firing.states.items()}
        return new | firing.truths, (going | fires) & less(PASSES, _shared(Stretch.MOST_PASSES))

    def _straight(self, going: Value, slopes: list[list[Value]]) -> _Drift:
        """To the next reaction, at constant rates."""
        rates, budget, end = self.model.process.rates, _lane(Lane.BUDGET), _shared(Stretch.END)
        whole = _sums(rates)[-1]
        wait = budget / abs(whole)
        reacts = going & less(TIME + wait, end)
        step = select(reacts, wait, select(going, end - TIME, 0.0))
        after = {y: y for y in self.model.flows}
        after[TIME] = select(reacts, TIME + wait, select(going, end, TIME))
        integrals = [step * total(row) for row in slopes]
        return _Drift(after, budget - step * whole, integrals, rates, slopes, reacts)

    def _stepped(self, going: Value, slopes: list[list[Value]]) -> _Drift:
        """One Runge–Kutta step, aimed at the next reaction.

        It is refused if it is inaccurate, passes that reaction, or crosses a switch. A switch is
        then closed in on by halves.
        """
        model, rates = self.model, self.model.process.rates
        budget, switch, stride = map(_lane, (Lane.BUDGET, Lane.SWITCH, Lane.STEP))
        end, tolerance, instant = map(_shared, (Stretch.END, Stretch.TOLERANCE, Stretch.INSTANT))
        integrands = [*model.flows.values(), _sums(rates)[-1], *map(total, slopes)]
        flowing, whole = len(model.flows), abs(_sums(rates)[-1])
        close = less(switch - TIME, instant)
        stop = smaller(end, select(close, switch, 0.5 * (TIME + switch)))
        wait = select(less(0.0, whole), larger(budget, 0.0) / whole, math.inf)
        free = smaller(wait, larger(stride, instant))
        arrives = ~less(TIME + free, stop)
        step, later = select(arrives, stop - TIME, free), select(arrives, stop, TIME + free)

        def state_at(time: Value, gains: Sequence[Value]) -> dict[Value, Value]:
            return {TIME: time} | {y: y + step * gain for y, gain in zip(model.flows, gains)}

        stages = [integrands]
        for share in _NODES:
            inner = state_at(TIME + share * step, [share * own for own in stages[-1]])
            stages.append(substitute(integrands, inner))
        means = [dot(_WEIGHTS, own) for own in zip(*stages)]
        state = state_at(later, means)
        stages.append(substitute(integrands, state))
        sizes = [
            larger(larger(abs(y), abs(state[y])), _OF_PEAK * peak) + 1e-300
            for y, peak in self.peaks.items()
        ]
        errors = (step * dot(_ERRORS, own) / size for own, size in zip(zip(*stages), [*sizes, ONE]))
        excess = total(map(abs, errors)) / tolerance
        hidden = leap(integrands[: flowing + 1], {y: (y, own) for y, own in state.items()})
        excess = larger(hidden**4, excess)

        watched = sides([*integrands[: flowing + 1], *(own.when for own in model.events)])
        moving = moved_by(watched, state)
        watched = [own for own in watched if own in moving]
        crosses = any_of(~equal(a, b) for a, b in zip(watched, substitute(watched, state)))
        spent, brief = step * means[flowing], ~less(2 * instant, step)
        overshoots = less(budget + tolerance, spent)
        taken = going & (brief | (less(excess, 1.0) & ~crosses & ~overshoots))

        after = {y: select(taken, own, y) for y, own in state.items()}
        after |= {peak: larger(abs(after[y]), peak) for y, peak in self.peaks.items()}
        factor = smaller(larger(0.9 / apply("sqrt", apply("sqrt", excess)), 0.2), 5.0)
        resized = select(taken, larger(factor * step, stride * smaller(factor, 1.0)), factor * step)
        resized = select(overshoots, smaller(step * budget / spent, resized), resized)
        resized = smaller(resized, _shared(Stretch.LONGEST_STEP))
        after[stride] = select(going & ~crosses, resized, stride)
        left = select(taken, budget - spent, budget)
        at_end = substitute([*rates, *(own for row in slopes for own in row)], state)
        count = len(rates)
        reacts = taken & less(left, tolerance) & less(0.0, _sums(at_end[:count])[-1])
        passed = reacts | (taken & (crosses | ~less(later, switch)))
        after[switch] = select(passed, math.inf, select(going & crosses, later, switch))
        integrals = [select(taken, step * own, 0.0) for own in means[flowing + 1 :]]
        rows = [at_end[first : first + count] for first in range(count, len(at_end), count)]
        return _Drift(after, left, integrals, at_end[:count], rows, reacts)


def _sums(rates: Sequence[Value]) -> list[Value]:
    return list(accumulate(rates))


def _picked(chosen: Sequence[Value], values: Sequence[Value], default: Value) -> Value:
    for happens, value in zip(chosen, values):
        default = default if value is ZERO else select(happens, value, default)
    return default
