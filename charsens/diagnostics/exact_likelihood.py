"""The log-likelihood that a study reports, and the rows that it cannot account for."""

from charsens.arrays import Array
from charsens.ensembles.ensemble import Ensemble
from charsens.errors import listed
from charsens.objective.likelihood import LEAST_CHANCE, Likelihood, has_likelihood
from charsens.objective.problem import Problem
from charsens.results.trace import Resolution
from charsens.results.warnings import Code, Notice, notice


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
