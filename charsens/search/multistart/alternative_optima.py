"""Chooses among the optima that a search has found, and says which the data cannot tell apart.

The constants are heuristics, which `make bench-starts` measures, except where they say otherwise.
"""

from dataclasses import dataclass, replace

import numpy as np

from charsens.arrays import Array
from charsens.ensembles.batch import Batch, Stream
from charsens.errors import ComputationError, listed
from charsens.objective.problem import Problem
from charsens.objective.sampling_errors import row_errors, sampling_errors, stated_errors
from charsens.objective.targets import model_sample, reweighted_targets
from charsens.results.block_low_rank import BlockLowRank
from charsens.results.targets import Targets
from charsens.results.trace import Candidate, Multistart, Optimum, SearchReport
from charsens.results.warnings import Code, Notice, extended, notice
from charsens.search.multistart.candidates import (
    JUDGING_PARTICLES,
    best_of,
    chance,
    ensemble_chance,
)
from charsens.search.multistart.coarse_objective import CoarseObjective, Iterate, descend
from charsens.search.multistart.label_switching import is_label_switch
from charsens.search.optimisers import run_to_end
from charsens.search.state import Search, Task

_PARTICLES, _ITERATIONS = 4096, 100  # with which each basin's optimum is found
# A candidate may be as good as the best within this factor of its loss, plus twice chance.
_NEAR = 1.1
# With an error beyond sampling, whose size a few misses set, a tie can be this factor apart.
_NEAR_WITH_DISCREPANCY = 3.0
# So many distinct ones are sorted into basins, and so many basins are refined, or on a rough loss.
_MOST_TRIED, _MOST_BASINS, _MOST_ROUGH_BASINS = 8, 6, 3
_SAME_PLACE = 0.02
# The coarse objective's noise is that of a candidate times its share of the judging particles.
_COARSE_NOISE = 16
# A pass is looked for at the golden sections, as a third optimum of an even series lies halfway.
_SECTIONS = (0.382, 0.618)
# It is lowered for so many steps, until one promises less than this share of what is needed.
_PASS_ITERATIONS, _PASS_SHARE = 20, 0.02
# The true optimum's squared residual exceeds another's by so many variances in under 1% of data
# sets: the excess is 2 d z − d² for a distance d and a standard normal z, and z > √6 has 0.7%.
_TIE = 6.0
# A pass divides two optima if it is this share of a tie high. In chaos, they are one if their
# distance squared is within this many ties.
_DIVIDING, _ONE_IN_CHAOS = 2 / 3, 4
_SOLVER_ERROR = 1e-5  # relative, in the moments


@dataclass(frozen=True)
class Choice:
    candidate: int
    point: Array
    from_start: bool
    optima: list[Optimum]  # empty unless there are several
    solves: int


@dataclass
class _Basin:
    """Candidates with no ridge between them."""

    members: list[int]  # the first stands for them
    point: Array
    loss: float


@dataclass(frozen=True)
class _Alternative:
    members: list[int]
    search: Search
    noise: float  # what the ensemble's own error adds to the squared residual


def choose(problem: Problem, goal: CoarseObjective, found: Multistart) -> Choice:
    """Of equally good optima, the one that the start leads to, or else the one nearest to it."""
    before, coordinates = goal.ensemble.solves, goal.coordinates

    def remoteness(basin: _Basin) -> tuple[bool, float]:
        distance = coordinates.distance(basin.point, coordinates.start)
        return found.from_start.isdisjoint(basin.members), distance

    basins = sorted(_basins(goal, found.candidates), key=remoteness)
    members, point = basins[0].members, basins[0].point
    if (
        tied := _tied(problem, goal, basins, *_like_final(problem, goal, basins))
        if len(basins) > 1
        else []
    ):
        members, point = tied[0].members, tied[0].search.parameters
    optima = _as_optima(problem, tied)
    from_start = not found.from_start.isdisjoint(members)
    return Choice(members[0], point, from_start, optima, goal.ensemble.solves - before)


def optima_with_discrepancy(
    problem: Problem, goal: CoarseObjective, found: Multistart, search: Search
) -> list[Optimum]:
    """Those that tie with a finished search, under its error beyond sampling. It comes first."""
    basins = _basins(goal, found.candidates, _NEAR_WITH_DISCREPANCY)
    if len(basins) < 2:
        return []
    own, *others = sorted(
        basins, key=lambda basin: goal.coordinates.distance(basin.point, search.estimate)
    )
    errors = sampling_errors(problem, goal.ensemble, search.estimate, *search.approximation)
    basins = [replace(own, point=search.estimate), *others]
    tied = _tied(problem, goal, basins, search.targets, errors.for_test)
    if tied and own.members[0] not in tied[0].members:
        tied.insert(0, _Alternative(own.members, search, 0.0))
    return _as_optima(problem, tied)


def _as_optima(problem: Problem, tied: list[_Alternative]) -> list[Optimum]:
    names = problem.parameters.names
    return [
        Optimum(
            dict(zip(names, own.search.parameters)),
            own.search.loss,
            own.search.status,
            len(own.members),
        )
        for own in (tied if len(tied) > 1 else ())
    ]


def _basins(
    goal: CoarseObjective, candidates: list[Candidate], factor: float = _NEAR
) -> list[_Basin]:
    """Of the candidates that may be as good as the best."""
    best, distance = candidates[best_of(candidates)], goal.coordinates.distance
    assert best.loss is not None
    near = {
        index: (own.point, own.loss)
        for index, own in enumerate(candidates)
        if own.point is not None
        and own.loss is not None
        and own.loss <= factor * best.loss + 2 * chance(goal, best if own.rough else own, best)
    }
    basins, tried = list[_Basin](), 0
    for index in sorted(near, key=lambda index: (index > 0, near[index][1])):
        own, (point, loss) = candidates[index], near[index]
        same = (
            b for b in basins if any(distance(point, near[i][0]) < _SAME_PLACE for i in b.members)
        )
        home = next(same, None)
        if home is None and (tried := tried + 1) > _MOST_TRIED:
            continue
        if home is None and not own.rough:
            exact = goal.ensemble.experiment.lists_states
            coarse = replace(own, noise=0.0 if exact else _COARSE_NOISE * own.noise)
            height = chance(goal, coarse, coarse)
            home = next((b for b in basins if _joined(goal, point, b.point, height)), None)
        if home is None:
            basins.append(_Basin([index], point, loss))
        elif loss < home.loss - chance(goal, own, candidates[home.members[0]]):
            home.members, home.point, home.loss = [index, *home.members], point, loss
        else:
            home.members.append(index)
    return basins[: _MOST_ROUGH_BASINS if best.rough else _MOST_BASINS]


def _joined(goal: CoarseObjective, one: Array, other: Array, height: float) -> bool:
    """Whether a valley leads from one point to the other, over no pass higher than this."""
    first, last = (goal.at(goal.coordinates.place(point)) for point in (one, other))
    if not (first and last):
        return False
    way, level = last.place - first.place, max(first.loss, last.loss) + height
    if np.abs(way).max() < _SAME_PLACE:
        return True

    def enough(iterate: Iterate, step: Array, promised: float) -> bool:
        return iterate.loss <= level or promised < _PASS_SHARE * (iterate.loss - level)

    for share in _SECTIONS:
        if (iterate := goal.at(first.place + share * way)) is None:
            return False
        found = descend(goal, iterate, _PASS_ITERATIONS, enough, across=way / np.linalg.norm(way))
        if found.iterate.loss > level:
            return False
    return True


def _like_final(
    problem: Problem, goal: CoarseObjective, basins: list[_Basin]
) -> tuple[Targets, BlockLowRank]:
    """Targets with weights like those that the fit will end with, and their covariance."""
    targets, leader = goal.targets, min(basins, key=lambda basin: basin.loss).point
    variance = stated_errors(targets).for_test
    if problem.data and problem.data.snapshots:
        targets = reweighted_targets(problem, goal.ensemble, leader, goal.resolution)
        model = model_sample(problem, goal.ensemble, leader, goal.resolution)
        variance = row_errors(problem.experiment, problem.data.snapshots, targets, model).for_test
    return targets, variance


def _tied(
    problem: Problem,
    goal: CoarseObjective,
    basins: list[_Basin],
    targets: Targets,
    variance: BlockLowRank,
) -> list[_Alternative]:
    """Each basin's optimum for these targets. Those that lose are left out."""
    refined = [own for basin in basins if (own := _refined(problem, goal, targets, basin))]
    fine = replace(goal, targets=targets).sized(JUDGING_PARTICLES)

    def margin(one: _Alternative, other: _Alternative) -> float:
        """By which the other's loss may exceed this one's, and still be a tie."""
        gap = (one.search.gauss_newton.residual - other.search.gauss_newton.residual)[
            : len(variance)
        ]
        along_gap = float(gap @ variance @ gap / (gap @ gap + 1e-300))
        return _TIE / 2 * along_gap + ensemble_chance(
            goal, one.search.loss, one.noise + other.noise
        )

    def same(one: _Alternative, other: _Alternative) -> bool:
        first, second, height = one.search, other.search, margin(one, other)
        if is_label_switch(problem, first, second):
            return True
        if first.resolution.chaotic or second.resolution.chaotic:
            apart = first.gauss_newton.jacobian @ (first.parameters - second.parameters)
            return bool(apart @ apart < _ONE_IN_CHAOS * height)
        height = _DIVIDING * height + 3 * (one.noise + other.noise)
        return _joined(fine, first.parameters, second.parameters, height)

    tied: list[_Alternative] = []
    for own in refined:
        if all(own.search.loss <= other.search.loss + margin(other, own) for other in refined):
            if home := next((known for known in tied if same(known, own)), None):
                home.members.extend(own.members)
            else:
                tied.append(own)
    return tied


def _refined(
    problem: Problem, goal: CoarseObjective, targets: Targets, basin: _Basin
) -> _Alternative | None:
    size, ensemble = min(problem.settings.particles, _PARTICLES), goal.ensemble
    task = Task.of(problem.with_settings(particles=size, iterations=_ITERATIONS), ensemble)
    try:
        search = run_to_end(task.near(basin.point), Search.begin(task, basin.point, targets))
    except ComputationError:
        return None
    batches = (Batch(size, problem.settings.seed, own) for own in (Stream.FIT, Stream.REPLICATES))
    first, second = (
        ensemble.moments(search.parameters, batch, search.resolution, targets, derivatives=False)
        for batch in batches
    )
    noise = np.square(np.nan_to_num(targets.whiten(first.mean - second.mean))).sum() / 2
    noise += (_SOLVER_ERROR * targets.size_of(targets.values**2)) ** 2
    return _Alternative(list(basin.members), search, float(noise))


def several_optima(optima: list[Optimum]) -> list[Notice]:
    if not optima:
        return []
    first, second = (optimum.parameters for optimum in optima[:2])
    differing = [n for n in first if abs(first[n] - second[n]) > _SAME_PLACE * abs(first[n])]
    other = listed((f"{name} = {second[name]:.4g}" for name in differing or first), 6)
    cause = (
        f"The data cannot tell at least {len(optima)} separate optima apart: the second has "
        f"{other}. The estimate and its intervals are those of the first alone."
    )
    remedy = "Rule the others out with bounds or a prior, or measure something else."
    return [notice(Code.SEVERAL_OPTIMA, cause, remedy)]


def with_spent_budget(warnings: list[Notice], report: SearchReport | None) -> list[Notice]:
    """A poor fit may be the search's fault and not the model's, if that had to stop early."""
    if not (report and report.stopped == "budget"):
        return warnings
    doubt = (
        f"The search used up its budget after {report.starts} starts, so a better optimum may lie "
        "elsewhere."
    )
    remedy = "More fit.starts would look further."
    return [extended(own, doubt, remedy) if own.code is Code.POOR_FIT else own for own in warnings]
