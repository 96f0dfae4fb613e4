"""Poisson, binomial, gamma and beta draws: in NumPy, in compiled code, and their gradients."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import charsens
from charsens.ensembles.batch import Batch
from charsens.expressions.distributions import probability, probability_slope, quantile, score
from charsens.expressions.graph import evaluate, lift, ordered, symbol
from charsens.objective.reading import build_problem
from charsens.results.trace import Resolution
from charsens.solver.lanes import Stage
from charsens.solver.program import Assembly, Options, routine_name
from tests.helpers import differences, solve, spec_from

SCORES = np.linspace(-6, 6, 97)
LAWS = {"poisson": stats.poisson, "binomial": stats.binom, "gamma": stats.gamma, "beta": stats.beta}
SIZES = st.floats(-3, 5).map(lambda power: 10**power)
COUNTS = st.tuples(st.just("poisson"), SIZES) | st.tuples(
    st.just("binomial"), SIZES.map(round), st.floats(1e-3, 0.999)
)


def drawn_at_start(draw, **parameters):
    fitted = ", ".join(f"{name} = {{ start = {value} }}" for name, value in parameters.items())
    return spec_from(f"""
        model.equations.x = "0"
        initial.x = "{draw}"
        parameters = {{ {fitted} }}
        features.expressions = ["x", "x^2"]
        data.times = [1]
    """)


@settings(max_examples=60)
@given(COUNTS)
def test_counts_are_scipys_quantiles(law):
    kind, *args = law
    (found,) = evaluate([quantile(kind, *map(lift, args), symbol("z"))], {"z": SCORES[:-8]})
    expected = LAWS[kind].ppf(stats.norm.cdf(SCORES[:-8]), *args).clip(0)
    assert (found != expected).sum() <= 1  # a level may be exactly a count's edge


@settings(max_examples=40)
@given(COUNTS)
def test_probabilities_and_their_slopes(law):
    kind, *args = law
    counts = np.unique(LAWS[kind].ppf([0.01, 0.3, 0.8, 0.99], *args))
    given_as = [np.full(len(counts), float(own)) for own in args]
    step = 1e-7 * args[-1]
    above, below = (LAWS[kind].pmf(counts, *args[:-1], args[-1] + s) for s in (step, -step))
    slopes, chances = (above - below) / (2 * step), probability(kind, counts, *given_as)
    close = pytest.approx(slopes, abs=1e-4 * np.abs(slopes).max() + 1e-6)
    assert chances == pytest.approx(LAWS[kind].pmf(counts, *args), rel=1e-8)
    assert probability_slope(kind, counts, *given_as) == close
    assert chances * score(kind, counts, *given_as) == close


@pytest.mark.parametrize(
    ("draw", "points"),
    [
        ("poisson(a)", [[0, 0], [0.01, 0], [3, 0], [900, 0], [9e4, 0], [1e7, 0]]),
        (
            "binomial(a, b)",
            [[0, 0.3], [7, 0], [7, 1], [12, 0.3], [12, 0.9], [3000, 0.5], [1e7, 0.8]],
        ),
        ("gamma(a, b)", [[0.05, 1], [3, 2], [1e4, 0.1]]),
        ("beta(a, b)", [[0.3, 0.2], [2, 50]]),
    ],
)
def test_compiled_draws_are_numpys(draw, points):
    problem = build_problem(drawn_at_start(draw, a=1, b=0.5))
    ensemble, batch = problem.ensemble(), Batch(2048, 0)
    for point in np.array(points, float):
        compiled = ensemble.states(point, batch, Resolution(1))[0, 0]
        (own,) = evaluate(problem.experiment.population.initial, ensemble.individuals(point, batch))
        assert (~np.isclose(compiled, own, rtol=1e-9, atol=1e-300)).sum() <= 2 * (point[0] > 1e6)


@pytest.mark.parametrize(
    ("draw", "law", "point", "error"),
    [
        ("poisson(a*b)", lambda a, b: stats.poisson(a * b), [0.4, 0.5], 0.01),
        ("poisson(a*b)", lambda a, b: stats.poisson(a * b), [400, 0.5], 0.02),
        ("binomial(12, a*b)", lambda a, b: stats.binom(12, a * b), [0.4, 0.5], 0.01),
        ("gamma(a, b)", lambda a, b: stats.gamma(a, scale=b), [0.7, 2], 0.005),
        ("beta(a, b)", stats.beta, [0.7, 2], 0.001),
    ],
)
def test_gradients_of_the_moments(draw, law, point, error):
    def moments(at):
        return np.array([law(*at).moment(order) for order in (1, 2)])

    found = solve(drawn_at_start(draw, a=point[0], b=point[1]), 2**14)
    assert found.mean[0] == pytest.approx(moments(point), rel=2e-3)
    assert found.jacobian[0] == pytest.approx(differences(moments, np.array(point)), rel=error)


def test_an_observable_counts_a_smooth_state():
    spec = spec_from("""
        model.equations.x = "-k*x"
        initial.x = 3
        observables.y = "poisson(x)"
        parameters.k.start = 0.5
        features.expressions = ["y", "exp(-y)"]
        data.times = [1, 4]
    """)

    def moments(point):
        mean = 3 * np.exp(-point[0] * np.array([1, 4]))
        return np.column_stack([mean, np.exp(mean * (np.exp(-1) - 1))])

    found = solve(spec, 2**14)
    assert found.mean == pytest.approx(moments([0.5]), rel=1e-3)
    assert found.jacobian == pytest.approx(differences(moments, np.array([0.5])), rel=0.01)


def test_a_law_that_cannot_be_is_refused():
    with pytest.raises(charsens.InputError, match=r"share of binomial\(\) is 1.5"):
        build_problem(drawn_at_start("binomial(3, 3*b)", b=0.5))
    with pytest.raises(charsens.ComputationError, match=r"binomial\(a, b\) has trials .* a = 2.5"):
        charsens.simulate(drawn_at_start("binomial(a, b)", a=2.5, b=0.5))


def test_a_negative_mean_is_named_unless_it_is_the_solvers_error():
    counted = drawn_at_start("a", a=-1e-9).changed({"observables.y": "poisson(x)", "features": {}})
    assert not charsens.simulate(counted).columns["y"].any()
    with pytest.raises(charsens.ComputationError, match=r"observables.y .* poisson\(x\) has a neg"):
        charsens.simulate(counted.changed({"parameters.a.start": -1}))


def test_their_names_are_still_free():
    spec = drawn_at_start("gamma(gamma, beta)", gamma=3, beta=0.5)
    assert solve(spec, 2**12).mean[0, 0] == pytest.approx(1.5, rel=1e-3)


@pytest.mark.parametrize("method", ["fixed", "auto", "stiff"])
def test_a_gamma_rate_is_worked_out_once_for_a_whole_path(method):
    """The mean of exp(−rt) is the law's Laplace transform."""
    spec = spec_from(
        """
        model.equations = { x = "-r*x" }
        random.r = "gamma(a, b)"
        initial = { x = 1 }
        parameters = { a.start = 3, b.start = 0.2 }
        features.expressions = ["x"]
        data.times = [0.5, 1, 4]
        """,
        {"solver.dt": 0.02} if method == "fixed" else {"solver.method": method},
    )

    def moments(point):
        return (1 + point[1] * np.array([[0.5], [1], [4]])) ** -point[0]

    found, point = solve(spec, 2**12), np.array([3, 0.2])
    assert found.mean == pytest.approx(moments(point), rel=2e-3)
    assert found.jacobian == pytest.approx(differences(moments, point), rel=5e-3)
    population = build_problem(spec).experiment.population
    routines, _ = Assembly(population, population.state_symbols, [], Options("pathwise")).build(
        None
    )
    drawing = [
        name
        for name, routine in routines.items()
        if any(value.op == "gamma" for value in ordered(routine.values))
    ]
    assert drawing == [routine_name(0, Stage.START)]
