"""Variance components by restricted maximum likelihood (REML).

The model is y = X β + e, where e has the covariance V = V₀ + Σ θⱼ Zⱼ Zⱼᵀ and each θⱼ ≥ 0. With
P = V⁻¹ − V⁻¹X (XᵀV⁻¹X)⁻¹ XᵀV⁻¹ and Gᵢⱼ = Zᵢᵀ P Zⱼ, the score of θⱼ is ½(‖ZⱼᵀPy‖² − tr Gⱼⱼ) and
Fisher's information is ½‖Gᵢⱼ‖². The estimate comes from Fisher scoring. A component that is only a
candidate joins the model if a test of θⱼ = 0 is significant.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from charsens.arrays import Array

# The level of a candidate's test, while V₀ alone explains y and once it does not. The first
# trades widening on ideal data against coverage where a component is about as large as V₀; the
# second need guard no ideal data. `make coverage` has rows for both.
_FIRST_LEVEL, _LATER_LEVEL = 0.04, 0.2
# With fewer degrees of freedom the levels fall, since Student's t makes a false alarm far costlier.
_ENOUGH_FREEDOM = 6
# An earlier candidate is preferred if its statistic is this share of the best one's.
_AS_GOOD = 0.9
# Nothing can be learnt of a component of which X leaves less than this share: so little of it would
# be taken for any other error, and make a variance that is far too large.
_ABSORBED = 0.15
_USUAL_EFFECT = 0.03  # of a gain or of the rows' scatter, which a few rows cannot show
_RANK = 1e-6  # weaker directions of X are rounding
_MOST_STEPS, _HALVINGS, _SETTLED = 40, 8, 1e-3  # the last is a gain in the log-likelihood
# A variance that is estimated as 0 keeps this share of its doubt. With three groups, all of it
# gives 100% coverage where they do not differ, and none gives about 92% where they barely show it.
_AT_ZERO = 0.2
_RIDGE = 1e-4  # on the information as correlations, since two components can be the same


class Effects(NamedTuple):
    columns: Array  # Z
    # What a candidate's level is multiplied by. None for a component that is there for certain.
    plausibility: float | None
    # A certain one is dropped after all if it does not show, and a θ of this size would not either.
    usual: float = np.inf


@dataclass(frozen=True)
class Variances:
    values: Array
    information: Array  # 0 for a component that is not in the model
    likelihood: "_Likelihood"  # at the values
    absorbed: Array  # whether X leaves too little of a component for it to be estimated

    def _inverse(self, free: Array) -> Array:
        found, (units, scaled) = (
            0 * self.information,
            _as_correlations(self.information[np.ix_(free, free)]),
        )
        found[np.ix_(free, free)] = np.linalg.inv(scaled) / np.outer(units, units)
        return found

    @cached_property
    def covariance(self) -> Array:
        return self._inverse(np.diag(self.information) > 0)

    def variance_of(self, slopes: Array) -> Array:
        """Of each row's sum of the values, for Satterthwaite's degrees of freedom."""
        estimated = (self.values > 0) & (np.diag(self.information) > 0)
        covariance = _AT_ZERO * self.covariance + (1 - _AT_ZERO) * self._inverse(estimated)
        return np.asarray(((slopes @ covariance) * slopes).sum(axis=1))

    def interval(self, index: int, columns: Array) -> Array:
        """The 95% likelihood-ratio interval of the variance of these columns, the others held."""
        axes, strengths, _ = np.linalg.svd(self.likelihood.contrasts(columns), full_matrices=False)
        squares, value = np.square(self.likelihood.residual @ axes), self.values[index]

        def excess(variance: float) -> float:
            factors = np.maximum(1 + (variance - value) * strengths**2, 1e-300)
            deviance = (np.log(factors) + squares / factors - squares).sum()
            return float(deviance - scipy.special.chdtri(1, 0.05))

        far = value + np.sqrt(self.covariance[index, index])
        while excess(far) < 0:
            far *= 2
        ends = [(0.0, value), (value, far)]
        return np.array(
            [
                scipy.optimize.brentq(excess, *own, xtol=1e-9 * far)
                if excess(own[0]) * excess(own[1]) < 0
                else 0.0
                for own in ends
            ]
        )


@dataclass(frozen=True)
class _Likelihood:
    """At one V."""

    y: Array
    basis: Array  # of X
    covariance: Array

    @cached_property
    def _factors(self) -> tuple[Array, Array, Array]:
        root = np.linalg.cholesky(self.covariance)
        whitening = scipy.linalg.solve_triangular(root, np.eye(len(root)), lower=True)
        axes, triangle = np.linalg.qr(whitening @ self.basis)
        return whitening, axes, np.abs(np.append(np.diag(root), np.diag(triangle)))

    def contrasts(self, columns: Array) -> Array:
        """R times the columns, where RᵀR = P."""
        whitening, axes, _ = self._factors
        whitened = whitening @ columns
        return np.asarray(whitened - axes @ (axes.T @ whitened))

    def _precisions(self, columns: Array) -> Array:
        """With which each effect could be measured if β were known."""
        return np.asarray(np.square(self._factors[0] @ columns).sum(axis=0))

    def left_of(self, columns: Array) -> float:
        """The share of an effect that X cannot absorb, on average.

        X follows the largest snapshots whatever their errors, and the small ones then show how
        large those are. So effects count alike, if they are measured well enough to show at all.
        """
        left = np.square(self.contrasts(columns)).sum(axis=0)
        precisions = self._precisions(columns)
        weights = 1 / (precisions + _USUAL_EFFECT**-2)
        return float(weights @ left / (weights @ precisions + 1e-300))

    @cached_property
    def residual(self) -> Array:
        return self.contrasts(self.y)

    @cached_property
    def value(self) -> float:
        return float(-np.log(self._factors[2]).sum() - 0.5 * self.residual @ self.residual)

    def point_optimal_test(self, columns: Array) -> tuple[float, float, float]:
        """The standardised statistic, and the p-value and freedom of a χ² law with its two moments.

        The statistic is uᵀ(G + I/θ)⁻¹u for u = ZᵀPy, which has the most power against that θ (King
        1987). θ is the usual effect's sampling variance. At θ = 0 this would be the score test,
        which hears only the largest snapshots.
        """
        seen = self.contrasts(columns)
        pulls, gram = self.residual @ seen, seen.T @ seen
        ridge = np.median(self._precisions(columns)) * np.eye(len(gram))
        solved = np.linalg.solve(gram + ridge, np.column_stack([pulls, gram]))
        statistic, weights = pulls @ solved[:, 0], solved[:, 1:]
        mean, squares = np.trace(weights), (weights * weights.T).sum()
        chance = scipy.special.chdtrc(freedom := mean**2 / squares, statistic * mean / squares)
        return float((statistic - mean) / np.sqrt(2 * squares)), float(chance), float(freedom)

    def score_and_information(self, components: Sequence[Array]) -> tuple[Array, Array]:
        seen = self.contrasts(np.hstack(components))
        starts = np.cumsum([0, *(own.shape[1] for own in components[:-1])])
        score = np.square(self.residual @ seen) - np.square(seen).sum(axis=0)
        information = np.add.reduceat(np.square(seen.T @ seen), starts)
        return np.add.reduceat(score, starts) / 2, np.add.reduceat(information, starts, axis=1) / 2


def estimate(y: Array, design: Array, known: Array, effects: Sequence[Effects]) -> Variances:
    """`design` is X, which need not have full rank, and `known` is V₀."""
    columns = design / (np.linalg.norm(design, axis=0) + 1e-300)
    axes, strengths, _ = np.linalg.svd(columns, full_matrices=False)
    here = _Likelihood(y, axes[:, strengths > _RANK], known)
    seen = [j for j, own in enumerate(effects) if here.left_of(own.columns) > _ABSORBED]
    certain = [j for j in seen if effects[j].plausibility is None]
    waiting, active, values = [j for j in seen if j not in certain], certain, np.zeros(len(effects))

    def scored(active: list[int]) -> _Likelihood:
        components = [effects[j].columns for j in active]
        found, values[active] = _scored(here, known, components, values[active])
        return found

    here = scored(active)
    while (chosen := _most_significant(here, effects, waiting, active == certain)) is not None:
        active, waiting = [*active, chosen], [j for j in waiting if j != chosen]
        here = scored(active)
    if hidden := [j for j in certain if _is_hidden(here, effects[j], values[j])]:
        values[hidden], active = 0.0, [j for j in active if j not in hidden]
        here = scored(active)
    kept = [j for j in active if values[j] > 0 or j in certain]
    information = np.zeros((len(effects), len(effects)))
    if kept:
        information[np.ix_(kept, kept)] = here.score_and_information(
            [effects[j].columns for j in kept]
        )[1]
    return Variances(values, information, here, ~np.isin(np.arange(len(effects)), seen))


def _is_hidden(here: _Likelihood, effects: Effects, value: float) -> bool:
    if effects.usual == np.inf:
        return False
    error = here.score_and_information([effects.columns])[1].item() ** -0.5
    # The error grows with the value, and is no less than it with two degrees of freedom.
    return bool(error - value > max(effects.usual, value))


def _most_significant(
    here: _Likelihood, effects: Sequence[Effects], waiting: Sequence[int], first: bool
) -> int | None:
    scores = {}
    for j in waiting:
        score, chance, freedom = here.point_optimal_test(effects[j].columns)
        level = (
            _FIRST_LEVEL * (effects[j].plausibility or 0)
            if first
            else _LATER_LEVEL * (effects[j].plausibility or 0) ** 0.5
        )
        if chance < level * min(freedom / _ENOUGH_FREEDOM, 1) ** (2 if first else 1):
            scores[j] = score
    return next((j for j, z in scores.items() if z >= _AS_GOOD * max(scores.values())), None)


def _as_correlations(information: Array) -> tuple[Array, Array]:
    units = np.sqrt(np.diag(information))
    return units, information / np.outer(units, units) + _RIDGE * np.eye(len(units))


def _scored(
    here: _Likelihood, known: Array, components: Sequence[Array], values: Array
) -> tuple[_Likelihood, Array]:
    """Fisher scoring within θ ≥ 0. A step that lowers the likelihood is halved."""
    if not components:
        return (
            here if here.covariance is known else _Likelihood(here.y, here.basis, known)
        ), values
    kernels = np.array([own @ own.T for own in components])
    if values.any() or here.covariance is not known:
        here = _Likelihood(here.y, here.basis, known + np.tensordot(values, kernels, 1))
    for _ in range(_MOST_STEPS):
        score, information = here.score_and_information(components)
        units, scaled = _as_correlations(information)
        root = np.linalg.cholesky(scaled).T
        wanted = root @ (values * units) + np.linalg.solve(root.T, score / units)
        step = scipy.optimize.nnls(root, wanted, maxiter=100 * len(units))[0] / units - values
        if step @ score < _SETTLED:
            break
        for share in 0.5 ** np.arange(_HALVINGS):
            trial = np.maximum(values + share * step, 0)
            there = _Likelihood(here.y, here.basis, known + np.tensordot(trial, kernels, 1))
            if there.value > here.value:
                here, values = there, trial
                break
        else:
            break
    return here, values
