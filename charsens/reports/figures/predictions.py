"""What `predict` gives: the population's spread and the fit's uncertainty, along time or a dose."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from charsens.arrays import Array, Record
from charsens.reports.figures.curves import uncertain
from charsens.reports.figures.scales import scale_of_levels
from charsens.reports.figures.series import time_label
from charsens.reports.figures.style import (
    FITTED,
    UNCERTAIN,
    literal,
    panels,
    shared_legend,
    stacked,
)
from charsens.results.data import described
from charsens.results.predictions import Prediction, Predictions


def predicted(found: Predictions) -> Figure:
    """Along the time, unless a condition has more values."""
    rows = found.predictions
    counts: dict[str | None, int] = {None: len({own.time for own in rows})}
    for name in (name for name, own in rows[0].conditions.items() if not isinstance(own, str)):
        counts[name] = len({own.conditions[name] for own in rows})
    along, groups = max(counts, key=counts.__getitem__), dict[tuple[str, str], list[Prediction]]()
    for own in rows:
        others = {name: value for name, value in own.conditions.items() if name != along}
        title = described({"t": own.time, **others} if along else others)
        groups.setdefault((own.quantity, title), []).append(own)
    figure, grid = panels(len(groups))
    for axes, ((quantity, title), members) in zip(grid, groups.items()):
        places = _panel(axes, members, along)
        if along:
            scale_of_levels(places).apply(axes, "x")
        label = literal(along) if along else time_label(found.time_unit)
        axes.set(xlabel=label, ylabel=stacked(quantity, 30), title=stacked(title, 40))
    shared_legend(figure)
    return figure


def _panel(axes: Axes, rows: Sequence[Prediction], along: str | None) -> Array:
    """Returns the places."""
    lines: dict[str, list[list[float]]] = {}
    for own in rows:
        place = float(own.conditions[along]) if along else own.time
        lines.setdefault(own.statistic, []).append(
            [place, own.estimate, *(own.bar.interval or [np.nan] * 2)]
        )
    curves = {name: np.array(sorted(own)).T for name, own in lines.items()}
    places = next(iter(curves.values()))[0]
    if levels := sorted(
        (name for name in curves if name[0] == "q"), key=lambda name: float(name[1:])
    ):
        low, high = (float(own[1:]) for own in (levels[0], levels[-1]))
        band = (places, curves[levels[0]][1], curves[levels[-1]][1])
        shade: Record = {
            "color": FITTED,
            "alpha": 0.2,
            "label": f"{100 * (high - low):g}% of individuals" * (high > low),
        }
        if len(places) > 1:
            axes.fill_between(*band, linewidth=0, **shade)
        else:
            axes.vlines(*band, linewidth=14, **shade)
    for name in (name for name in curves if name != "mean" and (name != "sd" or len(curves) == 1)):
        place, estimate, lower, upper = curves[name]
        axes.plot(place, estimate, "_" if len(place) == 1 else "-", color=FITTED, linewidth=0.8)
        axes.vlines(
            place,
            lower,
            upper,
            color=FITTED,
            linewidth=0.7,
            label="95% interval of an SD" if name == "sd" else "95% interval of a quantile",
        )
    if "mean" in curves and len(places) > 1:
        uncertain(axes, *curves["mean"])
    elif "mean" in curves:
        axes.plot(*curves["mean"][:2], "o", color=UNCERTAIN, label="fitted mean")
        axes.vlines(*curves["mean"][[0, 2, 3]], color=UNCERTAIN, label="its 95% interval")
    return np.asarray(places)
