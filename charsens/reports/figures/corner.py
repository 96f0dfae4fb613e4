"""The posterior of each parameter, and of each pair."""

from itertools import product

import numpy as np
from matplotlib.figure import Figure

from charsens.reports.figures.population import enclosing_contours
from charsens.reports.figures.scales import Scale, scale_for
from charsens.reports.figures.style import DATA, FITTED, shared_legend, stacked
from charsens.results.fit import FitResult

_MOST, _BINS, _MOST_DOTS, _INCHES = 8, 40, 2000, 1.45


def corner(result: FitResult) -> Figure | None:
    if not (draws := result.posterior and result.posterior.draws):
        return None
    names, columns = result.parameters.names[:_MOST], draws.columns
    scales = {name: scale_for(columns[name]) for name in names}
    # A long tail of a parameter that may be 0 is no reason to stretch the values next to 0.
    scales |= {
        n: Scale()
        for n in names
        if columns[n].min() < 1e-2 * np.quantile(columns[n], 0.25) > 0 and scales[n].kind == "log"
    }
    edges = {name: scales[name].edges(columns[name], bins=_BINS) for name in names}
    side = max(_INCHES * len(names) + 0.6, 3.4)
    figure = Figure(figsize=(side, side), layout="constrained")
    for (row, y), (column, x) in product(enumerate(names), repeat=2):
        if column > row:
            continue
        axes = figure.add_subplot(len(names), len(names), row * len(names) + column + 1)
        scales[x].apply(axes, "x", 3)
        estimate = [result.summary.parameters[name].estimate for name in (x, y)]
        if row == column:
            axes.stairs(
                np.histogram(columns[x], edges[x])[0], edges[x], fill=True, color=FITTED, alpha=0.4
            )
            axes.axvline(estimate[0], color=DATA, linewidth=0.7, label="the fit's estimate")
            axes.set_yticks([])
            axes.spines.left.set_visible(False)
        else:
            scales[y].apply(axes, "y", 3)
            pair = np.array([columns[x], columns[y]])
            dots = pair[:, :: 1 + pair.shape[1] // _MOST_DOTS]
            axes.plot(
                *dots,
                ".",
                color="0.7",
                markersize=1.5,
                markeredgewidth=0,
                rasterized=True,
                zorder=1,
            )
            grid = (scales[x], edges[x]), (scales[y], edges[y])
            enclosing_contours(axes, pair, *grid, {0.5: 1.3, 0.95: 0.7}, "{:.0%} of the draws")
            axes.plot(*estimate, "+", color=DATA)
            axes.set(ylim=edges[y][[0, -1]], ylabel=stacked(y, 16) * (column == 0))
            axes.tick_params(labelleft=column == 0)
        last = row == len(names) - 1
        axes.set(xlim=edges[x][[0, -1]], xlabel=stacked(x, 16) * last)
        axes.tick_params(labelbottom=last, labelsize=7)
    if len(names) < len(result.parameters.names):
        figure.supxlabel(
            f"The first {len(names)} of {len(result.parameters.names)} parameters", fontsize=8
        )
    shared_legend(figure)
    return figure
