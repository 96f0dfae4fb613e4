"""Cuts time into segments that end exactly on snapshots, doses and known switches."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from charsens import limits
from charsens.arrays import Array
from charsens.errors import InputError
from charsens.expressions.derive import differentiate
from charsens.kernels.graph import ONE, ZERO, Value, evaluate, ordered, symbols_in
from charsens.models.experiment import Experiment
from charsens.results.course import Resolution
from charsens.solver.segments import TIME, Segment

_SCAN_POINTS = 2**17
_ERROR_FLOOR = 1e-4


class Timeline(NamedTuple):
    """One run of segments for each distinct set of known values."""

    segments: Array
    bounds: Array
    known: Array


def timeline(experiment: Experiment) -> Timeline:
    population, start = experiment.population, experiment.start_time
    runs: dict[tuple[float, ...], list[int]] = {}
    for snapshot, row in enumerate(experiment.known):
        runs.setdefault(tuple(row), []).append(snapshot)
    kinds, rows, bounds = population.dose_kinds(), [], [0]
    for known, snapshots in runs.items():
        inputs, times = dict(zip(population.known, known)), experiment.times[snapshots]
        # Sorting puts a dose before a snapshot at the same time.
        events = [(float(time), 1, -1, snapshot) for time, snapshot in zip(times, snapshots)]
        for index, dose in enumerate(population.doses):
            time = float(evaluate([dose.time], inputs)[0])
            if not time >= start:
                raise InputError(
                    f"doses[{index + 1}].time is {time:g}, before the model starts at {start:g}. "
                    "Move the dose, or lower model.start_time."
                )
            time = next((float(t) for t in times if abs(t - time) <= 1e-12 * abs(time)), time)
            if time <= times.max() and dose.amount is not ZERO:
                events.append((time, 0, kinds.index((dose.state, dose.amount)), -1))
        for switch in population.switches:
            events += [(time, 0, -1, -1) for time in _switch_times(switch, inputs, start, times.max())]
        now = start
        for time, _, kind, snapshot in sorted(events, key=lambda event: event[:2]):
            rows.append([now, time, 0, 0, 0, 0, kind, snapshot])
            now = time
        bounds.append(len(rows))
    known_rows = np.array(list(runs), float).reshape(len(runs), len(population.known))
    return Timeline(np.array(rows, float), np.array(bounds), known_rows)


def with_steps(line: Timeline, resolution: Resolution) -> Array:
    segments = line.segments.copy()
    lengths = segments[:, Segment.END] - segments[:, Segment.START]
    steps = np.ceil(lengths / resolution.dt * (1 - 1e-12))
    if np.add.reduceat(steps, line.bounds[:-1]).max() > limits.STEPS:
        raise InputError(
            f"solver.dt = {resolution.dt:g} makes more than {limits.STEPS:,} steps, which is the limit. "
            'Raise it, leave it out, or set solver.method = "stiff".'
        )
    # 2n + 1 steps share no inner point with n steps, so a periodic field cannot look the same to both.
    segments[:, Segment.STEPS] = (steps + (steps > 0)) * resolution.refinement - (steps > 0)
    segments[:, Segment.STEP] = lengths / np.maximum(segments[:, Segment.STEPS], 1)
    segments[:, Segment.TOLERANCE] = resolution.tolerance / resolution.refinement**4
    segments[:, Segment.FLOOR] = _ERROR_FLOOR / resolution.refinement**4
    return segments


def _switch_times(switch: Value, inputs: Mapping[str, float], start: float, end: float) -> list[float]:
    """Where the switch's argument changes sign: exactly if it is linear in time, else by a fine scan."""
    from scipy.optimize import brentq

    argument = switch.args[0] if len(switch.args) == 1 else switch.args[0] - switch.args[1]

    def at(time: Array | float) -> Array:
        return np.asarray(evaluate([argument], {**inputs, "t": time})[0])

    (slope,) = differentiate([argument], {TIME: ONE}, jump=TIME)
    if "t" not in symbols_in([slope]) and not any(value.op == "step" for value in ordered([argument])):
        rate = float(evaluate([slope], inputs)[0])
        times = [-float(at(0.0)) / rate] if rate else []
    else:
        grid = np.linspace(start, end, _SCAN_POINTS)
        values = at(grid)
        changes = np.flatnonzero((np.diff(values >= 0) != 0) & np.isfinite(np.diff(values)))
        times = [brentq(at, grid[i], grid[i + 1], xtol=1e-15 * (end - start)) for i in changes]
    return [time for time in times if start < time < end]
