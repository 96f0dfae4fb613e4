"""Quick checks that the intervals hold where the solver works hardest.

`make coverage` is the full study.
"""

from functools import partial

import numpy as np
import pytest

from tests.benchmarks import lorenz
from tests.benchmarks.coverage import MIXTURE, NOISY, Study, mixed_rows, noisy_rows, run_study

QUICK = '\n[fit]\nparticles = {}\nsearch = "local"\n'
SAMPLING_ALONE = 'discrepancy = "none"\n'  # or the misses would widen a wrong variant's intervals
ONE_PARAMETER = lorenz.SPEC.replace("{ start = 2.8, truth = 2.7, min = 0 }", "2.7")
STUDIES = {
    "sde": (Study(NOISY + QUICK.format(2048), noisy_rows), 24),
    "mixture": (Study(MIXTURE + QUICK.format(2048), mixed_rows), 24),
    "chaos": (
        Study(ONE_PARAMETER + QUICK.format(4096), partial(lorenz.rows, times=(6.0,), count=300)),
        10,
    ),
}


def holds(study, count):
    """A true 95% passes with near certainty. In chaos some intervals are withheld, by design."""
    coverage, _, given, _ = run_study(study, count)
    return given.min() >= 0.6 and np.mean(list(coverage.values()) / given) >= 0.8


@pytest.mark.parametrize("name", STUDIES)
@pytest.mark.slow
def test_intervals_cover(name):
    assert holds(*STUDIES[name])


@pytest.mark.parametrize("name", ["sde", "mixture"])
def test_intervals_that_count_each_row_sixteen_times_do_not(name):
    study, _ = STUDIES[name]

    def repeated(generator):
        return {key: np.repeat(column[::4], 16) for key, column in study.draw(generator).items()}

    assert not holds(Study(study.spec + SAMPLING_ALONE, repeated), 8)


@pytest.mark.slow
def test_intervals_in_chaos_do_not_cover_for_rows_of_another_flow():
    """The ensemble's noise sets their width there, so repeated rows would not shorten them."""
    study, _ = STUDIES["chaos"]
    assert not holds(study._replace(draw=partial(study.draw, rho=35.0)), 8)
