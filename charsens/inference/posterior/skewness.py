"""What a few rows do to the law of the scores δ, to the first order of an Edgeworth expansion.

With the third cumulants κ, and a covariance I + D δ that follows the parameters,

    log L = −½ δᵀδ + (D/2 − κ/6) δ³ + ½ tr((κ − D) δ).

The cubic is summed as −½ δᵀ f(M) δ, for M = (3D − κ) δ/4 and f(m) = 2 (log(1 + m) − m/(1 + m))/m².
That is the gamma law's deviance, so the likelihood of a normal variance is exact.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from charsens.arrays import Array
from charsens.ensembles.ensemble import Ensemble
from charsens.inference.neighbourhood import Neighbourhood
from charsens.objective.measurements import feature_table
from charsens.objective.targets import model_sample
from charsens.results.whitening import matrix_power

_FOR_SLOPES = 512  # particles
_LARGEST_PULL = 1.5  # standard errors; a row that pulls harder is beyond any expansion
_WALL = -0.9  # f has a pole at −1
_RIDGE = 1.0  # so many draws' worth of belief that D is κ, as it is for efficient features
_REACH = 3.0  # in standard errors, beyond which the linear term levels off


@dataclass(frozen=True)
class Skewness:
    bend: Array  # M = `bend` δ
    tilt: Array

    @classmethod
    def of(
        cls,
        near: Neighbourhood,
        ensemble: Ensemble,
        response: Array,
        rows: Array,
        pilot: tuple[Array, Array],
    ) -> "Skewness":
        """`response` takes the weighted residual to δ, and `rows` has each snapshot's count.

        D is the regression of the model's own scatter on δ, over a pilot's parameters and scores.
        """
        problem, targets, count = near.problem, near.search.targets, len(response)
        weights = targets.whitening.pulled_back(response) * targets.present

        def pulls(point: Array, particles: int | None = None) -> Iterator[tuple[Array, float]]:
            """Of one row on δ, for each snapshot, and how many rows a particle stands for."""
            sample = model_sample(problem, ensemble, point, near.search.resolution, particles)
            for index, own in enumerate(sample):
                table = feature_table(problem.experiment, index, own, targets.frame)
                table = np.nan_to_num(table - table.mean(axis=1, keepdims=True), posinf=0, neginf=0)
                pull = weights[:, index] @ table / rows[index]
                pull /= np.maximum(np.linalg.norm(pull, axis=0) / _LARGEST_PULL, 1)
                yield pull - pull.mean(axis=1, keepdims=True), rows[index] / own.shape[1]

        def scatter(point: Array) -> Array:
            return sum((worth * own @ own.T for own, worth in pulls(point, _FOR_SLOPES)), zeros)

        # The model's scatter is one part of the covariance. The others stay as they are.
        zeros = np.zeros((count, count))
        variances, axes = np.linalg.eigh(scatter(near.point))
        others = axes * np.maximum(1 - variances, 0) @ axes.T
        scale = axes / np.sqrt(np.maximum(variances, 1)) @ axes.T
        cumulants = np.zeros((count,) * 3)
        for own, worth in pulls(near.point):
            own = scale @ own
            cumulants += worth * (own[:, None] * own) @ own.T
        points, scores = pilot
        covariances = np.array([scale @ (scatter(point) + others) @ scale for point in points])
        rises = 2 * (matrix_power(covariances, 0.5) - np.eye(count)) - np.tensordot(
            scores, cumulants, 1
        )
        normal = scores.T @ scores + _RIDGE * np.eye(count)
        beyond = np.tensordot(np.linalg.solve(normal, scores.T), rises, 1)
        return cls((2 * cumulants + 3 * beyond) / 4, -0.5 * np.trace(beyond, axis1=1, axis2=2))

    def normalised(self, scores: Array) -> tuple[Array, Array]:
        """√f(M) δ for each row, and the linear term."""
        values, axes = np.linalg.eigh(np.tensordot(scores, self.bend, 1))
        m = np.maximum(values, _WALL)
        small = np.abs(m) < 1e-4
        f = np.where(small, 1 - 4 * m / 3, 2 * (np.log1p(m) - m / (1 + m)) / (m * m + small))
        normal = np.einsum("nij,nj->ni", axes, np.sqrt(f) * np.einsum("nij,ni->nj", axes, scores))
        reach = 1 + np.square(scores).sum(axis=1) / (_REACH**2 + len(self.tilt))
        return normal, scores @ self.tilt / np.sqrt(reach)
