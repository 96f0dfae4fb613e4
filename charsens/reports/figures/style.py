"""What all figures share."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from charsens.arrays import Array
from charsens.errors import visible

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
FITTED, START, DATA = COLOURS[0], COLOURS[1], "#222222"
UNCERTAIN = COLOURS[1]  # what the fit does not know, as against how individuals differ
_MOST_LINES = 4
SETTINGS: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-3, 5),
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "lines.linewidth": 1.4,
    "lines.markersize": 4,
    "savefig.dpi": 200,
    "pdf.fonttype": 42,
    "text.usetex": False,
}


def literal(text: object) -> str:
    """Users' text, safe from Matplotlib's reading of $...$ as mathematics and of _x as a hidden
    label.
    """
    escaped = visible(str(text)).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def stacked(label: str, width: int = 26) -> str:
    """A title, broken at its commas or else anywhere, so that it stays clear of its neighbours."""
    lines: list[str] = []
    for part in label.split(", "):
        if lines and len(lines[-1]) + len(part) + 2 <= width:
            lines[-1] += f", {part}"
        else:
            lines[-1:] = [f"{line}," for line in lines[-1:]] + (textwrap.wrap(part, width) or [""])
    return literal("\n".join(lines[:_MOST_LINES]) + "…" * (len(lines) > _MOST_LINES))


def panels(
    count: int, columns: int = 3, size: tuple[float, float] = (3.1, 2.5), most: int = 24
) -> tuple[Figure, list[Axes]]:
    shown = min(count, most)
    columns = min(2 if shown == 4 and columns == 3 else columns, shown)
    rows = -(-shown // columns)
    width, height = (4.4, 3.2) if shown == 1 else size
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    if shown < count:
        figure.supxlabel(f"The first {shown} of {count} panels", fontsize=8)
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(shown)]


def shared_legend(figure: Figure) -> None:
    """Above the panels, in as many columns as fit. The figure grows to make room."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        entries = dict(zip(*reversed(axes.get_legend_handles_labels()))) | entries
    if len(entries) < 2:
        return
    labels = [label if len(label) < 60 else f"{label[:57].rstrip(chr(92))}…" for label in entries]
    for rows in range(1, len(entries) + 1):
        legend = figure.legend(
            entries.values(), labels, loc="outside upper center", ncols=-(-len(entries) // rows)
        )
        width, height = np.divide(legend.get_window_extent().size, figure.dpi)
        if width < figure.get_figwidth() - 0.1 or rows == len(entries):
            figure.set_size_inches(
                max(figure.get_figwidth(), width + 0.2), figure.get_figheight() + height
            )
            return
        legend.remove()


def log_axes(axes: Axes, *curves: Array, log_x: bool = True) -> None:
    """Logarithmic on both axes, unless there is nothing positive to show."""
    axes.set_xscale("log" if log_x else "linear")
    if any((np.asarray(curve, float) > 0).any() for curve in curves):
        axes.set_yscale("log", nonpositive="mask")


def guide(axes: Axes, x: Array, y: Array, slope: float, label: str, decades: float = 2.0) -> None:
    """A line of the given slope, a little above the end of a curve."""
    usable = (x > 0) & (y > 0)
    if usable.sum() > 1:
        x, y = x[usable], y[usable]
        ends, late = np.array([max(x[0], x[-1] / 10**decades), x[-1]], float), x >= x[-1] / 10
        axes.plot(
            ends,
            2 * np.median(y[late] / x[late].astype(float) ** slope) * ends**slope,
            "k--",
            linewidth=0.9,
            label=label,
        )


def mark_size(count: int, few: int) -> float:
    """The factor by which more than a few marks shrink, so that they do not hide the model."""
    return max(0.25, min(1.0, (few / max(count, 1)) ** 0.5))
