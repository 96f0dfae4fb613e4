"""Samples from a flow: the population at some times, or the fates of measured individuals."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from charsens.arrays import Array
from charsens.errors import InputError, listed
from charsens.results.baselines import PATHS
from charsens.results.flow import FlowResult, Rows
from charsens.results.warnings import Code, Notice, notice
from charsens.spec.loading import Spec, named_errors
from charsens.store.runs import Run
from charsens.studies.fit_flow import flow_doubts, stored_flow
from charsens.studies.recording import stored_spec
from charsens.studies.simulated_table import Simulation, as_read, check_size, per_time_unit
from charsens.transport.forecast import Flow
from charsens.transport.reading import complete_rows, read_dataset
from charsens.transport.wasserstein import chosen


def simulate_flow(
    run: Run, samples: int, times: Sequence[float], follow: bool, seed: int | None, data: Any
) -> Simulation:
    result, spec = run.result, stored_spec(run.result)
    assert isinstance(result, FlowResult)
    if not np.isfinite(times).all():
        raise InputError("--times takes finite numbers.")
    if data is not None and not follow:
        raise InputError("--data gives the rows that --follow starts from. Add --follow.")
    rows = result.rows if data is None else _starting_rows(spec, data)
    every = sorted({rows.times[0], *(t for t in _all_times(result) if t > rows.times[0])})
    flow, times, keys = stored_flow(run), sorted(set(times)) or every, spec.document.data
    check_size(samples, len(times))
    seed, whose = spec.document.fit.seed if seed is None else seed, dict[str, Array]()
    if follow:
        clouds, whose = _fates(flow, rows, times, samples, seed)
    else:
        clouds = _populations(flow, times, samples, seed)
    columns = {keys.time: np.repeat(times, samples) * per_time_unit(keys)}
    if keys.group:
        columns[keys.group] = whose.pop("id", np.arange(samples * len(times)))
    states = dict(zip(result.summary.states, np.hstack(clouds)))
    columns |= {name + "_" * (name in states): own for name, own in whose.items()} | states
    return as_read(keys, columns, time_warnings(flow, times, follow), flow_doubts(run))


def _all_times(result: FlowResult) -> list[float]:
    return sorted([*result.rows.times, *(result.held_out.times if result.held_out else [])])


def _populations(flow: Flow, times: Sequence[float], samples: int, seed: int) -> list[Array]:
    return [
        flow.series.measured(flow.cloud(time, samples, np.random.default_rng([seed, index])))
        for index, time in enumerate(times)
    ]


def _starting_rows(spec: Spec, data: Any) -> Rows:
    with named_errors(spec.name):
        return complete_rows(read_dataset(spec, data))


def _fates(
    flow: Flow, rows: Rows, times: Sequence[float], samples: int, seed: int
) -> tuple[list[Array], dict[str, Array]]:
    """The states at each time, and the columns that say whose they are.

    The paths start from the last of the rows' snapshots that is not after the first time.
    """
    if not (before := np.flatnonzero((rows.times <= times[0]) & (rows.counts > 0))).size:
        raise InputError(
            f"--follow starts from measured rows, and none are as early as t = {times[0]:g}. "
            "Choose later times."
        )
    origin, series, generator = before[-1], flow.series, np.random.default_rng(seed)
    flow.origin(rows.times[origin])
    members = rows.counts[:origin].sum() + np.sort(chosen(rows.counts[origin], samples, generator))
    starts = series.scaled(rows.values[:, members])
    paths = list(flow.followed(starts, rows.times[origin], times, generator))
    columns = {
        "id": np.tile(np.arange(samples), len(times)),
        "start_time": np.full(samples * len(times), rows.times[origin]),
        "start_row": np.tile(rows.places[members], len(times)),
    }
    if series.sizes is not None:
        columns["descendants"] = np.exp(np.concatenate([own[-1] for own in paths]))
    return [series.measured(own[: series.states]) for own in paths], columns


def time_warnings(flow: Flow, times: Sequence[float], follow: bool) -> list[Notice]:
    found, fitted = [], flow.series.times
    if late := [f"{time:g}" for time in times if time > fitted[-1]]:
        cause = (
            f"t = {listed(late)} is after the last fitted snapshot, and rests on the field alone."
        )
        found.append(
            notice(
                Code.EXTRAPOLATED,
                cause,
                "Trust it no further than a held-out last time has tested.",
            )
        )
    if follow and flow.field.form.equations:
        return found
    if follow:
        remedy = "Fit again with another fit.seed and flow.noise, and trust the fates that stay."
        found.append(notice(Code.PATHS_NOT_DETERMINED, PATHS, remedy))
    elif measured := [f"{time:g}" for time in times if time in fitted]:
        cause = (
            f"The flow restarts from each snapshot, so at t = {listed(measured)} these are "
            "measured rows."
        )
        found.append(notice(Code.MEASURED_ROWS, cause, "For the field's own, use --follow."))
    return found
