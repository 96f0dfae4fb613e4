"""Standard errors by the sandwich formula, and a test of fit."""

import numpy as np
from scipy import special

from charsens.arrays import Array
from charsens.ensembles.reference import Replicates
from charsens.evidence.identifiability import Directions
from charsens.evidence.noise import Noise
from charsens.results.evidence import (
    FitTest,
)
from charsens.results.targets import Targets

POOR_FIT_LEVEL = 0.01
# With fewer degrees of freedom, a variance is not an estimate at all.
LEAST_FREEDOM = 0.75


def sandwich(directions: Directions, noise: Noise, targets: Targets, replicates: Replicates) -> tuple[Array, Array]:
    """(AᵀA)⁻¹ Aᵀ V A (AᵀA)⁻¹ for the weighted Jacobian A and the residual's covariance V.

    Also gives the degrees of freedom of each variance. Both cover the named parameters alone.
    """
    named = directions.free.shape[1]
    influence = directions.influence[:named]
    covariance = influence @ noise.for_errors @ influence.T
    if noise.groups is None:
        return covariance, np.full(len(influence), noise.freedom)
    by_snapshot = influence.reshape(len(influence), *targets.values.shape)
    response = np.einsum("pmk,mkl->pml", by_snapshot, targets.whitening).reshape(influence.shape)
    jacobian = np.where(targets.present[..., None], replicates.jacobian[..., :named], 0.0).reshape(-1, len(influence))
    misses = np.where(targets.present, targets.values - replicates.mean, 0.0).ravel()
    covariance += noise.groups.covariance(response, jacobian, misses)
    return covariance, noise.groups.effective_count(response, targets.errors.ravel()) - 1


def critical_value(freedom: Array | float) -> Array:
    """How many standard errors make half of a 95% interval, by Student's t."""
    return np.asarray(special.stdtrit(np.clip(freedom, 1, 1e9), 0.975))


def correlation(covariance: Array) -> Array:
    with np.errstate(all="ignore"):
        deviation = np.sqrt(np.diag(covariance))
        return covariance / np.outer(deviation, deviation)


def fit_test(residual: Array, directions: Directions, noise: Noise) -> FitTest | None:
    """None if the fit has used up every moment.

    With any weights the statistic is a weighted sum of χ² variables, whose weights are the eigenvalues of
    the covariance that the fit leaves. A scaled χ² with the same first three cumulants stands in for it.
    """
    basis = directions.reachable
    remaining = noise.for_test - basis @ (basis.T @ noise.for_test)
    remaining = remaining - (remaining @ basis) @ basis.T
    first, second = float(np.trace(remaining)), float((remaining * remaining).sum())
    if first <= 1e-9 * np.trace(noise.for_test):
        return None
    statistic = float(residual @ residual)
    if noise.groups:
        # The covariance is itself estimated from the groups, so the reference is an F distribution.
        freedom = first**2 / second
        p_value = special.fdtrc(freedom, freedom * (noise.groups.count - 1), statistic / first)
    else:
        freedom = second**3 / float(((remaining @ remaining) * remaining).sum()) ** 2
        widened = second + 0.5 * noise.kurtosis
        freedom *= second / widened
        p_value = special.chdtrc(freedom, max(freedom + (statistic - first) * np.sqrt(freedom / widened), 0.0))
    return FitTest(statistic, first, freedom, float(p_value))
