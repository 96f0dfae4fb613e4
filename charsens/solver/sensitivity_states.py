"""What a particle carries under each sensitivity, and how that gives a feature's derivative."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import chain

from charsens import limits
from charsens.compiler.columns import chosen
from charsens.errors import InputError
from charsens.expressions.derive import differentiate, has_jump, partials
from charsens.expressions.graph import (
    ONE,
    ZERO,
    TooManyOperations,
    Value,
    at_most,
    dot,
    moved_by,
    ordered,
    substitute,
    symbol,
    symbols_in,
)
from charsens.expressions.linear_algebra import Matrix, times, transpose
from charsens.models.density import InitialDensity, girsanov
from charsens.models.dosing import after_impulse
from charsens.models.equations import Equations
from charsens.models.noise import in_turn
from charsens.models.population import Population
from charsens.solver import systems
from charsens.solver.segments import Segment, segment
from charsens.solver.systems import Rates


@dataclass
class SensitivityState:
    """Unknowns that are integrated together. Each mapping is keyed by the unknowns' symbols."""

    initial: Rates
    rates: Rates
    dosed: Rates
    diffused: Sequence[Rates] = ()  # by the noise, with its processes in either order
    # The rates before the start, if the individuals settle.
    steady_rates: Rates = field(default_factory=dict)
    steady_diffused: Sequence[Rates] = ()
    # What then takes a new value at the start: a constant that the conditions set.
    restarted: Rates = field(default_factory=dict)

    @property
    def tables(self) -> list[Rates]:
        resting = [self.steady_rates, self.restarted, *self.steady_diffused]
        return [self.initial, self.rates, self.dosed, *self.diffused, *resting]


@dataclass
class SensitivityStates:
    forward: SensitivityState
    backward: SensitivityState | None = None
    # The derivative of each feature by each parameter, from the features and their baselines.
    slopes: Callable[[Sequence[Value], Sequence[Value]], Matrix] = lambda features, baselines: []
    tangents: Matrix = ()
    # Values to record beside the state: G, or the log-density.
    extras: Sequence[Value] = field(default_factory=list)


def sensitivity_states_for(
    population: Population, sensitivity: str, modes: bool = True, looped: bool = False
) -> SensitivityStates:
    """With `modes`, the field holds its switches fixed.

    If `looped`, one pathwise tangent stands for them all.
    """
    builders: dict[str, Callable[[Population], SensitivityStates]] = {
        "none": lambda population: SensitivityStates(_bare_state(population)),
        "pathwise": partial(_pathwise, looped=looped),
        "eulerian": _eulerian,
        "eulerian-forward": _eulerian_forward,
        "log-density": _log_density,
    }
    if population.noise and sensitivity in ("eulerian", "eulerian-forward"):
        builders[sensitivity] = _eulerian_with_noise
    augmented = builders[sensitivity](population.with_modes() if modes else population)
    if population.steady_state:
        before = builders[sensitivity](population.before_start).forward
        carried, rows = augmented.forward, [population.state_symbols, *augmented.tangents]
        constants = [row[index] for index in population.set_at_start for row in rows]
        carried.restarted = {y: carried.initial[y] for y in constants}
        carried.initial, carried.steady_rates = before.initial, before.rates
        carried.steady_diffused = before.diffused
    return augmented


def _unknowns(label: str, count: int) -> list[Value]:
    return [symbol(f"{label} {index}") for index in range(count)]


def dosed(population: Population, sign: float = 1.0) -> Rates:
    """The states and valves after the segment's dose, or with a negative sign before it."""
    kinds, factor = population.dosing.scheduled, sign * segment(Segment.FACTOR)
    new = after_impulse(
        kinds, segment(Segment.DOSE), [factor] * len(kinds), population.dosing.valves
    )
    return {y: y for y in population.state_symbols} | new


def _dose_slopes(population: Population, name: str) -> list[Value]:
    """How a parameter moves what the segment's dose adds to each state."""
    return differentiate(
        list(dosed(population).values())[: len(population.states)], {symbol(name): ONE}
    )


def _bare_state(population: Population) -> SensitivityState:
    states = population.state_symbols
    diffused = _both_orders(population.noise.diffusion_steps()) if population.noise else []
    return SensitivityState(
        dict(zip(states, population.initial)),
        dict(zip(states, population.rates)),
        dosed(population),
        diffused,
    )


def _both_orders(diffusions: Sequence[Rates]) -> list[Rates]:
    return [in_turn(diffusions), in_turn(diffusions[::-1])]


def seeds_of(population: Population, looped: bool) -> list[Rates]:
    """For each tangent, how the parameters move along it."""
    if looped:
        return [{symbol(name): chosen(index) for index, name in enumerate(population.fitted)}]
    return [{symbol(name): ONE} for name in population.fitted]


def _slopes(
    values: Sequence[Value], population: Population, tangents: Matrix, seeds: Sequence[Rates]
) -> Matrix:
    """A row for each tangent, by the values' Jacobian."""
    jacobian = transpose(partials(values, population.state_symbols))
    parameters = list(map(symbol, population.fitted))
    by = dict(zip(parameters, partials(values, parameters)))
    forcings = [
        times(transpose([by[name] for name in seed]), list(seed.values())) for seed in seeds
    ]
    return [
        [a + b for a, b in zip(times(jacobian, row), own)] for row, own in zip(tangents, forcings)
    ]


def _with_tangents(
    table: Rates, population: Population, tangents: Matrix, seeds: Sequence[Rates]
) -> Rates:
    """From the new values, or the rates, of some states."""
    new = dict(table)
    for row, slopes in zip(tangents, _slopes(list(table.values()), population, tangents, seeds)):
        own = dict(zip(population.state_symbols, row))
        new |= {own[y]: slope for y, slope in zip(table, slopes)}
    return new


def _pathwise(population: Population, looped: bool) -> SensitivityStates:
    carried = _bare_state(population)
    states = population.state_symbols
    seeds = seeds_of(population, looped)
    tangents = [
        _unknowns(f"tangent {name}", len(states)) for name, _ in zip(population.fitted, seeds)
    ]
    directions = [seed | dict(zip(states, row)) for seed, row in zip(seeds, tangents)]
    after, where = [carried.dosed[y] for y in states], (population, tangents, seeds)
    for row, direction in zip(tangents, directions):
        carried.initial.update(zip(row, differentiate(population.initial, direction)))
        carried.dosed.update(zip(row, differentiate(after, direction)))
    if population.noise:
        carried.diffused = _both_orders(
            [_with_tangents(diffusion, *where) for diffusion in population.noise.diffusion_steps()]
        )
    if population.terms:
        # So many parameters are best served by Jacobians, which they share.
        carried.rates = _with_tangents(carried.rates, *where)
        return SensitivityStates(
            carried, slopes=lambda features, _: _slopes(features, *where), tangents=tangents
        )

    def by_jacobian() -> Rates:
        if looped:
            return _with_tangents(carried.rates, *where)
        return systems.pathwise(population.derivatives(), tangents)

    def along_tangents() -> Rates:
        """With few parameters this is cheaper than forming ∇R first."""
        slopes = (differentiate(population.rates, direction) for direction in directions)
        return dict(chain.from_iterable(map(zip, tangents, slopes)))

    ways = []
    for way in (by_jacobian, along_tangents)[: 1 + isinstance(population.field, Equations)]:
        with suppress(TooManyOperations), at_most(limits.KERNEL_OPERATIONS):
            ways.append(way())
    if not ways:
        raise TooManyOperations

    def cost(rates: Rates) -> int:
        repeated = moved_by(rates.values(), [*tangents[0], *seeds[0].values()]) if looped else ()
        return len(ordered(rates.values())) + len(population.fitted) * len(repeated)

    carried.rates |= min(ways, key=cost)
    return SensitivityStates(
        carried,
        slopes=lambda features, _: [differentiate(features, direction) for direction in directions],
        tangents=tangents,
    )


def _eulerian_slopes(population: Population, sensitivity: Sequence[Value]) -> Callable[..., Matrix]:
    def slopes(features: Sequence[Value], baselines: Sequence[Value]) -> Matrix:
        direct = [differentiate(features, {symbol(name): ONE}) for name in population.fitted]
        for name, row in zip(population.fitted, direct):
            if has_jump(row):
                raise InputError(
                    f"'{name}' moves an observable across a jump, which the Eulerian forms do not "
                    'cover. Set fit.sensitivity = "pathwise", with smooth features such as '
                    'features.family = "cdf".'
                )
        return [
            [
                (feature - baseline) * g + term
                for feature, baseline, term in zip(features, baselines, row)
            ]
            for g, row in zip(sensitivity, direct)
        ]

    return slopes


def _eulerian(population: Population) -> SensitivityStates:
    density = InitialDensity(population)
    carried = _bare_state(population)
    states = population.state_symbols
    count = len(population.fitted)
    # The score at the start rides along unchanged, to meet S(0) after each scan.
    score, direct = _unknowns("score", len(states)), _unknowns("direct", count)
    carried.initial.update(zip([*score, *direct], [*density.score(), *density.sensitivity()]))
    carried.rates.update(dict.fromkeys([*score, *direct], ZERO))

    returning, volume = _unknowns("returning", len(states)), _unknowns("volume", count)
    tangents = [_unknowns(f"tangent {name}", len(states)) for name in population.fitted]
    rates = dict(zip(returning, population.rates))
    rates |= systems.backward_scan(population.derivatives(), tangents, volume)
    rates = dict(zip(rates, substitute(list(rates.values()), dict(zip(states, returning)))))
    renamed, before = dict(zip(states, returning)), dosed(population, -1.0)
    undosed = dict(
        zip(substitute(list(before), renamed), substitute(list(before.values()), renamed))
    )
    for name, row in zip(population.fitted, tangents):
        undosed.update((s, s - moved) for s, moved in zip(row, _dose_slopes(population, name)))
    scan = SensitivityState(
        dict.fromkeys(rates, ZERO) | dict(zip(returning, states)), rates, undosed
    )
    sensitivity = [dot(row, score) + r + g for row, r, g in zip(tangents, volume, direct)]
    return SensitivityStates(
        carried, scan, _eulerian_slopes(population, sensitivity), extras=sensitivity
    )


def _eulerian_forward(population: Population) -> SensitivityStates:
    density, carried = InitialDensity(population), _bare_state(population)
    score = _unknowns("score", len(population.states))
    sensitivity = _unknowns("sensitivity", len(population.fitted))
    carried.initial.update(zip([*score, *sensitivity], [*density.score(), *density.sensitivity()]))
    carried.rates |= systems.forward_score(population.derivatives(), score, sensitivity)
    for name, g in zip(population.fitted, sensitivity):
        carried.dosed[g] = g - dot(score, _dose_slopes(population, name))
    return SensitivityStates(
        carried, slopes=_eulerian_slopes(population, sensitivity), extras=sensitivity
    )


def _eulerian_with_noise(population: Population) -> SensitivityStates:
    """Girsanov's weight for each parameter that it serves, and for the others the paper's G along
    each noisy path.
    """
    assert population.noise
    sensitivity, weights = _unknowns("sensitivity", len(population.fitted)), girsanov(population)
    by_density = [name for name in population.fitted if name not in weights]
    carried = _eulerian_forward(population).forward if by_density else _bare_state(population)
    own = {name: g for name, g in zip(population.fitted, sensitivity) if name in weights}
    in_start = set(symbols_in(population.initial)).intersection(own)
    first = (
        dict(zip(population.fitted, InitialDensity(population).sensitivity())) if in_start else {}
    )
    for name, g in own.items():
        carried.initial[g], carried.rates[g], carried.dosed[g] = first.get(name, ZERO), ZERO, g
    riders = [
        {g: weights[name][process] for name, g in own.items()}
        for process in range(population.processes)
    ]
    diffusions = population.noise.diffusion_steps(
        [{g: u for g, u in rider.items() if u is not ZERO} for rider in riders]
    )
    if by_density:
        score = _unknowns("score", len(population.states))
        by_name = dict(zip(population.fitted, sensitivity))
        others = {symbol(name): by_name[name] for name in by_density}
        diffusions = [
            diffusion | systems.diffused_score(diffusion, population.state_symbols, score, others)
            for diffusion in diffusions
        ]
    carried.diffused = _both_orders(diffusions)
    return SensitivityStates(
        carried, slopes=_eulerian_slopes(population, sensitivity), extras=sensitivity
    )


def _log_density(population: Population) -> SensitivityStates:
    carried, log_density = _bare_state(population), symbol("log density")
    carried.initial[log_density] = InitialDensity(population).log_density()
    carried.rates[log_density] = -population.derivatives().divergence
    return SensitivityStates(carried, extras=[log_density])


def drop_idle(
    augmented: SensitivityStates, outputs: Sequence[Value], kept: Sequence[Value]
) -> dict[Value, Value]:
    """Removes the unknowns that stay zero or that no output needs, and returns them mapped to
    ZERO.
    """
    both = [carried for carried in (augmented.forward, augmented.backward) if carried]
    tables = [table for carried in both for table in carried.tables]
    zeros = {unknown: ZERO for carried in both for unknown in carried.rates if unknown not in kept}
    while True:
        reduced = [dict(zip(table, substitute(list(table.values()), zeros))) for table in tables]
        moving = {name for table in reduced for name, value in table.items() if value is not ZERO}
        if moving.isdisjoint(zeros):
            break
        zeros = {unknown: ZERO for unknown in zeros if unknown not in moving}
    unknowns = {name for table in tables for name in table if name not in zeros}
    needed = unknowns.intersection(ordered(substitute([*kept, *outputs], zeros)))
    while (
        more := unknowns.intersection(ordered(t[n] for t in reduced for n in needed if n in t))
        - needed
    ):
        needed |= more
    for table, simpler in zip(tables, reduced):
        table.clear()
        table.update((name, value) for name, value in simpler.items() if name in needed)
    return zeros | dict.fromkeys(unknowns - needed, ZERO)


def check_smooth(population: Population, sensitivity: str) -> None:
    """The Eulerian forms differentiate the density, which a jump that moves would tear."""
    augmented = sensitivity_states_for(population, sensitivity, modes=False)
    for carried in filter(None, (augmented.forward, augmented.backward)):
        if has_jump([value for table in carried.tables for value in table.values()]):
            raise InputError(
                "The Eulerian forms need a field with a continuous slope, but a state or a fitted "
                "parameter is inside step, if, floor, mod, abs, min or max, or in a table that is "
                'clamped or is not cubic. Set fit.sensitivity = "pathwise".'
            )


def serves(population: Population, features: Sequence[Value]) -> bool:
    """Whether the Eulerian forms could take this model and these features of its state."""
    if population.events or population.dosing.timed or population.steady_state:
        return False
    try:
        check_smooth(population, "eulerian")
        sensitivity_states_for(population, "eulerian").slopes(features, [ZERO] * len(features))
    except InputError:
        return False
    return True
