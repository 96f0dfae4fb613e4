"""The fitted parameters as arrays, with their bounds."""

from collections.abc import Sequence

import numpy as np

from charsens.errors import InputError
from charsens.kernels.graph import evaluate, symbol, symbols_in
from charsens.models.experiment import Experiment
from charsens.models.population import Population
from charsens.results.course import Parameters
from charsens.spec.population import Spread
from charsens.spec.schema import Document, Fitted


def is_spread(name: str, spreads: Sequence[Spread]) -> bool:
    """Whether the parameter stands alone as the spread of a draw."""
    return any(spread.value is symbol(name) for spread in spreads)


def build_parameters(document: Document, population: Population, spreads: Sequence[Spread]) -> Parameters:
    rows = []
    for name in population.named:
        entry = document.parameters[name]
        assert isinstance(entry, Fitted)
        # A law is the same for a spread and its negative, so a fitted spread is kept on the meaningful side.
        floor = 0.0 if entry.start >= 0 and is_spread(name, spreads) else -np.inf
        lower, upper = floor if entry.min is None else entry.min, np.inf if entry.max is None else entry.max
        if not lower < upper:
            raise InputError(f"parameters.{name}: min must be below max. To fix the value, write {name} = a number.")
        if not lower <= entry.start <= upper:
            raise InputError(
                f"parameters.{name}.start = {entry.start:g} is outside [{lower:g}, {upper:g}]. Move it in."
            )
        truth = np.nan if entry.truth is None else entry.truth
        rows.append([entry.start, truth, lower, upper, abs(entry.start) or min(1.0, upper - lower)])
    weights = population.initial_weights(document.fit.seed)
    rows += [[weight, np.nan, -np.inf, np.inf, 1.0] for weight in weights]
    start, truth, lower_bounds, upper_bounds, typical = np.array(rows).reshape(-1, 5).T.copy()
    return Parameters(list(population.fitted), start, truth, lower_bounds, upper_bounds, typical, len(weights))


def check_truth(parameters: Parameters) -> None:
    """Synthetic targets need a true value for everything that is fitted."""
    if parameters.weights:
        raise InputError("a network has no truth. Give data.file or data.source.")
    for name in (name for name, value in zip(parameters.names, parameters.truth) if np.isnan(value)):
        raise InputError(
            f"parameters.{name}.truth is missing, and with no data file the targets come from the true values. "
            "Add it, or give data.file."
        )


def check_spreads(experiment: Experiment, parameters: Parameters, spreads: Sequence[Spread]) -> None:
    """Refuses a negative spread at the start or the truth, unless it varies between individuals."""
    for values in (parameters.start, parameters.best_known):
        inputs = dict(zip(parameters.names, values)) | dict(zip(experiment.population.known, experiment.known.T))
        for spread in spreads:
            if set(symbols_in([spread.value])) <= set(inputs):
                least = np.min(evaluate([spread.value], inputs)[0])
                if not least >= 0:
                    raise InputError(f"{spread.place}: the {spread.description} is {least:g}. Make it 0 or more.")
