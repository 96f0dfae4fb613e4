"""The exact likelihood of rows of counts: ℓ(α) = Σ log P(row | α), with P from the master equation.

The loss is half the deviance, which is ℓ of the rows' own frequencies less ℓ(α). Its curvature is
Fisher's information, so Gauss–Newton on it is Fisher scoring. A row with gaps counts by the
marginal law of what it has.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy

from charsens.arrays import Array
from charsens.data.dataset import Form, Snapshot
from charsens.ensembles.accuracy import with_work_limit
from charsens.ensembles.ensemble import Ensemble
from charsens.ensembles.outcomes import Law, distinct_rows
from charsens.ensembles.projection import least_probability
from charsens.errors import DivergenceError
from charsens.expressions.graph import symbol
from charsens.objective.moment_matching import Discretisation, MomentMatching
from charsens.objective.problem import Problem
from charsens.objective.protocol import Evaluation
from charsens.results.trace import Resolution

# No row counts as less likely than this, which the finest projection still resolves.
LEAST_CHANCE = 1e-16
_FINEST, _TIGHTER = 2e-11, 30
# The log-likelihood's allowed error in a search, and where it is reported.
_FOR_SEARCH, _FOR_REPORT = 0.02, 0.005
_AT_THE_END = 2  # the slack of a search's last check. On the way, any tolerance will do.
_LOST = 1e-5  # of the loss: a smaller gain is lost in the solver's error
_RIDGE = 1e-12  # on the information's diagonal
_MODEL_ROWS = 50  # that the information counts as, beside the scores' own scatter


def has_likelihood(problem: Problem) -> bool:
    data, experiment = problem.data, problem.experiment
    rows = data and data.snapshots and data.form is Form.ROWS
    return bool(rows) and experiment.lists_states and not experiment.windows


def maximises_likelihood(problem: Problem) -> bool:
    """It does unless the spec asks for other features or weights, or fits a random effect."""
    features, settings = problem.experiment.features, problem.settings
    plain = set(features.bases) == set(map(symbol, problem.experiment.observed))
    usual = features.adaptive and plain and settings.weights == "optimal"
    return has_likelihood(problem) and bool(usual) and not problem.beliefs.priors.fitted_spreads


class _Tally(NamedTuple):
    """The distinct rows of one snapshot that have the same columns."""

    snapshot: int
    columns: Array
    values: Array
    counts: Array


class Scored(NamedTuple):
    log_likelihood: float
    score: Array
    information: Array
    scatter: Array  # of the score over repeated experiments, whether the model is right or not
    unlikely: list[tuple[int, int]]  # snapshots, with their rows at LEAST_CHANCE


class Likelihood:
    def __init__(self, problem: Problem, ensemble: Ensemble) -> None:
        assert problem.data
        self.ensemble = ensemble
        snapshots = enumerate(problem.data.snapshots)
        self.tallies = [own for index, rows in snapshots for own in _tallies(index, rows)]
        self._classes = lru_cache(4 * len(self.tallies))(self._match)

    @cached_property
    def saturated(self) -> float:
        return float(sum(t.counts @ np.log(t.counts / t.counts.sum()) for t in self.tallies))

    def at(self, point: Array, resolution: Resolution, derivatives: bool = True) -> Scored:
        """Raises the reason if it has no value."""
        laws = self._laws(point, resolution, derivatives)
        count, total, unlikely = len(point) * derivatives, 0.0, []
        score, (information, scatter) = np.zeros(count), np.zeros((2, count, count))
        for index, (snapshot, _, _, counts) in enumerate(self.tallies):
            classes, seen = self._classes(index, laws[snapshot].values.tobytes())
            mass, rows = classes @ laws[snapshot].mass, counts.sum()
            chances = mass[:, 0].clip(0) + LEAST_CHANCE
            total += counts @ np.log(chances[seen])
            if lost := int(counts @ (chances[seen] < 2 * LEAST_CHANCE)):
                unlikely.append((snapshot, lost))
            scores = mass[seen, 1:] / chances[seen, None] * (mass[seen, :1] > 0)
            # Below the projection's floor, a probability's slope is mostly the solver's error.
            of_one = (mass[:, 1:].T / (chances + least_probability(resolution))) @ mass[:, 1:]
            centred = scores - counts @ scores / rows
            own = (centred.T * counts) @ centred + _MODEL_ROWS * of_one
            score += counts @ scores
            information += rows * of_one
            scatter += rows * own / (rows - 1 + _MODEL_ROWS)
        if not np.isfinite(total + information.sum()):
            raise DivergenceError(
                "The likelihood or its slope is not finite. Keep the shares of any kinds in "
                "[0, 1], and look for a rate with an infinite slope, such as a root at 0."
            )
        return Scored(float(total), score, information, scatter, unlikely)

    def frequencies(self, point: Array, resolution: Resolution) -> Iterator[tuple[Array, Array]]:
        """For each set of rows with the same columns: the expected and the seen, by outcome."""
        laws = self._laws(point, resolution, False)
        for index, (snapshot, _, _, counts) in enumerate(self.tallies):
            classes, seen = self._classes(index, laws[snapshot].values.tobytes())
            chances = (classes @ laws[snapshot].mass[:, 0]).clip(0)
            yield counts.sum() * chances, np.bincount(seen, counts, len(chances))

    def resolved(
        self, point: Array, resolution: Resolution, allowed: float = _FOR_REPORT
    ) -> tuple[Resolution, Scored]:
        """The first tolerance at which it is right to within so much, and its finer value."""
        found = self.at(point, resolution, False)
        while resolution.tolerance > _FINEST:
            tolerance = float(f"{resolution.tolerance / _TIGHTER:.1g}")
            finer = replace(resolution, tolerance=tolerance, most_steps=None)
            try:
                coarse, found = found, self.at(point, finer, False)
            except DivergenceError:
                break
            if abs(coarse.log_likelihood - found.log_likelihood) <= allowed:
                break
            resolution = finer
        return resolution, found

    def _laws(self, point: Array, resolution: Resolution, derivatives: bool) -> list[Law]:
        if isinstance(laws := self.ensemble.laws(point, resolution, derivatives), str):
            raise DivergenceError(laws)
        return laws

    def _match(self, index: int, outcomes: bytes) -> tuple[Any, Array]:
        """A matrix that sums the outcomes into classes, and the class of each of the tally's rows.

        They are compared in single precision, in which a file may hold them.
        """
        tally = self.tallies[index]
        values = np.frombuffer(outcomes).reshape(len(tally.columns), -1)[tally.columns]
        both, count = np.hstack([values, tally.values]).astype(np.float32), values.shape[1]
        first, which = distinct_rows(list(both), both.shape[1])
        entries = (np.ones(count), (which[:count], np.arange(count)))
        return scipy.sparse.csr_array(entries, (len(first), count)), which[count:]


def _tallies(index: int, snapshot: Snapshot) -> Iterator[_Tally]:
    present = ~np.isnan(snapshot.values)
    patterns, which = distinct_rows(list(present), present.shape[1])
    for number, columns in enumerate(present[:, patterns].T):
        own = snapshot.taken(which == number)
        first, rows = distinct_rows(list(own.values[columns]), own.values.shape[1])
        counts = np.bincount(rows, own.weights).astype(float)
        yield _Tally(index, columns, own.values[columns][:, first], counts)


@dataclass(frozen=True)
class MaximumLikelihood(MomentMatching):
    """Its first level matches moments, which have a slope even where the rows have no chance."""

    levels = 2

    @cached_property
    def likelihood(self) -> Likelihood:
        return Likelihood(self.problem, self.ensemble)

    def evaluate(
        self, point: Array, approximation: Discretisation, level: int, to_beat: float = np.inf
    ) -> Evaluation | None:
        if not level:
            return super().evaluate(point, approximation, level, to_beat)
        try:
            return self.evaluate_surely(point, approximation, level)[0]
        except DivergenceError:
            return None

    def evaluate_surely(
        self, point: Array, approximation: Discretisation, level: int
    ) -> tuple[Evaluation, Discretisation]:
        if not level:
            return super().evaluate_surely(point, approximation, level)
        found = self.likelihood.at(point, approximation.resolution)
        loss = self.likelihood.saturated - found.log_likelihood
        evaluation = Evaluation.of_curvature(loss, -found.score, with_ridge(found.information))
        return replace(evaluation, tolerance=np.sqrt(2 * _LOST * (abs(loss) + 1))), approximation

    def first_approximation(
        self, level: int, point: Array, before: Discretisation, checked: Array | None
    ) -> tuple[Array, Discretisation]:
        if not level:
            return super().first_approximation(level, point, before, checked)
        return point, self.refined(point, before, level, point, np.inf)

    def refined(
        self, point: Array, approximation: Discretisation, level: int, checked: Array, slack: float
    ) -> Discretisation:
        if not level:
            return super().refined(point, approximation, level, checked, slack)
        targets, resolution = approximation
        if slack <= _AT_THE_END and not self.problem.experiment.tolerance:
            resolution = self.likelihood.resolved(point, resolution, _FOR_SEARCH)[0]
        return Discretisation(
            targets, with_work_limit(self.ensemble, point, resolution, targets, True)
        )


def with_ridge(information: Array) -> Array:
    return np.asarray(information + np.diag(_RIDGE * np.diag(information) + 1e-200))
