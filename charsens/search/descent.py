"""The paper's Algorithm 1: stochastic descent on a fresh ensemble at every iteration."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from charsens.arrays import Array
from charsens.ensembles.accuracy import precision_of, recover, resolution_for
from charsens.ensembles.batch import Batch, Stream
from charsens.ensembles.estimators import CROSSED, SPLIT, estimate_gradient, estimator_code
from charsens.errors import DivergenceError
from charsens.kernels.native.function import native
from charsens.search import adam, shampoo
from charsens.search.adam import adam_direction
from charsens.search.shampoo import shampoo_direction
from charsens.search.state import Momentum, Search, Task
from charsens.solver import driver
from charsens.solver.segments import Segment

_SHAMPOO, _ADAM, _GIVEN = range(3)
_FIRST_STREAM = int(Stream.DESCENT)
# Larger ensembles return to Python within an iteration, so that they can be interrupted and spread.
_LARGEST_FUSED = 2**16
_FIRST_MILESTONE = 64


class _Rule(NamedTuple):
    method: int
    step: float
    tau: float
    beta: float
    epsilon: float
    lower: Array
    upper: Array


class _Rows(NamedTuple):
    """Each iteration's new parameters, and the loss and gradient that led to them."""

    parameters: Array
    loss: Array
    gradient: Array


def advance(task: Task, search: Search, count: int = 1) -> Search:
    """Up to `count` iterations. The result does not depend on how a run is cut into calls."""
    settings, iteration = task.settings, search.iteration
    if iteration >= settings.iterations:
        return replace(search, status="finished")
    if search.memory is None:
        return _begin(task, search)
    if iteration >= search.momentum.milestone:
        return _renew_resolution(task, search)
    count = min(count, settings.iterations - iteration, search.momentum.milestone - iteration)
    rows = _Rows(*(np.empty((count, *shape)) for shape in (search.parameters.shape, (), search.parameters.shape)))
    parameters, memory = search.parameters.copy(), search.momentum.optimiser.copy()
    fused = task.ensemble.in_kernel() and settings.particles <= _LARGEST_FUSED and not _sketched(task, memory)
    fused = fused and not task.priors and not search.resolution.chaotic
    done = (_run_fused if fused else _run_stepwise)(task, search, parameters, memory, rows)
    if done == 0:
        return _recover(task, search)
    new = [column[:done] for column in rows]
    tail = np.concatenate([search.momentum.tail, new[0]])[-settings.average :]
    return replace(
        search,
        parameters=parameters,
        iteration=iteration + done,
        history=search.history.extended(iteration + 1, new[0], new[1], new[2], settings.particles),
        memory=replace(search.momentum, optimiser=memory, tail=tail),
    )


def _sketched(task: Task, memory: Array) -> bool:
    return task.settings.method == "shampoo" and shampoo.is_sketch(memory)


def _begin(task: Task, search: Search) -> Search:
    settings, start = task.settings, search.parameters[None]
    if settings.method == "shampoo":
        memory = shampoo.initial_memory(start.size, settings.epsilon)
    else:
        memory = adam.initial_memory(start.size)
    history = search.history.extended(0, start, np.array([np.nan]), start * np.nan, settings.particles)
    return replace(search, history=history, memory=Momentum(memory, start[:0], 0))


def _renew_resolution(task: Task, search: Search) -> Search:
    """The sampling error falls as iterations add up, so the tolerance is chosen again at fixed milestones."""
    settings, milestone = task.settings, max(_FIRST_MILESTONE, 2 * search.iteration)
    # With a falling step size the iterate averages over its last few batches in ten, not over all of them.
    precision = precision_of(settings.particles, settings.sobol, milestone // 4)
    resolution = resolution_for(task.ensemble, search.parameters, settings.seed, search.targets, precision)
    return replace(search, resolution=resolution, memory=replace(search.momentum, milestone=milestone))


def _batch(task: Task, iteration: int) -> Batch:
    return Batch(task.settings.particles, task.settings.seed, _FIRST_STREAM + 2 * iteration, task.settings.sobol)


def _recover(task: Task, search: Search) -> Search:
    """The next iteration diverged: takes it again at a tighter tolerance, or says why it cannot."""
    batch, where = _batch(task, search.iteration), (search.resolution, search.targets)
    moments = task.ensemble.moments(search.parameters, batch, *where)
    if moments.sound(search.targets):
        batch = batch._replace(stream=batch.stream + 1)
        moments = task.ensemble.moments(search.parameters, batch, *where)
    try:
        return replace(search, resolution=recover(task.ensemble, search.parameters, batch, *where, moments))
    except DivergenceError as error:
        advice = " A smaller fit.step, or bounds, may keep the iterates out of there." if search.iteration else ""
        raise DivergenceError(f"At iteration {search.iteration:,}: {error}{advice}") from None


def _rule(task: Task, memory: Array) -> _Rule:
    settings = task.settings
    method = _GIVEN if _sketched(task, memory) else _SHAMPOO if settings.method == "shampoo" else _ADAM
    return _Rule(method, settings.step, settings.tau, settings.beta, settings.epsilon, task.lower, task.upper)


def _run_stepwise(task: Task, search: Search, parameters: Array, memory: Array, rows: _Rows) -> int:
    estimator = estimator_code(task.settings.estimator, task.settings.sobol)
    rule, direction = _rule(task, memory), np.empty(len(parameters))
    for row in range(len(rows.loss)):
        iteration = search.iteration + row
        rows.loss[row], rows.gradient[row] = task.ensemble.gradient(
            parameters, _batch(task, iteration), search.resolution, search.targets, estimator
        )
        if not np.isfinite(rows.loss[row]):
            return row
        rows.loss[row] += task.priors.penalty(parameters)
        rows.gradient[row] += task.priors.residual(parameters) @ task.priors.jacobian(parameters)
        if rule.method == _GIVEN:
            direction = shampoo.sketched_direction(memory, rows.gradient[row], rule.beta)
        _update(rule, memory, rows.gradient[row], iteration, direction, parameters)
        rows.parameters[row] = parameters
    return len(rows.loss)


class _Loop(NamedTuple):
    """What whole iterations need, so as not to leave compiled code."""

    main: driver.Job
    misfit: driver.Job
    sums: Array
    misfit_sums: Array
    estimator: int
    targets: Array
    weights: Array
    first: int
    direction: Array
    state: Array  # whether to go on, and how many are done


def _run_fused(task: Task, search: Search, parameters: Array, memory: Array, rows: _Rows) -> int:
    from charsens.kernels.numba_loops.turns import rounds_of

    ensemble, settings, targets = task.ensemble.in_kernel(), task.settings, search.targets
    assert ensemble
    estimator, batch = estimator_code(settings.estimator, settings.sobol), _batch(task, search.iteration)
    solves = [ensemble.prepare(batch, search.resolution, targets, ensemble.sensitivity, estimator == CROSSED)]
    if estimator == SPLIT:
        solves.append(ensemble.prepare(batch, search.resolution, targets, "none"))
    jobs = [
        own.job(parameters, batch._replace(stream=batch.stream + index), 0, batch.particles)
        for index, own in enumerate(solves)
    ]
    sums = [np.empty((len(targets.values), own.plan.sum_slots)) for own in solves]
    aims, state = map(np.ascontiguousarray, (targets.values, targets.weights)), np.array([1, 0])
    loop = _Loop(
        jobs[0], jobs[-1], sums[0], sums[-1], estimator, next(aims), next(aims), search.iteration, parameters * 0, state
    )
    finish = _finish_iteration.bound(loop, _rule(task, memory), memory, rows)
    steps = 1 + solves[0].plan.segments[:, Segment.STEPS].sum()
    shares = list(map(driver.solve_share.bound, jobs))
    rounds_of(ensemble).run(shares, finish, state, len(rows.loss), len(jobs[0].partial), steps)
    if (done := int(state[1])) == 0 and any(map(ensemble.compile_wanted, solves)):
        return _run_fused(task, search, parameters, memory, rows)
    ensemble.solves += done * batch.particles * len(solves[0].plan.known) * len(solves)
    return done


@native
def _update(rule: _Rule, memory: Array, gradient: Array, iteration: int, direction: Array, parameters: Array) -> None:
    if rule.method == _SHAMPOO:
        shampoo_direction(memory, gradient, rule.beta, direction)
    elif rule.method == _ADAM:
        adam_direction(memory, gradient, rule.beta, rule.epsilon, iteration, direction)
    size = rule.step / (1 + iteration / rule.tau)
    for i in range(parameters.size):
        parameters[i] = min(max(parameters[i] - size * direction[i], rule.lower[i]), rule.upper[i])


@native
def _gather(job: driver.Job, sums: Array, next_stream: int) -> None:
    for snapshot in range(len(sums)):
        for place in range(sums.shape[1]):
            sums[snapshot, place] = 0.0
    driver.add_in_order(sums, job.partial)
    sums[0, 0] += driver.lacks_a_routine(job.plan)
    driver.restart(job, next_stream)


@native
def _finish_iteration(loop: _Loop, rule: _Rule, memory: Array, rows: _Rows) -> None:
    """Takes the step that the solves call for, unless any diverged, and readies the next solves."""
    row, parameters = loop.state[1], loop.main.fitted
    stream, gradient = _FIRST_STREAM + 2 * (loop.first + row + 1), rows.gradient[row]
    _gather(loop.main, loop.sums, stream)
    if loop.estimator == SPLIT:
        _gather(loop.misfit, loop.misfit_sums, stream + 1)
    rows.loss[row] = estimate_gradient(
        loop.estimator, loop.sums, loop.misfit_sums, loop.main.last, loop.targets, loop.weights, gradient
    )
    if not math.isfinite(rows.loss[row]):
        loop.state[0] = 0
        return
    _update(rule, memory, gradient, loop.first + row, loop.direction, parameters)
    for i in range(parameters.size):
        rows.parameters[row, i] = parameters[i]
    loop.state[1] += 1
