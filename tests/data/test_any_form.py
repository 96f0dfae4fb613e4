"""One table, saved in random combinations of every form."""

import bz2
import gzip
import io
import lzma
import zipfile
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from charsens import InputError
from tests.benchmarks import fuzz
from tests.data.saving import dataset, float_fcs, listing, write_h5ad

TIMES = [0.5, 1.5, 26.0]
SPELLINGS = {
    "hours": ["0.5", "1.5", "26"],
    "clock": ["0:30:00", "1:30:00", "26:00:00"],
    "typed": ["30 min", "1h30", "1 d 2 h"],
    "minutes": ["30", "90", "1560"],
}
WELLS = ["007", "07", "7", "None"]
FULL_WIDTH = {ord(c): ord(c) + 0xFEE0 for c in "0123456789"}
# The doubts that these combinations can raise.
REFUSALS = ("decimal mark or a thousands separator",)


def zipped(content, name):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, content)
    return stream.getvalue()


def as_grid(pick, values, data):
    """Rows of text, the first of them the header."""
    spelling, layout = pick(*SPELLINGS), pick("long", "long", "times", "wells")
    times, cells = SPELLINGS[spelling], [[f"{value:g}" for value in row] for row in values]
    unit = "min" if spelling == "minutes" else "h"
    units_row = layout != "times" and pick(True, False)
    time = pick("time", "Time") + (
        f" ({unit})" if not units_row and (unit == "min" or pick(True, False)) else ""
    )
    data["time_unit"] = "h"
    if layout == "long":
        data["where"] = "well != '07'"
        rows = [[well, t, x] for t, row in zip(times, cells) for well, x in zip(WELLS, row)]
        rows += [
            ["7", times[0], pick(".", "NA")],
            *pick([], [["Mean", ".", "5"], ["SD", ".", "1"]]),
        ]
        return [["well", time, "x"], *[["-", unit, "a.u."]] * units_row, *rows]
    data["wide"], cells = "x", [row[:1] + row[2:] for row in cells]
    if layout == "wells":
        return [
            [time, "A1", "A2", "B1"],
            *[[unit, *["RFU"] * 3]] * units_row,
            *([t, *r] for t, r in zip(times, cells)),
        ]
    times = [f"{t} min" for t in times] if unit == "min" else times
    return [["mouse", *times], *([f"m{n}", *row] for n, row in enumerate(zip(*cells)))]


def as_text(pick, rows):
    separator, decimal = pick(
        (",", "."), (";", ","), ("\t", ","), ("\t", "."), ("|", "."), (" ", "."), (",", ",")
    )
    encoding, mark = pick("utf-8", "utf-8-sig", "utf-16", "cp1252"), pick("", "", "#", "# ", "R")
    digits = FULL_WIDTH if encoding != "cp1252" and pick(True, False, False) else {}

    def cell(text, label):
        text = (
            text.replace(".", decimal).translate(digits)
            if text[0].isdigit() and not label
            else text
        )
        return f'"{text}"' if separator in text else text

    lines = [
        separator.join(cell(c, rows[0][i] == "well") for i, c in enumerate(row)) for row in rows
    ]
    if mark == "R" and not rows[1][1].isalpha():
        lines[1:] = [f'"{number}"{separator}{line}' for number, line in enumerate(lines[1:], 1)]
    elif mark.startswith("#") and not lines[0].startswith('"'):
        lines[0] = mark + lines[0]
    if pick(True, False, False):
        lines.insert(4, pick("", "# lamp changed; 5 min"))
    return pick("\n", "\r\n").join([*pick([], ["Größe, run 3", ""]), *lines, ""]).encode(encoding)


def as_binary(pick, kind, values, data):
    frame = pd.DataFrame({"well": WELLS * 3, "time": np.repeat(TIMES, 4), "x": values.ravel()})
    if kind == "fcs":
        frame = frame[frame.well != "07"]
        data["time_unit"] = "h"
        return float_fcs(
            {"Time": frame.time * 7200, "x": frame.x * 4},
            _TIMESTEP=0.5,
            _P2G=4,
            _P2E=pick("0,0", "4,1"),
        )
    data["where"], stream = "well != '07'", io.BytesIO()
    if spelling := pick(None, "clock", "typed"):
        frame["time"], data["time_unit"] = np.repeat(SPELLINGS[spelling], 4), "h"
    if kind == "parquet":
        (frame.set_index("well") if pick(True, False) else frame).to_parquet(stream)
    elif kind == "npz":
        np.savez(stream, **{name: np.array(column.tolist()) for name, column in frame.items()})
    else:
        write_h5ad(
            stream, frame[["well", "time"]], frame[["x"]], pick("dense", "csr_matrix", "csc_matrix")
        )
    return stream.getvalue()


def outcome(seed):
    generator, data = np.random.default_rng([12, seed]), {}

    def pick(*choices):
        return choices[generator.integers(len(choices))]

    values = generator.integers(8, 800, (3, 4)) / pick(1, 4, 8)
    kind = pick(*["csv"] * 8, "xlsx", "xlsx", "parquet", "npz", "h5ad", "fcs")
    if kind == "csv":
        content = as_text(pick, as_grid(pick, values, data))
    elif kind == "xlsx":
        pd.DataFrame(as_grid(pick, values, data)).to_excel(
            stream := io.BytesIO(), header=False, index=False, startrow=pick(0, 2)
        )
        content = stream.getvalue()
    else:
        content = as_binary(pick, kind, values, data)
    name, packing = f"rows.{kind}", pick("", "", ".gz", ".bz2", ".xz", ".zip")
    packers = {
        ".gz": gzip.compress,
        ".bz2": bz2.compress,
        ".xz": lzma.compress,
        ".zip": lambda c: zipped(c, name),
    }
    Path(name + packing).write_bytes(packers.get(packing, bytes)(content))
    try:
        found = listing(dataset(file=name + packing, **data))
    except InputError as error:
        return "refused" if any(words in str(error) for words in REFUSALS) else f"{seed}: {error}"
    return (
        "same"
        if found == dict(zip(TIMES, values[:, [0, 2, 3]].tolist()))
        else f"{seed} is misread: {found}"
    )


@pytest.mark.slow
def test_every_combination_reads_the_same_or_is_refused_by_name():
    counts = Counter(map(outcome, range(500)))
    assert set(counts) <= {"same", "refused"}
    assert counts["same"] > 480


@pytest.mark.slow
def test_mutated_files_give_data_or_an_input_error():
    for kind in fuzz.SEEDS:
        counts = Counter(fuzz.trial(kind, seed) for seed in range(300))
        assert set(counts) == {"read", "refused"}
