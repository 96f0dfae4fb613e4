"""Cuts time into segments that end exactly on snapshots, and on the doses and switches whose times
are known.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from charsens import limits
from charsens.arrays import Array
from charsens.ensembles.batch import LOOSEST
from charsens.errors import InputError
from charsens.expressions.derive import differentiate
from charsens.expressions.graph import ONE, ZERO, Value, evaluate, ordered, symbols_in
from charsens.expressions.references import TIME, TIME_NAME
from charsens.expressions.splines import LEAST_SWEEP
from charsens.expressions.tables import coordinates_in
from charsens.models.experiment import Experiment
from charsens.models.population import Population
from charsens.models.switches import is_scheduled
from charsens.qmc import brownian
from charsens.results.trace import Resolution
from charsens.solver.segments import Segment
from charsens.solver.steady_state import HORIZONS, LONGER

# Below this level of a tree, the ends of a noise step would be lost in rounding.
_DEEPEST = brownian.DEPTH - 8
_UNSET = (0,) * (len(Segment) - Segment.MOST_STEPS)
_ROUNDING = 1e-12  # of a time, or of a count of steps
# The same in single precision, which holds a multiple of one part in the second exactly.
_SINGLE, _TYPED = 1.2e-7, 1024
# The floor is the second times the tolerance squared, and at most the first. It falls faster than
# the tolerance, so that a tighter solve also looks further down. `make solver-study` checks it.
_HIGHEST_FLOOR, _FLOOR = 1e-3, 1e5
# Towards a steady state, a looser tolerance would damp a neutral cycle until it passed for one.
_STEADY_TOLERANCE, _STEADY_FLOOR = 1e-6, 1e-7
_RELAXATIONS = 8  # times of relaxation in a burn-in, which leave e⁻⁸ of a mean's way


class Timeline(NamedTuple):
    """One run of segments, and of streams of timed doses, for each set of known values that steer
    differently.
    """

    segments: Array
    bounds: Array
    known: Array
    impulses: Array
    streams: Array
    noisy: bool
    leaders: Array  # for each run, one of its snapshots
    settles_anew: Array  # and whether its rest differs from that of the run before
    horizon: float  # the time that individuals have to settle in; 0 if they do not


class _Stop(NamedTuple):
    time: float
    rank: int  # at one time: doses, then snapshots, then the doses that they precede
    dose_type: int = -1
    factor: float = 0.0
    snapshot: int = -1


def timeline(experiment: Experiment) -> Timeline:
    population, start = experiment.population, experiment.start_time
    runs: dict[tuple[float, ...], list[int]] = {}
    for snapshot, row in enumerate(experiment.known[:, population.steering]):
        runs.setdefault(tuple(row), []).append(snapshot)
    resting: list[int] = []
    if population.steady_state:
        before = population.before_start
        levels = before.noise.levels if before.noise else []
        resting = population.columns_of([*before.rates, *before.initial, *levels])
    members = sorted(
        runs.values(), key=lambda snapshots: tuple(experiment.known[snapshots[0], resting])
    )
    rows, bounds, streams, leaders = [], [0], [], np.array([snapshots[0] for snapshots in members])
    for known, snapshots in zip(experiment.known[leaders], members):
        inputs, times = dict(zip(population.known, known)), experiment.times[snapshots]
        stops = [
            _Stop(float(time), 1, snapshot=snapshot) for time, snapshot in zip(times, snapshots)
        ]
        stops += _doses(population, inputs, start, times)
        others = _switch_times(population, inputs) + _noise_times(population, inputs)
        others += _knot_times(population, inputs, start, times.max())
        stops += [_Stop(time, 0) for time in others if start < time < times.max()]
        now = start
        for stop in sorted(stops, key=lambda stop: stop[:2]):
            rows.append(
                [now, stop.time, 0, 0, 0, 0, stop.dose_type, stop.factor, stop.snapshot, *_UNSET]
            )
            now = stop.time
        bounds.append(len(rows))
        for dose_type in population.dosing.timed:
            trains = [
                train.rows(inputs)
                for train in population.dosing.trains
                if train.dose_type == dose_type
            ]
            stream = np.concatenate([*trains, [[np.inf, 0.0]]])
            streams.append(stream[np.argsort(stream[:, 0], kind="stable")])
    known_rows = experiment.known[leaders]
    settles_anew = np.append(True, np.diff(known_rows[:, resting], axis=0).any(axis=1))
    horizon = limits.STEADY_STATE_SPANS * experiment.longest_span * bool(population.steady_state)
    firsts = np.cumsum([0, *map(len, streams)])[:-1].reshape(
        len(runs), len(population.dosing.timed)
    )
    impulses = np.concatenate([np.zeros((0, 2)), *streams])
    return Timeline(
        np.array(rows, float),
        np.array(bounds),
        known_rows,
        impulses,
        firsts,
        bool(population.noise),
        leaders,
        settles_anew,
        horizon,
    )


def with_steps(line: Timeline, resolution: Resolution) -> Timeline:
    line = _with_noise_steps(line, resolution) if line.noisy else line
    segments = line.segments.copy()
    lengths = segments[:, Segment.END] - segments[:, Segment.START]
    steps = np.ceil(lengths / resolution.dt * (1 - _ROUNDING))
    if (
        np.add.reduceat(
            steps * np.maximum(segments[:, Segment.NOISE_STEPS], 1), line.bounds[:-1]
        ).max()
        > limits.STEPS
    ):
        raise InputError(
            f"solver.dt = {resolution.dt:g} makes more than {limits.STEPS:,} steps, which is the "
            "limit. Raise it, or leave it out."
        )
    segments[:, Segment.STEPS], segments[:, Segment.STEP] = steps, lengths / np.maximum(steps, 1)
    segments[:, Segment.MOST_STEPS] = steps + (resolution.most_steps or limits.ADAPTIVE_STEPS)
    segments[:, Segment.TOLERANCE], segments[:, Segment.FLOOR] = (
        resolution.tolerance,
        min(_HIGHEST_FLOOR, _FLOOR * resolution.tolerance**2),
    )
    if line.horizon:
        tolerance, row = min(resolution.tolerance or 1.0, _STEADY_TOLERANCE), np.zeros(len(Segment))
        row[[Segment.END, Segment.STEP]], row[Segment.STEPS] = line.horizon, 1
        row[[Segment.TOLERANCE, Segment.FLOOR]] = tolerance, _STEADY_FLOOR
        row[[Segment.DOSE, Segment.SNAPSHOT]], row[Segment.MOST_STEPS] = (
            -1,
            limits.STEADY_STATE_STEPS,
        )
        horizons = np.tile(row, (HORIZONS, 1))
        horizons[:, [Segment.END, Segment.STEP]] *= LONGER ** np.arange(HORIZONS)[:, None]
        segments = np.vstack([segments, *_burn_in(line, resolution, row), horizons])
    return line._replace(segments=segments)


def burn_in_time(resolution: Resolution) -> float:
    relaxation = resolution.dt if resolution.relaxation is None else resolution.relaxation
    return float(_RELAXATIONS * relaxation * 2 ** (resolution.burn_in_doublings or 0))


def _burn_in(line: Timeline, resolution: Resolution, steady: Array) -> list[Array]:
    """Noise steps under the conditions of rest, on the last tree. `steady` is the horizon's row."""
    relaxation = resolution.dt if resolution.relaxation is None else resolution.relaxation
    if not (line.noisy and relaxation):
        return []
    row, trees = steady.copy(), int(max(line.segments[:, Segment.TREES].max(), 1))
    row[Segment.END] = burn_in_time(resolution)
    row[Segment.TOLERANCE] = resolution.tolerance or LOOSEST
    longer = max(0, math.ceil(math.log2(relaxation / 2 / resolution.dt)))
    own = replace(resolution, dt=relaxation / 2)
    return _noise_segments(row, trees - 1, trees, own, (resolution.octaves or 0) + longer)


def _with_noise_steps(line: Timeline, resolution: Resolution) -> Timeline:
    """Each segment as noise steps that diffuse at their middles.

    Between two, the drift is one stretch.
    """
    rows, bounds = list[Array](), [0]
    lengths = line.segments[:, Segment.END] - line.segments[:, Segment.START]
    # The runs share a burn-in, so all leave its tree the same draws.
    shared = int(np.add.reduceat(1 * (lengths > 0), line.bounds[:-1]).max() + 1) * bool(
        line.horizon
    )
    for begin, end in pairwise(line.bounds):
        run = line.segments[begin:end]
        lasting = run[:, Segment.END] > run[:, Segment.START]
        seen = run[run[:, Segment.SNAPSHOT] >= 0, Segment.END]
        for segment, place, lasts in zip(run, np.cumsum(lasting) - 1, lasting):
            if lasts:
                octaves = (resolution.octaves or 0) * (segment[Segment.END] in seen)
                rows += _noise_segments(
                    segment, int(place), shared or int(lasting.sum()), resolution, octaves
                )
            else:
                rows.append(segment)
        bounds.append(len(rows))
    return line._replace(segments=np.array(rows), bounds=np.array(bounds))


def _noise_segments(
    segment: Array, tree: int, trees: int, resolution: Resolution, octaves: int
) -> list[Array]:
    """A fast state forgets all but the last noise, so over some `octaves` the steps shrink to the
    end.
    """
    start, length = segment[Segment.START], segment[Segment.END] - segment[Segment.START]
    halvings, rows = resolution.halvings or 0, list[Array]()
    coarsest = max(1, math.ceil(math.log2(length / resolution.dt * (1 - _ROUNDING))))
    # Steps that are shorter than the largest step have so many fewer octaves to go.
    octaves -= int(math.log2(resolution.dt * 2**coarsest / length))
    finest = coarsest + halvings + max(0, min(octaves, _DEEPEST - coarsest - halvings))
    first, blank = 0, segment.copy()
    blank[[Segment.DOSE, Segment.SNAPSHOT]] = -1
    for level in range(coarsest + halvings, finest + 1):
        width, last = length / 2**level, 2**level - (2**halvings if level < finest else 0)
        between = [(first + 0.5, first + 1.5, last - first - 1, first + 1)] * (last - first > 1)
        for low, high, noise_steps, node in [
            (first, first + 0.5, 1, first),
            *between,
            (last - 0.5, last, 0, 0),
        ]:
            rows.append(blank.copy())
            rows[-1][[Segment.START, Segment.END]] = start + low * width, start + high * width
            rows[-1][Segment.NOISE_STEPS :] = noise_steps, width, level, node, tree, trees
        first = 2 * last
    ending = [Segment.END, Segment.DOSE, Segment.SNAPSHOT]
    rows[-1][ending] = segment[ending]
    return rows


def _doses(
    population: Population, inputs: Mapping[str, float], start: float, times: Array
) -> Iterator[_Stop]:
    dose_types = {dose_type: index for index, dose_type in enumerate(population.dosing.scheduled)}
    for train in (train for train in population.dosing.trains if train.dose_type in dose_types):
        if not len(rows := train.rows(inputs)):
            continue
        if rows[0, 0] < start:
            raise InputError(
                f"doses[{train.number}].time is {rows[0, 0]:g}, before the model starts at "
                f"{start:g}. Move the dose, or lower model.start_time."
            )
        # A snapshot that is a dose's time but for rounding, if only to single precision, is at it.
        single = (times.astype(np.float32) == times) & (times * _TYPED % 1 != 0)
        slack = _ROUNDING * abs(rows[0, 0]) + np.where(single, _SINGLE, _ROUNDING) * np.abs(times)
        for time, factor in rows[rows[:, 0] <= (times + slack).max()]:
            nearest = np.abs(times - time).argmin()
            time = times[nearest] if abs(times[nearest] - time) <= slack[nearest] else time
            yield _Stop(
                float(time), 2 * train.dose_type.before, dose_types[train.dose_type], factor
            )


def _switch_times(population: Population, inputs: Mapping[str, float]) -> list[float]:
    switches = [] if population.locates else population.switching.switches
    return _zeros([switch.argument for switch in switches if switch.op == "step"], inputs)


def _knot_times(
    population: Population, inputs: Mapping[str, float], start: float, end: float
) -> list[float]:
    """Where a table that follows the time is not smooth. Between those, steps keep their order.

    Only a stepwise table must have them. The others go without where noise takes the steps, or
    where there would be too many, and the error control then sees to the knots.
    """
    found: set[float] = set()
    levels = population.noise.levels if population.noise else []
    for axis, x in coordinates_in([*population.rates, *levels]):
        smooth = axis.form.degree == 3 and axis.sweep > LEAST_SWEEP
        if not is_scheduled(x, inputs) or smooth or (axis.form.degree and population.noise):
            continue
        first, last = (float(evaluate([x], {**inputs, TIME_NAME: t})[0]) for t in (start, end))
        knots = axis.knots_between(min(first, last), max(first, last), limits.TABLE_STOPS)
        if knots is None and not axis.form.degree:
            raise InputError(
                f"A stepwise table changes over {limits.TABLE_STOPS:,} times along {axis.name} "
                'before the last snapshot, which is the limit. Use interpolation = "linear".'
            )
        if knots is not None and len(knots):
            found.update((start + (knots - first) * ((end - start) / (last - first))).tolist())
    return sorted(found)


def _noise_times(population: Population, inputs: Mapping[str, float]) -> list[float]:
    """Where noise is switched on or off.

    Any other change in time is left to the check of the step.
    """
    steps = [
        value.args[0]
        for value in ordered(population.noise.levels if population.noise else [])
        if value.op == "step"
    ]
    timed = [argument for argument in steps if set(symbols_in([argument])) <= {TIME_NAME, *inputs}]
    return _zeros(
        [a for a in timed if TIME_NAME not in symbols_in(differentiate([a], {TIME: ONE}, ONE))],
        inputs,
    )


def _zeros(arguments: Sequence[Value], inputs: Mapping[str, float]) -> list[float]:
    """Of functions that are linear in time."""
    values, slopes = (
        evaluate(part, {**inputs, TIME_NAME: 0.0})
        for part in (arguments, differentiate(arguments, {TIME: ONE}, ZERO))
    )
    return [-float(value) / float(slope) for value, slope in zip(values, slopes) if slope]
