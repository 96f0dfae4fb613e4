"""Cuts time into segments that end exactly on snapshots, and on the doses and switches whose times are known."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from charsens import limits
from charsens.arrays import Array
from charsens.errors import InputError
from charsens.expressions.derive import differentiate
from charsens.kernels.graph import ONE, evaluate
from charsens.models.experiment import Experiment
from charsens.models.population import Population
from charsens.models.switches import TIME
from charsens.results.course import Resolution
from charsens.solver.segments import Segment


class Timeline(NamedTuple):
    """One run of segments, and of streams of timed doses, for each distinct set of known values."""

    segments: Array
    bounds: Array
    known: Array
    impulses: Array
    streams: Array


class _Stop(NamedTuple):
    time: float
    rank: int  # at one time: doses, then snapshots, then the doses that they precede
    kind: int = -1
    factor: float = 0.0
    snapshot: int = -1


def timeline(experiment: Experiment) -> Timeline:
    population, start = experiment.population, experiment.start_time
    runs: dict[tuple[float, ...], list[int]] = {}
    for snapshot, row in enumerate(experiment.known):
        runs.setdefault(tuple(row), []).append(snapshot)
    rows, bounds, streams = [], [0], []
    for known, snapshots in runs.items():
        inputs, times = dict(zip(population.known, known)), experiment.times[snapshots]
        stops = [_Stop(float(time), 1, snapshot=snapshot) for time, snapshot in zip(times, snapshots)]
        stops += _doses(population, inputs, start, times)
        stops += [_Stop(time, 0) for time in _switch_times(population, inputs) if start < time < times.max()]
        now = start
        for stop in sorted(stops, key=lambda stop: stop[:2]):
            rows.append([now, stop.time, 0, 0, 0, 0, stop.kind, stop.factor, stop.snapshot, 0])
            now = stop.time
        bounds.append(len(rows))
        for kind in population.dosing.timed:
            trains = [train.rows(inputs) for train in population.dosing.trains if train.kind == kind]
            stream = np.concatenate([*trains, [[np.inf, 0.0]]])
            streams.append(stream[np.argsort(stream[:, 0], kind="stable")])
    known_rows = np.array(list(runs), float).reshape(len(runs), len(population.known))
    firsts = np.cumsum([0, *map(len, streams)])[:-1].reshape(len(runs), len(population.dosing.timed))
    return Timeline(
        np.array(rows, float), np.array(bounds), known_rows, np.concatenate([np.zeros((0, 2)), *streams]), firsts
    )


def with_steps(line: Timeline, resolution: Resolution) -> Array:
    segments = line.segments.copy()
    lengths = segments[:, Segment.END] - segments[:, Segment.START]
    steps = np.ceil(lengths / resolution.dt * (1 - 1e-12))
    if np.add.reduceat(steps, line.bounds[:-1]).max() > limits.STEPS:
        raise InputError(
            f"solver.dt = {resolution.dt:g} makes more than {limits.STEPS:,} steps, which is the limit. "
            "Raise it, or leave it out."
        )
    segments[:, Segment.STEPS], segments[:, Segment.STEP] = steps, lengths / np.maximum(steps, 1)
    segments[:, Segment.MOST_STEPS] = steps + (resolution.most_steps or limits.OWN_STEPS)
    # The floor falls faster than the tolerance, so that a tighter solve also looks further down.
    segments[:, Segment.TOLERANCE], segments[:, Segment.FLOOR] = (
        resolution.tolerance,
        min(1e-3, 1e5 * resolution.tolerance**2),
    )
    return segments


def _doses(population: Population, inputs: Mapping[str, float], start: float, times: Array) -> Iterator[_Stop]:
    kinds = {kind: index for index, kind in enumerate(population.dosing.scheduled)}
    for train in (train for train in population.dosing.trains if train.kind in kinds):
        rows = train.rows(inputs)
        if rows[0, 0] < start:
            raise InputError(
                f"doses[{train.number}].time is {rows[0, 0]:g}, before the model starts at {start:g}. "
                "Move the dose, or lower model.start_time."
            )
        for time, factor in rows[rows[:, 0] <= times.max() + 1e-12 * (abs(times.max()) + abs(rows[0, 0]))]:
            nearest = times[np.abs(times - time).argmin()]
            time = nearest if abs(nearest - time) <= 1e-12 * (abs(time) + abs(rows[0, 0])) else time
            yield _Stop(float(time), 2 * train.kind.before, kinds[train.kind], factor)


def _switch_times(population: Population, inputs: Mapping[str, float]) -> list[float]:
    arguments = [] if population.locates else [switch.argument for switch in population.switching.switches]
    values, slopes = (
        evaluate(part, {**inputs, "t": 0.0}) for part in (arguments, differentiate(arguments, {TIME: ONE}))
    )
    return [-float(value) / float(slope) for value, slope in zip(values, slopes) if slope]
