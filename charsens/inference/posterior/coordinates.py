"""Coordinates without bounds: the logit between two bounds, and the logarithm beside one."""

from dataclasses import dataclass

import numpy as np

from charsens.arrays import Array


@dataclass(frozen=True)
class Unconstrained:
    lower: Array
    upper: Array

    @property
    def bounded(self) -> Array:
        return np.asarray(np.isfinite(self.lower) | np.isfinite(self.upper))

    def place(self, points: Array) -> Array:
        above, below = self._logarithms(points)
        return np.where(self.bounded, above - below, points)

    def point(self, places: Array) -> Array:
        low, high = np.isfinite(self.lower), np.isfinite(self.upper)
        between = self.lower + (self.upper - self.lower) / (1 + np.exp(-places))
        beside = np.where(low, self.lower + np.exp(places), self.upper - np.exp(-places))
        return np.where(low & high, between, np.where(low | high, beside, places))

    def log_slopes(self, points: Array) -> Array:
        """log d point/d place."""
        span = self.upper - self.lower
        return np.asarray(
            np.add(*self._logarithms(points)) - np.log(np.where(span < np.inf, span, 1))
        )

    def _logarithms(self, points: Array) -> tuple[Array, Array]:
        """Of the distances from the two bounds; 0 where there is none."""
        above = np.where(np.isfinite(self.lower), points - self.lower, 1.0)
        return np.log(above), np.log(np.where(np.isfinite(self.upper), self.upper - points, 1.0))
