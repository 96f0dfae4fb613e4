"""Figures of validations and sweeps."""

from collections.abc import Callable

import numpy as np
from matplotlib.figure import Figure

from charsens.arrays import Array
from charsens.reports.figures.style import (
    COLOURS,
    DATA,
    FITTED,
    guide,
    literal,
    log_axes,
    panels,
    shared_legend,
)
from charsens.results.figure_data import Curve
from charsens.results.sweep import SweepResult
from charsens.results.validation import ValidationResult

_MOST_COMPONENTS = 6
_PAPER_SIZE = 4096


def validation(result: ValidationResult) -> Figure | None:
    found = result.validation
    if not found:
        return None
    sizes = np.array(result.summary.plan.particles)
    errors = found.gradients.std / np.sqrt(result.summary.plan.trials)
    figure, (spread, bias, agreement, jacobian) = panels(4, size=(3.7, 2.9))
    chosen = int(np.abs(np.log(sizes / _PAPER_SIZE)).argmin())
    components = np.sort(np.argsort(-np.abs(found.exact))[:_MOST_COMPONENTS])
    for colour, j in zip(COLOURS, components):
        spread.plot(
            sizes, found.gradients.std[:, j], "o-", color=colour, label=literal(found.names[j])
        )
        bias.plot(sizes, np.abs(found.gradients.mean[:, j] - found.exact[j]), "o-", color=colour)
        bias.plot(sizes, errors[:, j], ":", color=colour)
        agreement.errorbar(
            found.exact[j],
            found.gradients.mean[chosen, j],
            1.96 * errors[chosen, j],
            fmt="o",
            color=colour,
            capsize=3,
        )
    agreement.axline(
        (found.exact[components[0]],) * 2, slope=1, color=DATA, linestyle=":", linewidth=0.9
    )
    jacobian.plot(sizes, found.gradients.jacobian_error, "o-", color=DATA)
    for axes, curve in (
        (spread, found.gradients.std.max(axis=1)),
        (bias, errors),
        (jacobian, found.gradients.jacobian_error),
    ):
        log_axes(axes, curve)
        axes.set_xlabel("particles $N$")
        if axes is not bias:
            guide(axes, sizes, curve, -0.5, "$N^{-1/2}$", decades=9)
    slopes = [
        f", slope {slope:.2f}" if slope else ""
        for slope in (result.summary.verdict.std_slope, result.summary.verdict.jacobian_slope)
    ]
    spread.set(title=f"(a) spread of the gradient{slopes[0]}", ylabel="standard deviation")
    bias.set(title="(b) bias (solid) and its standard error (dotted)", ylabel="absolute value")
    agreement.set(
        title=f"(c) mean at $N$ = {sizes[chosen]:,}, with 95% interval",
        xlabel="exact gradient",
        ylabel="mean of the trials",
    )
    agreement.locator_params(nbins=5)
    jacobian.set(
        title=f"(d) error of the Jacobian{slopes[1]}", ylabel="relative Frobenius distance"
    )
    shared_legend(figure)
    return figure


def horizons(result: ValidationResult) -> Figure | None:
    rows = result.summary.horizon_noise
    if not rows:
        return None
    curves = {
        "spread of the gradient": [row.std for row in rows],
        "size of the Jacobian": [row.signal for row in rows],
        "relative error of the Jacobian": [row.jacobian_error for row in rows],
    }
    figure, grid = panels(3)
    for axes, (label, curve) in zip(grid, curves.items()):
        axes.plot([row.horizon for row in rows], curve, "o-", color=FITTED)
        log_axes(axes, np.array(curve), log_x=False)
        axes.set(xlabel="horizon $T$", ylabel=label)
    return figure


def grid_points(result: SweepResult) -> dict[str, list[int]]:
    """The fits at each point of a sweep's grid, which differ only by seed."""
    points: dict[str, list[int]] = {}
    for index, row in enumerate(result.summary.rows):
        label = ", ".join(
            f"{key.removeprefix('fit.')} = {row.point[key]}" for key in result.summary.varied
        )
        points.setdefault(label or "all seeds", []).append(index)
    return points


def mean_curve(
    result: SweepResult, fits: list[int], pick: Callable[[Curve], Array]
) -> tuple[Array, Array]:
    """The mean over seeds. A fit that stopped early keeps its last value."""
    curves = [result.curves[str(index)] for index in fits if str(index) in result.curves]
    if not curves:
        return np.zeros(0), np.zeros(0)
    iterations = np.unique(np.concatenate([curve.iteration for curve in curves]))
    iterations = iterations[iterations > 0]
    values = [
        pick(curve)[np.searchsorted(curve.iteration, iterations, side="right") - 1]
        for curve in curves
    ]
    return iterations, np.mean(values, axis=0)


def sweep_convergence(result: SweepResult) -> Figure | None:
    curves = list(result.curves.values())
    if not curves:
        return None
    wanted: list[tuple[Callable[[Curve], Array], str, float, str]] = [
        (lambda curve: curve.loss, "weak loss", -1.0, r"$\ell^{-1}$"),
        (lambda curve: curve.error, "distance from the truth", -0.5, r"$\ell^{-1/2}$"),
    ]
    figure, grid = panels(
        1 + any(np.isfinite(curve.error).any() for curve in curves), size=(3.8, 3.0)
    )
    for axes, (pick, label, slope, power) in zip(grid, wanted):
        lines = {name: mean_curve(result, fits, pick) for name, fits in grid_points(result).items()}
        lines = {name: line for name, line in lines.items() if len(line[0])}
        for name, (x, y) in lines.items():
            axes.plot(x, y, label=literal(name))
        log_axes(axes, *(y for _, y in lines.values()))
        axes.set(xlabel=r"iteration $\ell$", ylabel=f"{label}, mean of seeds")
        if long := [line for line in lines.values() if line[0][-1] > 200]:
            guide(axes, *max(long, key=lambda line: line[1][-1]), slope, "")
            axes.set_title(f"dashed: {power}")
    shared_legend(figure)
    return figure


def sweep_estimates(result: SweepResult) -> Figure | None:
    rows = result.summary.rows
    scores = [
        ("loss", [row.loss for row in rows]),
        ("parameter error", [row.parameter_error for row in rows]),
    ]
    estimates = [
        (name, [row.estimates[name] for row in rows])
        for name in (rows[0].estimates if rows else [])
    ]
    columns = [
        (label, np.array(cells, float), index < len(scores))
        for index, (label, cells) in enumerate(scores + estimates)
    ]
    columns = [column for column in columns if not np.isnan(column[1]).all()]
    if not columns:
        return None
    points = grid_points(result)
    figure, grid = panels(len(columns), size=(3.3, 1.3 + 0.25 * min(len(points), 30)))
    for axes, (name, cells, is_score) in zip(grid, columns):
        for position, fits in enumerate(points.values()):
            values = cells[fits]
            if np.isnan(values).all():
                axes.text(
                    0.5,
                    position,
                    "failed",
                    transform=axes.get_yaxis_transform(),
                    ha="center",
                    va="center",
                )
            axes.plot(values, np.full(len(values), position), "o", color=FITTED, alpha=0.6)
        if is_score and not (cells <= 0).any():
            axes.set_xscale("log")
            axes.tick_params(axis="x", which="minor", labelbottom=False)
        else:
            axes.locator_params(axis="x", nbins=4)
        first = axes.get_subplotspec().is_first_col()  # type: ignore[union-attr]
        axes.set_yticks(range(len(points)), [literal(label) * first for label in points])
        axes.set(
            xlabel=literal(name),
            ylim=(len(points) - 0.5, -0.5),
        )
    return figure
