"""Gamma, beta, Poisson and binomial draws, as quantiles of a standard normal one.

A count is the floor() of its quantile. The quantile is whole already, but the floor marks it as a
jump, so an ensemble adds the flux of the particles that a parameter moves from one count to the
next.
"""

from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy

from charsens.arrays import Array
from charsens.expressions.graph import ONE, ZERO, Value, apply, node, ordered

COUNTS = ("poisson", "binomial")
CONTINUOUS = ("gamma", "beta")
_SHAPE_STEP = 1e-4  # of a central difference, which then has a relative error near 1e-8
# A count's law is listed over so many standard deviations, plus so many counts, on each side. That
# leaves out less than 1e-16.
_REACH, _MARGIN = 9, 12


class _Quantile(NamedTuple):
    """What the operation means in NumPy. Its repr names compiled code."""

    kind: str

    def __call__(self, *args: Any) -> Any:
        if self.kind in COUNTS:
            return _count_quantile(self.kind, *args)
        inverse = getattr(scipy.special, f"{self.kind}incinv")
        return inverse(*args[:-1], scipy.special.ndtr(args[-1]))


def quantile(kind: str, *args: Value) -> Value:
    """The last argument is a standard normal draw. A gamma law has the scale 1."""
    value = node(kind, *args, payload=_Quantile(kind))
    return apply("floor", value) if kind in COUNTS else value


def quantile_slope(value: Value, index: int) -> Value:
    """By a parameter of the law. That of a count only says that it moves."""
    args = list(value.args)
    if index == len(args) - 1:
        return ZERO
    if value.op in COUNTS:
        return ONE
    step = _SHAPE_STEP * args[index]
    above, below = (
        quantile(value.op, *args[:index], args[index] + own, *args[index + 1 :])
        for own in (step, -step)
    )
    return (above - below) / (2 * step)


def counts_in(values: Iterable[Value]) -> list[Value]:
    """The draws of counts, the innermost first."""
    return [own for own in ordered(values) if own.op == "floor" and own.args[0].op in COUNTS]


def law_of(count: Value) -> tuple[str, tuple[Value, ...]]:
    """Its kind, and the arguments that the spec gave."""
    return count.args[0].op, count.args[0].args[:-1]


def _cumulants(kind: str, *args: Array) -> tuple[Array, Array, Array, Array]:
    """The mean, the variance, the third cumulant over that, and the largest count.

    The mean is NaN where the arguments make no law.
    """
    if kind == "poisson":
        mean = np.where((args[0] >= 0) & (args[0] < np.inf), args[0], np.nan)
        return mean, mean, np.ones_like(mean), np.full_like(mean, np.inf)
    trials, chance = args
    valid = (trials >= 0) & (trials % 1 == 0) & (chance >= 0) & (chance <= 1)
    mean = np.where(valid, trials * chance, np.nan)
    return mean, mean * (1 - chance), 1 - 2 * chance, trials


def _distribution(kind: str, count: Array, *args: Array) -> Array:
    if kind == "poisson":
        return np.where(count < 0, 0.0, scipy.special.pdtr(count, args[0]))
    below = scipy.special.betainc(args[0] - count, count + 1, 1 - args[1])
    return np.where(count < 0, 0.0, np.where(count >= args[0], 1.0, below))


def _count_quantile(kind: str, *given: Any) -> Array:
    """From Cornish and Fisher's guess, a count at a time."""
    shape = np.broadcast_shapes(*map(np.shape, given))
    *args, z = (np.broadcast_to(np.asarray(own, float), shape).ravel() for own in given)
    mean, variance, skew, most = _cumulants(kind, *args)
    guess = mean + np.sqrt(variance) * z + skew * (z * z - 1) / 6 * (variance > 0)
    counts, level = np.clip(np.floor(guess + 0.5), 0, most), scipy.special.ndtr(z)
    for step in (1, -1):
        moving = np.flatnonzero(counts < 2.0**52)
        while len(moving):
            edge = counts[moving] - (step < 0)
            reached = _distribution(kind, edge, *(own[moving] for own in args))
            wrong = reached < level[moving] if step > 0 else reached >= level[moving]
            moving = moving[wrong & (edge >= 0)]
            counts[moving] += step
    return counts.reshape(shape)


def likely_counts(kind: str, *args: Array) -> tuple[Array, Array]:
    """The least and the most that matter. NaN where the arguments make no law."""
    mean, variance, _, most = _cumulants(kind, *args)
    reach = _REACH * np.sqrt(variance) + _MARGIN
    return np.maximum(np.floor(mean - reach), 0), np.minimum(np.ceil(mean + reach), most)


def probability(kind: str, count: Array, *args: Array) -> Array:
    """0 for a count that cannot be."""
    special = scipy.special
    if kind == "poisson":
        log = special.xlogy(count.clip(0), args[0]) - args[0] - special.gammaln(count + 1)
        return np.asarray(np.exp(log))
    (trials, chance), rest = args, args[0] - count
    with np.errstate(invalid="ignore"):
        log = special.gammaln(trials + 1) - special.gammaln(count + 1) - special.gammaln(rest + 1)
        log += special.xlogy(count, chance) + special.xlog1py(rest, -chance)
    return np.where((count >= 0) & (rest >= 0), np.exp(log), 0.0)


def probability_slope(kind: str, count: Array, *args: Array) -> Array:
    """By the last argument: the flux from the count below, less that to the count above."""
    factor, fewer = (1.0, args) if kind == "poisson" else (args[0], (args[0] - 1, args[1]))
    return np.asarray(
        factor * (probability(kind, count - 1, *fewer) - probability(kind, count, *fewer))
    )


def is_count(value: Value, counts: Collection[Value]) -> bool:
    """Whether it is made of draws of counts, and of these `counts`, in a way that keeps it one."""
    whole = {*counts, *counts_in([value])}
    for own in ordered([value]):
        if own.op == "constant" and own.payload >= 0 and own.payload % 1 == 0:
            whole.add(own)
        if own.op in ("add", "mul", "min", "max") and whole.issuperset(own.args):
            whole.add(own)
    return value in whole and value.op != "constant"


def score(kind: str, count: Array, *args: Array) -> Array:
    """The slope of the log-probability by the last argument, at a count that can be."""
    first = np.divide(count, args[-1], out=np.zeros_like(count), where=count > 0)
    if kind == "poisson":
        return np.asarray(first - 1)
    rest = args[0] - count
    return np.asarray(first - np.divide(rest, 1 - args[1], out=0 * rest, where=rest > 0))
