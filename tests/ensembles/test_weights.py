"""Moments and Jacobians of weighted populations, against a PDE, direct simulations and closed
forms.
"""

import numpy as np
import pytest
from scipy import integrate, stats

import charsens
from charsens.ensembles import recovery
from tests.helpers import codes, differences, solve, spec_from

TIMES = [0.6, 1.5]
SELECTED = """
model = { equations.x = "a*sin(x) - 0.5*x", growth = "b*x - 0.2*x^2" }
initial.x = "normal(m, 0.6)"
parameters = { a.start = 0.7, b.start = 0.9, m.start = 0.2 }
features.expressions = ["x", "x^2"]
data.times = [0.6, 1.5]
"""


def by_pde(point, diffusion=0.0):
    """∂ρ/∂t + ∂(R ρ)/∂x = g ρ + D ∂²ρ/∂x², by Fourier collocation."""
    (a, b, m), x = point, np.linspace(-8, 8, 256, endpoint=False)
    waves = 2j * np.pi * np.fft.fftfreq(len(x), x[1] - x[0])

    def rate(_, density):
        flux = np.fft.fft((a * np.sin(x) - 0.5 * x) * density) - diffusion * waves * np.fft.fft(
            density
        )
        return (b * x - 0.2 * x * x) * density - np.fft.ifft(waves * flux).real

    first = stats.norm.pdf(x, m, 0.6)
    found = integrate.solve_ivp(rate, (0, 1.5), first, t_eval=TIMES, rtol=1e-9, atol=1e-12).y.T
    return found @ np.column_stack([x, x * x]) / found.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("sensitivity", ["pathwise", "eulerian", "eulerian-forward"])
@pytest.mark.parametrize("diffusion", [0, 0.05])
def test_moments_and_jacobian_solve_the_growth_advection_equation(sensitivity, diffusion):
    spec = spec_from(SELECTED, {"model.noise.x": (2 * diffusion) ** 0.5})
    found, point = solve(spec, 2**16, 0.025, sensitivity), np.array([0.7, 0.9, 0.2])
    np.testing.assert_allclose(found.mean, by_pde(point, diffusion), rtol=3e-3)
    wanted = differences(lambda own: by_pde(own, diffusion), point, 1e-3)
    np.testing.assert_allclose(found.jacobian, wanted, rtol=0.03, atol=0.02 if diffusion else 2e-3)


DIVIDING = """
model = { equations = { v = "r*v", n = "0" }, growth = "-0.1*v", size = 1 }
random.r = "rate*lognormal(0, 0.2)"
initial = { v = "uniform(1, 2)", n = 0 }
events = [{ when = "v > 2", set = { v = "v/2", n = "n + 1" }, offspring = 2 }]
parameters.rate.start = 0.8
features.expressions = ["v", "n"]
data.times = [2.5]
"""


def by_lineages(rate, founders=400_000, end=2.5):
    """Every cell is an entry of its own, which divides in two or dies at the rate 0.1 v."""
    generator = np.random.default_rng(0)
    r, v = rate * generator.lognormal(0, 0.2, founders), generator.uniform(1, 2, founders)
    born, survivors = np.zeros(founders), []
    for generation in range(20):
        age = np.minimum(np.log(2 / v) / r, end - born)
        grown, ended = v * np.exp(r * age), born + age >= end - 1e-12
        alive = generator.exponential(size=len(r)) > 0.1 * (grown - v) / r
        survivors += [np.column_stack([grown, 0 * grown + generation])[alive & ended]]
        r, v, born = (own[alive & ~ended].repeat(2) for own in (r, grown / 2, born + age))
    cells = np.vstack(survivors)
    return np.append(cells.mean(axis=0), np.log(len(cells) / founders))


def test_moments_size_and_jacobian_are_those_of_cells_that_really_divide():
    found = charsens.identify(spec_from(DIVIDING))
    np.testing.assert_allclose(found["moments"], by_lineages(0.8), rtol=4e-3)
    wanted = (by_lineages(0.85) - by_lineages(0.75)) / 0.1
    np.testing.assert_allclose(np.ravel(found["jacobian"]), wanted, rtol=0.03, atol=0.03)


def identified(text, feature="x", times=(2,)):
    spec = spec_from(text, {"features.expressions": [feature], "data.times": list(times)})
    return charsens.identify(spec)


DRIFT = 'model.equations.x = "p"\ninitial.x = "normal(0, 1)"\nparameters.p.start = 0.5\n'
STILL = 'model.equations.x = "0"\ninitial.x = "normal(0, 1)"\nparameters.p.start = 0.5\n'


def below(limit):
    return -stats.norm.pdf(limit) / stats.norm.cdf(limit)


# Each has a spec, and the mean of x at t = 2 as a function of p.
EXACT = {
    "a window": (DRIFT + 'detection.when = "x < 1.5"', lambda p: 2 * p + below(1.5 - 2 * p)),
    "a fitted edge": (STILL + 'detection.when = "x < p"', below),
    "a far gate": (STILL + 'detection.when = "x < p - 6"', lambda p: below(p - 6)),
    "a gate on a noisy reading": (
        DRIFT + 'observables.y = "x + normal(0, 1)"\ndetection.when = "y < 0"',
        lambda p: 2 * p + below(-2 * p / 2**0.5) / 2**0.5,
    ),
    "a gate on a reading that has its state's name": (
        DRIFT + 'observables.x = "2*x + 1"\ndetection.when = "x < 4"',
        lambda p: 2 * (2 * p + below(1.5 - 2 * p)) + 1,
    ),
    "an instrument's weight": (STILL + 'detection.weight = "exp(p*x)"', lambda p: p),
    "strong selection": (STILL + 'model.growth = "8*p*x"', lambda p: 16 * p),
    "selection on a noisy path": (
        STILL + 'model.growth = "p*x"\nmodel.noise.x = 0.5',
        lambda p: p * (2 + 0.25 * 2),
    ),
    "a rare kind that takes over": (
        'model = { equations.x = "0", growth = "12*p*x" }\ninitial.x = "bernoulli(1e-5)"\n'
        "parameters.p.start = 0.5",
        lambda p: 1 / (1 + (1e5 - 1) * np.exp(-24 * p)),
    ),
    "a fitted release": (
        'model = { equations.x = "1", release = "uniform(0, 2*p + 2)" }\ninitial.x = "p"\n'
        "parameters.p.start = 0.5",
        lambda p: p + 1,
    ),
    "noise after a release": (
        'model = { equations.x = "p*x", noise.x = 0.3, release = "uniform(0, 4)" }\n'
        "initial.x = 1\nparameters.p.start = 0.5",
        lambda p: np.expm1(2 * p) / (2 * p),
    ),
    "a death before the path blows up": (
        'model.equations.x = "p*x^2"\ninitial.x = "uniform(0, 2)"\nparameters.p.start = 0.5\n'
        'events = [{ when = "x > 3", offspring = 0 }]',
        lambda p: integrate.quad(lambda x: x / (1 - 2 * p * x), 0, top := 3 / (1 + 6 * p))[0] / top,
    ),
    "growth after rest": (
        'model = { equations.x = "level - x", growth = "p*x", steady_state = {} }\n'
        'random.level = "normal(1, 1)"\ninitial.x = 0\nparameters.p.start = 0.5',
        lambda p: 1 + 2 * p,
    ),
}


@pytest.mark.parametrize("name", EXACT)
def test_a_mean_and_its_slope_have_their_closed_form(name):
    text, mean = EXACT[name]
    found = identified(text)
    assert found["moments"][0] == pytest.approx(mean(0.5), rel=5e-3)
    slope = (mean(0.501) - mean(0.499)) / 0.002
    # There the deaths' flux nearly cancels the paths' slope, which magnifies its error sixfold.
    tolerance = 0.1 if "blows up" in name else 0.04
    assert found["jacobian"][0][0] == pytest.approx(slope, rel=tolerance)
    assert "degenerate-weights" not in codes(found)


def test_selection_of_both_tails_keeps_both():
    found = identified(STILL + 'model.growth = "5*p*abs(x) + 0.05*x"')
    share = 1 / (1 + np.exp(-(5.1**2 - 4.9**2) / 2))
    assert found["moments"][0] == pytest.approx(5.1 * share - 4.9 * (1 - share), abs=0.1)


def test_selection_that_no_tilt_can_follow_is_named():
    text = 'model = { equations.x = "0", noise.x = 1, growth = "8*p*x" }\ninitial.x = 0\n'
    assert "degenerate-weights" in codes(identified(text + "parameters.p.start = 0.5"))


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ('model.release = "5"', "None of .* is seen at t = 2"),
        ('detection.weight = "x"', "negative"),
    ],
)
def test_weights_that_give_no_law_are_an_error(more, cause):
    with pytest.raises(charsens.ComputationError, match=cause):
        identified(DRIFT + more)


def test_no_tighter_tolerance_is_tried_where_nobody_is_seen(monkeypatch):
    monkeypatch.setattr(recovery, "tightened", lambda *_: pytest.fail("tightened"))
    with pytest.raises(charsens.ComputationError, match="is seen at"):
        identified(DRIFT + 'model.release = "5"')


@pytest.mark.parametrize("rate", [0.5, 3])
def test_simulated_rows_follow_the_weighted_law(rate):
    spec = spec_from(STILL + f'model.growth = "{rate}*x"')
    x = charsens.simulate(spec, 4000, times=[2]).columns["x"]
    assert stats.kstest(x, stats.norm(2 * rate).cdf).pvalue > 0.01
    assert len(np.unique(x)) > 0.95 * len(x)


def test_a_size_gives_poisson_numbers_of_rows():
    spec = spec_from(DRIFT + 'model.size = 4000\nmodel.growth = "0.5"\ndetection.when = "x < 0"')
    time = charsens.simulate(spec, times=[0, 2]).columns["time"]
    expected = 4000 * np.array([0.5, np.e * stats.norm.cdf(-1)])
    assert (np.abs(np.unique(time, return_counts=True)[1] - expected) < 4 * expected**0.5).all()


@pytest.mark.slow
def test_a_noisy_jacobian_is_no_free_direction_where_the_profiles_close():
    """Counts of cells by generation, whose Jacobian is all in the fluxes between them."""
    spec = spec_from(
        """
        model.equations = { age = "1", gen = "0" }
        random.cycle = "lognormal(mu, s)"
        initial = { age = 0, gen = 0 }
        events = [{ when = "age > cycle", set = { age = "0", gen = "gen + 1" }, offspring = 2 }]
        parameters = { mu = { start = 3, truth = 3.2 }, s = { start = 0.2, truth = 0.3 } }
        """
    )
    rows = charsens.simulate(spec, 1500, times=[24, 48, 72]).columns
    summary = charsens.fit(spec, {key: rows[key] for key in ("time", "gen")}, store=False).summary()
    assert all(own["interval"] for own in summary["parameters"].values())
    assert "unidentifiable" not in codes(summary)
