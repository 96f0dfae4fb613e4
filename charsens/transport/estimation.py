"""Fits a spec's equations by the distance between clouds, and says how far to trust that."""

from collections.abc import Callable, Iterator
from itertools import cycle
from typing import NamedTuple

import numpy as np
import scipy

from charsens.arrays import Array
from charsens.errors import listed
from charsens.inference.sandwich import critical_value, sandwich
from charsens.results.assessment import ErrorBar
from charsens.results.fit import Estimate
from charsens.results.flow import Rows, Training
from charsens.results.warnings import Code, Notice, notice
from charsens.search import gauss_newton
from charsens.search.state import Search, Task
from charsens.spec.priors import NO_PRIORS
from charsens.spec.schema import Document
from charsens.transport.equations import EquationField
from charsens.transport.objective import FEWEST_STEPS, CloudDistance, blocks_of
from charsens.transport.series import Series
from charsens.transport.training import Effort, train

_WITH_NETWORKS = Effort(iterations=1000, rows=256, steps=8, rate=0.01)
_ITERATIONS, _FEW_BLOCKS = 100, 5
_FALSE_ALARMS = 1e-3
_COLLINEAR = 1e-9  # an eigenvalue of the scores' correlation
_VAGUE = 0.5  # a standard error, over the parameter's size


class Estimation(NamedTuple):
    training: Training
    point: Array
    parameters: dict[str, Estimate]
    warnings: list[Notice]


def estimate(
    document: Document, rows: Rows, series: Series, report: Callable[[int, int], None]
) -> Estimation:
    field, seed, steps = EquationField(document, series), document.fit.seed, document.flow.steps
    parameters = field.parameters
    if parameters.weights:
        effort = _WITH_NETWORKS._replace(
            iterations=document.fit.iterations or _WITH_NETWORKS.iterations,
            steps=steps or _WITH_NETWORKS.steps,
        )
        point, kept, distances = train(field, series, effort, seed, report)
        training = Training(field.form, effort.steps, effort.iterations, kept, distances)
        cause = (
            f"The network may make up for {listed(parameters.named)}, and this loss cannot tell."
        )
        doubt = notice(
            Code.NO_STANDARD_ERRORS,
            cause,
            "Fit by moments, which give intervals where there are any.",
        )
        return Estimation(
            training, point, _estimates(field, point, {}), [doubt] * bool(parameters.named)
        )
    objective = CloudDistance(field, series, blocks_of(rows, series, seed), seed, fixed=bool(steps))
    ones, most = np.ones(len(parameters.names)), document.fit.iterations or _ITERATIONS
    task = Task(objective, *field.bounds, ones, ones < 0, NO_PRIORS, most)
    search = Search.at(field.start(seed), steps or FEWEST_STEPS)
    while search.status == "running":
        search = gauss_newton.advance(task, search)
        report(search.iteration, most)
    ends = [float(search.history.loss[0]), search.loss]
    training = Training(field.form, search.approximation, search.iteration, search.iteration, ends)
    bars, warnings = _error_bars(objective, search)
    warnings += _of_fit(objective, search)
    return Estimation(
        training, search.parameters, _estimates(field, search.parameters, bars), warnings
    )


def _estimates(
    field: EquationField, point: Array, bars: dict[str, ErrorBar]
) -> dict[str, Estimate]:
    own = field.parameters
    return {
        name: Estimate(
            float(value),
            bars.get(name, ErrorBar()),
            None,
            None if np.isnan(truth) else float(truth),
        )
        for name, value, truth in zip(own.named, point * own.typical, own.truth)
    }


def _error_bars(
    objective: CloudDistance, search: Search
) -> tuple[dict[str, ErrorBar], list[Notice]]:
    """By the sandwich formula, for each parameter that the data determine."""
    parameters, point, count = objective.field.parameters, search.parameters, len(objective.blocks)
    if count < 2:
        cause = "A snapshot has only one group, so nothing shows how groups differ."
        return {}, [notice(Code.NO_STANDARD_ERRORS, cause, "Measure more, or remove data.group.")]
    errors = objective.error_model(point, search.approximation)
    influence = np.linalg.inv(search.gauss_newton.jacobian)
    se = np.sqrt(np.diag(sandwich(influence, np.zeros((len(point), 0)), errors).covariance))
    low, high = objective.field.bounds
    reasons = {
        Code.UNIDENTIFIABLE: (
            _free(objective, search),
            "cannot be told from other values",
            "Fix one of them.",
        ),
        Code.AT_BOUND: ((point <= low) | (point >= high), "ended at a bound", "Check the bounds."),
        Code.POORLY_DETERMINED: (
            ~(se < _VAGUE * np.maximum(np.abs(point), 1.0)),
            "may be far from the estimate",
            "Fit by moments, which use the rows better.",
        ),
    }
    names, lacking, warnings = np.array(parameters.names), np.zeros(len(point), bool), []
    for code, (found, words, remedy) in reasons.items():
        if own := names[found & ~lacking].tolist():
            warnings.append(notice(code, f"{listed(own)} {words}.", remedy, own))
        lacking |= found
    if count < _FEW_BLOCKS:
        cause = f"The intervals rest on {count} independent blocks of rows."
        warnings.append(notice(Code.FEW_GROUPS, cause, "Measure more replicates."))
    half = critical_value(errors.freedom) * se
    ends = np.clip([point - half, point + half], low, high) * parameters.typical
    bars = map(ErrorBar, (se * parameters.typical).tolist(), ends.T.tolist())
    return {str(name): bar for name, bar, none in zip(names, bars, lacking) if not none}, warnings


def _free(objective: CloudDistance, search: Search) -> Array:
    """Whether each takes part in a combination that moves no path at all."""
    legs = [leg for block in objective.blocks for leg in block]
    # Any rows show that, and so many parts of them give more scores than there are parameters.
    count = len(search.parameters) + 3
    parts = [
        [leg._replace(starts=leg.starts[:, : 2 + k // len(legs)])]
        for k, leg in zip(range(max(count, len(objective.series.times))), cycle(legs))
    ]
    probe = CloudDistance(objective.field, objective.series, parts, 0, fixed=True)
    scores = probe.block_gradients(search.parameters, search.approximation)
    scores = scores / (np.linalg.norm(scores, axis=0) + 1e-300)
    strengths, axes = np.linalg.eigh(scores.T @ scores)
    return np.asarray((axes[:, strengths < _COLLINEAR] ** 2).sum(axis=1) > 1e-6)


def _of_fit(objective: CloudDistance, search: Search) -> Iterator[Notice]:
    """If the model is right, each block's distance has the mean 0."""
    if search.status != "converged":
        cause = f"The search stopped after {search.iteration} iterations, before it had settled."
        yield notice(Code.NOT_CONVERGED, cause, "Raise fit.iterations, or start from other values.")
    count = len(objective.blocks)
    distances = [
        objective.mismatch(search.parameters, search.approximation, [k]).distance
        for k in range(count)
    ]
    if (
        count > 1
        and scipy.stats.ttest_1samp(distances, 0, alternative="greater").pvalue < _FALSE_ALARMS
    ):
        cause = (
            "The equations do not carry each snapshot to the next to within chance, so the "
            "intervals may be too narrow."
        )
        remedy = "Check the equations. If the measurements have noise of their own, fit by moments."
        yield notice(Code.POOR_FIT, cause, remedy)
