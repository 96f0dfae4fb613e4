"""Ensembles whose snapshots are windows of time, in which each row has a time of its own.

All particles are solved to each window's centre. A few are also averaged over the window, and what
that changes in their own mean is added. They add little noise, since they measure only a small
difference. The average is a Gauss rule whose pieces shrink with the tolerance, so the check of the
tolerance covers its error too.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np

from charsens.arrays import Array
from charsens.ensembles.batch import LOOSEST, Batch, first_resolution
from charsens.ensembles.ensemble import Ensemble, Moments
from charsens.ensembles.quadrature import gauss_rule
from charsens.ensembles.weighted import ensemble_at_instants
from charsens.expressions.graph import Value
from charsens.models.branches import sides
from charsens.models.experiment import Experiment
from charsens.qmc.sobol import TABLE_SIZE
from charsens.results.targets import Targets
from charsens.results.trace import Resolution

# Samples serve only weights and figures, so they are spread over this many of a window's times.
_SAMPLED_TIMES = 4
# The particles that are solved through every time: so many at least, and one in so many. The
# sparse row of `make coverage` shows that they add too little noise to matter.
_FEWEST, _ONE_IN = 32, 256
# A window's pieces double whenever the tolerance falls by this factor, as the rule has order 4.
_PER_DOUBLING = 16


class _Rule:
    """An ensemble at the times that stand for each window."""

    def __init__(self, experiment: Experiment, sensitivity: str, baseline: bool) -> None:
        assert experiment.windows
        self.windows = experiment.windows
        self.ensemble = ensemble_at_instants(experiment.instants(), sensitivity, baseline)
        # The solver's plans are kept by their targets, so these must be the same objects each time.
        self.targets = lru_cache(4)(lambda targets: targets.at(self.windows.snapshots))

    def averaged(self, table: Array) -> Array:
        shares = self.windows.shares.reshape(*self.windows.shares.shape, *[1] * (table.ndim - 2))
        return np.asarray(
            np.add.reduceat(np.where(shares != 0, table, 0.0) * shares, self.windows.starts)
        )


class WindowedEnsemble(Ensemble):
    def __init__(self, experiment: Experiment, sensitivity: str, baseline: bool = False) -> None:
        super().__init__(experiment, sensitivity, baseline)
        assert experiment.windows
        self.windows = experiment.windows
        self._rules: dict[int, _Rule] = {}

    def compile(self) -> None:
        self._centres.compile()

    @property
    def follows_paths(self) -> bool:
        return self._centres.follows_paths

    @property
    def stiff(self) -> bool:
        return self._centres.stiff or any(rule.ensemble.stiff for rule in self._rules.values())

    @cached_property
    def _may_jump(self) -> bool:
        population = self.experiment.population
        return bool(population.locates or population.dosing.timed or sides(self.features_of_state))

    def _rule(self, resolution: Resolution) -> _Rule:
        """With 0 pieces it keeps the windows' own times: where a feature may jump between them,
        where no error is controlled, or where they are a rule already.
        """
        experiment, population, pieces = self.experiment, self.experiment.population, 0
        if resolution.tolerance and not (self._may_jump or population.windows_by_quadrature):
            pieces = 2 ** max(int(math.log(LOOSEST / resolution.tolerance, _PER_DOUBLING)), 0)
        if pieces not in self._rules:
            windows = gauss_rule(experiment, pieces) if pieces else self.windows
            own = replace(experiment, windows=windows)
            self._rules[pieces] = _Rule(own, self.sensitivity, self.baseline)
        return self._rules[pieces]

    def _moments(
        self,
        parameters: Array,
        batch: Batch,
        resolution: Resolution,
        targets: Targets,
        derivatives: bool,
    ) -> Moments:
        if self.experiment.population.windows_by_quadrature:
            return self._at_nodes(parameters, batch, resolution, targets, derivatives)
        few = batch._replace(
            particles=min(batch.particles, max(_FEWEST, batch.particles // _ONE_IN))
        )
        self._centres.spread, runs = self.spread, len(self.timeline.known)
        rule = self._rule(resolution)
        exact = rule.ensemble.moments(
            parameters, few, resolution, rule.targets(targets), derivatives
        )
        rough = found = self._centres.moments(parameters, few, resolution, targets, derivatives)
        if few != batch:
            found = self._centres.moments(parameters, batch, resolution, targets, derivatives)
        self.solves += (2 * few.particles + batch.particles * (few != batch)) * runs
        self.work += rule.ensemble.work + self._centres.work
        rule.ensemble.work = self._centres.work = 0.0
        starts = rule.windows.starts
        return Moments(
            batch.particles,
            np.maximum(found.diverged, np.maximum.reduceat(exact.diverged, starts)),
            found.mean + (rule.averaged(exact.mean) - rough.mean),
            found.variance,
            found.jacobian + (rule.averaged(exact.jacobian) - rough.jacobian),
            found.statistics.combined(
                lambda own, exact: own + np.maximum.reduceat(exact, starts), exact.statistics
            ),
        )

    def _at_nodes(
        self,
        parameters: Array,
        batch: Batch,
        resolution: Resolution,
        targets: Targets,
        derivatives: bool,
    ) -> Moments:
        """All particles go through a window's few times."""
        rule = self._rule(resolution)
        every, starts = rule.ensemble, rule.windows.starts
        every.spread = self.spread
        found = every.moments(parameters, batch, resolution, rule.targets(targets), derivatives)
        self.solves += batch.particles * len(self.timeline.known)
        self.work, every.work = self.work + every.work, 0.0
        return Moments(
            batch.particles,
            np.maximum.reduceat(found.diverged, starts),
            rule.averaged(found.mean),
            rule.averaged(found.variance),
            rule.averaged(found.jacobian),
            found.statistics.combined(lambda own: np.maximum.reduceat(own, starts)),
            None if found.effective is None else np.minimum.reduceat(found.effective, starts),
            found.cause,
        )

    def noise_steps(self, resolution: Resolution) -> int:
        return self._rule(resolution).ensemble.noise_steps(resolution)

    @property
    def stops(self) -> int:
        return len(self._rule(first_resolution(self.experiment)).windows.times)

    def states(
        self, parameters: Array, batch: Batch, resolution: Resolution, part: range | None = None
    ) -> Array:
        return self._centres.states(parameters, batch, resolution, part)

    def log_densities(
        self, parameters: Array, batch: Batch, resolution: Resolution
    ) -> tuple[Array, Array]:
        return self._centres.log_densities(parameters, batch, resolution)

    def slope_squares(
        self, parameters: Array, batch: Batch, resolution: Resolution, targets: Targets
    ) -> Array | None:
        return self._centres.slope_squares(parameters, batch, resolution, targets)

    def samples(
        self, parameters: Array, batch: Batch, resolution: Resolution, names: Sequence[str | Value]
    ) -> Array:
        if not self.experiment.population.weight:
            return self.observations(parameters, batch, resolution, names)
        pieces = (
            ensemble.samples(parameters, batch, resolution, names)[..., own.start : own.stop]
            for ensemble, own in self._shares(batch, range(batch.particles))
        )
        return np.concatenate(list(pieces), axis=2)

    def observations(
        self,
        parameters: Array,
        batch: Batch,
        resolution: Resolution,
        names: Sequence[str | Value],
        part: range | None = None,
    ) -> Array:
        """Each particle is seen at one of its window's times, as a row is.

        A run of Sobol points shares one.
        """
        part, pieces = part or range(batch.particles), []
        for ensemble, own in self._shares(batch, part):
            ahead = own.start % TABLE_SIZE  # as a block straddles no table of Sobol points
            solved = range(own.start - ahead, own.stop)
            table = ensemble.observations(parameters, batch, resolution, names, solved)
            pieces.append(table[..., ahead:])
        self.solves += len(part) * len(self.timeline.known)
        return np.concatenate(pieces, axis=2)

    def _shares(self, batch: Batch, part: range) -> Iterator[tuple[Ensemble, range]]:
        """Each ensemble of `_sampled`, with the particles of the part that are seen in it."""
        ends = -(-batch.particles * np.arange(_SAMPLED_TIMES + 1) // _SAMPLED_TIMES)
        for ensemble, (first, last) in zip(self._sampled, pairwise(ends.tolist())):
            if own := range(max(first, part.start), min(last, part.stop)):
                yield ensemble, own

    @cached_property
    def _centres(self) -> Ensemble:
        experiment = self.experiment
        return ensemble_at_instants(
            experiment.at(experiment.times, experiment.known), self.sensitivity, self.baseline
        )

    @cached_property
    def _sampled(self) -> list[Ensemble]:
        """At evenly spaced quantiles of the times of each window's rows."""
        reached, count = np.cumsum(self.windows.shares.mean(axis=1)), len(self.windows.starts)
        levels = np.arange(count) + (np.arange(_SAMPLED_TIMES)[:, None] + 0.5) / _SAMPLED_TIMES
        return [
            ensemble_at_instants(self.experiment.at(times, self.experiment.known))
            for times in self.windows.times[np.searchsorted(reached, levels)]
        ]
