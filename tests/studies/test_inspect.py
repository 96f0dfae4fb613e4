"""From a file that nobody has described to a spec that fits it."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import charsens
from tests.data.saving import float_fcs
from tests.helpers import estimates

TIMES = np.array([0.5, 1, 2, 4])
VALUES = np.round(
    2 + np.random.default_rng(0).normal(10, 1, (4, 40)) * np.exp(-0.7 * TIMES[:, None]), 2
)
LONG = pd.DataFrame(
    {"Mouse": np.tile([f"{n:03}" for n in range(40)], 4), "Time (h)": np.repeat(TIMES, 40)}
)
ODD_NAME = '[red]"GFP" = 1\\'
FILES = {
    "long": "Run 3\n\n"
    + LONG.assign(**{ODD_NAME: VALUES.ravel()}).to_csv(sep=";", decimal=",", index=False),
    "times": pd.DataFrame(VALUES.T, columns=["30 min", "1 h", "2 h", "4 h"]).to_csv(index=False),
    "wells": pd.DataFrame(
        VALUES, pd.Index(["0:30:00", "1:00:00", "2:00:00", "4:00:00"], name="Time")
    )
    .add_prefix("A")
    .to_csv(),
}


@pytest.mark.parametrize("form", FILES)
@pytest.mark.slow
def test_a_new_spec_fits_its_file_as_it_stands(form, cli):
    Path("rows.csv").write_text(FILES[form])
    assert cli("new", "specs/first", "--data", "rows.csv").status == 0
    summary = cli("fit", "specs/first.toml", "--json").json
    assert summary["data"]["rows"] == 160
    assert next(iter(summary["parameters"].values()))["estimate"] == pytest.approx(0.7, rel=0.1)


def test_inspect_tells_each_columns_kind_and_shows_text_as_it_is(cli):
    Path("rows.csv").write_text(FILES["long"] + "040;4;<2\nMean;;3\n")
    found = charsens.inspect("rows.csv")
    assert found == cli("inspect", "rows.csv", "--json").json
    assert [(c["kind"], c["distinct"]) for c in found["columns"][:2]] == [
        ("labels", 41),
        ("numbers", 4),
    ]
    assert (found["rows"], found["columns"][0]["examples"][1], found["columns"][2]["below"]) == (
        161,
        "001",
        2,
    )
    shown = cli("inspect", "rows.csv").out
    assert ODD_NAME in shown
    assert tomllib.loads(shown[shown.index("[data]") :])["data"] == {
        "file": "rows.csv",
        "time": "Time (h)",
        "group": "Mouse",
        "columns": {"red_GFP_1": ODD_NAME},
        "censor": {"red_GFP_1": [2, np.inf]},
    }


@pytest.mark.slow
def test_a_folder_of_tubes_gets_a_sample_sheet(cli):
    Path("tubes").mkdir()
    for name, values in zip(["=a 30min", "a_1h", "a_2h", "a_4h"], VALUES):
        channels = {"FSC-A": values * 0 + 5, "FL1-A": values + 1, "FL2-A": values * 0 + 4}
        Path(f"tubes/{name}.fcs").write_bytes(
            float_fcs(channels, _P2S="CD4", SPILL="2,FL1-A,FL2-A,1,0,0.25,1")
        )
    assert "Check the times in first_samples.csv" in cli("new", "first", "--data", "tubes").out
    summary = cli("fit", "first.toml", "--json").json
    rate, inflow = estimates(summary)[:2]
    assert inflow / rate == pytest.approx(2, rel=0.05)
    assert cli("new", "second", "--data", "first_samples.csv").status == 0
    assert cli("new", "first", "--data", "tubes").status == cli("inspect", "tubes").status == 2


@pytest.mark.parametrize(
    ("name", "rows", "key"),
    [
        ("tumour/lung_vol_data.txt", 188, "group"),
        ("ngf/cells.csv", 75_926, "columns"),
        ("cd8/t1min.csv", None, "snapshots"),
        ("fcs/flowio_G11.fcs", 5785, "columns"),
    ],
)
def test_public_files_are_described(name, rows, key, shared):
    found = charsens.inspect(path := shared / "data" / name)
    assert found["rows"] == (rows or len(path.read_text().split()))
    assert key in found["data"]


@pytest.mark.parametrize(
    ("text", "data"),
    [
        ("time,x,y,z\n0,1.5,,\n0,2.5,,\n1,3.5,,\n", {"columns": {"x": "x"}}),
        ("Study day,101,102,103\n0,50,51,52\n3,70,71,72\n", {"time": "Study day", "wide": "x"}),
        ("T,timepoint\n1,0\n2,0\n4,1\n", {"time": "timepoint", "columns": {"T": "T"}}),
        (
            "TABLE NO.  1\nTIME DV MDV WT\n0 0 1 70\n1 5 0 70\n1 6 0 80\n",
            {"time": "TIME", "where": "`MDV` == 0", "columns": {"DV": "DV"}},
        ),
    ],
    ids=range(4),
)
def test_the_header_and_the_columns_parts_are_guessed(text, data):
    Path("rows.csv").write_text(text)
    assert charsens.inspect("rows.csv")["data"] == {"file": "rows.csv", **data}
