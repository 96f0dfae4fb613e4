from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import charsens
from charsens.inference.posterior.convergence import effective_sizes
from charsens.inference.posterior.coordinates import Unconstrained
from tests.benchmarks import calibration, growth
from tests.helpers import codes, example
from tests.inference import lines


def test_a_line_under_a_normal_prior_has_the_conjugate_posterior():
    found = charsens.sample(lines.fit({"parameters.b.prior": "normal(0.4, 0.03)"}))
    estimate, covariance = lines.least_squares(lines.rows())
    of_data, of_prior = np.linalg.inv(covariance), np.diag([0, 0.03**-2])
    covariance = np.linalg.inv(of_data + of_prior)
    means = covariance @ (of_data @ estimate + of_prior @ [0, 0.4])
    for own, mean, spread in zip(found["parameters"].values(), means, np.diag(covariance) ** 0.5):
        assert own["mean"] == pytest.approx(mean, abs=0.1 * spread)
        assert own["sd"] == pytest.approx(spread, rel=0.06)
        assert own["ess"] >= 2000


@pytest.mark.slow
def test_few_growing_cells_give_nearly_the_exact_posterior():
    rows = growth.rows(generator := np.random.default_rng(0), 15)
    means, spreads = growth.exact_posterior(rows, generator, 2000)
    draws = charsens.sample(charsens.fit(growth.tables(), rows, store=False), ess=500).columns
    draws = np.array(list(draws.values()))
    assert (np.abs(draws.mean(axis=1) - means) < 0.5 * spreads).all()
    assert draws.std(axis=1) == pytest.approx(spreads, rel=0.3)


def test_two_optima_that_tie_get_half_the_draws_each():
    draws = charsens.sample(lines.fit(lines.TWO_OPTIMA)).columns["b"]
    assert np.mean(draws > 3) == pytest.approx(0.5, abs=0.05)


def test_a_free_parameter_needs_a_prior():
    changes = lines.PRODUCT | {"derived": {"slope": "b*c"}}
    found = charsens.sample(lines.fit(changes), ess=200)
    assert "no-prior" in codes(found) and found["parameters"]["b"]["interval"] is None
    assert found["derived"]["slope"]["mean"] == pytest.approx(0.5, abs=0.05)
    found = charsens.sample(lines.fit(changes | {"parameters.c.prior": "lognormal(0, 0.3)"}))
    assert codes(found) == []
    assert np.log(found.columns["c"]).std() == pytest.approx(0.3, rel=0.1)


def test_draws_depend_on_the_seed_alone_and_survive_an_interrupt():
    def interrupt(stage, done, *_):
        if done:
            raise KeyboardInterrupt

    whole = charsens.sample(lines.fit(), ess=1500, threads=2).columns["a"]
    lines.fit(out="run")
    with pytest.raises(KeyboardInterrupt):
        charsens.sample("run", ess=1500, progress=interrupt)
    assert not Path("run/draws.csv").exists()
    charsens.resume("run")
    stored = np.loadtxt("run/draws.csv", delimiter=",", skiprows=1)
    np.testing.assert_array_equal(stored[:, 0], whole)
    assert charsens.sample("run", ess=1500, seed=1).columns["a"][0] != whole[0]


def test_the_command_writes_a_table_a_file_for_arviz_and_a_corner_plot(cli):
    lines.fit({"derived": {"late": "a + 5*b"}}, out="run")
    found = cli("sample", "run", "-o", "draws.csv", "--ess", "200", "--json").json
    table = pd.read_csv("draws.csv")
    np.testing.assert_allclose(table["late"], table["a"] + 5 * table["b"])
    with netCDF4.Dataset(found["arviz"]) as file:
        assert file["posterior/b"].dimensions == ("chain", "draw")
        np.testing.assert_allclose(file["posterior/b"][:].ravel(), table["b"])
    assert cli("sample", "run", "-o", "draws.csv").status == 2
    assert "corner" in {path.stem for path in charsens.plot("run")}


def test_synthetic_targets_have_no_posterior():
    run = charsens.fit(example("gompertz").changed({"fit": {"search": "local"}}), store=False)
    with pytest.raises(charsens.InputError, match="sample cannot be combined with synthetic"):
        charsens.sample(run)


@pytest.mark.parametrize("memory", [0, 0.5, 0.9])
def test_the_effective_size_of_an_autoregression(memory):
    noise = np.random.default_rng(0).normal(size=(8, 32_000, 1))
    chains = signal.lfilter([1], [1, -memory], noise, axis=1)
    sizes, r_hat = effective_sizes(chains)
    assert sizes[0] == pytest.approx(256_000 * (1 - memory) / (1 + memory), rel=0.12)
    assert r_hat[0] < 1.01 < effective_sizes(chains + np.arange(8)[:, None, None])[1][0]


@given(st.floats(-8, 8), st.sampled_from([-np.inf, -3, 0]), st.sampled_from([np.inf, 0.1, 50]))
def test_unconstrained_coordinates_invert_and_know_their_slope(place, low, high):
    own = Unconstrained(np.array([low], float), np.array([high], float))
    with np.errstate(all="ignore"):
        before, point, after = own.point(place + np.array([[-1e-4], [0], [1e-4]]))
    assert low < point[0] < high
    assert own.place(point) == pytest.approx(place, abs=1e-8)
    assert np.exp(own.log_slopes(point)) == pytest.approx((after - before) / 2e-4, rel=1e-5)


@pytest.mark.slow
def test_calibration_passes_and_sees_rows_that_are_counted_thrice():
    right, wrong = (
        calibration.judged([calibration.ranks(model, seed) for seed in range(trials)])[0]
        for model, trials in ((calibration.growing, 20), (calibration.counted_thrice, 40))
    )
    assert wrong < calibration.FALSE_ALARMS < right
