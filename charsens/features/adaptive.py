"""The `auto` family, whose features bend to the shape of each snapshot.

An efficient fit needs features that span the score ∂ log f/∂α. For a normal law that is a
quadratic; for a skewed one, a quadratic in a straightened quantity; and for several humps, a
function that changes quickly where the rows are dense.
"""

from collections.abc import Iterator, Sequence
from itertools import chain, cycle, islice
from math import comb
from statistics import NormalDist
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np

from charsens.arrays import Array
from charsens.expressions.graph import Value, apply, symbol

Number = TypeVar("Number")
Pairs: TypeAlias = Sequence[tuple[int, int]]
STRAIGHT = 0.01  # a bend at which asinh is a line
# For n rows there are 2.5 ∛n + 3 steps, the rate of a histogram's bins, and at most so many. The
# moments of so many snapshots are kept below the last. `make efficiency` checks these.
_MOST_STEPS, _MOST_SNAPSHOTS, _MOST_MOMENTS = 16, 250, 1500
ALL_JOINED = 8  # so many quantities at most get a cross moment for every pair
_RICHLY_JOINED = 3  # so many quantities at most get cross moments beyond the second


class Shape(NamedTuple, Generic[Number]):
    """A standardised base z becomes u = gain (asinh(bend (z − origin)) − middle), and then u/√(1 +
    (taming u)²).
    """

    origin: Number
    bend: Number
    middle: Number
    gain: Number
    taming: Number
    knots: Sequence[Number]  # of logistic steps in u
    slopes: Sequence[Number]  # one over twice their widths

    @property
    def flat(self) -> list[Number]:
        return list(
            chain(
                [self.origin, self.bend, self.middle, self.gain, self.taming],
                self.knots,
                self.slopes,
            )
        )


def normal_scores(levels: Array) -> Array:
    return np.array([NormalDist().inv_cdf(level) for level in levels])


def knot_levels(count: int) -> Array:
    return (np.arange(count) + 0.5) / count


def plain_shape(count: int, gain: float = 1.0) -> Shape[float]:
    return Shape(
        0.0,
        STRAIGHT,
        0.0,
        gain / STRAIGHT,
        0.0,
        normal_scores(knot_levels(count)).tolist(),
        [1.0] * count,
    )


def is_crowded(rows: Sequence[int], quantities: int) -> bool:
    """Whether all the second moments of so many quantities are too many to work with."""
    moments = min(len(rows), _MOST_SNAPSHOTS) * quantities * (quantities + 3) // 2
    return quantities > ALL_JOINED and moments > _MOST_MOMENTS


def pairs_for(rows: Sequence[int], quantities: int) -> int:
    """All pairs of a few quantities. Of more, one or two for each, as there is room."""
    if quantities <= ALL_JOINED:
        return comb(quantities, 2)
    room = _MOST_MOMENTS // int(np.clip(len(rows), 1, _MOST_SNAPSHOTS)) - 4 * quantities
    return int(np.clip(room, quantities, max(2 * quantities, comb(ALL_JOINED, 2))))


def closest_pairs(coupling: Array, count: int) -> list[tuple[int, int]]:
    """In turns, each quantity takes the one most closely coupled to it that it has not yet.

    Among equals it takes the next in the list, so a factor that is common to all shows too.
    """
    size, pairs = len(coupling), set[tuple[int, int]]()
    later = [np.roll(np.arange(size), -index)[1:] for index in range(size)]
    wishes = [
        others[np.argsort(-row[others], kind="stable")].tolist()
        for row, others in zip(coupling.round(9), later)
    ]
    for index in cycle(range(size)):
        if len(pairs) >= min(count, comb(size, 2)):
            break
        wanted = ((min(index, other), max(index, other)) for other in wishes[index])
        pairs.update(list(islice((pair for pair in wanted if pair not in pairs), 1)))
    return sorted(pairs)


def steps_for(rows: Sequence[int], quantities: int, pairs: int) -> int:
    """As many as the rows can fill, and as keep the moments few enough to work with."""
    # More snapshots than this are pooled into windows.
    joint = pairs * (4 if quantities <= _RICHLY_JOINED else 1)
    room = (_MOST_MOMENTS // min(len(rows), _MOST_SNAPSHOTS) - joint) // quantities - 2
    return int(np.clip(min(2.5 * np.mean(rows) ** (1 / 3) + 3, room), 1, _MOST_STEPS))


def steps_among(features: Sequence[str], quantities: int) -> int:
    return sum(name.startswith("cdf") for name in features) // quantities


def pairs_among(features: Sequence[str]) -> int:
    return sum(name.startswith("level(") and ")*level(" in name for name in features)


def adaptive_features(
    names: Sequence[str], bases: Sequence[Value], count: int, pairs: Pairs
) -> tuple[list[tuple[str, Value]], dict[Value, float]]:
    """The features of standardised bases, and their constants with plain values."""
    members = list[tuple[str, Value]]()
    constants = dict[Value, float]()
    straight = []
    plain = plain_shape(count)
    for index, (name, z) in enumerate(zip(names, bases)):
        own = [symbol(f"shape {index} {place}") for place in range(len(plain.flat))]
        shape = Shape(own[0], own[1], own[2], own[3], own[4], own[5 : 5 + count], own[5 + count :])
        constants |= dict(zip(own, plain.flat))
        u = shape.gain * (apply("asinh", shape.bend * (z - shape.origin)) - shape.middle)
        straight.append(tamed := u / apply("sqrt", 1 + (shape.taming * u) ** 2))
        members += [(f"level({name})", tamed), (f"spread({name})", tamed * tamed)]
        for place, (knot, slope) in enumerate(zip(shape.knots, shape.slopes), 1):
            members.append((f"cdf{place}({name})", 0.5 - 0.5 * apply("tanh", (u - knot) * slope)))
    return [*members, *_joint(names, straight, pairs)], constants


def _joint(
    names: Sequence[str], straight: Sequence[Value], pairs: Pairs
) -> Iterator[tuple[str, Value]]:
    for i, j in pairs:
        one, u, other, v = names[i], straight[i], names[j], straight[j]
        yield f"level({one})*level({other})", u * v
        if len(names) <= _RICHLY_JOINED:
            yield f"spread({one})*level({other})", u * u * v
            yield f"level({one})*spread({other})", u * v * v
            yield f"spread({one})*spread({other})", u * u * v * v
