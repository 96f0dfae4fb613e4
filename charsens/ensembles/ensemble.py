"""What every way of solving an ensemble offers: moments, gradients and samples."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from charsens import limits
from charsens.arrays import Array
from charsens.ensembles.batch import Batch
from charsens.ensembles.budget import Budget
from charsens.ensembles.estimators import NAIVE
from charsens.ensembles.finite_differences import FiniteDifferences
from charsens.ensembles.outcomes import Law
from charsens.ensembles.schedule import Timeline, timeline, with_steps
from charsens.errors import DivergenceError
from charsens.expressions.graph import Value, substitute, symbol
from charsens.expressions.references import TIME, TIME_NAME
from charsens.features.feature_set import tabulate
from charsens.models.experiment import Experiment
from charsens.models.population import sampled_symbol
from charsens.qmc import brownian, sampling
from charsens.qmc.sobol import sobol_table
from charsens.results.targets import Targets
from charsens.results.trace import Resolution
from charsens.solver.lanes import Flag
from charsens.solver.segments import Segment
from charsens.solver.statistics import Statistics

# Applies a function to each tuple of arguments, perhaps on other machines, and yields results in
# order.
Spread: TypeAlias = Callable[[Callable[..., Any], Iterable[tuple[Any, ...]]], Iterable[Any]]


# The exact law of what is observed in each snapshot, or else why it cannot be had.
Laws: TypeAlias = list[Law] | str


class OverBudget(Exception):
    """For whoever set an ensemble's `last_work` to catch."""


@dataclass(frozen=True)
class Moments:
    particles: int
    diverged: Array  # how many particles had, by each snapshot
    mean: Array  # snapshots × features
    variance: Array  # between particles
    jacobian: Array  # snapshots × features × parameters; no parameters if not asked for
    statistics: Statistics
    # For each snapshot, the share of the particles that their weights leave effective.
    effective: Array | None = None
    cause: str | None = None  # why the solve failed, if the ensemble knows

    @classmethod
    def failed(cls, particles: int, shape: tuple[int, ...], cause: str) -> "Moments":
        """`shape` is the Jacobian's."""
        nothing, none = np.full(shape[:2], np.nan), Statistics.none(shape[0])
        diverged = np.full(shape[0], particles)
        return cls(particles, diverged, nothing, nothing, np.zeros(shape), none, cause=cause)

    @property
    def fault(self) -> tuple[Flag, int] | None:
        """A way in which paths ended that no tighter tolerance would mend, and where it shows."""
        return self.statistics.first_fault

    @property
    def has_empty_snapshot(self) -> bool:
        """Whether all paths were solved, and yet at some time none of them has any weight."""
        return not (self.effective is None or self.effective.all() or self.diverged.any())

    def not_finite(self, targets: Targets) -> Array:
        """Snapshots × features: where a moment that is needed, or its derivative, is not finite."""
        with np.errstate(all="ignore"):
            total = self.mean + self.variance + self.jacobian.sum(axis=2)
        return targets.present & ~np.isfinite(total)

    def sound(self, targets: Targets) -> bool:
        return not (self.diverged.any() or self.not_finite(targets).any())


class Ensemble(ABC):
    fusable = False  # whether a compiled loop can run its solves without coming back to Python

    def __init__(self, experiment: Experiment, sensitivity: str, baseline: bool = False) -> None:
        self.experiment, self.sensitivity, self.baseline = experiment, sensitivity, baseline
        self.budget = Budget.of(experiment, sensitivity)
        self.solves = 0
        # The steps of all particles so far, roughly. Unlike a time, it is the same in every run.
        self.work = 0.0
        self.last_work = np.inf  # past which `moments` raises OverBudget
        self.spread: Spread | None = None
        self._earliest: dict[int, Ensemble] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        # Compiled code and scratch memory belong to one process.
        return type(self), (self.experiment, self.sensitivity, self.baseline)

    @cached_property
    def timeline(self) -> Timeline:
        return timeline(self.experiment.stratified())

    @cached_property
    def features_of_state(self) -> list[Value]:
        observables = self.experiment.population.observables
        return substitute(
            self.experiment.features.values, {symbol(n): v for n, v in observables.items()}
        )

    @abstractmethod
    def compile(self) -> None:
        """Gets the sensitivity ready, or raises the InputError that says why it cannot serve this
        model.
        """

    def moments(
        self,
        parameters: Array,
        batch: Batch,
        resolution: Resolution,
        targets: Targets,
        derivatives: bool = True,
    ) -> Moments:
        """The features' means in the targets' frame."""
        if self.work > self.last_work:
            raise OverBudget
        if derivatives and batch.has_own_jacobian:
            found = self.moments(parameters, batch, resolution, targets, False)
            return self.with_jacobian(found, parameters, batch, resolution, targets)
        count, regular = self.experiment.count_before(resolution.chaotic_from), resolution.regular
        if count == len(self.experiment.times) or not derivatives or self._scores(resolution):
            return self._moments(parameters, batch, regular, targets, derivatives)
        found = self._moments(parameters, batch, regular, targets, False)
        jacobian = np.zeros((*found.mean.shape, len(parameters)))
        if found.sound(targets) and len(parameters):
            assert resolution.difference_steps is not None
            jacobian = self.finite_differences(parameters, batch, regular, targets, found).jacobian(
                resolution.difference_steps
            )
            if count:
                with self.earliest(count) as early:
                    jacobian[:count] = early.moments(
                        parameters, batch, regular, targets.earliest(count)
                    ).jacobian
        return replace(found, jacobian=jacobian)

    def _scores(self, resolution: Resolution) -> bool:
        """Whether a jump process's own Jacobian serves, however rough its moments are."""
        return bool(self.experiment.population.jumps) and resolution.difference_steps is None

    def with_jacobian(
        self,
        found: Moments,
        parameters: Array,
        batch: Batch,
        resolution: Resolution,
        targets: Targets,
    ) -> Moments:
        """Adds the Jacobian of the batch's `jacobian_particles` particles to the moments of all."""
        if not found.sound(targets):
            return replace(found, jacobian=np.zeros((*found.mean.shape, len(parameters))))
        few = self.moments(
            parameters, batch._replace(particles=batch.jacobian_particles), resolution, targets
        )
        return replace(found, jacobian=few.jacobian) if few.sound(targets) else few

    def gradient(
        self,
        parameters: Array,
        batch: Batch,
        resolution: Resolution,
        targets: Targets,
        estimator: int,
    ) -> tuple[float, Array]:
        """The batch's loss (NaN if it diverged) and gradient.

        The split estimator also uses the next stream.
        """
        method = self.gradient_from_moments if resolution.chaotic else self._gradient
        return method(parameters, batch, resolution, targets, estimator)

    def finite_differences(
        self,
        parameters: Array,
        batch: Batch,
        resolution: Resolution,
        targets: Targets,
        centre: Moments,
    ) -> FiniteDifferences:
        def means(point: Array) -> Array | None:
            moved = self.moments(point, batch, resolution, targets, False)
            return moved.mean if moved.sound(targets) else None

        return FiniteDifferences(means, parameters, centre.mean)

    @contextmanager
    def earliest(self, count: int) -> Iterator["Ensemble"]:
        """An ensemble of so many snapshots, whose solves count as this one's."""
        if count == len(self.experiment.times):
            yield self
            return
        if count not in self._earliest:
            self._earliest[count] = type(self)(
                self.experiment.earliest(count), self.sensitivity, self.baseline
            )
        early = self._earliest[count]
        early.spread = self.spread
        early.solves = 0
        early.work = 0.0
        early.last_work = self.last_work - self.work
        try:
            yield early
        finally:
            self.solves, self.work = self.solves + early.solves, self.work + early.work

    @abstractmethod
    def _moments(
        self,
        parameters: Array,
        batch: Batch,
        resolution: Resolution,
        targets: Targets,
        derivatives: bool,
    ) -> Moments:
        """With the Jacobian that the particles carry."""

    def _gradient(
        self,
        parameters: Array,
        batch: Batch,
        resolution: Resolution,
        targets: Targets,
        estimator: int,
    ) -> tuple[float, Array]:
        """Where the moments are no plain sums over single particles, `crossed` is `split`."""
        return self.gradient_from_moments(parameters, batch, resolution, targets, estimator)

    @abstractmethod
    def states(
        self, parameters: Array, batch: Batch, resolution: Resolution, part: range | None = None
    ) -> Array:
        """Snapshots × states × particles, for all of the batch or a part that begins on a multiple
        of 64. On one of 1,024, the part changes no bit.
        """

    def laws(self, parameters: Array, resolution: Resolution, derivatives: bool) -> Laws:
        """Only the master equation has them."""
        raise NotImplementedError

    def log_densities(
        self, parameters: Array, batch: Batch, resolution: Resolution
    ) -> tuple[Array, Array]:
        """The states, and their joint log-density as snapshots × particles, where paths carry
        one.
        """
        raise NotImplementedError

    def gradient_from_moments(
        self,
        parameters: Array,
        batch: Batch,
        resolution: Resolution,
        targets: Targets,
        estimator: int,
    ) -> tuple[float, Array]:
        slopes = misfit = self.moments(parameters, batch, resolution, targets)
        if estimator != NAIVE:
            misfit = self.moments(
                parameters, batch._replace(stream=batch.stream + 1), resolution, targets, False
            )
        loss = (
            targets.loss(misfit.mean) if slopes.sound(targets) and misfit.sound(targets) else np.nan
        )
        return loss, targets.residual(misfit.mean) @ targets.whiten(slopes.jacobian)

    def slope_squares(
        self, parameters: Array, batch: Batch, resolution: Resolution, targets: Targets
    ) -> Array | None:
        """Snapshots × particles: each one's sum of squares of ∂φ, unless only sums over particles
        are formed.
        """
        return None

    @property
    def follows_paths(self) -> bool:
        """Whether its Jacobian is cheap, and is the exact derivative of one batch's moments."""
        return False

    @property
    def stiff(self) -> bool:
        """Whether any solve so far has taken the stiff method."""
        return False

    @property
    def stops(self) -> int:
        """The times at which a solve looks at its particles, under all conditions together."""
        return len(self.experiment.times)

    def sobol_table(self, batch: Batch) -> Array:
        population = self.experiment.population
        dimensions = len(population.draws) + brownian.SOBOL_DIMENSIONS * bool(population.noise)
        return sobol_table(dimensions) if batch.sobol else sampling.RANDOM

    def noise_steps(self, resolution: Resolution) -> int:
        """Of one particle, under all conditions together."""
        line = self.timeline
        return (
            int(with_steps(line, resolution).segments[:, Segment.NOISE_STEPS].sum())
            if line.noisy
            else 0
        )

    def repeats(self, batch: Batch) -> int:
        rows = len(self.experiment.sample)
        return max(1, batch.particles // rows) if batch.sobol and rows else 0

    def individuals(
        self, parameters: Array, batch: Batch, first: int = 0, count: int | None = None
    ) -> dict[str, Any]:
        """The parameters, and the draws and sampled values of the batch's particles, or of `count`
        from `first`.
        """
        population = self.experiment.population
        sample = self.experiment.sample
        count = count or batch.particles
        points, rows = np.empty((len(population.draws), count)), np.empty(count, np.int64)
        table, repeats = self.sobol_table(batch), self.repeats(batch)
        sampling.draw_points(
            table, batch.seed, int(batch.stream), first, len(sample), repeats, points, rows
        )
        sampled = {
            sampled_symbol(name).payload: sample[rows, i]
            for i, name in enumerate(population.sampled)
        }
        return {
            **population.parameter_inputs(parameters),
            **population.draw_values(points),
            **sampled,
        }

    def samples(
        self, parameters: Array, batch: Batch, resolution: Resolution, names: Sequence[str | Value]
    ) -> Array:
        """Snapshots × named quantities × rows that count alike, as measured ones do."""
        return self.observations(parameters, batch, resolution, names)

    def observations(
        self,
        parameters: Array,
        batch: Batch,
        resolution: Resolution,
        names: Sequence[str | Value],
        part: range | None = None,
    ) -> Array:
        """The same of the batch's own particles, whatever their weights.

        Diverged ones are NaN or infinite.
        """
        part = part or range(batch.particles)
        individuals = self.individuals(parameters, batch, part.start, len(part))
        states = self.states(parameters, batch, resolution, part)
        return np.array(
            [self.read_out(names, individuals, index, state) for index, state in enumerate(states)]
        )

    def read_out(
        self, names: Sequence[str | Value], individuals: dict[str, Any], snapshot: int, state: Array
    ) -> Array:
        population = self.experiment.population
        inputs = self.experiment.inputs(individuals, snapshot) | dict(zip(population.states, state))
        quantities = population.random | population.observables | {TIME_NAME: TIME}
        values = [quantities[name] if isinstance(name, str) else name for name in names]
        return tabulate(values, inputs, state.shape[1])

    def _explained(self, fault: Flag, time: str) -> str:
        if fault is Flag.UNSTEADY:
            return (
                "[model.steady_state]: some individuals never settle. Under its conditions they "
                "oscillate, grow without limit, or drift for ever. Check those "
                "conditions and the parameters, or remove the table and give the first state in "
                "[initial]."
            )
        if fault is Flag.UNTIMELY:
            return (
                "For some particles a dose comes before model.start_time, or an infusion has no "
                "positive duration. Keep lags and durations positive, with min or a lognormal law."
            )
        if fault is Flag.UNDERFLOWED:
            return (
                f"In some particles a state falls below 1e-265 and grows again before {time}, and "
                "no float can follow that. Write the equation for its logarithm, or give it a "
                "small inflow."
            )
        smooth = (
            "Write the switch as a steep smooth one, such as sigmoid(x/width), or give it two "
            "thresholds."
        )
        if fault is Flag.CHATTERING:
            return (
                f"A switch or an event chatters before {time}: it flips again and again while no "
                f"time passes. {smooth}"
            )
        advice = "Look for a rate or a frequency that is far too high."
        if self.experiment.method in ("rk4", "adaptive") or self.sensitivity != "pathwise":
            advice += (
                ' A stiff model needs solver.method = "stiff" or "auto", with fit.sensitivity = '
                '"pathwise".'
            )
        if self.experiment.population.locates:
            advice += f" A switch may also chatter. {smooth}"
        return (
            f"Some particles need more than {limits.ADAPTIVE_STEPS:,} steps between two stops "
            f"before {time}. {advice}"
        )

    def failure(self, moments: Moments, targets: Targets, advice: str) -> DivergenceError:
        """Says how many particles diverged and when, or else which feature is not finite."""
        times = self.experiment.times
        if moments.cause:
            return DivergenceError(moments.cause)
        if fault := moments.fault:
            return DivergenceError(self._explained(fault[0], f"t = {times[fault[1]]:g}"))
        if moments.diverged.any():
            first, most = np.flatnonzero(moments.diverged)[0], int(moments.diverged.argmax())
            count = int(moments.diverged[most])
            earliest = (
                f", the first of them by t = {times[first]:g}" if times[first] < times[most] else ""
            )
            return DivergenceError(
                f"{100 * count / moments.particles:.3g}% of the particles ({count:,} of "
                f"{moments.particles:,}) diverged by t = {times[most]:g}{earliest}. Dropping them "
                f"would bias the result. {advice}"
            )
        faults = np.argwhere(moments.not_finite(targets))
        if not len(faults):
            return DivergenceError(f"The gradient overflowed. {advice}")
        snapshot, feature = faults[0]
        name = self.experiment.features.names[feature]
        if np.isfinite(moments.mean[snapshot, feature]):
            return DivergenceError(
                f"The sensitivity of the feature {name} is not finite at t = {times[snapshot]:g}: "
                f"some particles' {self.sensitivity} sensitivities diverged. {advice}"
            )
        return DivergenceError(
            f"The feature {name} is not finite for some of the model's particles at t = "
            f"{times[snapshot]:g}. Keep the model inside the feature's domain (log needs positive "
            "values), or use a feature that is defined everywhere, such as asinh."
        )
