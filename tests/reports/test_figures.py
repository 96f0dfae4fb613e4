"""What the figures show."""

from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

import charsens
from charsens.reports.figures.scales import Scale
from charsens.reports.plot import figures
from tests.helpers import PROBLEMS, example, spec_from

GOMPERTZ = PROBLEMS / "gompertz.toml"


@pytest.mark.parametrize(("file_format", "magic"), [("png", b"\x89PNG"), ("pdf", b"%PDF")])
def test_plot_draws_every_figure_of_a_fit(cli, file_format, magic):
    cli(
        "fit",
        GOMPERTZ,
        "--set",
        "fit.iterations=400",
        "--set",
        "features.expressions=['w', 'w*theta']",
        "--out",
        "run",
    )
    paths = [
        Path(path) for path in cli("plot", "run", "--format", file_format, "--json").json["figures"]
    ]
    assert {
        "convergence",
        "parameters",
        "moments",
        "residuals",
        "marginals",
        "joint",
        "wasserstein",
        "spectrum",
    } <= {p.stem for p in paths}
    assert all(path.read_bytes().startswith(magic) for path in paths)


def test_the_plotted_loss_is_the_true_one_and_not_a_batchs():
    record = charsens.fit(
        example("linear", {"fit.iterations": 5000, "fit.step": 0.03}), store=False
    ).record
    curve, final = record["pictures"]["curve"], record["history"]["parameters"][-1]
    moved = {
        f"parameters.{name}.truth": float(value)
        for name, value in zip(record["parameters"]["names"], final)
    }
    misses = (
        charsens.identify(example("linear", moved))["moments"] - record["targets"]["values"].ravel()
    )
    assert curve["loss"][-1] == pytest.approx(0.5 * misses @ misses, rel=0.02)
    assert curve["loss"][-1] < 0.01 * record["history"]["loss"][-100:].mean()


def dose_run():
    """Skewed values that reach below 0, long labels, and two observables that never meet in a
    row.
    """
    generator = np.random.default_rng(0)
    names = [f"a rather long name for cell line {i}" for i in range(3)]
    dose, line = (np.repeat(own.ravel(), 300) for own in np.meshgrid([0, 0.01, 0.1, 1, 10], names))
    x = generator.lognormal(4, 1, len(dose)) * (1 + 5 * dose / (0.3 + dose)) + generator.normal(
        0, 10, len(dose)
    )
    first = np.arange(len(dose)) % 2 == 0
    rows = {"time": 1 + 0 * dose, "dose": dose, "line": line, "y": np.where(first, x, np.nan)}
    rows["z"] = np.where(first, np.nan, generator.normal(0, 1, len(dose)))
    text = """
    model.equations.x = "top*x0*dose/(0.3 + dose)"
    random.x0 = "lognormal(m, 1)"
    initial.x = "x0"
    observables = { y = "x + normal(0, 10)", z = "normal(0, 1)" }
    parameters = { top = { start = 4 }, m = { start = 4, by = "line" } }
    data.conditions = ["dose"]
    fit = { particles = 1024, search = "local" }
    """
    return charsens.fit(spec_from(text), rows, store=False)


def layout_faults(figure):
    figure.draw_without_rendering()
    page = figure.bbox.padded(1)
    titles = [axes.title for axes in figure.axes if axes.get_title()]
    boxes = [part.get_window_extent() for part in (*figure.legends, *titles)]
    faults = ["clipped"] * any(
        not (page.contains(*box.p0) and page.contains(*box.p1)) for box in boxes
    )
    faults += ["overlap"] * any(a.overlaps(b) for a, b in combinations(boxes, 2))
    return faults + ["empty"] * any(not axes.has_data() for axes in figure.axes)


@pytest.mark.slow
def test_awkward_data_give_clean_figures():
    drawn = {}
    for name, figure in figures(dose_run().result):
        assert layout_faults(figure) == [], name
        drawn[name] = figure
    assert "joint" not in drawn
    curve = drawn["dose_response"].axes[0]
    assert (curve.get_xlabel(), curve.get_xscale(), curve.get_yscale()) == (
        "dose",
        "asinh",
        "asinh",
    )
    assert curve.lines[0].get_ydata() == pytest.approx(
        np.exp(4) * np.array([1, 1.16, 2.25, 4.85, 5.85]), rel=0.2
    )


@pytest.mark.slow
def test_a_curve_shows_every_one_of_many_doses_and_the_unit_of_time():
    text = """
    model.equations.x = "-k*x"
    initial.x = "lognormal(0, 0.2)"
    parameters.k = { start = 1, truth = 1 }
    doses = [{ time = 0.5, state = "x", amount = 5, every = 1, count = 47 }]
    data.time_unit = "h"
    fit = { particles = 1024, search = "local" }
    """
    rows = charsens.simulate(spec_from(text), 50, times=[1, 24, 47]).columns
    result = charsens.fit(spec_from(text), rows, store=False).result
    axes = next(figure for name, figure in figures(result) if name == "prediction").axes[0]
    assert axes.get_xlabel() == "time (h)"
    assert (np.diff(axes.lines[0].get_ydata()) > 4).sum() == 47


def test_faults_of_layout_would_be_noticed():
    figure = Figure(figsize=(2, 2))
    for axes in figure.subplots(1, 2):
        axes.set_title("a title that is far too long for this")
    assert layout_faults(figure) == ["clipped", "overlap", "empty"]


@given(st.sampled_from(["linear", "log", "asinh"]), st.floats(-20, 20), st.floats(0.01, 30))
def test_ticks_are_in_view_and_apart(kind, start, length):
    scale = Scale(kind, 0.3)
    low, high = scale.inverse(np.array([start, start + length]))
    places = (scale.forward(scale.ticks(low, high, 4)) - start) / length
    assert len(places) and (np.abs(places - 0.5) < 0.501).all() and (np.diff(places) > 0.1).all()
