"""Fisher scoring on an exact likelihood, which ends as a search on moments would."""

from contextlib import suppress
from dataclasses import replace

from charsens.arrays import Array
from charsens.errors import ComputationError
from charsens.objective.likelihood import MaximumLikelihood
from charsens.objective.targets import reweighted_targets
from charsens.search import gauss_newton, optimisers
from charsens.search.state import Search, Task

# In the log-likelihood: a rival wins by the first. It climbs until a step promises less than the
# second, and goes on only if it is then within the third.
_BETTER, _ROUGH_GAIN, _HOPELESS = 0.1, 0.5, 50


class Scoring:
    """Where the model misses the data, the moments' best optimum need not be the likelihood's. So
    a `rival` start can be given.
    """

    def __init__(self, on_moments: Task, rival: Array | None) -> None:
        self.on_moments, self.rival = on_moments, rival
        objective = MaximumLikelihood(on_moments.moments.problem, on_moments.ensemble)
        self.task = replace(on_moments, objective=objective)

    def advance(self, search: Search) -> Search:
        """As in optimisers.py. A search that has ended holds the moments' weights and residual at
        the maximum, which its assessment needs.
        """
        if search.memory and search.gauss_newton.level >= self.task.objective.levels:
            search = gauss_newton.reopened(self.task, search)  # it is given more iterations
        if (search := optimisers.advance(self.task, search)).status == "running":
            return search
        search, moments = self._better(search), self.on_moments.moments
        where = (moments.problem, moments.ensemble, search.estimate, search.resolution)
        search = search.with_targets(reweighted_targets(*where))
        memory = gauss_newton.reopened(self.on_moments, search).gauss_newton
        return replace(search, memory=replace(memory, blocked=search.gauss_newton.blocked))

    def _better(self, search: Search) -> Search:
        if self.rival is None:
            return search
        task, solves, other = self.task, self.task.objective.solves, search
        with suppress(ComputationError):
            start = Search.begin(task, self.rival, search.targets)
            rough = replace(task, least_gain=_ROUGH_GAIN)
            other = optimisers.run_to_end(rough, gauss_newton.enter(rough, start, 1))
            if other.loss < search.loss + _HOPELESS:
                other = optimisers.run_to_end(task, gauss_newton.reopened(task, other))
        best = other if other.loss < search.loss - _BETTER else search
        return replace(best, solves=search.solves + task.objective.solves - solves)
