"""The longest step that can see a field's own dependence on time.

Comparing two step sizes cannot reveal a pulse that both step over, so such terms are looked at directly.
"""

import math

import numpy as np

from charsens.arrays import Array
from charsens.kernels.graph import ONE, evaluate, ordered, substitute, symbol
from charsens.models.experiment import Experiment
from charsens.models.population import sampled_symbol
from charsens.solver.segments import TIME

_POINTS = 2**16
_FINEST_LAG = 2
# A term is resolved if straight lines between a step's ends miss its middle by less than this share of its range.
_BEND = 0.2


def longest_step(experiment: Experiment, parameters: Array) -> float:
    """For the median individual. Infinite if the field has no such term."""
    population = experiment.population
    if not population.depends_on_time:
        return math.inf
    rates = substitute(population.rates, {switch: ONE for switch in population.switches if switch.op == "step"})
    moving, timed = {symbol(name) for name in population.states}, {TIME}
    for value in ordered(rates):
        for kind in (moving, timed):
            if kind.intersection(value.args):
                kind.add(value)
    terms = [value for value in timed - moving if value.op in ("exp", "sin", "cos", "tanh", "div", "pow")]
    inputs = dict(zip(population.fitted, parameters)) | population.draw_values(np.full(len(population.draws), 0.5))
    inputs |= {sampled_symbol(name).payload: experiment.sample[0, i] for i, name in enumerate(population.sampled)}
    inputs["t"], lag = experiment.start_time + np.linspace(0, experiment.span, _POINTS + 1), _POINTS
    for known in {tuple(row) for row in experiment.known}:
        for curve in evaluate(terms, inputs | dict(zip(population.known, known))):
            lag = _resolving_lag(np.where(np.isfinite(curve), curve, np.nan), lag)
    return math.inf if lag == _POINTS else float(f"{2 * lag * experiment.span / _POINTS:.2g}")


def _resolving_lag(curve: Array, longest: int) -> int:
    """The half-step, in grid points, up to which every power of two resolves the curve."""
    if np.isnan(curve).all():
        return longest
    allowed, lag = _BEND * (np.nanmax(curve) - np.nanmin(curve)), 2 * _FINEST_LAG
    while lag <= min(longest, _POINTS // 16):
        if (np.abs(curve[lag:-lag] - 0.5 * (curve[: -2 * lag] + curve[2 * lag :])) > allowed).any():
            return lag // 2
        lag *= 2
    return longest
