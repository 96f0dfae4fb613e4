"""Ensembles of particles with weights W, whose moments are ratios of sums.

μ = E[W φ]/E[W], and ∂μ = (∂E[W φ] − μ ∂E[W])/E[W]. The ensemble below takes W φ and W as plain
features, so it gives both with any sensitivity, and with the flux across the edge of a gate.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import TypeAlias, TypeVar

import numpy as np

from charsens.arrays import Array
from charsens.ensembles.batch import Batch, Stream
from charsens.ensembles.ensemble import Ensemble, Moments
from charsens.ensembles.importance import (
    ENOUGH_EFFECTIVE,
    MOST_ROUNDS,
    PILOT,
    effective_count,
    next_tilt,
)
from charsens.ensembles.stratified import ensemble_of_strata
from charsens.errors import DivergenceError
from charsens.expressions.graph import ONE, Value, apply, equal, select, symbol, total
from charsens.features.feature_set import SIZE, SIZE_FEATURE
from charsens.models.experiment import Experiment
from charsens.models.population import Population, draw_symbol
from charsens.models.strata import component_name
from charsens.models.weighting import WEIGHT, held, likelihood_ratio, tilt_names, times_weight
from charsens.results.targets import Targets, unweighted
from charsens.results.trace import Resolution

_Result = TypeVar("_Result")
# Snapshots × normal draws × (shift, scale), as bytes so that it can be a key. None for no tilt.
_Tilt: TypeAlias = bytes | None
_IF_NONE_IS_SEEN = 4096  # particles, where a smaller batch has no weight at all
# A sample is drawn from a pool with so many times as many effective particles, and at most so many
# values. Independent rows need the second, so that few are drawn twice.
_SPARE, _SPARE_IF_INDEPENDENT, _POOL_VALUES = 1, 4, 2**24
_GOLDEN = 0.6180339887498949


class WeightedEnsemble(Ensemble):
    def __init__(self, experiment: Experiment, sensitivity: str, baseline: bool = False) -> None:
        super().__init__(experiment, sensitivity, baseline)
        population = experiment.population
        self._normal = tuple(i for i, kind in enumerate(population.draws) if kind == "normal")
        self._means = np.array([own is not SIZE_FEATURE for own in experiment.features.values])
        self._sums = lru_cache(4 * MOST_ROUNDS)(self._ensemble_of_sums)
        self._adapted = lru_cache(4)(self._adapt)
        # The solver's plans are kept by their targets, so these must be the same objects each time.
        self._for_sums = lru_cache(4)(self._targets_of_sums)
        self.plain = self._ensemble_of_sums(None)

    def compile(self) -> None:
        self.plain.compile()

    @property
    def follows_paths(self) -> bool:
        return self.plain.follows_paths

    @property
    def stiff(self) -> bool:
        return self.plain.stiff

    def _moments(
        self,
        parameters: Array,
        batch: Batch,
        resolution: Resolution,
        targets: Targets,
        derivatives: bool,
    ) -> Moments:
        where = (parameters, batch, resolution, targets, derivatives)
        found, effective = self._ratios(None, *where)
        if effective.min() < ENOUGH_EFFECTIVE and not found.diverged.any():
            if tilt := self._adapted(parameters.tobytes(), batch.seed, resolution)[0]:
                found, effective = self._ratios(tilt, *where)
            if not effective.all() and batch.particles < _IF_NONE_IS_SEEN:
                more = batch._replace(particles=_IF_NONE_IS_SEEN)
                found = self._ratios(tilt, parameters, more, resolution, targets, derivatives)[0]
        return found

    def _ratios(
        self,
        tilt: _Tilt,
        parameters: Array,
        batch: Batch,
        resolution: Resolution,
        targets: Targets,
        derivatives: bool,
    ) -> tuple[Moments, Array]:
        """Also each snapshot's effective share, which is 0 where there is no weight."""
        inner, own, count = self._inner(tilt), self._for_sums(targets), int(self._means.sum())
        inner.spread = self.spread
        sums = self._counted(inner, inner.moments(parameters, batch, resolution, own, derivatives))
        mean, variance = np.empty((2, *targets.values.shape))
        jacobian = np.empty((*mean.shape, sums.jacobian.shape[2]))
        with np.errstate(all="ignore"):
            mass = np.where(sums.not_finite(own)[:, count], np.nan, sums.mean[:, count])[:, None]
            ratios, slopes = sums.mean / mass, sums.jacobian[:, : count + 1] / mass[..., None]
            effective = 1 / (sums.variance[:, -1:] / mass**2 + ratios[:, -1:] ** 2)
            means, of_mass = ratios[:, :count], slopes[:, count:]
            mean[:, self._means], mean[:, ~self._means] = means, np.log(mass)
            variance[:, self._means] = np.maximum(ratios[:, count + 1 : -1] - means**2, 0)
            variance[:, ~self._means] = np.maximum(1 / effective - 1, 0)
            jacobian[:, self._means] = slopes[:, :count] - means[..., None] * of_mass
            jacobian[:, ~self._means] = of_mass
        effective = np.where(mass == 0, 0.0, np.nan_to_num(effective, nan=1.0)).ravel()
        found = replace(sums, mean=mean, variance=variance, jacobian=jacobian, effective=effective)
        return found, effective

    def states(
        self, parameters: Array, batch: Batch, resolution: Resolution, part: range | None = None
    ) -> Array:
        return self._counted(self.plain, self.plain.states(parameters, batch, resolution, part))

    def samples(
        self, parameters: Array, batch: Batch, resolution: Resolution, names: Sequence[str | Value]
    ) -> Array:
        """By systematic resampling of a larger pool. NaN in a snapshot that has no weight."""
        experiment, population = self.experiment, self.experiment.population
        tilt, effective = self._adapted(parameters.tobytes(), batch.seed, resolution)
        wanted = (_SPARE if batch.sobol else _SPARE_IF_INDEPENDENT) / effective
        values = len(experiment.times) * (len(population.states) + len(population.observables))
        factor = np.clip(2 * wanted, 1, max(_POOL_VALUES / (values * batch.particles), 1))
        pool = batch._replace(particles=batch.particles << int(np.log2(factor)))
        inner = self._inner(tilt)
        weight = _weight_of(inner.experiment.population)
        columns = [weight, *experiment.observed[:1], *(weight if n == SIZE else n for n in names)]
        tables = self._counted(inner, inner.observations(parameters, pool, resolution, columns))
        found = np.full((len(tables), len(names), batch.particles), np.nan)
        for rows, table in zip(found, tables):
            if 0 < (mass := table[0].mean()) < np.inf:
                chosen = _resampled(table[0], table[1] if batch.sobol else None, batch.particles)
                rows[:] = table[-len(names) :, chosen]
                rows[[name == SIZE for name in names]] = mass
        return found

    def slope_squares(
        self, parameters: Array, batch: Batch, resolution: Resolution, targets: Targets
    ) -> Array | None:
        """None under a tilt, where `degenerate-weights` judges the tails."""
        if self._adapted(parameters.tobytes(), batch.seed, resolution)[0]:
            return None
        own, plain = self._for_sums(targets), self.plain
        mass = plain.moments(parameters, batch, resolution, own, False).mean[:, self._means.sum()]
        squares = self._counted(plain, plain.slope_squares(parameters, batch, resolution, own))
        return None if squares is None else squares / (mass[:, None] ** 2 + 1e-300)

    def failure(self, moments: Moments, targets: Targets, advice: str) -> DivergenceError:
        lost = ~np.isfinite(moments.mean).any(axis=1)
        if moments.effective is None or moments.diverged.any() or moments.fault or not lost.any():
            return super().failure(moments, targets, advice)
        time = self.experiment.times[lost.argmax()]
        if moments.effective[lost.argmax()] == 0:
            return DivergenceError(
                f"None of the model's individuals is seen at t = {time:g}: all have died, have yet "
                "to enter, or lie outside [detection] or the classes. Check those, and the "
                "parameters' start."
            )
        return DivergenceError(
            f"The weights at t = {time:g} are negative, undefined or beyond 1e150, or no feature "
            "is defined there. Check model.growth, offspring and detection.weight. A rate of "
            "growth that all share can be left out, unless model.size is set."
        )

    def _adapt(self, point: bytes, seed: int, resolution: Resolution) -> tuple[_Tilt, float]:
        """The tilt, and the least effective share of any snapshot that has weight under it."""
        parameters, batch = np.frombuffer(point).copy(), Batch(PILOT, seed, Stream.PILOT)
        untilted = np.tile([0.0, 1.0], (len(self.experiment.times), len(self._normal), 1))
        tilt, best, most = untilted, untilted.copy(), np.zeros(len(untilted))
        for turn in range(MOST_ROUNDS):
            inner = self._inner(tilt.tobytes() if turn else None)
            columns = [_weight_of(inner.experiment.population), *map(draw_symbol, self._normal)]
            pilot = self._counted(inner, inner.observations(parameters, batch, resolution, columns))
            shares = effective_count(pilot[:, 0]) / PILOT
            if not turn:
                wanting = shares < ENOUGH_EFFECTIVE
            # A tilt must earn its solve: noise alone can make a share seem a little larger.
            better = shares > (2 if (best == untilted).all() else 1) * most
            best[better], most[better] = tilt[better], shares[better]
            before, tilt = tilt, tilt.copy()
            for index in np.flatnonzero(wanting) if self._normal else ():
                tilt[index] = next_tilt(before[index], pilot[index, 0], pilot[index, 1:])
            if (tilt == before).all():
                break
        least = float(most[most > 0].min(initial=1.0)) if most.any() else 1 / PILOT
        return None if (best == untilted).all() else best.tobytes(), least

    def _inner(self, tilt: _Tilt) -> Ensemble:
        return self._sums(tilt) if tilt else self.plain

    @cached_property
    def _tilted(self) -> Population:
        population = self.plain.experiment.population
        names = (name for index in self._normal for name in tilt_names(index))
        return replace(population, known=(*population.known, *names), tilted=self._normal)

    def _ensemble_of_sums(self, tilt: _Tilt) -> Ensemble:
        """Its features are each W φ, W, each W φ², and last one whose square gives Σ W²."""
        experiment, features, known = (
            self.experiment,
            self.experiment.features,
            self.experiment.known,
        )
        if tilt:
            population = self._tilted
            known = np.hstack([known, np.frombuffer(tilt).reshape(len(known), -1)])
        else:
            population = experiment.population
            observables = population.observables | {WEIGHT: population.weight or ONE}
            population = replace(population, observables=observables, weight=None)
        # By its name, since in a feature a state's own name may mean an observable.
        weight = symbol(WEIGHT) * _likelihood_ratio(population)
        never_zero = population.observables[WEIGHT].op == "exp"
        own = [value for value in features.values if value is not SIZE_FEATURE]
        sums = [times_weight(weight, value, never_zero) for value in own]
        squares = [held(times_weight(weight, value * value, never_zero)) for value in own]
        values = (*sums, weight, *squares, held(weight * apply("sqrt", _share_of_kind(population))))
        features = replace(features, names=tuple(map(str, range(len(values)))), values=values)
        inner = replace(experiment, population=population, features=features, known=known)
        return ensemble_of_strata(inner, self.sensitivity)

    def _targets_of_sums(self, targets: Targets) -> Targets:
        needed, zeros = 0 * targets.values[:, self._means], np.zeros((len(targets.values), 1))
        values = np.hstack([needed, zeros, needed + np.nan, zeros + np.nan])
        return unweighted(values, values, targets.frame)

    def _counted(self, inner: Ensemble, result: _Result) -> _Result:
        self.solves, self.work = self.solves + inner.solves, self.work + inner.work
        inner.solves, inner.work = 0, 0.0
        return result


def _weight_of(population: Population) -> Value:
    """Of a particle of the ensemble of sums."""
    return population.observables[WEIGHT] * _likelihood_ratio(population)


def _likelihood_ratio(population: Population) -> Value:
    return likelihood_ratio({index: draw_symbol(index) for index in population.tilted})


def _share_of_kind(population: Population) -> Value:
    """Every kind has all the particles, so a rare one that takes over leaves them all effective."""
    share = ONE
    for index, mixture in enumerate(population.strata.mixtures if population.strata else ()):
        kind, options = symbol(component_name(index)), zip(mixture.values, mixture.weights)
        share *= total(select(equal(kind, value), own, 0.0) for value, own in options)
    return share


def _resampled(weights: Array, key: Array | None, count: int) -> Array:
    """Evenly spaced in the weights, along any `key`. So are the first few of those chosen."""
    order = np.arange(len(weights)) if key is None else np.argsort(np.nan_to_num(key))
    reached, ranks = np.cumsum(weights[order]), np.arange(count)
    places = np.argsort(np.argsort(ranks * _GOLDEN % 1))
    return np.asarray(order[np.searchsorted(reached, (places + 0.5) / count * reached[-1])])


def ensemble_at_instants(
    experiment: Experiment, sensitivity: str = "pathwise", baseline: bool = False
) -> Ensemble:
    """For an experiment with no windows."""
    kind = WeightedEnsemble if experiment.population.weight else ensemble_of_strata
    return kind(experiment, sensitivity, baseline)
