"""Step-size control: each kind turns a system and a stepper into a routine that crosses a segment.

A step is kept if the sum over the unknowns of (error / allowed)² is below 1, where allowed =
tolerance × (|value| + floor) + rounding. That sum is called the excess here.

The constants are heuristics unless they say otherwise. `make solver-study` checks them on random
models against an independent solver, and `make bench` measures what they cost.
"""

import math
from typing import NamedTuple

from charsens.compiler.code_motion import collapse_linear_stages, hoist
from charsens.compiler.columns import summed
from charsens.compiler.emit import PASSES, Routine, lane_mean
from charsens.expressions.bounds import leap, magnitudes
from charsens.expressions.graph import (
    ONE,
    ZERO,
    Value,
    apply,
    equal,
    larger,
    less,
    lift,
    select,
    smaller,
    substitute,
    total,
)
from charsens.expressions.references import TIME
from charsens.solver.event_location import EventSearch, locate_event
from charsens.solver.lanes import Area, Flag, Lane, Stage
from charsens.solver.segments import Segment, instant, segment
from charsens.solver.steppers import Step, Stepper
from charsens.solver.systems import Rates, System

# The elementary controller: h ← h × 0.9 / excess^(1/8), by a factor within these limits.
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.9, 0.2, 6.0
# A step is stretched by this share to reach a stop, and was cut short if it lacks as much.
_STRETCH = 0.01
# A sensitivity may have this many times the relative error of a state, as it only steers.
_SENSITIVITY_SLACK = 10.0
# In some lane a sensitivity is near zero by chance, so this share of the lanes' mean square counts.
_POOLED = 0.01
# Accuracy holds an explicit step below hλ = 1, and stability below 3.3. So many steps between the
# two, with so many more to go, make a lane stiff.
_STIFF_STEP, _STIFF_VOTES, _WORTH_SWITCHING = 1.5, 12, 30
# A state that can rebound is held at the first of these, rather than underflow. Its square is lost
# below the second. From below the third it is given up, if it would grow by so many powers of e.
_HELD, _UNSQUARABLE, _UNDERFLOWING, _REGROWTH = 1e-280, 1e-140, 1e-265, 10.0
# The rounding in a rate, in a tangent at a steady state, and in the time: some doubles' epsilons.
_RATE_ROUNDING, _TANGENT_ROUNDING, _TIME_ROUNDING = 1e-15, 1e-13, 4e-15
# In instants: the shortest step whose length means anything, and a hop over a singular point.
_SHORT, _HOP = 1e3, 4
# Near t = 0 the time has no rounding, so these, in instants, are the least hop and the least step.
_LEAST_HOP, _LEAST_STEP = 1e-10, 1e-27
# What a hop leaves out must change no unknown by more than this share of its value, plus the
# second times its largest.
_HOP_TOLERANCE, _HOP_FLOOR = 1e-5, 100
_TOO_LARGE = 3.0  # as a leap: it makes the steps fail, and at least triples their number


def fixed_steps(
    system: System, stepper: Stepper, area: Area, checked: bool
) -> dict[Stage, Routine]:
    """Steps of one length for all lanes. If `checked`, with routines that save and judge them."""
    h = segment(Segment.STEP)
    t = system.start + PASSES * h
    step = stepper(system, t, h)
    moving = [y for y in system.rates if step.new[y] is not y]
    outputs = [*(step.new[y] for y in moving), *(step.errors[y] for y in moving if checked)]
    collapsed = collapse_linear_stages(outputs, moving)
    new, errors = dict(zip(moving, collapsed)), dict(zip(moving, collapsed[len(moving) :]))
    assignments, routines = dict(new), {}
    if checked:
        worst, (sums, excesses) = area.lane(Lane.EXCESS), _error_sums(system, area, new, errors)
        faint = (_below(new[y], _UNSQUARABLE) for y in system.rebounding if y in new)
        unseen = _leap(system, step.new | new, t, h) + total(
            select(f, _TOO_LARGE, 0.0) for f in faint
        )
        assignments |= sums | {worst: larger(unseen, worst)}
        saved = dict(zip(area.slots(area.saved), system.rates))
        routines[Stage.SAVE] = Routine(saved | dict.fromkeys([*sums, worst], ZERO))
        excess = summed(excesses) / segment(Segment.TOLERANCE) ** 2 + worst**8
        routines[Stage.JUDGE] = Routine({worst: excess})
    steps = Routine(assignments, less(PASSES + 1, segment(Segment.STEPS)))
    return routines | dict(zip((Stage.PREPARE, Stage.FIXED), hoist(steps, len(Segment))))


def _slack(system: System) -> Value:
    """Across a kink a state errs as h² and its tangents as h, at random from path to path."""
    root = 1 / apply("sqrt", segment(Segment.TOLERANCE))
    return larger(root, _SENSITIVITY_SLACK) if system.kinked else lift(_SENSITIVITY_SLACK)


def _error_sums(system: System, area: Area, new: Rates, errors: Rates) -> tuple[Rates, list[Value]]:
    """Running sums of each unknown's squared errors and values, and the ratios of the two."""
    sums, ratios = Rates(), []
    places = zip(system.rates, area.slots(area.granted), area.slots(area.squares))
    for index, (y, error, square) in enumerate(places):
        is_state = index < area.states
        if y not in new or (system.noisy and not is_state):
            continue
        sums |= {error: error + errors[y] ** 2, square: square + new[y] ** 2}
        scale = square if is_state and not system.noisy else square + _POOLED * lane_mean(square)
        ratios.append(error / ((1.0 if is_state else _slack(system) ** 2) * scale + 1e-300))
    return sums, ratios


class _Trial(NamedTuple):
    """One adaptive step, from `t` by `h` to `later`."""

    t: Value
    h: Value
    later: Value
    wanted: Value  # before it was cut short to land somewhere
    stop: Value  # the segment's end, or the next dose
    moving: Value
    step: Step


def adaptive_steps(
    system: System, stepper: Stepper, area: Area, checked: bool, hands_over: bool = False
) -> Routine:
    """Steps that each lane chooses for itself, until it ends, fails, or pauses at a switch or dose.

    With `hands_over`, a lane also stops where a stiff method would serve it better.
    """
    trial = _trial(system, stepper, area)
    t, h, later, wanted, stop, moving, step = trial
    allowed = _allowed(system, step, area, t, h)
    hop, resumed = (
        smaller(_HOP * instant(), larger(abs(t), _LEAST_HOP * instant())),
        area.lane(Lane.RESUMED),
    )
    excess = _excess(system, trial, allowed, checked)
    excess += select(equal(t, resumed), _lost(system, step, area, hop / h), 0.0)
    accurate, event = less(excess, 1.0), EventSearch(ONE, ZERO, {})
    if system.event_functions:
        event = locate_event(system, step.new, area, h, moving, excess)
    accepted = moving & accurate & event.clear

    root = apply("sqrt", apply("sqrt", apply("sqrt", excess)))
    factor = smaller(larger(_SAFETY / root, _LEAST_FACTOR), _MOST_FACTOR)
    # A step that was cut short to land somewhere says nothing against the longer one.
    proposal = select(accurate & less(h, (1 - _STRETCH) * wanted), wanted, h * factor)
    assignments = {y: select(accepted, new, y) for y, new in step.new.items()}
    for y in system.rebounding:
        assignments[y] = select(
            less(abs(assignments[y]), _HELD) & ~equal(y, 0.0), _held(y), assignments[y]
        )

    flag = lift(Flag.MOVING)
    if hands_over and step.probe:
        votes, stiff = _stiffness(system, area, trial, allowed)
        assignments[area.lane(Lane.STIFFNESS)] = select(accepted, votes, area.lane(Lane.STIFFNESS))
        flag = select(accepted & stiff, Flag.STIFF, flag)

    stuck = ~accurate & less(h, _TIME_ROUNDING * abs(t) + _LEAST_STEP * instant())
    # A field may be undefined at the very instant that it sets in, as log(t) or sqrt(t - lag) is.
    hops = moving & stuck & ~event.pauses & less(_SHORT * hop, t - resumed)
    next_t = select(hops, smaller(t + hop, stop), select(accepted, later, t))
    proposal, assignments[resumed] = select(hops, hop, proposal), select(hops, next_t, resumed)
    flag = _next_flag(system, area, trial, flag, event.pauses, stuck & ~hops, next_t)

    assignments |= _largest_sizes(system, area, assignments)
    last, opening, spent = map(area.lane, (Lane.PROPOSAL, Lane.OPENING, Lane.SPENT))
    opens = moving & (equal(last, 0.0) | equal(opening, 0.0))
    assignments |= {
        t: next_t,
        area.lane(Lane.FLAG): flag,
        last: select(moving, proposal, last),
        opening: select(opens, select(accepted, proposal, 0.0), opening),
        spent: select(moving, spent + 1, spent),
    }
    return Routine(assignments | event.assignments, equal(flag, Flag.MOVING) & less(next_t, stop))


def _trial(system: System, stepper: Stepper, area: Area) -> _Trial:
    """A path's first step is the one that the last path's first proposed."""
    t, proposal, opening = map(area.lane, (Lane.TIME, Lane.PROPOSAL, Lane.OPENING))
    stop = system.end if system.due is None else smaller(system.due, system.end)
    first = equal(proposal, 0.0) & less(0.0, opening)
    hoped, longest = (
        select(first, larger(opening, _SHORT * instant()), proposal),
        segment(Segment.STEP),
    )
    wanted = select(less(0.0, hoped), smaller(hoped, longest), longest)
    limit = (
        larger(area.lane(Lane.EVENT_STEP), instant()) if system.event_functions else lift(math.inf)
    )
    lands = less(stop - t, smaller((1 + _STRETCH) * wanted, limit))
    later = select(lands, stop, t + smaller(wanted, limit))
    moving = equal(area.lane(Lane.FLAG), Flag.MOVING) & less(t, stop)
    return _Trial(t, later - t, later, wanted, stop, moving, stepper(system, t, later - t))


def _excess(system: System, trial: _Trial, allowed: Rates, checked: bool) -> Value:
    """A sum of squares, so that no unknown can hide among the others. Unchecked, it is 0 or NaN."""
    step = trial.step
    if not checked:
        return summed(step.new[y] - step.new[y] for y in allowed)
    unseen = select(
        less(_SHORT * instant(), trial.h), _leap(system, step.new, trial.t, trial.h), 0.0
    )
    return summed((step.errors[y] / allowed[y]) ** 2 for y in allowed) + unseen**8


def _stiffness(system: System, area: Area, trial: _Trial, allowed: Rates) -> tuple[Value, Value]:
    """The lane's votes for the stiff method, and whether they carry.

    Two stages at one time give λ ≈ ‖change of slope‖ / ‖change of point‖.
    """
    assert trial.step.probe
    moved, turned = (
        total((changes[y] / allowed[y]) ** 2 for y in changes if y in allowed)
        for changes in trial.step.probe
    )
    h, votes = trial.h, area.lane(Lane.STIFFNESS)
    votes = select(
        less(_STIFF_STEP**2 * moved, h * h * turned), votes + 1, larger(votes - 0.5, 0.0)
    )
    return votes, less(_STIFF_VOTES, votes) & less(_WORTH_SWITCHING * h, system.end - trial.t)


def _next_flag(
    system: System,
    area: Area,
    trial: _Trial,
    flag: Value,
    pauses: Value,
    stuck: Value,
    next_t: Value,
) -> Value:
    """Each reason overrules those before it."""
    regrows = ZERO
    for y in system.rebounding:
        growth = substitute([system.rates[y]], {TIME: trial.t})[0] / y * (system.end - system.start)
        regrows = regrows | (_below(y, _UNDERFLOWING) & less(_REGROWTH, growth))
    flag = select(less(segment(Segment.MOST_STEPS), area.lane(Lane.SPENT)), Flag.EXHAUSTED, flag)
    flag = select(regrows, Flag.UNDERFLOWED, flag)
    flag = select(pauses, Flag.PAUSED, select(stuck, Flag.STUCK, flag))
    flag = select(trial.moving, flag, area.lane(Lane.FLAG))
    if system.due is None:
        return flag
    at_dose = equal(flag, Flag.MOVING) & less(system.due - instant(), next_t + 1e-300)
    return select(at_dose, Flag.PAUSED, flag)


def _largest_sizes(system: System, area: Area, new: Rates) -> Rates:
    noise, sizes = _tangent_noise(system, area), Rates()
    for y, size in zip(system.rates, area.slots(area.sizes)):
        # A tangent that is only rounding has another size in each lane, and none would earn it.
        least = larger(select(equal(new[y], 0.0), 0.0, noise[y]), size) if y in noise else size
        sizes[size] = larger(abs(new[y]), least)
    return sizes


def _allowed(system: System, step: Step, area: Area, t: Value, h: Value) -> Rates:
    """Each unknown's error is relative to its value, down to a share of its largest and
    rounding.
    """
    gross, noise, allowed = _gross_rates(system, step, area, t, h), _tangent_noise(system, area), {}
    for index, (y, size) in enumerate(zip(system.rates, area.slots(area.sizes))):
        if step.new[y] is y:
            continue
        tolerance = segment(Segment.TOLERANCE) * (1.0 if index < area.states else _slack(system))
        floor = 1e3 * _HELD / tolerance if y in system.rebounding else segment(Segment.FLOOR) * size
        scale = larger(abs(y), abs(step.new[y])) + floor
        # At a singular point the bound on the rounding is itself undefined.
        rounding = (_RATE_ROUNDING * h) * select(less(gross[index], math.inf), gross[index], 0.0)
        allowed[y] = tolerance * scale + (rounding + 1e-300) + noise.get(y, ZERO)
    return allowed


def _gross_rates(system: System, step: Step, area: Area, t: Value, h: Value) -> list[Value]:
    """For each unknown, the size of its rate's terms before they cancel.

    A sensitivity that is nothing but rounding shows that only once the state has moved, if that
    starts from zero. So those are taken after the step.
    """
    before, after = {TIME: t}, {TIME: t + h, **step.new}
    gross = magnitudes([rate for y, rate in system.rates.items() if y not in system.looped])
    coefficients = substitute(magnitudes(system.linear.coefficients), after)
    factors = {x: abs(after.get(x, x)) for x in system.linear.factors}
    return [
        *substitute(gross[: area.states], before),
        *substitute(gross[area.states :], after),
        *system.linear.sums(dict.fromkeys(system.looped, ZERO), (coefficients, factors)).values(),
    ]


def _tangent_noise(system: System, area: Area) -> Rates:
    """At a steady state a tangent is only its state's rounding, and passes that on to others."""
    sizes = dict(zip(system.rates, area.slots(area.sizes)))
    return {
        tangent: sizes[y] * select(equal(parameter, 0.0), 0.0, _TANGENT_ROUNDING / abs(parameter))
        for parameter, block in zip(system.parameters, system.blocks[1:])
        for y, tangent in zip(system.blocks[0], block)
    }


def _below(y: Value, level: float) -> Value:
    return less(abs(y), level) & ~equal(y, 0.0)


def _held(y: Value) -> Value:
    return select(less(y, 0.0), -_HELD, _HELD)


def _lost(system: System, step: Step, area: Area, share: Value) -> Value:
    """Above 1 if the instant that was hopped over, this share of the next step, could matter."""
    changes = (
        abs(step.new[y] - y) / (abs(y) + _HOP_FLOOR * size + 1e-300)
        for y, size in zip(system.rates, area.slots(area.sizes))
    )
    return (share * (1 / _HOP_TOLERANCE) * summed(changes)) ** 2


def _leap(system: System, new: Rates, t: Value, h: Value) -> Value:
    states = system.blocks[0]
    ends = {TIME: (t, t + h)} | {y: (y, new[y]) for y in states if new[y] is not y}
    return leap([*(system.rates[y] for y in states), *system.event_functions], ends)
