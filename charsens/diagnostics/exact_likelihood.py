"""The log-likelihood that a study reports, the rows that it cannot account for, and its test."""

from dataclasses import replace

import numpy as np
import scipy

from charsens.arrays import Array
from charsens.ensembles.ensemble import Ensemble
from charsens.errors import listed
from charsens.objective.likelihood import LEAST_CHANCE, Likelihood, has_likelihood
from charsens.objective.problem import Problem
from charsens.results.assessment import FitTest
from charsens.results.trace import Resolution
from charsens.results.warnings import Code, Notice, notice

_FEWEST_EXPECTED = 8  # rows in a class, for χ² to hold far out in its tail


def log_likelihood(
    problem: Problem, ensemble: Ensemble, point: Array, resolution: Resolution
) -> tuple[float | None, list[Notice]]:
    """None unless it is exact."""
    if not has_likelihood(problem):
        return None, []
    found = Likelihood(problem, ensemble).resolved(point, resolution)[1]
    if not (rows := sum(count for _, count in found.unlikely)):
        return found.log_likelihood, []
    places = listed(dict.fromkeys(problem.snapshot_label(own) for own, _ in found.unlikely), 3)
    cause = (
        f"The model gives {rows:,} row{'s' * (rows > 1)} next to no chance, at {places}. Each "
        f"counts as having the probability {LEAST_CHANCE:g}, so the log-likelihood is too high."
    )
    remedy = (
        "Leave them out with data.where, or let the model give them: by [initial], a leaky rate, "
        "or a background such as + poisson(b)."
    )
    return found.log_likelihood, [notice(Code.IMPOSSIBLE_ROWS, cause, remedy)]


def with_pearsons_test(
    test: FitTest | None, likelihood: Likelihood, point: Array, resolution: Resolution, fitted: int
) -> FitTest | None:
    """The worse of the features' test and Pearson's χ² on the histograms, by Bonferroni's rule.

    The first sees a small shift of a whole snapshot, and the second a wrong shape or tail. For n
    rows there are about 2 n^0.4 classes of equal probability (Mann and Wald 1942).
    """
    statistic, freedom = 0.0, -fitted
    for expected, seen in likelihood.frequencies(point, resolution):
        least = max(_FEWEST_EXPECTED, seen.sum() ** 0.6 / 2)
        starts = _class_starts(np.cumsum(expected), least)
        expected, seen = np.add.reduceat(expected, starts), np.add.reduceat(seen, starts)
        statistic += float((np.square(seen - expected) / expected).sum())
        freedom += len(starts) - 1
    if freedom < 1:
        return test
    own = FitTest(statistic, freedom, freedom, float(scipy.special.chdtrc(freedom, statistic)))
    if test is None:
        return own
    worse = min(test, own, key=lambda one: one.p_value)
    return replace(worse, p_value=min(2 * worse.p_value, 1.0))


def _class_starts(reached: Array, least: float) -> list[int]:
    """Each class is the shortest run of outcomes that has its share, and leaves as much."""
    starts, before = [0], 0.0
    while (last := int(np.searchsorted(reached, before + least))) < len(reached):
        if reached[-1] - (before := reached[last]) < _FEWEST_EXPECTED:
            break
        starts.append(last + 1)
    return starts
