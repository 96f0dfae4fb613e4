import numpy as np
import pytest

import charsens
from charsens.expressions.graph import evaluate, symbol
from charsens.objective.reading import build_problem
from tests.helpers import solve
from tests.sbml.writing import File, decay, paths, spec_of

T = np.array([0.5, 2.0])


def moments(file, volume):
    text = f'[features]\nexpressions = ["A", "A^2"]\n[data]\ntimes = {T.tolist()}'
    found = solve(spec_of(file, text, model=f"volume = {volume}"), particles=2**14, dt=0.02)
    return found.mean[:, 0], found.variance[:, 0]


def test_birth_and_death():
    """Survivors are binomial and newcomers Poisson, and a linear Langevin equation has the same two
    moments.
    """
    mean, variance = moments(decay(size=2.0).reaction("birth", "", "A", "3*cell"), 50)
    left = np.exp(-0.5 * T)
    assert mean == pytest.approx(2 * left + 6 * (1 - left), rel=1e-3)
    assert variance == pytest.approx((2 * left + 6) * (1 - left) / (2 * 50), rel=0.01)


@pytest.mark.parametrize("reversible", [True, False])
def test_a_conversion_has_the_noise_of_both_directions_however_it_is_marked(reversible):
    file = (
        File()
        .species("A", 3.0)
        .species("B", 0.0)
        .reaction("swap", "A", "B", "cell*(A - B/2)", Reversible=reversible)
    )
    mean, variance = moments(file, 200)
    share = (1 + 2 * np.exp(-1.5 * T)) / 3
    assert mean == pytest.approx(3 * share, rel=1e-3)
    assert variance == pytest.approx(3 * share * (1 - share) / 200, rel=0.01)


@pytest.mark.parametrize(
    ("law", "gross"),
    [
        ("k*A", 1.0),
        ("k*(5 - A) - 2*A", 5.5),
        ("(1 - k)*A", 1.0),
        ("3*A/(1 + A)*(1 - A/8)", 2.5),
        ("-1*k*A + 4", 5.0),
        ("net*cell", 5.0),
        ("piecewise(3 - A, time < 9, 0)", 5.0),
    ],
)
def test_the_two_directions_are_found(law, gross):
    file = File().species("A", 2.0).parameter("k", 0.5).parameter("net", constant=False)
    file.add("AssignmentRule", Variable="net", Math="3 - A").reaction(
        "r", "", "A", law, Reversible=True
    )
    spec = spec_of(file, '[features]\nof = ["A"]\n[data]\ntimes = [1]', model="volume = 4")
    (column,) = build_problem(spec).experiment.population.noise.columns
    assert evaluate([column[symbol("A")]], {"A": 2.0, "the time": 0.0})[0] ** 2 == pytest.approx(
        gross / 4
    )


def test_the_volume_can_be_fitted():
    text = (
        "[parameters]\nsize = { start = 30, truth = 100, min = 1 }\n[features]\nof = "
        '["A"]\n[data]\ntimes = [1]'
    )
    spec = spec_of(decay(), text, {"fit.search": "local"}, 'volume = "size"')
    assert charsens.fit(spec, store=False).summary()["parameters"]["size"][
        "estimate"
    ] == pytest.approx(100, rel=0.1)


@pytest.mark.parametrize(
    ("file", "volume", "message"),
    [
        (
            decay().reaction("r", "A", "", "(A - 1)*(3 - A)", Reversible=True),
            9,
            "'r' has several differences",
        ),
        (decay(), 0, "should be positive"),
    ],
)
def test_refusals(file, volume, message):
    with pytest.raises(charsens.InputError, match=message):
        paths(file, [1], model=f"volume = {volume}")
