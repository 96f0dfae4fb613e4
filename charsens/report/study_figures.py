"""Figures of validations and sweeps. Each is None if the run lacks its data."""

import numpy as np
from matplotlib.figure import Figure

from charsens.arrays import Array, Record
from charsens.report.style import COLOURS, DATA, FITTED, guide, literal, log_axes, panels, shared_legend

_MOST_COMPONENTS = 6
_PAPER_SIZE = 4096


def validation(record: Record, summary: Record) -> Figure | None:
    found = record.get("validation")
    if not found:
        return None
    sizes, errors = np.array(summary["particles"]), found["std"] / np.sqrt(summary["trials"])
    figure, (spread, bias, agreement, jacobian) = panels(4, size=(3.7, 2.9))
    chosen = int(np.abs(np.log(sizes / _PAPER_SIZE)).argmin())
    components = np.sort(np.argsort(-np.abs(found["exact"]))[:_MOST_COMPONENTS])
    for colour, j in zip(COLOURS, components):
        spread.plot(sizes, found["std"][:, j], "o-", color=colour, label=literal(found["names"][j]))
        bias.plot(sizes, np.abs(found["mean"][:, j] - found["exact"][j]), "o-", color=colour)
        bias.plot(sizes, errors[:, j], ":", color=colour)
        agreement.errorbar(
            found["exact"][j], found["mean"][chosen, j], 1.96 * errors[chosen, j], fmt="o", color=colour, capsize=3
        )
    agreement.axline((found["exact"][components[0]],) * 2, slope=1, color=DATA, linestyle=":", linewidth=0.9)
    jacobian.plot(sizes, found["jacobian_error"], "o-", color=DATA)
    for axes, curve in ((spread, found["std"].max(axis=1)), (bias, errors), (jacobian, found["jacobian_error"])):
        log_axes(axes, curve)
        axes.set_xlabel("particles $N$")
        if axes is not bias:
            guide(axes, sizes, curve, -0.5, "$N^{-1/2}$", decades=9)
    slopes = [f", slope {summary[key]:.2f}" if summary[key] else "" for key in ("std_slope", "jacobian_slope")]
    spread.set(title=f"(a) spread of the gradient{slopes[0]}", ylabel="standard deviation")
    bias.set(title="(b) bias (solid) and its standard error (dotted)", ylabel="absolute value")
    agreement.set(
        title=f"(c) mean at $N$ = {sizes[chosen]:,}, with 95% interval",
        xlabel="exact gradient",
        ylabel="mean of the trials",
    )
    agreement.locator_params(nbins=5)
    jacobian.set(title=f"(d) error of the Jacobian{slopes[1]}", ylabel="relative Frobenius distance")
    shared_legend(figure)
    return figure


def horizons(record: Record, summary: Record) -> Figure | None:
    rows = summary.get("horizon_noise")
    if not rows:
        return None
    labels = {
        "std": "spread of the gradient",
        "signal": "size of the Jacobian",
        "jacobian_error": "relative error of the Jacobian",
    }
    figure, grid = panels(3)
    for axes, (key, label) in zip(grid, labels.items()):
        axes.plot([row["horizon"] for row in rows], [row[key] for row in rows], "o-", color=FITTED)
        log_axes(axes, np.array([row[key] for row in rows]))
        axes.set(xscale="linear", xlabel="horizon $T$", ylabel=label)
    return figure


def grid_points(summary: Record) -> dict[str, list[int]]:
    """The fits at each point of a sweep's grid, which differ only by seed."""
    points: dict[str, list[int]] = {}
    for index, row in enumerate(summary["rows"]):
        label = ", ".join(f"{key.removeprefix('fit.')} = {row[key]}" for key in summary["varied"])
        points.setdefault(label or "all seeds", []).append(index)
    return points


def mean_curve(record: Record, fits: list[int], key: str) -> tuple[Array, Array]:
    """The mean over seeds. A fit that stopped early keeps its last value."""
    curves = [record["curves"][str(index)] for index in fits if str(index) in record["curves"]]
    if not curves:
        return np.zeros(0), np.zeros(0)
    iterations = np.unique(np.concatenate([curve["iteration"] for curve in curves]))
    iterations = iterations[iterations > 0]
    values = [curve[key][np.searchsorted(curve["iteration"], iterations, side="right") - 1] for curve in curves]
    return iterations, np.mean(values, axis=0)


def sweep_convergence(record: Record, summary: Record) -> Figure | None:
    curves = list(record["curves"].values())
    if not curves:
        return None
    wanted = [("loss", "weak loss", -1.0, r"$\ell^{-1}$"), ("error", "distance from the truth", -0.5, r"$\ell^{-1/2}$")]
    figure, grid = panels(1 + any(np.isfinite(curve["error"]).any() for curve in curves), size=(3.8, 3.0))
    for axes, (key, label, slope, power) in zip(grid, wanted):
        lines = {name: mean_curve(record, fits, key) for name, fits in grid_points(summary).items()}
        lines = {name: line for name, line in lines.items() if len(line[0])}
        for name, (x, y) in lines.items():
            axes.plot(x, y, label=literal(name))
        log_axes(axes, *(y for _, y in lines.values()))
        axes.set(xlabel=r"iteration $\ell$", ylabel=f"{label}, mean of seeds")
        if long := [line for line in lines.values() if line[0][-1] > 200]:
            guide(axes, *max(long, key=lambda line: line[1][-1]), slope, power)
        if lines:
            axes.legend(loc="lower left")
    return figure


def sweep_estimates(record: Record, summary: Record) -> Figure | None:
    rows = summary["rows"]
    keys = [key for key in (rows[0] if rows else []) if key.endswith(".estimate") or key in ("loss", "parameter_error")]
    keys = [key for key in keys if any(row[key] is not None for row in rows)]
    if not keys:
        return None
    points = grid_points(summary)
    figure, grid = panels(len(keys), size=(3.3, 1.3 + 0.25 * min(len(points), 30)))
    for axes, key in zip(grid, keys):
        for position, fits in enumerate(points.values()):
            values = np.array([rows[index][key] for index in fits], float)
            if np.isnan(values).all():
                axes.text(0.5, position, "failed", transform=axes.get_yaxis_transform(), ha="center", va="center")
            axes.plot(values, np.full(len(values), position), "o", color=FITTED, alpha=0.6)
        if not key.endswith(".estimate") and all((row[key] or 1) > 0 and row[key] != 0 for row in rows):
            axes.set_xscale("log")
            axes.tick_params(axis="x", which="minor", labelbottom=False)
        else:
            axes.locator_params(axis="x", nbins=4)
        first = axes.get_subplotspec().is_first_col()  # type: ignore[union-attr]
        axes.set_yticks(range(len(points)), [literal(label) * first for label in points])
        axes.set(
            xlabel=literal(key.removesuffix(".estimate") if "." in key else key.replace("_", " ")),
            ylim=(len(points) - 0.5, -0.5),
        )
    return figure
