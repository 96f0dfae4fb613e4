"""The generalised method of moments, on simulated moments: f(α) = ½‖W (μ(α) − targets)‖².

The particles are held fixed, which makes f a smooth least-squares problem. Most steps are taken on
a small ensemble; each larger one starts from the last answer and chooses its own tolerance. With
rows of data the weights are renewed from the model on the way, as in iterated GMM.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from charsens.arrays import Array
from charsens.ensembles.accuracy import precision_of, resolution_for
from charsens.ensembles.batch import Batch, Stream, first_resolution
from charsens.ensembles.budget import JACOBIAN_FOR_INTERVALS
from charsens.ensembles.chaos import roughness
from charsens.ensembles.choice import ensemble_for
from charsens.ensembles.ensemble import Ensemble, Moments
from charsens.ensembles.recovery import sound_moments
from charsens.ensembles.reference import replicate, without_effect
from charsens.ensembles.step_error import allowed_error
from charsens.objective.error_model import ErrorModel
from charsens.objective.problem import Problem
from charsens.objective.protocol import Evaluation, Objective
from charsens.objective.resampling import resampled_experiment, resampled_targets
from charsens.objective.sampling_errors import sampling_errors
from charsens.objective.targets import reweighings, reweighted_targets
from charsens.results.targets import Targets
from charsens.results.trace import Resolution

# Heuristics; `make bench` measures their cost, and `make coverage` the estimates that they give.
# The ensembles before the full one, of which each must be at least so many times smaller than it.
_COARSE_SIZES, _SMALLER = (256, 4096), 4
# A step that moves the moments by less than this share of their allowed error is lost in it.
_LOST = 0.3
# Chaos is costly to confirm, so what was found of it holds within this relative distance.
_SAME_CHAOS = 0.1
# A spread has collapsed below this share of its start, and is then put back to the second.
_COLLAPSED, _REVIVED = 0.02, 0.2


class Discretisation(NamedTuple):
    """The `Approximation` of this objective."""

    targets: Targets
    resolution: Resolution


class _Level(NamedTuple):
    particles: int
    reweighs: bool  # whether the weights are renewed on entering it


@dataclass(frozen=True)
class MomentMatching(Objective[Discretisation]):
    problem: Problem
    ensemble: Ensemble
    reweighs: bool = False
    stream: int = Stream.FIT

    def begin(self, targets: Targets) -> Discretisation:
        return Discretisation(targets, first_resolution(self.ensemble.experiment))

    @cached_property
    def _levels(self) -> list[_Level]:
        full = self.problem.settings.particles
        sizes = [*(size for size in _COARSE_SIZES if _SMALLER * size <= full), full]
        if not self.reweighs:
            return [_Level(size, False) for size in sizes]
        # The last weights are set before the full ensemble, or with it if there is no smaller one.
        renewals = reweighings(self.problem)
        sizes = [sizes[0]] * (max(1, 3 - len(sizes)) + renewals - 2) + sizes
        return [_Level(size, 0 < index <= renewals) for index, size in enumerate(sizes)]

    @property
    def levels(self) -> int:  # type: ignore[override]
        return len(self._levels)

    @property
    def solves(self) -> int:
        return self.ensemble.solves

    def evaluate(
        self, point: Array, approximation: Discretisation, level: int, to_beat: float = np.inf
    ) -> Evaluation | None:
        (targets, resolution), batch = approximation, self._batch(level)
        waits = self._jacobian_can_wait(batch, resolution)
        moments = self.ensemble.moments(point, batch, resolution, targets, derivatives=not waits)
        if waits and moments.sound(targets):
            if (value := targets.loss(moments.mean)) >= to_beat:
                return Evaluation(value, np.zeros(0), np.zeros((0, len(point))))
            moments = self.ensemble.with_jacobian(moments, point, batch, resolution, targets)
        return self._evaluation(moments, targets, level) if moments.sound(targets) else None

    def evaluate_surely(
        self, point: Array, approximation: Discretisation, level: int
    ) -> tuple[Evaluation, Discretisation]:
        (targets, resolution), batch = approximation, self._batch(level)
        moments, resolution = sound_moments(self.ensemble, point, batch, resolution, targets)
        found = self._evaluation(moments, targets, level)
        if resolution.chaotic:
            noise = roughness(self.ensemble, point, batch, resolution, targets, moments)
            found = replace(found, roughness=noise)
        return found, Discretisation(targets, resolution)

    def error_model(self, point: Array, approximation: Discretisation) -> ErrorModel:
        return sampling_errors(self.problem, self.ensemble, point, *approximation)

    def first_approximation(
        self, level: int, point: Array, before: Discretisation, checked: Array | None
    ) -> tuple[Array, Discretisation]:
        targets = before.targets
        if self._levels[level].reweighs:
            targets = reweighted_targets(self.problem, self.ensemble, point, before.resolution)
            point = self._revived(point)
        kept = _still_valid(before.resolution, point, checked)
        # The step that suited a poor start may be needlessly small once level 0 has left it.
        first = kept if level > 1 or kept.chaotic else None
        seed, precision = self.problem.settings.seed, self._precision(level)
        resolution = resolution_for(self.ensemble, point, seed, targets, precision, first)
        return point, Discretisation(targets, resolution)

    def refined(
        self, point: Array, approximation: Discretisation, level: int, checked: Array, slack: float
    ) -> Discretisation:
        targets = approximation.targets
        kept = _still_valid(approximation.resolution, point, checked)
        seed, precision = self.problem.settings.seed, self._precision(level) / slack
        return Discretisation(
            targets, resolution_for(self.ensemble, point, seed, targets, precision, kept)
        )

    def residual_change(
        self, point: Array, approximation: Discretisation, level: int
    ) -> Callable[[Array], Array | None] | None:
        """From the few particles that give a large model's Jacobian."""
        (targets, resolution), batch = approximation, self._batch(level)
        if not self._jacobian_can_wait(batch, resolution):
            return None
        few = batch._replace(particles=batch.jacobian_particles)

        def residual(at: Array) -> Array | None:
            found = self.ensemble.moments(at, few, resolution, targets, derivatives=False)
            return targets.residual(found.mean) if found.sound(targets) else None

        here = residual(point)
        return lambda at: None if (there := residual(at)) is None or here is None else there - here

    def without_effect(self, point: Array, approximation: Discretisation) -> Array:
        targets, resolution = approximation
        batch = Batch(_COARSE_SIZES[-1], self.problem.settings.seed, Stream.REPLICATES)
        batch = self.ensemble.budget.with_rough_jacobian(batch)
        replicates = replicate(self.ensemble, point, batch, resolution, targets)
        return without_effect(replicates, targets, np.abs(point), resolution.chaotic)

    def magnitude(self, approximation: Discretisation) -> float:
        return approximation.targets.size_of(approximation.targets.values**2)

    def resampled(
        self, approximation: Discretisation, generator: np.random.Generator, index: int
    ) -> tuple["MomentMatching", Discretisation] | None:
        """With particles of its own, and without the rows, as it may be sent to another machine."""
        if self.problem.data is None:
            return None
        experiment = resampled_experiment(self.problem.experiment, generator)
        targets = resampled_targets(self.problem, approximation.targets, generator)
        ensemble = ensemble_for(experiment, self.ensemble.sensitivity, self.ensemble.baseline)
        problem = replace(self.problem.without_data(), experiment=experiment)
        objective = MomentMatching(problem, ensemble, stream=Stream.BOOTSTRAP + index)
        return objective, objective.begin(targets)

    def _batch(self, level: int) -> Batch:
        settings = self.problem.settings
        batch = Batch(self._levels[level].particles, settings.seed, self.stream, settings.sobol)
        features = self.problem.experiment.features
        # Noise in the slopes of steep features meets the data's many misses, and moves the optimum.
        decides = level == self.levels - 1 and self.problem.data is not None
        steep = features.adaptive or features.bounded
        fewest = JACOBIAN_FOR_INTERVALS if decides and steep else 0
        return self.ensemble.budget.with_rough_jacobian(batch, fewest)

    def _precision(self, level: int) -> float:
        return precision_of(self._levels[level].particles, self.problem.settings.sobol)

    @staticmethod
    def _jacobian_can_wait(batch: Batch, resolution: Resolution) -> bool:
        """Whether it takes a solve of its own, which need not be made for a step that fails."""
        return batch.has_own_jacobian and not resolution.chaotic

    def _evaluation(self, moments: Moments, targets: Targets, level: int) -> Evaluation:
        residual, jacobian = targets.residual(moments.mean), targets.whiten(moments.jacobian)
        tolerance = _LOST * allowed_error(moments, targets, self._precision(level))
        value = 0.5 * float(residual @ residual)
        return Evaluation(value, residual, jacobian, tolerance, particles=moments.particles)

    def _revived(self, point: Array) -> Array:
        """A spread that the old weights drove to 0 has no slope there, and would stay for good."""
        point, start = point.copy(), self.problem.parameters.start
        for index in self.problem.spreads:
            if point[index] < _COLLAPSED * start[index]:
                point[index] = _REVIVED * start[index]
        return point


def _still_valid(resolution: Resolution, point: Array, checked: Array | None) -> Resolution:
    near = checked is not None and np.allclose(point, checked, rtol=_SAME_CHAOS, atol=0)
    return resolution if near else resolution.regular
