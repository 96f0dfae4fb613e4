"""Tanh networks: as terms of the equations, or as the whole field. solver/layers.py runs them."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from charsens.arrays import Array
from charsens.expressions.graph import Value, apply, dot, node, symbol

CALL = "network"  # the operation
SUMMARY = "A tanh network as the field, with any latent states"


@dataclass(frozen=True)
class Network:
    """The weights are one vector: for each layer a matrix of (inputs + 1) × outputs, biases
    last.
    """

    sizes: tuple[int, ...]  # of the layers, inputs and outputs included
    name: str = ""  # by which the equations call it
    calls: tuple[tuple[Value, ...], ...] = ()  # the arguments that they give it
    # A term is one operation of the graph, unless it is written out as sums and products.
    written_out: bool = True

    @property
    def weights(self) -> int:
        return sum(rows * columns for rows, columns in self.shapes)

    def of(self, *inputs: Value) -> Sequence[Value]:
        """The outputs."""
        if not self.written_out:
            meaning = Network(self.sizes, self.name, written_out=False)
            return [node(CALL, symbol(self.weights_name), *inputs, payload=meaning)]
        weights, units = map(symbol, self.weight_names()), list(inputs)
        for layer, (rows, columns) in enumerate(self.shapes):
            matrix = [[next(weights) for _ in range(columns)] for _ in range(rows)]
            active = [apply("tanh", unit) for unit in units] if layer else units
            units = [dot(active, column) + column[-1] for column in zip(*matrix)]
        return units

    def __call__(self, weights: Array, *inputs: Array) -> Array:
        """What the operation means, by NumPy."""
        units, first = np.stack(np.broadcast_arrays(*inputs), axis=-1), 0
        for layer, (rows, columns) in enumerate(self.shapes):
            matrix = weights[first : (first := first + rows * columns)].reshape(rows, columns)
            units = (np.tanh(units) if layer else units) @ matrix[:-1] + matrix[-1]
        return np.asarray(units[..., 0])

    def slope(self, argument: int) -> "Slope":
        """The meaning of the operation's derivative by one of its arguments, the weights being the
        first.
        """
        assert argument
        return Slope(self, argument - 1)

    @property
    def weights_name(self) -> str:
        """Of the symbol that stands for all of them."""
        return f"weights of {self.name}"

    @property
    def shapes(self) -> list[tuple[int, int]]:
        return [(inputs + 1, outputs) for inputs, outputs in pairwise(self.sizes)]

    def weight_names(self) -> list[str]:
        prefix = f"{self.name}." if self.name else ""
        return [
            f"{prefix}bias{layer}_{column}"
            if row == rows - 1
            else f"{prefix}weight{layer}_{row}_{column}"
            for layer, (rows, columns) in enumerate(self.shapes, 1)
            for row in range(rows)
            for column in range(columns)
        ]

    def initial_weights(self, seed: int) -> Array:
        """Unit-variance activations, and a small last layer so that the first flow is gentle."""
        generator = np.random.default_rng([seed, *self.name.encode()] if self.name else seed)
        layers = [generator.standard_normal(shape) / np.sqrt(shape[0]) for shape in self.shapes]
        layers[-1] *= 0.1
        return np.concatenate([layer.ravel() for layer in layers])


@dataclass(frozen=True)
class Slope:
    """Of a network by one input, for checks of the model. No fit's derivatives come from it."""

    network: Network
    by: int

    def __call__(self, weights: Array, *inputs: Array) -> Array:
        """By the complex step, f′(x) = Im f(x + ih)/h (Squire and Trapp 1998)."""
        moved = (own + 1e-30j * (index == self.by) for index, own in enumerate(inputs))
        return np.asarray(self.network(weights, *moved).imag / 1e-30)
