"""What a particle carries under each sensitivity, and how that gives a feature's derivative."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import chain

from charsens.errors import InputError
from charsens.expressions.derive import differentiate, has_jump
from charsens.kernels.graph import ONE, ZERO, Value, dot, equal, ordered, select, substitute, symbol, total
from charsens.kernels.linear_algebra import Matrix
from charsens.models.density import InitialDensity
from charsens.models.equations import Equations
from charsens.models.population import Population
from charsens.solver import systems
from charsens.solver.segments import Segment, segment
from charsens.solver.systems import Rates


@dataclass
class Track:
    """Unknowns that are integrated together. Each mapping is keyed by the unknowns' symbols."""

    initial: Rates
    rates: Rates
    dosed: Rates


@dataclass
class Tracks:
    forward: Track
    backward: Track | None = None
    # The derivative of each feature by each parameter, from the features and their baselines.
    slopes: Callable[[Sequence[Value], Sequence[Value]], Matrix] = lambda features, baselines: []
    tangents: Matrix = ()
    # Values to record beside the state: G, or the log-density.
    extras: Sequence[Value] = field(default_factory=list)


def tracks_for(population: Population, sensitivity: str) -> Tracks:
    builders = {
        "none": lambda population: Tracks(_state_track(population)),
        "pathwise": _pathwise,
        "eulerian": _eulerian,
        "eulerian-forward": _eulerian_forward,
        "log-density": _log_density,
    }
    return builders[sensitivity](population)


def _states(population: Population) -> list[Value]:
    return [symbol(name) for name in population.states]


def _unknowns(label: str, count: int) -> list[Value]:
    return [symbol(f"{label} {index}") for index in range(count)]


def dose_jumps(population: Population) -> list[list[Value]]:
    """For each kind of dose, the states just after it."""
    states = _states(population)
    return [
        [y + amount if i == state else y for i, y in enumerate(states)] for state, amount in population.dose_kinds()
    ]


def _dose_shifts(population: Population) -> list[Value]:
    """What the segment's dose adds to each state."""
    kinds = list(enumerate(population.dose_kinds()))
    return [
        total(select(equal(segment(Segment.DOSE), k), amount, 0.0) for k, (state, amount) in kinds if state == i)
        for i in range(len(population.states))
    ]


def _state_track(population: Population) -> Track:
    states = _states(population)
    dosed = {state: state + shift for state, shift in zip(states, _dose_shifts(population))}
    return Track(dict(zip(states, population.initial)), dict(zip(states, population.rates)), dosed)


def _pathwise(population: Population) -> Tracks:
    track, states = _state_track(population), _states(population)
    tangents = [_unknowns(f"tangent {name}", len(states)) for name in population.fitted]
    directions = [{symbol(name): ONE, **dict(zip(states, row))} for name, row in zip(population.fitted, tangents)]
    dosed = list(track.dosed.values())
    for row, direction in zip(tangents, directions):
        track.initial.update(zip(row, differentiate(population.initial, direction)))
        track.dosed.update(zip(row, differentiate(dosed, direction)))
    ways = [systems.pathwise(population.derivatives(), tangents)]
    if isinstance(population.field, Equations):
        # With few parameters, differentiating along each tangent is cheaper than forming ∇R first.
        along = (zip(row, differentiate(population.rates, direction)) for row, direction in zip(tangents, directions))
        ways.append(dict(chain.from_iterable(along)))
    track.rates |= min(ways, key=lambda rates: len(ordered(rates.values())))
    return Tracks(
        track,
        slopes=lambda features, _: [differentiate(features, direction) for direction in directions],
        tangents=tangents,
    )


def _eulerian_slopes(population: Population, sensitivity: Sequence[Value]) -> Callable[..., Matrix]:
    def slopes(features: Sequence[Value], baselines: Sequence[Value]) -> Matrix:
        direct = [differentiate(features, {symbol(name): ONE}) for name in population.fitted]
        for name, row in zip(population.fitted, direct):
            if has_jump(row):
                raise InputError(
                    f"'{name}' moves an observable across the jump of a feature, and no sensitivity "
                    'covers that. Use smooth steps: features.family = "cdf".'
                )
        return [
            [(feature - baseline) * g + term for feature, baseline, term in zip(features, baselines, row)]
            for g, row in zip(sensitivity, direct)
        ]

    return slopes


def _eulerian(population: Population) -> Tracks:
    density, track, states = InitialDensity(population), _state_track(population), _states(population)
    count = len(population.fitted)
    # The score at the start rides along unchanged, to meet S(0) after each scan.
    score, direct = _unknowns("score", len(states)), _unknowns("direct", count)
    track.initial.update(zip([*score, *direct], [*density.score(), *density.sensitivity()]))
    track.rates.update(dict.fromkeys([*score, *direct], ZERO))

    returning, volume = _unknowns("returning", len(states)), _unknowns("volume", count)
    tangents = [_unknowns(f"tangent {name}", len(states)) for name in population.fitted]
    rates = dict(zip(returning, population.rates))
    rates |= systems.backward_scan(population.derivatives(), tangents, volume)
    rates = dict(zip(rates, substitute(list(rates.values()), dict(zip(states, returning)))))
    shifts = _dose_shifts(population)
    undosed = {state: state - shift for state, shift in zip(returning, shifts)}
    for name, row in zip(population.fitted, tangents):
        undosed.update((s, s - moved) for s, moved in zip(row, differentiate(shifts, {symbol(name): ONE})))
    scan = Track(dict.fromkeys(rates, ZERO) | dict(zip(returning, states)), rates, undosed)
    sensitivity = [dot(row, score) + r + g for row, r, g in zip(tangents, volume, direct)]
    return Tracks(track, scan, _eulerian_slopes(population, sensitivity), extras=sensitivity)


def _eulerian_forward(population: Population) -> Tracks:
    density, track = InitialDensity(population), _state_track(population)
    score = _unknowns("score", len(population.states))
    sensitivity = _unknowns("sensitivity", len(population.fitted))
    track.initial.update(zip([*score, *sensitivity], [*density.score(), *density.sensitivity()]))
    track.rates |= systems.forward_score(population.derivatives(), score, sensitivity)
    shifts = _dose_shifts(population)
    for name, g in zip(population.fitted, sensitivity):
        track.dosed[g] = g - dot(score, differentiate(shifts, {symbol(name): ONE}))
    return Tracks(track, slopes=_eulerian_slopes(population, sensitivity), extras=sensitivity)


def _log_density(population: Population) -> Tracks:
    track, log_density = _state_track(population), symbol("log density")
    track.initial[log_density] = InitialDensity(population).log_density()
    track.rates[log_density] = -population.derivatives().divergence
    return Tracks(track, extras=[log_density])
