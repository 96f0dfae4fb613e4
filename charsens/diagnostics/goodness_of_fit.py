"""Whether the model explains the data, and where it misses most."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np

from charsens.arrays import Array
from charsens.diagnostics.linearisation import Linearisation
from charsens.diagnostics.overidentification import POOR_FIT_LEVEL, fit_test
from charsens.ensembles.step_error import probe_batch
from charsens.errors import listed
from charsens.objective.error_model import ErrorModel
from charsens.objective.measurements import dominant_rows
from charsens.objective.problem import Problem
from charsens.results.assessment import (
    FitTest,
    Miss,
)
from charsens.results.data import Debris
from charsens.results.warnings import Code, Notice, notice
from charsens.search.state import Search

# A synthetic fit should miss by its sampling error alone, but that is only roughly known. So it is
# called poor at five times that error, and never within a millionth of the moments.
_SYNTHETIC_EXCESS, _LEAST_ERROR = 25, 1e-6
# One moment alone stands out at so many times its error. The solver's is measured against a solve
# so many times tighter.
_STANDS_OUT, _FINER = 20, 100
_MOSTLY = 0.5
_GROSS = 200  # times the expected statistic, from which a local minimum is suggested


def outlier_warnings(problem: Problem) -> list[Notice]:
    found = list(dominant_rows(problem.experiment, problem.data.snapshots)) if problem.data else []
    places = listed(
        (f"{name} = {value:g} at {problem.snapshot_label(index)}" for index, name, value in found),
        3,
    )
    cause = (
        f"One row carries most of its snapshot's variance: {places}. It was kept, and may have "
        "moved the estimates by more than their intervals."
    )
    remedy = "If it is a mistake or a code for missing, leave it out with data.where."
    remedy += ' If it is real, use features.family = "auto".' * (
        not problem.experiment.features.adaptive
    )
    return [notice(Code.OUTLIERS, cause, remedy)] if found else []


def debris_warnings(problem: Problem, debris: Sequence[Debris]) -> list[Notice]:
    if not (count := sum(own.rows for own in debris)):
        return []
    places = []
    for own in sorted(debris, key=lambda own: -own.rows)[:3]:
        others = f" and {own.rows - 1:,} more {'above' if own.above else 'below'} {own.limit:.3g}"
        places.append(
            f"{own.observable} = {own.farthest:.3g}{others * (own.rows > 1)} at "
            f"{problem.snapshot_label(own.snapshot)}"
        )
    cause = f"{count:,} row{'s lie' if count > 1 else ' lies'} far beyond all that the model gives"
    remedy = "Leave such rows out with data.where, if they are debris or a code for missing."
    if problem.settings.discrepancy == "auto":
        cause += f", and {'were' if count > 1 else 'was'} set aside"
        remedy = (
            'If such rows are real, give the model a kind for them; fit.discrepancy = "none" '
            "keeps them."
        )
    rest = "; and others" * (len(debris) > len(places))
    return [notice(Code.OUTLIERS, f"{cause}: {'; '.join(places)}{rest}.", remedy)]


def _further_afield(problem: Problem) -> str:
    if problem.settings.search == "auto":
        return "The search found nothing better, but a start or bounds elsewhere might."
    return (
        "Try fit.starts."
        if problem.settings.stochastic or problem.parameters.weights
        else 'Try fit.search = "auto", or fit.starts.'
    )


@dataclass(frozen=True)
class Tested:
    """The test of fit, or why there is none."""

    scale: Array  # the standard error of each moment's miss, if the model is right
    test: FitTest | None = None
    warnings: list[Notice] = field(default_factory=list)

    @property
    def failed(self) -> bool:
        return bool(self.test and self.test.p_value < POOR_FIT_LEVEL)


def goodness_of_fit(
    problem: Problem, search: Search, linear: Linearisation, residual: Array, total: ErrorModel
) -> Tested:
    """Against these errors. `where_it_misses` puts a test into words."""
    assert linear.directions
    targets, data = search.targets, problem.data
    # Two or three groups can agree by chance, which must not make their snapshot look precise.
    scale = np.sqrt(np.maximum(targets.whitening.variances(total.for_test), targets.errors**2))
    if data is None:
        return Tested(scale, None, _synthetic_misfit(problem, search, linear, residual, total))
    if not (data.snapshots or targets.errors.any()):
        return Tested(scale)
    if not total.testable:
        message = (
            "Most snapshots hold a single group, so a miss by the model cannot be told from a "
            "difference between groups."
        )
        remedy = (
            "Judge it by eye in `charsens report RUN`; replicate groups at each time would allow "
            "a test."
        )
        return Tested(scale, None, [notice(Code.NOT_TESTED, message, remedy)])
    residual = np.append(residual, linear.priors.residual(linear.point))
    return Tested(scale, fit_test(residual, linear.directions.reachable, total))


def _synthetic_misfit(
    problem: Problem, search: Search, linear: Linearisation, residual: Array, total: ErrorModel
) -> list[Notice]:
    least = _LEAST_ERROR * search.targets.size_of(search.targets.values**2)
    excess = residual @ residual / max(total.for_test.trace(), least**2, 1e-300)
    if search.status != "converged" or linear.priors:
        return []
    if excess < _SYNTHETIC_EXCESS:
        return _small_misfit(problem, linear, residual, total)
    message = (
        f"The model misses the targets by {np.sqrt(excess):.3g} times the sampling error: this is "
        "a local minimum, or the model cannot match them."
    )
    return [notice(Code.POOR_FIT, message, _further_afield(problem))]


def _small_misfit(
    problem: Problem, linear: Linearisation, residual: Array, total: ErrorModel
) -> list[Notice]:
    """A model can match its own targets exactly. A miss in a small moment is lost in the sum beside
    the errors of large ones, but stands out from its own error, the solver's included.
    """
    assert linear.directions
    probe, basis, targets = linear.probe, linear.directions.reachable, linear.probe.targets
    if problem.source or probe.resolution.chaotic:
        return []
    misses = np.abs(residual - basis @ (basis.T @ residual))
    sizes = np.nanmax(np.abs(targets.values), axis=0) + 0 * targets.values
    errors = np.sqrt(total.for_test.deflated(basis).blocks(1).ravel().clip(0))
    errors += _LEAST_ERROR * np.abs(targets.whiten(sizes))
    if not (misses > _STANDS_OUT * errors).any():
        return []
    batch, resolution = probe_batch(probe.ensemble, problem.settings.seed), probe.resolution
    finer = replace(resolution, tolerance=resolution.tolerance / _FINER or _LEAST_ERROR)
    coarse, fine = (
        probe.ensemble.moments(linear.point, batch, own, targets, False).mean
        for own in (resolution, finer)
    )
    of_solver = np.abs(targets.whiten(coarse - fine))
    errors += of_solver + np.abs(basis @ basis.T) @ of_solver
    if not (missed := misses > _STANDS_OUT * errors).any():
        return []
    # Those that act mostly on a feature that is missed.
    effects = np.square(linear.jacobian / (errors[:, None] + 1e-300))
    effects = effects.reshape(*targets.values.shape, -1).sum(axis=0)
    there = effects[missed.reshape(targets.values.shape).any(axis=0)].sum(axis=0)
    names = list(compress(problem.parameters.named, there > _MOSTLY * effects.sum(axis=0)))
    snapshot, feature = np.unravel_index((misses / errors).argmax(), targets.values.shape)
    cause = (
        f"The model misses {problem.experiment.features.names[feature]} at "
        f"{problem.snapshot_label(int(snapshot))} by {(misses / errors).max():.0f} times its own "
        "error, though by little beside larger moments. This is a local minimum"
        f"{f', so {listed(names)} may be far off' if names else ''}."
    )
    remedy = "Try another start for those, or features that say more of it."
    return [notice(Code.POOR_FIT, cause, remedy)]


def where_it_misses(
    problem: Problem, linear: Linearisation, tested: Tested, allowed_for: bool
) -> Tested:
    """With the three largest misses, and a warning if the test has failed.

    They are `allowed_for` if the intervals hold an error of their size.
    """
    if not tested.test:
        return tested
    with np.errstate(all="ignore"):
        misses = (linear.replicates.mean - linear.probe.targets.values) / tested.scale
    misses, names = np.nan_to_num(misses, posinf=0, neginf=0), problem.experiment.features.names
    places = zip(*np.unravel_index(np.argsort(-np.abs(misses), axis=None)[:3], misses.shape))
    worst = [Miss(problem.snapshot_label(int(m)), names[k], misses[m, k]) for m, k in places]
    conflicts = linear.priors.residual(linear.point)
    worst += [
        Miss("its prior", problem.parameters.names[i], z)
        for i, z in zip(linear.priors.indices, conflicts)
    ]
    test = replace(tested.test, worst=sorted(worst, key=lambda miss: -abs(miss.z))[:3])
    warnings = [_poor_fit(problem, test, conflicts, allowed_for)] if tested.failed else []
    return Tested(tested.scale, test, warnings)


def _poor_fit(problem: Problem, test: FitTest, conflicts: Array, allowed_for: bool) -> Notice:
    sizes = {m.place: m.z for m in reversed(test.worst)}
    ranked = sorted(sizes, key=lambda place: -abs(sizes[place]))
    places = "; ".join(f"{place} ({sizes[place]:+.1f} standard errors)" for place in ranked)
    advice = "`charsens report RUN` shows where the model misses."
    if (np.abs(conflicts) > 3).any():
        advice = f"A prior is at odds with the data: check it. {advice}"
    grouped = problem.data and problem.data.report.groups
    if problem.spec.document.data.moments:
        advice += (
            " If each se comes from a few rows, the intervals are too narrow: give those lines in "
            "data.summary, with their n."
        )
    elif not grouped:
        advice += " If rows share a replicate or an animal, set data.group."
    if test.statistic > _GROSS * test.expected:
        advice += f" This may also be a local minimum. {_further_afield(problem)}"
    chance = f"p = {test.p_value:.1g}" if test.p_value > 1e-12 else "p < 1e-12"
    yardstick = "sampling and the groups explain" if grouped else "sampling explains"
    outcome = (
        ". The intervals allow for misses of that size, but not for an error that the parameters "
        "absorb"
        if allowed_for
        else ", so the intervals are too narrow"
    )
    message = (
        f"The model misses the data by {np.sqrt(test.statistic / test.expected):.3g} times what "
        f"{yardstick} ({chance}){outcome}. The largest misses: {places}."
    )
    return notice(Code.POOR_FIT, message, advice)
