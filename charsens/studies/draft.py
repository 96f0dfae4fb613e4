"""A first spec for a data file or a folder of them: it reads the data, and fits the simplest model
that moves.
"""

import os
from collections.abc import Iterable
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from charsens.arrays import Array, Record
from charsens.data.cells import plain
from charsens.data.dataset import Dataset
from charsens.data.durations import duration, unit_seconds
from charsens.data.file_names import time_in_name
from charsens.data.files import ENDINGS, read_table
from charsens.data.formats.compressed import bare_name
from charsens.data.guess import Choices, unit_for
from charsens.data.labels import Conditions
from charsens.data.origins import located
from charsens.data.snapshots import read_snapshots
from charsens.data.table import Request
from charsens.errors import InputError
from charsens.results.survey import toml_lines
from charsens.sbml.draft import draft as sbml_draft
from charsens.spec.folders import is_folder_of_files
from charsens.spec.sbml import in_file, sbml_model, sbml_text
from charsens.spec.schema import Data
from charsens.store.export import csv_bytes
from charsens.studies.draft_flow import flow_sections, pooling
from charsens.studies.inspect import inspection

_FAR_START = 5  # times the span of the snapshots
_LOG_RATIO = 50  # of the largest value to the least


class Draft(NamedTuple):
    files: dict[Path, str]  # the texts to write
    todo: str = ""  # what the user must do before they can be fitted
    guessed: Record | None = None  # by the flags that would settle it


def files_for(
    source: Path, target: Path, sheet: str | None, decimal: str | None, chosen: Choices
) -> Draft:
    def of_tube(file: Path, chosen: Choices) -> Record:
        data = inspection(file, sheet, decimal, chosen).data
        return {key: own for key, own in data.items() if key not in ("file", "snapshots", "group")}

    if not is_folder_of_files(source):
        data = inspection(source, sheet, decimal, None).data
        todo = ""
        if "samples" not in data and any(chosen):
            data = (surveyed := inspection(source, sheet, decimal, chosen)).data
            todo = pooling(surveyed) * chosen.every
        if "samples" in data:
            data = of_tube(_first_listed(source), chosen._replace(time=None)) | data
            data |= {"time": chosen.time} if chosen.time else {}
        if "snapshots" in data:
            todo = "Set the snapshot's time, and add the other files."
            todo += " If a column holds the times, name it with --time." * chosen.every
        spec = _spec(data, _read(data, chosen), target.parent, chosen)
        return Draft({target: spec}, todo, _guessed(data, chosen))
    tubes = sorted(
        f
        for f in source.iterdir()
        if Path(bare_name(f)).suffix.lower() in ENDINGS and f.name[0] != "."
    )
    tubes = [tube for tube in tubes if plain(bare_name(tube)).endswith((".fcs", ".lmd"))] or tubes
    if not tubes:
        raise InputError(f"{source} holds no data files. Name a folder of FCS files or of tables.")
    samples = target.with_name(f"{target.stem}_samples.csv")
    times, data = (
        [time_in_name(Path(bare_name(tube)).stem) for tube in tubes],
        of_tube(tubes[0], chosen),
    )
    files = [_relative(tube, target.parent) for tube in tubes]
    if chosen.time:
        found = _read(data | {"file": str(tubes[0])}, chosen)
        spec = _spec({"samples": str(samples), **data}, found, target.parent, chosen)
        text = csv_bytes([("file",), *zip(files)]).decode()
        return Draft({target: spec, samples: text}, "", _guessed(data, chosen))
    data.pop("time", None)
    if longest := max((abs(value[0]) for time in times if (value := duration(time))), default=0):
        data["time_unit"] = unit_for(longest)
    unit = unit_seconds(data.get("time_unit", "")) or 1.0
    known = np.array([own[0] / unit if (own := duration(t)) else float(t or 0) for t in times])
    ends = (min(known.min(), 0), known.argmin()), (max(known.max(), 0) or 1, known.argmax())
    span = [{"time": float(time), "file": str(tubes[index])} for time, index in ends]
    found = _read(data | {"snapshots": span}, chosen)
    spec = _spec({"samples": str(samples), **data}, found, target.parent, chosen)
    todo = f"{'Check' if all(times) else 'Fill in'} the times in {samples}."
    text = csv_bytes([("file", "time"), *zip(files, times)]).decode()
    return Draft({target: spec, samples: text}, todo, _guessed(data, chosen._replace(time="time")))


def _guessed(data: Record, chosen: Choices) -> Record:
    """A wide table's header may hold the times, and a lone snapshot has none."""
    columns = data.get("columns", ())
    observed = list(columns.values()) if isinstance(columns, dict) else _observed(data, chosen)
    timed = "time" in data or not ("snapshots" in data or "wide" in data)
    found = {
        "time": timed and not chosen.time and data.get("time", "time"),
        "observe": not chosen.observe and "wide" not in data and observed,
        **{key: data.get(key) for key in ("group", "count", "density")},
    }
    return {key: value for key, value in found.items() if value}


def files_for_sbml(source: Path, target: Path, data: Path | None) -> Draft:
    model = sbml_model(sbml_text(source), source)
    with in_file(source):
        text, todo = sbml_draft(
            model,
            _relative(source, target.parent),
            _relative(data, target.parent) if data else None,
        )
    return Draft({target: text}, todo)


def _first_listed(sheet: Path) -> Path:
    table = read_table(sheet, Request(["file"], labels=["file"]))
    return located(sheet.parent, table.labels(table.column("file", ""))[1][0])


def _observed(data: Record, chosen: Choices) -> list[str]:
    columns = data.get("columns", ())
    if isinstance(columns, list):  # of a file with no header
        others = [name for name in columns if name != data.get("time")]
        return list(chosen.observe) or others[: None if chosen.every else 3]
    return (
        [data["wide"]]
        if "wide" in data
        else list(columns or data.get("bins") or data.get("summary", ()))
    )


def _read(data: Record, chosen: Choices) -> Dataset:
    if not (names := _observed(data, chosen)):
        raise InputError(
            "The file has no column of measurements beside the times. See `charsens inspect FILE`."
        )
    return read_snapshots(Data.model_validate(data), Conditions([], {}), names, names)


def _relative(path: Path | str, folder: Path) -> str:
    """Absolute if it lies far from the spec.

    The ./ keeps a spreadsheet from taking a name for a formula.
    """
    whole = Path(os.path.abspath(path)).as_posix()
    try:
        near = Path(os.path.relpath(whole, os.path.abspath(folder))).as_posix()
    except ValueError:  # it is on another drive
        return whole
    return whole if near.startswith("../../") else f"./{near}" if near[0] in "=+-@~ " else near


class _Quantity(NamedTuple):
    """One observable's line in each table of the spec."""

    equation: str
    parameters: list[str]
    initial: str
    observable: str
    feature: str


def _quantity(name: str, values: Array, span: float) -> _Quantity:
    """A linear equation, which grows or settles.

    For values that span decades it is that of their logarithm.
    """
    logarithmic = values.min() > 0 and values.max() > _LOG_RATIO * values.min()
    state, values = (f"log_{name}", np.log(values)) if logarithmic else (name, values)
    early, late = values[: max(len(values) // 5, 1)], values[-max(len(values) // 5, 1) :]
    spread, noise = (part.std() or 0.1 * abs(part.mean()) or 1.0 for part in (early, late))
    starts = {
        "rate": 2 / span,
        "inflow": 2 / span * late.mean(),
        "first": early.mean(),
        "spread": spread,
        "noise": noise,
    }
    measured = f"{state} + normal(0, {name}_noise)"
    return _Quantity(
        f'{state} = "{name}_inflow - {name}_rate*{state}"',
        [f"{name}_{role} = {{ start = {value:.3g} }}" for role, value in starts.items()],
        f'{state} = "normal({name}_first, {name}_spread)"',
        f'{name} = "exp({measured})"' if logarithmic else f'{name} = "{measured}"',
        f"log({name})" if logarithmic else name,
    )


def _linear_model(data: Record, found: Dataset) -> dict[str, Iterable[str]]:
    first = float(found.times.min())
    # Times such as years begin far from 0.
    first = first if first < 0 or first > _FAR_START * np.ptp(found.times) > 0 else 0.0
    span = float(found.times.max() - first) or 1.0
    columns = np.hstack([snapshot.as_rows().values for snapshot in found.snapshots])
    quantities = (
        _quantity(name, row[~np.isnan(row)], span) for name, row in zip(found.observed, columns)
    )
    equations, parameters, initial, observables, features = zip(*quantities)
    return {
        (
            "# A first spec: a linear equation for each measured quantity. Replace the model with "
            "your own."
        ): [],
        **({"[model]": [f"start_time = {first!r}"]} if first else {}),
        "[model.equations]                         # the time derivative of each state": equations,
        "[parameters]                              # a table is fitted; a number is known": chain(
            *parameters
        ),
        "[initial]                                 # a number or a law for every state": initial,
        "[observables]                             # what is measured; a draw here is noise": (
            observables
        ),
        "[features]                                # what is matched at each time": toml_lines(
            {"of": found.observed}
            if "summary" in data
            else {"family": "moments" if "bins" in data else "auto", "of": list(features)}
        ),
    }


def _spec(data: Record, found: Dataset, folder: Path, chosen: Choices) -> str:
    model = (flow_sections if chosen.every else _linear_model)(data, found)
    # A flow takes a value at a limit as it stands.
    data = {key: own for key, own in data.items() if not (chosen.every and key == "censor")}
    data = data | {key: _relative(data[key], folder) for key in ("file", "samples") if key in data}
    if "snapshots" in data:
        data["snapshots"] = [
            entry | {"file": _relative(entry["file"], folder)} for entry in data["snapshots"]
        ]
    if "columns" in data and not isinstance(data["columns"], list):
        data["columns"] = {
            name: column for name, column in data["columns"].items() if name != column
        }
    sections = {
        **model,
        (
            "[data]                                    # `charsens inspect FILE` lists the other "
            "columns"
        ): toml_lines(data),
    }
    return "\n".join("\n".join([title, *lines, ""]) for title, lines in sections.items())
