"""A grid of fits, each a run of its own, gathered into one table."""

import json
import math
from collections.abc import Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from charsens import limits
from charsens.arrays import Record
from charsens.errors import CharsensError, InputError
from charsens.objective.problem import build_problem
from charsens.results.views import as_json
from charsens.results.warnings import Code, notice
from charsens.spec.loading import Spec
from charsens.spec.overrides import as_toml
from charsens.store.export import csv_bytes, inert
from charsens.store.runs import RUN_FILE, Run, StorageError, Writer, new_run, open_run, writing
from charsens.studies.fit import Interrupted, Progress, check_fittable, is_finished, resumed_state, run_fit
from charsens.studies.fit_record import base_record, stored_spec
from charsens.studies.fit_state import FitState, stages, stages_elsewhere
from charsens.workers.pools import ClusterError, Workers, local_pool
from charsens.workers.session import session

_COLUMNS = ("status", "loss", "parameter_error", "iterations", "particle_solves")
_MOST_PARAMETER_COLUMNS = 200


def sweep(
    spec: Spec,
    vary: Mapping[str, Sequence[Any]],
    seeds: int = 1,
    *,
    out: str | Path | None = None,
    threads: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Run:
    """Fits every combination of the varied keys' values, each with `seeds` consecutive seeds."""
    size = seeds * math.prod(map(len, vary.values()))
    if not 1 <= size <= limits.SWEEP_FITS:
        raise InputError(
            f"The sweep has {size:,} fits, and must have from 1 to {limits.SWEEP_FITS:,}. Change --vary or --seeds."
        )
    if seeds > 1 and "fit.seed" in vary:
        raise InputError("--vary fit.seed and --seeds both set the seed. Keep one.")
    plan = {"vary": {key: as_toml(list(values)) for key, values in vary.items()}, "seeds": seeds}
    _check_some_fit(spec, _grid(spec, plan)[::seeds])
    with session(threads, scheduler) as workers, new_run(spec.name, out) as writer:
        return _run_sweep(spec, plan, {}, None, writer, workers, progress)


def resume_sweep(
    stored: Run, changes: Mapping[str, Any], data: Any, writer: Writer, workers: Workers, progress: Progress | None
) -> Run:
    plan = json.loads(stored.record["plan"])
    for key in (key for key in changes if key not in ("fit.iterations", "fit.bootstrap") or key in plan["vary"]):
        raise InputError(
            f"--set {key}: a resumed sweep can change only fit.iterations or fit.bootstrap, if not varied."
        )
    changes = plan.get("extended", {}) | dict(changes)
    spec = stored_spec(stored).changed(changes, data)
    return _run_sweep(spec, plan | {"extended": changes}, changes, data, writer, workers, progress)


def _grid(spec: Spec, plan: Record) -> list[Record]:
    first = spec.document.fit.seed
    points = (dict(zip(plan["vary"], values)) for values in product(*plan["vary"].values()))
    return [
        point | {"fit.seed": point.get("fit.seed", first + offset)}
        for point in points
        for offset in range(plan["seeds"])
    ]


def _check_some_fit(spec: Spec, points: Sequence[Record]) -> None:
    """A mistake that every point shares, such as a misspelt key, is refused before anything is made."""
    errors = []
    for point in points:
        try:
            return check_fittable(build_problem(spec.changed(point)))
        except InputError as error:
            errors.append(error)
    raise errors[0]


def _run_sweep(
    spec: Spec,
    plan: Record,
    changes: Mapping[str, Any],
    data: Any,
    writer: Writer,
    workers: Workers,
    progress: Progress | None,
) -> Run:
    assert writer.folder
    grid = _grid(spec, plan)
    members: list[Record] = []
    jobs = [
        (spec, point, changes, data, writer.folder / _member_folder(index), workers) for index, point in enumerate(grid)
    ]

    def record(status: str) -> Record:
        return _record(spec, plan, grid, members, status)

    writer.save(record("running"))
    try:
        # On a cluster the local threads only wait for the workers and write the checkpoints.
        with local_pool(workers.slots) as pool:
            for member in pool.map(_fit_member, jobs):
                members.append(member)
                writer.checkpoint(lambda: record("running"))
                if progress:
                    progress("fits", len(members), len(grid), None)
    except KeyboardInterrupt:
        writer.save(record("interrupted"))
        raise Interrupted(writer.folder) from None
    rows = _rows(grid, members)
    writer.write_file("table.csv", lambda: csv_bytes(map(inert, [rows[0], *(row.values() for row in rows)])))
    return writer.save(record("finished"))


def _member_folder(index: int) -> str:
    return f"fits/{index + 1:04d}"


def _fit_member(
    spec: Spec, point: Record, changes: Mapping[str, Any], data: Any, folder: Path, workers: Workers
) -> Record:
    own_workers, advance = (workers, stages_elsewhere) if workers.remote else (Workers(), stages)
    try:
        if (folder / RUN_FILE).exists():
            with writing(folder) as writer:
                run = open_run(folder)
                settings = stored_spec(run).document.fit
                extended = any(getattr(settings, key.removeprefix("fit.")) != value for key, value in changes.items())
                if extended or not is_finished(run):
                    run = run_fit(*resumed_state(run, changes, data), writer, own_workers, advance=advance)
        else:
            problem = build_problem(spec.changed(point))
            check_fittable(problem)
            with new_run(spec.name, folder) as writer:
                run = run_fit(problem, FitState(), writer, own_workers, advance=advance)
    except (StorageError, ClusterError):
        raise
    except CharsensError as error:
        return {"summary": {"status": "failed", "message": str(error)}}
    return {"summary": run.summary(), "curve": run.record["pictures"]["curve"]}


def _rows(grid: Sequence[Record], members: Sequence[Record]) -> list[Record]:
    summaries = [member["summary"] for member in members]
    names = list(dict.fromkeys(name for summary in summaries for name in summary.get("parameters", {})))
    rows = []
    for index, (point, summary) in enumerate(zip(grid, summaries)):
        row = {"fit": _member_folder(index)}
        row |= {key: as_json(value) if isinstance(value, list | dict) else value for key, value in point.items()}
        row |= {column: summary.get(column) for column in _COLUMNS}
        for name in names if len(names) <= _MOST_PARAMETER_COLUMNS else []:
            entry = summary.get("parameters", {}).get(name, {})
            row |= {f"{name}.estimate": entry.get("estimate"), f"{name}.se": entry.get("se")}
        codes = " ".join(warning["code"] for warning in summary.get("warnings", []))
        rows.append(row | {"warnings": codes, "message": summary.get("message") or ""})
    return rows


def _record(spec: Spec, plan: Record, grid: Sequence[Record], members: Sequence[Record], status: str) -> Record:
    rows = _rows(grid, members)
    failed = [row for row in rows if row["status"] == "failed"]
    warnings = [
        notice(
            Code.FITS_FAILED,
            f"{len(failed)} of {len(grid)} fits failed. The first: {row['message']}",
            "table.csv has each fit's message.",
        )
        for row in failed[:1]
    ]
    summary = {
        "status": status,
        "name": spec.name,
        "varied": list(plan["vary"]),
        "fits": len(grid),
        "failed": len(failed),
    }
    table = {}
    for column in rows[0] if rows else []:
        cells = [row[column] for row in rows]
        numeric = all(cell is None or type(cell) in (int, float) for cell in cells)
        table[column.replace("/", "_")] = np.array(cells, float) if numeric else [str(cell) for cell in cells]
    return base_record("sweep", tomli_w.dumps(spec.tables), summary | {"rows": rows, "warnings": warnings}) | {
        "plan": json.dumps(plan, default=str),
        "table": table,
        "curves": {str(index): member["curve"] for index, member in enumerate(members) if "curve" in member},
    }
