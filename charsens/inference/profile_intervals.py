"""Intervals and limits from profiles, for the parameters whose Wald interval cannot be trusted."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from charsens.arrays import Array
from charsens.diagnostics.linearisation import Linearisation
from charsens.ensembles.batch import Batch
from charsens.ensembles.ensemble import OverBudget
from charsens.expressions.graph import symbols_in
from charsens.inference import interval_warnings as say
from charsens.inference.bootstrap import on_few_particles, refit_task
from charsens.inference.intervals import Uncertainty
from charsens.inference.profile import profile_each
from charsens.inference.sandwich import LEAST_FREEDOM, LOOKED_AT, critical_value, looked_at
from charsens.objective.problem import Problem
from charsens.results.assessment import ErrorBar, Precision, Profile
from charsens.results.warnings import Notice
from charsens.search.state import Search
from charsens.spec.parameters import declared
from charsens.workers.pools import Workers

_OVERRUN = 3  # times the budget, at which a profile that has been begun is given up

_LEAST_SOLVES = 40  # of the whole ensemble, that one profile takes


def with_profiles(
    problem: Problem, search: Search, linear: Linearisation, found: Uncertainty, moments: Array
) -> tuple[Uncertainty, int]:
    """Also the solves that they took. `moments` are the model's at the estimate."""
    parameters, solves, names = dict(found.parameters), 0, problem.parameters.named
    for index, profile, solves in _profiles(problem, search, linear, found, moments):  # noqa: B007
        parameters[names[index]] = _from_profile(problem, linear, found, index, profile)
    warnings = [*_warnings(problem, linear, found, parameters), *found.warnings]
    if problem.data:
        # Without a profile nothing is known to be ruled out.
        parameters = {
            name: own if own.bar.interval or own.limits else replace(own, limits=[None, None])
            for name, own in parameters.items()
        }
    return replace(found, parameters=parameters, warnings=warnings), solves


def _profiles(
    problem: Problem, search: Search, linear: Linearisation, found: Uncertainty, moments: Array
) -> Iterator[tuple[int, Profile, int]]:
    """In the order of need, until the budget is spent. Chaos has no profile."""
    if not (problem.data and found.errors and found.doubtful) or search.resolution.chaotic:
        return
    particles, most = problem.budget.profiles(max(problem.data.rows, default=0), search.solves)
    task = on_few_particles(refit_task(problem, linear.probe.ensemble.sensitivity), particles)
    # The few particles' own error at the estimate is taken off, as a control variate.
    batch, targets = Batch(task.settings.particles, task.settings.seed), search.targets
    ensemble, solves, work = task.ensemble, task.ensemble.solves, task.ensemble.work
    if _LEAST_SOLVES * batch.particles * len(ensemble.timeline.known) > most:
        return
    mean = ensemble.moments(linear.point, batch, search.resolution, targets).mean
    # Far from the estimate a model can be far more costly to solve.
    pace = (ensemble.work - work) / max(ensemble.solves - solves, 1)
    ensemble.last_work = ensemble.work + _OVERRUN * most * pace
    targets = replace(targets, values=targets.values + np.nan_to_num(mean - moments))
    start = Search.begin(task, linear.point, targets)
    freedom = found.errors.freedom
    errors = replace(
        found.errors, freedom=np.where(freedom > LEAST_FREEDOM, np.maximum(freedom, LOOKED_AT), 0)
    )
    # A kind's share is often all that a mixture is fitted for.
    strata, names = problem.experiment.population.strata, problem.parameters.named
    shares = symbols_in(strata.weights) if strata else []
    for index in sorted(found.doubtful, key=lambda index: declared(names[index]) not in shares):
        # Weights that stand in for a parameter are never refitted to the end.
        absorbed = errors.free[index] and problem.parameters.weights
        if task.objective.solves < most and errors.freedom[index] and not absorbed:
            try:
                (profile,) = profile_each(lambda: task, start, errors, Workers(), [index])
            except OverBudget:
                return
            yield index, profile, task.objective.solves


def _from_profile(
    problem: Problem, linear: Linearisation, found: Uncertainty, index: int, profile: Profile
) -> Precision:
    """An interval if the profile closes on one side and on the other at least meets a bound."""
    assert found.errors
    name, point = problem.parameters.named[index], linear.point[index]
    bounds, own = (problem.parameters.lower, problem.parameters.upper), found.parameters[name]
    share = float(looked_at(found.errors.freedom[index]))
    low, high = (
        end and _carried_on(point, end, bound[index], share)
        for end, bound in zip(profile.interval, bounds)
    )
    limits = [None if end == bound[index] else end for end, bound in zip((low, high), bounds)]
    closed = sum(end is not None for end in limits)
    enough = 2 if found.errors.free[index] or name in found.flat else 1
    if low is None or high is None or closed < enough:
        return replace(own, bar=ErrorBar(own.bar.se), limits=limits)
    critical = critical_value(found.errors.freedom[index])
    if problem.budget.rough and own.bar.se:
        # The steps in a rough loss stall the refits, and so end a side too soon.
        wald = np.clip(
            point + critical * own.bar.se * np.array([-1, 1]), *np.array(bounds)[:, index]
        )
        low, high = min(low, float(wald[0])), max(high, float(wald[1]))
    longer = max(point - low, high - point) / critical
    return replace(own, bar=ErrorBar(own.bar.se or float(longer), [low, high]), by_profile=True)


def _carried_on(point: float, end: float, bound: float, share: float) -> float:
    """From this share of the way to all of it. A bound is approached by factors."""
    if share == 1 or end == bound:
        return end
    if np.isfinite(bound):
        return float(bound + (point - bound) * ((end - bound) / (point - bound)) ** (1 / share))
    return float(point + (end - point) / share)


def _warnings(
    problem: Problem, linear: Linearisation, found: Uncertainty, parameters: dict[str, Precision]
) -> Iterator[Notice]:
    """One that is at a bound, or that a free direction moves, has its warning already."""
    vague, curved = [], []
    free = found.errors.free if found.errors else np.zeros(0)
    for (name, own), value, is_free in zip(parameters.items(), linear.point, free):
        limits = [end for end in own.limits or () if end is not None]
        if own.bar.interval:
            vague += [name] * bool(own.by_profile and np.ptp(own.bar.interval) > 2 * abs(value))
        elif name in found.one_sided and not limits:
            yield say.one_sided(name, value, found.one_sided[name], roughly=True)
        elif name in found.at_bound or (is_free and name not in found.one_sided):
            continue
        elif own.limits:
            yield say.one_sided(name, value, limits[0], False) if limits else say.unbounded(name)
        elif name in found.curved:
            curved.append(name)
    yield from say.curved(curved) + say.vague(vague)
