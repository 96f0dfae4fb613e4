"""The population at any time, by a trained field and the snapshots around that time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import softmax

from charsens import limits
from charsens.arrays import Array
from charsens.errors import ComputationError, InputError
from charsens.transport.field import Field
from charsens.transport.loss import unweighted
from charsens.transport.paths import normals, solve
from charsens.transport.series import Series
from charsens.transport.wasserstein import chosen, partners

# So many rows are paired at once. The time of a pairing grows faster than the square of that.
PAIRED = 1000
_AT_ONCE, _PROBES = 4096, 128


@dataclass(frozen=True)
class Flow:
    """States are in the series' units, and times in the data's."""

    field: Field
    point: Array
    series: Series
    steps: int  # from each snapshot to the next

    def origin(self, time: float) -> int:
        """The last snapshot that is not after this time."""
        times = self.series.times
        if time < times[0]:
            raise InputError(
                f"t = {time:g} is before the first snapshot that was fitted, at t = {times[0]:g}. "
                "A flow starts from measured rows, so choose later times."
            )
        return int(np.searchsorted(times, time, side="right")) - 1

    def carried(
        self, rows: Array, start: float, end: float, generator: np.random.Generator
    ) -> Array:
        """By the field alone, in steps no longer than those that it was trained with."""
        rows = rows.copy()
        for begin, stop in self._steps(start, end):
            for first in range(0, rows.shape[1], _AT_ONCE):
                part = rows[:, first : first + _AT_ONCE]
                ones = np.ones(part.shape[1])
                draws = normals(generator, 1, self.series.states, len(ones))
                part[:] = solve(self.field, self.point, part, begin * ones, stop * ones, draws).ends
        if not np.isfinite(rows).all():
            raise ComputationError(
                f"The flow's paths diverge between t = {start:g} and {end:g}. Choose times nearer "
                "to the snapshots."
            )
        return rows

    def _steps(self, start: float, end: float) -> Iterator[tuple[float, float]]:
        times = self.series.times
        knots, stops = (
            self.field.clock(times),
            [start, *times[(start < times) & (times < end)], end],
        )
        for begin, stop in pairwise(stops):
            leg = min(self.origin(begin), len(times) - 2)
            first, last = self.field.clock(np.array([begin, stop]))
            count = np.ceil((last - first) / (knots[leg + 1] - knots[leg]) * self.steps - 1e-9)
            if not count <= limits.FLOW_STEPS:
                raise InputError(
                    f"t = {end:g} is too far past the last snapshot, at t = {times[-1]:g}. Choose "
                    "an earlier time."
                )
            yield from pairwise(np.linspace(first, last, int(count) + 1))

    def forward(
        self, origin: int, time: float, count: int, generator: np.random.Generator
    ) -> Array:
        """From the rows of one snapshot, by the field alone."""
        rows = self.carried(
            self._some(origin, count, generator), self.series.times[origin], time, generator
        )
        return rows[: self.series.states, self._by_weight(rows[-1], generator)]

    def cloud(self, time: float, count: int, generator: np.random.Generator) -> Array:
        """A sample of the population. Between two snapshots a learned field is pinned to both."""
        origin = self.origin(time)
        between = self.series.times[origin] < time < self.series.times[-1]
        if self.field.form.equations or not between:
            return self.forward(origin, time, count, generator)
        parts = [self._pinned(origin, time, generator) for _ in range(0, count, PAIRED)]
        return np.hstack(parts)[:, :count]

    def _pinned(self, origin: int, time: float, generator: np.random.Generator) -> Array:
        """x(t) + s (y − x(t₁)), where y is the row of the next snapshot that is optimally paired
        with the path's end x(t₁), and s is the share of the interval that has passed.

        With a field of 0 these are the straight lines, so the field need only bend them.
        """
        (start, end), states = self.series.times[origin : origin + 2], self.series.states
        rows = self.carried(self._some(origin, PAIRED, generator), start, time, generator)
        ends = self.carried(rows, time, end, generator)
        arriving = self._by_weight(ends[-1], generator)
        rows, ends = rows[:, arriving], ends[:, arriving]
        targets = self._some(origin + 1, PAIRED, generator)[:states]
        misses = partners(ends[:states].T, targets.T).T - ends[:states]
        pinned = rows[:states] + (time - start) / (end - start) * misses
        return np.asarray(pinned[:, self._by_weight(rows[-1] - ends[-1], generator)])

    def followed(
        self, rows: Array, start: float, times: Sequence[float], generator: np.random.Generator
    ) -> Iterator[Array]:
        """The same individuals at each of some rising times, by the field alone."""
        rows = unweighted(rows, self.series)
        for begin, end in pairwise([start, *times]):
            yield (rows := self.carried(rows, begin, end, generator))

    def step_error(self) -> float:
        """The root mean square change in the ends of noiseless paths, if the steps are halved."""
        generator, clock, squares = (
            np.random.default_rng(0),
            self.field.clock(self.series.times),
            [],
        )
        for origin in range(len(clock) - 1):
            rows, ones = self._some(origin, _PROBES, generator), np.ones(_PROBES)
            start, end = clock[origin] * ones, clock[origin + 1] * ones
            still = np.zeros((2 * self.steps, self.series.states, _PROBES))
            coarse, fine = (
                solve(self.field, self.point, rows, start, end, draws).ends
                for draws in (still[::2], still)
            )
            squares.append(np.mean((coarse - fine)[: self.series.states] ** 2))
        return float(np.sqrt(np.max(squares)))

    def _some(self, snapshot: int, count: int, generator: np.random.Generator) -> Array:
        cloud = self.series.clouds[snapshot]
        return unweighted(cloud[:, chosen(cloud.shape[1], count, generator)], self.series)

    def _by_weight(self, log_weights: Array, generator: np.random.Generator) -> Array:
        """Rows that count alike, by systematic resampling."""
        count = len(log_weights)
        if self.series.sizes is None:
            return np.arange(count)
        levels = (generator.permutation(count) + generator.random()) / count
        return np.minimum(np.searchsorted(np.cumsum(softmax(log_weights)), levels), count - 1)
