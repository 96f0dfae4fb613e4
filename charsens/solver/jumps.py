"""The routines that change a lane at an instant: at the start, a dose, a switch or an event.

Where the instant τ moves with a parameter α, a tangent S first becomes the total derivative S + R
∂τ/∂α. The jumps are differentiated as plain maps, and R ∂τ/∂α with the new field is then taken off
again.
"""

import math
from collections.abc import Mapping, Sequence
from functools import reduce

from charsens.compiler.emit import Routine
from charsens.expressions.derive import differentiate
from charsens.expressions.graph import (
    ONE,
    ZERO,
    Value,
    any_of,
    apply,
    equal,
    less,
    lift,
    select,
    smaller,
    substitute,
    symbol,
    symbols_in,
    total,
)
from charsens.expressions.linear_algebra import Matrix
from charsens.expressions.references import TIME
from charsens.models.branches import fixed_sides, mixed, parts_paths, recorded, sides
from charsens.models.dosing import DoseType, after_impulse
from charsens.models.firing import next_firing
from charsens.models.population import Population
from charsens.solver.event_location import rounding
from charsens.solver.lanes import Area, Flag, Lane
from charsens.solver.segments import Segment, instant, segment
from charsens.solver.sensitivity_states import SensitivityState, seeds_of
from charsens.solver.systems import Rates

# So many switches in a row, each within this share of the segment from the last, are chatter.
_CHATTER_COUNT, _CLOSE = 1000, 1e-5
# So is an event that fires twice within this share of it.
_TWICE = 1e-7
_NEW_LANE = {
    Lane.LOCATING: -1.0,
    Lane.EVENT_STEP: math.inf,
    Lane.BRACKET_END: -math.inf,
    Lane.RESUMED: -math.inf,
}


def held_values(population: Population, tangents: int) -> tuple[list[Value], ...]:
    """What changes only at jumps: the valves and modes, each event's last truth and firing time,
    and ∂τ/∂α.
    """
    modes = [switch.mode for switch in population.switching.switches if population.locates]
    truths = [symbol(f"truth {index}") for index in range(len(population.events))]
    delays = [
        symbol(f"delay {index}")
        for index in range(tangents if population.locates or population.dosing.timed else 0)
    ]
    firings = [symbol(f"firing {index}") for index in range(len(population.events))]
    return [*population.dosing.valves, *modes], truths, firings, delays


def _or_zero(value: Value) -> Value:
    """A switch in a branch that is not taken may be undefined."""
    return select(equal(value, value), value, 0.0)


class Jumps:
    """`carried` has the states' rates, and `tangents` a row for each parameter or none."""

    def __init__(
        self,
        population: Population,
        carried: SensitivityState,
        tangents: Matrix,
        area: Area,
        backward: bool,
        adaptive_steps: bool,
    ) -> None:
        self.adaptive_steps = adaptive_steps
        self.population = population
        self.carried = carried
        self.tangents = tangents
        self.area = area
        self.states = list(carried.rates)[: area.states]
        # The backward scan has a copy of the state under other names.
        self.renamed = dict(zip(population.state_symbols, self.states))
        self.switches = population.switching.switches if population.locates else []
        self.event_functions = population.switching.event_functions() if population.locates else []
        self.margins = substitute(
            [located.margin for located in self.event_functions], self.renamed
        )
        self.parting = [switch.mode for switch in self.switches if parts_paths(population, switch)]
        self.held, self.truths, self.firings, self.delays = held_values(population, len(tangents))
        self.now = -area.lane(Lane.TIME) if backward else area.lane(Lane.TIME)
        streams = area.slots(area.streams, 3 * area.stream_count)
        self.rows, self.factors = streams[0::3], streams[2::3]
        self.dose_types = population.dosing.timed
        self.times = [
            dose_type.lag + offset for dose_type, offset in zip(self.dose_types, streams[1::3])
        ]
        # A dose that a snapshot precedes is left for the next segment.
        last = segment(Segment.END) - instant()
        self.dues = [
            select(less(t, last), t, math.inf) if dose_type.before else t
            for dose_type, t in zip(self.dose_types, self.times)
        ]

    @property
    def due(self) -> Value | None:
        return reduce(smaller, self.dues) if self.dues else None

    def lay_down(self) -> Routine:
        """The start of lanes that have yet to settle."""
        return Routine(self._fresh() | self.carried.initial)

    def start(self) -> Routine:
        area, population, start = self.area, self.population, segment(Segment.START)
        new = (
            self.carried.restarted if population.steady_state else self.carried.initial
        ) | dict.fromkeys([*population.dosing.valves, *self.delays], ZERO)
        new |= dict.fromkeys(self.firings, lift(-math.inf))
        for switch in self.switches:
            (argument,), (rate,) = (
                substitute(v, new | {TIME: start})
                for v in ([switch.argument], differentiate([switch.argument], {TIME: ONE}, ZERO))
            )
            new[switch.mode] = apply(switch.op, argument)
            if switch.op == "step" and not set(population.named).isdisjoint(
                symbols_in([switch.argument])
            ):
                # A fitted lag of exactly 0 has yet to pass, so that its derivative is that of the
                # lags that can be.
                new[switch.mode] = select(
                    equal(argument, 0.0) & less(0.0, rate), 0.0, new[switch.mode]
                )
        at_start = substitute(
            [
                *population.switching.conditions,
                mixed(map(_or_zero, [*fixed_sides(population), *self.parting])),
            ],
            new | {TIME: start},
        )
        backwards = [~less(0.0, duration) for duration in population.dosing.durations]
        untimely = any_of(
            [*(~less(start - instant() - 1e-300, time) for time in self.times), *backwards]
        )
        lanes = {
            area.lane(Lane.FLAG): select(
                untimely, Flag.UNTIMELY, area.lane(Lane.FLAG) if population.steady_state else 0.0
            ),
            area.lane(Lane.HISTORY): recorded(ZERO, at_start[-1]),
        }
        if rest := population.steady_state:
            # One that the stimulus itself turns true fires at the start.
            at_start[:-1] = substitute([event.when for event in population.events], rest)
        truths = {
            was: ZERO if e.at_start else now
            for was, e, now in zip(self.truths, population.events, at_start)
        }
        return Routine(
            self._fresh() | new | truths | lanes | ({area.lane(Lane.TIME): start} if truths else {})
        )

    def turn(self, forward: Mapping[Value, Value]) -> Routine:
        """Begins a backward scan. `forward` has the slots of the forward phase's held values."""
        return Routine(
            self._fresh() | self.carried.initial | {name: forward[name] for name in self.held}
        )

    def dose(self, time: Value) -> Routine:
        """One that the schedule gives to all lanes at once."""
        new = self.carried.dosed | self._settled(self.carried.dosed)
        dose_types, which = self.population.dosing.scheduled, segment(Segment.DOSE)
        new |= {self.area.lane(Lane.TIME): time} | self._history(
            new, self._bolus(dose_types, which, 0.25)
        )
        return Routine(new).substituted({TIME: time})

    def arrive(self) -> Routine:
        """Gives each paused lane its dose if one is due, and else changes the mode of the event
        that it has located.
        """
        lane, now = self.area.lane, self.now
        paused, stream = equal(lane(Lane.FLAG), Flag.PAUSED), lift(-1.0)
        for index, due in reversed(list(enumerate(self.dues))):
            stream = select(paused & less(due - instant(), now + 1e-300), index, stream)
        switches = paused & less(stream, 0.0)
        located = select(switches, lane(Lane.LOCATING), -1.0)
        delays = [self._delay(stream, located, direction) for direction in self._directions()]
        dosed = after_impulse(self.dose_types, stream, self.factors, self.population.dosing.valves)
        shifted = {
            s: s + moved
            for row, delay in zip(self.tangents, delays)
            for s, moved in zip(row, self._drift(delay))
        }
        carried = self._with_tangents(dosed)
        new = shifted | dict(
            zip(
                carried,
                substitute(list(carried.values()), shifted | dict(zip(self.delays, delays))),
            )
        )
        new |= dict(zip(self.delays, delays)) | self._settled(dosed, located)
        new |= {
            row: select(equal(stream, index), row + 1, row) for index, row in enumerate(self.rows)
        }

        close = less(
            abs(now - lane(Lane.LAST)), _CLOSE * (segment(Segment.END) - segment(Segment.START))
        )
        chatter = select(switches, select(close, lane(Lane.CHATTER) + 1, 0.0), lane(Lane.CHATTER))
        new |= {
            lane(Lane.CHATTER): chatter,
            lane(Lane.LAST): select(switches, now, lane(Lane.LAST)),
            lane(Lane.FLAG): select(
                paused,
                select(less(_CHATTER_COUNT, chatter), Flag.CHATTERING, Flag.MOVING),
                lane(Lane.FLAG),
            ),
            lane(Lane.EVENT_STEP): lift(math.inf),
        }
        return Routine(
            new | self._history(new, self._bolus(self.dose_types, stream, 0.5))
        ).substituted({TIME: now})

    def fire(self) -> Routine:
        """Carries out the events whose conditions have turned true, in order, and any that those
        set off.
        """
        lane, events = self.area.lane, self.population.events
        conditions = self.population.switching.conditions
        if noise := self.population.noise:
            conditions = [noise.watched(own, segment(Segment.NOISE_STEP)) for own in conditions]
        moving = equal(lane(Lane.FLAG), Flag.MOVING)
        which, new, truths, firing = next_firing(
            events, conditions, self.truths, moving, self._settled
        )
        fired = less(-0.5, which)
        soon = (
            self.now - _TWICE * (segment(Segment.END) - segment(Segment.START)) - instant() - 1e-300
        )
        again = any_of(fires & less(soon, last) for fires, last in zip(firing, self.firings))
        truths |= {last: select(fires, self.now, last) for fires, last in zip(firing, self.firings)}
        lanes = {
            lane(Lane.FLAG): select(again, Flag.CHATTERING, lane(Lane.FLAG)),
            lane(Lane.EVENT_STEP): select(fired, 0.0, lane(Lane.EVENT_STEP)),
        }
        assignments = self._with_tangents(new) | self._settled(new) | truths | lanes
        chosen = mixed(
            sides(value for event in self.population.events for value in event.resets.values())
        )
        assignments |= self._history(assignments, select(fired, 1 + which + _or_zero(chosen), 0.0))
        return Routine(assignments, fired).substituted({TIME: self.now})

    def depart(self) -> Routine:
        locating, event_step, bracket_end, time = map(
            self.area.lane, (Lane.LOCATING, Lane.EVENT_STEP, Lane.BRACKET_END, Lane.TIME)
        )
        new = {
            s: s - moved
            for row, delay in zip(self.tangents, self.delays)
            for s, moved in zip(row, self._drift(delay))
        }
        # A reset may send a lane straight back through the switch, as a bounce does, so that one is
        # watched.
        lanes = {locating: select(equal(event_step, 0.0), locating, -1.0), bracket_end: time}
        return Routine(new | dict.fromkeys(self.delays, ZERO) | lanes).substituted({TIME: self.now})

    def _bolus(self, dose_types: Sequence[DoseType], which: Value, mark: float) -> Value:
        """A number for the bolus and the sides that its amount takes; 0 for anything else."""
        choices = substitute(
            [mixed(sides([dose_type.shape])) for dose_type in dose_types], self.renamed
        )
        boluses = (
            index
            for index, dose_type in enumerate(dose_types)
            if dose_type.target in self.population.state_symbols
        )
        return total(
            select(equal(which, index), mark + index + _or_zero(choices[index]), 0.0)
            for index in boluses
        )

    def _history(self, new: Rates, happening: Value) -> Rates:
        """Records the happening, unless it is 0, with any change of mode that can part paths."""
        history = self.area.lane(Lane.HISTORY)
        changes = mixed(_or_zero(new[mode] - mode) for mode in self.parting)
        return {
            history: select(
                equal(happening + changes, 0.0), history, recorded(history, happening + changes)
            )
        }

    def _fresh(self) -> Rates:
        if not self.adaptive_steps:
            return {
                self.area.lane(name): ZERO for name in (Lane.FLAG, Lane.STIFFNESS, Lane.HISTORY)
            }
        lanes = {
            self.area.lane(name): lift(_NEW_LANE.get(name, 0.0))
            for name in Lane
            if name is not Lane.OPENING
        }
        return lanes | dict.fromkeys(self.area.slots(self.area.sizes), ZERO)

    def _directions(self) -> list[Rates]:
        seeds = seeds_of(self.population, looped=bool(self.area.columns))
        return [seed | dict(zip(self.states, row)) for seed, row in zip(seeds, self.tangents)]

    def _delay(self, stream: Value, located: Value, direction: Rates) -> Value:
        """∂τ/∂α: that of a dose's lag, or −(∂g/∂α)/(dg/dt) for an event function g."""
        flow = {TIME: ONE, **{y: self.carried.rates[y] for y in self.states}}
        moved, rate = ZERO, ONE
        slopes = (differentiate(self.margins, way, jump=ZERO) for way in (direction, flow))
        for index, (own, by_parameter, by_time) in enumerate(zip(self.event_functions, *slopes)):
            if any(
                other.jumps
                for other in self.switches
                if set(other.surface) == set(own.switch.surface)
            ):
                moved = select(equal(located, index), by_parameter, moved)
                rate = select(equal(located, index), by_time, rate)
        delay = select(equal(rate, 0.0), 0.0, -moved / rate)
        for index, slope in enumerate(
            differentiate([dose_type.lag for dose_type in self.dose_types], direction, jump=ZERO)
        ):
            delay = select(equal(stream, index), slope, delay)
        return delay

    def _drift(self, delay: Value) -> list[Value]:
        return [select(equal(delay, 0.0), 0.0, self.carried.rates[y] * delay) for y in self.states]

    def _with_tangents(self, new: Rates) -> Rates:
        reset = [index for index, y in enumerate(self.states) if y in new]
        values, carried = [new[self.states[index]] for index in reset], dict(new)
        for row, direction, delay in zip(self.tangents, self._directions(), self.delays):
            carried.update(
                zip(
                    (row[i] for i in reset),
                    differentiate(values, direction | {TIME: delay}, jump=ZERO),
                )
            )
        return carried

    def _settled(self, changed: Rates, located: Value | None = None) -> Rates:
        """The modes after a jump.

        One whose argument has not moved stays, as it may sit just short of its crossing.
        """
        new: Rates = {}
        for switch in self.switches:
            (argument,) = substitute([switch.argument], self.renamed)
            (moved,), mode = substitute([argument], changed | new), switch.mode
            if moved is not argument:
                mode = select(
                    less(abs(moved - argument), rounding([argument])[0] + 1e-300),
                    mode,
                    apply(switch.op, moved),
                )
            for index, own in enumerate(self.event_functions if located else []):
                mirrors = (
                    own.switch.op == switch.op == "step"
                    and own.switch.surface == switch.surface[::-1]
                )
                if located and (own.switch is switch or mirrors):
                    mode = select(
                        equal(located, index),
                        own.next_mode if own.switch is switch else own.switch.mode,
                        mode,
                    )
            new[switch.mode] = mode
        return new
