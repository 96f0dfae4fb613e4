"""All the errors that an estimate has: sampling, random effects, and what the misses show beyond.

Where the last two change the weights or the priors, the search goes on under them.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from charsens.arrays import Array
from charsens.data.dataset import Form
from charsens.diagnostics.exact_likelihood import with_pearsons_test
from charsens.diagnostics.goodness_of_fit import Tested, goodness_of_fit, where_it_misses
from charsens.diagnostics.lack_of_fit import lack_of_fit, replicate_errors
from charsens.diagnostics.linearisation import Linearisation, linearise, reweighted
from charsens.ensembles.closed_form import closed_form
from charsens.ensembles.ensemble import Ensemble
from charsens.inference.discrepancy import Allowance, allow_for_discrepancy
from charsens.inference.efficient_targets import efficient_errors, with_efficient_targets
from charsens.inference.interval_warnings import curves_have_no_errors, no_standard_errors
from charsens.inference.random_effects import FittedSpread, fitted_spreads, with_spreads
from charsens.objective.error_model import ErrorModel
from charsens.objective.likelihood import Likelihood, maximises_likelihood
from charsens.objective.problem import Problem
from charsens.objective.sampling_errors import ensemble_noise, sampling_errors
from charsens.results.block_low_rank import BlockLowRank
from charsens.search.gauss_newton import reopened
from charsens.search.optimisers import run_to_end
from charsens.search.state import Search, Task

# A stochastic fit's own ensemble is too small to judge it by.
_AFTER_STOCHASTIC = 16_384
# Fitted spreads take so many turns with the search, until they move by this share of their errors.
_MOST_TURNS, _SETTLED = 4, 0.3


@dataclass(frozen=True)
class Estimated:
    """An estimate with its errors, and how it stands the test of fit."""

    problem: Problem  # with the priors that were found
    search: Search
    linear: Linearisation
    residual: Array
    tested: Tested
    errors: ErrorModel | None = None  # None if no parameter is named
    allowance: Allowance | None = None
    spreads: dict[int, FittedSpread] = field(default_factory=dict)

    @property
    def total(self) -> ErrorModel:
        assert self.errors
        return self.errors.plus(ensemble_noise(self.search.targets, self.linear.replicates))


def judging_particles(problem: Problem) -> int:
    least = problem.budget.reference(_AFTER_STOCHASTIC) if problem.settings.stochastic else 0
    return max(problem.settings.particles, least)


def estimates_discrepancy(problem: Problem, search: Search) -> bool:
    """The misses of a search that has stopped short are its own."""
    wanted = problem.data and problem.settings.discrepancy == "auto"
    return bool(wanted) and search.status != "not-converged"


def with_errors(problem: Problem, search: Search, ensemble: Ensemble) -> Estimated:
    """The fit is tested against sampling. Then whatever that does not explain is allowed for."""
    found = _at(problem, search, ensemble)
    if not found.errors:
        return found
    found = _with_fitted_spreads(found)
    problem, search, linear, data = found.problem, found.search, found.linear, problem.data
    tested, allowance = goodness_of_fit(problem, search, linear, found.residual, found.total), None
    if maximises_likelihood(problem):
        found = _by_likelihood(found)
        tested = found.tested
    if _lacks_errors(problem, search):
        return replace(found, tested=replace(tested, warnings=[no_standard_errors()]))
    if data and estimates_discrepancy(problem, search):
        allowance = allow_for_discrepancy(problem, search, linear, tested.failed)
    if allowance:
        found = _with_fitted_spreads(_at(problem, allowance.search, ensemble, allowance, linear))
        if allowance.mixed.tubes.replicated:
            tested = Tested(replicate_errors(allowance.mixed), lack_of_fit(allowance.mixed))
    if data and data.form is Form.DENSITY and not (allowance and allowance.mixed.tubes.replicated):
        return _of_curves(found)
    linear = found.linear if allowance else linear
    return replace(found, tested=where_it_misses(found.problem, linear, tested, bool(allowance)))


def _by_likelihood(found: Estimated) -> Estimated:
    assert found.errors
    problem, linear, resolution = found.problem, found.linear, found.search.resolution
    likelihood = Likelihood(problem, linear.probe.ensemble)
    scored = likelihood.at(linear.point, resolution)
    search = with_efficient_targets(found.search, scored)
    linear = reweighted(linear, search.targets, linear.priors)
    residual = search.gauss_newton.residual[: len(found.residual)]
    tested = goodness_of_fit(problem, search, linear, residual, found.total)
    if linear.directions and not found.errors.groups:
        fitted = linear.directions.reachable.shape[1]
        test = with_pearsons_test(tested.test, likelihood, linear.point, resolution, fitted)
        tested = replace(tested, test=test)
    errors = efficient_errors(found.errors, linear.jacobian, scored)
    return Estimated(problem, search, linear, residual, tested, errors)


def _of_curves(found: Estimated) -> Estimated:
    """All their error comes from the misses, so those test nothing, and there must be some."""
    assert found.errors
    targets, errors = found.search.targets, found.errors
    if targets.present.sum() <= len(found.problem.parameters.named):
        errors = replace(errors, freedom=0)
    scale = np.sqrt(targets.whitening.variances(found.total.for_test))
    return replace(found, errors=errors, tested=Tested(scale, None, [curves_have_no_errors()]))


def _lacks_errors(problem: Problem, search: Search) -> bool:
    """Whether the data are a table of moments with no se column."""
    return bool(problem.data and not (problem.data.snapshots or search.targets.errors.any()))


def _at(
    problem: Problem,
    search: Search,
    ensemble: Ensemble,
    allowance: Allowance | None = None,
    before: Linearisation | None = None,
) -> Estimated:
    """The solves of a linearisation from `before` serve again if the estimate has not moved."""
    point, targets, priors = search.estimate, search.targets, problem.beliefs.priors
    if before and np.array_equal(before.point, point):
        linear = reweighted(before, targets, priors)
    else:
        linear = linearise(
            problem, ensemble, point, judging_particles(problem), search.resolution, targets, priors
        )
    if problem.settings.stochastic:
        residual = targets.residual(best_moments(problem, linear))
    else:
        residual = search.gauss_newton.residual[: targets.values.size]
    found = Estimated(problem, search, linear, residual, Tested(targets.errors), None, allowance)
    if not linear.directions:
        return found
    errors = (
        allowance.errors(linear)
        if allowance
        else sampling_errors(problem, ensemble, point, *search.approximation)
    )
    if _lacks_errors(problem, search):
        # As in ordinary regression, the misses themselves give the one variance.
        freedom = int(targets.present.sum()) - len(problem.parameters.named)
        scatter = BlockLowRank.diagonal(residual @ residual / max(freedom, 1) * targets.present)
        errors = replace(errors, for_errors=errors.for_errors + scatter, freedom=freedom)
    return replace(found, errors=errors)


def best_moments(problem: Problem, linear: Linearisation) -> Array:
    frame = linear.probe.targets.frame
    form = closed_form(problem.experiment, linear.point, frame)
    return form.moments(linear.point, frame) if form else linear.replicates.mean


def _with_fitted_spreads(found: Estimated) -> Estimated:
    if not found.linear.priors.fitted_spreads:
        return found
    for turn in range(_MOST_TURNS):
        total, problem, point = found.total, found.problem, found.linear.point.copy()
        covariance = total.for_test if total.groups else total.for_errors
        spreads = fitted_spreads(problem, found.linear, found.residual, covariance)
        moves = (abs(own.value - point[i]) / (own.bar.se or np.inf) for i, own in spreads.items())
        if turn and max(moves) < _SETTLED:
            break
        point[list(spreads)] = [own.value for own in spreads.values()]
        problem = with_spreads(problem, spreads)
        task = Task.of(problem, reweighs=bool(problem.data and problem.data.snapshots))
        search = run_to_end(task, reopened(task, replace(found.search, parameters=point)))
        found = replace(
            _at(problem, search, found.linear.probe.ensemble, found.allowance), spreads=spreads
        )
    return found
