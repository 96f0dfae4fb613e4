"""The chains' draws in the user's own quantities, and what speaks against them."""

from collections.abc import Iterator
from itertools import compress

import numpy as np

from charsens.arrays import Array
from charsens.errors import listed
from charsens.expressions.graph import symbols_in
from charsens.inference.derived import values_at
from charsens.inference.posterior.chains import BLOCK, CHAINS, MIXED
from charsens.inference.posterior.convergence import effective_sizes
from charsens.inference.posterior.density import QUIET, Target
from charsens.objective.problem import Problem
from charsens.results.fit import FitSummary
from charsens.results.posterior import Chains, Draws, Marginal, PosteriorSummary
from charsens.results.warnings import Code, Notice, notice

_DRAWS_FOR_ONE = 8  # at most, for each effective one that is wanted; more are thinned
_ENOUGH = 400  # effective draws, which place an interval's end to about a seventh of a deviation
_BEYOND = 0.025  # of the draws
_ROUGH = 3 * QUIET
_UNSOLVED = 0.1  # of the proposals; the defensive ones alone stay below this


def draws_of(
    problem: Problem, fit: FitSummary, target: Target, chains: Chains, doubts: list[Notice]
) -> Draws:
    places, names = chains.places[:, 1:], problem.parameters.names
    places = places[:, :: 1 + places[..., 0].size // (_DRAWS_FOR_ONE * max(chains.wanted, _ENOUGH))]
    points = target.density.coordinates.point(places)
    derived = values_at(list(problem.derived.values()), problem, points.reshape(-1, len(names)))
    values = np.dstack([points, derived.T.reshape(*points.shape[:2], len(derived))])
    improper, strays = (
        set(compress(names, own)) for own in (target.improper, _strays(target, chains))
    )
    unbounded = (
        improper
        | strays
        | {
            name
            for name, value in problem.derived.items()
            if (read := set(symbols_in([value]))) & strays
            or (read & improper and not (fit.derived or {})[name].bar.interval)
        }
    )
    every = [*names, *problem.derived]
    found = {
        name: _marginal(own.ravel(), size, r_hat, name in unbounded)
        for name, own, size, r_hat in zip(every, values.T, *effective_sizes(values))
    }
    parameters = {name: found[name] for name in names}
    flat = ~target.has_prior & ~np.isfinite(problem.parameters.upper - problem.parameters.lower)
    summary = PosteriorSummary(
        problem.spec.name,
        chains.seed,
        CHAINS,
        points[..., 0].size,
        chains.blocks * BLOCK * CHAINS,
        target.density.likelihood.batch.particles,
        parameters,
        {name: found[name] for name in problem.derived},
        list(compress(names, flat)),
        [*_warnings(parameters, target, chains), *doubts],
    )
    return Draws(every, values, summary)


def _strays(target: Target, chains: Chains) -> Array:
    """Whether each parameter's interval would rest on where its flat prior ends."""
    points = target.density.coordinates.point(chains.places)
    beyond = (points < target.usual[0]) | (points > target.usual[1])
    return np.asarray(beyond.mean(axis=(0, 1)) > _BEYOND)


def _marginal(values: Array, size: float, r_hat: float, unbounded: bool) -> Marginal:
    if unbounded or not np.isfinite(values).all():
        return Marginal(None, None, None, None, size, r_hat)
    low, median, high = np.quantile(values, [0.025, 0.5, 0.975])
    return Marginal(values.mean(), values.std(ddof=1), median, [low, high], size, r_hat)


def _warnings(parameters: dict[str, Marginal], target: Target, chains: Chains) -> Iterator[Notice]:
    if improper := list(compress(parameters, target.improper)):
        cause = (
            f"Neither the data nor a prior bound {listed(improper, 8)}, so there is no posterior. "
            "The draws only keep within about a factor of 100 of the estimate."
        )
        yield notice(Code.NO_PRIOR, cause, "Give a prior, or min and max, and fit again.", improper)
    if wide := list(compress(parameters, _strays(target, chains))):
        cause = f"The draws of {listed(wide, 8)} reach as far as a flat prior lets them."
        yield notice(Code.NO_PRIOR, cause, "Give a prior, or min and max, and fit again.", wide)
    slow = [
        name
        for name, own in parameters.items()
        if own.ess < min(_ENOUGH, 0.8 * chains.wanted) or not own.r_hat <= MIXED + 0.01
    ]
    if slow:
        least = min(own.ess for own in parameters.values())
        cause = f"The chains have not mixed in {listed(slow, 8)}: {least:.0f} effective draws."
        remedy = "Give priors to the parameters that are poorly determined, or raise --ess."
        yield notice(Code.POOR_SAMPLING, cause, remedy, slow)
    if target.noise > _ROUGH:
        cause = f"The ensemble's own noise moves the log density by {target.noise:.2g}."
        yield notice(Code.POOR_SAMPLING, cause, "Fit again with more fit.particles.")
    if (share := chains.unsolved / chains.log_densities.size) > _UNSOLVED:
        cause = f"{share:.0%} of the proposals could not be solved, and count as impossible."
        yield notice(
            Code.POOR_SAMPLING, cause, "Check that they are, or rule them out with bounds."
        )
