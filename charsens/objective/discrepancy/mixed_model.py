"""The misses as a linear mixed model, with the covariance V = V_sampling + Σ τⱼ² Kⱼ.

Each Kⱼ is one way in which groups, tubes or the model can be off (components.py), and its τⱼ is
estimated by REML. The same V gives the weights and the intervals.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from charsens.arrays import Array
from charsens.data.dataset import Form, Snapshot
from charsens.expressions.graph import CONDITIONS, ordered
from charsens.models.switches import JUMPING
from charsens.objective.discrepancy import subspace
from charsens.objective.discrepancy.alignment import aligned, shifts_of
from charsens.objective.discrepancy.components import Component, components_of, estimated
from charsens.objective.discrepancy.perturbations import Perturbations, perturbations
from charsens.objective.discrepancy.pooling import Pooling
from charsens.objective.discrepancy.reml import Variances
from charsens.objective.discrepancy.tubes import Tubes
from charsens.objective.problem import Problem
from charsens.objective.sampling_errors import unresolved_share
from charsens.objective.weights import (
    RARE,
    ROWS_FOR_ERRORS,
    ROWS_FOR_REST,
    ROWS_FOR_WEIGHTS,
    floored,
    spreads,
    whitening,
)
from charsens.results.assessment import Aspect, Source
from charsens.results.targets import Excess, Targets
from charsens.results.whitening import Whitening, diagonal_blocks, matrix_power

# A location with the variance σ² is looked at up to 2σ away, where it moves the spread by
# (2σ)²/√2. The weights allow for that, or they would hold the estimate where it was aligned.
_CURVATURE = 8.0
_CHANCE = 2.0  # standard deviations of a χ² variable, within which the shape counts as right
# Multiples of an initial sample's unresolved share: the metric's ridge, and the noise that
# snapshots do not share. Its noise outside the subspace is allowed the third times its nominal
# size. `make coverage` has a row for these.
_COARSER, _UNSHARED, _REST_ALLOWANCE = 3, 0.25, 2
# The share of a shape's miss that counts in the spread. Set on the skewed row of `make coverage`.
_INTO_SPREAD = 0.125
_WIDER = 2  # times a feature's variance in the model, beyond which that in the data counts too
_FOR_SLOPES = 1024  # particles; Sobol points in this number know a slope to under 1%


class Noise(NamedTuple):
    """Of the model's own moments. Each table is snapshots × features × draws."""

    ensemble: Array  # its covariance is the sum of the draws' outer products
    initial_sample: tuple[Array, Array] | None  # and this one's that of these two tables


@dataclass(frozen=True)
class Geometry:
    """What the model at one point says of the features."""

    space: subspace.Subspace
    moves: Perturbations | None  # None for a table of moments
    row_covariance: Array  # whitened


def geometry_at(
    problem: Problem, targets: Targets, jacobian: Array, model: Array | None
) -> Geometry:
    """The metric is the model's scatter, so every family of features aims at the same estimate."""
    assert problem.data
    experiment, data, frame = problem.experiment, problem.data.snapshots, targets.frame
    if model is None:
        weights = whitening(diagonal_blocks(np.nan_to_num(targets.errors) ** 2), "diagonal")
        space = subspace.of_table(weights, targets.values)
        return Geometry(space, None, space.axes)
    both = spreads(experiment, data, model, frame)
    own, rows = both.model_covariance(), np.reshape(problem.data.rows, (-1, 1, 1))
    metric, many = both.for_weights(), experiment.features.adaptive
    regular = metric.for_many_features(wary=False) if many else metric.model_covariance()
    if len(experiment.sample):
        # The model's scatter and slopes are then those of a few rows, and must not be read finely.
        # The data's helps only in a large snapshot: weights from a small one shrink a spread.
        own = both.row_covariance(ROWS_FOR_WEIGHTS)
        ridge = _COARSER * unresolved_share(experiment) + RARE / rows[:, 0]
        regular = metric.row_covariance(ROWS_FOR_WEIGHTS) + diagonal_blocks(
            np.diagonal(regular, 0, 1, 2) * ridge
        )
    # Where the rows reach and the model does not, its scatter would give them any weight at all.
    seen = both.data.squares / np.maximum(both.data.counts - 1 + ROWS_FOR_ERRORS, 1)
    regular = regular + diagonal_blocks(
        np.maximum(seen - _WIDER * np.diagonal(regular, 0, 1, 2), 0)
    )
    weights = whitening(rows * both.of_means(floored(experiment, regular)), "optimal")
    few = model if len(experiment.sample) else model[..., :_FOR_SLOPES]
    moves = perturbations(experiment, data, few, frame)
    whitened = weights.blocks @ (rows * both.of_means(own)) @ weights.blocks.transpose(0, 2, 1)
    return Geometry(subspace.of_rows(weights, moves, jacobian), moves, whitened)


@dataclass(frozen=True)
class MixedModel:
    problem: Problem
    sampled: Targets  # with the weights of sampling alone
    tubes: Tubes
    geometry: Geometry
    mean: Array  # the model's moments, and their Jacobian
    jacobian: Array
    sizes: Array  # of the parameters
    noise: Noise
    data: Sequence[Snapshot]  # the rows behind the tubes

    def with_tubes_aligned(self) -> "MixedModel":
        """Features that jump are left as they are, since a shift can carry an atom across."""
        experiment, moves = self.problem.experiment, self.geometry.moves
        if not moves or any(
            own.op in (*JUMPING, *CONDITIONS) for own in ordered(experiment.features.values)
        ):
            return self
        shifts = shifts_of(self.tubes, self.space, self.misses)
        data, tubes = aligned(experiment, self.data, self.tubes, self.sampled.frame, shifts, moves)
        if self.tubes.groups is None:
            data = [replace(own, values=new.values) for own, new in zip(self.data, data)]
        lost = np.isnan(tubes.means) != np.isnan(self.tubes.means)
        return self if lost.any() else replace(self, tubes=tubes, data=data)

    @property
    def space(self) -> subspace.Subspace:
        return self.geometry.space

    @property
    def is_of_curves(self) -> bool:
        return any(own.form is Form.DENSITY for own in self.data)

    @cached_property
    def rows(self) -> Array:
        return np.add.reduceat(self.tubes.rows, self.tubes.starts)

    @cached_property
    def _whitened_misses(self) -> Array:
        own = self.tubes.snapshots
        misses = np.nan_to_num(self.tubes.means - self.mean[own])
        return np.asarray(np.einsum("tkf,tf->tk", self.space.whitening.blocks[own], misses))

    @cached_property
    def misses(self) -> Array:
        """Tubes × axes: the data less the model."""
        axes = self.space.axes[self.tubes.snapshots]
        return np.asarray(np.einsum("tfa,tf->ta", axes, self._whitened_misses))

    @cached_property
    def rest_of_misses(self) -> Array:
        """Tubes × features: what the axes leave of them."""
        axes = self.space.axes[self.tubes.snapshots]
        return np.asarray(self._whitened_misses - np.einsum("tfa,ta->tf", axes, self.misses))

    @cached_property
    def slopes(self) -> Array:
        return np.asarray(self.space.reduction @ np.nan_to_num(self.jacobian))

    @cached_property
    def rest_variance(self) -> Array:
        """For each snapshot: the sum of one row's variances outside the subspace."""
        return np.asarray((self.space.rest * self.geometry.row_covariance).sum(axis=(1, 2)))

    @cached_property
    def rest_noise(self) -> Array:
        """And that of the model's own moments."""
        to_rest = self.space.rest @ self.space.whitening.blocks
        noise = np.square(to_rest @ self.noise.ensemble).sum(axis=(1, 2))
        if count := len(self.problem.experiment.sample):
            noise += _REST_ALLOWANCE * self.rest_variance / count
        return np.asarray(noise)

    @cached_property
    def shape_variance(self) -> float:
        """By the method of moments, from the rest. It is taken to hold for every shape."""
        squares = np.square(self.tubes.pooled(self.rest_of_misses)).sum(axis=1)
        excess = self.rows @ (squares - self.rest_noise) - self.rest_variance.sum()
        freedom = self.rest_variance.sum()
        shows = freedom > 1 and excess > _CHANCE * np.sqrt(2 * freedom)
        return float(excess / (self.rows @ self.rest_variance)) if shows else 0.0

    @cached_property
    def ensemble_blocks(self) -> Array:
        """A few replicates show how large its noise is, but not where it points."""
        variances = np.square(self.space.reduction @ self.noise.ensemble).sum(axis=2)
        return diagonal_blocks(variances + self._unresolved)

    @property
    def _unresolved(self) -> float:
        """The variance of an initial sample's noise that need not be the same in all snapshots."""
        experiment = self.problem.experiment
        return _UNSHARED * unresolved_share(experiment) / max(len(experiment.sample), 1)

    @cached_property
    def initial_factor(self) -> Array:
        """Snapshots × axes × effects: the root of an initial sample's covariance."""
        shape = self.space.used.shape
        if not self.noise.initial_sample:
            return np.zeros((*shape, 0))
        first, second = (
            (self.space.reduction @ half).reshape(-1, half.shape[2])
            for half in self.noise.initial_sample
        )
        variances, axes = np.linalg.eigh((first @ second.T + second @ first.T) / 2)
        return np.asarray((axes * np.sqrt(np.maximum(variances, 0))).reshape(*shape, -1))

    @cached_property
    def _shape_blocks(self) -> Array:
        return np.asarray(self.shape_variance * _squared(self.space.shape))

    @cached_property
    def _spread_factor(self) -> Array:
        """Snapshots × axes × columns. Laws of different shapes have no one spread in common, and
        what the features take for it errs alike in all snapshots.
        """
        return np.asarray(_INTO_SPREAD * np.sqrt(self.shape_variance) * self.space.spread)

    @cached_property
    def components(self) -> list[Component]:
        observed = self.problem.experiment.measured if self.geometry.moves else []
        named = dict(zip(self.problem.parameters.named, self.sizes))
        return components_of(self.tubes, self.space, observed, named, self.slopes)

    @cached_property
    def variances(self) -> Variances:
        series = np.unique(self.problem.experiment.known, axis=0, return_inverse=True)[1].ravel()
        known = (self.ensemble_blocks + self._shape_blocks, self.initial_factor)
        found = estimated(
            self.components, self.tubes, self.space.used, series, self.misses, self.slopes, known
        )
        return self._with_unseen_locations(found) if self.components else found

    def _with_unseen_locations(self, found: Variances) -> Variances:
        """The parameters can absorb nearly any miss in the locations if those are no more than
        they, and at times if they are a few more. That miss is then taken to be as large as the
        model's largest in a spread or a shape.
        """
        of_model = np.array(
            [own.source in (Source.MODEL, Source.MISSES) for own in self.components]
        )
        aspects = np.array([own.aspect.value for own in self.components])
        seen = found.values[of_model & np.isin(aspects, [Aspect.SPREAD.value, Aspect.SHAPE.value])]
        few = self.space.location.any(axis=1).sum() <= len(self.problem.parameters.named)
        unseen = of_model & (aspects == Aspect.LOCATION.value) & (few | found.absorbed)
        least = np.where(unseen, seen.max(initial=self.shape_variance), 0)
        return replace(found, values=np.maximum(found.values, least))

    @cached_property
    def pooling(self) -> Pooling:
        return Pooling(self.tubes, self.space.axes.shape[2], self.components, self.variances.values)

    @cached_property
    def _sampling_blocks(self) -> Array:
        return np.asarray(np.eye(self.pooling.axes) / self.rows[:, None, None])

    @cached_property
    def _blocks(self) -> Array:
        """The covariance of each snapshot's targets, but for what snapshots share."""
        of_model = self.pooling.blocks_of(Source.MODEL, Source.MISSES)
        return np.asarray(self.pooling.blocks + of_model + self._shape_blocks)

    @cached_property
    def _lifting(self) -> Array:
        """Features × axes: back to the moments themselves."""
        return np.asarray(self.space.whitening.inverse_blocks @ self.space.axes)

    def with_excess(self) -> Targets:
        """The targets and weights as they were, with their error beyond sampling."""
        to_rest = self.space.whitening.inverse_blocks @ self.space.rest
        rest = to_rest @ self.geometry.row_covariance @ to_rest.transpose(0, 2, 1)
        beyond = self._blocks - self._sampling_blocks + self._unresolved * np.eye(self.pooling.axes)
        if self.is_of_curves:
            # Their error shows only in the misses, where the ensemble's noise hides as much.
            beyond = beyond + self.ensemble_blocks
        within = beyond @ self._lifting.transpose(0, 2, 1)
        blocks = self._lifting @ within + self.shape_variance * rest
        shared = np.concatenate([self.pooling.shared, self._spread_factor], axis=2)
        excess = Excess(blocks, self._lifting @ shared, self.tubes.groups is not None)
        return replace(self.sampled, excess=excess)

    def reweighted(self) -> Targets:
        """The tubes' pooled means, with weights that undo V."""
        change = self.pooling.pooled(self.misses) - self.tubes.pooled(self.misses)
        values = self.tubes.pooled(self.tubes.means) + (self._lifting @ change[..., None])[..., 0]
        return replace(self.with_excess(), values=values, whitening=self._weights())

    def _weights(self) -> Whitening:
        space, shared = self.space, np.concatenate([self.pooling.shared, self.initial_factor], 2)
        blocks = self._blocks + self.ensemble_blocks
        beyond = blocks + _squared(shared) - self._sampling_blocks
        location = (space.location * (beyond @ space.location)).sum(axis=1).max(axis=1)
        others = _squared(space.spread) + _squared(space.shape)
        blocks = blocks + _CURVATURE * location[:, None, None] ** 2 * others
        # The rest informs no parameter, and must not seem to through the Jacobian's noise.
        largest = np.linalg.eigvalsh(blocks + _squared(shared))[:, -1]
        rest = np.maximum(largest, self.shape_variance) + ROWS_FOR_REST / self.rows**2
        root = space.axes @ matrix_power(blocks, -0.5)
        inner = root @ space.axes.transpose(0, 2, 1) + space.rest / np.sqrt(rest)[:, None, None]
        return space.whitening.followed_by(inner).undoing(root @ shared)

    def variance_parts(self, response: Array) -> tuple[Array, Array]:
        """Of estimates that follow the targets so, as estimates × snapshots × features.

        First what each component would give them if its variance were 1, then what the shape's
        known variance does give.
        """
        whitened = self.space.whitening.inverse_blocks.transpose(0, 2, 1) @ np.moveaxis(
            response, 0, 2
        )
        within, rest = self.space.axes.transpose(0, 2, 1) @ whitened, self.space.rest @ whitened
        shape = (within * (self._shape_blocks @ within)).sum(axis=(0, 1))
        shape += self.shape_variance * (rest * (self.geometry.row_covariance @ rest)).sum((0, 1))
        shape += np.square(np.einsum("sac,sae->ce", self._spread_factor, within)).sum(axis=0)
        return self.pooling.unit_variances(within), shape


def _squared(factors: Array) -> Array:
    return np.asarray(factors @ factors.transpose(0, 2, 1))
