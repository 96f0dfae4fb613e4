"""A tensor-product B-spline on a grid: the numbers behind a table.

    f(x₁, …, x_d) = Σ c[i₁ + j₁, …, i_d + j_d] B_{j₁}(θ₁) ⋯ B_{j_d}(θ_d),

where x lies in cell i of its axis, θ ∈ [0, 1] is its place in that cell, and j runs from 0 to the
axis's degree (de Boor, A Practical Guide to Splines, chapters IX and XVII). This file evaluates it
with NumPy; compiler/lookups.py does the same across vector lanes, from `Spline.header`.
"""

import math
import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from charsens.arrays import Array

# Of a mean cell: how far beyond its ends an axis holds. A wall may lie on the edge, to rounding.
SLACK = 1e-6
# Of a cell: a stepwise table has changed so little before a knot, so that rounding cannot delay it.
EARLY = 1e-9
LEAST_SWEEP = 2.0  # cells; a step's stages then still meet every one
BUCKETS = 2  # for each cell of an uneven axis, where the search for a cell begins
# On an even axis, each B_j's coefficients of 1, θ, θ² and θ³.
EVEN_BASIS = {
    0: np.ones((1, 1)),
    1: np.array([[1.0, -1.0], [0.0, 1.0]]),
    3: np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6,
}


class Header(IntEnum):
    """What compiled code is told of a spline. The `Entry`s of each axis follow."""

    COEFFICIENTS = 0  # an address, as are all that name arrays
    MISS = 1  # where to leave the last point that had no value; 0 for nowhere
    MAGNITUDE = 2


class Entry(IntEnum):
    ORIGIN = 0
    LENGTH = 1
    CELLS = 2
    DENSITY = 3  # cells in a unit of length, on average
    STRIDE = 4  # between its coefficients
    PERIOD = 5
    LEAD = 6  # how far before the origin a turn begins
    SWEEP = 7  # the cells that one step of the solver may cross
    ROWS = 8  # of an uneven axis, as are the next
    BUCKETS = 9


def place_of(axis: int, entry: Entry) -> int:
    return len(Header) + axis * len(Entry) + entry


class AxisForm(NamedTuple):
    """All of an axis that compiled code depends on."""

    degree: int  # 0, 1 or 3
    even: bool
    clamps: bool  # whether its ends' values go on beyond them
    wraps: bool


class Form(NamedTuple):
    axes: tuple[AxisForm, ...]
    single: bool  # precision


@dataclass(frozen=True, eq=False)
class Axis:
    name: str
    form: AxisForm
    knots: Array  # rising; those of a periodic axis end in the far edge
    period: float = 0.0  # may exceed its length, as for the longitudes of one ocean
    sweep: float = math.inf
    unit: str = ""

    @property
    def cells(self) -> int:
        return len(self.knots) - 1

    @property
    def length(self) -> float:
        return float(self.knots[-1] - self.knots[0])

    @property
    def size(self) -> int:
        """Of its coefficients."""
        return self.cells + max(self.form.degree, 1)

    @property
    def is_periodic(self) -> bool:
        return self.form.wraps and math.isclose(self.period, self.length)

    @cached_property
    def basis(self) -> Array:
        """Cells × j × powers of θ, by the recurrence of Cox and de Boor."""
        degree, widths = self.form.degree, np.diff(self.knots)
        if self.form.even or degree < 3:
            return np.broadcast_to(EVEN_BASIS[degree], (self.cells, degree + 1, degree + 1))
        beyond = np.pad(widths, degree, "wrap" if self.is_periodic else "edge")
        knots, cell = np.append(0, beyond.cumsum()), np.arange(self.cells) + degree
        basis = np.zeros((self.cells, degree + 1, degree + 1))
        basis[:, 0, 0] = 1
        for order in range(1, degree + 1):
            before, basis = basis, np.zeros_like(basis)
            for j in range(order):
                left, right = knots[cell + j + 1 - order], knots[cell + j + 1]
                rising = (knots[cell] - left)[:, None] * before[:, j]
                rising[:, 1:] += widths[:, None] * before[:, j, :-1]
                rising /= (right - left)[:, None]
                basis[:, j] += before[:, j] - rising
                basis[:, j + 1] += rising
        return basis

    @cached_property
    def rows(self) -> Array:
        """For each cell: its start from the origin, 1 over its width, and then any cubic basis."""
        columns = [self.knots[:-1] - self.knots[0], 1 / np.diff(self.knots)]
        columns += [self.basis.reshape(self.cells, -1)] if self.form.degree == 3 else []
        return np.ascontiguousarray(np.column_stack(columns))

    @cached_property
    def buckets(self) -> Array:
        """The cell at the start of each of many equal stretches."""
        starts = self.length / (BUCKETS * self.cells) * np.arange(BUCKETS * self.cells + 2)
        return np.searchsorted(self.rows[:, 0], starts, "right") - 1.0

    @property
    def lead(self) -> float:
        return max(self.period - self.length, 0.0) / 2

    def locate(self, x: Any) -> tuple[Array, Array, Array, Array]:
        """The cell and the place in it, whether x is within the ends, and the whole turns."""
        offset = np.asarray(x, float) - self.knots[0]
        turns = np.floor((offset + self.lead) / self.period) if self.form.wraps else 0 * offset
        offset, slack = offset - turns * self.period, SLACK * self.length / self.cells
        within = (offset > -slack) & (offset < self.length + slack)
        held = self.knots[0] + np.clip(np.nan_to_num(offset), 0, self.length)
        cell = np.clip(np.searchsorted(self.knots, held, "right") - 1, 0, self.cells - 1)
        share = (held - self.knots[cell]) / (self.knots[cell + 1] - self.knots[cell])
        return cell, share, within, turns

    def knots_between(self, low: float, high: float, most: int) -> Array | None:
        """Through all turns, and clear of both ends. None if there are more than the `most`."""
        ends = np.nan_to_num(self.position([low, high], 0))
        if ends[1] - ends[0] > most:
            return None
        first, last = np.nan_to_num(self.locate([low, high])[3])
        own = self.knots[: -1 if self.is_periodic else None]
        knots = (own + self.period * np.arange(first, last + 1)[:, None]).ravel()
        slack = EARLY * self.length / self.cells
        return np.asarray(knots[(knots > low + slack) & (knots < high - slack)])

    def position(self, x: Any, order: int) -> Array:
        """In cells from the origin, or its slope."""
        cell, share, within, turns = self.locate(x)
        if order:
            return np.asarray(within / (self.knots[cell + 1] - self.knots[cell]))
        return np.asarray(turns * self.cells + cell + share + EARLY)


_alive: "weakref.WeakValueDictionary[str, Spline]" = weakref.WeakValueDictionary()


@dataclass(frozen=True, eq=False)
class Spline:
    """It is pickled as its fingerprint alone; workers/cluster.py sends its `parts` once."""

    fingerprint: str
    axes: tuple[Axis, ...]
    coefficients: Array  # NaN for each point that is missing
    magnitude: float  # of its largest value

    @property
    def parts(self) -> tuple[Any, ...]:
        return self.fingerprint, self.axes, self.coefficients, self.magnitude

    @classmethod
    def of(cls, *parts: Any) -> "Spline":
        """The one copy in this process."""
        return _alive.setdefault(parts[0], cls(*parts))

    def __reduce__(self) -> tuple[Any, ...]:
        return spline_with, (self.fingerprint,)

    @property
    def form(self) -> Form:
        return Form(tuple(axis.form for axis in self.axes), self.coefficients.itemsize == 4)

    def header(self, miss: Array | None = None) -> Array:
        noted = 0 if miss is None else miss.ctypes.data
        entries = [self.coefficients.ctypes.data, noted, self.magnitude]
        for axis, stride in zip(self.axes, self.coefficients.strides):
            entries += [axis.knots[0], axis.length, axis.cells, axis.cells / axis.length]
            entries += [stride // self.coefficients.itemsize, axis.period, axis.lead, axis.sweep]
            entries += (
                [0, 0] if axis.form.even else [a.ctypes.data for a in (axis.rows, axis.buckets)]
            )
        return np.array(entries, float)

    def at(self, point: Sequence[Any], orders: Sequence[int] | None = None) -> Array:
        """The value, or a derivative of these orders along the axes. NaN where there is none."""
        cells, weights, known = [], [], np.array(True)
        for axis, x, order in zip(self.axes, point, orders or [0] * len(self.axes)):
            cell, share, within, _ = axis.locate(x)
            known = known & (~np.isnan(x) if axis.form.clamps else within)
            powers = np.polynomial.polynomial.polyder(axis.basis[cell], order, axis=-1)
            own = (powers * share[..., None, None] ** np.arange(powers.shape[-1])).sum(axis=-1)
            weights.append(own * axis.position(x, 1)[..., None] ** order)
            cells.append(cell if axis.form.degree else cell + (share + EARLY >= 1))
        total = sum(
            self.coefficients[tuple(cell + j for cell, j in zip(cells, corner))]
            * math.prod(own[..., j] for own, j in zip(weights, corner))
            for corner in product(*(range(axis.form.degree + 1) for axis in self.axes))
        )
        return np.where(known, total, np.nan)


def spline_with(fingerprint: str) -> Spline:
    return _alive[fingerprint]
