"""Both routes of discrete kinetics, against closed forms and against each other."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, stats

import charsens
from charsens.ensembles.batch import Batch, first_resolution
from charsens.objective.reading import build_problem
from charsens.results.targets import blank_targets
from charsens.results.trace import Resolution
from charsens.runtime import threads
from tests.counts import TIMES, births, level, moments_of, network, telegraph, telegraph_moments
from tests.helpers import differences

ROUTES = pytest.mark.parametrize("method", ["fsp", "ssa"])
SQUARES = ["M", "M^2"]


def poisson(mean):
    return np.column_stack([mean, mean + mean**2])


def driven(inflow, k, points=()):
    """The mean of a count that is made at this rate."""

    def until(end):
        inside = [own for own in points if own < end] or None
        return integrate.quad(
            lambda t: inflow(t) * np.exp(k * (t - end)), 0, end, points=inside, epsabs=1e-12
        )[0]

    return np.array(list(map(until, TIMES)))


def check(spec, law, method, features=SQUARES, **options):
    """A simulation is held to its own sampling error, and its Jacobian to a few percent."""
    found, truth = (
        moments_of(spec, features, method, **options),
        build_problem(spec.changed({"features.expressions": features})).parameters.truth,
    )
    mean, slopes = law(truth), differences(law, truth)
    sizes = np.abs(slopes * truth).max(axis=(0, 2), keepdims=True) / truth
    if method == "fsp":
        assert found.mean == pytest.approx(mean, rel=2e-6, abs=1e-9)
        assert np.abs(found.jacobian - slopes) / sizes == pytest.approx(0, abs=2e-5)
    else:
        assert (np.abs(found.mean - mean) <= 4 * np.sqrt(found.variance / found.particles)).all()
        assert np.abs(found.jacobian - slopes) / sizes == pytest.approx(0, abs=0.08)


@ROUTES
def test_births_and_deaths(method):
    check(births(), lambda p: poisson(level(TIMES, *p)), method)


@ROUTES
def test_the_check_sees_a_rate_that_is_off_by_a_twentieth(method):
    with pytest.raises(AssertionError):
        check(births("1.05*a"), lambda p: poisson(level(TIMES, *p)), method)


@ROUTES
@pytest.mark.parametrize(
    ("rate", "inflow", "points"),
    [
        ("a*(1 + sin(3*t))", lambda t: 1 + np.sin(3 * t), ()),
        ("a*max(t - 0.7, 0)", lambda t: max(t - 0.7, 0), [0.7]),
        (
            "a*if(mod(t, 1.5) < 0.4, 3, 0)",
            lambda t: 3 * (t % 1.5 < 0.4),
            np.add.outer([0, 1.5, 3, 4.5], [0, 0.4]).ravel(),
        ),
        ("a*900*step(t - 3.3)*step(3.301 - t)", lambda t: 900 * (3.3 < t < 3.301), [3.3, 3.301]),
        (
            "a*90*exp(-((t - 4.1)/0.01)^2)",
            lambda t: 90 * np.exp(-(((t - 4.1) / 0.01) ** 2)),
            [4, 4.1, 4.2],
        ),
    ],
)
def test_rates_that_vary_in_time(method, rate, inflow, points):
    check(births(rate), lambda p: poisson(p[0] * driven(inflow, p[1], points)), method)


def test_the_master_equation_follows_a_switch_whose_time_is_fitted():
    def law(point):
        return poisson(level(np.maximum(np.subtract(TIMES, point[2]), 0), *point[:2]))

    check(births("a*step(t - lag)", lag=0.6), law, "fsp")


@ROUTES
def test_a_rate_from_a_table(method):
    pd.DataFrame({"t": [0, 2.5, 7], "drive": [0, 2, 0.5]}).to_csv("drive.csv", index=False)
    table = {"file": "drive.csv", "axes": ["t"], "interpolation": "linear"}

    def law(p):
        return poisson(p[0] * driven(lambda t: np.interp(t, [0, 2.5, 7], [0, 2, 0.5]), p[1], [2.5]))

    check(births("a*drive(t)", {"tables.drive": table}), law, method)


@ROUTES
def test_a_gene_at_rest(method):
    check(telegraph(), telegraph_moments, method, relaxation=1.5)


def test_a_switch_a_billion_times_faster_than_the_rest_is_its_mean():
    reactions = {"Off -> On": "1e9*Off", "On -> Off": "3e9*On", "-> M": "4*a*On", "M ->": "k*M"}
    spec = network(reactions, {"Off": 1, "On": 0, "M": 0}, {"a": 4.0, "k": 0.5})
    check(spec, lambda p: poisson(level(TIMES, *p)), "fsp")


@ROUTES
def test_counts_drawn_at_the_start_and_by_the_detector(method):
    drawn = {"initial.M": "poisson(first)", "observables.y": "binomial(M, p) + poisson(b)"}

    def law(point):
        a, k, first, p, b = point
        return poisson(p * (level(TIMES, a, k) + first * np.exp(-k * np.array(TIMES))) + b)

    check(births("a", drawn, first=20.0, p=0.4, b=1.5), law, method, ["y", "y^2"])


@ROUTES
def test_kinds_of_cells(method):
    kinds = {"random.fast": "bernoulli(w)"}

    def law(point):
        own = poisson(level(TIMES, *point[:2])), poisson(3 * level(TIMES, *point[:2]))
        return (1 - point[2]) * own[0] + point[2] * own[1]

    check(births("a*if(fast, 3, 1)", kinds, w=0.3), law, method)


@ROUTES
def test_dimers_against_the_matrix_exponential(method):
    reactions = {"2 A -> B": "join*A*(A - 1)/2", "B -> 2 A": "part*B"}
    spec = network(reactions, {"A": 41, "B": 0}, {"join": 0.02, "part": 0.5})

    def law(point):
        dimers = np.arange(21)
        free = 41 - 2 * dimers
        rates = np.diag((point[0] * free * (free - 1) / 2)[:-1], -1) + np.diag(
            point[1] * dimers[1:], 1
        )
        laws = np.array([linalg.expm((rates - np.diag(rates.sum(0))) * t)[:, 0] for t in TIMES])
        return laws @ np.column_stack([dimers, free * dimers])

    check(spec, law, method, ["B", "A*B"])


@ROUTES
def test_a_rate_that_vanishes_bounds_its_species(method):
    spec = network({"-> M": "a*(3 - M)", "M ->": "k*M"}, {"M": 0}, {"a": 1.0, "k": 0.5})
    check(spec, lambda p: 3 * level(TIMES, p[0], p.sum())[:, None], method, ["M"])


def test_the_projection_converges_with_its_tolerance_far_into_the_tail():
    problem = build_problem(births(changes={"features.of": ["M"], "solver.method": "fsp"}, a=100.0))
    errors = []
    for tolerance in (1e-3, 1e-6, 1e-9):
        law = problem.ensemble().laws(problem.parameters.truth, Resolution(1, tolerance), False)[-1]
        exact = stats.poisson.pmf(law.values[0], level(6, 100))
        errors.append(np.abs(law.mass[:, 0] / exact - 1)[exact > 1e-7].max())
        assert law.mass.sum() == pytest.approx(1, abs=tolerance)
    assert errors[0] > 20 * errors[1] > 400 * errors[2]
    assert errors[2] < 1e-4


def test_a_random_rate_is_simulated_with_its_score():
    spec = births("a*size", {"random.size": "lognormal(0, s)"}, s=0.4)

    def law(point):
        mean, factor = level(TIMES, *point[:2]), np.exp(point[2] ** 2 / 2)
        return np.column_stack([mean * factor, mean * factor + mean**2 * factor**4])

    check(spec, law, "ssa")


def test_a_state_that_flows_drives_and_follows_the_jumps():
    flows = {"model.equations": {"x": "-x", "P": "M - P"}, "initial.x": 3, "initial.P": 0}

    def law(point):
        (a, k), t = point, np.array(TIMES)
        made = 3 * a * (np.exp(-k * t) - np.exp(-t)) / (1 - k)
        return np.column_stack([made, (made - 3 * a * t * np.exp(-t)) / (1 - k)])

    check(births("a*x", flows), law, "ssa", ["M", "P"])


def test_events_and_doses_change_the_counts():
    changes = {
        "events": [{"when": "t >= 1.5", "set": {"M": 0}}],
        "doses": [{"time": 2.0, "state": "M", "amount": "poisson(5)"}],
    }

    def law(point):
        t = np.array(TIMES)
        dosed = 5 * np.exp(-point[1] * (t - 2)) * (t >= 2)
        return poisson(level(np.where(t < 1.5, t, t - 1.5), *point) + dosed)

    check(births(changes=changes), law, "ssa")


def test_an_event_on_a_count_makes_a_cycle():
    spec = network(
        {"-> M": "a"}, {"M": 0}, {"a": 2.0}, {"events": [{"when": "M >= 3", "set": {"M": 0}}]}
    )

    def law(point):
        counts = np.arange(80)
        return (stats.poisson.pmf(counts, point[0] * np.array(TIMES)[:, None]) @ (counts % 3))[
            :, None
        ]

    found = moments_of(spec, ["M"], "ssa")
    assert found.mean == pytest.approx(law([2.0]), abs=0.02)


def test_paths_are_the_same_on_any_threads_and_with_any_stops():
    spec = births(changes={"features.of": ["M"]})
    every = charsens.simulate(spec, 3000, follow=True, threads=1).columns
    last = charsens.simulate(spec, 3000, times=[6], follow=True, threads=2).columns
    assert np.array_equal(every["M"][every["time"] == 6], last["M"])
    before = every["M"][every["time"] == 1]
    survival = np.cov(before, every["M"][every["time"] == 2])[0, 1] / before.var()
    assert survival == pytest.approx(np.exp(-0.5), abs=0.07)


def test_a_solve_is_the_same_whatever_was_solved_before():
    problem = build_problem(births(changes={"features.of": ["M"]}))
    where = (Batch(1, 0), first_resolution(problem.experiment), blank_targets(problem.experiment))
    first, other = problem.ensemble(), problem.ensemble()
    found = first.moments(np.array([4.0, 0.5]), *where)
    for rate in range(50, 300, 50):
        first.moments(np.array([rate, 0.5]), *where)
    with threads.limited(2):
        assert np.array_equal(other.moments(np.array([4.0, 0.5]), *where).jacobian, found.jacobian)


@ROUTES
@pytest.mark.parametrize(
    ("reactions", "first", "words"),
    [
        ({"-> M": "a*(2.5 - M)", "M ->": "0.1*M"}, 0, "rate of the reaction r1 is -2 .*M = 3"),
        ({"-> M": "1", "M ->": "a"}, 1, "reaction r2 takes M below 0"),
        ({"-> M": "1", "2 M ->": "a*M^2"}, 0, "reaction r2 takes M below 0.* M = 1"),
        ({"-> M": "a/M", "M ->": "M"}, 0, "rate of the reaction r1 is inf"),
        ({"-> M": "a"}, 2.5, "M has 2.5 molecules at the start"),
        ({"M -> 2 M": "a*M^2"}, 1, "M (to|has) [0-9,]+.*explodes"),
    ],
)
def test_faults_name_their_reaction(method, reactions, first, words):
    spec = network(
        reactions, {"M": first}, {"a": 4.0}, {"solver.method": method, "features.of": ["M"]}
    )
    with pytest.raises(charsens.ComputationError, match=words):
        charsens.simulate(spec, 100)


@ROUTES
def test_a_count_that_only_grows_has_no_rest(method):
    changes = {"solver.method": method, "model.steady_state": {}, "features.of": ["M"]}
    with pytest.raises(charsens.ComputationError, match=r"never settles|too large"):
        charsens.simulate(network({"-> M": "a"}, {"M": 0}, {"a": 4.0}, changes), 100)


@pytest.mark.parametrize(
    ("spec", "method"),
    [
        (births(), "fsp"),
        (births(a=1e7), "ssa"),
        (births("a*size", {"random.size": "gamma(5, 0.2)"}), "ssa"),
        (births(changes={"observables.M": "M + normal(0, 1)"}), "ssa"),
        (births(changes={"observables.M": "gain*M"}, gain=2.0), "ssa"),
        (births(changes={"solver.method": "ssa"}), "ssa"),
    ],
)
def test_the_route_is_chosen(spec, method):
    assert build_problem(spec.changed({"features.of": ["M"]})).experiment.method == method


def test_the_route_allows_for_counts_far_above_those_of_the_start():
    reactions = {"-> A": "a", "A -> B": "A", "B -> M": "B", "M ->": "M"}
    spec = network(reactions, dict.fromkeys("ABM", 0), {"a": 0.2})
    for count, method in ((3, "fsp"), (600, "ssa")):
        rows = {"time": [1, 1, 2, 2], "M": [0, 1, 2, count]}
        assert build_problem(spec, rows).experiment.method == method


def test_a_list_that_cannot_be_made_is_refused():
    changes = {"random.size": "gamma(5, 0.2)", "solver.method": "fsp", "features.of": ["M"]}
    with pytest.raises(charsens.InputError, match="steers the reactions"):
        build_problem(births("a*size", changes))
