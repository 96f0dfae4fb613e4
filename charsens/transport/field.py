"""What moves the rows: dx = v(x, τ) dτ + σ dW, in a series' units and on the field's own clock."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from charsens.arrays import Array
from charsens.models.network import Network
from charsens.results.flow import Form
from charsens.solver import layers
from charsens.transport.series import Series

# Takes an adjoint and the gradient, adds to the gradient, and returns the adjoint of the states.
Back: TypeAlias = Callable[[Array, Array], Array]
_FIRST_NOISE = 0.1
_NOISE_PACE = 3.0  # the noise's logarithm is a parameter times this, so that it keeps up
_UNEVEN = 2.0  # times the usual gap between snapshots, or so many times less


class Field(ABC):
    """If the population grows, the last row of the states is the logarithm of a weight."""

    form: Form

    @abstractmethod
    def start(self, seed: int) -> Array:
        """The parameters before any training."""

    def within_bounds(self, point: Array) -> Array:
        return point

    @abstractmethod
    def clock(self, times: Array) -> Array:
        """τ at these times."""

    @abstractmethod
    def rates(self, point: Array, states: Array, clock: Array) -> tuple[Array, Back]:
        """v for each row at its own τ."""

    @abstractmethod
    def noise(self, point: Array) -> tuple[Array, Callable[[Array], Array]]:
        """σ as a column, and the way from its adjoint to the gradient."""


class LearnedField(Field):
    """v = A x + b + network(x, τ), with one σ for all states.

    The linear part goes on where the network's units saturate. The parameters are the network's
    weights, then A and b, then σ.
    """

    def __init__(self, form: Form, series: Series) -> None:
        self.form, self._series = form, series
        self._states, self._outputs = series.states, series.states + (series.sizes is not None)
        self._inputs = series.states + form.sees_time
        self._network = Network((self._inputs, *form.hidden, self._outputs))
        self._weights = self._network.weights if form.hidden else 0
        self._linear = slice(self._weights, -1)
        self._net = layers.describe(self._network.sizes)
        lengths = np.diff(series.times) / series.gap
        # A field that sees the time can as well run on any clock, and trains best on an even one.
        lengths = np.clip(lengths, 1 / _UNEVEN, _UNEVEN) if form.sees_time else lengths
        self._knots = np.cumsum([0, *lengths]) - lengths.sum() / 2

    def start(self, seed: int) -> Array:
        """A field that is 0 everywhere."""
        weights = self._network.initial_weights(seed)[: self._weights]
        weights[-int(np.prod(self._network.shapes[-1])) :] = 0.0
        if self.form.sees_time and self.form.hidden:
            width = self.form.hidden[0]
            weights[self._states * width : self._inputs * width] = 0.0
        linear = np.zeros(self._outputs * (self._inputs + 1))
        return np.concatenate([weights, linear, [np.log(_FIRST_NOISE) / _NOISE_PACE]])

    def clock(self, times: Array) -> Array:
        known, knots = self._series.times, self._knots
        pace = (knots[-1] - knots[-2]) / (known[-1] - known[-2])
        return np.asarray(np.interp(times, known, knots) + pace * np.maximum(times - known[-1], 0))

    def rates(self, point: Array, states: Array, clock: Array) -> tuple[Array, Back]:
        inputs = np.ones((self._inputs + 1, states.shape[1]))
        inputs[: self._states] = states[: self._states]
        # After the last snapshot the field stays as it was there.
        inputs[self._states : -1] = np.minimum(clock / self._knots[-1], 1.0) * self._time_reach
        matrix = point[self._linear].reshape(self._outputs, -1)
        rates, pull = matrix @ inputs, None
        if self._weights:
            bends, pull = layers.evaluate(self._net, point[: self._weights], inputs[:-1])
            rates += bends

        def back(adjoint: Array, gradient: Array) -> Array:
            gradient[self._linear] += (adjoint @ inputs.T).ravel()
            earlier = np.zeros_like(states)
            earlier[: self._states] = matrix[:, : self._states].T @ adjoint
            if pull:
                of_inputs, of_weights = pull(adjoint[None])
                gradient[: self._weights] += of_weights[0]
                earlier[: self._states] += of_inputs[0, : self._states]
            return earlier

        return rates, back

    @property
    def _time_reach(self) -> float:
        """The time, as an input, runs from minus this to this."""
        return min(float(self._knots[-1]), 4.0)

    def noise(self, point: Array) -> tuple[Array, Callable[[Array], Array]]:
        learned, series = self.form.noise is None, self._series
        levels = (
            np.full((self._states, 1), np.exp(_NOISE_PACE * point[-1]))
            if self.form.noise is None
            else self.form.noise * np.sqrt(series.gap) / series.unit
        )

        def back(adjoint: Array) -> Array:
            gradient = np.zeros(len(point))
            gradient[-1] = learned * _NOISE_PACE * (adjoint * levels).sum()
            return gradient

        return levels, back
