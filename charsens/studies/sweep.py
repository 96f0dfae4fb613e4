"""A grid of fits, each a run of its own, gathered into one table."""

import math
import time
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from charsens import limits
from charsens.arrays import Array, Record
from charsens.errors import CharsensError, InputError
from charsens.objective.problem import Problem
from charsens.objective.reading import build_problem
from charsens.objective.targets import check_fittable
from charsens.results.figure_data import Curve
from charsens.results.sweep import SweepPlan, SweepResult, SweepRow, SweepSummary
from charsens.results.views import as_plain
from charsens.results.warnings import Code, notice
from charsens.spec.loading import Spec
from charsens.spec.overrides import as_toml
from charsens.store.export import csv_bytes, inert
from charsens.store.runs import RUN_FILE, Run, StorageError, Writer, new_run, open_run, writing
from charsens.studies.arguments import (
    SpecLike,
    as_lists,
    as_spec,
    as_whole,
)
from charsens.studies.fit import run_fit, run_stages
from charsens.studies.fit_state import FitState
from charsens.studies.recording import Progress, recorded, stored_spec
from charsens.studies.stored_fits import EXTENDABLE, fit_result, resumed_state
from charsens.workers.pools import ClusterError, Workers, local_pool
from charsens.workers.session import session

_MOST_PARAMETER_COLUMNS = 200


def sweep(
    spec: SpecLike,
    vary: Mapping[str, Sequence[Any]],
    seeds: int = 1,
    *,
    out: str | Path | None = None,
    threads: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Run:
    """Runs a grid of fits, and returns the run that lists them.

    `vary` maps dotted keys to lists of values, and each combination is fitted with `seeds`
    consecutive seeds. The other arguments are those of `fit`. Raises `InputError` for a bad key or
    value; a fit that fails is counted in `failed`.
    """
    spec, vary, seeds = as_spec(spec), as_lists(vary, "vary"), as_whole(seeds, "seeds")
    size = seeds * math.prod(map(len, vary.values()))
    if not 1 <= size <= limits.SWEEP_FITS:
        raise InputError(
            f"The sweep has {size:,} fits, and must have from 1 to {limits.SWEEP_FITS:,}. Change "
            "--vary or --seeds."
        )
    if seeds > 1 and "fit.seed" in vary:
        raise InputError("--vary fit.seed and --seeds both set the seed. Keep one.")
    plan = SweepPlan({key: as_toml(list(values)) for key, values in vary.items()}, seeds)
    _check_some_fit(spec, _grid(spec, plan)[::seeds])
    with session(threads, scheduler) as workers, new_run(spec.name, out) as writer:
        return _run_sweep(spec, plan, None, writer, workers, progress)


def resume_sweep(
    stored: SweepResult,
    changes: Mapping[str, Any],
    data: Any,
    writer: Writer,
    workers: Workers,
    progress: Progress | None,
) -> Run:
    plan = stored.plan
    for key in (key for key in changes if key not in EXTENDABLE or key in plan.vary):
        raise InputError(
            f"--set {key}: a resumed sweep can change only fit.iterations or fit.bootstrap, if "
            "not varied."
        )
    changes = plan.extended | dict(changes)
    spec = stored_spec(stored).changed(changes, data)
    return _run_sweep(spec, replace(plan, extended=changes), data, writer, workers, progress)


def _grid(spec: Spec, plan: SweepPlan) -> list[Record]:
    first = spec.document.fit.seed
    points = (dict(zip(plan.vary, values)) for values in product(*plan.vary.values()))
    return [
        point | {"fit.seed": point.get("fit.seed", first + offset)}
        for point in points
        for offset in range(plan.seeds)
    ]


def _check_some_fit(spec: Spec, points: Sequence[Record]) -> None:
    """A mistake that every point shares, such as a misspelt key, is refused before anything is
    made.
    """
    errors = []
    for point in points:
        try:
            return check_fittable(build_problem(spec.changed(point)))
        except InputError as error:
            errors.append(error)
    raise errors[0]


class _Member(NamedTuple):
    row: SweepRow
    curve: Curve | None = None


def _run_sweep(
    spec: Spec,
    plan: SweepPlan,
    data: Any,
    writer: Writer,
    workers: Workers,
    progress: Progress | None,
) -> Run:
    grid, members = _grid(spec, plan), list[_Member]()
    jobs = [
        (spec, point, plan.extended, data, writer.folder, f"fits/{n:04d}", workers)
        for n, point in enumerate(grid, 1)
    ]

    def fitted() -> Generator[list[_Member], None, None]:
        # On a cluster the local threads only wait for the workers and write the checkpoints.
        with local_pool(workers.slots) as pool:
            for member in pool.map(_fit_member, jobs):
                members.append(member)
                yield members
                if progress:
                    progress("fits", len(members), len(grid), None)
        rows = as_plain(_aligned(members))
        writer.write_file(
            "table.csv", lambda: csv_bytes(map(inert, [rows[0], *(row.values() for row in rows)]))
        )

    with closing(fitted()) as states:
        return recorded(members, states, partial(_result, spec, plan, len(grid)), writer)


def _fit_member(
    spec: Spec, point: Record, changes: Record, data: Any, home: Path, place: str, workers: Workers
) -> _Member:
    own_workers, advance = (
        (workers, _stages_elsewhere) if workers.remote else (Workers(), run_stages)
    )
    folder = home / place
    try:
        if (folder / RUN_FILE).exists():
            with writing(folder) as writer:
                run = open_run(folder)
                settings = stored_spec(run.result).document.fit
                extended = any(
                    getattr(settings, key.removeprefix("fit.")) != value
                    for key, value in changes.items()
                )
                if extended or not run.result.summary.finished:
                    run = run_fit(
                        *resumed_state(run, changes, data), writer, own_workers, advance=advance
                    )
        else:
            problem = build_problem(spec.changed(point))
            check_fittable(problem)
            with new_run(spec.name, folder) as writer:
                run = run_fit(problem, FitState(), writer, own_workers, advance=advance)
    except (StorageError, ClusterError):
        raise
    except CharsensError as error:
        return _Member(SweepRow(place, point, "failed", message=str(error)))
    summary, figure_data = fit_result(run).summary, fit_result(run).figure_data
    row = SweepRow(
        place,
        point,
        summary.status,
        summary.loss,
        summary.parameter_error,
        summary.iterations,
        summary.particle_solves,
        {name: entry.estimate for name, entry in summary.parameters.items()},
        {name: entry.bar.se for name, entry in summary.parameters.items()},
        " ".join(warning.code for warning in summary.warnings),
    )
    return _Member(row, figure_data.curve if figure_data else None)


def _stages_elsewhere(problem: Problem, state: FitState, workers: Workers) -> Iterator[FitState]:
    """A fit's states, a few seconds at a time on a worker that needs no access to the run's
    folder.
    """
    done = False
    while not done:
        state, done = workers.call(_stretch, problem, state)
        yield state


def _stretch(problem: Problem, state: FitState) -> tuple[FitState, bool]:
    deadline = time.monotonic() + 5
    for state in run_stages(problem, state, Workers()):  # noqa: B020
        if time.monotonic() > deadline:
            return state, False
    return state, True


def _aligned(members: Sequence[_Member]) -> list[SweepRow]:
    """The rows, all with the same parameters."""
    names = list(dict.fromkeys(name for row, _ in members for name in row.estimates))
    names = names if len(names) <= _MOST_PARAMETER_COLUMNS else []
    return [
        replace(
            row,
            estimates={n: row.estimates.get(n) for n in names},
            errors={n: row.errors.get(n) for n in names},
        )
        for row, _ in members
    ]


def _result(
    spec: Spec,
    plan: SweepPlan,
    fits: int,
    members: Sequence[_Member],
    status: str,
    message: str | None,
) -> SweepResult:
    rows = _aligned(members)
    failed = [row for row in rows if row.status == "failed"]
    remedy = "table.csv has each fit's message."
    warnings = [
        notice(
            Code.FITS_FAILED,
            f"{len(failed)} of {fits} fits failed. The first: {row.message}",
            remedy,
        )
        for row in failed[:1]
    ]
    summary = SweepSummary(
        status=status,
        message=message,
        name=spec.name,
        warnings=warnings,
        varied=list(plan.vary),
        fits=fits,
        failed=len(failed),
        rows=rows,
    )
    table: dict[str, Array | list[str]] = {}
    views = as_plain(rows)
    for column in views[0] if views else []:
        cells = [view[column] for view in views]
        numeric = all(cell is None or type(cell) in (int, float) for cell in cells)
        table[column.replace("/", "_")] = (
            np.array(cells, float) if numeric else list(map(str, cells))
        )
    curves = {str(index): curve for index, (_, curve) in enumerate(members) if curve}
    return SweepResult(
        summary=summary,
        spec=spec.stored_text(),
        sbml=spec.sbml,
        plan=plan,
        table=table,
        curves=curves,
    )
