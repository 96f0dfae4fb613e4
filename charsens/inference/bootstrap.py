"""The bootstrap: refits to resampled rows, or groups of rows, and their percentile intervals."""

from dataclasses import replace

import numpy as np
import scipy

from charsens.arrays import Array
from charsens.ensembles.choice import ensemble_for
from charsens.errors import ComputationError
from charsens.inference.sandwich import critical_value
from charsens.objective.groups import are_few
from charsens.objective.problem import Problem
from charsens.results.assessment import (
    ErrorBar,
)
from charsens.results.fit import Bootstrap, FitSummary
from charsens.results.trace import Resample
from charsens.results.warnings import Code, notice
from charsens.search.optimisers import run_to_end
from charsens.search.state import Search, Task

# With B resamples the order statistics 1 and B are the 2.5% and 97.5% points when B + 1 = 40.
_ENOUGH_FOR_PERCENTILES = 39
# The resamples are used if at least so many, and this share of them, could be fitted.
_FEWEST, _FEWEST_SHARE = 5, 0.8
_ITERATIONS = 200  # of a refit; the default of a fit


def refit_task(problem: Problem, sensitivity: str) -> Task:
    """Refits use Gauss–Newton whatever the fit's own method, since they start at its answer."""
    if problem.settings.stochastic:
        particles = problem.budget.refit
        problem = problem.with_settings(
            method="gauss-newton", sampling="sobol", particles=particles
        )
    ensemble = ensemble_for(problem.experiment, sensitivity, baseline=True)
    return Task.of(problem.with_settings(iterations=_ITERATIONS), ensemble)


def on_few_particles(task: Task, particles: int) -> Task:
    problem = task.moments.problem
    particles = min(max(problem.experiment.ensemble_size(particles), 2), task.settings.particles)
    few = problem.with_settings(particles=particles)
    return replace(task, objective=replace(task.moments, problem=few))


def resample(task: Task, search: Search, seed: int, index: int) -> tuple[Task, Search]:
    """A job for `refit`. Its data, priors and particles depend on the seed and the index alone."""
    generator = np.random.default_rng([seed, index])
    resampled = task.objective.resampled(search.approximation, generator, index)
    assert resampled, "a bootstrap is refused where there are no data"
    objective, approximation = resampled
    task = replace(task, objective=objective, priors=task.priors.resampled(generator))
    return task, Search.at(search.estimate, approximation)


def refit(task: Task, start: Search) -> Resample:
    try:
        search = run_to_end(task, start)
        estimate = search.parameters if search.status == "converged" else None
    except ComputationError:
        estimate = None
    return Resample(estimate, task.objective.solves)


def _interval(values: Array, estimate: float, freedom: float) -> Array:
    if len(values) < _ENOUGH_FOR_PERCENTILES:
        return estimate + np.array([-1, 1]) * critical_value(
            min(freedom, len(values) - 1)
        ) * values.std(ddof=1)
    # Hesterberg's expanded percentiles allow for having few groups, as Student's t does.
    tail = scipy.special.ndtr(-critical_value(freedom))
    return np.asarray(np.quantile(values, [tail, 1 - tail], method="weibull"))


def with_bootstrap(
    summary: FitSummary, resamples: list[Resample], freedom: Array, few_rows: bool
) -> FitSummary:
    """The summary with percentile intervals in place of the sandwich's, which move to
    `sandwich`.

    Resamples of `few_rows` scatter too little, so there an interval is only ever widened.
    """
    good = np.array([resample.estimate for resample in resamples if resample.estimate is not None])
    failed, warnings = len(resamples) - len(good), list(summary.warnings)
    usable = len(good) >= max(_FEWEST, _FEWEST_SHARE * len(resamples))
    if failed:
        consequence = (
            "which may narrow the intervals"
            if usable
            else "so the intervals are the sandwich formula's"
        )
        warnings.append(
            notice(
                Code.RESAMPLES_FAILED,
                f"{failed} of {len(resamples)} resamples could not be fitted, {consequence}.",
                "Bounds on the parameters, or more rows, keep refits near the estimate.",
            )
        )
    parameters, replaced = dict(summary.parameters), set[str]()
    for name, values, degrees in zip(summary.parameters, good.T if usable else [], freedom):
        entry = parameters[name]
        bar = entry.bar
        # Refits never move along a free direction, nor a spread away from 0, and a few groups
        # cannot be resampled.
        stuck = bar.se and bar.interval and bar.interval[0] == 0 and entry.estimate < bar.se
        if bar.se is not None and not stuck and not are_few(degrees):
            ends = [*_interval(values, entry.estimate, degrees), *(bar.interval or []) * few_rows]
            bar = ErrorBar(values.std(ddof=1), [min(ends), max(ends)])
            entry = replace(entry, limits=None, by_profile=None)
            replaced.add(name)
        parameters[name] = replace(entry, bar=bar, sandwich=entry.bar)
    warnings = [own for own in warnings if not (own.parameters and replaced >= set(own.parameters))]
    return replace(
        summary,
        parameters=parameters,
        warnings=warnings,
        bootstrap=Bootstrap(len(resamples), failed),
    )
