"""Weights give each moment its due."""

import numpy as np
import pytest

from charsens.ensembles.batch import Batch
from charsens.objective import weights as weighting
from charsens.objective.reading import build_problem
from charsens.results.trace import Resolution
from tests.benchmarks.coverage import DECAY
from tests.data.test_hard_data import ROWS, TWO, two_states
from tests.helpers import codes, estimates, fit_summary, spec_from


@pytest.mark.parametrize("weights", ["identity", "diagonal", "optimal"])
def test_units_do_not_matter(weights):
    rows = two_states()
    plain = fit_summary(spec_from(TWO, {"fit.weights": weights}), rows)
    scaled = fit_summary(
        spec_from(TWO, {"fit.weights": weights, "observables.y": "1e6*y"}),
        rows.assign(y=1e6 * rows.y),
    )
    np.testing.assert_allclose(estimates(scaled), estimates(plain), rtol=1e-6)
    assert scaled["parameters"]["k"]["se"] == pytest.approx(
        plain["parameters"]["k"]["se"], rel=1e-4
    )


@pytest.mark.parametrize("weights", ["diagonal", "optimal"])
@pytest.mark.parametrize("level", [0, 0.1])
def test_a_constant_column_does_no_harm(level, weights):
    changes = {"model.equations.c": "0", "initial.c": level, "fit.weights": weights}
    summary = fit_summary(spec_from(DECAY, changes), ROWS.assign(c=level))
    np.testing.assert_allclose(
        estimates(summary), estimates(fit_summary(spec_from(DECAY), ROWS)), rtol=0.01
    )
    assert codes(summary) == []


def test_each_snapshot_weighs_what_it_is_worth():
    generator = np.random.default_rng(0)
    rows = {
        "time": np.repeat([1.0, 2, 3], [1, 2, 50_000]),
        "x": np.append([4.0, 3.5, 4.5], generator.normal(2, 1, 50_000)),
    }
    changes = {
        "model.equations.x": "0",
        "parameters": {"m": {"start": 1.0}, "s": 1.0},
        "features.expressions": ["x"],
    }
    entry = fit_summary(spec_from(DECAY, changes), rows)["parameters"]["m"]
    assert entry["estimate"] == pytest.approx(rows["x"].mean(), abs=5e-5)
    assert entry["se"] == pytest.approx(50_003**-0.5, rel=0.02)


@pytest.mark.parametrize("kind", ["diagonal", "optimal"])
def test_a_few_wild_particles_do_not_set_the_weights(kind, monkeypatch):
    problem = build_problem(spec_from(DECAY), ROWS)
    data = problem.data.snapshots
    model = problem.ensemble().samples(
        problem.parameters.truth, Batch(2048, 0), Resolution(0.1), ["x"]
    )
    wild = model.copy()
    wild[2, 0, :5] = [1e3, -1e4, 1e6, 50, 1e40]

    def change():
        clean, poisoned = (
            weighting.measured_targets(problem.experiment, data, kind, sample)
            for sample in (model, wild)
        )
        return max(
            np.abs(poisoned.errors / clean.errors - 1).max(),
            np.abs(poisoned.frame / clean.frame - 1).max(),
        )

    assert change() < 0.01
    monkeypatch.setattr(weighting, "_WILD", np.inf)
    assert change() > 100
