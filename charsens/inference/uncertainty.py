"""Standard errors by the sandwich formula, and a test of fit."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from charsens.arrays import Array
from charsens.inference.identifiability import Directions
from charsens.inference.noise import Noise

POOR_FIT_LEVEL = 0.01


@dataclass(frozen=True)
class FitTest:
    statistic: float  # the squared length of the weighted residual
    expected: float  # its mean if the model is right
    freedom: float
    p_value: float


def sandwich(directions: Directions, noise: Noise) -> Array:
    """(AᵀA)⁻¹ Aᵀ V A (AᵀA)⁻¹ for the weighted Jacobian A and the residual's covariance V."""
    influence = directions.influence
    return influence @ noise.for_errors @ influence.T


def critical_value(noise: Noise) -> float:
    """How many standard errors make half of a 95% interval; Student's t allows for having few groups."""
    return float(special.stdtrit(noise.groups - 1, 0.975) if noise.groups else special.ndtri(0.975))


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
        p_value = special.fdtrc(freedom, freedom * (noise.groups - 1), statistic / first)
    else:
        freedom = second**3 / float(((remaining @ remaining) * remaining).sum()) ** 2
        p_value = special.chdtrc(freedom, max(freedom + (statistic - first) * np.sqrt(freedom / second), 0.0))
    return FitTest(statistic, first, freedom, float(p_value))
