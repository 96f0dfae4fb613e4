"""Which quantities a model's structure makes vary together, whatever its parameters."""

from collections.abc import Sequence

import numpy as np

from charsens.arrays import Array
from charsens.expressions.graph import Value, substitute, symbol, symbols_in
from charsens.models.population import Population

_PASSED_ON, _LINKS = 0.5, 3  # the share of a state's variation that it hands on, and how far


def coupling(population: Population, quantities: Sequence[Value]) -> Array:
    """Quantities × quantities: their correlation in a stand-in for the model.

    In that, whatever an expression reads adds to it alike: a state, a draw, or a Wiener process.
    """
    states = {name: index for index, name in enumerate(population.states)}
    observables = {symbol(name): value for name, value in population.observables.items()}
    sources, reads = dict(states), list[list[int]]()
    own = [[rate, first] for rate, first in zip(population.rates, population.initial)]
    for values in (*own, *([value] for value in substitute(quantities, observables))):
        # Only the names of draws, components and sampled values hold a space.
        names = (name for name in symbols_in(values) if name in states or " " in name)
        reads.append([sources.setdefault(name, len(sources)) for name in names])
    for process, column in enumerate(population.noise.columns if population.noise else ()):
        for state in column:
            reads[states[state.payload]].append(sources.setdefault(f"W {process}", len(sources)))
    links = np.zeros((len(reads), len(sources)))
    for row, read in zip(links, reads):
        row[read] = 1 / np.sqrt(max(len(read), 1))
    loadings = np.eye(len(sources))
    for _ in range(_LINKS):
        loadings[: len(states)] += _PASSED_ON * links[: len(states)] @ loadings
    loadings = links[len(states) :] @ loadings
    loadings /= np.maximum(np.linalg.norm(loadings, axis=1, keepdims=True), 1e-300)
    return np.asarray(loadings @ loadings.T)
