"""The parameters near an optimum that the data do not rule out, and refits that reach their edge.

A step δ of the linearised estimate is a shift J δ of the targets. A refit to the shifted targets
follows that step along the model's own curved valleys, as a bootstrap's refit would, and needs
neither the rows nor chance. Where the step moves a snapshot as a whole, its targets also take the
second order of that move (`inference/translation.py`).
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from charsens.arrays import Array
from charsens.ensembles.batch import Batch, Stream
from charsens.ensembles.budget import JACOBIAN_FOR_INTERVALS
from charsens.ensembles.ensemble import OverBudget
from charsens.errors import ComputationError
from charsens.inference.bootstrap import on_few_particles, refit_task
from charsens.inference.profile import best_with_one_held
from charsens.inference.translation import Translation
from charsens.objective.problem import Problem
from charsens.results.assessment import Covariance, Diagnostics
from charsens.results.fit import Estimate, FitSummary
from charsens.search.gauss_newton import reopened
from charsens.search.optimisers import run_to_end
from charsens.search.state import Search, Task

_LEAST_GAIN = 1e-4  # of half a χ², that is worth a step: 1.4% of a standard error
_OVERRUN = 3  # times the budget, at which a refit that has been begun is given up
_NEAREST_BOUND = 0.25  # a refit starts no nearer to one than this share of the way from it
_ROUNDING = 1e-24  # of a variance, against the square of its parameter's size


class Refit(NamedTuple):
    point: Array
    misfit: float  # the χ² that is left


class _Rough(NamedTuple):
    """The problem on a few particles, whose own error at the optimum is taken off."""

    task: Task
    search: Search  # at its optimum, with no residual
    jacobian: Array  # of the moments, then of the priors
    translation: Translation


@dataclass
class Neighbourhood:
    problem: Problem
    search: Search
    sensitivity: str
    point: Array
    errors: Covariance
    moments_jacobian: Array  # unweighted
    reported: dict[str, Estimate]  # the parameters' own intervals, if this is the estimate
    solves: int = field(default=0, init=False)
    # After which no more refits are begun.
    budget: int = 0

    @property
    def count(self) -> int:
        return len(self.errors.free)

    @cached_property
    def pivots(self) -> Array:
        own = self.errors.pivots
        return np.full(len(self.point), np.nan) if own is None else own

    @cached_property
    def sizes(self) -> Array:
        """Of the named parameters. One that is near 0 by chance takes its error."""
        named, errors = slice(self.count), np.sqrt(np.diag(self.errors.covariance).clip(0))
        typical = self.problem.parameters.typical[named]
        sizes = np.fmax(np.abs(self.point), self.pivots)[named]
        sizes = np.maximum(sizes, np.minimum(errors, typical))
        return np.asarray(np.where(sizes > 0, sizes, typical))

    @cached_property
    def axes(self) -> tuple[Array, Array]:
        """The covariance's principal axes as columns, in units of `sizes`, and their errors."""
        variances, axes = np.linalg.eigh(self.errors.covariance / np.outer(self.sizes, self.sizes))
        rounding = _ROUNDING + 1e-15 * variances.max()
        return axes, np.sqrt(np.where(variances > rounding, variances, 0.0))

    @cached_property
    def root(self) -> Array:
        """F, with F Fᵀ the covariance."""
        return np.asarray(self.sizes[:, None] * self.axes[0] * self.axes[1])

    @cached_property
    def unit_variance(self) -> float:
        """Of a weighted residual. It is 1 under efficient weights."""
        variances, flatness = map(np.diag, (self.errors.covariance, self.errors.inverse_curvature))
        known = (variances > 0) & (flatness > 0)
        return float(np.median(variances[known] / flatness[known])) if known.any() else 1.0

    @cached_property
    def jacobian(self) -> Array:
        """That which the covariance refers to: of the weighted moments, then of the priors."""
        batch = Batch(self.problem.experiment.ensemble_size(JACOBIAN_FOR_INTERVALS), 0)
        return self._weighted(self.moments_jacobian, batch)

    @cached_property
    def free_directions(self) -> Array:
        """Named parameters × the same: each one's step, less all of it that the data see."""
        seen = self.errors.inverse_curvature @ self.jacobian.T @ self.jacobian[:, : self.count]
        free = self.errors.free
        return np.asarray((np.eye(self.count) - seen) * np.outer(free, free) * self.sizes)

    def moved(self, step: Array) -> Array:
        """The parameters after a step in the units of the Jacobian's columns, within the bounds."""
        step, bounds = np.pad(step, (0, len(self.point) - len(step))), self.problem.parameters
        root = np.sqrt(np.maximum(self.point**2 + 2 * self.pivots * step, 0))
        moved = np.where(np.isnan(self.pivots), self.point + step, root)
        return np.asarray(moved.clip(bounds.lower, bounds.upper))

    def step_to(self, point: Array) -> Array:
        squared = (point**2 - self.point**2) / (2 * self.pivots)
        return np.where(np.isnan(self.pivots), point - self.point, squared)[: self.count]

    def refit(self, step: Array) -> Array | None:
        """Where the step leads in the model itself. None if that is unknown."""
        found = self._refit(step, self.start(step))
        return found and found.point

    def held(self, index: int, value: float, step: Array, start: Array) -> Refit | None:
        """The same with one parameter held at this value."""
        return self._refit(step, start, (index, value))

    def drawn(self, generator: np.random.Generator, pairs: int) -> Iterator[Array]:
        """Parameters that scatter as the estimate does, in antithetic pairs."""
        for scores in generator.standard_normal((pairs, self.count)):
            for step in (self.root @ scores, -self.root @ scores):
                yield self.start(step) if (found := self.refit(step)) is None else found

    def with_other_optima(self, summary: FitSummary) -> list["Neighbourhood"]:
        others = (np.array(list(own.parameters.values())) for own in summary.tied_optima[1:])
        return [self, *map(self._about, others if self.count == len(self.point) else ())]

    def _about(self, point: Array) -> "Neighbourhood":
        """Another optimum of the same data.

        The residual's covariance is J Σ Jᵀ where the first one's J reaches, and `unit_variance`
        elsewhere.
        """
        experiment, targets = self.problem.experiment, self.search.targets
        batch = Batch(experiment.ensemble_size(JACOBIAN_FOR_INTERVALS), 0)
        moments = self.problem.sharpest_ensemble().moments(
            point, batch, self.search.resolution.regular, targets
        )
        plain, priors = np.nan_to_num(moments.jacobian), self.problem.beliefs.priors
        jacobian = np.vstack([targets.whiten(plain), priors.jacobian(point)])
        sizes, rank = np.abs(point) + self.sizes * (point == 0), np.count_nonzero(self.axes[1])
        left, singular, right = np.linalg.svd(jacobian * sizes, full_matrices=False)
        influence = (sizes[:, None] * right[:rank].T / (singular[:rank] + 1e-150)) @ left.T[:rank]
        errors = self.jacobian @ self.root
        reached = influence @ np.linalg.qr(errors[:, self.axes[1] > 0])[0]
        flatness, carried = influence @ influence.T, influence @ errors
        covariance = carried @ carried.T + self.unit_variance * (flatness - reached @ reached.T)
        own = replace(self.errors, covariance=covariance, inverse_curvature=flatness, pivots=None)
        return replace(self, point=point, errors=own, moments_jacobian=plain, reported={})

    def start(self, step: Array) -> Array:
        """The step's end, but clear of the bounds, where a model may have no slope."""
        bounds, point = self.problem.parameters, self.point
        low, high = (
            np.where(np.isfinite(end), end + _NEAREST_BOUND * (point - end), end)
            for end in (bounds.lower, bounds.upper)
        )
        return np.asarray(self.moved(step).clip(low, high))

    def _weighted(self, jacobian: Array, batch: Batch) -> Array:
        targets = self.search.targets
        if (squared := ~np.isnan(self.pivots)).any():
            point = np.where(squared, self.pivots, self.point)
            ensemble = self.problem.sharpest_ensemble()
            there = ensemble.moments(point, batch, self.search.resolution, targets)
            jacobian = np.where(squared, there.jacobian, jacobian)
        priors = self.problem.beliefs.priors.jacobian(self.point)
        return np.vstack([targets.whiten(np.nan_to_num(jacobian)), priors])

    @cached_property
    def _rough(self) -> _Rough:
        data = self.problem.data
        particles = self.problem.budget.profiles(max(data.rows, default=0) if data else 0, 0)[0]
        task = on_few_particles(refit_task(self.problem, self.sensitivity), particles)
        batch = Batch(task.settings.particles, task.settings.seed, Stream.FIT)
        targets, ensemble, priors = self.search.targets, task.ensemble, task.priors
        moments = ensemble.moments(self.point, batch, self.search.resolution, targets)
        ensemble.last_work = _OVERRUN * self.budget * ensemble.work / max(ensemble.solves, 1)
        centres = priors.centres + priors.widths * priors.residual(self.point)
        task = replace(
            task.near(self.point),
            priors=replace(priors, centres=centres),
            least_gain=_LEAST_GAIN * self.unit_variance,
        )
        targets = replace(targets, values=np.where(targets.present, moments.mean, np.nan))
        search = run_to_end(task, Search.begin(task, self.point, targets))
        translation = Translation(ensemble, self.point, batch, self.search.resolution, targets)
        return _Rough(task, search, self._weighted(moments.jacobian, batch), translation)

    def _refit(
        self, step: Array, start: Array, held: tuple[int, float] | None = None
    ) -> Refit | None:
        """A rough loss has no refits, and free weights would absorb any shift."""
        rough = self.search.resolution.chaotic or self.count < len(self.point)
        if rough or self.solves >= self.budget:
            return None
        try:
            task, search, jacobian, translation = self._rough
            targets, priors = search.targets, task.priors
            of_moments, of_priors = np.split(jacobian @ step, [targets.values.size])
            change = targets.whitening.undone(of_moments[:, None])[..., 0]
            shifted = targets.values + change + translation.second_order(change)
            priors = replace(priors, centres=priors.centres + priors.widths * of_priors)
            task = replace(task, priors=priors)
            search = search.with_targets(replace(targets, values=shifted))
            if held:
                search = best_with_one_held(task, search, start, *held)
            else:
                search = replace(search, parameters=start, iteration=0)
                search = run_to_end(task, reopened(task, search))
        except OverBudget:
            self.solves = self.budget
            return None
        except ComputationError:
            return None
        self.solves = task.objective.solves
        return Refit(search.parameters, 2 * search.loss / self.unit_variance)


def neighbourhoods(
    problem: Problem, search: Search, summary: FitSummary, diagnostics: Diagnostics | None
) -> list[Neighbourhood]:
    """Of the estimate, then of each optimum that ties with it. None if the fit has no errors."""
    if not (diagnostics and diagnostics.errors and summary.has_errors):
        return []
    first = Neighbourhood(
        problem,
        search,
        str(summary.sensitivity_of_checks),
        search.estimate,
        diagnostics.errors,
        diagnostics.jacobian,
        summary.parameters,
        problem.budget.profiles(0, search.solves)[1],
    )
    return first.with_other_optima(summary)
