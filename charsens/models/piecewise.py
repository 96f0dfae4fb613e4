"""A population with discrete kinetics, as a piecewise-deterministic Markov process.

Its species jump. Any other state flows between the jumps, or is a constant and is written out.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

from charsens.expressions.derive import differentiate, has_jump
from charsens.expressions.distributions import counts_in, law_of
from charsens.expressions.graph import ONE, ZERO, Value, substitute, symbol, symbols_in
from charsens.expressions.references import TIME_NAME
from charsens.models.population import Population
from charsens.models.reactions import JumpProcess
from charsens.models.switches import Event


@dataclass(frozen=True, eq=False)
class Piecewise:
    population: Population
    process: JumpProcess
    flows: dict[Value, Value]  # the rate of each other state that changes, and of each valve
    events: tuple[Event, ...]
    initial: dict[Value, Value]  # of the species, and then of those
    constants: dict[Value, Value]

    @cached_property
    def values(self) -> list[Value]:
        """All that a path computes."""
        of_events = (v for own in self.events for v in (own.when, *own.resets.values()))
        process = self.process
        return [*process.rates, *process.molecules.values(), *self.flows.values(), *of_events]

    @cached_property
    def varies(self) -> bool:
        """Whether anything changes between two jumps."""
        flowing = any(rate is not ZERO for rate in self.flows.values())
        return flowing or TIME_NAME in symbols_in(self.values)

    @cached_property
    def at_rest(self) -> "Piecewise":
        """Before the start, with time standing still."""
        population = self.population
        assert population.steady_state
        changes = population.steady_state | dict.fromkeys(population.dosing.valves, ZERO)
        resting = dict(zip(population.state_symbols, population.before_start.rates))
        flows = substitute([resting.get(y, ZERO) for y in self.flows], self.constants)
        return replace(
            self,
            process=self.process.substituted(changes),
            flows=dict(zip(self.flows, substitute(flows, changes))),
            events=(),
            initial=dict(zip(self.initial, substitute(list(self.initial.values()), changes))),
        )

    def slopes(self, values: Sequence[Value]) -> list[list[Value]]:
        """A row for each parameter, with the path and all drawn counts held as they are."""
        values = substitute(values, self.constants)
        held = dict.fromkeys(counts_in(values), ZERO)
        return [differentiate(values, held | {symbol(n): ONE}) for n in self.population.fitted]

    def has_score(self, features: Sequence[Value]) -> bool:
        """Whether the parameters change only how likely each path is, and smoothly so.

        The features may also hold them, if smoothly.
        """
        doses = [own.shape for own in self.population.dosing.scheduled]
        rigid = [*self.values[len(self.process.rates) :], *self.initial.values(), *doses]
        smooth = [*self.process.rates, *features]
        laws = list(map(law_of, counts_in([*rigid, *smooth])))
        rigid += [args[0] for kind, args in laws if kind == "binomial"]
        smooth += [args[-1] for _, args in laws]
        moved = any(slope is not ZERO for row in self.slopes(rigid) for slope in row)
        return not (moved or any(map(has_jump, self.slopes(smooth))))


@lru_cache(16)
def as_piecewise(population: Population) -> Piecewise:
    population = population.for_solver
    assert population.jumps
    species, dosing = population.jumps.molecules, population.dosing
    rates = dict(zip(population.state_symbols, population.rates))
    first = dict(zip(population.state_symbols, population.initial))
    changed = {*species, *(own.target for own in dosing.scheduled)}
    changed.update(*(own.resets for own in population.events))
    constants = {y: first[y] for y, rate in rates.items() if rate is ZERO and y not in changed}
    flows = {y: rate for y, rate in rates.items() if y not in species and y not in constants}
    flows |= dict.fromkeys(dosing.valves, ZERO)
    events = []
    for own in population.events:
        when, *values = substitute([own.when, *own.resets.values()], constants)
        events.append(replace(own, when=when, resets=dict(zip(own.resets, values))))
    return Piecewise(
        population,
        population.jumps.substituted(constants),
        dict(zip(flows, substitute(list(flows.values()), constants))),
        tuple(events),
        {y: first.get(y, ZERO) for y in (*species, *flows)},
        constants,
    )
