import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import charsens
from charsens.features.adaptation import shape_of
from tests.benchmarks.coverage import SPARSE, fitted, sparse_rows
from tests.benchmarks.efficiency import LAWS, bound, rows_of
from tests.helpers import codes, estimates, spec_from

AUTO = {"features.family": "auto", "fit.search": "local"}


def errors(summary):
    return np.array([entry["se"] for entry in summary["parameters"].values()])


@pytest.mark.parametrize("name", ["Skewed", "Two humps"])
@pytest.mark.slow
def test_auto_meets_the_cramer_rao_bound_where_moments_do_not(name):
    auto, plain = (
        fitted(spec_from(LAWS[name].spec, c), rows_of(name, 2000, 0))
        for c in (AUTO, {"fit.search": "local"})
    )
    assert 2000 * errors(auto) ** 2 / bound(name) == pytest.approx(1, abs=0.2)
    assert (np.abs(estimates(auto) - LAWS[name].truth) < 3 * errors(auto)).all() and codes(
        auto
    ) == []
    assert (2000 * errors(plain) ** 2 / bound(name)).max() > 2


@pytest.mark.parametrize("seed", [12, 59, 60])
def test_twenty_rows_give_the_maximum_of_the_likelihood(seed):
    rows = rows_of("Normal", 20, seed)

    def surprise(point):
        decay = np.exp(-point[0] * rows["time"])
        return -stats.norm.logpdf(
            rows["y"], 1 + (point[1] - 1) * decay, np.hypot(point[2] * decay, 0.1)
        ).sum()

    summary = fitted(spec_from(LAWS["Normal"].spec, AUTO), rows)
    likeliest = optimize.minimize(surprise, LAWS["Normal"].truth).x
    assert (np.abs(estimates(summary) - likeliest) < 0.35 * errors(summary)).all()
    spread = summary["parameters"]["s"]
    assert spread["interval"][1] - spread["estimate"] >= spread["estimate"] - spread["interval"][0]


@pytest.mark.slow
def test_a_wild_row_moves_nothing_and_a_wrong_shape_is_noticed():
    spec, rows = spec_from(LAWS["Normal"].spec, AUTO), rows_of("Normal", 500, 0)
    clean = fitted(spec, rows)
    rows["y"][3] = 1e6
    assert (np.abs(estimates(fitted(spec, rows)) - estimates(clean)) < errors(clean)).all()
    # Two humps, with the normal law's mean and variance.
    time, generator = rows["time"], np.random.default_rng(0)
    z = 0.8 * generator.choice([-1, 1], len(time)) + generator.normal(0, 0.6, len(time))
    humped = {
        "time": time,
        "y": generator.normal(LAWS["Normal"].measured(time, z, *LAWS["Normal"].truth), 0.1),
    }
    assert (
        codes(fitted(spec, humped)) == ["poor-fit"]
        and codes(fitted(spec_from(LAWS["Normal"].spec), humped)) == []
    )


def test_joint_features_find_a_correlation_and_the_run_opens_without_its_data():
    text = """
    model.equations = { x = "-x", y = "0" }
    parameters.r = { start = 0.1, min = -0.99, max = 0.99 }
    random = { a = "normal(0, 1)", b = "normal(0, 1)" }
    initial = { x = "exp(a)", y = "r*a + sqrt(1 - r^2)*b" }
    """
    a, y = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 300).T
    rows = {"time": np.ones(300), "x": np.exp(a - 1), "y": np.where(np.arange(300) % 50, y, np.nan)}
    run = charsens.fit(spec_from(text, AUTO | {"fit.particles": 4096}), rows, out="run")
    assert errors(run.summary())[0] == pytest.approx((1 - 0.49) / np.sqrt(294 * 1.49), rel=0.25)
    assert estimates(run.summary())[0] == pytest.approx(0.7, abs=0.07)
    assert charsens.identify(charsens.open_run("run"))["loss"] == pytest.approx(
        run.summary()["loss"], rel=0.2
    )


DECAY = """
model.equations.x = "-k*x"
parameters = { k = { start = 0.4, min = 0 }, m = { start = 1.5 }, s = { start = 0.4 } }
initial.x = "lognormal(m, s)"
"""


def decay_rows(times, count=150, seed=0):
    time = np.repeat(np.array(times, float), count)
    return {"time": time, "x": np.random.default_rng(seed).lognormal(2 - 0.5 * time, 0.5)}


@pytest.mark.slow
def test_snapshots_at_a_detection_limit_neither_blind_the_test_of_fit_nor_hide_the_intervals():
    spec = spec_from(DECAY, AUTO | {"data.censor.x": [2, np.inf]})
    rows = decay_rows([0, 1, 2, 5, 24])
    summary = fitted(spec, rows)
    assert (np.abs(estimates(summary) - [0.5, 2, 0.5]) < 3 * errors(summary)).all() and codes(
        summary
    ) == []
    assert summary["fit_test"]["expected"] < 50
    rows["x"][rows["time"] == 1] *= 1.4
    assert "poor-fit" in codes(fitted(spec, rows))


def test_rounded_values_are_no_misfit():
    rows = decay_rows([0, 1, 2], 1000)
    assert codes(fitted(spec_from(DECAY, AUTO), rows | {"x": (3 * rows["x"]).round() / 3})) == []


@pytest.mark.slow
def test_a_noise_level_that_shows_only_in_a_thin_tail_is_not_given_a_narrow_interval():
    spec = spec_from(
        DECAY,
        AUTO
        | {"observables.x": "x + normal(0, e)", "parameters.e.start": 0.3, "fit.particles": 4096},
    )
    for seed in range(4):
        rows = decay_rows([0, 1, 2, 4], 200, seed)
        entry = fitted(spec, rows | {"x": np.random.default_rng(9 + seed).normal(rows["x"], 0.15)})[
            "parameters"
        ]["e"]
        # Over many data sets the estimates scatter by 0.041.
        assert 0.03 < entry["se"] < 0.1


@pytest.mark.slow
def test_rows_at_their_own_times():
    summary = fitted(spec_from(SPARSE, AUTO), sparse_rows(np.random.default_rng(0)))
    assert (np.abs(estimates(summary) - [-0.5, 0.4, 0.3]) < 3 * errors(summary)).all() and codes(
        summary
    ) == []


@given(
    st.integers(0, 10**6),
    st.integers(0, 400),
    st.sampled_from([0.0, 1e-8, 1.0, 4.0]),
    st.booleans(),
    st.booleans(),
)
def test_any_sample_gets_a_rising_finite_shape(seed, count, spread, rounded, final):
    values = np.random.default_rng(seed).lognormal(0, spread, count)
    shape = shape_of(
        [(np.append(values.round() if rounded else values, np.nan), count + 1)], 0.0, 9, final
    )
    if shape is None:
        assert np.ptp(np.quantile(values.round() if rounded else values, [0.15, 0.85])) < 1e-7
        return
    assert np.isfinite(shape.flat).all() and min(shape.bend, shape.gain, *shape.slopes) > 0
    assert len(shape.knots) == 9 and (np.diff(shape.knots) >= 0).all()


def test_a_lognormal_sample_is_straightened_by_its_logarithm():
    z = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    shape = shape_of([(np.exp(1.5 * z), 2000)], 0.0, 9, True)
    straight = shape.gain * (
        np.arcsinh(shape.bend * (np.exp(1.5 * z) - shape.origin)) - shape.middle
    )
    np.testing.assert_allclose(straight[60:-10], z[60:-10], atol=0.15)
