"""Expressions as a link of a reverse pass, worked out by NumPy."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from charsens.arrays import Array
from charsens.expressions.derive import JUMP, partials
from charsens.expressions.graph import ZERO, Value, evaluate, symbol
from charsens.models.population import Population


class Formula:
    """Its variables are the states, and then any `others`."""

    def __init__(
        self,
        values: Sequence[Value],
        population: Population,
        others: Sequence[str] = (),
        jump: Value = JUMP,
    ) -> None:
        self.values = values
        self.states = len(population.states) + len(others)
        self.parameters = len(population.fitted)
        inputs = [symbol(name) for name in (*population.states, *others, *population.named)]
        self.slopes = [
            slope for by_input in zip(*partials(values, inputs, jump)) for slope in by_input
        ]
        self._moving = {place: own for place, own in enumerate(self.slopes) if own is not ZERO}

    def split(self, slopes: Array) -> tuple[Array, Array]:
        gradient = np.zeros((len(slopes), self.parameters))
        gradient[:, : slopes.shape[1] - self.states] = slopes[:, self.states :].sum(axis=2)
        return slopes[:, : self.states], gradient

    def pull(self, inputs: dict[str, Any], adjoints: Array) -> tuple[Array, Array]:
        return self.split(self.slopes_for(inputs, adjoints))

    def slopes_for(self, inputs: dict[str, Any], adjoints: Array) -> Array:
        """Rows × variables and named parameters × particles."""
        width = len(self.slopes) // len(self.values)
        total = np.zeros((len(adjoints), width, adjoints.shape[2]))
        for place, slope in zip(self._moving, evaluate(list(self._moving.values()), inputs)):
            total[:, place % width] += adjoints[:, place // width] * slope
        return total
