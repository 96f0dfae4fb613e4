import json
from dataclasses import FrozenInstanceError

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import charsens
from charsens.results.evidence import ErrorBar
from charsens.results.fit import Estimate
from charsens.results.sweep import SweepRow
from charsens.results.views import as_json, as_plain, as_record, from_view
from tests.helpers import example

NUMBERS = st.none() | st.floats(allow_nan=False, allow_infinity=False)
BARS = st.builds(ErrorBar, NUMBERS, st.none() | st.lists(st.floats(-9, 9), min_size=2, max_size=2))


@given(st.builds(Estimate, st.floats(-9, 9), BARS, NUMBERS, NUMBERS, st.none() | BARS))
def test_json_gives_back_the_value(estimate):
    view = json.loads(as_json(estimate))
    assert from_view(Estimate, view) == estimate
    assert ("sandwich" in view) == (estimate.sandwich is not None)


def test_a_varied_key_is_not_taken_for_a_standard_error():
    row = SweepRow("fits/0001", {"parameters.se": 2}, "converged", estimates={"k": 1.0}, errors={"k": None})
    assert SweepRow.from_view(as_plain(row)) == row


def test_a_typed_result_is_frozen_and_holds_the_whole_record():
    rows = charsens.simulate(example("starter"), 50).columns
    run = charsens.fit(example("starter", {"fit": {"particles": 256, "starts": 2, "bootstrap": 10}}), rows, out="run")
    result = charsens.open_run("run").result
    np.testing.assert_equal(as_record(result) | {"kind": "fit", "format_version": 2}, run.record)
    with pytest.raises(FrozenInstanceError):
        result.summary.loss = 0
