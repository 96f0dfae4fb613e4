"""Finds the measured flow that carries two observed coordinates, and samples it for a figure."""

import numpy as np

from charsens.arrays import Array
from charsens.ensembles.batch import Batch, Stream
from charsens.ensembles.ensemble import Ensemble
from charsens.ensembles.noise_steps import at_snapshots
from charsens.expressions.derive import differentiate
from charsens.expressions.graph import ONE, ZERO, Value, dot, evaluate, symbol, symbols_in
from charsens.expressions.splines import Axis
from charsens.expressions.tables import coordinates_in, lookups_in
from charsens.models.population import Population
from charsens.results.figure_data import Comparison, Flow
from charsens.results.trace import Resolution

_PANELS, _POINTS, _PARTICLES = 6, 96, 64
_MARGIN = 0.3  # of the clouds' extent, on each side


def flow_of(
    ensemble: Ensemble, point: Array, resolution: Resolution, samples: Comparison
) -> Flow | None:
    """Any other coordinate of the tables, such as a depth, is that of the median particle."""
    experiment, population = ensemble.experiment, ensemble.experiment.population
    carriers = {name: _carriers(population, name) for name in experiment.observed}
    if len(names := [name for name, own in carriers.items() if own][:2]) < 2:
        return None
    batch, chosen = Batch(_PARTICLES, 0, Stream.SAMPLES), []
    for name in names:
        own = carriers[name]
        if lookups_in([population.rates[population.states.index(name)]]):
            chosen.append(dot(list(own.values()), list(own)))
            continue
        # A drag also reads the other component, for the speed of the slip.
        slopes = at_snapshots(ensemble, list(own.values()), point, batch, resolution)
        typical = np.median(np.nan_to_num(slopes), axis=(0, 2))
        chosen.append(list(own)[np.abs(typical).argmax()] * np.sign(max(typical, key=abs)))
    axes = [_axis_along(velocity, name) for velocity, name in zip(chosen, names)]
    if not (axes[0] and axes[1]) or len(lookups_in(chosen)) < 2:
        return None
    columns = [experiment.observed.index(name) for name in names]
    x, y = (_across(samples.data[:, i], samples.fitted[:, i]) for i in columns)
    shown = np.unique(np.linspace(0, len(experiment.times) - 1, _PANELS).round().astype(int))
    individuals, states = (
        ensemble.individuals(point, batch),
        ensemble.states(point, batch, resolution),
    )
    velocities = np.empty((len(shown), 2, _POINTS, _POINTS), np.float32)
    for panel, snapshot in zip(velocities, shown):
        inputs = experiment.inputs(individuals, snapshot) | dict(
            zip(population.states, states[snapshot])
        )
        inputs = {name: np.median(values) for name, values in inputs.items()}
        inputs |= dict(zip(names, np.meshgrid(x, y)))
        for component, values in zip(panel, evaluate(chosen, inputs)):
            component[...] = values
    tables = sorted({lookup.args[0].payload.name for lookup in lookups_in(chosen)})
    return Flow(names, [axes[0].unit, axes[1].unit], tables, x, y, shown, velocities)


def _carriers(population: Population, name: str) -> dict[Value, Value]:
    """The lookups in a state's velocity, or else in its acceleration, each with its slope."""
    if name not in population.states:
        return {}
    rates = dict(zip(population.state_symbols, population.rates))
    motion = rates[symbol(name)]
    motion = motion if lookups_in([motion]) else differentiate([motion], rates, ZERO)[0]
    return {own: differentiate([motion], {own: ONE}, ZERO)[0] for own in lookups_in([motion])}


def _axis_along(velocity: Value, name: str) -> Axis | None:
    return next((axis for axis, x in coordinates_in([velocity]) if name in symbols_in([x])), None)


def _across(*clouds: Array) -> Array:
    values = np.concatenate([np.ravel(own) for own in clouds]).astype(float)
    low, high = np.quantile(values[np.isfinite(values)], [0.002, 0.998])
    margin = _MARGIN * (high - low) or 1.0
    return np.linspace(low - margin, high + margin, _POINTS)
