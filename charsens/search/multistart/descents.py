"""Cheap descents that look for the basin of an optimum, and leave its exact place to the fit.

A descent from afar is a continuation: it fits the earliest snapshots first, on a softened loss, and
lengthens that horizon by stages. Where the paths' Jacobian fails it goes on by finite differences.
The constants are heuristics, which `make bench-starts` measures.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from charsens.arrays import Array
from charsens.results.trace import Candidate, Start
from charsens.search.multistart.candidates import candidate_at, judged
from charsens.search.multistart.coarse_objective import CoarseObjective, Iterate, descend


class _Effort(NamedTuple):
    iterations: int
    share: float  # of the loss; a step that promises less ends the stage


_SOFTENED = _Effort(10, 0.02)
_FINAL = _Effort(30, 1e-3)
_ROUGH = _Effort(6, 0.1)
_ROUGH_JUDGING = _Effort(5, 0.15)
_ROUGH_PARTICLES, _ROUGH_JUDGING_PARTICLES = 256, 2048
# Long differences see the trend through a rough loss, and short ones then follow its dents. The
# radius starts at so many differences, and at the last for the judging.
_LONG_DIFFERENCE, _SHORT_DIFFERENCE, _DIFFERENCES_PER_RADIUS, _JUDGING_RADIUS = 0.12, 0.012, 4, 0.1
# The horizon grows by this factor, and to at least this share of the whole time.
_GROWTH, _LEAST_HORIZON = 1.8, 1 / 64
# In the coordinates. A descent has arrived at a known optimum if a step of at most the third would
# take it to within the second.
_SAME_PLACE, _ARRIVING, _LAST_STEP = 0.01, 0.03, 0.3
# A descent is hopeless above so many times the best loss, plus so many times its own noise. It
# then ends at this share of the loss.
_HOPELESS, _HOPELESS_NOISE, _HOPELESS_SHARE = 3, 30, 0.03
_NEGLIGIBLE = 1e-3  # of a softened miss, or of the solver's error, as a gain
# A parameter is idle if a step of 1 in its coordinate is worth less than this share of the loss.
_IDLE = 0.2
_MIRRORED = 1.001  # times the loss, within which the other sign is as good


@dataclass(frozen=True)
class Descent:
    goal: CoarseObjective  # the fit's own loss
    guide: CoarseObjective  # one whose features still have a slope far from the data
    known: Sequence[Candidate] = ()
    budget: float = np.inf  # of work
    differences: bool = True  # whether it goes on by those where the paths' Jacobian fails

    def apart(self) -> "Descent":
        """With ensembles of its own, for another thread."""
        goal, guide = (
            replace(own, ensemble=copy.copy(own.ensemble)) for own in (self.goal, self.guide)
        )
        return replace(self, goal=goal, guide=guide)

    def spent(self) -> Array:
        """Solves, and work."""
        ensembles = {self.goal.ensemble, self.guide.ensemble}
        return np.sum([(own.solves, own.work) for own in ensembles], axis=0)


def descend_from(descent: Descent, start: Start) -> Candidate:
    before = descent.spent()
    found = _Walk(descent, before[1] + descent.budget).from_start(start)
    solves, work = descent.spent() - before
    return replace(
        found, solves=int(solves), work=float(work), cut_short=bool(work > descent.budget)
    )


def horizons(coarse: CoarseObjective) -> list[int]:
    """Counts of snapshots. The earliest settle the rates, and later ones only the phase."""
    experiment, counts = coarse.ensemble.experiment, [0]
    elapsed = experiment.times - experiment.start_time
    moments = np.cumsum(coarse.targets.present.sum(axis=1))
    moving = moments - moments[elapsed <= 0].max(initial=0)
    # The first has as many moments after the start as there are parameters.
    enough = int(np.searchsorted(moving, len(coarse.coordinates.start)))
    horizon = elapsed[min(enough, len(elapsed) - 1)]
    while counts[-1] < len(elapsed):
        horizon = max(horizon, elapsed[counts[-1]])
        counts.append(int(np.searchsorted(elapsed, horizon, side="right")))
        horizon = max(_GROWTH * horizon, _LEAST_HORIZON * elapsed[-1])
    return counts[1:]


@dataclass
class _Walk:
    descent: Descent
    last_work: float
    rough: bool = False
    arrived: Candidate | None = None

    def from_start(self, start: Start) -> Candidate:
        goal, guide = self.descent.goal, replace(self.descent.guide, soft=True)
        place = np.clip(goal.coordinates.place(start.point), *goal.coordinates.box)
        counts = {"horizon": horizons(guide), "whole": [guide.snapshots], "near": []}[
            start.approach
        ]
        stages = [(replace(guide, snapshots=count), _SOFTENED) for count in counts]
        for coarse, effort in [*stages, (goal, _FINAL)]:
            if (iterate := self._stage(coarse, place, effort)) is None:
                return Candidate()
            if self.arrived:
                return self.arrived
            place = iterate.place
        assert iterate
        if self.rough:
            return self._judged_roughly(iterate)
        iterate = self._with_first_signs(iterate)
        if earlier := self._known_at(iterate.place, _SAME_PLACE):
            return earlier
        point = goal.coordinates.point(iterate.place)
        idle = np.flatnonzero(np.square(iterate.jacobian).sum(axis=0) < _IDLE * iterate.loss)
        if self._is_promising(iterate):
            found = judged(goal, point, iterate.residual, iterate.jacobian)
        else:
            found = candidate_at(goal, point, iterate.residual, iterate.moments, 0.0)
        return replace(found, idle=idle.tolist())

    def _stage(self, coarse: CoarseObjective, place: Array, effort: _Effort) -> Iterate | None:
        if not self.rough and coarse.ensemble.sensitivity == "pathwise":
            if (iterate := coarse.at(place)) is None:
                return None
            enough = partial(self._enough, coarse, effort.share)
            iterate, stalled = descend(coarse, iterate, effort.iterations, enough)
            if not (stalled and self.descent.differences):
                return iterate
            place = iterate.place
        self.rough, coordinates = True, coarse.coordinates
        step = _LONG_DIFFERENCE if coarse.soft else _SHORT_DIFFERENCE
        steps = step * np.diag(coordinates.slopes(coordinates.point(place)))
        coarse = coarse.sized(_ROUGH_PARTICLES).differenced(steps)
        if (iterate := coarse.at(place)) is None:
            return None
        enough, radius = partial(self._enough, coarse, _ROUGH.share), _DIFFERENCES_PER_RADIUS * step
        return descend(coarse, iterate, _ROUGH.iterations, enough, radius).iterate

    def _enough(
        self, coarse: CoarseObjective, share: float, iterate: Iterate, step: Array, promised: float
    ) -> bool:
        if self.descent.spent()[1] > self.last_work:
            return True
        whole = coarse.snapshots == self.descent.goal.snapshots
        if whole and not self.rough and np.abs(step).max() < _LAST_STEP:
            self.arrived = self._known_at(iterate.place + step, _ARRIVING)
        if self.arrived:
            return True
        if coarse.soft:
            return promised < share * iterate.loss + _NEGLIGIBLE
        noise = self._spread(iterate) / coarse.ensemble.budget.descent**2
        if iterate.loss > _HOPELESS * self._best + _HOPELESS_NOISE * noise:
            share = _HOPELESS_SHARE
        return promised < share * iterate.loss + _NEGLIGIBLE * coarse.solver_error**2

    def _spread(self, iterate: Iterate) -> float:
        """What one particle's own scatter adds to the squared residual."""
        return self.descent.goal.targets.size_of(iterate.moments.variance) ** 2

    def _is_promising(self, iterate: Iterate) -> bool:
        """Whether more particles might make it the best, were these no better than random."""
        noise = self._spread(iterate) / iterate.moments.particles
        return iterate.loss < _HOPELESS * self._best + noise

    @property
    def _best(self) -> float:
        return min((own.loss for own in self.descent.known if own.loss is not None), default=np.inf)

    def _known_at(self, place: Array, within: float) -> Candidate | None:
        goal = self.descent.goal
        for own in self.descent.known:
            if (
                own.point is not None
                and (own.explains or own.particles == goal.batch.particles)
                and np.abs(goal.coordinates.place(own.point) - place).max() < within
            ):
                return own
        return None

    def _with_first_signs(self, iterate: Iterate) -> Iterate:
        """A parameter that acts through its square gets back the sign of its start."""
        goal, coordinates = self.descent.goal, self.descent.goal.coordinates
        even = ~(coordinates.logarithmic | coordinates.signed)
        for index in np.flatnonzero(iterate.place * coordinates.start * even < 0):
            place = iterate.place.copy()
            place[index] *= -1
            mirrored = goal.at(np.clip(place, *coordinates.box))
            if mirrored and mirrored.loss <= _MIRRORED * iterate.loss:
                iterate = mirrored
        return iterate

    def _judged_roughly(self, iterate: Iterate) -> Candidate:
        """A promising place is settled on enough particles to tell one dent from the next."""
        goal = self.descent.goal
        if self._is_promising(iterate) and goal.misfit(iterate.moments) < 1:
            iterate = _settled(goal.sized(_ROUGH_JUDGING_PARTICLES), iterate)
        point = goal.coordinates.point(iterate.place)
        noise = self._spread(iterate) / iterate.moments.particles
        found = candidate_at(goal, point, iterate.residual, iterate.moments, noise)
        return replace(found, rough=True)


def _settled(goal: CoarseObjective, iterate: Iterate) -> Iterate:
    point = goal.coordinates.point(iterate.place)
    if (centre := goal.solve(point, derivatives=False)) is None:
        return iterate
    differences = goal.ensemble.finite_differences(
        point, goal.batch, goal.resolution, goal.targets, centre
    )
    spreads = np.sqrt(centre.variance) * goal.targets.present
    goal = goal.differenced(differences.steps(spreads, centre.particles))
    if (first := goal.at(iterate.place)) is None:
        return iterate

    def enough(own: Iterate, step: Array, promised: float) -> bool:
        return promised < _ROUGH_JUDGING.share * own.loss

    return descend(goal, first, _ROUGH_JUDGING.iterations, enough, _JUDGING_RADIUS).iterate
