"""A tanh network as a term of the equations. solver/network.py holds its forward and reverse passes."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from charsens.arrays import Array
from charsens.kernels.graph import Value

SUMMARY = "A tanh network as the field, with any latent states"


@dataclass(frozen=True)
class Network:
    """The weights are one vector: for each layer a matrix of (inputs + 1) × outputs, biases last."""

    inputs: tuple[str, ...]
    hidden: tuple[int, ...]
    outputs: tuple[Value, ...]  # the symbols that stand for it in the equations

    @property
    def sizes(self) -> tuple[int, ...]:
        return (len(self.inputs), *self.hidden, len(self.outputs))

    @property
    def shapes(self) -> list[tuple[int, int]]:
        return [(inputs + 1, outputs) for inputs, outputs in pairwise(self.sizes)]

    def weight_names(self) -> list[str]:
        return [
            f"bias{layer}_{column}" if row == rows - 1 else f"weight{layer}_{row}_{column}"
            for layer, (rows, columns) in enumerate(self.shapes, 1)
            for row in range(rows)
            for column in range(columns)
        ]

    def initial_weights(self, seed: int) -> Array:
        """Unit-variance activations, and a small last layer so that the first flow is gentle."""
        generator = np.random.default_rng(seed)
        layers = [generator.standard_normal(shape) / np.sqrt(shape[0]) for shape in self.shapes]
        layers[-1] *= 0.1
        return np.concatenate([layer.ravel() for layer in layers])
