"""The automatic search: rounds of cheap descents, until stopping.py says that there are enough."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from charsens.ensembles.ensemble import OverBudget
from charsens.ensembles.forward import FIXED_STEP_WORK
from charsens.errors import ComputationError
from charsens.objective.problem import Problem, with_moments
from charsens.objective.targets import first_targets
from charsens.results.targets import Targets
from charsens.results.trace import Candidate, Multistart, Start, StartOutcome
from charsens.search import gauss_newton
from charsens.search.multistart import stopping
from charsens.search.multistart.candidates import best_of, chance, judged
from charsens.search.multistart.coarse_objective import CoarseObjective, coarse_objective
from charsens.search.multistart.descents import Descent, descend_from
from charsens.search.multistart.restarts import ROUND, restarts
from charsens.search.multistart.starts import distinct_optima
from charsens.search.multistart.symmetric_optima import symmetric_starts
from charsens.search.state import Search, Task
from charsens.workers.pools import Workers

# Heuristics, which `make bench-starts` measures.
# Work, in solves of one particle: for the first descent, one to a symmetric optimum, and any other.
_FIRST_DESCENT, _PROBE, _DESCENT = 30_000, 2000, 6000
_MOST_PROBES = 3  # optima whose symmetric ones are looked for
# Adaptive steps from one snapshot to the next. A descent gives up on a point that needs more than
# the second, plus the third times what the best optimum needs.
_USUAL_STEPS, _MOST_STEPS, _STEPS_OVER_BEST = 50, 1000, 10
_HEAVY = 2**14  # steps of one unknown in one particle, from which a descent is worth a thread
_AS_GOOD = 1.01  # times the best loss, beyond chance


def first_descent(task: Task, search: Search, patient: bool = False) -> tuple[Search, bool]:
    """The local search's coarsest level, and whether its work ran out. A `patient` one's cannot."""
    ensemble, solves, cut_short = task.ensemble, task.ensemble.solves, False
    pace = ensemble.stops * (FIXED_STEP_WORK + _USUAL_STEPS)
    ensemble.last_work = np.inf if patient else ensemble.work + _FIRST_DESCENT * pace
    try:
        while search.status == "running":
            if (later := gauss_newton.advance(task, search, pause=True)) is search:
                break
            search = later
    except OverBudget:
        cut_short = True
    ensemble.last_work = np.inf
    return replace(search, solves=search.solves + ensemble.solves - solves), cut_short


class AutomaticSearch:
    """What it does next depends on the candidates so far alone, so it can be resumed anywhere."""

    def __init__(self, problem: Problem, targets: Targets) -> None:
        self.problem, self.goal = problem, coarse_objective(problem, targets)

    def begin(self, search: Search, starts: list[StartOutcome], cut_short: bool) -> Multistart:
        """With the first descent as a candidate.

        Others go on from it, and from any `fit.starts`.
        """
        optima = distinct_optima(self.problem, starts)[1:ROUND]
        points = [np.array(list(optimum.parameters.values())) for optimum in optima]
        if not (first := self.as_candidate(search)).explains:
            points.insert(0, search.parameters)
        waiting = [Start(point, "near") for point in points]
        return Multistart([first], cut_short=cut_short, waiting=waiting, round_began=1)

    def as_candidate(self, search: Search) -> Candidate:
        if search.memory is None:
            return Candidate()
        own = self.goal.sized(int(search.history.particles[-1]))
        own, solves = replace(own, resolution=search.resolution), own.ensemble.solves
        memory = search.gauss_newton
        candidate = judged(own, search.parameters, memory.residual, memory.jacobian)
        return replace(candidate, solves=own.ensemble.solves - solves)

    def run(self, state: Multistart, workers: Workers) -> Iterator[Multistart]:
        """The state after each descent."""
        while not state.stopped:
            if not state.waiting:
                state = self._next_round(state)
                continue
            for candidate in self._descents(state, workers):
                yield (state := self._with_candidate(state, candidate))
                if not state.waiting:
                    break
        yield state

    def as_good_as_best(self, candidates: list[Candidate]) -> list[int]:
        best = candidates[best_of(candidates)]
        if best.loss is None:
            return []
        limit = _AS_GOOD * best.loss + chance(self.goal, best, best)
        return [i for i, own in enumerate(candidates) if own.loss is not None and own.loss <= limit]

    def _with_candidate(self, state: Multistart, candidate: Candidate) -> Multistart:
        state = replace(state, candidates=[*state.candidates, candidate], waiting=state.waiting[1:])
        finishes_first = len(state.candidates) == 2 and candidate.loss is not None
        if finishes_first and not candidate.cut_short:
            state = replace(state, cut_short=False)
        # Once a restart explains the data, the others of its round are not needed.
        if (candidate.explains and not state.probing) or self._is_spent(state.candidates):
            return replace(state, waiting=[])
        return state

    def _descents(self, state: Multistart, workers: Workers) -> Iterator[Candidate]:
        known, waiting = state.candidates[: state.round_began], state.waiting
        best = known[best_of(known)]
        if state.probing:
            # Most probes end at one place, so the first goes ahead and the others can stop there.
            known = state.candidates[: state.round_began + 1]
            waiting = waiting if len(known) > state.round_began else waiting[:1]
        pace = self._pace(best, 0 if state.probing else _USUAL_STEPS)
        guide = self._guide if state.rounds and not state.probing else self.goal
        work = (_PROBE if state.probing else _DESCENT) * pace
        if state.probing and best.explains and self.problem.experiment.lists_states:
            work *= _STEPS_OVER_BEST  # as its hidden counts may be that much larger there
        descent = Descent(
            _limited(self.goal, best), _limited(guide, best), known, work, not state.probing
        )
        # Threads would only fight for the interpreter over solves of under a millisecond.
        if workers.remote or pace * self._unknowns > _HEAVY or best.rough:
            return workers.map(descend_from, ((descent.apart(), start) for start in waiting))
        return (descend_from(descent, start) for start in waiting)

    def _next_round(self, state: Multistart) -> Multistart:
        candidates, as_good = state.candidates, self.as_good_as_best(state.candidates)
        best = candidates[best_of(candidates)]
        state = replace(state, round_began=len(candidates), probing=False)
        if self._is_spent(candidates):
            return replace(state, stopped="explained" if best.explains else "budget")
        is_new = set(as_good).isdisjoint(state.probed) and len(state.probed) < _MOST_PROBES
        if stopping.is_close(best) and is_new:
            before = self.goal.ensemble.solves
            starts = [] if best.rough else symmetric_starts(_limited(self.goal, best), best)
            solves = state.solves + self.goal.ensemble.solves - before
            probed = [*state.probed, as_good[0]]
            return replace(state, waiting=starts, probed=probed, probing=True, solves=solves)
        if reason := stopping.reason_to_stop(len(candidates), best, as_good):
            return replace(state, stopped=reason)
        starts = restarts(self.goal.coordinates, self.problem.settings.seed, state.rounds, best)
        return replace(state, waiting=starts, rounds=state.rounds + 1)

    @cached_property
    def _guide(self) -> CoarseObjective:
        """Bounded features are flat far from the data, and moments of the same quantities are
        not.
        """
        if not self.problem.experiment.features.bounded:
            return self.goal
        try:
            plain = with_moments(self.problem)
            return coarse_objective(plain, first_targets(plain)[0])
        except ComputationError:
            return self.goal

    @property
    def _unknowns(self) -> int:
        population = self.problem.experiment.population
        return len(population.states) * (1 + len(population.fitted))

    def _pace(self, best: Candidate, least_steps: int = _USUAL_STEPS) -> float:
        """The work of one particle there."""
        steps = float(np.clip(best.steps, least_steps, _MOST_STEPS))
        return self.goal.ensemble.stops * (FIXED_STEP_WORK + steps)

    def _is_spent(self, candidates: list[Candidate]) -> bool:
        best = candidates[best_of(candidates)]
        work = self.goal.ensemble.budget.multistart * self._pace(best)
        return stopping.is_spent(candidates, best, work, self._unknowns)


def _limited(coarse: CoarseObjective, best: Candidate) -> CoarseObjective:
    steps = _MOST_STEPS + int(_STEPS_OVER_BEST * best.steps)
    return replace(coarse, resolution=replace(coarse.resolution, most_steps=steps))
