"""Ensembles whose particles carry their sensitivities with them, on the vector kernels."""

import functools
import time
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from charsens.arrays import Array
from charsens.compiler.jit import Compiled, register_doubles
from charsens.compiler.structs import Structs
from charsens.ensembles.batch import Batch, first_resolution
from charsens.ensembles.ensemble import Ensemble, Moments
from charsens.ensembles.estimators import CROSSED, SPLIT, gradient_kernel
from charsens.ensembles.schedule import with_steps
from charsens.models.density import check_density
from charsens.models.experiment import Experiment
from charsens.results.targets import Targets, blank_targets
from charsens.results.trace import Resolution
from charsens.runtime import threads
from charsens.solver import driver, statistics
from charsens.solver.lanes import FORWARD, STEADY, Area, Stage
from charsens.solver.plan import LATER, WANTED, Plan, allocate_block
from charsens.solver.program import (
    Options,
    compile_program,
    is_worth_a_loop,
    routine_name,
    tables_of,
)

# Python gets control back this often, to report progress and to hear Ctrl-C.
SLICE_SECONDS = 0.15
# Work is counted in adaptive steps with sensitivities. In those units, these are rough costs of:
# reaching a snapshot in fixed steps, one noise step, and a step without sensitivities.
FIXED_STEP_WORK, _NOISE_STEP_WORK, _PLAIN_WORK = 16, 2, 0.3
_PILOTED = 256  # particles of a large model, up to which a pilot would cost more than it saves
# These bound memory and messages, and change no result.
_PARTIAL_SUMS, _REMOTE_PARTICLES, _MOST_REMOTE_JOBS = 2**19, 2**16, 256
_PLANS_KEPT, _SUMS_KEPT = 8, 2**18


class Prepared(NamedTuple):
    """A solve that lacks only its parameters and particles."""

    plan: Plan
    options: Options
    records: int  # values for each particle, if they are asked for
    chunk: int
    pilot: bool  # whether a first block is solved just to learn the steps
    plan_struct: Structs
    blocks: Structs  # one for each thread

    def job(
        self, parameters: Array, batch: Batch, particles: range, recorded: int = 0
    ) -> driver.Job:
        snapshots, chunks = len(self.plan.frames), len(particles[:: self.chunk])
        return driver.Job(
            plan=self.plan_struct.address,
            blocks=self.blocks.address,
            fitted=np.ascontiguousarray(parameters, float),
            seed=batch.seed,
            stream=batch.stream,
            first=particles.start,
            last=particles.stop,
            chunk=self.chunk,
            partial=np.empty((chunks, snapshots * self.plan.sum_slots)),
            records=np.full((snapshots, recorded, len(particles)), np.nan),
            counters=np.zeros((2, 1), np.int64),
            first_steps=np.zeros(len(self.blocks.values[0].steps)),
            piloted=self.pilot,
        )


class ForwardEnsemble(Ensemble):
    """A solve takes one vector of parameters, or one for each snapshot."""

    fusable = True
    width: int | None = None

    def __init__(self, experiment: Experiment, sensitivity: str, baseline: bool = False) -> None:
        super().__init__(experiment, sensitivity, baseline)
        self._programs: dict[tuple[Options, Stage | None], Compiled] = {}
        self._prepared: dict[tuple[object, ...], Prepared] = {}
        self._routines: dict[Options, Array] = {}
        self._pace: dict[tuple[object, ...], float] = {}
        self.teamwork = threads.Teamwork()

    def _moments(
        self,
        parameters: Array,
        batch: Batch,
        resolution: Resolution,
        targets: Targets,
        derivatives: bool,
    ) -> Moments:
        sensitivity = self.sensitivity if derivatives else "none"
        sums = self._sums(parameters, batch, resolution, targets, sensitivity)
        count = targets.values.shape[1]
        means, end = sums[:, 1:] / batch.particles, -statistics.COLUMNS
        mean, square = means[:, :count], means[:, count : 2 * count]
        slopes, rest = means[:, 2 * count : end], means[:, end:]
        with np.errstate(all="ignore"):
            variance = np.maximum(square - mean * mean, 0.0)
            found = statistics.Statistics.from_columns(rest)
        jacobian = slopes.reshape(*mean.shape, parameters.shape[-1] * derivatives)
        adaptive = np.fmax(found.adaptive_steps, 0.0)
        steps = (FIXED_STEP_WORK + adaptive).sum()
        if noise_steps := self.noise_steps(resolution):
            steps += noise_steps * (_NOISE_STEP_WORK + adaptive.mean())
        self.work += batch.particles * steps * (1 if derivatives else _PLAIN_WORK)
        return Moments(batch.particles, sums[:, 0], mean, variance, jacobian, found)

    def _gradient(
        self,
        parameters: Array,
        batch: Batch,
        resolution: Resolution,
        targets: Targets,
        estimator: int,
    ) -> tuple[float, Array]:
        sums = misfit = self._sums(
            parameters, batch, resolution, targets, self.sensitivity, estimator == CROSSED
        )
        if estimator == SPLIT:
            misfit = self._sums(
                parameters, batch._replace(stream=batch.stream + 1), resolution, targets, "none"
            )
        gradient = np.empty(len(parameters))
        values, weights = np.array(targets.values, order="C"), np.array(targets.weights, order="C")
        loss = gradient_kernel(estimator, sums, misfit, batch.particles, values, weights, gradient)
        return loss, gradient

    def states(
        self, parameters: Array, batch: Batch, resolution: Resolution, part: range | None = None
    ) -> Array:
        return self.records(parameters, batch, resolution, "none", part=part)[
            :, : len(self.experiment.population.states)
        ]

    def log_densities(
        self, parameters: Array, batch: Batch, resolution: Resolution
    ) -> tuple[Array, Array]:
        check_density(self.experiment, parameters)
        records = self.records(parameters, batch, resolution, "log-density")
        return records[:, :-2], records[:, -1]

    def slope_squares(
        self, parameters: Array, batch: Batch, resolution: Resolution, targets: Targets
    ) -> Array:
        records = self.records(parameters, batch, resolution, self.sensitivity, targets)
        return records[:, len(self.experiment.population.states)]

    def records(
        self,
        parameters: Array,
        batch: Batch,
        resolution: Resolution,
        sensitivity: str,
        targets: Targets | None = None,
        part: range | None = None,
    ) -> Array:
        """Snapshots × values × particles, with the values that `solver.program.Layout` lists."""
        prepared = self.prepare(
            batch, resolution, targets or blank_targets(self.experiment), sensitivity
        )
        part = part or range(batch.particles)
        self.solves += len(part) * len(self.timeline.known)
        pieces = self._slices(prepared, parameters, batch, part.start, part.stop, prepared.records)
        return np.concatenate([records for _, records in pieces], axis=2)

    def compile(self) -> None:
        self._program(self._options(first_resolution(self.experiment), self.sensitivity, False))

    def prepare(
        self,
        batch: Batch,
        resolution: Resolution,
        targets: Targets,
        sensitivity: str,
        crossed: bool = False,
        often: bool = False,
    ) -> Prepared:
        """A batch too small for the widest vectors repays routines of its own, if solved
        `often`.
        """
        chunk = driver.chunk_size(batch.particles, self.budget.large)
        narrow = often and batch.particles <= 2 * register_doubles()
        shared = (batch.particles > chunk, self._pilots(batch, chunk))
        shape = (narrow, shared, chunk, batch.sobol, self.repeats(batch))
        key = (shape, resolution, targets, sensitivity, crossed, threads.available())
        if key not in self._prepared:
            if len(self._prepared) > _PLANS_KEPT:
                self._prepared.clear()
            options = self._options(resolution, sensitivity, crossed)
            if narrow and self._program(options).layout.width > 2 * register_doubles():
                options = replace(options, narrow=not self.width)
            prepared = self._new_plan(batch, resolution, targets, options, chunk)
            if prepared.blocks.values[0].sums.size > _SUMS_KEPT:
                return prepared
            self._prepared[key] = prepared
        return self._prepared[key]

    def _pilots(self, batch: Batch, chunk: int) -> bool:
        return batch.particles > max(chunk, _PILOTED * self.budget.large)

    def _new_plan(
        self, batch: Batch, resolution: Resolution, targets: Targets, options: Options, chunk: int
    ) -> Prepared:
        experiment, program = self.experiment, self._program(options)
        line, layout = with_steps(self.timeline, resolution), program.layout
        baselines = np.where(targets.present & self.baseline, targets.values, 0.0)
        learns_steps = (
            resolution.tolerance > 0 and routine_name(FORWARD, Stage.FIXED) in program.addresses
        )
        addresses = np.array([header.ctypes.data for header in self._headers], float)
        plan = Plan(
            routines=self._addresses(options),
            areas=_areas(layout.areas),
            width=layout.width,
            draws=len(experiment.population.draws),
            processes=experiment.population.processes,
            spare_slot=layout.spare_slot,
            sum_slots=layout.sum_slots,
            segments=line.segments,
            bounds=line.bounds,
            known=np.hstack([experiment.known, np.tile(addresses, (len(experiment.known), 1))]),
            leaders=line.leaders,
            settles_anew=line.settles_anew.astype(np.int64),
            impulses=line.impulses,
            streams=line.streams,
            frames=np.hstack([experiment.times[:, None], targets.frame, baselines]),
            sample=np.ascontiguousarray(experiment.sample),
            repeats=self.repeats(batch),
            sobol=self.sobol_table(batch),
        )
        blocks = [
            allocate_block(plan, layout.work_slots, layout.step_slots)
            for _ in range(threads.available() if batch.particles > chunk else 1)
        ]
        pilot = learns_steps and self._pilots(batch, chunk)
        return Prepared(
            plan, options, layout.records, chunk, pilot, Structs(plan), Structs(*blocks)
        )

    @functools.cached_property
    def _headers(self) -> list[Array]:
        misses = self.experiment.misses
        leaves = tables_of(self.experiment.population, self.features_of_state)
        return [own.payload.spline.header(misses and misses[own.payload]) for own in leaves]

    def compile_wanted(self, prepared: Prepared) -> bool:
        """Gets ready any routine for whose lack the last solve stopped, and says whether there was
        one.
        """
        plan, options = prepared.plan, prepared.options
        if plan.routines.min() > WANTED:
            return False
        for stage in {Stage(column) for _, column in np.argwhere(plan.routines == WANTED).tolist()}:
            addresses = self._program(options, stage).addresses
            plan.routines[:STEADY, stage] = [
                addresses.get(routine_name(phase, stage), 0) for phase in range(2)
            ]
        return True

    @property
    def follows_paths(self) -> bool:
        return self.sensitivity == "pathwise" and self.budget.checks_derivatives

    @property
    def stiff(self) -> bool:
        return self.experiment.method == "stiff" or any(
            stage is Stage.STIFF for _, stage in self._programs
        )

    def _options(self, resolution: Resolution, sensitivity: str, crossed: bool) -> Options:
        method = self.experiment.method if resolution.tolerance else "fixed"
        looped = sensitivity == "pathwise" and is_worth_a_loop(self.experiment.population)
        return Options(sensitivity, method, crossed, self.width, looped)

    def _program(self, options: Options, stage: Stage | None = None) -> Compiled:
        if (options, stage) not in self._programs:
            population, constants = self.experiment.population, self.experiment.features.constants
            self._programs[options, stage] = compile_program(
                population, self.features_of_state, constants, options, stage
            )
        return self._programs[options, stage]

    def _addresses(self, options: Options) -> Array:
        """One table for all plans, so that a routine that is compiled later reaches them all."""
        if options not in self._routines:
            program, table = self._program(options), np.zeros((STEADY + 1, len(Stage)), np.int64)
            for phase, stage in product(range(len(table)), Stage):
                later = phase < len(program.layout.areas) and stage in program.layout.later
                table[phase, stage] = program.addresses.get(
                    routine_name(phase, stage), LATER * later
                )
            self._routines[options] = table
        return self._routines[options]

    def _sums(
        self,
        parameters: Array,
        batch: Batch,
        resolution: Resolution,
        targets: Targets,
        sensitivity: str,
        crossed: bool = False,
    ) -> Array:
        prepared = self.prepare(batch, resolution, targets, sensitivity, crossed)
        total = np.zeros((len(targets.values), prepared.plan.sum_slots))
        if self.spread and batch.particles > _REMOTE_PARTICLES:
            span = (
                max(_REMOTE_PARTICLES, batch.particles // _MOST_REMOTE_JOBS)
                // prepared.chunk
                * prepared.chunk
            )
            request = (self, parameters, batch, resolution, targets, sensitivity, crossed)
            spans = (
                (*request, first, min(first + span, batch.particles))
                for first in range(0, batch.particles, span)
            )
            partials = self.spread(_span_sums, spans)
        else:
            partials = (
                partial
                for partial, _ in self._slices(prepared, parameters, batch, 0, batch.particles)
            )
        for partial in partials:
            # NumPy adds along a slow axis row by row, so the order is that of the chunks.
            partial[0] += total.ravel()
            total = partial.sum(axis=0).reshape(total.shape)
        self.solves += batch.particles * len(self.timeline.known)
        return total

    def _slices(
        self,
        prepared: Prepared,
        parameters: Array,
        batch: Batch,
        first: int,
        last: int,
        recorded: int = 0,
    ) -> Iterator[tuple[Array, Array]]:
        """Each chunk's sums, and any records, in calls that are short enough to interrupt."""
        plan, chunk = prepared.plan, prepared.chunk
        sums = len(plan.frames) * plan.sum_slots
        pace_key = (plan.routines[0, 0], plan.segments.tobytes())
        while first < last:
            threads.check_stop()
            affordable = int(self._pace.get(pace_key, 0.0) * SLICE_SECONDS / chunk)
            team_size = len(prepared.blocks.values)
            chunks = max(2, min(affordable, _PARTIAL_SUMS // sums) // team_size) * team_size
            end = min(first + chunks * chunk, last)
            job = prepared.job(parameters, batch, range(first, end), recorded)
            solve, struct = driver.solve_share.compiled.ctypes, Structs(job)
            began = time.perf_counter()
            threads.together(functools.partial(solve, struct.address), len(job.partial))
            if self.compile_wanted(prepared):
                continue
            self._pace[pace_key] = (end - first) / (time.perf_counter() - began)
            yield job.partial, job.records
            first = end


@functools.cache
def _areas(areas: tuple[Area, ...]) -> Array:
    """For the forward phase, the backward one, and the way to a steady state."""
    return Structs(areas[FORWARD], areas[-1], areas[FORWARD]).memory


def _span_sums(
    ensemble: ForwardEnsemble,
    parameters: Array,
    batch: Batch,
    resolution: Resolution,
    targets: Targets,
    sensitivity: str,
    crossed: bool,
    first: int,
    last: int,
) -> Array:
    prepared = ensemble.prepare(batch, resolution, targets, sensitivity, crossed)
    return np.concatenate(
        [sums for sums, _ in ensemble._slices(prepared, parameters.copy(), batch, first, last)]
    )
