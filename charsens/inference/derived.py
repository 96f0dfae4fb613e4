"""The estimates and intervals of a spec's [derived] quantities."""

from collections.abc import Iterator, Sequence

import numpy as np

from charsens.arrays import Array
from charsens.expressions.graph import Value, ordered, symbols_in
from charsens.features.feature_set import tabulate
from charsens.inference.functions import intervals_of
from charsens.inference.neighbourhood import Neighbourhood
from charsens.objective.problem import Problem
from charsens.results.assessment import ErrorBar
from charsens.results.fit import Derived

_ACROSS = 257  # points of a parameter's interval, at which a function of it alone is taken
_STEP = 1e-4  # of a standard error, for a slope


def values_at(values: Sequence[Value], problem: Problem, points: Array) -> Array:
    """Values × points, from points × parameters."""
    with np.errstate(all="ignore"):
        return tabulate(values, dict(zip(problem.parameters.names, points.T)), len(points))


def derived_estimates(
    problem: Problem, point: Array, optima: Sequence[Neighbourhood] = ()
) -> dict[str, Derived]:
    """They have intervals if the `optima` are given."""
    values, found = list(problem.derived.values()), {}
    both = values_at(values, problem, np.array([point, problem.parameters.truth])).tolist()
    bars = _bars([*values, *_divisors(values)], optima) if optima else {}
    for (name, value), (estimate, truth) in zip(problem.derived.items(), both):
        bar, limits = bars.get(value, (ErrorBar(), None))
        # As in Fieller's theorem, a ratio is unbounded if its divisor may have either sign.
        if bars and any(_straddles_zero(bars[own][0]) for own in _divisors([value])):
            bar, limits = ErrorBar(), [None, None]
        found[name] = Derived(estimate, bar, truth if np.isfinite(truth) else None, limits)
    return found


def _divisors(values: Sequence[Value]) -> Iterator[Value]:
    return (own.args[1] for own in ordered(values) if own.op == "div")


def _straddles_zero(bar: ErrorBar) -> bool:
    return bool(bar.interval and bar.interval[0] < 0 < bar.interval[1])


def _bars(
    values: Sequence[Value], optima: Sequence[Neighbourhood]
) -> dict[Value, tuple[ErrorBar, list[float | None] | None]]:
    found = {value: own for value in values if (own := _mapped(value, optima))}
    if rest := [value for value in values if value not in found]:
        problem = optima[0].problem
        joint = intervals_of(lambda at: values_at(rest, problem, at[None])[:, 0], optima, True)
        found |= {value: (joint.bar(i), joint.limits(i)) for i, value in enumerate(rest)}
    return found


def _mapped(
    value: Value, optima: Sequence[Neighbourhood]
) -> tuple[ErrorBar, list[float | None] | None] | None:
    """A function of one parameter takes the image of that one's interval."""
    if not (names := symbols_in([value])):
        (constant,) = values_at([value], optima[0].problem, optima[0].point[None])[0].tolist()
        return ErrorBar(0.0, [constant, constant]), None
    own = optima[0].reported[names[0]]
    if len(names) > 1 or len(optima) > 1 or not (own.bar.interval and own.bar.se):
        return None
    near = own.estimate + np.array([-_STEP, _STEP]) * own.bar.se
    places = np.append(near, np.linspace(own.bar.interval[0], own.bar.interval[1], _ACROSS))
    with np.errstate(all="ignore"):
        (values,) = tabulate([value], {names[0]: places}, len(places))
    ends = [
        float(end) if np.isfinite(end) else None for end in (values[2:].min(), values[2:].max())
    ]
    if ends[0] is None or ends[1] is None:
        return ErrorBar(), ends
    return ErrorBar(abs(values[1] - values[0]) / (2 * _STEP), [ends[0], ends[1]]), None
