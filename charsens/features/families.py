"""Families of features. Each is a function of standardised bases u = (base − centre)/scale."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import combinations_with_replacement, islice
from typing import TypeAlias

import numpy as np

from charsens import limits
from charsens.errors import InputError
from charsens.expressions.graph import ONE, ZERO, Value, apply
from charsens.features.adaptive import Pairs, adaptive_features
from charsens.features.feature_set import Features, frame_symbols

# Knots and bins span this many standard deviations on each side, or else the spec's range.
REACH = 2.0
Members: TypeAlias = Iterator[tuple[str, Value]]


def moments(names: Sequence[str], bases: Sequence[Value], order: int) -> Members:
    wrapped = [name if name.isidentifier() or _is_call(name) else f"({name})" for name in names]
    for degree in range(1, order + 1):
        for choice in combinations_with_replacement(range(len(bases)), degree):
            powers = Counter(choice).items()
            label = "*".join(wrapped[i] + (f"^{power}" if power > 1 else "") for i, power in powers)
            yield label, math.prod((bases[i] ** power for i, power in powers), start=ONE)


def cdf(u: Value, count: int) -> Members:
    """Logistic steps whose width is half their spacing."""
    width = REACH / max(count - 1, 1)
    for index, knot in enumerate(np.linspace(-REACH, REACH, count) if count > 1 else [0.0], 1):
        yield f"cdf{index}", 0.5 - 0.5 * apply("tanh", (u - float(knot)) * (0.5 / width))


def histogram(u: Value, count: int) -> Members:
    above = [apply("step", u - float(edge)) for edge in np.linspace(-REACH, REACH, count + 1)]
    for index in range(count):
        yield f"bin{index + 1}", above[index] - above[index + 1]


def fourier(u: Value, count: int) -> Members:
    """The characteristic function at `count` frequencies; the lowest has a period of twice the
    span.
    """
    for index in range(1, count + 1):
        for function in ("cos", "sin"):
            yield f"{function}{index}", apply(function, u * (index * math.pi / (2 * REACH)))


def hermite(u: Value, order: int) -> Members:
    """Hermite functions, which unlike the polynomials are bounded."""
    before, current = ZERO, math.pi**-0.25 * apply("exp", -0.5 * u * u)
    for n in range(order + 1):
        yield f"hermite{n}", current
        before, current = (
            current,
            math.sqrt(2 / (n + 1)) * u * current - math.sqrt(n / (n + 1)) * before,
        )


_MARGINAL: dict[str, Callable[[Value, int], Members]] = {
    "cdf": cdf,
    "histogram": histogram,
    "fourier": fourier,
    "hermite": hermite,
}
DEFAULT_SIZE = {"auto": 12, "moments": 2, "cdf": 13, "histogram": 10, "fourier": 4, "hermite": 4}


def build_family(
    family: str,
    names: Sequence[str],
    bases: Sequence[Value],
    size: int,
    span: Sequence[float] | None = None,
    pairs: Pairs = (),
) -> Features:
    """`pairs` are the bases that `auto` joins."""
    constants = frame_symbols(len(bases))
    standard = [(base - c) / s for base, c, s in zip(bases, constants, constants[len(bases) :])]
    shapes: dict[Value, float] = {}
    if family == "auto":
        every, shapes = adaptive_features(names, standard, size, pairs)
        members = iter(every)
    elif family == "moments":
        members = moments(names, standard, size)
    else:
        members = (
            (f"{label}({name})", value)
            for name, u in zip(names, standard)
            for label, value in _MARGINAL[family](u, size)
        )
    labels, values = zip(*islice(members, limits.FEATURES + 1))
    if len(labels) > limits.FEATURES:
        raise InputError(
            f"features: that makes more than {limits.FEATURES:,} features, which is the limit. "
            "Lower the order or count, or name fewer quantities in features.of."
        )
    frame = ((span[0] + span[1]) / 2, (span[1] - span[0]) / (2 * REACH)) if span else None
    return Features(labels, values, family, tuple(bases), tuple(names), frame, shapes)


def _is_call(text: str) -> bool:
    function, _, rest = text.partition("(")
    return function.isidentifier() and rest.endswith(")") and "(" not in rest
