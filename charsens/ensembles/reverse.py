"""Ensembles of the neural model, whose derivatives come from a reverse pass."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from charsens.arrays import Array
from charsens.ensembles.batch import Batch
from charsens.ensembles.ensemble import Ensemble, Moments
from charsens.ensembles.estimators import CROSSED, SPLIT
from charsens.ensembles.schedule import with_steps
from charsens.errors import ComputationError, InputError
from charsens.expressions.derive import has_jump, partials
from charsens.kernels.graph import Value, evaluate, symbol
from charsens.kernels.memory import aligned
from charsens.kernels.rows import BLOCK
from charsens.models.experiment import Experiment
from charsens.models.features import tabulate
from charsens.models.neural import Network
from charsens.results.course import Resolution
from charsens.results.targets import Targets
from charsens.solver import network
from charsens.solver.program import DIVERGED
from charsens.solver.segments import Segment

_TAPE_BYTES = 2**26
_PIECE = 4096


class _Piece(NamedTuple):
    """Consecutive particles of a batch, solved forward. The tapes last until the next piece is solved."""

    individuals: dict[str, Any]
    states: Array  # snapshots × states × particles
    tapes: Array


class ReverseEnsemble(Ensemble):
    def __init__(self, experiment: Experiment, sensitivity: str, baseline: bool = False) -> None:
        super().__init__(experiment, sensitivity, baseline)
        self._nets: dict[Resolution, network.Net] = {}
        self._tapes = {True: np.ones((0, 0, 0, 0)), False: np.ones((0, 0, 0, 0))}

    def moments(
        self, parameters: Array, batch: Batch, resolution: Resolution, targets: Targets, derivatives: bool = True
    ) -> Moments:
        shape = targets.values.shape
        diverged, sums, squares = np.zeros(shape[0]), np.zeros(shape), np.zeros(shape)
        jacobian = np.zeros((*shape, len(parameters) * derivatives))
        for piece in self._pieces(parameters, batch, resolution, derivatives, 256 if derivatives else _PIECE):
            diverged += (~(np.abs(piece.states).sum(axis=1) < DIVERGED)).sum(axis=1)
            values = self._table(self.features_of_state, piece, targets)
            sums, squares = sums + values.sum(axis=2), squares + (values * values).sum(axis=2)
            if derivatives:
                rows = self._pull_back(parameters, resolution, piece, self._slopes(piece, targets), sums.size)
                jacobian += rows.reshape(jacobian.shape)
        mean = sums / batch.particles
        variance = np.maximum(squares / batch.particles - mean * mean, 0.0)
        return Moments(batch.particles, diverged, mean, variance, jacobian / batch.particles)

    def gradient(
        self, parameters: Array, batch: Batch, resolution: Resolution, targets: Targets, estimator: int
    ) -> tuple[float, Array]:
        count, gradient, mean = batch.particles, np.zeros(len(parameters)), None
        for piece in self._pieces(parameters, batch, resolution, taped=True):
            values = self._table(self.features_of_state, piece, targets)
            if mean is None and estimator != SPLIT and values.shape[2] == count:
                mean = values.mean(axis=2)
            elif mean is None:
                source = batch._replace(stream=batch.stream + (estimator == SPLIT))
                mean = self.moments(parameters, source, resolution, targets, derivatives=False).mean
            # Crossing gives each particle the misfit of all the others.
            others = (count * mean[..., None] - values) / (count - 1) if estimator == CROSSED else mean[..., None]
            pull = (targets.weights[..., None] * (others - targets.values[..., None]))[:, :, None] / count
            cotangent = np.where(targets.present[..., None, None], pull * self._slopes(piece, targets), 0.0)
            gradient += self._pull_back(parameters, resolution, piece, cotangent.sum(axis=1, keepdims=True), 1)[0]
        return (targets.loss(mean) if mean is not None and np.isfinite(gradient.sum()) else np.nan), gradient

    def states(self, parameters: Array, batch: Batch, resolution: Resolution) -> Array:
        return np.concatenate([piece.states for piece in self._pieces(parameters, batch, resolution, False)], axis=2)

    def compile(self) -> None:
        if has_jump(self._feature_slopes):
            raise InputError('features: the neural model needs continuous features. Use features.family = "cdf".')

    @cached_property
    def _feature_slopes(self) -> list[Value]:
        rows = partials(self.features_of_state, [symbol(name) for name in self.experiment.population.states])
        return [slope for by_state in zip(*rows) for slope in by_state]

    def _slopes(self, piece: _Piece, targets: Targets) -> Array:
        """Snapshots × features × states × particles."""
        return self._table(self._feature_slopes, piece, targets).reshape(*targets.values.shape, *piece.states.shape[1:])

    def _table(self, values: list[Value], piece: _Piece, targets: Targets) -> Array:
        """Snapshots × values × particles, with all snapshots evaluated at once."""
        experiment, population = self.experiment, self.experiment.population
        inputs = piece.individuals | experiment.snapshot_inputs(0) | {"t": experiment.times[:, None]}
        inputs |= experiment.features.frame_inputs(targets.frame.T[..., None])
        inputs |= dict(zip(population.states, piece.states.transpose(1, 0, 2)))
        table = np.empty((len(piece.states), len(values), piece.states.shape[2]))
        for index, result in enumerate(evaluate(values, inputs)):
            table[:, index] = result
        return table

    def _pieces(
        self, parameters: Array, batch: Batch, resolution: Resolution, taped: bool, most: int = _PIECE
    ) -> Iterator[_Piece]:
        experiment, net = self.experiment, self._net(resolution)
        stages, *rest = network.tape_shape(net)
        shape = (stages if taped else 1, *rest)
        if 8 * math.prod(shape) > 16 * _TAPE_BYTES:
            raise ComputationError(
                f"The reverse pass through {len(net.steps):,} steps of this network needs too much memory. "
                "Raise solver.dt, lower fit.step so that the field stays gentle, or use a smaller network."
            )
        size = min(most, BLOCK * max(2, _TAPE_BYTES // (8 * math.prod(shape))))
        for first in range(0, batch.particles, size):
            count = min(size, batch.particles - first)
            # No expression can name a weight, so none is handed over.
            individuals = self.individuals(parameters[:0], batch, first, count)
            starts = _in_blocks(
                tabulate(experiment.population.initial, individuals | experiment.snapshot_inputs(0), count)
            )
            if self._tapes[taped].shape[1:] != shape or len(self._tapes[taped]) < len(starts):
                self._tapes[taped] = aligned(len(starts) * math.prod(shape)).reshape(-1, *shape)
                self._tapes[taped].fill(1.0)
            tapes = self._tapes[taped][: len(starts)]
            states = network.solve(net, parameters, starts, tapes)
            self.solves += count
            yield _Piece(individuals, np.moveaxis(states, 0, 2).reshape(*states.shape[1:3], -1)[..., :count], tapes)

    def _pull_back(self, parameters: Array, resolution: Resolution, piece: _Piece, slopes: Array, rows: int) -> Array:
        return network.pull_back(
            self._net(resolution), parameters, piece.tapes, _in_blocks(slopes.swapaxes(0, 1)), rows
        )

    def _net(self, resolution: Resolution) -> network.Net:
        if resolution not in self._nets:
            field = self.experiment.population.field
            assert isinstance(field, Network)
            segments = with_steps(self.timeline, resolution)
            counts = segments[:, Segment.STEPS].astype(np.int64)
            steps = np.repeat(segments[:, Segment.STEP], counts)
            self._nets[resolution] = network.describe(field.sizes, steps, np.cumsum(counts))
        return self._nets[resolution]


def _in_blocks(table: Array) -> Array:
    """Cuts the last axis into whole blocks, padded with zeros, and puts the blocks first."""
    padded = np.zeros((*table.shape[:-1], -(-table.shape[-1] // BLOCK) * BLOCK))
    padded[..., : table.shape[-1]] = table
    return np.ascontiguousarray(np.moveaxis(padded.reshape(*table.shape[:-1], -1, BLOCK), -2, 0))
