"""A Jacobian from differences of whole ensembles, for moments that are smooth where their paths are
not.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from charsens.arrays import Array

# Heuristics, which the Lorenz row of `make coverage` checks.
# As shares of the parameters. Moments can swing within a few percent, so a step is found from
# below.
_FIRST_STEP, _LONGEST_STEP = 0.005, 0.15
# A step aims to change a feature by this share of its spread, and by so many sampling errors.
_CHANGE, _CLEAR = 0.12, 5
# It takes so many tries, each by a factor within the second range, until one is within the third.
_TRIES, _FACTORS, _NEAR = 10, (0.05, 3), (0.5, 1.5)
# Moments bend if their second difference is this share of the change, and so many sampling errors.
_BENT, _BENT_ERRORS = 0.25, 4
# A step at its limit that shows under so many sampling errors gets so many times that limit.
_UNSEEN, _LONGER = 3, 4
_IDLE = 1e-4  # of the largest change
_TURNS = 3  # of the steps towards the Jacobian's own axes


@dataclass(frozen=True)
class FiniteDifferences:
    # Snapshots × features at a point; None where they cannot be solved.
    means: Callable[[Array], Array | None]
    point: Array
    centre: Array  # the means there

    def jacobian(self, steps: Array) -> Array:
        """Each row of `steps` is a change of the parameters."""
        changes = np.stack([self._change(*self._sides(step)) for step in steps], axis=2)
        return changes @ np.linalg.inv(steps).T

    def steps(self, spreads: Array, particles: int) -> Array:
        """Along the Jacobian's own axes, so that a weak combination of parameters gets the long
        step that it needs.
        """
        units = np.divide(1.0, spreads, out=np.zeros_like(spreads), where=spreads > 0)
        steps = _FIRST_STEP * np.diag(self._sizes)
        for turn in range(_TURNS):
            steps, changes = map(
                np.array, zip(*(self._stretched(step, units, particles) for step in steps))
            )
            changes = changes.reshape(len(steps), -1)
            # A parameter with no effect at all would be lent one by the others' curvature.
            acting = np.abs(changes).max(axis=1) >= _IDLE * np.abs(changes).max()
            axes, strengths, _ = np.linalg.svd(changes[acting])
            if turn == _TURNS - 1 or strengths[-1] > 0.5 * strengths[0]:
                break
            steps[acting] = axes.T @ steps[acting]
        return steps

    def _stretched(self, step: Array, units: Array, particles: int) -> tuple[Array, Array]:
        """Until its change, given too, stands out from the sampling error, or the moments bend."""
        noise, longest = np.sqrt(2 / particles), _LONGEST_STEP
        for _ in range(_TRIES):
            sides = self._sides(step)
            low, high = (np.nan_to_num((side - self.centre) * units) for side in sides)
            change = max(np.abs(low).max(), np.abs(high).max(), 1e-12)
            bend = np.abs(high + low).max() / 2
            length = np.abs(step / self._sizes).max()
            bent = low.any() and high.any() and bend > max(_BENT_ERRORS * noise, _BENT * change)
            # A parameter whose own size shows nothing may be near zero by chance.
            if length > 0.99 * longest and change < _UNSEEN * noise and np.count_nonzero(step) == 1:
                longest *= _LONGER
            factor = np.clip(max(_CHANGE, _CLEAR * noise) / change, *_FACTORS)
            factor = _BENT * change / bend if bent else min(factor, longest / length)
            step = factor * step
            if bent or _NEAR[0] < factor < _NEAR[1]:
                break
        return step, factor * np.nan_to_num(self._change(*sides) * units)

    @property
    def _sizes(self) -> Array:
        return np.where(self.point == 0, 1.0, np.abs(self.point))

    def _change(self, low: Array, high: Array) -> Array:
        return np.asarray(
            (high - low) / max(1, (low is not self.centre) + (high is not self.centre))
        )

    def _sides(self, step: Array) -> list[Array]:
        """A side that is unsound, or lies across zero, is replaced by the centre."""
        points = (self.point + sign * step for sign in (-1, 1))
        sides = (
            self.means(point) if (point * np.where(self.point, self.point, 1) >= 0).all() else None
            for point in points
        )
        return [self.centre if side is None else side for side in sides]
