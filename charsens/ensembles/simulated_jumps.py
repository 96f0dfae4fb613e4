"""Ensembles of a jump process's exact paths, for states that are too many to list.

A path does not move with a parameter, but becomes more or less likely. So the Jacobian is the
likelihood-ratio estimate ∂μ = E[(φ − μ) S] + E[∂φ], where S is the score of the path and of any
counts that were drawn. It is the counterpart of the paper's Eulerian form.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from charsens import limits
from charsens.arrays import Array
from charsens.ensembles.batch import Batch
from charsens.ensembles.ensemble import Ensemble, Moments
from charsens.ensembles.forward import FIXED_STEP_WORK
from charsens.ensembles.jump_faults import Stuck
from charsens.ensembles.jump_paths import JumpPaths
from charsens.ensembles.schedule import burn_in_time
from charsens.expressions.derive import JUMP
from charsens.expressions.distributions import counts_in, law_of, score
from charsens.expressions.graph import ZERO, Value, evaluate, substitute
from charsens.features.feature_set import tabulate
from charsens.models.piecewise import Piecewise, as_piecewise
from charsens.results.targets import Targets
from charsens.results.trace import Resolution
from charsens.solver.segments import Segment
from charsens.solver.statistics import Statistics

_CHUNK = 8192  # particles; their sums are added in order
_PASSES_PER_STEP = 8  # that cost about as much as one adaptive step of an ODE
_BUSIEST, _ALWAYS_AFFORDABLE = 4, 2000


class SimulatedJumps(Ensemble):
    """A solve takes one vector of parameters, or one for each snapshot."""

    @cached_property
    def model(self) -> Piecewise:
        return as_piecewise(self.experiment.population)

    def compile(self) -> None:
        JumpPaths.program(self.model, scored=True)

    def _moments(
        self,
        parameters: Array,
        batch: Batch,
        resolution: Resolution,
        targets: Targets,
        derivatives: bool,
    ) -> Moments:
        (snapshots, features), count = targets.values.shape, parameters.shape[-1] * derivatives
        sums, origin = np.zeros((2, snapshots, features)), np.zeros((snapshots, features))
        slopes, scores = np.zeros((snapshots, features, count)), np.zeros((snapshots, count))
        passes = np.zeros(snapshots)
        for first in range(0, batch.particles, _CHUNK):
            part = range(first, min(first + _CHUNK, batch.particles))
            try:
                for at, inputs, paths in self._visits(parameters, batch, resolution, part, count):
                    inputs |= self.experiment.features.frame_inputs(targets.frame[at])
                    table = tabulate(self.features_of_state, inputs, len(part))
                    with np.errstate(all="ignore"):
                        origin[at] = origin[at] if first else table.mean(axis=1)
                        table -= origin[at, :, None]
                        sums[:, at] += table.sum(axis=1), np.square(table).sum(axis=1)
                        if count:
                            own = paths.scores + self._score_of_draws(inputs, len(part))
                            slopes[at] += table @ own.T + self._direct_slopes(inputs, len(part))
                            scores[at] += own.sum(axis=1)
                    passes[at] += paths.passes_since_asked()
            except Stuck as error:
                self.work += error.work / _PASSES_PER_STEP
                return Moments.failed(batch.particles, slopes.shape, str(error))
        with np.errstate(all="ignore"):
            offset, square = sums / batch.particles
            jacobian = (slopes - offset[..., None] * scores[:, None]) / batch.particles
            variance = np.maximum(square - offset**2, 0.0)
        steps = passes / _PASSES_PER_STEP / batch.particles
        self.work += batch.particles * (FIXED_STEP_WORK + steps).sum()
        statistics = Statistics.of_steps(steps)
        return Moments(
            batch.particles, np.zeros(snapshots), origin + offset, variance, jacobian, statistics
        )

    def states(
        self, parameters: Array, batch: Batch, resolution: Resolution, part: range | None = None
    ) -> Array:
        part, names = part or range(batch.particles), self.experiment.population.states
        found = np.full((len(self.experiment.times), len(names), len(part)), np.nan)
        with suppress(Stuck):
            for first in range(0, len(part), _CHUNK):
                piece = part[first : first + _CHUNK]
                for at, inputs, _ in self._visits(parameters, batch, resolution, piece, False):
                    for row, name in zip(found[at], names):
                        row[first : first + _CHUNK] = inputs[name]
        return found

    def _visits(
        self, parameters: Array, batch: Batch, resolution: Resolution, part: range, scored: int
    ) -> Iterator[tuple[int, dict[str, Any], JumpPaths]]:
        """Each snapshot in turn, with all that an expression can read there."""
        experiment, line, model = self.experiment, self.timeline, self.model
        population, rows = experiment.population, np.atleast_2d(parameters)
        individuals = self.individuals(rows[0], batch, part.start, len(part))
        # Steps are counted in the mean, and the busiest individual may need many times that.
        given = _BUSIEST * _PASSES_PER_STEP * (resolution.most_steps or math.inf)
        most = int(min(max(given, _ALWAYS_AFFORDABLE), limits.REACTION_EVENTS))

        def inputs_at(snapshot: int) -> dict[str, Any]:
            own = dict(zip(population.fitted, rows[snapshot % len(rows)]))
            return experiment.inputs(individuals | own, snapshot)

        for leader, (begin, end) in zip(line.leaders, pairwise(line.bounds)):
            self.solves += len(part)
            paths = JumpPaths(model, inputs_at(leader), batch, part, bool(scored), resolution, most)
            paths.start(experiment.start_time, burn_in_time(resolution))
            for segment in line.segments[begin:end]:
                paths.advance(segment[Segment.END])
                if (dose := int(segment[Segment.DOSE])) >= 0:
                    paths.dose(population.dosing.scheduled[dose], segment[Segment.FACTOR])
                if (snapshot := int(segment[Segment.SNAPSHOT])) >= 0:
                    yield snapshot, paths.with_states(inputs_at(snapshot)), paths

    @cached_property
    def _draws(self) -> list[tuple[Value, list[Value]]]:
        """Each drawn count whose law the parameters move, with the slopes of its last argument."""
        model, doses = self.model, self.experiment.population.dosing.scheduled
        first = (model.at_rest if model.population.steady_state else model).initial
        values = [*model.values, *first.values(), *(own.shape for own in doses)]
        counts = counts_in(substitute([*values, *self.features_of_state], model.constants))
        slopes = zip(*map(_smooth, model.slopes([law_of(own)[1][-1] for own in counts])))
        return [(own, list(row)) for own, row in zip(counts, slopes) if set(row) != {ZERO}]

    def _score_of_draws(self, inputs: dict[str, Any], particles: int) -> Array | float:
        found: Array | float = 0.0
        for count, slopes in self._draws:
            kind, args = law_of(count)
            own = score(kind, *tabulate([count, *args], inputs, particles))
            found += own * tabulate(slopes, inputs, particles)
        return found

    @cached_property
    def _feature_slopes(self) -> list[Value]:
        rows = map(_smooth, self.model.slopes(self.features_of_state))
        return [slope for column in zip(*rows) for slope in column]

    def _direct_slopes(self, inputs: dict[str, Any], particles: int) -> Array:
        """Features × parameters, summed over the particles."""
        slopes = evaluate(self._feature_slopes, inputs)
        sums = [own.sum() if np.ndim(own) else own * particles for own in slopes]
        return np.reshape(sums, (len(self.features_of_state), -1))


def _smooth(slopes: Sequence[Value]) -> list[Value]:
    """Where there are jumps, differences of whole ensembles take this Jacobian's place."""
    return substitute(slopes, {JUMP: ZERO})
