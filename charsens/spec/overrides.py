"""Changes to a spec from the command line."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from charsens.arrays import Record
from charsens.errors import InputError
from charsens.spec.folders import is_folder_of_files, matching


def parse_value(text: str) -> Any:
    """A TOML value, or else the text itself, so that words need no quotes."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        return text.strip()


def split_assignment(text: str, flag: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"{flag} {text}: expected KEY=VALUE, such as fit.seed=3.")
    return key.strip(), value


def parse_assignments(texts: list[str] | None) -> Record:
    return {
        key: parse_value(value)
        for key, value in (split_assignment(text, "--set") for text in texts or [])
    }


def parse_grid(texts: list[str]) -> dict[str, list[Any]]:
    """Values are cut at the commas that stand outside brackets and quotes."""
    grid: dict[str, list[Any]] = {}
    for key, text in (split_assignment(text, "--vary") for text in texts):
        values, depth = [""], 0
        for token in re.findall(r"""'[^']*'|"[^"]*"|.""", text):
            depth += (token in "([{") - (token in ")]}")
            if token == "," and depth == 0:
                values.append("")
            else:
                values[-1] += token
        if key in grid or not all(map(str.strip, values)):
            raise InputError(
                f"--vary {key}={text}: name each key once, with no empty value, as in "
                "fit.particles=16,64."
            )
        grid[key] = list(map(parse_value, values))
    return grid


def assign(tables: Record, key: str, value: Any) -> None:
    """Sets a dotted key, or removes it if the value is None.

    Lists count from 1, as in doses[1].amount.
    """
    value, parts = as_toml(value), re.findall(r"[^.\[\]]+", key) or [key]
    if (
        parts[-1] in ("file", "moments", "source", "samples", "compensate", "sbml")
        and isinstance(value, str)
        and matching(value)
        and not is_folder_of_files(value)
    ):
        value = str(Path(value).resolve())
    if parts == ["data", "file"] and isinstance(value, str):
        use_data_file(tables, value)
        return
    place: Any = tables
    for depth, part in enumerate(parts):
        index: Any = part
        if isinstance(place, list):
            if not (part.isdecimal() and 1 <= int(part) <= len(place)):
                raise InputError(
                    f"--set {key}: {parts[depth - 1]} has entries 1 to {len(place)}; name one."
                )
            index = int(part) - 1
        if depth == len(parts) - 1:
            place[index] = value
            if value is None:
                del place[index]
            return
        if not isinstance(
            place[index] if isinstance(place, list) else place.get(part), dict | list
        ):
            place[index] = {}
        place = place[index]


def as_toml(value: Any) -> Any:
    """A copy in which NumPy's numbers and arrays, tuples and paths are what a TOML file would
    give.
    """
    if isinstance(value, Mapping):
        return {key: as_toml(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return list(map(as_toml, value))
    if isinstance(value, Path):
        return str(value)
    return value.tolist() if hasattr(value, "tolist") else value


def use_data_file(tables: Record, file: str | None) -> None:
    """Makes one table the only source of snapshots.

    With None, the table will be handed over in memory.
    """
    data = tables.setdefault("data", {})
    if not isinstance(data, dict):
        return
    if file and "moments" in data:
        data["moments"] = file
        return
    snapshots = data.get("snapshots")
    for snapshot in snapshots if isinstance(snapshots, list) else []:
        if isinstance(snapshot, dict) and isinstance(snapshot.get("conditions"), dict):
            data["conditions"] = list(
                dict.fromkeys([*data.get("conditions", []), *snapshot["conditions"]])
            )
    for key in ("file", "times", "source", "snapshots", "samples", "moments"):
        data.pop(key, None)
    if file:
        data["file"] = file


def file_keys(tables: Record) -> list[tuple[Record, str]]:
    """Every place that holds a path, as a table and a key in it."""
    data, sample = tables.get("data", {}), tables.get("initial_sample", {})
    places = [(data, key) for key in ("file", "samples", "moments", "source", "compensate")]
    places += [(sample, "file"), (sample, "compensate"), (tables.get("model", {}), "sbml")]
    places += [(snapshot, "file") for snapshot in data.get("snapshots", [])]
    places += [(table, "file") for table in tables.get("tables", {}).values()]
    return [(table, key) for table, key in places if isinstance(table.get(key), str)]
