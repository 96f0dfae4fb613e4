"""Gauss–Newton on a fixed ensemble, coarse to fine.

Holding the particles fixed makes the loss a smooth least-squares problem. Most steps are taken on a small
ensemble; each larger one starts from the last answer and chooses its own time step.
"""

from dataclasses import replace

import numpy as np

from charsens.arrays import Array
from charsens.inference.ensemble import Moments
from charsens.inference.experiment import Batch
from charsens.inference.search import Search, Task
from charsens.inference.step_size import allowed_error, precision_of, resolution_for, sound_moments
from charsens.inference.trust_region import bounded_step

_COARSE_SIZES = (256, 4096)
_COARSE_ITERATIONS = 50
_COARSE_SLACK = 10
_FIRST_RADIUS = 0.5
_MOST_REPEATS = 4


def levels(task: Task) -> list[tuple[int, bool]]:
    """Each level's particles, and whether the weights are renewed on entering it."""
    full = task.settings.particles
    sizes = [*(size for size in _COARSE_SIZES if 4 * size <= full), full]
    if task.reweigh is None:
        return [(size, False) for size in sizes]
    sizes = [sizes[0]] * max(1, 3 - len(sizes)) + sizes
    return [(size, index in (1, 2)) for index, size in enumerate(sizes)]


def advance(task: Task, search: Search) -> Search:
    """One solve's worth of progress: entering a level, trying a step, or finding the level done."""
    if not search.memory:
        return _enter(task, search, 0)
    memory, scale = search.memory, np.maximum(np.abs(search.parameters), task.typical)
    jacobian, residual = memory["jacobian"] * scale, memory["residual"]
    low, high = (task.lower - search.parameters) / scale, (task.upper - search.parameters) / scale
    step = bounded_step(jacobian, residual, low, high, memory["radius"])
    change, loss = jacobian @ step, 0.5 * float(residual @ residual)
    promised = -float(change @ (residual + 0.5 * change))
    last_level = memory["level"] >= len(levels(task)) - 1
    negligible = max(0.5 * (memory["tolerance"] * (1 if last_level else _COARSE_SLACK)) ** 2, 1e-11 * loss)
    spent = not last_level and search.iteration - memory["entered"] >= _COARSE_ITERATIONS
    if (promised <= negligible and not memory["growing"]) or promised <= 0 or memory["idle"] >= 3 or spent:
        return _finish(task, search) if last_level else _enter(task, search, memory["level"] + 1)
    if search.iteration >= task.settings.iterations:
        return replace(search, status="not-converged")

    trial = np.clip(search.parameters + scale * step, task.lower, task.upper)
    trial = np.where(step == low, task.lower, np.where(step == high, task.upper, trial))
    batch = _batch(task, memory["level"])
    moments = task.ensemble.moments(trial, batch, search.resolution, search.targets)
    sound = moments.sound(search.targets)
    with np.errstate(over="ignore"):
        gained = loss - search.targets.loss(moments.mean) if sound else -np.inf
    length, radius = float(np.linalg.norm(step)), memory["radius"]
    growing = gained > 0.75 * promised and length > 0.9 * radius
    radius = 2.5 * radius if growing else radius if gained > 0.25 * promised else 0.3 * length
    idle = memory["idle"] + 1 if 0 < gained <= negligible else 0 if gained > 0 else memory["idle"]
    memory = memory | {"radius": min(radius, 1e3), "growing": growing, "idle": idle, "blocked": not sound}
    search = replace(search, iteration=search.iteration + 1, memory=memory)
    return _moved(search, trial, moments) if gained > 0 else search


def _batch(task: Task, level: int) -> Batch:
    sizes = levels(task)
    return Batch(sizes[min(level, len(sizes) - 1)][0], task.settings.seed, task.stream, task.settings.sobol)


def _precision(task: Task, batch: Batch) -> float:
    return precision_of(batch.particles, batch.sobol)


def _enter(task: Task, search: Search, level: int) -> Search:
    batch, targets, ensemble = _batch(task, level), search.targets, task.ensemble
    if task.reweigh and level < len(levels(task)) and levels(task)[level][1]:
        targets = task.reweigh(search.parameters, search.resolution)
    precision = _precision(task, batch)
    # The step that suited a poor start may be needlessly small once the first level has moved away from it.
    first = search.resolution if level != 1 else None
    resolution = resolution_for(ensemble, search.parameters, batch.seed, targets, precision, first)
    moments, resolution = sound_moments(ensemble, search.parameters, batch, resolution, targets)
    memory = {
        "level": level,
        "entered": search.iteration,
        "radius": max(search.memory.get("radius", _FIRST_RADIUS), 0.1),
        "growing": False,
        "blocked": False,
        "idle": 0,
    }
    search = replace(search, targets=targets, resolution=resolution, memory=memory)
    return _moved(search, search.parameters, moments, _precision(task, batch))


def _moved(search: Search, parameters: Array, moments: Moments, precision: float | None = None) -> Search:
    targets = search.targets
    residual, jacobian = targets.residual(moments.mean), targets.whiten(moments.jacobian)
    precision = precision or search.memory["precision"]
    memory = search.memory | {
        "residual": residual,
        "jacobian": jacobian,
        "precision": precision,
        # A step that moves the moments by less than this is lost in their sampling error.
        "tolerance": 0.3 * allowed_error(moments, targets, precision),
    }
    loss, gradient = np.array([0.5 * residual @ residual]), (residual @ jacobian)[None]
    history = search.history.extended(search.iteration, parameters[None], loss, gradient, moments.particles)
    return replace(search, parameters=parameters, history=history, memory=memory)


def _finish(task: Task, search: Search) -> Search:
    """Ends the search, unless the time step turns out too coarse where it has arrived."""
    memory, level = search.memory, search.memory["level"]
    if search.iteration > memory["entered"] and level < len(levels(task)) + _MOST_REPEATS:
        precision = 0.5 * memory["precision"]
        needed = resolution_for(
            task.ensemble, search.parameters, task.settings.seed, search.targets, precision, search.resolution
        )
        if needed != search.resolution:
            return _enter(task, replace(search, resolution=needed), level + 1)
    return replace(search, status="not-converged" if memory["blocked"] else "converged")
