"""[model.reactions]: what is read, what is refused, and the two smooth kinetics."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import charsens
from charsens.objective.reading import build_problem
from charsens.spec.reactions import parse_change
from tests.counts import TIMES, births, level, network
from tests.helpers import solve

SIDES = st.lists(
    st.tuples(st.integers(1, 20), st.sampled_from(["A", "e1", "mRNA", "β"])), max_size=3
)


@given(SIDES, SIDES, st.sampled_from([" ", "", "*", " * "]))
def test_a_change_is_products_less_reactants(used, made, joint):
    text = " -> ".join(" + ".join(f"{n}{joint}{name}" for n, name in side) for side in (used, made))
    net = {name: 0 for _, name in used + made}
    for sign, side in ((-1, used), (1, made)):
        for count, name in side:
            net[name] += sign * count
    if any(net.values()):
        assert parse_change(text, "r") == net
    else:
        with pytest.raises(charsens.InputError, match="changes no species"):
            parse_change(text, "r")


@given(st.text("AB 2+->*<.∅", max_size=12))
def test_any_text_is_read_or_refused(text):
    try:
        assert any(parse_change(text, "r").values())
    except charsens.InputError as error:
        assert str(error).startswith("r.change = ")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"model.reactions.r1.change": "A <-> M"}, "one direction"),
        ({"model.reactions.r1.change": "M"}, "needs one arrow"),
        ({"model.reactions.r1.change": "-> 1.5 M"}, "'1.5 M' should be a species"),
        ({"model.reactions.r1.change": "-> a"}, "'a' is declared as a state and again"),
        ({"model.reactions.r1.change": "-> N"}, "initial.N is missing"),
        ({"model.reactions.r1.rate": "b"}, "model.reactions.r1.rate = 'b'"),
        ({"model.reactions.r1.rat": "a"}, "Did you mean .?rate"),
        ({"model.equations.M": "1"}, "its equation comes from the reactions"),
        ({"model.volume": 10}, 'is for model.kinetics = "langevin"'),
        ({"model.noise.M": "1"}, "cannot be combined with .model.noise."),
        ({"solver.dt": 0.1}, "remove solver.dt"),
        ({"model.kinetics": "ode", "solver.method": "ssa"}, 'is for model.kinetics = "discrete"'),
        ({"doses": [{"time": 1, "state": "M", "amount": 3, "duration": 1}]}, "an infusion"),
    ],
)
def test_refusals(changes, words):
    with pytest.raises(charsens.InputError, match=words):
        build_problem(births(changes={"features.of": ["M"]} | changes))


def test_rate_equations_with_a_catalyst_and_another_state():
    changes = {
        "model.kinetics": "ode",
        "model.equations.x": "A",
        "features.expressions": ["B", "x"],
    }
    first = {"A": 3, "B": 0, "E": 2, "x": 0}
    spec = network({"2 A + E -> B + E": "k*E*A^2"}, first, {"k": 0.1}, changes)
    t = np.array(TIMES)
    exact = np.column_stack([(3 - 3 / (1 + 1.2 * t)) / 2, np.log(1 + 1.2 * t) / 0.4])
    assert solve(spec, 1, 0.01).mean == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize("volume", [1, 4])
def test_langevins_variance_is_the_mean_over_the_volume(volume):
    changes = {"model.kinetics": "langevin", "initial.M": 400, "features.of": ["M"]}
    spec = births(changes=changes | ({"model.volume": volume} if volume > 1 else {}), a=200.0)
    rows = charsens.simulate(spec, 8000, times=[2]).columns["M"]
    expected = level(2, 200) + 400 * np.exp(-1) * (1 - np.exp(-1))
    assert rows.var() == pytest.approx(expected / volume, rel=0.06)
