"""The mismatch between clouds as an objective, for equations with a few named parameters.

Each snapshot's rows are dealt into blocks, and block b of one snapshot is carried to block b of
the next. The blocks are then independent, though a snapshot serves as a target and as a start. So
the scatter of their gradients gives the score's covariance, the paths' own noise included.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from charsens.arrays import Array
from charsens.errors import ComputationError
from charsens.objective.error_model import ErrorModel
from charsens.objective.protocol import Evaluation, Objective
from charsens.results.block_low_rank import BlockLowRank
from charsens.results.flow import Rows
from charsens.transport.equations import EquationField
from charsens.transport.forecast import Flow
from charsens.transport.loss import Leg, Mismatch, leg_draws
from charsens.transport.series import Series

FEWEST_STEPS, _MOST_STEPS = 4, 256
_BLOCKS, _FEWEST_ROWS, _MOST_ROWS = 20, 5, 512  # and the rows of one
_STEP_ERROR = 1e-3  # in the data's spread
# In one dimension the curvature lies wholly in kinks, so it is taken over a finite step.
_DIFFERENCE, _FLAT = 0.02, 1e-9


def blocks_of(rows: Rows, series: Series, seed: int) -> list[list[Leg]]:
    """Where the rows have groups, a block is made of whole groups."""
    generator, ends = np.random.default_rng([seed, 4]), np.cumsum(rows.counts)[:-1]
    orders = [generator.permutation(count) for count in rows.counts]
    members = orders if rows.groups is None else np.split(rows.groups, ends)
    ranks = [np.unique(own, return_inverse=True)[1] for own in members]
    count = min(_BLOCKS, rows.counts.min() // _FEWEST_ROWS, *(own.max() + 1 for own in ranks))
    blocks = []
    for block in range(count):
        parts = [
            cloud[:, order[rank[order] % count == block][:_MOST_ROWS]]
            for cloud, order, rank in zip(series.clouds, orders, ranks)
        ]
        legs = [Leg(first, *pair) for first, pair in enumerate(pairwise(parts))]
        blocks.append([leg for leg in legs if min(leg.starts.shape[1], leg.targets.shape[1]) > 1])
    return [legs for legs in blocks if legs]


class CloudDistance(Objective[int]):
    """Its approximation is the number of steps from one snapshot to the next."""

    def __init__(
        self,
        field: EquationField,
        series: Series,
        blocks: Sequence[list[Leg]],
        seed: int,
        fixed: bool,
    ) -> None:
        self.field, self.series, self.blocks = field, series, blocks
        self._seed, self._fixed = seed, fixed

    def mismatch(self, point: Array, steps: int, blocks: Sequence[int] | None = None) -> Mismatch:
        chosen = range(len(self.blocks)) if blocks is None else blocks
        draws = [
            leg_draws(self.blocks[k], steps, np.random.default_rng([self._seed, 5, k]))
            for k in chosen
        ]
        legs = [leg for k in chosen for leg in self.blocks[k]]
        return Mismatch(self.field, self.series, point, legs, np.concatenate(draws, axis=2))

    def evaluate(
        self, point: Array, approximation: int, level: int, to_beat: float = np.inf
    ) -> Evaluation | None:
        found = self.mismatch(point, approximation)
        if not np.isfinite(value := found.distance):
            return None
        if value >= to_beat:
            return Evaluation(value, np.zeros(0), np.zeros((0, 0)))
        gradient, curvature = found.gradient(), self.curvature(point, approximation)
        if not np.isfinite(gradient.sum() + curvature.sum()):
            return None
        # Far from the answer the distance is not convex.
        sizes = np.sqrt(np.abs(np.diag(curvature))) + _FLAT
        strengths, axes = np.linalg.eigh(curvature / np.outer(sizes, sizes))
        axes = axes * sizes[:, None]
        convex = axes * np.maximum(np.abs(strengths), _FLAT) @ axes.T
        rows = sum(leg.starts.shape[1] for legs in self.blocks for leg in legs)
        # Sampling alone moves the residual by about one over the root of the rows.
        return replace(
            Evaluation.of_curvature(value, gradient, convex), tolerance=0.01 / np.sqrt(rows)
        )

    def curvature(self, point: Array, steps: int) -> Array:
        """By differences of the gradient."""
        columns = []
        for shift in np.diag(_DIFFERENCE * np.maximum(np.abs(point), 0.1)):
            low, high = (self.field.within_bounds(point + sign * shift) for sign in (-1, 1))
            change = self.mismatch(high, steps).gradient() - self.mismatch(low, steps).gradient()
            columns.append(change / ((high - low).sum() or 1.0))
        return np.asarray((np.array(columns) + np.transpose(columns)) / 2)

    def block_gradients(self, point: Array, steps: int) -> Array:
        return np.array(
            [self.mismatch(point, steps, [k]).gradient() for k in range(len(self.blocks))]
        )

    def error_model(self, point: Array, approximation: int) -> ErrorModel:
        found, scores = (
            self.evaluate(point, approximation, 0),
            self.block_gradients(point, approximation),
        )
        assert found
        rows = np.linalg.solve(found.jacobian.T, (scores - scores.mean(axis=0)).T)
        count = len(scores)
        covariance = BlockLowRank.of(rows @ rows.T / (count * (count - 1)))
        return ErrorModel(covariance, covariance, freedom=count - 1.0)

    def refined(
        self, point: Array, approximation: int, level: int, checked: Array, slack: float
    ) -> int:
        steps = approximation
        while not self._fixed and steps < _MOST_STEPS:
            if Flow(self.field, point, self.series, steps).step_error() <= slack * _STEP_ERROR:
                break
            steps *= 2
        return steps

    def first_approximation(
        self, level: int, point: Array, before: int, checked: Array | None
    ) -> tuple[Array, int]:
        return point, self.refined(point, before, level, point, 100)

    def evaluate_surely(
        self, point: Array, approximation: int, level: int
    ) -> tuple[Evaluation, int]:
        if (found := self.evaluate(point, approximation, level)) is None:
            raise ComputationError(
                f"The paths diverge from the measured rows, even in {approximation} steps. Start "
                "from other values, or fit a stiff model by its moments."
            )
        return found, approximation
