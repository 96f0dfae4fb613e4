"""Gauss–Newton in a trust region, on any objective, from its coarsest level to its finest.

Each step minimises ‖r + J s‖ within a ball and the bounds (trust_region.py). The ratio of what the
loss gains to what that model promised decides whether the step is kept, and the next radius.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from charsens.arrays import Array
from charsens.errors import ComputationError
from charsens.objective.protocol import Evaluation
from charsens.search.state import GaussNewtonState, Search, Task
from charsens.search.trust_region import bent_step, bounded_step, promised_gain

# The usual thresholds of a trust region on gain over promise, and this one's factors for a radius.
_POOR, _GOOD, _SHRINK, _GROW = 0.25, 0.75, 0.3, 2.5
# The rest are heuristics, which `make bench-starts` measures.
# Radii are relative changes of the parameters. A step of this share of one was cut short by it.
_FIRST_RADIUS, _LEAST_FRESH_RADIUS, _LARGEST_RADIUS, _AT_RADIUS = 0.5, 0.1, 1e3, 0.9
# A level before the last gets so many iterations, and so many times the last one's tolerance.
_COARSE_ITERATIONS, _COARSE_SLACK = 50, 10
# The approximation is checked again after this relative drift, and at the end with this slack.
_DRIFT, _FINAL_SLACK = 0.5, 2
# A level ends after so many steps that gain next to nothing; a flexible model's, after the second.
_IDLE_STEPS, _CREEP_STEPS = 3, 10
# A gain of this share of the loss is rounding.
_ROUNDING = 1e-11
# A parameter is tested for having any effect once it is this many times its typical size.
_FAR = 4
# A typical size is forgotten if it is this many times what would change the objective altogether.
_OVERSIZED = 1e3
_MOST_FOLDS = 7  # by which one step multiplies a parameter on a log scale, in powers of e


@dataclass(frozen=True)
class _Proposal:
    """A step, in units of each parameter's scale."""

    task: Task
    point: Array
    scale: Array
    jacobian: Array
    low: Array
    high: Array
    step: Array

    def end_of(self, step: Array) -> Array:
        task = self.task
        factors = np.exp(np.clip(step, -_MOST_FOLDS, _MOST_FOLDS))
        end = np.where(task.logarithmic, self.point * factors, self.point + self.scale * step)
        end = np.clip(end, task.lower, task.upper)
        return np.where(step == self.low, task.lower, np.where(step == self.high, task.upper, end))

    @property
    def length(self) -> float:
        return float(np.linalg.norm(self.step))


def advance(task: Task, search: Search, pause: bool = False) -> Search:
    """One solve's worth of progress: entering a level, trying a step, or finding the level done.

    With `pause`, a search whose level is done comes back as it is.
    """
    if search.memory is None:
        return enter(task, search, 0)
    memory, scale = search.gauss_newton, _scale(task, search)
    if (
        strayed := (scale > _FAR * task.typical) & ~memory.vetted & (task.lower < task.upper)
    ).any():
        return _hold_if_without_effect(task, search, strayed)
    proposal = _propose(task, search, scale)
    promised = promised_gain(proposal.jacobian, memory.residual, proposal.step)
    if _level_is_done(task, search, proposal, promised):
        return search if pause else _leave_level(task, search, proposal, promised)
    if search.iteration >= task.iterations:
        return replace(search, status="not-converged")
    search, step = replace(search, iteration=search.iteration + 1), proposal.step
    if foreseen := _cheap_residual(task, search, proposal):
        step, gained = bent_step(
            proposal.jacobian, memory.residual, proposal.low, proposal.high, step, foreseen
        )
        if gained <= 0:
            return replace(search, memory=_after_trial(task, search, proposal, promised, gained))
    return _try(task, search, proposal, proposal.end_of(step), promised)


def _scale(task: Task, search: Search) -> Array:
    """What each parameter's step is measured against: its value, or else its typical size."""
    memory = search.gauss_newton
    whole = task.objective.magnitude(search.approximation) + np.linalg.norm(memory.residual)
    reach = (whole + 1e-150) / (np.linalg.norm(memory.jacobian, axis=0) + 1e-150)
    typical = np.minimum(task.typical, _OVERSIZED * reach)
    return np.maximum(np.abs(search.parameters), typical * ~task.logarithmic)


def _propose(task: Task, search: Search, scale: Array) -> _Proposal:
    memory, point = search.gauss_newton, search.parameters
    with np.errstate(all="ignore"):
        low, high = (
            np.where(task.logarithmic, np.log(bound / point), (bound - point) / scale)
            for bound in (task.lower, task.upper)
        )
    jacobian = memory.jacobian * scale * ~memory.held
    step = bounded_step(jacobian, memory.residual, low, high, memory.radius)
    return _Proposal(task, point, scale, jacobian, low, high, step)


def _is_last_level(task: Task, search: Search) -> bool:
    return search.gauss_newton.level == task.objective.levels - 1


def _negligible_gain(task: Task, search: Search) -> float:
    """One that is lost in the approximation, in its roughness, or in rounding."""
    memory = search.gauss_newton
    tolerance = memory.tolerance * (1 if _is_last_level(task, search) else _COARSE_SLACK)
    # A step can remove only that part of the noise which lies along the parameters.
    noise = memory.roughness**2 * min(1.0, 2 * len(search.parameters) / len(memory.residual))
    return max(0.5 * tolerance**2, 0.5 * noise, _ROUNDING * abs(search.loss), task.least_gain)


def _level_is_done(task: Task, search: Search, proposal: _Proposal, promised: float) -> bool:
    """The stopping rule."""
    memory = search.gauss_newton
    # A step that promises little only because the radius cuts it short is tried all the same.
    cramped = memory.growing and proposal.length > _AT_RADIUS * memory.radius
    if promised <= (0 if cramped else _negligible_gain(task, search)):
        return True
    if not _is_last_level(task, search) and search.iteration - memory.entered >= _COARSE_ITERATIONS:
        return True
    return memory.idle >= _IDLE_STEPS or (task.flexible and _creeps(search))


def _creeps(search: Search) -> bool:
    """Whether the last steps together gained less than half of what a weight gains by chance."""
    memory, history = search.gauss_newton, search.history
    losses = history.loss[history.iteration > memory.entered][-_CREEP_STEPS:]
    by_chance = search.loss / len(memory.residual)
    return len(losses) == _CREEP_STEPS and bool(losses[0] - losses[-1] < 0.5 * by_chance)


def _cheap_residual(
    task: Task, search: Search, proposal: _Proposal
) -> Callable[[Array], Array | None] | None:
    """The residual after any step, if the objective can foresee it cheaply."""
    memory, point = search.gauss_newton, search.parameters
    change_to = task.objective.residual_change(point, search.approximation, memory.level)
    if change_to is None:
        return None

    def foreseen(step: Array) -> Array | None:
        end = proposal.end_of(step)
        if (change := change_to(end)) is None:
            return None
        return memory.residual + np.append(
            change, task.priors.residual(end) - task.priors.residual(point)
        )

    return foreseen


def _try(task: Task, search: Search, proposal: _Proposal, trial: Array, promised: float) -> Search:
    """Moves to the trial point if the loss falls there."""
    memory, approximation = search.gauss_newton, search.approximation
    penalty, checked = task.priors.penalty(trial), memory.checked
    found = task.objective.evaluate(trial, approximation, memory.level, search.loss - penalty)
    gained = search.loss - (found.value + penalty) + _doubt(memory) if found else -np.inf
    drift = np.abs(trial - checked) / np.maximum(np.abs(checked), task.typical)
    if gained > 0 and drift.max() > _DRIFT:
        # An approximation that is too coarse for where the search has gone leads to a false
        # minimum.
        try:
            approximation = task.objective.refined(
                trial, approximation, memory.level, checked, _COARSE_SLACK
            )
            checked = trial
        except ComputationError:
            gained = -np.inf
    memory = replace(_after_trial(task, search, proposal, promised, gained), checked=checked)
    if approximation != search.approximation:
        return _restarted(
            task, replace(search, parameters=trial, approximation=approximation, memory=memory)
        )
    search = replace(search, approximation=approximation, memory=memory)
    return _moved(task, search, trial, found) if found and gained > 0 else search


def _doubt(memory: GaussNewtonState) -> float:
    """How far roughness can move the loss, at three standard errors. A step gets that benefit."""
    return float(
        memory.roughness * (3 * np.sqrt(np.mean(memory.residual**2)) + 0.5 * memory.roughness)
    )


def _after_trial(
    task: Task, search: Search, proposal: _Proposal, promised: float, gained: float
) -> GaussNewtonState:
    """Adapts the radius to how well the gain was foreseen, and counts the steps that gain
    little.
    """
    memory = search.gauss_newton
    radius, doubt = memory.radius, _doubt(memory)
    # On a rough loss, luck alone must not carry a parameter ever further along a flat valley.
    worth = max(_GOOD * promised, _negligible_gain(task, search) if doubt else 0.0)
    growing = gained - doubt > worth and proposal.length > _AT_RADIUS * radius
    if growing:
        radius = min(_GROW * radius, _LARGEST_RADIUS)
    elif not gained > _POOR * promised:
        radius = _SHRINK * proposal.length
    idle = memory.idle
    if 0 < gained <= _negligible_gain(task, search) + 2 * doubt and not growing:
        idle += 1
    elif gained > 0 and not doubt:
        idle = 0
    return replace(memory, radius=radius, growing=growing, idle=idle, blocked=gained == -np.inf)


def enter(task: Task, search: Search, level: int) -> Search:
    checked = search.gauss_newton.checked if level and search.memory else None
    point, approximation = task.objective.first_approximation(
        level, search.parameters, search.approximation, checked
    )
    if level and search.memory:
        memory = replace(
            search.gauss_newton, level=level, entered=search.iteration, checked=point, growing=False
        )
    else:
        nothing = np.zeros(len(point), bool)
        memory = GaussNewtonState(
            level, search.iteration, _FIRST_RADIUS, True, nothing, nothing, point
        )
    return _restarted(
        task, replace(search, parameters=point, approximation=approximation, memory=memory)
    )


def _leave_level(task: Task, search: Search, proposal: _Proposal, promised: float) -> Search:
    """On to the next level, or to the end, unless the approximation is too coarse there."""
    memory, point = search.gauss_newton, search.parameters
    if not _is_last_level(task, search):
        return enter(task, search, memory.level + 1)
    if not np.array_equal(point, memory.checked):
        needed = task.objective.refined(
            point, search.approximation, memory.level, memory.checked, _FINAL_SLACK
        )
        if needed != search.approximation:
            memory = replace(memory, checked=point)
            return _restarted(task, replace(search, approximation=needed, memory=memory))
    if memory.blocked:
        return replace(search, status="not-converged")
    if memory.roughness:
        # On a rough loss the last step is taken on trust. To solve there would only draw new noise.
        residual = memory.residual + proposal.jacobian @ proposal.step
        search = _recorded(
            replace(search, memory=replace(memory, residual=residual)),
            proposal.end_of(proposal.step),
            search.loss - promised,
            int(search.history.particles[-1]),
        )
    return replace(search, status="converged")


def _hold_if_without_effect(task: Task, search: Search, strayed: Array) -> Search:
    """A parameter with no real effect can run off after noise. It is put back, and held."""
    memory = search.gauss_newton
    held = strayed & task.objective.without_effect(search.parameters, search.approximation)
    memory = replace(memory, vetted=memory.vetted | strayed, held=memory.held | held)
    search = replace(
        search, parameters=np.where(held, search.origin, search.parameters), memory=memory
    )
    return _restarted(task, search) if held.any() else search


def reopened(task: Task, search: Search) -> Search:
    """A search that has ended, ready to go on at its last level now that its objective differs."""
    solves, memory = (
        task.objective.solves,
        replace(search.gauss_newton, level=task.objective.levels - 1),
    )
    search = _restarted(task, replace(search, status="running", memory=memory))
    return replace(search, solves=search.solves + task.objective.solves - solves)


def _restarted(task: Task, search: Search) -> Search:
    """Starts afresh at the current point, after a change of level or approximation."""
    memory, point = search.gauss_newton, search.parameters
    found, approximation = task.objective.evaluate_surely(point, search.approximation, memory.level)
    radius = max(memory.radius, _LEAST_FRESH_RADIUS)
    memory = replace(memory, radius=radius, blocked=False, idle=0, roughness=found.roughness)
    return _moved(task, replace(search, approximation=approximation, memory=memory), point, found)


def _moved(task: Task, search: Search, point: Array, found: Evaluation) -> Search:
    memory = replace(
        search.gauss_newton,
        residual=np.append(found.residual, task.priors.residual(point)),
        jacobian=np.vstack([found.jacobian, task.priors.jacobian(point)]),
        tolerance=found.tolerance,
    )
    loss = found.value + task.priors.penalty(point)
    return _recorded(replace(search, memory=memory), point, loss, found.particles)


def _recorded(search: Search, point: Array, loss: float, particles: int) -> Search:
    gradient = search.gauss_newton.residual @ search.gauss_newton.jacobian
    history = search.history.extended(
        search.iteration, point[None], np.array([loss]), gradient[None], particles
    )
    return replace(search, parameters=point, history=history)
