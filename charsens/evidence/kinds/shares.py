"""Each kind's share of the population, with its interval."""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy.special import expit, logit

from charsens.arrays import Array
from charsens.errors import listed
from charsens.evidence.uncertainty import critical_value
from charsens.kernels.graph import Value, evaluate, symbols_in
from charsens.objective.problem import Problem
from charsens.results.evidence import Covariance, ErrorBar
from charsens.results.fit import Estimate, Share
from charsens.results.warnings import Code, Notice, notice

_NEGLIGIBLE = 1e-6


def shares_of(problem: Problem, point: Array, found: Mapping[str, Estimate], errors: Covariance | None) -> list[Share]:
    """Once for each set of the conditions that it depends on."""
    population, shares = problem.experiment.population, []
    for choice in population.parts.choices if population.parts else ():
        read = {population.for_solver.known[index] for index in population.for_solver.columns_of(choice.shares)}
        places: dict[tuple[tuple[str, str | float], ...], int] = {}
        for snapshot, row in enumerate(problem.experiment.known):
            own = {name: value for name, value in problem.conditions_at(row).items() if name in read}
            places.setdefault(tuple(own.items()), snapshot)
        for conditions, snapshot in places.items():
            for kind, value in zip(choice.values, choice.shares):
                share, bar, fitted = _share(problem, value, snapshot, point, found, errors)
                shares.append(Share(choice.name, kind, dict(conditions), share, bar, fitted))
    return shares


def _share(
    problem: Problem,
    value: Value,
    snapshot: int,
    point: Array,
    found: Mapping[str, Estimate],
    errors: Covariance | None,
) -> tuple[float, ErrorBar, bool]:
    """A share that one parameter sets takes that one's interval. Others are linear on the logit scale."""
    experiment, named = problem.experiment, problem.parameters.named

    def at(index: int = 0, moved: float | None = None) -> float:
        own = point if moved is None else np.where(np.arange(len(point)) == index, moved, point)
        return float(
            np.broadcast_to(evaluate([value], experiment.everywhere(own))[0], experiment.times.shape)[snapshot]
        )

    share, names = at(), symbols_in([value])
    candidates = [index for index, name in enumerate(named) if name.partition("[")[0] in names]
    steps = 1e-6 * problem.parameters.sizes(point)
    slopes = {i: slope for i in candidates if (slope := (at(i, point[i] + steps[i]) - share) / steps[i])}
    bars = [found[named[index]].bar for index in slopes]
    if not slopes or errors is None or not all(bar.interval and bar.se for bar in bars):
        return share, ErrorBar(), bool(slopes)
    used, gradient = list(slopes), np.array(list(slopes.values()))
    if len(used) == 1:
        ends = [share, *(at(used[0], end) for end in bars[0].interval or [])]
        return (
            share,
            ErrorBar(abs(gradient[0]) * (bars[0].se or 0), np.clip([min(ends), max(ends)], 0, 1).tolist()),
            True,
        )
    error = float(np.sqrt(gradient @ errors.covariance[np.ix_(used, used)] @ gradient))
    reach = critical_value(errors.freedom[used].min()) * error / (share * (1 - share) + 1e-300)
    return share, ErrorBar(error, expit(logit(share) + np.array([-reach, reach])).tolist()), True


def undetermined_kinds(shares: list[Share]) -> Iterator[Notice]:
    """For shares that were fitted to measured data."""
    for draw in dict.fromkeys(share.draw for share in shares):
        own = [share for share in shares if share.draw == draw and share.fitted]
        doubtful = {
            s.kind: s.estimate for s in own if not _is_sure(s) and not any(_is_sure(o) for o in own if o.kind == s.kind)
        }
        if doubtful:
            # One kind is there for sure.
            kinds = sorted(doubtful, key=doubtful.__getitem__)[: len({share.kind for share in own}) - 1]
            cause = (
                f"The kind {listed(f'{draw} = {kind}' for kind in sorted(kinds))} is not determined: its share may be "
                "0, or the data cannot tell it from another kind."
            )
            yield notice(
                Code.POORLY_DETERMINED, cause, "Do not report it as a subpopulation. Try the model without it."
            )


def _is_sure(share: Share) -> bool:
    interval, error = share.bar.interval, share.bar.se
    return bool(interval and error and interval[0] > _NEGLIGIBLE and share.estimate > 2 * error)
