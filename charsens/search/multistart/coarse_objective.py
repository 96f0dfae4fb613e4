"""The loss as a descent of the multistart sees it.

It is solved on a few particles, perhaps for the first snapshots only, and perhaps softened. Its
coordinates are those of coordinates.py.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from charsens.arrays import Array
from charsens.ensembles.batch import Batch, first_resolution
from charsens.ensembles.burn_in import with_burn_in
from charsens.ensembles.ensemble import Ensemble, Moments
from charsens.errors import ComputationError
from charsens.objective.problem import Problem
from charsens.results.targets import Targets
from charsens.results.trace import Resolution
from charsens.runtime.threads import check_stop
from charsens.search.multistart.coordinates import Coordinates
from charsens.search.trust_region import bounded_step, promised_gain
from charsens.spec.priors import Priors

# Heuristics, which `make bench-starts` measures.
_TOLERANCE = 1e-4  # of the solver; the moments' relative error is about ten times that
# Without rows of data, an individual is taken to lie this share of the moments from their mean.
_GUESSED_SPREAD = 0.1
# The trust region, as in gauss_newton.py but a little bolder. Its radii are in these coordinates.
_POOR, _GOOD, _SHRINK, _GROW, _AT_RADIUS, _LONGEST_STEP = 0.2, 0.7, 0.3, 2.5, 0.9, 2.0
# A loss is rough if a step this short fails, although it promised this share of the loss.
_SHORT_STEP, _WORTH_A_STEP = 0.02, 0.02
# Beyond these, the squares in a step would overflow.
_LARGEST_LOSS, _LARGEST_SLOPE = 1e200, 1e100


@dataclass(frozen=True)
class Iterate:
    place: Array
    residual: Array
    jacobian: Array  # by the coordinates
    moments: Moments

    @cached_property
    def loss(self) -> float:
        return 0.5 * float(self.residual @ self.residual)


@dataclass(frozen=True)
class CoarseObjective:
    ensemble: Ensemble
    targets: Targets
    # Snapshots × features: how far one individual's feature lies from the mean, roughly.
    spreads: Array
    coordinates: Coordinates
    priors: Priors
    batch: Batch
    resolution: Resolution
    snapshots: int
    soft: bool = False  # whether each miss counts through asinh, in units of its spread

    @property
    def solver_error(self) -> float:
        return 10 * _TOLERANCE * self.targets.size_of(self.targets.values**2)

    @cached_property
    def independent_moments(self) -> int:
        """Roughly: many features of one quantity say little more than its level and its spread."""
        most = 2 * len(self.ensemble.experiment.observed)
        return int(np.minimum(self.targets.present.sum(axis=1), most).sum())

    def misfit(self, moments: Moments) -> float:
        """The features' typical miss, as a share of their spread."""
        misses = ((moments.mean - self.targets.values) / self.spreads)[self.targets.present]
        return float(np.sqrt(np.mean(misses**2)))

    def sized(self, particles: int) -> "CoarseObjective":
        size = self.ensemble.experiment.at_most(particles)
        return replace(self, batch=self.batch._replace(particles=size))

    def differenced(self, steps: Array) -> "CoarseObjective":
        """With its Jacobian from differences of whole ensembles."""
        return replace(
            self, resolution=replace(self.resolution, chaotic_from=-np.inf, difference_steps=steps)
        )

    def solve(self, point: Array, derivatives: bool = True) -> Moments | None:
        """None where some particle diverges, or takes too many steps."""
        check_stop()
        targets = self.targets.earliest(self.snapshots)
        with self.ensemble.earliest(self.snapshots) as ensemble:
            moments = ensemble.moments(point, self.batch, self.resolution, targets, derivatives)
        return moments if moments.sound(targets) else None

    def loss(self, point: Array) -> float:
        """Of all snapshots, neither softened nor with its Jacobian."""
        moments = self.solve(point, derivatives=False)
        return self.targets.loss(moments.mean) + self.priors.penalty(point) if moments else np.inf

    def at(self, place: Array) -> Iterate | None:
        point, targets = self.coordinates.point(place), self.targets.earliest(self.snapshots)
        if (moments := self.solve(point)) is None:
            return None
        if self.soft:
            present = targets.present
            spreads = self.spreads[: self.snapshots][present]
            misses = (moments.mean - targets.values)[present] / spreads
            residual = np.arcsinh(misses)
            jacobian = moments.jacobian[present] / (spreads * np.hypot(1, misses))[:, None]
        else:
            residual, jacobian = targets.residual(moments.mean), targets.whiten(moments.jacobian)
        if self.priors:
            residual = np.append(residual, self.priors.residual(point))
            jacobian = np.vstack([jacobian, self.priors.jacobian(point)])
        iterate = Iterate(place, residual, jacobian * self.coordinates.slopes(point), moments)
        return (
            iterate
            if iterate.loss < _LARGEST_LOSS and np.abs(iterate.jacobian).max() < _LARGEST_SLOPE
            else None
        )


def coarse_objective(problem: Problem, targets: Targets) -> CoarseObjective:
    # A small batch takes the first rows of an initial sample, which may have been sorted.
    sample = np.random.default_rng(problem.settings.seed).permutation(problem.experiment.sample)
    experiment, data = replace(problem.experiment, sample=sample), problem.data
    resolution = first_resolution(experiment)
    ensemble = replace(problem, experiment=experiment).sharpest_ensemble()
    # The errors of many unknowns are held together, so each is far within the loosest tolerance.
    if resolution.tolerance and not (ensemble.budget.large or experiment.lists_states):
        resolution = replace(resolution, tolerance=experiment.tolerance or _TOLERANCE)
    if experiment.simulates_jumps:
        with suppress(ComputationError):
            start = problem.parameters.start
            resolution = with_burn_in(ensemble, start, problem.settings.seed, resolution)
    if data and data.snapshots:
        spreads = targets.errors * np.sqrt(data.rows)[:, None]
    else:
        sizes = np.abs(np.nan_to_num(targets.values))
        spreads = _GUESSED_SPREAD * (sizes + sizes.mean(axis=0))
    return CoarseObjective(
        ensemble,
        targets,
        np.where(spreads > 0, spreads, 1.0),
        Coordinates.of(problem),
        problem.beliefs.priors,
        Batch(experiment.at_most(ensemble.budget.descent), problem.settings.seed),
        resolution,
        len(experiment.times),
    )


class Outcome(NamedTuple):
    iterate: Iterate
    stalled: bool = False  # on a loss that its Jacobian does not describe


def descend(
    coarse: CoarseObjective,
    iterate: Iterate,
    iterations: int,
    enough: Callable[[Iterate, Array, float], bool],
    radius: float = 1.0,
    across: Array | None = None,
) -> Outcome:
    """Gauss–Newton in a trust region, with no step along `across`.

    `enough` takes the spot, the next step and the gain that it promises, and says whether to stop.
    """
    low, high = coarse.coordinates.box
    for _ in range(iterations):
        jacobian = (
            iterate.jacobian
            if across is None
            else iterate.jacobian - np.outer(iterate.jacobian @ across, across)
        )
        room = np.minimum(low - iterate.place, 0), np.maximum(high - iterate.place, 0)
        step = bounded_step(jacobian, iterate.residual, *room, radius)
        promised = promised_gain(jacobian, iterate.residual, step)
        length = float(np.linalg.norm(step))
        if promised <= 0 or enough(iterate, step, promised):
            break
        trial = coarse.at(iterate.place + step)
        gained = iterate.loss - trial.loss if trial else -np.inf
        if (
            trial
            and gained < 0
            and length < _SHORT_STEP
            and promised > _WORTH_A_STEP * iterate.loss
        ):
            return Outcome(iterate, stalled=True)
        if not gained > _POOR * promised:
            radius = _SHRINK * length
        elif gained > _GOOD * promised and length > _AT_RADIUS * radius:
            radius = min(_GROW * radius, _LONGEST_STEP)
        if trial and gained > 0:
            iterate = trial
    return Outcome(iterate)
