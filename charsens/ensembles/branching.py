"""Ensembles in which a parameter moves particles across a jump, as a growth rate moves cells across division."""

from functools import partial

import numpy as np

from charsens.arrays import Array
from charsens.ensembles.batch import Batch
from charsens.ensembles.ensemble import Moments
from charsens.ensembles.estimators import NAIVE
from charsens.ensembles.forward import ForwardEnsemble
from charsens.results.course import Resolution
from charsens.results.targets import Targets

_FIRST_STEP, _LONGEST_STEP = 0.01, 0.05


class BranchingEnsemble(ForwardEnsemble):
    """The moments are smooth although the paths are not, so central differences of the whole ensemble serve.

    They replace the pathwise Jacobian only at those snapshots, and for those parameters, where particles cross.
    """

    def moments(
        self, parameters: Array, batch: Batch, resolution: Resolution, targets: Targets, derivatives: bool = True
    ) -> Moments:
        found = super().moments(parameters, batch, resolution, targets, derivatives)
        if not (derivatives and found.sound(targets) and _branches(found)[1].any()):
            return found
        solve = partial(
            ForwardEnsemble.moments, self, batch=batch, resolution=resolution, targets=targets, derivatives=False
        )
        # Too few crossing particles make the difference noisy, and too many bend it.
        wanted = min(0.2, 2 * batch.particles ** (-1 / 3))
        for index, direction in enumerate(np.diag(np.where(parameters == 0, 1.0, np.abs(parameters)))):
            step = _FIRST_STEP
            for attempt in range(4):
                sides = [solve(parameters + sign * step * direction) for sign in (-1, 1)]
                # A side may lie outside the model's domain, as a negative lag does.
                low, high = (side if side.sound(targets) else found for side in sides)
                crossing = np.abs(_branches(high)[0] - _branches(low)[0]) * _branches(found)[1]
                better = min(step * wanted / crossing.max(), _LONGEST_STEP) if crossing.any() else step
                if 0.5 * step < better < 2 * step or attempt == 3:
                    break
                step = better
            width = step * direction[index] * sum(side is not found for side in (low, high))
            rows = crossing > 0.5 / batch.particles
            found.jacobian[rows, :, index] = (high.mean - low.mean)[rows] / width
        return found

    def gradient(
        self, parameters: Array, batch: Batch, resolution: Resolution, targets: Targets, estimator: int
    ) -> tuple[float, Array]:
        """No single particle has a derivative to be crossed with the others, so `crossed` is `split`."""
        slopes = misfit = self.moments(parameters, batch, resolution, targets)
        if estimator != NAIVE:
            misfit = self.moments(parameters, batch._replace(stream=batch.stream + 1), resolution, targets, False)
        loss = targets.loss(misfit.mean) if slopes.sound(targets) and misfit.sound(targets) else np.nan
        return loss, targets.residual(misfit.mean) @ targets.whiten(slopes.jacobian)

    def in_kernel(self) -> None:
        return None


def _branches(moments: Moments) -> tuple[Array, Array]:
    """At each snapshot: the mean branch, and whether the particles are on more than one."""
    assert moments.tallies is not None
    mean, square = moments.tallies[:, -2:].T
    return mean, square - mean * mean > 1e-11 * square
