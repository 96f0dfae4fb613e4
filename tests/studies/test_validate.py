import numpy as np
import pytest

import charsens
from charsens.diagnostics.gradient_verdict import judge
from tests.helpers import PROBLEMS, example

SIZES = [16, 64, 256, 1024]


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("linear", {}),
        ("gompertz", {}),
        ("bistable", {}),
        (
            "linear",
            {"fit.sensitivity": "eulerian-forward", "fit.estimator": "split", "fit.baseline": True},
        ),
        ("starter", {}),
    ],
)
@pytest.mark.slow
def test_sound_estimators_pass(name, changes):
    summary = charsens.validate(example(name, changes), SIZES, store=False).summary()
    assert summary["passed"]
    assert summary["jacobian_slope"] == pytest.approx(-0.5, abs=0.05)


@pytest.mark.slow
def test_sobol_points_are_crossed_between_two_scrambles():
    summary = charsens.validate(
        example("gompertz", {"fit.sampling": "sobol"}), SIZES, store=False
    ).summary()
    assert summary["passed"]
    assert summary["jacobian_slope"] < -0.6


def test_the_naive_estimator_fails(cli):
    outcome = cli("validate", "--set", "fit.estimator=naive", "--particles", "16,64", "--json")
    assert (outcome.status, outcome.json["passed"]) == (1, False)
    assert outcome.json["max_bias_z"] > 8


@pytest.mark.slow
def test_the_noise_grows_with_the_horizon(cli):
    outcome = cli(
        "validate",
        PROBLEMS / "bistable.toml",
        "--set",
        "fit.sensitivity=eulerian",
        "--particles",
        "64",
        "--trials",
        50,
        "--horizons",
        "0.5,1,2",
        "--json",
        "--out",
        "run",
    )
    assert (np.diff([row["std"] for row in outcome.json["horizon_noise"]]) > 0).all()
    assert cli("plot", "run").out.split() == ["run/validation.png", "run/horizons.png"]


@pytest.mark.parametrize(("power", "passes"), [(-0.5, True), (-0.3, False)])
def test_the_verdict_allows_for_many_comparisons_but_not_for_a_wrong_rate(power, passes):
    generator, sizes = np.random.default_rng(0), np.array(SIZES)
    gradients = 1 + generator.normal(size=(4, 400, 500)) * sizes[:, None, None] ** power
    verdict, _ = judge(
        sizes, gradients, np.abs(gradients[..., 0] - 1), np.ones(500), np.zeros(500), sobol=False
    )
    assert verdict.max_bias_z > 3
    assert (not verdict.reasons) == passes
