"""Each parameter's own scale, found by moving it. Neither its units nor its start have a say."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from charsens.arrays import Array
from charsens.diagnostics.identifiability import feature_scales
from charsens.ensembles.ensemble import Ensemble
from charsens.ensembles.reference import Replicates
from charsens.ensembles.step_error import probe_batch
from charsens.objective.problem import Problem
from charsens.results.block_low_rank import BlockLowRank
from charsens.results.targets import Targets
from charsens.results.trace import Resolution

# A parameter's reach is the change that moves the features by this share of their spread. It is
# near zero if that is so many times its value.
_REACH, _NEAR_ZERO = 0.1, 10
# A side is flat if the first number of decades makes no difference. No search goes past the second.
_FLAT_DECADES, _DECADES = 4, 12
# A change shows at the first number of standard errors. Below the second it is the solver's own.
_SEEN, _FELT = 2.0, 0.01
# A parameter acts through its square if the odd part of its effect is below this share of the even.
_ODD = 0.3
_TOLERANCE = 1e-6  # differences between solves need a tighter one than the solves themselves


@dataclass(frozen=True)
class Probe:
    """Solves a few particles with one parameter moved."""

    problem: Problem
    ensemble: Ensemble
    point: Array
    resolution: Resolution
    targets: Targets

    def change(self, index: int, value: float) -> Array | None:
        """Of the moments; None outside the bounds, or where the model cannot be solved."""
        bounds, moved = self.problem.parameters, self.point.copy()
        moved[index] = value
        found = self.solve(moved) if bounds.lower[index] <= value <= bounds.upper[index] else None
        return None if found is None or self._centre is None else found - self._centre

    @cached_property
    def _centre(self) -> Array | None:
        return self.solve(self.point)

    def solve(self, point: Array) -> Array | None:
        resolution = replace(self.resolution, tolerance=min(self.resolution.tolerance, _TOLERANCE))
        batch = probe_batch(self.ensemble, self.problem.settings.seed)
        moments = self.ensemble.moments(point, batch, resolution, self.targets, derivatives=False)
        return moments.mean if moments.sound(self.targets) else None


def own_sizes(probe: Probe, replicates: Replicates) -> Array:
    """A parameter's size is its value, unless that is near zero on the scale over which it acts
    linearly.
    """
    parameters, present = probe.problem.parameters, probe.targets.present
    sizes, named = parameters.sizes(probe.point), len(parameters.named)
    sizes[:named] = np.where(probe.point == 0, sizes, np.abs(probe.point))[:named]
    scales = feature_scales(replicates, probe.targets, np.abs(probe.point))
    for index, column in enumerate(replicates.jacobian[present].T[:named] / scales):
        value, reach = probe.point[index], _REACH / (np.linalg.norm(column) + 1e-300)
        for step in (reach, -reach) if _NEAR_ZERO * abs(value) < reach < 1e100 else ():
            change = probe.change(index, value + step)
            if (
                change is not None
                and np.linalg.norm(change[present] / scales - step * column) < 0.5 * _REACH
            ):
                sizes[index] = reach
                break
    return sizes


def squared_size(probe: Probe, replicates: Replicates, index: int) -> float | None:
    """If the parameter acts through its square, as a spread does: a value at which it shows
    plainly.
    """
    scales = feature_scales(replicates, probe.targets, np.abs(probe.point))
    present = probe.targets.present

    def at(value: float) -> Array:
        point = probe.point.copy()
        point[index] = value
        found = probe.solve(point)
        return np.full(len(scales), np.nan) if found is None else found[present] / scales

    size, zero = max(probe.point[index], probe.problem.parameters.typical[index]), at(0.0)
    for _ in range(_DECADES):
        if not np.isfinite(down := at(-size)).all():
            return None
        up = at(size)
        even, odd = (up + down) / 2 - zero, (up - down) / 2
        if not np.isfinite(effect := np.abs(up - zero).max()):
            return None
        if _REACH <= effect <= 4 * _REACH:
            return float(size) if np.linalg.norm(odd) < _ODD * np.linalg.norm(even) else None
        size *= np.clip(np.sqrt(2 * _REACH / (effect + 1e-300)), 0.03, 30)
    return None


def one_sided_limit(probe: Probe, index: int, noise: BlockLowRank) -> float | None:
    """If the parameter's size can grow for ever or shrink to zero unseen, but not both: where it
    does begin to show.

    `noise` is the covariance of the weighted residual. The other parameters stay where they are.
    A value that cannot be solved is a limit, unless the parameter has no effect wherever it can.
    """
    value, bounds, effects = probe.point[index], probe.problem.parameters, [0.0]

    def first_seen(factor: float, decades: int, sign: int = 1) -> float | None:
        for moved in np.clip(
            sign * value * factor ** np.arange(1.0, decades + 1),
            bounds.lower[index],
            bounds.upper[index],
        ):
            if (change := probe.change(index, moved)) is not None:
                residual = probe.targets.whiten(change)
                effects.append(residual @ residual / np.sqrt(residual @ noise @ residual + 1e-300))
            if change is None or effects[-1] > _SEEN:
                return float(moved)
        return None

    near = [first_seen(factor, _FLAT_DECADES) for factor in (0.1, 10.0)]
    if None not in near:
        return None
    limits = near if any(near) else [first_seen(factor, _DECADES) for factor in (0.1, 10.0)]
    # Zero is no end for one that shows again beyond it.
    if all(limits) or (
        limits[1]
        and bounds.lower[index] < 0 < bounds.upper[index]
        and first_seen(10.0, _DECADES, sign=-1)
    ):
        return None
    return (limits[0] or limits[1]) if max(effects) > _FELT else None
