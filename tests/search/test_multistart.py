import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import charsens
from charsens.objective.reading import build_problem
from charsens.objective.targets import first_targets
from charsens.search.multistart import stopping
from charsens.search.multistart.coarse_objective import coarse_objective
from charsens.search.multistart.coordinates import Coordinates
from charsens.search.multistart.descents import horizons
from tests.benchmarks.coverage import fitted
from tests.helpers import codes, differences, estimates, fit_summary, spec_from
from tests.store.test_runs import assert_same, interrupted_at_every_stage

CIRCLE = """
model.equations = { x = "-w*y - g*x", y = "w*x - g*y" }
parameters = { w = { start = 2.5, min = 0 }, g = { start = 0.1, min = 0 } }
initial = { x = "normal(2, 0.2)", y = 0 }
observables.seen = "x + normal(0, 0.1)"
"""
TIMES = 0.3 * np.arange(1, 8) ** 1.7


def circle_rows(drift=0.0, times=TIMES):
    generator, time = np.random.default_rng(0), np.repeat(times, 200)
    x = generator.normal(2, 0.2, len(time)) * np.exp(-0.1 * time) * np.cos(2.5 * time)
    return {"time": time, "seen": generator.normal(x + drift * time, 0.1)}


def circle(w, g, **fit):
    return spec_from(
        CIRCLE,
        {"parameters.w.start": w, "parameters.g.start": g, "fit": {"particles": 1024, **fit}},
    )


@pytest.mark.slow
def test_a_rough_guess_finds_what_a_local_search_misses():
    misses = []
    for start in ((20, 0.02), (9, 0.9), (40, 0.002)):
        local, found = (
            fitted(circle(*start, search=search), circle_rows()) for search in ("local", "auto")
        )
        np.testing.assert_allclose(estimates(found), [2.5, 0.1], atol=0.006)
        assert (found["search"]["stopped"], codes(found), "search" in local) == (
            "explained",
            [],
            False,
        )
        misses.append(abs(estimates(local)[0] - 2.5))
    # A descent over ripples can be lucky, and rounding decides when.
    assert max(misses) > 0.5


def test_a_good_start_keeps_the_local_answer_to_the_bit(cli):
    local, found = (
        charsens.fit(circle(2.4, 0.2, search=s), circle_rows(), out=s).summary()
        for s in ("local", "auto")
    )
    assert found["parameters"] == local["parameters"]
    assert (
        found["search"]["from_start"] and found["search"]["starts"] <= 9 and found["optima"] is None
    )
    assert (
        f"Best of {found['search']['starts']} starts, found "
        in cli("show", "auto", "--details").out
    )


def test_a_wrong_model_gets_its_best_optimum_and_the_search_ends():
    found = fitted(circle(12, 0.5), circle_rows(drift=0.02))
    assert estimates(found)[0] == pytest.approx(2.5, abs=0.05) and "poor-fit" in codes(found)
    assert found["search"]["stopped"] == "recurring" and found["search"]["starts"] < 60
    assert "budget" not in str(found["warnings"])


def test_a_poor_fit_says_if_the_search_had_to_stop_early(monkeypatch):
    monkeypatch.setattr(stopping, "is_spent", lambda candidates, *_: len(candidates) > 2)
    found = fitted(circle(12, 0.5), circle_rows(drift=0.02))
    (poor,) = (own for own in found["warnings"] if own["code"] == "poor-fit")
    assert "used up its budget after 3 starts" in poor["message"]
    assert poor["message"].endswith(poor["remedy"]) and "fit.starts" in poor["remedy"]


def test_bounded_features_are_guided_from_afar():
    found = fitted(circle(14, 0.01).changed({"features.family": "cdf"}), circle_rows())
    np.testing.assert_allclose(estimates(found), [2.5, 0.1], atol=0.006)


def test_a_start_that_blows_up_is_left_behind_and_named():
    text = """
    model.equations.x = "a*x^2 - x"
    parameters.a = { start = 3, truth = 0.4, min = 0 }
    initial.x = "uniform(0.5, 1)"
    data.times = [1, 2]
    features.of = ["x"]
    """
    with pytest.raises(charsens.ComputationError, match="diverged"):
        fitted(spec_from(text, {"fit.search": "local"}), None)
    found = fitted(spec_from(text), None)
    assert found["parameter_error"] < 1e-3 and "diverged" in found["search"]["start_error"]
    with pytest.raises(charsens.ComputationError, match=r"diverged.*None of \d+ other starts"):
        fitted(spec_from(text, {"parameters.a.min": 2.5}), None)


@pytest.mark.slow
def test_a_search_is_resumed_from_every_state_and_does_not_depend_on_threads(monkeypatch):
    np.savetxt(
        "rows.csv",
        np.array(list(circle_rows().values())).T,
        delimiter=",",
        header="time,seen",
        comments="",
    )
    spec = circle(20, 0.02).changed(data="rows.csv")
    run, stops = interrupted_at_every_stage(
        lambda progress: charsens.fit(spec, out="run", progress=progress)
    )
    assert stops > run.summary()["search"]["starts"] > 5
    monkeypatch.setattr("charsens.search.multistart.automatic._HEAVY", 0)
    assert_same(run, charsens.fit(spec, store=False, threads=2))


def test_aliased_frequencies_are_all_reported_and_the_start_chooses(cli):
    """At whole times, w and 2π - w look alike."""
    rows = circle_rows(times=np.arange(1.0, 7))
    for start, own, other in ((2.4, 2.5, 2 * np.pi - 2.5), (3.7, 2 * np.pi - 2.5, 2.5)):
        spec = circle(start, 0.1).changed({"parameters.w.min": 1, "parameters.w.max": 5})
        found = charsens.fit(spec, rows, out=str(start)).summary()
        assert codes(found) == ["several-optima"]
        assert [optimum["parameters"]["w"] for optimum in found["optima"]] == pytest.approx(
            [own, other], abs=0.01
        )
        assert estimates(found)[0] == pytest.approx(own, abs=0.01)
    assert "cannot tell apart" in cli("show", "3.7").out
    assert codes(fitted(spec.changed({"parameters.w.prior": "normal(2, 0.3)"}), rows)) == []


def test_a_flat_valley_is_one_optimum():
    text = """
    model.equations.x = "-a*b*x"
    parameters = { a = { start = 1, min = 0 }, b = { start = 2, min = 0 } }
    initial.x = "normal(2, 0.5)"
    """
    time = np.repeat([0.5, 1, 2], 300)
    found = fitted(
        spec_from(text),
        {"time": time, "x": np.random.default_rng(0).normal(2, 0.5, 900) * np.exp(-time)},
    )
    assert codes(found) == ["unidentifiable"] and found["search"]["found"] > 2


def test_synthetic_targets_and_bounds_alone_suffice():
    changes = {"parameters.w": {"min": 0.1, "max": 900, "truth": 2.5}, "parameters.g.truth": 0.1}
    assert (
        fit_summary(spec_from(CIRCLE, changes | {"data.times": TIMES.tolist()}))["parameter_error"]
        < 1e-3
    )


def test_horizons_grow_to_the_last_snapshot():
    problem = build_problem(circle(2.5, 0.1), circle_rows(times=np.arange(0.0, 13)))
    assert horizons(coarse_objective(problem, first_targets(problem)[0])) == [2, 3, 4, 7, 12, 13]


@given(st.integers(0, 10**6))
def test_coordinates_invert_have_their_slopes_and_keep_to_the_bounds(seed):
    generator = np.random.default_rng(seed)
    start = generator.lognormal(0, 4, 4) * [1, -1, 1, 0]
    typical, flags = np.where(start, np.abs(start), 1), np.eye(4, dtype=bool)
    lower, upper = np.array([0, -np.inf, -np.inf, -3]), np.array([20 * start[0], np.inf, np.inf, 2])
    coordinates = Coordinates(
        start, typical, lower, upper, flags[0], flags[2], flags.any(0), flags[1]
    )
    points = coordinates.around(start, generator.uniform(0.01, 0.99, (5, 4)), 100)
    assert ((lower <= points) & (points <= upper)).all() and (points[:, 1] < 0).all()
    assert (np.abs(np.log10(points[:, :2] / start[:2])) <= 2).all()
    for point in points:
        np.testing.assert_allclose(coordinates.point(coordinates.place(point)), point, rtol=1e-9)
        slopes = np.diag(differences(coordinates.point, coordinates.place(point)))
        np.testing.assert_allclose(slopes, coordinates.slopes(point), rtol=1e-5)
