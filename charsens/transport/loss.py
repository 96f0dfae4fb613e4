"""The mismatch of an ensemble that restarts from each snapshot's own rows."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from charsens.arrays import Array
from charsens.transport.energy_distance import energy, mean_distance
from charsens.transport.field import Field
from charsens.transport.paths import Paths, normals, solve
from charsens.transport.series import Series

_MOST_LEGS = 8  # in one batch


class Leg(NamedTuple):
    """Some rows of one snapshot, and some of the next."""

    first: int  # the number of the former
    starts: Array
    targets: Array


def drawn_legs(series: Series, rows: int, generator: np.random.Generator) -> list[Leg]:
    def some(cloud: Array) -> Array:
        count = cloud.shape[1]
        return cloud[:, generator.choice(count, min(rows, count), replace=False)]

    count = len(series.times) - 1
    firsts = np.sort(generator.choice(count, min(count, _MOST_LEGS), replace=False))
    return [Leg(k, some(series.clouds[k]), some(series.clouds[k + 1])) for k in firsts]


def leg_draws(legs: Sequence[Leg], steps: int, generator: np.random.Generator) -> Array:
    return normals(generator, steps, len(legs[0].starts), sum(leg.starts.shape[1] for leg in legs))


def unweighted(rows: Array, series: Series) -> Array:
    """With the row for the weights' logarithms, if the population grows."""
    return rows if series.sizes is None else np.vstack([rows, np.zeros(rows.shape[1])])


class Mismatch:
    """The mean over legs of D(model, data)/√d + (log mean weight − log of the sizes' ratio)².

    D is the energy distance, and √d is the data's radius. `value` lacks the term of the data alone.
    """

    def __init__(
        self, field: Field, series: Series, point: Array, legs: Sequence[Leg], draws: Array
    ) -> None:
        self._field, self._legs, self._radius = field, legs, np.sqrt(series.states)
        counts, clock = [leg.starts.shape[1] for leg in legs], field.clock(series.times)
        firsts = np.repeat([leg.first for leg in legs], counts)
        starts = unweighted(np.hstack([leg.starts for leg in legs]), series)
        self._paths: Paths = solve(field, point, starts, clock[firsts], clock[firsts + 1], draws)
        ends, states = self._paths.ends, series.states
        self._adjoint, self.value = np.zeros_like(ends), 0.0
        for leg, (begin, end) in zip(legs, pairwise(np.cumsum([0, *counts]))):
            shares, excess = np.full(end - begin, 1 / (end - begin)), 0.0
            if series.sizes is not None:
                total, ratio = (
                    logsumexp(ends[-1, begin:end]),
                    series.sizes[leg.first + 1] / series.sizes[leg.first],
                )
                shares, excess = (
                    np.exp(ends[-1, begin:end] - total),
                    total - np.log((end - begin) * ratio),
                )
            found = energy(ends[:states, begin:end], shares, leg.targets)
            self.value += (found.value / self._radius + excess**2) / len(legs)
            self._adjoint[:states, begin:end] = found.by_state / self._radius
            self._adjoint[states:, begin:end] = (
                found.by_log_weight / self._radius + 2 * excess * shares
            )

    @property
    def distance(self) -> float:
        own = np.mean([mean_distance(leg.targets) for leg in self._legs])
        return float(self.value - own / self._radius)

    @property
    def penalised(self) -> float:
        return self.distance + self._field.form.penalty * self._paths.action

    def gradient(self) -> Array:
        """Of the penalised mismatch."""
        return self._paths.gradient(self._adjoint / len(self._legs), self._field.form.penalty)
