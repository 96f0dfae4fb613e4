"""Ensembles whose particles carry their sensitivities with them, on the vector kernels."""

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from charsens.arrays import Array
from charsens.ensembles.batch import Batch
from charsens.ensembles.ensemble import Ensemble, Moments
from charsens.ensembles.estimators import CROSSED, SPLIT, estimate_gradient
from charsens.ensembles.schedule import with_steps
from charsens.errors import InputError
from charsens.kernels import threads
from charsens.kernels.jit import Compiled
from charsens.models.density import check_density
from charsens.models.experiment import Experiment
from charsens.results.course import Resolution
from charsens.results.targets import Targets, blank_targets
from charsens.solver import driver
from charsens.solver.driver import Plan, Stage
from charsens.solver.program import Options, compile_program, routine_name

# Python gets control back this often, to report progress and to hear Ctrl-C.
SLICE_SECONDS = 0.15
_WIDE_FROM = 32
_PARTIAL_SUMS = 2**19
_REMOTE_PARTICLES = 2**16


class Prepared(NamedTuple):
    plan: Plan
    records: int
    scratch: Array


class ForwardEnsemble(Ensemble):
    width: int | None = None

    def __init__(self, experiment: Experiment, sensitivity: str, baseline: bool = False) -> None:
        super().__init__(experiment, sensitivity, baseline)
        self._programs: dict[tuple[str, bool], Compiled] = {}
        self._prepared: dict[tuple[object, ...], Prepared] = {}
        self.chooser = threads.Chooser()
        self._pace: dict[tuple[object, ...], float] = {}

    def moments(
        self, parameters: Array, batch: Batch, resolution: Resolution, targets: Targets, derivatives: bool = True
    ) -> Moments:
        sums = self._sums(parameters, batch, resolution, targets, self.sensitivity if derivatives else "none")
        means, count = sums / batch.particles, targets.values.shape[1]
        mean = means[:, 1 : 1 + count]
        with np.errstate(all="ignore"):
            variance = np.maximum(means[:, 1 + count : 1 + 2 * count] - mean * mean, 0.0)
        jacobian = means[:, 1 + 2 * count :].reshape(*mean.shape, len(parameters) * derivatives)
        return Moments(batch.particles, sums[:, 0], mean, variance, jacobian)

    def gradient(
        self, parameters: Array, batch: Batch, resolution: Resolution, targets: Targets, estimator: int
    ) -> tuple[float, Array]:
        sums = misfit = self._sums(parameters, batch, resolution, targets, self.sensitivity, estimator == CROSSED)
        if estimator == SPLIT:
            misfit = self._sums(parameters, batch._replace(stream=batch.stream + 1), resolution, targets, "none")
        gradient = np.empty(len(parameters))
        loss = estimate_gradient(estimator, sums, misfit, batch.particles, targets.values, targets.weights, gradient)
        return loss, gradient

    def states(self, parameters: Array, batch: Batch, resolution: Resolution) -> Array:
        return self.records(parameters, batch, resolution, "none")[:, :-1]

    def log_densities(self, parameters: Array, batch: Batch, resolution: Resolution) -> tuple[Array, Array]:
        if self.experiment.stiff:
            raise InputError('--log-density is not available with solver.method = "stiff". Remove one of them.')
        check_density(self.experiment, parameters)
        records = self.records(parameters, batch, resolution, "log-density")
        return records[:, :-2], records[:, -1]

    def slope_squares(self, parameters: Array, batch: Batch, resolution: Resolution, targets: Targets) -> Array:
        records = self.records(parameters, batch, resolution, self.sensitivity, targets)
        return records[:, len(self.experiment.population.states)]

    def in_kernel(self) -> "ForwardEnsemble":
        return self

    def records(
        self, parameters: Array, batch: Batch, resolution: Resolution, sensitivity: str, targets: Targets | None = None
    ) -> Array:
        """Snapshots × values × particles, with the values that `solver.program.Layout` lists."""
        prepared = self.prepare(batch, resolution, targets or blank_targets(self.experiment), sensitivity)
        self.solves += batch.particles * len(self.timeline.known)
        pieces = self._slices(prepared, parameters, batch, 0, batch.particles, prepared.records)
        return np.concatenate([records for _, records in pieces], axis=2)

    def compile(self) -> None:
        self._program(self.sensitivity, crossed=False)

    def prepare(
        self, batch: Batch, resolution: Resolution, targets: Targets, sensitivity: str, crossed: bool = False
    ) -> Prepared:
        narrow = batch.particles < _WIDE_FROM
        key = (narrow, batch.sobol, self.repeats(batch), resolution, targets, sensitivity, crossed, threads.available())
        if key not in self._prepared:
            if len(self._prepared) > 8:
                self._prepared.clear()
            experiment, line, program = self.experiment, self.timeline, self._program(sensitivity, crossed)
            baselines = np.where(targets.present & self.baseline, targets.values, 0.0)
            width = program.layout.widths[0 if narrow else -1]
            plan = Plan(
                np.array([program.addresses.get(routine_name(stage, width), 0) for stage in Stage], np.int64),
                width,
                len(experiment.population.draws),
                program.layout.work_slots,
                program.layout.sum_slots,
                program.layout.step_slots,
                with_steps(line, resolution),
                line.bounds,
                line.known,
                np.hstack([experiment.times[:, None], targets.frame, baselines]),
                np.ascontiguousarray(experiment.sample),
                self.repeats(batch),
                self.sobol_table(batch),
            )
            scratch = driver.allocate_scratch(plan, threads.available())
            self._prepared[key] = Prepared(plan, program.layout.records, scratch)
        return self._prepared[key]

    def _program(self, sensitivity: str, crossed: bool) -> Compiled:
        if (sensitivity, crossed) not in self._programs:
            experiment = self.experiment
            options = Options(sensitivity, experiment.stiff, crossed, self.width)
            self._programs[sensitivity, crossed] = compile_program(
                experiment.population, self.features_of_state, experiment.features.constants, options
            )
        return self._programs[sensitivity, crossed]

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
        total = np.zeros(len(targets.values) * prepared.plan.sum_slots)
        if self.spread and batch.particles > _REMOTE_PARTICLES:
            chunk = driver.chunk_size(batch.particles)
            span = max(_REMOTE_PARTICLES, batch.particles // 256) // chunk * chunk
            request = (self, parameters, batch, resolution, targets, sensitivity, crossed)
            spans = ((*request, first, min(first + span, batch.particles)) for first in range(0, batch.particles, span))
            partials = self.spread(_span_sums, spans)
        else:
            partials = (partial for partial, _ in self._slices(prepared, parameters, batch, 0, batch.particles))
        for partial in partials:
            driver.add_in_order(total, partial)
        self.solves += batch.particles * len(self.timeline.known)
        return total.reshape(len(targets.values), -1)

    def _slices(
        self, prepared: Prepared, parameters: Array, batch: Batch, first: int, last: int, recorded: int = 0
    ) -> Iterator[tuple[Array, Array]]:
        """Each chunk's sums, and any records, in calls that are short enough to interrupt."""
        plan, chunk = prepared.plan, driver.chunk_size(batch.particles)
        sums, pace_key = len(plan.frames) * plan.sum_slots, (plan.routines[0], plan.segments.tobytes())
        while first < last:
            threads.check_stop()
            affordable = int(self._pace.get(pace_key, 0.0) * SLICE_SECONDS / chunk)
            team_size = len(prepared.scratch)
            chunks = max(2, min(affordable, _PARTIAL_SUMS // sums) // team_size) * team_size
            end = min(first + chunks * chunk, last)
            partial = np.empty((-(-(end - first) // chunk), sums))
            records = np.empty((len(plan.frames), recorded, end - first)) if recorded else driver.NO_RECORDS
            began = time.perf_counter()
            with threads.team(len(partial)) as size:
                driver.solve_chunks(
                    plan,
                    parameters,
                    batch.seed,
                    int(batch.stream),
                    first,
                    end,
                    chunk,
                    prepared.scratch[:size],
                    partial,
                    records,
                )
            self._pace[pace_key] = (end - first) / (time.perf_counter() - began)
            yield partial, records
            first = end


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
    return np.concatenate([sums for sums, _ in ensemble._slices(prepared, parameters.copy(), batch, first, last)])
