"""Stratified ensembles: a mixture's components are summed by weight, and labels have own
parameters.
"""

from functools import cached_property, lru_cache
from typing import TypeVar

import numpy as np

from charsens.arrays import Array
from charsens.ensembles.batch import Batch
from charsens.ensembles.ensemble import Ensemble, Laws, Moments
from charsens.ensembles.outcomes import Law
from charsens.ensembles.paths import ensemble_of_paths
from charsens.errors import DivergenceError, InputError
from charsens.expressions.derive import has_jump, partials
from charsens.expressions.graph import Value, symbol
from charsens.features.feature_set import tabulate
from charsens.models.experiment import Experiment
from charsens.results.targets import Targets
from charsens.results.trace import Resolution

_Result = TypeVar("_Result")


class StratifiedEnsemble(Ensemble):
    """Each component gets all of a batch's particles, so a rare one is resolved as well as any."""

    def __init__(self, experiment: Experiment, sensitivity: str, baseline: bool = False) -> None:
        super().__init__(experiment, sensitivity, baseline)
        assert experiment.population.strata
        self.strata = experiment.population.strata
        self.every = ensemble_of_paths(experiment.stratified(), sensitivity, baseline)
        self._shape = (len(experiment.times), len(self.strata.weights))
        # The solver's plans are kept by their targets, so these must be the same objects each time.
        self._for_every_component = lru_cache(4)(
            lambda targets: targets.at(np.arange(self._shape[0]).repeat(self._shape[1]))
        )

    def compile(self) -> None:
        if has_jump(self._weight_slopes):
            raise InputError(
                "A share of bernoulli() or categorical() jumps with a fitted parameter. Use "
                "sigmoid()."
            )
        self.every.compile()

    @property
    def follows_paths(self) -> bool:
        return self.every.follows_paths

    @property
    def stiff(self) -> bool:
        return self.every.stiff

    def weights(self, parameters: Array) -> Array:
        """Snapshots × combinations. NaN where they are no probabilities."""
        weights = self._table(self.strata.weights, parameters)
        return np.where((weights >= 0).all(axis=1, keepdims=True), weights, np.nan)

    def by_component(
        self,
        parameters: Array,
        batch: Batch,
        resolution: Resolution,
        targets: Targets,
        derivatives: bool,
    ) -> Moments:
        self.every.spread, own = self.spread, self._for_every_component(targets)
        return self._counted(
            self.every.moments(self._inner(parameters), batch, resolution, own, derivatives)
        )

    def _moments(
        self,
        parameters: Array,
        batch: Batch,
        resolution: Resolution,
        targets: Targets,
        derivatives: bool,
    ) -> Moments:
        found = self.by_component(parameters, batch, resolution, targets, derivatives)
        weights = self.weights(parameters)
        means, variances, jacobians = map(
            self._split_components, (found.mean, found.variance, found.jacobian)
        )
        mean = np.einsum("mc,mck->mk", weights, means)
        variance = np.einsum("mc,mck->mk", weights, variances + (means - mean[:, None]) ** 2)
        jacobian = np.einsum("mc,mckp->mkp", weights, jacobians)
        if derivatives and (count := len(self.strata.named)):
            slopes = self._table(self._weight_slopes, parameters).reshape(len(mean), count, -1)
            jacobian[..., :count] += np.einsum("mpc,mck->mkp", slopes, means - mean[:, None])
        if derivatives and self.strata.by:
            jacobian = self._by_level(jacobian, slice(None))
        statistics = found.statistics.combined(lambda own: self._split_components(own).mean(axis=1))
        return Moments(
            batch.particles,
            self._split_components(found.diverged).max(axis=1),
            mean,
            variance,
            jacobian,
            statistics,
            cause=found.cause,
        )

    def _by_level(self, slopes: Array, snapshots: slice) -> Array:
        """From the slopes by the solver's parameters, on the third axis, those by the fitted."""
        # The last column takes the levels that are fixed.
        whole = np.zeros((*slopes.shape[:2], len(self.experiment.population.fitted) + 1))
        for columns, own in zip(self._columns[snapshots].T, np.moveaxis(slopes, 2, 0)):
            whole[np.arange(len(whole)), :, columns] += own
        return whole[..., :-1]

    def laws(self, parameters: Array, resolution: Resolution, derivatives: bool) -> Laws:
        """An outcome that several kinds have is listed for each."""
        every = self._counted(self.every.laws(self._inner(parameters), resolution, derivatives))
        if isinstance(every, str):
            return every
        shares = self.weights(parameters)[:, None]
        if derivatives and (count := len(self.strata.named)):
            slopes = self._table(self._weight_slopes, parameters).reshape(len(shares), count, -1)
            shares = np.hstack([shares, slopes])
        laws = []
        for snapshot, own in enumerate(shares):
            kinds = every[snapshot * self._shape[1] :][: self._shape[1]]
            parts = [law.mass * share[0] for law, share in zip(kinds, own.T)]
            for part, law, share in zip(parts, kinds, own.T):
                part[:, 1 : len(share)] += np.outer(law.mass[:, 0], share[1:])
            mass = np.vstack(parts)
            if derivatives and self.strata.by:
                slopes = self._by_level(mass[None, :, 1:], slice(snapshot, snapshot + 1))[0]
                mass = np.hstack([mass[:, :1], slopes])
            laws.append(Law(np.hstack([law.values for law in kinds]), mass))
        return laws

    def states(
        self, parameters: Array, batch: Batch, resolution: Resolution, part: range | None = None
    ) -> Array:
        pieces, part = [], part or range(batch.particles)
        size = 1024 * max(1, 16 // self._shape[1])
        for piece in (range(first, min(first + size, part.stop)) for first in part[::size]):
            every = self._split_components(
                self._counted(self.every.states(self._inner(parameters), batch, resolution, piece))
            )
            pieces.append(
                np.take_along_axis(
                    every, self.components(parameters, batch, piece)[:, None, None], axis=1
                )[:, 0]
            )
        return np.concatenate(pieces, axis=2)

    def components(self, parameters: Array, batch: Batch, part: range) -> Array:
        """Snapshots × particles: the combination to which each belongs in a sample."""
        if not self.strata.mixtures:
            return np.zeros((self._shape[0], len(part)), int)
        individuals = self.individuals(parameters, batch, part.start, len(part))
        inputs = (
            self.experiment.inputs(individuals, snapshot) for snapshot in range(self._shape[0])
        )
        return np.array([self.strata.combination(self.strata.drawn(own)) for own in inputs])

    def log_densities(
        self, parameters: Array, batch: Batch, resolution: Resolution
    ) -> tuple[Array, Array]:
        return self.every.log_densities(self._inner(parameters), batch, resolution)

    def slope_squares(
        self, parameters: Array, batch: Batch, resolution: Resolution, targets: Targets
    ) -> Array | None:
        squares = self.every.slope_squares(
            self._inner(parameters), batch, resolution, self._for_every_component(targets)
        )
        if squares is None:
            return None
        return np.asarray(
            np.einsum(
                "mc,mcn->mn",
                self.weights(parameters) ** 2,
                self._split_components(self._counted(squares)),
            )
        )

    def failure(self, moments: Moments, targets: Targets, advice: str) -> DivergenceError:
        if (
            self.strata.mixtures
            and np.isnan(moments.mean).all(axis=1).any()
            and not moments.diverged.any()
        ):
            cause = (
                "No feature is finite. Keep the shares of bernoulli() in [0, 1], and those of "
                "categorical() positive."
            )
            return DivergenceError(f"{cause} {advice}")
        return super().failure(moments, targets, advice)

    def _counted(self, result: _Result) -> _Result:
        self.solves, self.work = self.solves + self.every.solves, self.work + self.every.work
        self.every.solves, self.every.work = 0, 0.0
        return result

    def _split_components(self, table: Array) -> Array:
        return table.reshape(*self._shape, *table.shape[1:])

    def _table(self, values: list[Value], parameters: Array) -> Array:
        return tabulate(values, self.experiment.everywhere(parameters), self._shape[0]).T

    @cached_property
    def _weight_slopes(self) -> list[Value]:
        return [
            slope
            for row in partials(self.strata.weights, list(map(symbol, self.strata.named)))
            for slope in row
        ]

    @cached_property
    def _columns(self) -> Array:
        """Snapshots × the solver's parameters: which of the fitted ones each is, or -1."""
        experiment = self.experiment
        place = {name: index for index, name in enumerate(experiment.population.fitted)}
        known = dict(zip(experiment.population.known, experiment.known.T))
        columns = (
            [place.get(own.names.get(level, ""), -1) for level in known[own.condition]]
            if (own := self.strata.by.get(name))
            else [place[name]] * self._shape[0]
            for name in self.every.experiment.population.fitted
        )
        return np.array(list(columns)).T

    def _inner(self, parameters: Array) -> Array:
        """With parameters that go by a label, a row for each of the solver's snapshots."""
        if not self.strata.by:
            return parameters
        inputs = self.experiment.everywhere(parameters)
        names = self.every.experiment.population.fitted
        rows = np.column_stack([np.broadcast_to(inputs[name], self._shape[0]) for name in names])
        return rows.repeat(self._shape[1], axis=0)


def ensemble_of_strata(
    experiment: Experiment, sensitivity: str = "pathwise", baseline: bool = False
) -> Ensemble:
    """For an experiment with neither windows nor weights."""
    kind = StratifiedEnsemble if experiment.population.strata else ensemble_of_paths
    return kind(experiment, sensitivity, baseline)
