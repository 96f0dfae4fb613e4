"""Runs of Algorithm 1's iterations that stay in compiled code.

One iteration takes microseconds, which is too short for Python, or to wake one of its threads.
"""

import math
import time
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numba import prange, types

from charsens.arrays import Array
from charsens.compiler.numba_kernels import helper, kernel, team
from charsens.compiler.structs import Matrix, Structs, as_array, call, integers, struct_reader
from charsens.ensembles.batch import Batch, Stream
from charsens.ensembles.estimators import CROSSED, SPLIT, estimate_gradient, estimator_code
from charsens.ensembles.forward import ForwardEnsemble
from charsens.search.state import Search, Task
from charsens.search.stochastic.update import RULE, Rule, rule_for, take_step
from charsens.solver.driver import Job, job_at, solve_share
from charsens.solver.plan import WANTED, plan_at
from charsens.solver.segments import Segment

# Each iteration has two streams, as the split estimator solves two ensembles.
_STREAMS = 2
# A pilot would add a third to a small batch, so its steps serve for so many iterations.
_PILOT_EVERY = 16


class Rows(NamedTuple):
    """Each iteration's new parameters, and the loss and gradient that led to them."""

    parameters: Array
    loss: Array
    gradient: Array


def batch_at(task: Task, iteration: int) -> Batch:
    settings = task.settings
    return Batch(
        settings.particles, settings.seed, Stream.DESCENT + _STREAMS * iteration, settings.sobol
    )


@dataclass
class _Loop:
    solver: int  # the address of `solve_share`
    main: int  # and of the job that gives the sensitivities
    misfit: int  # and of that which gives the misfit; the same, but for the split estimator
    sums: Matrix  # snapshots × sums, for each of the two
    misfit_sums: Matrix
    estimator: int
    pilots: bool
    targets: Matrix
    weights: Matrix
    bounds: Matrix
    memory: Matrix
    direction: Matrix
    first: int  # iteration
    parameters: Matrix  # the three columns of `Rows`
    loss: Matrix
    gradient: Matrix


_loop_at = struct_reader(_Loop)


def run_fused(
    task: Task, search: Search, parameters: Array, memory: Array, rows: Rows
) -> tuple[int, Array | None]:
    """Fills the rows, up to any iteration that diverges. Gives how many, and the pilots' steps."""
    ensemble, settings, targets = task.ensemble, task.settings, search.targets
    assert isinstance(ensemble, ForwardEnsemble)
    estimator = estimator_code(settings.estimator, settings.sobol)
    together, count = ensemble.teamwork.plan(len(rows.loss))
    rows = Rows(*(column[:count] for column in rows))
    batch = batch_at(task, search.iteration)
    prepare = partial(ensemble.prepare, batch, search.resolution, targets, often=True)
    solves = [prepare(ensemble.sensitivity, estimator == CROSSED)]
    if estimator == SPLIT:
        solves.append(prepare("none"))
    steps = np.zeros((len(solves), len(solves[0].blocks.values[0].steps)))
    learned, piloted = search.stochastic.first_steps, solves[0].pilot
    if learned is not None and learned.shape == steps.shape and search.iteration % _PILOT_EVERY:
        steps[:], piloted = learned, False
    jobs = [
        Structs(
            replace(
                own.job(
                    parameters, batch._replace(stream=batch.stream + i), range(batch.particles)
                ),
                first_steps=steps[i],
                piloted=piloted,
            )
        )
        for i, own in enumerate(solves)
    ]
    sums = [np.empty((len(targets.values), own.plan.sum_slots)) for own in solves]
    loop = _Loop(
        solver=solve_share.compiled.address,
        main=jobs[0].address,
        misfit=jobs[-1].address,
        sums=sums[0],
        misfit_sums=sums[-1],
        estimator=estimator,
        pilots=solves[0].pilot,
        targets=np.ascontiguousarray(targets.values),
        weights=np.ascontiguousarray(targets.weights),
        bounds=np.array([task.lower, task.upper]),
        memory=memory,
        direction=np.empty(len(parameters)),
        first=search.iteration,
        **rows._asdict(),
    )
    struct, iterate = Structs(loop), _iterate.compiled
    work = len(rows.loss) * (1 + solves[0].plan.segments[:, Segment.STEPS].sum())
    began = time.perf_counter()
    with team(len(jobs[0].values[0].partial) if together else 1) as size:
        done: int = iterate(struct.address, rule_for(settings, memory), size)
    ensemble.teamwork.note(len(rows.loss), together, (time.perf_counter() - began) / work)
    if done == 0 and any(map(ensemble.compile_wanted, solves)):
        return run_fused(task, search, parameters, memory, rows)
    ensemble.solves += done * batch.particles * len(solves[0].plan.known) * len(solves)
    return done, steps


@kernel((types.int64, RULE, types.int64), parallel=True)
def _iterate(address: int, rule: Rule, threads: int) -> int:
    loop = _loop_at(address, 0)
    solver, count = loop.solver, loop.loss.columns
    for row in range(count):
        for turn in range(1 + (loop.misfit != loop.main)):
            job = loop.misfit if turn else loop.main
            if threads > 1:
                for _ in prange(threads):
                    call(solver, (job,))
            else:
                call(solver, (job,))
        if not _finish_iteration(loop, rule, row):
            return row
    return count


@helper
def _finish_iteration(loop: _Loop, rule: Rule, row: int) -> bool:
    """Takes the step that the solves call for, unless any diverged, and readies the next solves."""
    main, sums, misfit_sums = job_at(loop.main, 0), as_array(loop.sums), as_array(loop.misfit_sums)
    piloted = loop.pilots != 0 and (loop.first + row + 1) % _PILOT_EVERY == 0
    _gather(main, sums, piloted)
    if loop.misfit != loop.main:
        _gather(job_at(loop.misfit, 0), misfit_sums, piloted)
    gradient, parameters = as_array(loop.gradient)[row], as_array(main.fitted)[0]
    targets, weights = as_array(loop.targets), as_array(loop.weights)
    loss = estimate_gradient(
        loop.estimator, sums, misfit_sums, main.last, targets, weights, gradient
    )
    as_array(loop.loss)[0, row] = loss
    if not math.isfinite(loss):
        return False
    bounds = as_array(loop.bounds)
    memory = as_array(loop.memory)
    direction = as_array(loop.direction)[0]
    take_step(rule, bounds, memory, gradient, loop.first + row, direction, parameters)
    for i in range(parameters.size):
        as_array(loop.parameters)[row, i] = parameters[i]
    return True


@helper
def _gather(job: Job, sums: Array, piloted: bool) -> None:
    """Adds the chunks up in order, and readies the job for the next iteration's particles."""
    partial, routines = as_array(job.partial), plan_at(job.plan, 0).routines
    for snapshot in range(sums.shape[0]):
        for place in range(sums.shape[1]):
            total = 0.0
            for chunk in range(partial.shape[0]):
                total += partial[chunk, snapshot * sums.shape[1] + place]
            sums[snapshot, place] = total
    # Even if only the pilot lacked a routine the sums are void, as its steps were not learned.
    for place in range(routines.rows * routines.columns):
        sums[0, 0] += integers(routines, 0)[place] == WANTED
    for counter in range(job.counters.rows):
        integers(job.counters, counter)[0] = 0
    job.stream += _STREAMS
    job.piloted = piloted
