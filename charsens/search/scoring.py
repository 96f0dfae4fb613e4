"""Fisher scoring on an exact likelihood, which ends as a search on moments would."""

from collections.abc import Callable
from dataclasses import replace

from charsens.objective.likelihood import MaximumLikelihood
from charsens.objective.targets import reweighted_targets
from charsens.search import optimisers
from charsens.search.gauss_newton import reopened
from charsens.search.state import Search, Task


def advancing(on_moments: Task) -> Callable[[Search], Search]:
    """Like `optimisers.advance`. A search that has ended holds the moments' weights and residual
    at the maximum, which its assessment needs.
    """
    problem, ensemble = on_moments.moments.problem, on_moments.ensemble
    task = replace(on_moments, objective=MaximumLikelihood(problem, ensemble))

    def advance(search: Search) -> Search:
        if search.memory and search.gauss_newton.level >= task.objective.levels:
            search = reopened(task, search)  # it had ended, and is given more iterations
        if (search := optimisers.advance(task, search)).status == "running":
            return search
        targets = reweighted_targets(problem, ensemble, search.estimate, search.resolution)
        memory = reopened(on_moments, search.with_targets(targets)).gauss_newton
        memory = replace(memory, blocked=search.gauss_newton.blocked)
        return replace(search.with_targets(targets), memory=memory)

    return advance
