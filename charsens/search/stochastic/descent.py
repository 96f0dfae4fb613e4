"""The paper's Algorithm 1: stochastic descent on a fresh ensemble at every iteration."""

from dataclasses import replace

import numpy as np

from charsens.arrays import Array
from charsens.ensembles.accuracy import precision_of, resolution_for
from charsens.ensembles.estimators import estimator_code
from charsens.ensembles.recovery import recover
from charsens.errors import DivergenceError
from charsens.results.trace import Resolution
from charsens.search.state import Search, StochasticState, Task
from charsens.search.stochastic import adam, shampoo
from charsens.search.stochastic.iterations import Rows, batch_at, run_fused
from charsens.search.stochastic.update import GIVEN, rule_for, step_kernel

# Larger ensembles return to Python within an iteration, to be interrupted and spread.
_LARGEST_FUSED = 2**16
# The tolerance is chosen again at this iteration, and then whenever their number has doubled.
_FIRST_MILESTONE = 64


def batches_averaged(iterations: int) -> int:
    """With a falling step size an iterate averages over its last few batches in ten."""
    return max(iterations // 4, 1)


def advance(task: Task, search: Search, count: int = 1) -> Search:
    """Up to `count` iterations. The result does not depend on how a run is cut into calls."""
    settings, iteration = task.settings, search.iteration
    if iteration >= settings.iterations:
        return replace(search, status="finished")
    if search.memory is None:
        return _begin(task, search)
    if iteration >= search.stochastic.milestone:
        return _renew_resolution(task, search)
    count = min(count, settings.iterations - iteration, search.stochastic.milestone - iteration)
    rows = Rows(
        *(
            np.empty((count, *shape))
            for shape in (search.parameters.shape, (), search.parameters.shape)
        )
    )
    parameters, memory = search.parameters.copy(), search.stochastic.optimiser.copy()
    fused = (
        task.ensemble.fusable
        and settings.particles <= _LARGEST_FUSED
        and rule_for(settings, memory).method != GIVEN
        and not (task.priors or search.resolution.chaotic)
    )
    where = (task, search, parameters, memory, rows)
    done, steps = run_fused(*where) if fused else (_run_stepwise(*where), None)
    if done == 0:
        return _recover(task, search)
    new = [column[:done] for column in rows]
    tail = np.concatenate([search.stochastic.tail, new[0]])[-settings.average :]
    return replace(
        search,
        parameters=parameters,
        iteration=iteration + done,
        history=search.history.extended(iteration + 1, new[0], new[1], new[2], settings.particles),
        memory=replace(search.stochastic, optimiser=memory, tail=tail, first_steps=steps),
    )


def _begin(task: Task, search: Search) -> Search:
    settings, start = task.settings, search.parameters[None]
    if settings.method == "shampoo":
        memory = shampoo.initial_memory(start.size, settings.epsilon)
    else:
        memory = adam.initial_memory(start.size)
    history = search.history.extended(
        0, start, np.array([np.nan]), start * np.nan, settings.particles
    )
    return replace(search, history=history, memory=StochasticState(memory, start[:0], 0))


def _renew_resolution(task: Task, search: Search) -> Search:
    """The sampling error falls as iterations add up, so the tolerance is chosen again at fixed
    milestones.
    """
    settings, milestone = task.settings, max(_FIRST_MILESTONE, 2 * search.iteration)
    precision = precision_of(settings.particles, settings.sobol, batches_averaged(milestone))
    resolution = resolution_for(
        task.ensemble, search.parameters, settings.seed, search.targets, precision
    )
    return _at_resolution(search, resolution, milestone)


def _at_resolution(search: Search, resolution: Resolution, milestone: int) -> Search:
    memory = replace(search.stochastic, milestone=milestone, first_steps=None)
    return replace(search.with_resolution(resolution), memory=memory)


def _recover(task: Task, search: Search) -> Search:
    """The next iteration diverged: takes it again at a tighter tolerance, or says why it cannot."""
    batch, where = batch_at(task, search.iteration), (search.resolution, search.targets)
    moments = task.ensemble.moments(search.parameters, batch, *where)
    if moments.sound(search.targets):
        batch = batch._replace(stream=batch.stream + 1)
        moments = task.ensemble.moments(search.parameters, batch, *where)
    try:
        finer = recover(task.ensemble, search.parameters, batch, *where, moments)
        return _at_resolution(search, finer, search.stochastic.milestone)
    except DivergenceError as error:
        advice = (
            " A smaller fit.step, or bounds, may keep the iterates out of there."
            if search.iteration
            else ""
        )
        raise DivergenceError(f"At iteration {search.iteration:,}: {error}{advice}") from None


def _run_stepwise(task: Task, search: Search, parameters: Array, memory: Array, rows: Rows) -> int:
    estimator = estimator_code(task.settings.estimator, task.settings.sobol)
    rule, direction = rule_for(task.settings, memory), np.empty(len(parameters))
    bounds = np.array([task.lower, task.upper])
    for row in range(len(rows.loss)):
        iteration = search.iteration + row
        rows.loss[row], rows.gradient[row] = task.ensemble.gradient(
            parameters, batch_at(task, iteration), search.resolution, search.targets, estimator
        )
        if not np.isfinite(rows.loss[row]):
            return row
        rows.loss[row] += task.priors.penalty(parameters)
        rows.gradient[row] += task.priors.residual(parameters) @ task.priors.jacobian(parameters)
        if rule.method == GIVEN:
            direction = shampoo.sketched_direction(memory, rows.gradient[row], rule.beta)
        step_kernel(rule, bounds, memory, rows.gradient[row], iteration, direction, parameters)
        rows.parameters[row] = parameters
    return len(rows.loss)
