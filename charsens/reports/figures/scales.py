"""An axis on which a quantity's distribution can be seen, with ticks in the user's own units."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, Locator, MaxNLocator, NullLocator

from charsens.arrays import Array

# A sample is skewed if its upper tail is so many times as long as its lower one.
_SKEWED = 2.5


def finite(values: Array) -> Array:
    return values[np.isfinite(values)].astype(float)


@dataclass(frozen=True)
class Scale:
    kind: str = "linear"  # or "log", or "asinh" for skewed values that reach 0, as on a cytometer
    width: float = 1.0  # of the part about 0 where asinh is linear

    def forward(self, values: Array) -> Array:
        values = np.asarray(values, float)
        if self.kind == "log":
            return np.log(np.where(values > 0, values, np.nan))
        return np.arcsinh(values / self.width) if self.kind == "asinh" else values

    def inverse(self, values: Array) -> Array:
        if self.kind == "log":
            return np.exp(values)
        return self.width * np.sinh(values) if self.kind == "asinh" else values

    def edges(self, *samples: Array, bins: int = 40) -> Array:
        """Evenly spaced on the axis, and wide enough for all but the farthest values."""
        moved = [finite(self.forward(sample)) for sample in samples]
        ends = np.array(
            [np.quantile(own, [0.002, 0.998]) for own in moved if len(own)] or [np.arange(2.0)]
        )
        margin = (
            max(0.08 * np.ptp(ends), 1e-5 * np.abs(ends).max())
            if np.ptp(ends)
            else 0.05 * abs(ends.max()) or 1.0
        )
        return self.inverse(np.linspace(ends.min() - margin, ends.max() + margin, bins + 1))

    def centres(self, edges: Array) -> Array:
        moved = self.forward(edges)
        return self.inverse((moved[1:] + moved[:-1]) / 2)

    def ticks(self, low: float, high: float, count: int) -> Array:
        """Round numbers that stay apart, however few or many decades are in view."""
        if self.kind == "linear" or np.ptp(self.forward(np.array([low, high]))) < np.log(6):
            ticks = np.array(
                MaxNLocator(count - (self.kind != "linear"), steps=[1, 2, 5, 10]).tick_values(
                    low, high
                )
            )
            return ticks[(ticks >= low) & (ticks <= high)]
        room = np.ptp(self.forward(np.array([low, high]))) / (count + 0.2)
        for factors in ([1, 2, 5], [1, 3], [1]):
            sizes = np.sort(np.outer(10.0 ** np.arange(-150, 150), factors), axis=None)
            sizes = sizes[self.forward(sizes) > 0.999 * room] if self.kind == "asinh" else sizes
            ticks = np.concatenate([-sizes[::-1], [0.0], sizes])
            ticks = ticks[(ticks >= low) & (ticks <= high)]
            if len(ticks) < 2 or np.diff(self.forward(ticks)).min() >= 0.999 * room:
                return ticks
        step = int(np.ceil(room / np.log(10)))
        return ticks[int(np.abs(ticks).argmin()) % step :: step]

    def apply(self, axes: Axes, side: str, ticks: int = 5) -> None:
        if self.kind != "linear":
            options = (
                {"linear_width": self.width} if self.kind == "asinh" else {"nonpositive": "clip"}
            )
            getattr(axes, f"set_{side}scale")(self.kind, **options)
        axis = getattr(axes, f"{side}axis")
        axis.set_major_locator(_Ticks(self, ticks))
        axis.set_minor_locator(NullLocator())
        axis.set_major_formatter(FuncFormatter(_tick_text))


def scale_for(*tables: Array, skewed: float = _SKEWED) -> Scale:
    """Each table has a row of values for each snapshot."""
    rows = [own for table in tables for row in np.atleast_2d(table) if len(own := finite(row))]
    if not rows:
        return Scale()
    low, middle, high = np.array([np.quantile(row, [0.01, 0.5, 0.99]) for row in rows]).T
    judged = (np.array(list(map(len, rows))) >= 30) & (high > low)
    is_skewed = (
        judged.any()
        and np.median((high - middle)[judged] / (middle - low + 1e-300)[judged]) > skewed
    )
    if min(row.min() for row in rows) > 0:
        return Scale("log") if high.max() > (4 if is_skewed else 30) * low.min() else Scale()
    width = max(-low.min(), np.median(np.abs(middle)) / 4)
    return Scale("asinh", float(width)) if is_skewed and high.max() > 5 * width > 0 else Scale()


def scale_of_levels(levels: Array) -> Scale:
    """Doses often rise by factors, from a control at 0."""
    positive = np.unique(levels[levels > 0])
    if levels.min() < 0 or len(positive) < 3 or positive[-1] < 3 * len(positive) * positive[0]:
        return Scale()
    steps = np.diff(np.log(positive))
    if steps.max() > 3 * np.median(steps) and positive[-1] < 200 * positive[0]:
        return Scale()
    return Scale("log") if levels.min() > 0 else Scale("asinh", float(positive[0] / 2))


class _Ticks(Locator):
    def __init__(self, scale: Scale, count: int) -> None:
        self.scale, self.count = scale, count

    def __call__(self) -> Sequence[float]:
        assert self.axis
        low, high = sorted(self.axis.get_view_interval())
        return self.scale.ticks(low, high, self.count).tolist()


def _tick_text(value: float, _position: int) -> str:
    if value == 0 or 1e-3 <= abs(value) < 1e5:
        return f"{value:.9g}".replace("-", "−")
    digits, power = f"{value:.6e}".split("e")
    digits = digits.rstrip("0").rstrip(".")
    factor = {"1": "", "-1": "-"}.get(digits, rf"{digits}{{\times}}")
    return rf"$\mathdefault{{{factor}10^{{{int(power)}}}}}$"
