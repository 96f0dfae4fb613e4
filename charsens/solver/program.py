"""Assembles a population and its features into the routines that solver/driver.py runs."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

from charsens import limits
from charsens.compiler.columns import column_slot, summed
from charsens.compiler.emit import Buffer, Routine, slot
from charsens.compiler.jit import Compiled, compile_routines, register_doubles
from charsens.compiler.vector_math import EXPANDED, normal_quantile
from charsens.errors import InputError
from charsens.expressions.derive import JUMP, has_jump
from charsens.expressions.distributions import CONTINUOUS
from charsens.expressions.graph import (
    ZERO,
    TooManyOperations,
    Value,
    apply,
    at_most,
    digest,
    equal,
    less,
    moved_by,
    ordered,
    select,
    substitute,
    symbol,
    total,
)
from charsens.expressions.references import TIME
from charsens.expressions.tables import tables_in
from charsens.models.branches import may_branch, mixed, observed_sides, recorded, sides
from charsens.models.noise import NOISE_STEP, normal_symbol
from charsens.models.population import Population, draw_symbol, sampled_symbol
from charsens.models.weighting import tilted
from charsens.qmc import brownian
from charsens.solver import steppers
from charsens.solver.jumps import Jumps, held_values
from charsens.solver.lanes import Area, Flag, Lane, Stage
from charsens.solver.segments import Segment, segment
from charsens.solver.sensitivity_states import (
    check_smooth,
    drop_idle,
    sensitivity_states_for,
    serves,
)
from charsens.solver.statistics import FAULTS
from charsens.solver.steady_state import is_unsteady
from charsens.solver.step_control import adaptive_steps, fixed_steps
from charsens.solver.systems import Rates, System

# A state this large has blown up, even if it has not yet overflowed.
DIVERGED = 1e150
# What a lane tries, in order, on each segment. "fixed" is RK4 at a given step, with no control.
FALLBACKS: dict[str, dict[Stage, steppers.Stepper]] = {
    "auto": {
        Stage.FIXED: steppers.rk4,
        Stage.ADAPTIVE: steppers.dormand_prince,
        Stage.STIFF: steppers.rodas,
    },
    "rk4": {Stage.FIXED: steppers.rk4, Stage.ADAPTIVE: steppers.rk4},
    "fixed": {Stage.FIXED: steppers.rk4, Stage.ADAPTIVE: steppers.rk4},
    "adaptive": {Stage.ADAPTIVE: steppers.dormand_prince},
    "stiff": {Stage.ADAPTIVE: steppers.rodas},
}


@dataclass(frozen=True)
class Options:
    sensitivity: str
    method: str = "fixed"
    crossed: bool = False  # also sum each feature times its derivative
    width: int | None = None  # particles per vector; chosen for the model when None
    looped: bool = False  # over the pathwise tangents
    narrow: bool = False  # for the smallest ensembles, which cannot fill the widest vectors


@dataclass(frozen=True)
class Layout:
    """Where a program keeps its values.

    For each snapshot the sums are: diverged particles, φ, φ², ∂φ, if crossed φ ∂φ, and then the
    columns of `Statistics`. The records are: the state, the sum of squares of ∂φ, and the
    sensitivity's extras. With no sensitivity, paths that may branch also record φ and the history.
    """

    width: int
    areas: tuple[Area, ...]  # of the forward phase, and of any backward one
    later: tuple[Stage, ...]  # the stages that are compiled when a lane first needs them
    spare_slot: int
    work_slots: int
    sum_slots: int
    step_slots: int
    records: int


_HISTORY, _SLOPE_SQUARES = symbol("lane history"), symbol("slope squares")
_TOO_LARGE = (
    f"The model with its sensitivities needs more than {limits.KERNEL_OPERATIONS:,} operations a "
    "step, which is the limit. Fit fewer parameters at once, or use fewer features."
)
# Set by the compile times and speeds of `make bench`. The tangents are looped over if they have
# more entries than the first, for more parameters than the second, and at most the third for each
# state.
_LOOPED_FROM, _FEW_PARAMETERS, _PARAMETERS_PER_STATE = 64, 3, 4
# A value takes four registers with at most so many unknowns, or the second if registers are short;
# two with at most the third; else one. The stiff method keeps so many values for each unknown.
_FEW_UNKNOWNS, _VERY_FEW_UNKNOWNS, _MANY_UNKNOWNS, _STIFF_VALUES = 7, 3, 40, 8


def compile_program(
    population: Population,
    features: Sequence[Value],
    constants: Sequence[Value],
    options: Options,
    stage: Stage | None = None,
) -> Compiled:
    """`features` are functions of the state; a row of frames holds t, the `constants` and the
    baselines.
    """
    identity = (population.identity, digest([*features, *constants]), len(features), options, stage)
    return compile_routines(
        identity, lambda: Assembly(population, features, constants, options).build(stage)
    )


def tables_of(population: Population, features: Sequence[Value]) -> list[Value]:
    """Their headers' addresses follow the known values, in this order."""
    return tables_in([*population.values, *features])


def routine_name(phase: int, stage: Stage) -> str:
    return f"{stage.name}{phase}"


class Assembly:
    """Gives everything its slot, and builds the routines of each phase from there."""

    def __init__(
        self,
        population: Population,
        features: Sequence[Value],
        constants: Sequence[Value],
        options: Options,
    ) -> None:
        self.population = population
        self.features = features
        self.constants = constants
        self.options = options
        eulerian = options.sensitivity not in ("none", "pathwise")
        pausing = population.locates or bool(population.dosing.timed)
        self.columns = len(population.fitted) * options.looped
        with _within_limit():
            if eulerian:
                check_smooth(population, options.sensitivity)
            augmented = sensitivity_states_for(
                population, options.sensitivity, looped=bool(self.columns)
            )
        self.phases = [own for own in (augmented.forward, augmented.backward) if own]
        self.baselines = [symbol(f"baseline {index}") for index in range(len(features))]
        by_parameter = augmented.slopes(features, self.baselines)
        slopes = [row[index] for index in range(len(features)) for row in by_parameter]
        _check_size([*slopes, *augmented.forward.rates.values()], stages=4)
        # The ensemble sees to jumps that do not happen in time. Scheduled modes are read where no
        # edge can be.
        middle = {TIME: 0.5 * (segment(Segment.START) + segment(Segment.END))}
        scheduled = [] if population.locates else population.switching.switches
        given = {JUMP: ZERO} | {
            s.mode: apply(s.op, *substitute([s.argument], middle)) for s in scheduled
        }
        for table in (table for carried in self.phases for table in carried.tables):
            table.update(zip(table, substitute(list(table.values()), given)))
        kept = [y for carried in self.phases for y in list(carried.rates)[: len(population.states)]]
        zeros = (
            {}
            if pausing
            else drop_idle(
                augmented, [*slopes, *augmented.extras], [*kept, *population.dosing.valves]
            )
        )
        self.slopes, extras = substitute(slopes, zeros), substitute(augmented.extras, zeros)
        self.tangents = [substitute(row, zeros) for row in augmented.tangents]
        self.recorded = [*population.state_symbols, _SLOPE_SQUARES, *extras]
        if options.sensitivity == "none" and may_branch(population):
            self.recorded += [*features, _HISTORY]
        self.observed_sides = observed_sides(population, features)
        if set(sides(features)) <= set(sides(population.observables.values())):
            # The ensemble counts the particles that cross these, as for the jumps of a path.
            self.slopes = substitute(self.slopes, {JUMP: ZERO})
        if has_jump(self.slopes):
            eulerian_serves = serves(population, features)
            raise InputError(
                "features: a step() or a histogram bin has no slope, so the pathwise sensitivity "
                'would be a false 0. Use smooth steps: features.family = "cdf".'
                + ' Or set fit.sensitivity = "eulerian".'
                * eulerian_serves
            )
        self.fallbacks = dict(FALLBACKS[options.method])
        if pausing:
            self.fallbacks.pop(Stage.FIXED, None)
        elif options.method == "fixed":
            del self.fallbacks[Stage.ADAPTIVE]
        if eulerian:
            self.fallbacks.pop(Stage.STIFF, None)
        self._place()

    def build(self, stage: Stage | None) -> tuple[dict[str, Routine], Layout]:
        """The routines of one later method, or with None those of the first and all else."""
        first, *later = self.fallbacks
        by_phase = [
            self._stepping(phase, stage or first) | ({} if stage else self._instants(phase))
            for phase in range(len(self.phases))
        ]
        if not stage and self.population.steady_state:
            by_phase += [{}, self._steady_state()]
        if not stage:
            by_phase[0] |= {Stage.OBSERVE: self._observe()} | self._diffusion(
                self.phases[0].diffused
            )
            _check_size(
                [value for routines in by_phase for r in routines.values() for value in r.values],
                stages=1 / 3,
            )
        width = self.options.width or _width(self.phases[-1].rates, self.columns, self.options)
        named = {
            routine_name(phase, name): replace(
                routine, width=1 if name is Stage.PREPARE else width, columns=self.columns
            )
            for phase, routines in enumerate(by_phase)
            for name, routine in routines.items()
        }
        prepared = max(
            len(routines[Stage.PREPARE].assignments) if Stage.PREPARE in routines else 0
            for routines in by_phase
        )
        spare = (2 + brownian.DEPTH) * self.population.processes
        spare += (self.areas[0].streams - self.areas[0].first) * bool(self.population.steady_state)
        layout = Layout(
            width,
            tuple(self.areas),
            tuple(later),
            self.areas[-1].end,
            self.areas[-1].end + spare,
            self._sums()[1],
            prepared,
            len(self.recorded),
        )
        return named, layout

    def _lasting_quantiles(self) -> list[Value]:
        """Those in the rates that are the same all along a path. Each costs as much as hundreds of
        steps, so it is worked out once, at the start.
        """
        population = self.population
        if not population.has_quantiles:
            return []
        values = ordered(rate for carried in self.phases for rate in carried.rates.values())
        lasting = {*self.draws, *map(symbol, [*population.fitted, *population.known])}
        inputs = (own for own in values if not own.args and own.op != "constant")
        moving = moved_by(values, (own for own in inputs if own not in lasting))
        return [own for own in values if own.op in CONTINUOUS and own not in moving]

    def _place(self) -> None:
        population = self.population
        self.uniforms = [symbol(f"uniform {index}") for index in range(len(population.draws))]
        self.draws = [draw_symbol(index) for index in range(len(population.draws))]
        self.records = [symbol(f"record {index}") for index in range(len(self.recorded))]
        self.quantiles = self._lasting_quantiles()
        shared = [
            symbol("lane weight"),
            *self.uniforms,
            *map(sampled_symbol, population.sampled),
            *self.records,
            *self.draws,
            *self.quantiles,
        ]
        places = {name: slot(Buffer.WORK, index) for index, name in enumerate(shared)}
        places |= {
            symbol(name): slot(Buffer.FITTED, index) for index, name in enumerate(population.fitted)
        }
        known = [*map(symbol, population.known), *tables_of(population, self.features)]
        places |= {name: slot(Buffer.KNOWN, index) for index, name in enumerate(known)}
        *groups, delays = held_values(population, len(self.tangents))
        held = [value for group in (*groups, delays) for value in group]
        more = max(self.columns - 1, 0)
        self.areas: list[Area] = []
        for carried in self.phases:
            first = self.areas[-1].end if self.areas else len(shared)
            unknowns, others = len(carried.rates), len(held) + more * len(delays)
            unknowns += more * (unknowns - len(population.states))
            area = Area.at(
                first,
                unknowns,
                len(population.states),
                len(population.dosing.timed),
                others,
                self.columns,
            )
            places |= dict(zip(carried.rates, area.slots(area.unknowns)))
            self.areas.append(area)
        self.places = [
            places | dict(zip(held, area.slots(area.others, len(held)))) for area in self.areas
        ]
        if self.columns and delays:
            self.places[0][delays[0]] = column_slot(
                Buffer.WORK, self.areas[0].others + len(held) - 1, 1
            )
        self.jumps = [
            Jumps(
                population,
                carried,
                self.tangents,
                area,
                bool(index),
                Stage.ADAPTIVE in self.fallbacks or bool(population.steady_state),
            )
            for index, (carried, area) in enumerate(zip(self.phases, self.areas))
        ]

    def _system(self, phase: int, steady_rates: bool = False) -> System:
        rates = self.phases[phase].steady_rates if steady_rates else self.phases[phase].rates
        jumps = self.jumps[phase]

        def placed(values: Iterable[Value]) -> list[Value]:
            return substitute(list(values), self.places[phase])

        blocks = list(map(placed, [jumps.states, *self.tangents]))
        due = jumps.due and placed([jumps.due])[0]
        window = segment(Segment.START), segment(Segment.END)
        event_functions = placed(jumps.margins)
        parameters = placed(map(symbol, self.population.fitted))
        parameters = [column_slot(Buffer.FITTED, 0, 1)] if self.columns else parameters
        system = System(
            dict(zip(placed(rates), placed(rates.values()))),
            blocks,
            *window,
            event_functions,
            due,
            parameters,
            bool(self.population.noise),
        )
        if steady_rates:
            return replace(system, event_functions=(), due=None)
        return system.reversed() if phase else system

    def _steady_state(self) -> dict[Stage, Routine]:
        system, area = self._system(0, steady_rates=True), self.areas[0]
        carried = self.phases[0]
        failed = is_unsteady(
            system.rates,
            substitute([carried.initial[y] for y in carried.steady_rates], self.places[0]),
            area,
        )
        verdict = {y: select(failed, math.nan, y) for y in system.rates}
        verdict[area.lane(Lane.FLAG)] = select(failed, Flag.UNSTEADY, Flag.MOVING)
        return {
            Stage.ADAPTIVE: adaptive_steps(system, steppers.rodas, area, True),
            Stage.START: Routine(verdict),
        } | self._diffusion(carried.steady_diffused)

    def _stepping(self, phase: int, stage: Stage) -> dict[Stage, Routine]:
        parts = (
            self._system(phase),
            self.fallbacks[stage],
            self.areas[phase],
            self.options.method != "fixed",
        )
        if stage is Stage.FIXED:
            return fixed_steps(*parts)
        return {
            stage: adaptive_steps(
                *parts, hands_over=stage is Stage.ADAPTIVE and Stage.STIFF in self.fallbacks
            )
        }

    def _instants(self, phase: int) -> dict[Stage, Routine]:
        population, jumps = self.population, self.jumps[phase]
        routines = {Stage.DOSE: jumps.dose(segment(Segment.END))}
        if phase:
            routines[Stage.START] = jumps.turn(self.places[0])
        else:
            drawn = {
                z: normal_quantile(u) if kind == "normal" else u
                for z, u, kind in zip(self.draws, self.uniforms, population.draws)
            }
            drawn |= {self.draws[i]: tilted(i, drawn[self.draws[i]]) for i in population.tilted}
            drawn |= dict(zip(self.quantiles, substitute(self.quantiles, drawn)))
            first = jumps.lay_down() if population.steady_state else jumps.start()
            routines[Stage.START] = Routine({**first.substituted(drawn).assignments, **drawn})
            if population.steady_state:
                routines[Stage.RESTART] = jumps.start()
        if jumps.event_functions or jumps.dose_types or population.events:
            routines |= {Stage.ARRIVE: jumps.arrive(), Stage.DEPART: jumps.depart()}
        if population.events:
            routines[Stage.FIRE] = jumps.fire()
        return {
            stage: routine.substituted(self.places[phase]) for stage, routine in routines.items()
        }

    def _diffusion(self, tables: Sequence[Rates]) -> dict[Stage, Routine]:
        if not (count := self.population.processes):
            return {}
        area = self.areas[-1]
        draws = map(normal_quantile, area.slots(area.end, count))
        nodes = area.slots(area.end + count, count)
        root, split = dict(zip(nodes, draws)), Rates()
        for index, (z, draw) in enumerate(root.items()):
            split |= {
                z: brownian.HALF * (z + draw),
                slot(Buffer.SUMS, index): brownian.HALF * (z - draw),
            }
        places = self.places[0] | {
            NOISE_STEP: segment(Segment.NOISE_STEP),
            TIME: segment(Segment.END),
        }
        places |= {normal_symbol(index): z for index, z in enumerate(nodes)}
        diffusions = (Routine(table).substituted(places) for table in tables)
        return {
            Stage.ROOT: Routine(root),
            Stage.SPLIT: Routine(split),
            **dict(zip((Stage.DIFFUSE, Stage.DIFFUSE_REVERSED), diffusions)),
        }

    @property
    def _history(self) -> Value:
        own, seen = self.areas[0].lane(Lane.HISTORY), self.observed_sides
        return recorded(own, mixed(select(equal(s, s), s, 0.0) for s in seen)) if seen else own

    def _sums(self) -> tuple[dict[Value, Value], int]:
        """What each of a snapshot's sums gains from a lane, and how many there are."""
        features = self.features
        flag = self.areas[0].lane(Lane.FLAG)
        history = self._history
        diverged = select(less(total(map(abs, self.population.state_symbols)), DIVERGED), 0.0, 1.0)
        slopes, each = list(self.slopes), len(self.slopes) // max(len(features), 1)
        if self.options.crossed:
            slopes += [features[index // each] * slope for index, slope in enumerate(self.slopes)]
        flagged = Stage.ADAPTIVE in self.fallbacks or self.population.steady_state
        faults = [select(equal(flag, fault), 1.0, 0.0) if flagged else ZERO for fault in FAULTS]
        steps = self.areas[0].lane(Lane.SPENT) if Stage.ADAPTIVE in self.fallbacks else ZERO
        histories = (history, history * history) if may_branch(self.population) else (ZERO, ZERO)
        moments = [diverged, *features, *(f * f for f in features)]
        statistics = [*faults, steps, *histories]
        terms, count = dict[Value, Value](), 0
        for group, columns in ((moments, 0), (slopes, self.columns), (statistics, 0)):
            for term in group:
                place = column_slot(Buffer.SUMS, count, 1) if columns else slot(Buffer.SUMS, count)
                terms[place] = term
                count += columns or 1
        return terms, count

    def _observe(self) -> Routine:
        sums = {
            place: place + symbol("lane weight") * term for place, term in self._sums()[0].items()
        }
        frame = {
            name: slot(Buffer.EVENT, index)
            for index, name in enumerate([TIME, *self.constants, *self.baselines])
        }
        places = (
            self.places[0]
            | frame
            | {_HISTORY: substitute([self._history], self.places[0] | frame)[0]}
        )
        places[_SLOPE_SQUARES] = summed(slope * slope for slope in substitute(self.slopes, places))
        return Routine(sums | dict(zip(self.records, self.recorded))).substituted(places)


def is_worth_a_loop(population: Population) -> bool:
    """Each turn of the loop passes over every parameter's forcing, so it does not suit very many
    for each state.
    """
    states, parameters = len(population.states), len(population.fitted)
    return (
        states * parameters > _LOOPED_FROM
        and _FEW_PARAMETERS < parameters <= _PARAMETERS_PER_STATE * states
        and not population.terms
    )


@contextmanager
def _within_limit() -> Iterator[None]:
    """Deriving a step takes a few times as many operations as the step has."""
    try:
        with at_most(2 * limits.KERNEL_OPERATIONS):
            yield
    except TooManyOperations:
        raise InputError(_TOO_LARGE) from None


def _check_size(values: Sequence[Value], stages: float) -> None:
    if len(ordered(values)) * stages > limits.KERNEL_OPERATIONS:
        raise InputError(_TOO_LARGE)


def _width(rates: Rates, columns: int, options: Options) -> int:
    """Several registers for each value hide the latency of long chains, but many unknowns would
    only spill.
    """
    unknowns = sum(rate is not ZERO for rate in rates.values()) * max(columns, 1)
    unknowns *= _STIFF_VALUES if options.method == "stiff" else 1
    # AVX-512 has twice as many registers, and only functions such as exp make very long chains.
    roomy = register_doubles() > 4 or any(value.op in EXPANDED for value in ordered(rates.values()))
    widest = unknowns <= (_FEW_UNKNOWNS if roomy else _VERY_FEW_UNKNOWNS) and not options.narrow
    return register_doubles() * (4 if widest else 2 if unknowns <= _MANY_UNKNOWNS else 1)
