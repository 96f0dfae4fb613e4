"""Data as labs really have them."""

from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import charsens
from charsens import InputError, limits
from charsens.objective.reading import build_problem
from tests.benchmarks.coverage import DECAY, decay_rows
from tests.helpers import codes, estimates, fit_summary, spec_from

ROWS = pd.DataFrame(decay_rows(np.random.default_rng(0), sizes=[30] * 5)).round(5)
CLEAN = ROWS.to_csv(index=False, lineterminator="\n")
TWO = """
model.equations = { x = "-k*x", y = "k*x" }
parameters = { k.start = 0.3, m.start = 1 }
initial = { x = "normal(m, 0.5)", y = "normal(0, 0.1)" }
"""


def read(content, changes=None, name="rows.csv", spec=DECAY):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return build_problem(spec_from(spec, {"data.file": name, **(changes or {})}))


def same_data(problem):
    return problem.fingerprint() == build_problem(spec_from(DECAY), ROWS).fingerprint()


def two_states(count=400):
    generator, time = np.random.default_rng(1), np.repeat([0.5, 1, 2], count)
    start = generator.normal(2, 0.5, len(time))
    x = start * np.exp(-0.5 * time)
    return pd.DataFrame(
        {"time": time, "x": x, "y": start - x + generator.normal(0, 0.1, len(time))}
    )


SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
FORMS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "Windows-1252": ("Größe in µm\n" + CLEAN).encode("cp1252"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "decimal commas": SEMICOLONS,
    "quoted decimal commas": "\n".join(
        ",".join(f'"{cell}"' for cell in line.split(";")) for line in SEMICOLONS.splitlines()
    ),
    "title": 'Run 3, x against time, 5" dish\n\n' + CLEAN,
    "separator hint": "sep=;\n" + SEMICOLONS,
    "blank rows": CLEAN.replace("\n", "\n\n,\n  \n", 3) + ",\n\n",
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "header spelling": CLEAN.replace("time,x", " Time , X "),
    "row numbers": ROWS.to_csv(),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_table_reads_the_same_however_it_was_saved(form):
    assert same_data(read(FORMS[form]))


def test_the_comparison_of_tables_sees_one_changed_digit():
    assert not same_data(read(CLEAN[:-1] + "1\n"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_spec_reads_the_same_however_it_was_saved(encoding):
    Path("spec.toml").write_bytes(("# größe" + DECAY).replace("\n", "\r\n").encode(encoding))
    assert charsens.load("spec.toml").tables == spec_from(DECAY).tables


@settings(max_examples=60)
@given(
    st.lists(
        st.floats(-1e9, 1e9).map(lambda value: float(f"{value:.6e}")), min_size=2, max_size=20
    ),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("\t", "."), ("|", "."), (" ", ".")]),
    st.sampled_from(["utf-8", "utf-16", "cp1252"]),
)
def test_numbers_survive_any_dialect(values, dialect, encoding):
    lines = [("time", "x"), *(("1", f"{value:.6e}".replace(".", dialect[1])) for value in values)]
    problem = read("\n".join(map(dialect[0].join, lines)).encode(encoding))
    np.testing.assert_allclose(problem.data.snapshots[0].values[0], values, rtol=1e-15, atol=1e-300)


@settings(max_examples=150)
@given(
    st.binary(max_size=60)
    | st.text('time,x;\t\n\r"0123.-e NA', max_size=60).map(lambda text: f"time,x\n{text}".encode())
)
def test_any_bytes_give_data_or_an_input_error(content):
    try:
        assert read(content).data.report.rows > 0
    except InputError as error:
        assert str(error).startswith("test.toml: ")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,x\n1,2\n\n1,12..5\n", r"line 4, column 'x': '12\.\.5' is not a number"),
        ("Title\ntime,x\n1,<LOD\n", "line 3, column 'x': '<LOD'"),
        ("time,x\n1,inf\n", "line 2, column 'x'"),
        ("time,size\n1,2\n", "no column for x.*'time', 'size'"),
        ("day,x\n1,2\n", "no column 'time'.*'day', 'x'.*data.time"),
        ("time,x,x\n1,2,3\n", "columns 2 and 3 are both called 'x'"),
        ("time,x\n1,2,5\n", "line 2 has more cells"),
        ("time,x,note\n1,2,a\n3,b\n", "line 3 has 2 of 3 cells"),
        ("time\tx\n1\t1,234\n", "line 2: '1,234' may hold a decimal mark or a thousands separator"),
        ("time;x\n1;1,5\n1;1.234\n", "line 3, column 'x'.*thousands"),
        ('time,x\n1,"2\n1,3\n', "quotation mark"),
        ("mouse,time,x\na,1,2\nb,1,3\nTotal,2,5\n", "line 4: the row 'Total' looks like a summary"),
        ("time,x\n", "no rows"),
        ("", "empty"),
        ("|", "no line names any column"),
        ("time,x\n-1,2\n", "before the model starts"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_cause(content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_the_spec_can_settle_a_doubt_or_drop_a_flagged_row():
    assert read("time\tx\n1\t1,234\n", {"data.decimal": ","}).data.snapshots[
        0
    ].values.item() == pytest.approx(1.234)
    assert same_data(read(CLEAN + "1,<LOD\n", {"data.where": "x != '<LOD'"}))


@pytest.mark.parametrize(
    ("where", "message"), [("mouse != 'M1'", "Did you mean 'm1'"), ("mouse == m1", "'quotes'")]
)
def test_slips_in_a_filter_are_caught(where, message):
    with pytest.raises(InputError, match=message):
        read("mouse,time,x\nm1,1,2\nm2,1,3\n", {"data.where": where})


def test_a_damaged_label_does_not_become_a_new_group():
    content = "\ufeffmouse,time,x\nZoë,1,2\nAl,1,2\n".encode() + b"Zo\xeb,1,3\n"
    with pytest.raises(InputError, match=r"line 4.*damaged"):
        read(content, {"data.group": "mouse"})


def test_sizes_past_the_limits_are_refused(monkeypatch):
    with pytest.raises(InputError, match="round"):
        build_problem(spec_from(DECAY), {"time": np.arange(200_000.0), "x": np.ones(200_000)})
    for limit in ("ROWS", "FILE_BYTES"):
        monkeypatch.setattr(limits, limit, 20)
        with pytest.raises(InputError, match=r"limit.*subsample"):
            read(CLEAN)


def test_workbooks_arrays_and_frames_read_the_same():
    with pd.ExcelWriter("rows.xlsx") as book:
        pd.DataFrame({"notes": ["none"]}).to_excel(book, sheet_name="About")
        ROWS.to_excel(book, sheet_name="Data", startrow=2, startcol=1, index=False)
    np.save("plain.npy", ROWS.to_numpy())
    np.save("named.npy", ROWS.to_records(index=False))
    listed = {"data.columns": ["time", "x"]}
    for file, changes in (
        ("rows.xlsx", {}),
        ("rows.xlsx", {"data.sheet": "Data"}),
        ("plain.npy", listed),
        ("named.npy", {}),
    ):
        assert same_data(build_problem(spec_from(DECAY, {"data.file": file, **changes})))
    assert same_data(read(CLEAN.partition("\n")[2], listed))
    assert same_data(read(ROWS[["x", "time"]].to_csv(index=False), listed))
    assert same_data(build_problem(spec_from(DECAY, listed), ROWS.to_numpy()))


def test_a_workbook_with_two_likely_sheets_is_not_guessed_at():
    with pd.ExcelWriter("rows.xlsx") as book:
        for sheet in ("Monday", "Tuesday"):
            ROWS.to_excel(book, sheet_name=sheet)
    with pytest.raises(InputError, match="'Monday', 'Tuesday'"):
        build_problem(spec_from(DECAY, {"data.file": "rows.xlsx"}))


@pytest.mark.parametrize("name", ["rows.xlsx", "rows.fcs", "rows.npy"])
def test_a_damaged_binary_file_is_an_input_error(name):
    with pytest.raises(InputError, match="not a readable"):
        read(CLEAN, name=name)


def test_fcs_channels_answer_to_their_name_or_label_and_are_scaled_by_their_gain():
    import flowio

    events = np.random.default_rng(0).uniform(1, 9, (50, 2)).astype(np.float32)
    with Path("cells.fcs").open("wb") as file:
        flowio.create_fcs(file, events.ravel(), ["FL1-A", "FL2-A"], ["CD4", "CD8"], {"p2g": "2"})
    changes = {
        "data.snapshots": [{"time": 1, "file": "cells.fcs"}],
        "data.columns": {"x": "FL1-A", "y": "CD8"},
    }
    np.testing.assert_allclose(
        build_problem(spec_from(TWO, changes)).data.snapshots[0].values.T, events / [1, 2]
    )


def test_missing_cells_are_left_out_of_the_features_that_need_them_and_counted():
    text = "time,x,y\n1,1,10\n1,2,\n1,NA,30\n1,5,NaN\n1,4,20\n,1,1\n1,,\n"
    run = charsens.fit(
        read(text, {"features.expressions": ["x", "y", "x*y"]}, spec=TWO).spec, store=False
    )
    np.testing.assert_allclose(run.record["targets"]["values"], [[3, 20, 45]])
    assert (
        "2 of 7 rows were skipped for empty cells, and 3 empty cells"
        in run.summary()["warnings"][0]["message"]
    )
    assert codes(run.summary())[0] == "rows-skipped"


@pytest.mark.parametrize("weights", ["identity", "diagonal", "optimal"])
def test_observables_may_come_in_separate_files_at_separate_times(weights):
    rows, snapshots = two_states(), []
    for name, time in (("x", 0.5), ("y", 1), ("x", 2), ("y", 2)):
        rows.loc[rows.time == time, [name]].to_csv(f"{name}{time}.csv", index=False)
        snapshots.append({"time": time, "file": f"{name}{time}.csv"})
    summary = fit_summary(spec_from(TWO, {"data.snapshots": snapshots, "fit.weights": weights}))
    np.testing.assert_allclose(estimates(summary), [0.5, 2], rtol=0.05)
    assert (codes(summary), summary["wasserstein"]["y"][0]) == ([], None)


def test_negative_measurements_are_kept_unless_a_feature_cannot_take_them():
    text = "time,x\n1,-1\n1,-2\n1,0\n1,3\n"
    assert read(text).data.report.rows == 4
    with pytest.raises(InputError, match=r"log\(x\) is not defined for 3 rows.*where"):
        read(text, {"features.of": ["log(x)"]})


def test_times_that_differ_by_rounding_are_one_snapshot():
    assert read(
        "time,x\n0.3,1\n0.30000000000000004,2\n0.3001,2\n"
    ).data.report.rows_per_snapshot == [2, 1]


def test_a_table_of_moments_gives_the_weighted_least_squares_answer():
    Path("moments.csv").write_text(
        "time,feature,value,se\n1,x,1.0,0.1\n2,x,1.3,0.2\n3,x,,\n2,y^2,0.01,1\n"
    )
    changes = {"data.moments": "moments.csv", "parameters.k": 0}
    summary = fit_summary(spec_from(TWO, changes))
    entry = summary["parameters"]["m"]
    assert (entry["estimate"], entry["se"]) == pytest.approx((1.06, 125**-0.5), rel=1e-3)
    assert codes(summary) == ["rows-skipped"]
    Path("moments.csv").write_text("time,feature,value\n1,x,1.0\n2,x,1.3\n")
    summary = fit_summary(spec_from(TWO, changes))
    assert (summary["parameters"]["m"]["se"], codes(summary)) == (
        pytest.approx(0.15, rel=1e-3),
        ["no-standard-errors"],
    )


@pytest.mark.parametrize(
    ("cells", "conditions", "doubted"),
    [((3, 30), [], True), ((30, 30), [], False), (("", "many"), [], False), ((3, 3), ["N"], False)],
)
def test_a_table_of_moments_from_a_few_rows_is_sent_to_a_summary(cells, conditions, doubted):
    lines = "time,feature,value,se,N\n1,x,1.0,0.1,{}\n2,x,1.3,0.2,{}\n".format(*cells)
    Path("moments.csv").write_text(lines)
    changes = {"data.moments": "moments.csv", "data.conditions": conditions, "parameters.k": 0}
    warnings = fit_summary(spec_from(TWO, changes))["warnings"]
    assert any("data.summary" in own["remedy"] for own in warnings) == doubted


def test_labels_stay_text(cli):
    label = r"=[red]$\x$"
    ROWS.rename(columns={"x": label}).to_csv("rows.csv", index=False)
    Path("[red].toml").write_text(f"data = {{ file = 'rows.csv', columns.x = '{label}' }}{DECAY}")
    assert label in cli("fit", "[red].toml", "--out", "[bold]").out
    assert "[bold]" in cli("runs", ".").out
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        assert cli("plot", "[bold]", "--format", "svg").status == 0
    assert f">{label}</text>" in Path("[bold]/marginals.svg").read_text()
    cli("simulate", "[bold]", "-o", "again.csv")
    assert Path("again.csv").read_text().startswith(f"time,'{label}\n")
    assert cli("fit", "[red].toml", "--data", "again.csv").status == 0
