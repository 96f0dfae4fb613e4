"""Statistics of the model's population, as a function of the parameters on fixed particles."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from charsens.arrays import Array
from charsens.ensembles.batch import Batch
from charsens.ensembles.ensemble import Ensemble
from charsens.ensembles.reference import REPLICATES, deviations
from charsens.errors import InputError
from charsens.inference.functions import Intervals
from charsens.inference.sandwich import critical_value
from charsens.results.trace import Resolution

STATISTICS = ("mean", "sd", "q0.05", "q0.5", "q0.95")


def check_statistics(statistics: Sequence[object]) -> None:
    for own in statistics:
        if not (isinstance(own, str) and re.fullmatch(r"mean|sd|q0?\.\d*[1-9]\d*", own)):
            raise InputError(
                f"--statistics {own}: give mean, sd, or a quantile between 0 and 1 such as q0.25."
            )


@dataclass(frozen=True)
class Predictor:
    """Its values run by snapshot, then quantity, then statistic."""

    ensemble: Ensemble
    batch: Batch
    resolution: Resolution
    quantities: Sequence[str]
    statistics: Sequence[str]

    def __call__(self, point: Array) -> Array:
        return self._of(self._sample(point, self.batch))

    def finer(self, point: Array, particles: int) -> tuple[Array, Array]:
        """On so many particles, with the standard errors that they still leave."""
        sample = self._sample(point, self.batch._replace(particles=particles))
        parts = np.array([self._of(own) for own in np.array_split(sample, REPLICATES, axis=2)])
        return self._of(sample), np.linalg.norm(deviations(parts), axis=0)

    def _sample(self, point: Array, batch: Batch) -> Array:
        return self.ensemble.samples(point, batch, self.resolution, self.quantities)

    def _of(self, sample: Array) -> Array:
        ranked = np.sort(sample, axis=2) if set(self.statistics) - {"mean", "sd"} else sample
        columns = [
            sample.mean(axis=2)
            if own == "mean"
            else (sample - sample[..., :1]).std(axis=2)
            if own == "sd"
            else _quantile(ranked, float(own[1:]))
            for own in self.statistics
        ]
        # Leaving out the particles that diverged would bias the rest.
        whole = np.isfinite(sample).all(axis=2, keepdims=True)
        return np.where(whole, np.stack(columns, axis=2), np.nan).ravel()


def _quantile(ranked: Array, level: float) -> Array:
    """Each of n stratified values stands at the middle of its 1/n."""
    place = float(np.clip(level * ranked.shape[2] - 0.5, 0, ranked.shape[2] - 1))
    below, above = ranked[..., int(place)], ranked[..., int(np.ceil(place))]
    return np.asarray(below + (place % 1) * (above - below))


def recentred(found: Intervals, estimate: Array, errors: Array) -> Intervals:
    """About a finer estimate, and wider by that one's own errors."""
    sides = np.hypot(found.ends - found.estimate, critical_value(np.inf) * errors)
    ends = estimate + sides * [[-1], [1]]
    ends = np.where(np.isnan(ends), [[-np.inf], [np.inf]], ends)
    return Intervals(estimate, np.hypot(found.errors, errors), ends, found.refitted)


def over_draws(values: Array, at_estimate: Array) -> Intervals:
    """From draws × functions. Each `Intervals.estimate` is the function at the fit's estimate."""
    ends = np.quantile(values, [0.025, 0.975], axis=0, method="weibull")
    ends = np.where(np.isnan(ends), [[-np.inf], [np.inf]], ends)
    return Intervals(at_estimate, values.std(axis=0, ddof=1), ends, np.ones(len(at_estimate), bool))
