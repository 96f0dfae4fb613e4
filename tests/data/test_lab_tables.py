"""Each way in which a lab's table differs from a clean one: it reads the same, or is refused with
its cause.
"""

import bz2
import datetime
import gzip
import lzma
import zipfile
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest

import charsens
from charsens import InputError, limits
from charsens.data.formats import compressed
from tests.data.saving import MODEL, dataset, from_text, listing, write_h5ad
from tests.helpers import spec_from

WANTED = {0.5: [10, 11], 1.0: [7, 8], 2.0: [3, 4]}
BODY = "0.5,10\n0.5,11\n1,7\n1,8\n2,3\n2,4\n"
CLEAN = "time,x\n" + BODY
FRAME = pd.DataFrame(
    {"time": np.repeat(list(WANTED), 2), "x": np.concatenate(list(WANTED.values()))}
)
HOURS = {"time_unit": "h"}


def timed(*times, header="time"):
    return f"{header},x\n" + "".join(
        f'"{t}",{x}\n' for t, xs in zip(times, WANTED.values()) for x in xs
    )


def labelled(*labels):
    """The clean rows under the first label, and other values under the others."""
    rows = (
        f"{label},{t},{x + 50 * i}\n" for t, x in FRAME.to_numpy() for i, label in enumerate(labels)
    )
    return "kind,time,x\n" + "".join(rows)


SAME = {
    "leading zeros": (labelled("007", "07", "7"), {"where": "kind == '007'"}),
    "version numbers": (labelled("1.10", "1.1"), {"where": "kind == '1.10'"}),
    "whole numbers saved as floats": (labelled("7.0", "8.0"), {"where": "kind == '7'"}),
    "the label None": (labelled("None", "MEKi"), {"where": "kind != 'MEKi'"}),
    "the label NA": (labelled("NA", "ACh"), {"where": "kind == 'NA'"}),
    "a kind called total": (labelled("total", "a", "b"), {"where": "kind == 'total'"}),
    "a mouse called Max": (
        "id,time,x\n" + "".join(f"{n},{r}\n" for n, r in zip([*"abcde", "Max"], BODY.split())),
        {},
    ),
    "junk in dropped rows": (
        labelled("cell") + "junk,1,oops\n",
        {"where": "x > 0 and kind == 'cell'"},
    ),
    "footer": (labelled("a") + "Mean,,7.2\nSD,,3.1\nN,,6\n", {}),
    "footer in the time column": (CLEAN + "Average,7.2\n", {}),
    "a note of two lines": (
        'time,x,note\n0.5,10,"washed,\nfixed"\n' + BODY.replace("\n", ",\n")[8:],
        {},
    ),
    "units row": ("time,x\nh,a.u.\n" + BODY, {}),
    "units row, converted": ("time,x\n(min),(ng/mL)\n" + timed(30, 60, 120)[7:], HOURS),
    "units in the header": (
        timed(30, 60, 120, header="Time [min]").replace(",x", ",X (nM)"),
        HOURS,
    ),
    "hash header": ("#time,x\n" + BODY, {}),
    "numpy header": ("# made of time and x by hand\n# time x\n" + BODY.replace(",", " "), {}),
    "comments among rows": (
        CLEAN.replace("1,7", '# new plate, 5" wide, lot 7\n1,7') + "#end\n",
        {},
    ),
    "labels with a hash": (labelled("#1"), {}),
    "some labels with a hash": (labelled("#1", "ctrl"), {"where": "kind == '#1'"}),
    "R row names": (
        '"time" "x"\n'
        + "".join(f'"{n}" {r.replace(",", " ")}\n' for n, r in enumerate(BODY.split())),
        {},
    ),
    "unquoted row names": (
        "time,x\n" + "".join(f"cell{n},{r}\n" for n, r in enumerate(BODY.split())),
        {},
    ),
    "dot for missing": (CLEAN + "2,.\n", {}),
    "full-width digits": (CLEAN.replace("10", "１０").replace("0.5", "０．５"), {}),
    "clock": (timed("0:30:00", "01:00:00", "0 days 02:00:00"), HOURS),
    "clock with no seconds": (timed("0:30", "1:00", "2:00", header="time (h:mm)"), HOURS),
    "typed": (timed("30 min", "1h", "2 Hours"), HOURS),
    "typed in parts": (timed("0h30", "59 min 60 s", "2,0 h"), HOURS),
    "typed and bare in one unit": (timed("0.5 h", "1", "2h"), HOURS),
    "a filter on typed times": (
        timed("30 min", "1h", "2h") + "3h,1\n",
        HOURS | {"where": "time < 2.5"},
    ),
    "a column for each time": ("0.5,1,2\n10,7,3\n11,8,4\n", {"wide": "x"}),
    "typed times above": (
        "Plate 1\nmouse,30 min,t=1h,2 h\na,10,7,3\nb,11,8,4\n",
        HOURS | {"wide": "x"},
    ),
    "R's names for times": ("X0.5,X1,X2\n10,7,3\n11,8,4\n", {"wide": "x"}),
    "repeated times above": ("0,5;0,5;1;1;2;2\n10;11;7;8;3;4\n", {"wide": "x"}),
    "times beside Time [s]": (
        "Time:,10:00:00,,\n,,,\nCycle Nr.,1,2,3\nTime [s],1800,3600,7200\n"
        "CO2 %,5,5,5\nTemp. [°C],37,37,37\nA1,10,7,3\nA2,11,8,4\n",
        HOURS | {"wide": "x"},
    ),
    "one name over replicates": (
        "Time,WT,,KO,\n0.5,10,11,1,1\n1,7,8,1,1\n2,3,4,1,1\n",
        {"wide": "x", "where": "well == 'WT'"},
    ),
    "one time over replicates": ("0.5,,1,,2,\n10,11,7,8,3,4\n", {"wide": "x"}),
    "errors beside wells": (
        "Time,Time (s),A1,A1 (Std Err),A2\n0.5,9,10,1,11\n1,9,7,1,8\n2,9,3,1,4\n",
        {"wide": "x"},
    ),
    "the unit in the name": (
        timed(30, 60, 120, header="Time..min."),
        HOURS | {"time": "Time..min."},
    ),
    "kinds that sound like summaries": (
        "kind,time,x\n"
        + "".join(f"{k},{r}\n" for k, r in zip(["total", "nuclear", "average"] * 2, BODY.split())),
        {},
    ),
    "a filter on a censored column": (
        CLEAN.replace(",3", ",BLQ"),
        {"censor": {"x": [3, 99]}, "where": "x < 50"},
    ),
    "an empty label": (labelled("", "bad"), {"where": "kind == ''"}),
    "a column for each well": (
        "Time,T° 600,A1,A2,Mean\n0.5,37,10,11,10.5\n1,37,7,8,7.5\n2,37,3,4,3.5\n",
        {"wide": "x"},
    ),
    "derived": (
        "time,a b,c\n" + BODY.replace("\n", ",2\n") + "1,5,0\n",
        {"derive": {"d": "`a b`/c", "x": "2*d"}, "where": "c > 0"},
    ),
    "derived in place": (labelled("a"), {"derive": {"x": "if(kind == 'a', x, 0)"}}),
}


@pytest.mark.parametrize("form", SAME)
def test_it_reads_as_the_clean_table(form):
    assert listing(from_text(SAME[form][0], **SAME[form][1])) == WANTED


@pytest.mark.parametrize(
    ("text", "data", "message"),
    [
        (
            labelled("cell", "debris"),
            {"where": "kind != 'debri'"},
            "no row has the label 'debri'.*'debris'",
        ),
        (labelled("a", "b", "Mean"), {}, "line 4: the row 'Mean' looks like a summary"),
        (labelled("a", "b", "Mean", "SD"), {"where": "kind != 'Mean'"}, "line 5: the row 'SD'"),
        (labelled("a") + "SD,2,3.1\n", {}, "line 8: the row 'SD'"),
        (
            'time,x,note\n1,2,"3 dish\n1,3,ok\n1,4,moved 2"\n',
            {},
            "line 2: a quotation mark is closed only 2 lines",
        ),
        ('time,x,note\n1,2,"a\nb"\n1,oops,c\n', {}, "line 4, column 'x'"),
        ("id,time,x\n1,1,2\n#2,1,3\n", {}, "line 3 may be a row or a comment"),
        (CLEAN * 400 + "1,2\0\0", {}, "line 2801 holds zero bytes"),
        ("id,time,x\n1,0,1\n2,1,3\nMean,0,1\nMean,1,3\n", {}, "line 4: the row 'Mean'"),
        ("id,time,x\nAl,0,1\nBo,0,3\nAverage,0,2\nAl,1,3\n", {}, "line 4: the row 'Average'"),
        ("time,x\n0,1\n0,2\ntime,x,note\n1,3,a\n1,4,b\n1,5,c\n", {}, "line 4"),
        ("time,x (SD),x mean\n1,2,3\n", {}, "no column for x"),
        ("Time,WT,,KO,\n0,1,2,3,4\n1,1,2,3,4\n", {"wide": "x"}, "replicates of 'WT', 'KO'"),
        ("Time,WT Mean,WT SD,WT N\n0,10,0.2,3\n", {"wide": "x"}, "data.summary"),
        (
            "Time [s],0,600\nA1,1,2\nA2,1,2\nTime [s],30,630\nA1,8,9\n",
            {"wide": "x"},
            "line 4 repeats the header",
        ),
        (
            "time,x\n1,BLQ\n",
            {"derive": {"x": "x/2"}, "censor": {"x": [1, 9]}},
            "cannot be worked out from 'BLQ'",
        ),
        ("Day,101,102\n0,50,51\n3,70,71\n", {"wide": "x"}, "both the header and column 'Day'"),
        ("time,x\n1,10²\n", {}, "not a number"),
        ("time,x\n1,2,5\n2,3,5\n3,1,25\n", {}, "more cells"),
        (timed("30 min", "1h", "2h"), {}, "line 2: the time '30 min' has a unit.*time_unit"),
        (timed("30 min", "60", "2h"), HOURS, "60 in line 4 has none"),
        (timed("0:30", "1:00", "2:00"), HOURS, "hours or minutes"),
        (timed("2026-01-01 10:00:00"), HOURS, "is a date.*time_origin"),
        ("time,A1,A2,A3,Blank\n1,2,3,4,0\n", {"wide": "x"}, "'Blank' is named unlike"),
        ("hour,A1,A2\n1,2,3\n2,3,4\n", {"wide": "x"}, "data.wide needs a column 'time'"),
        ("hour,D1,D2\n1,2,3\n", {"wide": "x"}, "data.wide needs a column 'time'"),
        ("time,a,b\n1,2,0\n", {"derive": {"x": "a/b"}}, "line 2: x = a/b is not a finite number"),
        ("time,a,b\n1,2,oops\n", {"derive": {"x": "a/b"}}, "column 'b': 'oops'"),
        (CLEAN, {"derive": {"x": "a/b"}}, "no column 'a'"),
        (CLEAN, {"columns": {"x": "x", "y": "x"}}, "would be both x and y"),
        ("time,x\n1,BLQ\n", {}, "data.censor"),
        (
            "time,x\n1,<5\n",
            {"censor": {"x": [2, np.inf]}},
            "does not say that the value lies beyond",
        ),
        (CLEAN, {"censor": {"z": [0, 1]}}, "censor.z is not"),
        (CLEAN, {"censor": {"x": [1, 0]}}, r"\[low, high\]"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_a_doubt_is_refused_with_its_cause(text, data, message):
    with pytest.raises(InputError, match=message):
        from_text(text, **data)


def test_a_label_is_the_same_in_every_chunk_of_a_long_file():
    data = from_text(
        "well,time,x\n" + "007,1,2\n" * 300_000 + "7,1,2\n007,1,2\nB,1,2\n", group="well"
    )
    assert np.bincount(data.snapshots[0].groups).tolist() == [300_001, 1, 1]


def test_a_column_that_is_given_to_one_observable_feeds_no_other():
    assert from_text(CLEAN, columns={"y": "x"}).observed == ["y"]


def test_the_wells_of_a_wide_table_are_groups_and_empty_cells_only_pad():
    text = "time,A1,A2,A3,Blank\n1,2,3,4,0\n2,1,,3,0\n"
    data = from_text(text, wide="x", where="well != 'Blank'")
    assert (listing(data), data.report.groups, data.report.warnings) == (
        {1: [2, 3, 4], 2: [1, 3]},
        3,
        [],
    )
    assert from_text(text, wide="x", where="well != 'Blank'", group="").report.groups is None


def test_marks_and_values_beyond_a_limit_count_as_that_limit():
    data = from_text(
        "time,x\n1,<0.5\n1,BLQ\n1,< LOD\n1,0.1\n1,3\n1,>9\n1,12\n", censor={"x": [0.5, 9]}
    )
    assert (listing(data), data.report.files[0].censored) == ({1: [0.5] * 4 + [3, 9, 9]}, 6)


def test_masked_values_are_missing():
    rows = np.ma.masked_equal(np.vstack([FRAME.to_numpy(), [[1, 9999]]]), 9999)
    named = np.ma.array(
        [tuple(row) for row in rows.data],
        [("time", float), ("x", int)],
        mask=[(0, 0)] * 6 + [(0, 1)],
    )
    assert listing(dataset({"time": rows[:, 0], "x": rows[:, 1].astype(int)})) == WANTED
    assert listing(dataset(rows, columns=["time", "x"])) == listing(dataset(named)) == WANTED


def test_a_frame_may_have_durations_for_its_index():
    frame = FRAME.assign(time=pd.to_timedelta(FRAME.time, "h")).set_index("time")
    assert listing(dataset(frame, **HOURS)) == WANTED


def workbook(rows, *merged):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save("rows.xlsx")
    return "rows.xlsx"


def test_merged_cells_share_a_time_but_do_not_repeat_a_measurement():
    rows = [["time", None], ["time", "x"], *FRAME.to_numpy().tolist(), [None, None]]
    data = dataset(file=workbook(rows, "A1:B1", "A3:A4", "A5:A6", "A7:A9", "B8:B9"))
    assert listing(data) == WANTED
    wide = workbook([[0.5, None, 1, None, 2, None], FRAME.x.tolist()], "A1:B1", "C1:D1", "E1:F1")
    assert listing(dataset(file=wide, wide="x")) == WANTED


def test_time_cells_are_durations():
    times = [datetime.time(0, 30), datetime.timedelta(hours=26), datetime.datetime(1900, 1, 2, 3)]
    assert dataset(
        file=workbook([["time", "x"], *([t, 1] for t in times)]), **HOURS
    ).times.tolist() == [0.5, 26, 51]


def test_a_formula_with_no_stored_value_is_an_error_where_it_is_needed():
    assert listing(dataset(file=workbook([["time", "x", "twice"], [1, 2, "=2*B2"]]))) == {1: [2]}
    with pytest.raises(InputError, match="cell B3: its formula has no stored value"):
        dataset(file=workbook([["time", "x"], [1, 2], [1, "=2*B2"]]))


@pytest.mark.parametrize("layout", ["dense", "csr_matrix", "csc_matrix"])
def test_a_gene_is_read_from_among_many(layout):
    genes = pd.DataFrame(np.random.default_rng(0).poisson(0.5, (6, 300)).astype(float)).add_prefix(
        "g"
    )
    write_h5ad("cells.h5ad", FRAME[["time"]], genes.assign(x=FRAME.x, last=1.0), layout)
    assert listing(dataset(file="cells.h5ad")) == WANTED


def test_an_h5ad_file_leads_to_no_other_file():
    write_h5ad("cells.h5ad", FRAME[["time"]], FRAME[["x"]])
    with h5py.File("outer.h5ad", "w") as file:
        file.update({name: h5py.ExternalLink("cells.h5ad", name) for name in ("obs", "var", "X")})
    with pytest.raises(InputError, match="another file"):
        dataset(file="outer.h5ad")


def test_a_zip_archive_of_several_tables_is_not_guessed_at():
    with zipfile.ZipFile("rows.zip", "w") as archive:
        for name, text in {
            "__MACOSX/._a.csv": "",
            "day/a.csv": CLEAN,
            "day/b.csv": "time,x\n1,1",
        }.items():
            archive.writestr(name, text)
    assert listing(dataset(file="rows.zip", sheet="a.csv")) == WANTED
    with pytest.raises(InputError, match=r"one of: 'day/a.csv', 'day/b.csv'"):
        dataset(file="rows.zip")


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
def test_a_packed_file_that_is_cut_short_or_far_too_large_is_refused(pack, monkeypatch):
    with pytest.raises(InputError, match="cannot be unpacked"):
        from_text(pack(CLEAN.encode())[:-9], "rows.csv.gz")
    sizes, check = [], compressed.check_bytes
    monkeypatch.setattr(limits, "FILE_BYTES", 2**26)
    monkeypatch.setattr(
        compressed, "check_bytes", lambda *arguments: sizes.append(2**20) or check(*arguments)
    )
    with pytest.raises(InputError, match="unpacked, it is larger"):
        from_text(pack(b"1,1\n" * 2**18) * 256, "rows.csv.gz")
    assert sum(sizes) < limits.FILE_BYTES / 8


@pytest.mark.parametrize("name", ["rows.npz", "rows.parquet", "rows.h5ad"])
def test_a_damaged_file_is_an_input_error(name):
    Path(name).write_text(CLEAN)
    with pytest.raises(InputError, match="not a readable"):
        dataset(file=name)


def test_a_group_that_is_spelt_in_two_ways_is_pointed_out():
    assert (
        "'Mon', 'mon.'"
        in from_text(labelled("Mon", "Tue", "mon."), group="kind").report.warnings[0].message
    )
    with pytest.raises(InputError, match="damaged"):
        from_text(labelled("Zoë", "Al").encode() + b"Zo\xeb,1,3\n", group="kind")


def test_a_simulated_table_is_written_as_the_spec_will_read_it():
    keys = {"time": "minutes", "time_unit": "h", "derive": {"x": "x/2"}}
    table = charsens.simulate(spec_from(MODEL, {"data": keys}), 3, times=[0.5])
    assert dataset(table.columns, **keys).times.tolist() == [0.5]
    assert [warning["code"] for warning in table.warnings] == ["already-derived"]
