"""Optima of the other sign, for the parameters that no bound keeps to one."""

from functools import lru_cache
from itertools import combinations

import numpy as np

from charsens.arrays import Array
from charsens.expressions.graph import evaluate, symbols_in
from charsens.models.population import Population, draw_symbol

_TRIALS = 4
_FOR_PAIRS = 5  # parameters at most, of which every pair is flipped too


@lru_cache(64)
def sign_matters(population: Population, name: str) -> bool:
    """It does not for one that acts through its square, or only scales a normal draw or a noise.

    That is tried at random values, with each normal draw and then all of them mirrored.
    """
    columns = population.noise.columns if population.noise else ()
    values = [*population.rates, *population.initial, *population.observables.values()]
    values += [level * next(iter(own.values())) for own in columns for level in own.values()]
    values += [*population.jump_values, *(own.factor for own in population.dosing.trains)]
    names = symbols_in(values)
    inputs = dict(zip(names, np.random.default_rng(0).lognormal(0, 1, (len(names), _TRIALS))))
    if name not in inputs:
        return False
    normal = [draw_symbol(i).payload for i, kind in enumerate(population.draws) if kind == "normal"]
    normal = [own for own in normal if own in inputs]
    mirrors = np.vstack([np.ones(len(normal)), 1 - 2 * np.eye(len(normal)), -np.ones(len(normal))])
    flipped = {own: inputs[own] * signs[:, None] for own, signs in zip(normal, mirrors.T)}
    same = np.ones((len(mirrors), _TRIALS), bool)
    for one, other in zip(
        evaluate(values, inputs), evaluate(values, inputs | flipped | {name: -inputs[name]})
    ):
        same &= np.isclose(one, other, 1e-12, 0, equal_nan=True)
    return not same.all(axis=1).any()


def sign_patterns(signed: Array) -> list[Array]:
    """Factors of ±1 that flip one of these parameters, two of a few, and then all."""
    indices = np.flatnonzero(signed).tolist()
    pairs = combinations(indices, 2) if len(indices) <= _FOR_PAIRS else ()
    chosen = dict.fromkeys([*zip(indices), *pairs, tuple(indices)])
    return [np.where(np.isin(np.arange(len(signed)), own), -1.0, 1.0) for own in chosen if own]
