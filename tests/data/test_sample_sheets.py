"""Many files, and what a sheet or the spec says of each."""

from pathlib import Path

import pytest

from charsens import InputError
from charsens.objective.reading import build_problem
from tests.data.saving import MODEL, dataset, float_fcs, listing
from tests.helpers import spec_from

SHEET = """File,Time,dose,day,strain,blank
tubes/a.fcs,30 min,0,007,wt,1
tubes\\b.fcs,30 min,0,7,wt,2
tubes/c.fcs,1 h,0,007,wt,3
tubes/d.fcs,1 h,0,7,ko,4
"""


def from_sheet(text=SHEET, **data):
    Path("lab/tubes").mkdir(parents=True, exist_ok=True)
    for number, name in enumerate("abcd", 1):
        Path(f"lab/tubes/{name}.fcs").write_bytes(
            float_fcs({"Time": [5, 6], "x": [10 * number, 11 * number]})
        )
    Path("lab/sheet.csv").write_text(text)
    return dataset(**{"samples": "lab/sheet.csv", "time_unit": "h", **data})


def groups(data):
    return [snapshot.groups.tolist() for snapshot in data.snapshots]


def test_a_sheet_gives_each_file_its_time_conditions_and_group():
    data = from_sheet(conditions=["dose"], group="day")
    assert listing(data) == {0.5: [10, 11, 20, 22], 1: [30, 33, 40, 44]}
    assert groups(data) == [[0, 0, 1, 1]] * 2
    entries = zip("abcd", [0.5, 0.5, 1, 1], ["x", 2, "x", 2])
    listed = [
        {"file": f"lab/tubes/{n}.fcs", "time": t, "group": g, "conditions": {"dose": 0}}
        for n, t, g in entries
    ]
    assert groups(dataset(snapshots=listed)) == groups(data)
    moved = spec_from(MODEL, {"data": {"samples": "gone/sheet.csv", "time_unit": "h"}}).changed(
        data="lab"
    )
    assert listing(build_problem(moved).data) == listing(data)


def test_files_are_replicates_unless_the_spec_says_otherwise_or_a_snapshot_has_only_one():
    assert groups(from_sheet()) == [[0, 0, 1, 1], [2, 2, 3, 3]]
    assert (
        from_sheet(group="").report.groups
        is from_sheet(where="strain == 'wt'").report.groups
        is None
    )


def test_filters_and_formulas_read_the_sheets_columns():
    data = from_sheet(where="strain != 'ko'", derive={"x": "x - blank"})
    assert listing(data) == {0.5: [9, 10, 18, 20], 1: [27, 30]}


def test_a_gate_on_the_time_channel_is_not_taken_for_one_on_the_sheets_times():
    assert listing(from_sheet(SHEET.replace("Time", "time"), where="Time > 5 and time < 1")) == {
        0.5: [11, 22]
    }
    with pytest.raises(InputError, match="both have a column 'Time'"):
        from_sheet(where="Time > 5")


@pytest.mark.parametrize(
    ("text", "data", "message"),
    [
        (SHEET.replace("c.fcs", "e.fcs"), {}, "line 4: there is no file"),
        (SHEET.replace("c.fcs", "a.fcs"), {}, "line 4 lists tubes/a.fcs again"),
        (SHEET.replace("1 h", "", 1), {}, "line 4 has no Time"),
        (SHEET.replace("Time", "when"), {}, "no column 'time'"),
        (SHEET, {"where": "strain != 'KO'"}, "Did you mean 'ko'"),
        (SHEET, {"where": "blank > 9"}, "keeps no file"),
    ],
    ids=range(6),
)
def test_a_slip_in_a_sheet_is_refused_with_its_line(text, data, message):
    with pytest.raises(InputError, match=message):
        from_sheet(text, **data)
