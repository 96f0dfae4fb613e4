import numpy as np
import pytest
from scipy import stats

import charsens
from tests.benchmarks import imperfect
from tests.helpers import fit_summary, spec_from
from tests.inference import lines


def derived(expressions, changes=None, data=None):
    return lines.fit((changes or {}) | {"derived": expressions}, data).summary()["derived"]


def test_a_sum_has_the_error_of_least_squares():
    found = derived({"late": "a + 5*b", "twice": "2*late", "fixed": "log(2)"})
    (estimate, covariance), weights = lines.least_squares(lines.rows()), np.array([1, 5])
    centre, error = weights @ estimate, np.sqrt(weights @ covariance @ weights)
    assert found["late"]["se"] == pytest.approx(error, rel=0.02)
    expected = centre + 1.96 * error * np.array([-1, 1])
    assert found["late"]["interval"] == pytest.approx(expected, abs=0.05 * error)
    assert found["twice"]["interval"] == pytest.approx(2 * expected, abs=0.1 * error)
    assert found["fixed"]["interval"] == pytest.approx([np.log(2)] * 2)


def test_a_function_of_one_parameter_maps_its_interval():
    summary = lines.fit({"derived": {"doubling": "log(2)/b"}}, lines.rows(count=20)).summary()
    mapped = np.log(2) / np.array(summary["parameters"]["b"]["interval"][::-1])
    assert summary["derived"]["doubling"]["interval"] == pytest.approx(mapped)


def test_a_ratio_whose_divisor_may_be_zero_has_no_interval():
    found = derived({"wait": "a/b", "share": "b/a"}, data=lines.rows(slope=0))
    assert found["wait"]["interval"] is None and found["share"]["interval"]


def test_a_determined_combination_of_free_parameters_has_its_interval():
    found = derived({"slope": "b*c", "ratio": "b/c"}, lines.PRODUCT)
    estimate, covariance = lines.least_squares(lines.rows())
    error = np.sqrt(covariance[1, 1])
    expected = estimate[1] + 1.96 * error * np.array([-1, 1])
    assert found["slope"]["interval"] == pytest.approx(expected, abs=0.1 * error)
    assert found["ratio"]["interval"] is None


def test_it_spans_optima_that_tie():
    found = derived({"same": "(b - 3)^2", "other": "a + b"}, lines.TWO_OPTIMA)
    assert np.ptp(found["same"]["interval"]) < 0.12
    low, high = found["other"]["interval"]
    assert low < 5 - np.sqrt(0.5) and 5 + np.sqrt(0.5) < high


def test_there_is_one_for_each_label():
    slow, fast = lines.rows(0.5), lines.rows(2)
    data = {name: np.r_[slow[name], fast[name]] for name in slow}
    data["line"] = np.repeat(["slow", "fast"], len(slow["x"]))
    found = derived({"wait": "1/b"}, {"parameters.b.by": "line"}, data)
    assert found["wait[slow]"]["interval"][0] < 2 < found["wait[slow]"]["interval"][1]
    assert found["wait[fast]"]["interval"][0] < 0.5 < found["wait[fast]"]["interval"][1]


def test_the_text_and_the_page_show_it(cli):
    lines.fit({"derived": {"late": "a + 5*b"}}, out="run")
    assert "late" in cli("show", "run").out
    with open(charsens.report("run")["file"], encoding="utf-8") as page:
        assert "late" in page.read()


@pytest.mark.parametrize(
    ("expressions", "words"),
    [
        ({"d": "2*x"}, "derived.d reads x, which is no parameter"),
        ({"d": "b*t"}, "derived.d reads t"),
        ({"b": "2*a"}, "derived.b: that is a parameter's name"),
        ({"d": "e", "e": "d"}, "derived"),
        ({"d": "normal(a, 1)"}, "derived.d"),
        ({"d": "bb"}, "derived.d"),
    ],
)
def test_a_bad_entry_is_named(expressions, words):
    with pytest.raises(charsens.InputError, match=words):
        charsens.fit(spec_from(lines.LINE, {"derived": expressions}), lines.rows(), store=False)


def test_a_ratio_from_five_rows_in_a_snapshot_has_fiellers_interval():
    """Its ends are the times at which the regression line's own band touches 0."""
    rows = imperfect.tubes(np.random.default_rng([31, 9001]), 5, 0, imperfect.TIMES[:5])
    line, covariance = np.polyfit(rows["time"], np.log(rows["x"]), 1, cov=True)
    form = np.outer(line, line) - stats.t.ppf(0.975, 23) ** 2 * covariance
    ends = np.sort(np.roots([form[0, 0], 2 * form[0, 1], form[1, 1]]))
    spec = spec_from(imperfect.FEW_ROWS, {"derived.lifetime": "m/k"})
    found = fit_summary(spec, rows)["derived"]["lifetime"]["interval"]
    assert np.ptp(found) == pytest.approx(np.ptp(ends), rel=0.05)
