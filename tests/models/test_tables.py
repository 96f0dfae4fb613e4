"""Measured functions, against SciPy's splines, closed forms and the formulas that they sample."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.interpolate import make_interp_spline

import charsens
from charsens.compiler import jit
from charsens.data.grids.grid import Coordinate, Grid
from charsens.data.grids.interpolation import interpolate
from charsens.ensembles.batch import Batch
from charsens.ensembles.choice import ensemble_for
from charsens.objective.reading import build_problem
from charsens.results.trace import Resolution
from tests.helpers import differences, fit_summary, solve


def spline_of(axes, values, degree=3, outside="error", missing="error", single=False):
    coordinates = [Coordinate(f"x{i}", np.array(own, float)) for i, own in enumerate(axes)]
    grid = Grid("test", coordinates, lambda own: np.copyto(own, values), single)
    return interpolate(grid, "f", [degree] * len(axes), [outside] * len(axes), missing).spline


def save_grid(path, axes, **functions):
    points = dict(zip(axes, (own.ravel() for own in np.meshgrid(*axes.values()))))
    values = {name: function(*points.values()) for name, function in functions.items()}
    pd.DataFrame(points | values).to_csv(path, index=False)
    return {"file": str(path), "axes": list(axes)}


def model(equations, initial, tables, features, times, **more):
    parameters = more.pop("parameters", {"k": {"start": 0.7, "truth": 0.7}})
    return charsens.load(
        {
            "model": {"equations": equations, **more.pop("model", {})},
            "initial": initial,
            "parameters": parameters,
            "tables": tables,
            "features": {"expressions": features},
            "data": {"times": times},
            **more,
        }
    )


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.sampled_from([1, 3]), st.booleans(), st.booleans())
def test_a_spline_is_scipys_along_every_axis(seed, degree, even, periodic):
    generator = np.random.default_rng(seed)
    sizes = generator.integers(4 if periodic else 2, 9, generator.integers(1, 4))
    axes = [np.cumsum(np.ones(n) if even else generator.uniform(0.1, 2, n)) for n in sizes]
    values = generator.normal(size=sizes)
    if periodic:
        values = np.pad(values[(slice(-1),) * len(sizes)], (0, 1), "wrap")
    spline = spline_of(axes, values, degree, "periodic" if periodic else "error")
    point = [generator.uniform(own[0], own[-1]) for own in axes]
    orders, wanted = generator.integers(0, degree + 1, len(sizes)), values
    for axis, x, order in zip(axes, point, orders):
        ends = "periodic" if periodic and degree == 3 else None
        wanted = make_interp_spline(axis, wanted, min(degree, len(axis) - 1), bc_type=ends)(
            x, order
        )
    assert spline.at(point, list(orders)) == pytest.approx(wanted, rel=1e-7, abs=1e-7)


def test_a_cubic_table_converges_at_order_four_up_to_its_ends():
    x = np.linspace(0, 2, 1001)
    grids = (np.linspace(0, 2, n) for n in (41, 81))
    coarse, fine = (np.abs(spline_of([g], np.exp(g)).at([x]) - np.exp(x)).max() for g in grids)
    assert np.log2(coarse / fine) == pytest.approx(4, abs=0.1)


@pytest.mark.parametrize("offset, count", [(0, 24), (0, 25), (0.5, 24)])
def test_a_period_is_found_with_or_without_its_far_edge(offset, count):
    knots, x = (np.arange(count) + offset) / 24, np.linspace(-3, 3, 99)
    spline = spline_of([knots], np.cos(2 * np.pi * knots), outside="periodic")
    assert spline.at([x]) == pytest.approx(np.cos(2 * np.pi * x), abs=1e-4)


def test_holes_are_refused_nearby_or_filled_from_their_neighbours():
    axis = np.arange(21.0)
    values = axis[:, None] + 2 * axis
    values[10, 10] = np.nan
    assert np.isnan(spline_of([axis] * 2, values).at([[8.1, 11.9], [10, 10]])).all()
    assert spline_of([axis] * 2, values).at([7.9, 10]) == pytest.approx(27.9)
    assert spline_of([axis] * 2, values, missing="fill").at([10, 10]) == pytest.approx(30)
    assert spline_of([axis] * 2, values, missing=-1.0).at([10, 10]) == pytest.approx(-1)


@pytest.mark.parametrize(
    "interpolation, outside, even",
    [
        (["cubic", "linear", "previous", "cubic"], ["clamp", "periodic", "clamp", "error"], True),
        (["linear", "cubic"], ["clamp"], False),
        (["previous"], ["periodic"], True),
        (["previous", "cubic"], ["clamp"], False),
    ],
)
def test_compiled_lookups_are_numpys(tmp_path, interpolation, outside, even):
    generator, names = np.random.default_rng(1), list("abcd"[: len(interpolation)])
    axes = {n: np.linspace(-1, 1, 6) ** (1 if even else 3) for n in names}
    table = save_grid(tmp_path / "f.csv", axes, f=lambda x, *_: generator.normal(size=len(x)))
    spec = model(
        {"x": f"f({', '.join(names)})"},
        {"x": 0},
        {"f": table | {"interpolation": interpolation, "outside": outside}},
        ["x"],
        [1.0],
        random={n: "k*uniform(-1.4, 1.4)" if n == "d" else "k*normal(0, 1.5)" for n in names},
    )
    ensemble = ensemble_for(build_problem(spec).experiment)
    (rate,) = ensemble.experiment.population.rates
    ((x, f),) = ensemble.observations(np.array([0.7]), Batch(256, 0), Resolution(1.0), ["x", rate])
    assert x == pytest.approx(f, abs=1e-12) and x.std() > 0.3


def swirl(x, y, t):
    return np.sin(x + 0.3 * np.sin(t)) * np.cos(y), -np.cos(x + 0.3 * np.sin(t)) * np.sin(y)


def in_swirl(tmp_path, gridded, points=41, **more):
    axes = {"x": np.linspace(-5, 7, points), "y": np.sinh(np.linspace(-2.5, 2.7, points))}
    axes["t"] = np.linspace(0, 2, 11)
    flow = {name: lambda *p, i=i: swirl(*p)[i] for i, name in enumerate("uv")}
    table = save_grid(tmp_path / "flow.csv", axes, **flow) | more.pop("table", {})
    u, v = "sin(x + 0.3*sin(t))*cos(y)", "-cos(x + 0.3*sin(t))*sin(y)"
    u, v = ("u(x, y, t)", "v(x, y, t)") if gridded else (u, v)
    return model(
        {"x": f"k*{u} - 0.1*x", "y": v},
        {"x": "normal(1, 0.4)", "y": "normal(1, 0.4)"},
        {"u": table, "v": table} if gridded else {},
        ["x", "y", "x*y"],
        [1.0, 2.0],
        **more,
    )


@pytest.mark.parametrize("sensitivity", ["pathwise", "eulerian", "eulerian-forward"])
def test_a_gridded_flow_gives_its_formulas_moments_and_jacobian(tmp_path, sensitivity):
    got, wanted = (
        solve(in_swirl(tmp_path, gridded, 81), 256, 0.05, sensitivity) for gridded in (True, False)
    )
    assert got.mean == pytest.approx(wanted.mean, abs=2e-5)
    assert got.jacobian == pytest.approx(wanted.jacobian, abs=1e-3)


@pytest.mark.parametrize("method", ["auto", "stiff"])
def test_a_linear_table_has_the_jacobian_of_its_own_moments(tmp_path, method):
    spec = in_swirl(tmp_path, True, table={"interpolation": "linear"}, solver={"method": method})
    slopes = differences(
        lambda k: solve(spec, point=k, tolerance=1e-10).mean, np.array([0.7]), 1e-3
    )
    assert solve(spec, tolerance=1e-8).jacobian == pytest.approx(slopes, abs=2e-3)


def test_the_eulerian_forms_refuse_a_table_whose_slope_jumps(tmp_path):
    spec = in_swirl(tmp_path, True, table={"interpolation": "linear"})
    with pytest.raises(charsens.InputError, match="not cubic"):
        solve(spec, sensitivity="eulerian")


def test_a_new_file_compiles_nothing(tmp_path):
    first = solve(in_swirl(tmp_path, True, 31))
    compiled = set(jit._loaded)
    assert (solve(in_swirl(tmp_path, True, 17)).mean != first.mean).all()
    assert set(jit._loaded) == compiled


@pytest.mark.parametrize("interpolation", ["previous", "linear", "cubic"])
@pytest.mark.parametrize("clock", ["t", "t + k - 0.7", "y"])
def test_no_step_passes_over_a_lone_spike(tmp_path, interpolation, clock):
    """In the schedule, at a fitted time, and along a state. Each has the area of one sample."""
    axis = {"time": np.linspace(-1, 11, 1201)}
    table = save_grid(tmp_path / "f.csv", axis, f=lambda t: 100.0 * (np.abs(t - 3.33) < 1e-6))
    tables = {"f": table | {"interpolation": interpolation}}
    spec = model({"x": f"f({clock})", "y": "1"}, {"x": 1, "y": 0}, tables, ["x"], [10.0])
    assert charsens.identify(spec)["moments"] == pytest.approx([2.0], rel=2e-4)


def test_a_stepwise_input_with_a_fitted_lag_has_the_jumps_sensitivity(tmp_path):
    (tmp_path / "f.csv").write_text("time,f\n-5,0\n1,2\n2.5,-1\n9,0\n")
    tables = {"f": {"file": str(tmp_path / "f.csv"), "axes": "time", "interpolation": "previous"}}
    found = charsens.identify(model({"x": "f(t - k)"}, {"x": 0}, tables, ["x"], [2.0, 4.0]))
    assert found["moments"] == pytest.approx([0.6, 2.2])
    assert np.ravel(found["jacobian"]) == pytest.approx([-2, 1])


def test_a_rough_input_keeps_the_solvers_promise(tmp_path):
    times, generator = np.linspace(0, 5, 400), np.random.default_rng(0)
    noise = generator.normal(1, 1, 400)
    tables = {"f": save_grid(tmp_path / "f.csv", {"time": times}, f=lambda t: noise)}
    found = charsens.identify(model({"x": "f(t) - k*x^2"}, {"x": 1}, tables, ["x"], [5.0]))
    drive = make_interp_spline(times, noise)
    path = solve_ivp(lambda t, x: drive(t) - 0.7 * x * x, (0, 5), [1.0], rtol=1e-11, atol=1e-13)
    assert found["moments"] == pytest.approx(path.y[0, -1:], rel=1e-6)


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"model.equations.x": "f(x)"}, r"table f at z = 2\b.* 0 to 2\..*tables\.f\.outside"),
        ({"model.equations.x": "f(t)"}, r"table f at z = .*tables\.f\.outside"),
        ({"observables.x": "x + f(x + 5)"}, r"table f at z = [56].*tables\.f\.outside"),
        ({"initial.x": "f(normal(1, 1))"}, r"tables\.f\.outside"),
        ({"model.noise.x": "f(x)"}, r"tables\.f\.outside"),
        ({"model.equations.x": "g(x)"}, r"table g at z = 1\.3.*tables\.g\.missing"),
    ],
)
def test_a_missed_point_is_named_with_the_key_that_settles_it(tmp_path, changes, words):
    values = {"f": lambda z: 1 + z, "g": lambda z: np.where(np.abs(z - 1.5) < 0.01, np.nan, 1)}
    table = save_grid(tmp_path / "f.csv", {"z": np.linspace(0, 2, 21)}, **values)
    spec = model({"x": "0"}, {"x": "uniform(0.9, k + 0.3)"}, {"f": table, "g": table}, ["x"], [3.0])
    with pytest.raises(charsens.ComputationError, match=words):
        charsens.identify(spec.changed(changes))


def test_a_trial_step_that_leaves_the_grid_only_fails(tmp_path):
    """From a low start, the first Gauss–Newton step overshoots far beyond the table's end."""
    table = save_grid(tmp_path / "f.csv", {"z": np.linspace(-1, 3.5, 10)}, f=lambda z: 1 + 0 * z)
    parameters = {"k": {"start": 0.3, "truth": 1.4}}
    spec = model(
        {"x": "k^3*f(x)"},
        {"x": "uniform(0, 0.1)"},
        {"f": table},
        ["x"],
        [1.0],
        parameters=parameters,
    )
    assert fit_summary(spec)["parameters"]["k"]["estimate"] == pytest.approx(1.4, rel=1e-3)


def test_the_figures_flow_is_that_of_a_stream_function(tmp_path):
    axes = dict.fromkeys("xy", np.linspace(-6, 6, 25))
    spec = model(
        {
            "x": "k*(h(x, y + 0.1) - h(x, y - 0.1))/0.2 + 0.05",
            "y": "k*(h(x - 0.1, y) - h(x + 0.1, y))/0.2",
        },
        {"x": "normal(1, 0.2)", "y": "normal(0, 0.2)"},
        {"h": save_grid(tmp_path / "h.csv", axes, h=lambda x, y: (x * x + y * y) / 2)},
        ["x", "y"],
        [1.0],
        fit={"particles": 256, "search": "local"},
    )
    flow = charsens.fit(spec, store=False).result.figure_data.flow
    x, y = np.meshgrid(flow.x, flow.y)
    np.testing.assert_allclose(flow.velocities[0], [0.7 * y, -0.7 * x], atol=0.01)
