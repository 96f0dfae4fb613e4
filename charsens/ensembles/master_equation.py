"""An ensemble with no particles: exact moments, from the law that the master equation gives."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

from charsens import limits
from charsens.arrays import Array
from charsens.ensembles.batch import Batch
from charsens.ensembles.ensemble import Ensemble, Laws, Moments
from charsens.ensembles.jump_faults import Stuck, TooManyStates
from charsens.ensembles.outcomes import Law, Outcomes, outcomes_of
from charsens.ensembles.projection import Projection, generator_of, states_of
from charsens.ensembles.schedule import timeline
from charsens.expressions.graph import Value, substitute, symbols_in
from charsens.features.feature_set import tabulate
from charsens.models.experiment import Experiment
from charsens.models.piecewise import Piecewise, as_piecewise
from charsens.qmc import sampling
from charsens.qmc.sobol import sobol_table
from charsens.results.targets import Targets
from charsens.results.trace import Resolution
from charsens.solver.master.listing import Listing
from charsens.solver.segments import Segment
from charsens.solver.statistics import Statistics

# Budgets are in the steps and the solves of particles. A projection's work counts as one step for
# so many multiplications, as a solve for so many, and as that of so many particles together.
_WORK_PER_STEP, _WORK_PER_SOLVE, _AS_PARTICLES = 3, 700, 64
_OVERHEAD = 1e5  # Python's work for each snapshot, in those multiplications
_ALWAYS_AFFORDABLE = 3e8  # some tenths of a second


@dataclass(frozen=True, eq=False)
class _State:
    """The law of the counts at one snapshot."""

    listing: Listing
    columns: dict[str, Array]
    mass: Array
    work: float


@dataclass(frozen=True)
class _Request:
    """All that a solve depends on. The features do not count, so ensembles share their solves."""

    model: Piecewise
    where: tuple[bytes, bytes, float, float]
    parameters: bytes
    resolution: Resolution
    derivatives: bool
    experiment: Experiment = field(compare=False)
    rows: Array = field(compare=False)
    most_work: float = field(compare=False)


class MasterEquation(Ensemble):
    """A solve takes one vector of parameters, or one for each snapshot."""

    @cached_property
    def model(self) -> Piecewise:
        return as_piecewise(self.experiment.population)

    def compile(self) -> None:
        generator_of(self.model)

    def _solved(self, parameters: Array, resolution: Resolution, derivatives: bool) -> list[_State]:
        own, most = self.experiment, limits.PROJECTION_WORK
        if resolution.most_steps:
            given = resolution.most_steps * len(own.times) * _work_of_a_step(own)
            most = min(max(given, _ALWAYS_AFFORDABLE), most)
        where = (own.times.tobytes(), own.known.tobytes(), own.start_time, own.longest_span)
        plain, rows = Resolution(resolution.dt, resolution.tolerance), np.atleast_2d(parameters)
        request = _Request(self.model, where, rows.tobytes(), plain, derivatives, own, rows, most)
        try:
            found = _solve(request)
        except Stuck as error:
            self._count(min(error.work, most))
            raise
        # What is counted and what fails must not depend on what was solved before.
        self._count(min(work := sum(state.work for state in found), most))
        if work > most:
            raise TooManyStates("its states take too long")
        return found

    def _count(self, work: float) -> None:
        work += _OVERHEAD * len(self.experiment.times)
        self.work += work / _WORK_PER_STEP / _unknowns(self.experiment)
        self.solves += int(work / _WORK_PER_SOLVE)

    def laws(self, parameters: Array, resolution: Resolution, derivatives: bool) -> Laws:
        try:
            return self._laws(parameters, self._solved(parameters, resolution, derivatives))
        except Stuck as error:
            return str(error)

    def _laws(self, parameters: Array, states: Sequence[_State]) -> list[Law]:
        laws, fitted = [], self.experiment.population.fitted
        for snapshot, state in enumerate(states):
            inputs = _inputs(self.experiment, parameters, snapshot)
            read = tuple((name, inputs[name]) for name in self._read if name in inputs)
            outcomes = _outcomes(self.model, self._observed, state.listing, read, fitted)
            laws.append(outcomes.law(state.mass))
        return laws

    @cached_property
    def _observed(self) -> tuple[Value, ...]:
        observables = self.experiment.population.observables
        values = [observables[name] for name in self.experiment.observed]
        return tuple(substitute(values, self.model.constants))

    @cached_property
    def _read(self) -> list[str]:
        return symbols_in([*self._observed, *self.model.process.molecules.values()])

    def _moments(
        self,
        parameters: Array,
        batch: Batch,
        resolution: Resolution,
        targets: Targets,
        derivatives: bool,
    ) -> Moments:
        shape = (*targets.values.shape, parameters.shape[-1] * derivatives)
        try:
            states = self._solved(parameters, resolution, derivatives)
            laws = self._laws(parameters, states)
        except Stuck as error:
            return Moments.failed(batch.particles, shape, str(error))
        sums, variance = np.empty((*shape[:2], 1 + shape[2])), np.empty(shape[:2])
        for snapshot, (values, mass) in enumerate(laws):
            table = self._features(snapshot, values.tobytes(), targets.frame[snapshot].tobytes())
            if not np.isfinite(table).all():
                table = np.where(mass.any(axis=1), table, 0.0)
            with np.errstate(all="ignore"):
                sums[snapshot] = table @ mass
                spread = np.square(table - sums[snapshot, :, :1]) @ mass[:, 0]
                variance[snapshot] = np.maximum(spread, 0.0)
        # The limit on the work holds for all snapshots together.
        work = np.mean([own.work for own in states]) + _OVERHEAD
        steps = np.full(len(states), work / _work_of_a_step(self.experiment))
        none, statistics = np.zeros(len(laws)), Statistics.of_steps(steps)
        return Moments(batch.particles, none, sums[..., 0], variance, sums[..., 1:], statistics)

    @cached_property
    def _features(self) -> Any:
        experiment = self.experiment

        @lru_cache(4 * len(experiment.times))
        def table(snapshot: int, outcomes: bytes, frame: bytes) -> Array:
            values = np.frombuffer(outcomes).reshape(len(experiment.observed), -1)
            inputs = experiment.snapshot_inputs(snapshot) | dict(zip(experiment.observed, values))
            inputs |= experiment.features.frame_inputs(np.frombuffer(frame))
            return tabulate(experiment.features.values, inputs, values.shape[1])

        return table

    def states(
        self, parameters: Array, batch: Batch, resolution: Resolution, part: range | None = None
    ) -> Array:
        """Draws from each snapshot's law, by one more coordinate. They make no paths."""
        part, population = part or range(batch.particles), self.experiment.population
        found = np.full((len(self.experiment.times), len(population.states), len(part)), np.nan)
        try:
            states = self._solved(parameters, resolution, False)
        except Stuck:
            return found
        points = np.empty((len(population.draws) + 1, len(part)))
        table = sobol_table(len(points)) if batch.sobol else sampling.RANDOM
        none = np.empty(0, np.int64)
        sampling.draw_points(table, batch.seed, int(batch.stream), part.start, 0, 0, points, none)
        values = substitute(population.state_symbols, self.model.constants)
        for snapshot, state in enumerate(states):
            reached = np.cumsum(state.mass[:, 0].clip(0))
            drawn = np.searchsorted(reached, points[-1] * reached[-1])
            inputs = _inputs(self.experiment, parameters, snapshot)
            inputs |= {name: own[drawn] for name, own in state.columns.items()}
            found[snapshot] = tabulate(values, inputs, len(part))
        return found


def _unknowns(experiment: Experiment) -> int:
    return len(experiment.population.states) * (1 + len(experiment.population.fitted))


def _work_of_a_step(experiment: Experiment) -> float:
    return _WORK_PER_STEP * _AS_PARTICLES * _unknowns(experiment)


def _inputs(experiment: Experiment, parameters: Array, snapshot: int) -> dict[str, Any]:
    rows = np.atleast_2d(parameters)
    fitted = zip(experiment.population.fitted, rows[snapshot % len(rows)])
    return dict(fitted) | experiment.snapshot_inputs(snapshot)


@lru_cache(32)
def _outcomes(
    model: Piecewise,
    values: tuple[Value, ...],
    listing: Listing,
    inputs: tuple[tuple[str, float], ...],
    fitted: tuple[str, ...],
) -> Outcomes:
    return outcomes_of(values, states_of(model, listing, dict(inputs)), dict(inputs), fitted)


@lru_cache(4)
def _solve(request: _Request) -> list[_State]:
    where = (request.experiment, request.rows, request.resolution)
    return solve_projections(*where, request.derivatives, request.most_work)


def solve_projections(
    experiment: Experiment,
    parameters: Array,
    resolution: Resolution,
    derivatives: bool,
    most_work: float,
    most_bytes: float = limits.PROJECTION_BYTES,
) -> list[_State]:
    model, line = as_piecewise(experiment.population), timeline(experiment)
    found, work, kept = dict[int, _State](), 0.0, 0
    for leader, (begin, end) in zip(line.leaders, pairwise(line.bounds)):
        inputs, before = _inputs(experiment, parameters, leader), 0.0
        run = Projection(
            model, inputs, resolution, derivatives, most_work - work, most_bytes - kept
        )
        try:
            ends = line.segments[begin:end, Segment.END]
            run.start(experiment.start_time, ends, experiment.longest_span)
            for segment in line.segments[begin:end]:
                run.advance(segment[Segment.END])
                if (snapshot := int(segment[Segment.SNAPSHOT])) >= 0:
                    columns = states_of(model, run.listing, inputs)
                    own = _State(run.listing, columns, run.mass, run.work - before)
                    found[snapshot], before, kept = own, run.work, kept + own.mass.nbytes
                    run.most_bytes = most_bytes - kept
        except Stuck as error:
            error.work = work + run.work
            raise
        work += run.work
    return [found[snapshot] for snapshot in range(len(found))]
