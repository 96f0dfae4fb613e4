"""Ensembles whose derivatives come from a reverse pass, which suits the many weights of a network.

A path is a chain of links: the initial law, stretches of the field, doses, and the features. Each
link maps states forward, and takes adjoints back to its inputs and to the parameters.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from charsens import limits
from charsens.arrays import Array
from charsens.ensembles.batch import Batch, Stream, first_resolution
from charsens.ensembles.ensemble import Ensemble, Moments
from charsens.ensembles.estimators import CROSSED, SPLIT
from charsens.ensembles.formula import Formula
from charsens.ensembles.network_fields import FieldWithTerms, Stretch, WholeField
from charsens.ensembles.schedule import with_steps
from charsens.errors import InputError
from charsens.expressions.derive import has_jump
from charsens.expressions.graph import ZERO, Value, evaluate, symbol
from charsens.expressions.references import TIME_NAME
from charsens.features.feature_set import tabulate
from charsens.models.experiment import Experiment
from charsens.models.noise import NOISE_STEP, in_turn, normal_symbol
from charsens.qmc.brownian import Path, Tree
from charsens.results.targets import Targets
from charsens.results.trace import Resolution
from charsens.solver.layers import Pull
from charsens.solver.program import DIVERGED
from charsens.solver.propagation import AIM
from charsens.solver.segments import Segment
from charsens.solver.statistics import Statistics

_FACTOR = symbol("dose factor")
_STIFF_STEPS = 200  # from one stop to the next, at the loosest tolerance
_PIECE, _TAPED_PIECE = 4096, 512


class _Piece(NamedTuple):
    """Consecutive particles of a batch, solved forward.

    The tapes last until the next piece is solved.
    """

    states: Array  # snapshots × states × particles
    individuals: dict[str, Any]
    # For each set of known values, its links and its snapshots in order.
    paths: list[list[Pull | int]]


class ReverseEnsemble(Ensemble):
    def __init__(self, experiment: Experiment, sensitivity: str, baseline: bool = False) -> None:
        super().__init__(experiment, sensitivity, baseline)
        population = experiment.population
        self._field = (WholeField if population.network else FieldWithTerms)(population)
        self.most_steps = limits.ADAPTIVE_STEPS // 10  # of one segment
        self._start = Formula(population.initial, population)
        self._features = Formula(self.features_of_state, population)
        states, dosing = population.state_symbols, population.dosing
        self._doses = [
            Formula(
                [y + _FACTOR * kind.shape if y is kind.target else y for y in states], population
            )
            for kind in dosing.scheduled
        ]
        diffusions = population.noise.diffusion_steps() if population.noise else []
        # Any jump in their slopes is from a kink in Stratonovich's correction.
        self._diffusions = [
            Formula([new.get(y, y) for y in states], population, jump=ZERO)
            for new in map(in_turn, (diffusions, diffusions[::-1]))
        ]

    def _moments(
        self,
        parameters: Array,
        batch: Batch,
        resolution: Resolution,
        targets: Targets,
        derivatives: bool,
    ) -> Moments:
        shape = targets.values.shape
        diverged, sums, squares = np.zeros(shape[0]), np.zeros(shape), np.zeros(shape)
        jacobian = np.zeros((*shape, len(parameters) * derivatives))
        for piece in self._pieces(parameters, batch, resolution, derivatives):
            diverged += (~(np.abs(piece.states).sum(axis=1) < DIVERGED)).sum(axis=1)
            values = self._values(piece, targets)
            sums, squares = sums + values.sum(axis=2), squares + (values * values).sum(axis=2)
            if derivatives:
                jacobian += self._pull_back(piece, self._slopes(piece, targets), apart=True)
        mean = sums / batch.particles
        variance = np.maximum(squares / batch.particles - mean * mean, 0.0)
        jacobian /= batch.particles
        return Moments(
            batch.particles, diverged, mean, variance, jacobian, Statistics.none(shape[0])
        )

    def _gradient(
        self,
        parameters: Array,
        batch: Batch,
        resolution: Resolution,
        targets: Targets,
        estimator: int,
    ) -> tuple[float, Array]:
        count, gradient, mean = batch.particles, np.zeros(len(parameters)), None
        for piece in self._pieces(parameters, batch, resolution, taped=True):
            values = self._values(piece, targets)
            if mean is None and estimator != SPLIT and values.shape[2] == count:
                mean = values.mean(axis=2)
            elif mean is None:
                source = batch._replace(stream=batch.stream + (estimator == SPLIT))
                mean = self.moments(parameters, source, resolution, targets, derivatives=False).mean
            # Crossing gives each particle the misfit of all the others.
            others = (
                (count * mean[..., None] - values) / (count - 1)
                if estimator == CROSSED
                else mean[..., None]
            )
            pull = (targets.weights[..., None] * (others - targets.values[..., None]))[
                :, :, None
            ] / count
            cotangent = np.where(
                targets.present[..., None, None], pull * self._slopes(piece, targets), 0.0
            )
            gradient += self._pull_back(
                piece, cotangent.sum(axis=1, keepdims=True), apart=False
            ).sum(axis=(0, 1))
        return (
            targets.loss(mean) if mean is not None and np.isfinite(gradient.sum()) else np.nan
        ), gradient

    def states(
        self, parameters: Array, batch: Batch, resolution: Resolution, part: range | None = None
    ) -> Array:
        return np.concatenate(
            [piece.states for piece in self._pieces(parameters, batch, resolution, False, part)],
            axis=2,
        )

    def compile(self) -> None:
        if has_jump(self._features.slopes):
            raise InputError(
                "features: a network's reverse pass needs continuous features. Use "
                'features.family = "cdf".'
            )
        if any(
            has_jump(formula.slopes)
            for formula in (self._start, *self._field.formulas, *self._doses)
        ):
            raise InputError(
                "A network's reverse pass cannot follow a step() that a fitted parameter moves. "
                "Use sigmoid()."
            )

    def _values(self, piece: _Piece, targets: Targets) -> Array:
        return self._table(self._features.values, piece, targets)

    def _slopes(self, piece: _Piece, targets: Targets) -> Array:
        return self._table(self._features.slopes, piece, targets).reshape(
            *targets.values.shape, -1, piece.states.shape[2]
        )

    def _table(self, values: Sequence[Value], piece: _Piece, targets: Targets) -> Array:
        """Snapshots × values × particles, with all snapshots evaluated at once."""
        experiment, population = self.experiment, self.experiment.population
        inputs = (
            piece.individuals
            | {TIME_NAME: experiment.times[:, None]}
            | dict(zip(population.known, experiment.known.T[..., None]))
        )
        inputs |= experiment.features.frame_inputs(targets.frame.T[..., None])
        inputs |= dict(zip(population.states, piece.states.transpose(1, 0, 2)))
        table = np.empty((len(piece.states), len(values), piece.states.shape[2]))
        for index, result in enumerate(evaluate(values, inputs)):
            table[:, index] = result
        return table

    def _pull_back(self, piece: _Piece, slopes: Array, apart: bool) -> Array:
        """From snapshots × rows × inputs × particles to snapshots × rows × parameters.

        Unless the snapshots are kept `apart`, one adjoint serves them all, and only the sum over
        them is right.
        """
        total = self._features.split(slopes.reshape(-1, *slopes.shape[2:]))[1].reshape(
            *slopes.shape[:2], -1
        )
        for path in piece.paths:
            passed: list[int] = []
            adjoints: list[Array] = []
            for link in reversed(path):
                if isinstance(link, int):
                    adjoint = slopes[link, :, : self._features.states]
                    if apart or not passed:
                        passed, adjoints = [*passed, link], [*adjoints, adjoint]
                    else:
                        adjoints = [adjoints[0] + adjoint]
                elif passed:
                    earlier, gradient = link(np.concatenate(adjoints))
                    total[passed] += gradient.reshape(len(passed), -1, total.shape[2])
                    adjoints = [earlier]
        return total

    def _pieces(
        self,
        parameters: Array,
        batch: Batch,
        resolution: Resolution,
        taped: bool,
        part: range | None = None,
    ) -> Iterator[_Piece]:
        population, line = self.experiment.population, with_steps(self.timeline, resolution)
        size = _TAPED_PIECE if taped else _PIECE
        part = part or range(batch.particles)
        for first in part[::size]:
            count = min(size, part.stop - first)
            individuals = self.individuals(parameters, batch, first, count)
            piece = _Piece(
                np.empty((len(self.experiment.times), len(population.states), count)),
                individuals,
                [],
            )
            paths = lru_cache(1)(partial(self._wiener, batch, range(first, first + count)))
            tapes = itertools.count()
            for known, begin, end in zip(line.known, line.bounds, line.bounds[1:]):
                inputs = individuals | dict(zip(population.known, known))
                inputs |= {valve.payload: 0.0 for valve in population.dosing.valves}
                state, path = tabulate(population.initial, inputs, count), list[Pull | int]()
                if population.named:
                    path.append(partial(self._start.pull, inputs))
                for segment in line.segments[begin:end]:
                    for turn, (diffusion, noise) in enumerate(
                        self._turns(segment, paths) if segment[Segment.STEPS] else ()
                    ):
                        state, pull = self._cross(
                            parameters, state, inputs, segment, turn, next(tapes) if taped else None
                        )
                        path.append(pull)
                        if diffusion:
                            at = inputs | dict(zip(population.states, state)) | noise
                            state = tabulate(diffusion.values, at, count)
                            path.append(partial(diffusion.pull, at))
                        if not taped:
                            path.clear()
                    if (dose := int(segment[Segment.DOSE])) >= 0:
                        target = population.dosing.scheduled[dose].target.payload
                        factor = segment[Segment.FACTOR]
                        if target in population.states:
                            at = (
                                inputs
                                | dict(zip(population.states, state))
                                | {TIME_NAME: segment[Segment.END], _FACTOR.payload: factor}
                            )
                            state = tabulate(self._doses[dose].values, at, count)
                            path.append(partial(self._doses[dose].pull, at))
                        else:
                            inputs = inputs | {target: inputs[target] + factor}
                    if (snapshot := int(segment[Segment.SNAPSHOT])) >= 0:
                        piece.states[snapshot] = state
                        path.append(snapshot)
                piece.paths.append(path)
            self.solves += count * len(line.known)
            yield piece

    def _wiener(self, batch: Batch, particles: range, place: int, trees: int) -> Path:
        population = self.experiment.population
        tree = Tree(len(population.draws), population.processes, place, trees)
        return Path(self.sobol_table(batch), batch.seed, int(batch.stream), particles, tree)

    def _turns(
        self, segment: Array, paths: Callable[[int, int], Path]
    ) -> Iterator[tuple[Formula | None, dict[str, Any]]]:
        """For each crossing of the segment, any diffusion that follows and what that reads."""
        diffusions, level, first, *tree = map(
            int,
            segment[
                [
                    Segment.NOISE_STEPS,
                    Segment.LEVEL,
                    Segment.FIRST_NODE,
                    Segment.TREE,
                    Segment.TREES,
                ]
            ],
        )
        if not diffusions:
            yield None, {}
        for turn in range(diffusions):
            inputs = {
                normal_symbol(j).payload: z
                for j, z in enumerate(paths(*tree).increment_at(level, first + turn))
            }
            width = segment[Segment.NOISE_STEP]
            yield (
                self._diffusions[(first + turn) % 2],
                inputs
                | {NOISE_STEP.payload: width, TIME_NAME: segment[Segment.END] + turn * width},
            )

    def _cross(
        self,
        parameters: Array,
        state: Array,
        inputs: dict[str, Any],
        segment: Array,
        turn: int,
        tape: int | None,
    ) -> tuple[Array, Pull]:
        """The states at the segment's end, and the way back if a `tape` is named.

        The reverse pass needs one step for all, so the steps are made as many as the hardest
        particle needs.
        """
        tolerance, noisy = segment[Segment.TOLERANCE], self.experiment.population.noise
        steps = max(int(segment[Segment.STEPS]), 2 * int(tolerance > 0 and not noisy))
        start, end = segment[[Segment.START, Segment.END]] + turn * segment[Segment.NOISE_STEP]
        while True:
            stretch = Stretch(float(start), float(end), steps, bool(tolerance))
            new, error, pull = self._field.cross(parameters, state, inputs, stretch, tape)
            if error <= tolerance:
                return new, pull
            steps = int(np.ceil(steps * min((error / tolerance / AIM) ** 0.25, 8)))
            if steps > self.most_steps:
                return new * np.nan, pull


def suits_reverse_pass(experiment: Experiment, parameters: Array) -> bool:
    """Whether it has fewer moments than parameters, its features are continuous, and a few paths
    show no stiffness.
    """
    solved = experiment.instants().stratified()
    if len(solved.times) * len(solved.features.names) > len(parameters):
        return False
    ensemble = ReverseEnsemble(solved, "pathwise")
    ensemble.most_steps = _STIFF_STEPS
    try:
        ensemble.compile()
    except InputError:
        return False
    with np.errstate(all="ignore"):
        batch = Batch(solved.ensemble_size(32), 0, Stream.SAMPLES)
        states = ensemble.states(parameters, batch, first_resolution(solved))
    return bool((np.abs(states) < DIVERGED).all())
