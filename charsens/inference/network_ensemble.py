"""Ensembles of the neural model, whose derivatives come from a reverse pass."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from charsens.arrays import Array
from charsens.errors import InputError
from charsens.expressions.derive import has_jump, partials
from charsens.inference.ensemble import Ensemble, Moments
from charsens.inference.estimators import CROSSED, SPLIT
from charsens.inference.experiment import Batch, Experiment, Resolution
from charsens.inference.features import tabulate
from charsens.inference.schedule import with_steps
from charsens.inference.targets import Targets
from charsens.kernels import network, threads
from charsens.kernels.graph import Value, evaluate, symbol
from charsens.kernels.network import BLOCK
from charsens.kernels.steppers import Segment
from charsens.models.neural import Network
from charsens.models.program import DIVERGED


class _Piece(NamedTuple):
    """Consecutive particles of a batch, solved forward."""

    individuals: dict[str, Any]
    starts: Array  # blocks × states × lanes
    states: Array  # snapshots × states × particles


class NetworkEnsemble(Ensemble):
    def __init__(self, experiment: Experiment, sensitivity: str, baseline: bool = False) -> None:
        super().__init__(experiment, sensitivity, baseline)
        self._nets: dict[tuple[Resolution, int], tuple[network.Net, Array]] = {}

    def moments(
        self,
        parameters: Array,
        batch: Batch,
        resolution: Resolution,
        targets: Targets,
        derivatives: bool = True,
    ) -> Moments:
        shape = targets.values.shape
        diverged, sums, squares = np.zeros(shape[0]), np.zeros(shape), np.zeros(shape)
        jacobian = np.zeros((*shape, len(parameters) * derivatives))
        for piece in self._pieces(parameters, batch, resolution, 256 if derivatives else 4096):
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
        count, pieces = batch.particles, list(self._pieces(parameters, batch, resolution, 4096))
        if estimator == SPLIT:
            other = batch._replace(stream=batch.stream + 1)
            mean = self.moments(parameters, other, resolution, targets, derivatives=False).mean
        else:
            values = [self._table(self.features_of_state, piece, targets) for piece in pieces]
            mean = sum(table.sum(axis=2) for table in values) / count
        gradient = np.zeros(len(parameters))
        for index, piece in enumerate(pieces):
            # Crossing gives each particle the misfit of all the others.
            others = (
                (count * mean[..., None] - values[index]) / (count - 1)
                if estimator == CROSSED
                else mean[..., None]
            )
            pull = (targets.weights[..., None] * (others - targets.values[..., None]))[:, :, None] / count
            cotangent = np.where(targets.present[..., None, None], pull * self._slopes(piece, targets), 0.0)
            gradient += self._pull_back(
                parameters, resolution, piece, cotangent.sum(axis=1, keepdims=True), 1
            )[0]
        return (targets.loss(mean) if np.isfinite(gradient.sum()) else np.nan), gradient

    def states(self, parameters: Array, batch: Batch, resolution: Resolution) -> Array:
        return np.concatenate(
            [piece.states for piece in self._pieces(parameters, batch, resolution, 4096)], axis=2
        )

    def compile(self) -> None:
        if has_jump(self._feature_slopes):
            raise InputError(
                'features: the neural model needs continuous features. Use features.family = "cdf".'
            )

    @cached_property
    def _feature_slopes(self) -> list[Value]:
        rows = partials(self.features_of_state, [symbol(name) for name in self.experiment.population.states])
        return [slope for by_state in zip(*rows) for slope in by_state]

    def _slopes(self, piece: _Piece, targets: Targets) -> Array:
        """Snapshots × features × states × particles."""
        return self._table(self._feature_slopes, piece, targets).reshape(
            *targets.values.shape, *piece.states.shape[1:]
        )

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

    def _pieces(self, parameters: Array, batch: Batch, resolution: Resolution, size: int) -> Iterator[_Piece]:
        experiment = self.experiment
        for first in range(0, batch.particles, size):
            count = min(size, batch.particles - first)
            # No expression can name a weight, so none is handed over.
            individuals = self.individuals(parameters[:0], batch._replace(particles=count), first)
            inputs = individuals | experiment.snapshot_inputs(0)
            starts = _in_blocks(tabulate(experiment.population.initial, inputs, count))
            nothing = np.empty((len(starts), 0, 0, 0, BLOCK))
            states = self._solve(parameters, resolution, starts, nothing, 0)[0]
            self.solves += count
            flat = np.moveaxis(states, 0, 2).reshape(*states.shape[1:3], -1)
            yield _Piece(individuals, starts, flat[..., :count])

    def _pull_back(
        self, parameters: Array, resolution: Resolution, piece: _Piece, slopes: Array, rows: int
    ) -> Array:
        cotangents = _in_blocks(slopes.transpose(1, 0, 2, 3))
        return self._solve(parameters, resolution, piece.starts, cotangents, rows)[1].sum(axis=0)

    def _solve(
        self, parameters: Array, resolution: Resolution, starts: Array, cotangents: Array, rows: int
    ) -> tuple[Array, Array]:
        threads.check_stop()
        net, tapes = self._net(resolution)
        states = np.empty((len(starts), len(net.arrivals), *starts.shape[1:]))
        gradients = np.zeros((len(starts), rows, len(parameters)))
        with threads.team(len(starts)) as size:
            network.solve_on_team(net, parameters, starts, tapes[:size], states, cotangents, gradients)
        return states, gradients

    def _net(self, resolution: Resolution) -> tuple[network.Net, Array]:
        key = (resolution, threads.available())
        if key not in self._nets:
            field = self.experiment.population.field
            assert isinstance(field, Network)
            segments = with_steps(self.timeline, resolution)
            counts = segments[:, Segment.STEPS].astype(np.int64)
            net = network.describe(
                field.sizes, np.repeat(segments[:, Segment.STEP], counts), np.cumsum(counts)
            )
            self._nets = {key: (net, network.allocate_tapes(net, key[1]))}
        return self._nets[key]


def _in_blocks(table: Array) -> Array:
    """Cuts the last axis into whole blocks, padded with zeros, and puts the blocks first."""
    padded = np.zeros((*table.shape[:-1], -(-table.shape[-1] // BLOCK) * BLOCK))
    padded[..., : table.shape[-1]] = table
    return np.ascontiguousarray(np.moveaxis(padded.reshape(*table.shape[:-1], -1, BLOCK), -2, 0))
