"""Checks a spec's tables against the schema, and words what is wrong."""

import re
from itertools import pairwise
from typing import Any

from pydantic import BaseModel, ValidationError

from charsens.arrays import Record
from charsens.errors import InputError, suggest
from charsens.spec import schema
from charsens.spec.compatibility import check_combination
from charsens.spec.flow import check_flow

_SECTIONS: dict[str, type[BaseModel]] = {
    "": schema.Document,
    "model": schema.Model,
    "model.steady_state": schema.SteadyState,
    "model.reactions": schema.Reaction,
    "model.networks": schema.Network,
    "parameters": schema.Fitted,
    "initial_sample": schema.Source,
    "doses": schema.Dose,
    "events": schema.Event,
    "detection": schema.Detection,
    "features": schema.Features,
    "data": schema.Data,
    "data.snapshots": schema.Snapshot,
    "data.summary": schema.Summary,
    "solver": schema.Solver,
    "fit": schema.Fit,
    "flow": schema.Flow,
    "tables": schema.Table,
    "boundaries": schema.Boundary,
}
_NAMED_TABLES = ("model.networks", "model.reactions", "data.summary", "tables", "boundaries")
_TABLE_TYPES = ("model_type", "dict_type")


def validate(tables: Record) -> schema.Document:
    try:
        document = schema.Document.model_validate(tables)
    except ValidationError as error:
        # A misspelt key also makes the real one missing, and the misspelling is the better clue.
        first = min(
            error.errors(), key=lambda e: (e["type"] != "extra_forbidden", _wrong_branch(e))
        )
        raise InputError(_worded(first)) from None
    _check_model(document.model)
    check_flow(document)
    _check_features(document.features)
    _check_data(document.data)
    _check_tallies(document.data)
    _check_methods(document)
    _check_by(document)
    _check_tables(document)
    check_combination(document)
    for number, dose in enumerate(document.doses, 1):
        if (dose.every is None) != (dose.count is None):
            raise InputError(
                f"doses[{number}]: a repeated dose needs both every and count. Add the other."
            )
    for number, event in enumerate(document.events, 1):
        if not (event.set or event.offspring):
            raise InputError(f"events[{number}] does nothing. Give it set, or offspring.")
    return document


def _wrong_branch(error: Any) -> bool:
    """Whether the error comes from the alternative of a union that the value plainly did not
    mean.
    """
    return error["type"].endswith("_type") and isinstance(error["input"], dict | list)


def _worded(error: Any) -> str:
    # In a union, Pydantic puts the name of the alternative third in the path.
    if error["loc"][:2] == ("model", "noise") and len(error["loc"]) > 3:
        key = ".".join(map(str, [*error["loc"][:3], *error["loc"][4:]]))
        return (
            f'{key} = {error["input"]!r:.60} should be an expression, as in x = "s*x" or x = '
            f'{{ wind = "s" }}.'
        )
    in_union = error["loc"][0] == "parameters" or error["loc"][1:2] in (
        ("columns",),
        ("sheet",),
        ("compensate",),
    )
    alternative = 2 if in_union else 4 if error["loc"][3:4] in (("sheet",), ("group",)) else None
    if len(error["loc"]) > 4 and {"conditions", "labels", "summary"}.intersection(
        error["loc"][1:4]
    ):
        alternative = len(error["loc"]) - 1
    if (
        error["loc"][0] in ("tables", "boundaries")
        and len(error["loc"]) > 3
        and error["loc"][2] != "derive"
    ):
        alternative = 3
    if error["loc"][:2] == ("data", "time_origin"):
        return f"data.time_origin = {error['input']!r:.60} should be a date, as 2002-01-31 is."
    path = [part for index, part in enumerate(error["loc"]) if index != alternative]
    key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in path)[1:]
    if error["type"] == "extra_forbidden":
        section = (
            "parameters"
            if path[0] == "parameters"
            else ".".join(p for p in path[:-1] if isinstance(p, str))
        )
        section = next((s for s in _NAMED_TABLES if section.startswith(f"{s}.")), section)
        homes = [
            name for name, model in _SECTIONS.items() if name and path[-1] in model.model_fields
        ]
        advice = suggest(str(path[-1]), _SECTIONS[section].model_fields)
        if homes and not advice.startswith("Did"):
            advice = f"It belongs in [{homes[0]}]."
        return f"{key} is not a known key. {advice}"
    if error["type"] == "missing":
        return f"{key} is missing. Add it; `charsens new` writes a complete example."
    shown = f"{key} = {error['input']!r:.60}"
    if error["type"] == "literal_error":
        choices = re.findall(r"'([^']*)'", error["ctx"]["expected"])
        return f"{shown} is not one of the choices. {suggest(str(error['input']), choices)}"
    if path[0] == "parameters" and len(path) == 2:
        return (
            f"{shown} should be a number, or a table such as {{ start = 1.0 }}. Distributions go "
            "in [random]."
        )
    if error["type"] in _TABLE_TYPES:
        return f"{shown} should be a table."
    demand = (
        error["msg"]
        .partition(" ")[2]
        .replace("valid integer", "whole number")
        .replace("valid ", "")
    )
    return f"{shown} {demand.partition(' after validation')[0]}."


def _check_model(model: schema.Model) -> None:
    if (model.builtin is None) == (not (model.equations or model.reactions or model.sbml)):
        raise InputError(
            "model: give either model.builtin (see `charsens models`), or [model.equations], "
            "[model.reactions] or model.sbml."
        )
    if model.reactions and model.sbml:
        raise InputError(
            "model: give the reactions in model.sbml or in [model.reactions], not both."
        )
    if model.chosen_kinetics != "ode" and not (model.sbml or model.reactions):
        raise InputError(
            f"model.{'volume' if model.volume else 'kinetics'} is for the reactions of model.sbml "
            "or [model.reactions]. Write other noise in [model.noise]."
        )
    if model.volume and model.chosen_kinetics != "langevin":
        raise InputError('model.volume is for model.kinetics = "langevin". Remove one of them.')
    if model.chosen_kinetics == "langevin" and model.calculus != "ito":
        raise InputError(f"{model.reaction_noise} gives Itô noise. Remove model.calculus.")
    learned = model.builtin in ("neural", "flow")
    if learned and not model.states:
        raise InputError('model.states is missing. Name the network\'s states, such as ["w", "z"].')
    if not learned and (model.states or model.hidden):
        raise InputError(
            'model.states and model.hidden belong to builtin = "neural" or "flow"'
            + (
                f", not {model.builtin!r}. Correct that, or remove them."
                if model.builtin
                else ". Remove them."
            )
        )


def _check_features(features: schema.Features) -> None:
    given = features.model_fields_set
    if features.expressions and len(given) > 1:
        other = sorted(given - {"expressions"})[0]
        raise InputError(
            f"features: give either expressions or a family, not expressions and {other}."
        )
    if features.order and features.count:
        raise InputError("features: give either order or count, not both.")
    for key in sorted(given & {"order", "range"}) if features.family == "auto" else ():
        raise InputError(
            f'features.{key}: family = "auto" chooses that from the data. Remove it, or name '
            "another family."
        )
    if features.pairs is not None and features.family != "auto":
        raise InputError('features.pairs is for family = "auto". Set that, or remove it.')
    if features.range and features.range[0] >= features.range[1]:
        raise InputError(f"features.range = {features.range} should be [low, high].")


def _check_data(data: schema.Data) -> None:
    kinds = [
        key for key in ("file", "snapshots", "samples", "moments", "times") if getattr(data, key)
    ]
    if len(kinds) > 1:
        raise InputError(
            f"data: {kinds[0]} and {kinds[1]} each say where the snapshots come from. Keep one."
        )
    with_file = [snapshot.file is not None for snapshot in data.snapshots]
    if any(with_file) and not all(with_file):
        raise InputError(
            f"data.snapshots[{with_file.index(False) + 1}].file is missing. Give every snapshot a "
            "file."
        )
    if data.source and (data.file or data.samples or data.moments or any(with_file)):
        raise InputError("data.source makes synthetic data, so it cannot go with a file. Keep one.")
    grouped = [snapshot.group is not None for snapshot in data.snapshots]
    if any(grouped) and not all(grouped) and not data.group:
        raise InputError(
            f"data.snapshots[{grouped.index(False) + 1}].group is missing. Give every snapshot one."
        )
    if data.wide and (data.moments or any(with_file)):
        raise InputError(
            "data.wide is for a table that holds its own times. Use it with data.file or "
            "data.samples."
        )
    for name in (name for name, (low, high) in data.censor.items() if not low < high):
        raise InputError(
            f"data.censor.{name} = {data.censor[name]} should be [low, high]; -inf or inf leaves "
            "one open."
        )
    if data.times and data.conditions:
        raise InputError(
            "data.times gives no values for data.conditions. Use [[data.snapshots]] without files."
        )
    names = {
        *data.conditions,
        *(name for snapshot in data.snapshots for name in snapshot.conditions),
    }
    for number, snapshot in enumerate(data.snapshots, 1):
        if missing := sorted(
            names - set(snapshot.conditions) - set(data.conditions if snapshot.file else ())
        ):
            raise InputError(
                f"data.snapshots[{number}].conditions has no value for {missing[0]}. Add one."
            )


def _check_tallies(data: schema.Data) -> None:
    given = [key for key in ("count", "weight", "density", "summary") if getattr(data, key)]
    if len(given) > 1:
        raise InputError(
            f"data: {given[0]} and {given[1]} each say what a row stands for. Keep one."
        )
    for key in (*given, *["bins"] * bool(data.bins)):
        for other in ("moments", "wide", *["bins"] * (key == "summary")):
            if getattr(data, other):
                raise InputError(f"data.{key} cannot be combined with data.{other}. Keep one.")
    for name, own in data.summary.items():
        if (own.sd is None) == (own.sem is None):
            raise InputError(f"data.summary.{name}: name the column of either sd or sem.")
    for name, edges in data.edges.items():
        if not all(low < high for low, high in pairwise(edges)):
            raise InputError(f"data.edges.{name} should rise from each edge to the next.")


def _check_by(document: schema.Document) -> None:
    data = document.data
    for name, entry in document.parameters.items():
        if isinstance(entry, schema.Fitted) and entry.fixed and not entry.by:
            raise InputError(
                f"parameters.{name}.fixed gives values for labels. Name their column with by = "
                '"...".'
            )
        if not (isinstance(entry, schema.Fitted) and entry.by):
            continue
        if entry.by in ("t", "time", data.time):
            raise InputError(
                f"parameters.{name}.by cannot be the time itself. Copy that column, with "
                f'data.derive.when = "`{data.time}`", and go by "when".'
            )
        if data.times or any(entry.by not in s.conditions and not s.file for s in data.snapshots):
            raise InputError(
                f"parameters.{name}.by = {entry.by!r}, but the snapshots have no such label. "
                f'Give each of [[data.snapshots]] conditions = {{ {entry.by} = "..." }}.'
            )


def _check_tables(document: schema.Document) -> None:
    for name, table in document.tables.items():
        count = len(table.axes)
        for key in ("interpolation", "outside"):
            if len(getattr(table, key)) not in (1, count):
                raise InputError(f"tables.{name}.{key}: give one, or one for each of the axes.")
        if len({*table.axes, table.value or name}) <= count:
            raise InputError(f"tables.{name}: each of the axes, and the value, needs its own name.")
        if table.interval and count < 2:
            raise InputError(f"tables.{name}.interval makes the last of two or more axes. Add it.")
        if table.compensate is not None:
            raise InputError(f"tables.{name}.compensate is for a cytometer's events. Remove it.")


def _check_methods(document: schema.Document) -> None:
    fit, solver = document.fit, document.solver
    discrete, for_jumps = document.model.kinetics == "discrete", solver.method in ("fsp", "ssa")
    if for_jumps and not discrete:
        raise InputError(
            f'solver.method = "{solver.method}" is for model.kinetics = "discrete". Set that, or '
            "remove the method."
        )
    if discrete and not for_jumps and solver.chosen_method != "auto":
        raise InputError(
            'model.kinetics = "discrete" is solved by solver.method = "fsp" or "ssa". Name one of '
            f"those, or remove solver.{'method' if solver.method else 'dt'}."
        )
    if solver.tolerance and solver.dt and solver.chosen_method == "rk4":
        raise InputError(
            'solver: RK4 at a given dt has no tolerance. Remove one, or set solver.method = "auto".'
        )
    if 0 < fit.bootstrap < 10:
        raise InputError(
            f"fit.bootstrap = {fit.bootstrap} is too few resamples for an interval. Use 10 or more."
        )
