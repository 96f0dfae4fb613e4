"""A likelihood of the moments, under the same errors as the fit's intervals.

The weighted residual r is split in two. The few combinations δ that the parameters move have the
sandwich's covariance, and Student's t with its degrees of freedom. The rest is normal. With few
rows δ is also skewed, and its covariance follows the parameters; skewness.py allows for both.
"""

from dataclasses import dataclass, replace

import numpy as np

from charsens.arrays import Array
from charsens.ensembles.batch import Batch
from charsens.ensembles.ensemble import Ensemble
from charsens.errors import InputError
from charsens.inference.neighbourhood import Neighbourhood
from charsens.inference.posterior.skewness import Skewness
from charsens.results.targets import Targets
from charsens.results.trace import Resolution

# Where the data hold under this share of a direction's information, the priors decide it.
_INFORMED = 0.05**2
# Few groups leave some variances at 0. None is taken to be below this share of the median.
_LEAST_VARIANCE = 0.02
_MISMATCH = 0.2  # of the stored curvature and that of the stored Jacobian
_ROUNDING = 1e-15


@dataclass(frozen=True)
class Scores:
    """δ = `whitening` `axes`ᵀ r, whose entries are uncorrelated and of variance 1."""

    axes: Array  # moments × scores, orthonormal
    whitening: Array
    freedom: Array
    rest_variance: float

    @classmethod
    def of(cls, near: Neighbourhood) -> "Scores":
        """J Σ Jᵀ is the residual's covariance within J's reach, where the priors' own is 1."""
        count, flatness = near.search.targets.values.size, near.errors.inverse_curvature
        variances, axes = np.linalg.eigh(flatness / np.outer(near.sizes, near.sizes))
        kept = variances > _ROUNDING * variances.max()
        reach = near.jacobian @ (near.sizes[:, None] * axes[:, kept] * np.sqrt(variances[kept]))
        _check_stored(near)
        reach = np.linalg.qr(reach)[0]
        errors = reach.T @ near.jacobian @ near.root
        of_data = errors @ errors.T - reach[count:].T @ reach[count:]
        left, shares, right = np.linalg.svd(reach[:count], full_matrices=False)
        informed = shares**2 > _INFORMED
        left, back = left[:, informed], right[informed] / shares[informed, None]
        variances, axes = np.linalg.eigh(back @ of_data @ back.T)
        usual = float(np.median(np.abs(variances))) if len(variances) else near.unit_variance
        spreads = np.sqrt(np.maximum(variances, _LEAST_VARIANCE * usual))
        # The first score is the error of the parameter with the least freedom, and so on.
        order = np.argsort(near.errors.freedom + 1e300 * near.errors.free, kind="stable")
        response = (flatness @ near.jacobian[:count].T @ left @ axes * spreads)[order]
        turn = np.linalg.qr(response.T, mode="complete")[0]
        freedom = near.errors.freedom[order][: len(turn)].clip(1, 1e9)
        return cls(left, turn.T @ (axes / spreads).T, freedom, usual)

    @property
    def response(self) -> Array:
        """Scores × moments."""
        return np.asarray(self.whitening @ self.axes.T)

    def curvature(self, jacobian: Array) -> Array:
        rest = jacobian - self.axes @ (self.axes.T @ jacobian)
        moved = self.response @ jacobian
        return np.asarray(moved.T @ moved + rest.T @ rest / self.rest_variance)


def _check_stored(near: Neighbourhood) -> None:
    """An early release did not record which parameters it had judged by their squares."""
    seen = np.diag(near.errors.inverse_curvature @ near.jacobian.T @ near.jacobian)
    if (np.abs(seen - 1) > _MISMATCH)[~near.errors.free].any() and near.errors.pivots is None:
        raise InputError(
            "This run does not hold all that its errors rest on. Fit its spec.toml again, and "
            "sample that run."
        )


@dataclass(frozen=True)
class _ControlVariate:
    """A few particles' own error in the moments, to first order. Far off, its slope fades."""

    point: Array
    sizes: Array
    error: Array
    slopes: Array

    def at(self, points: Array) -> Array:
        steps = ((points - self.point) / self.sizes).T
        return np.asarray(self.error[..., None] + self.slopes @ (steps / (1 + steps**2)))


@dataclass(frozen=True)
class Likelihood:
    ensemble: Ensemble
    batch: Batch
    resolution: Resolution
    targets: Targets
    scores: Scores
    skewness: Skewness | None = None
    control: _ControlVariate | None = None
    misfit: Array | float = 0.0  # the residual from which the rest is measured

    def centred(self, batch: Batch, near: Neighbourhood, moments: Array) -> "Likelihood":
        """On other particles, which are made to give the estimate's moments and Jacobian."""
        own, slopes = replace(self, batch=batch), np.zeros_like(near.moments_jacobian)
        smooth = near.sensitivity == "pathwise" and not near.search.resolution.chaotic
        if smooth and self.ensemble.follows_paths:
            found = self.ensemble.moments(near.point, batch, self.resolution, self.targets)
            slopes = found.jacobian - near.moments_jacobian
        errors = map(np.nan_to_num, (own.moments(near.point) - moments, slopes * near.sizes))
        return replace(own, control=_ControlVariate(near.point, near.sizes, *errors))

    def moments(self, point: Array) -> Array:
        """NaN where the model cannot be solved."""
        found = self.ensemble.moments(point, self.batch, self.resolution, self.targets, False)
        return found.mean + np.nan if found.diverged.any() else found.mean

    def residuals(self, points: Array) -> Array:
        """Points × moments."""
        misses = np.stack(list(map(self.moments, points)), axis=2)
        misses -= self.control.at(points) if self.control else 0.0
        return self.targets.whiten(misses - self.targets.values[..., None]).T

    def __call__(self, points: Array) -> Array:
        """Its logarithm at each row, up to a constant. NaN where the model has no value."""
        residuals, scores = self.residuals(points), self.scores
        solved = np.isfinite(np.square(residuals).sum(axis=1))
        residuals = np.where(solved[:, None], residuals, 0.0)
        along = residuals @ scores.axes
        moved = residuals - self.misfit
        rest = (
            np.square(moved - moved @ scores.axes @ scores.axes.T).sum(axis=1)
            / scores.rest_variance
        )
        normal, tilt = along @ scores.whitening.T, np.zeros(len(points))
        if self.skewness:
            normal, tilt = self.skewness.normalised(normal)
        squares = np.log1p(normal**2 / scores.freedom) @ (scores.freedom + 1)
        return np.where(solved, tilt - 0.5 * (squares + rest), np.nan)
