"""Each measured row's hidden states, random quantities and kinds, given what was measured of it."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from charsens.arrays import Array
from charsens.data.lines import written_columns
from charsens.data.snapshots import Lines
from charsens.data.sorting import sort_rows
from charsens.ensembles.batch import Batch, Stream
from charsens.ensembles.choice import ensemble_for
from charsens.errors import ComputationError, InputError, listed
from charsens.expressions.graph import Value, equal, select, symbol
from charsens.inference.imputation import conditional
from charsens.models.experiment import Experiment
from charsens.models.strata import component_name
from charsens.objective.problem import Problem
from charsens.objective.reading import read_measured
from charsens.results.trace import Resolution
from charsens.results.views import as_plain
from charsens.results.warnings import Code, Notice, notice
from charsens.spec.compatibility import Feature
from charsens.spec.labels import code_of, value_of
from charsens.spec.loading import named_errors
from charsens.store.export import check_destination, write_columns
from charsens.store.runs import Run
from charsens.studies.arguments import RunLike, as_run
from charsens.studies.recording import Progress
from charsens.studies.simulate import checked_sampler
from charsens.studies.stored_fits import doubts, fit_result, stored_fit, stored_optima
from charsens.studies.tabulated import Tabulated
from charsens.workers.session import session

IMPOSSIBLE = "impossible"
_PAIRS = 8  # of parameter draws, among which the particles are shared
# Particles for a snapshot, for all together, and the fewest; and the values that are held at once.
_PARTICLES, _IN_ALL, _FEWEST, _VALUES = 2**18, 2**23, 2**13, 2**23
_MOST_TIMES = 128  # of a set of conditions; rows at more lie between two of so many
_DIGITS = 6


@dataclass(frozen=True)
class _Hidden:
    """What is imputed. A kind is there as the indicator of each of its values."""

    plain: dict[str, str | Value]
    kinds: dict[str, dict[int, Value]]

    @property
    def values(self) -> list[str | Value]:
        return [*self.plain.values(), *(v for own in self.kinds.values() for v in own.values())]


def impute(
    run: RunLike,
    output: str | Path | None = None,
    data: Any = None,
    *,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Tabulated:
    """Gives each row the mean and the 95% interval of all that was not measured of it.

    The rows are those of `data`, which is read as the fit's own was, or else the fitted ones.
    Returns the command's JSON object, whose `columns` are the table that goes to any `output`.
    Raises as `fit` does.
    """
    if output is not None:
        check_destination(Path(output))
    problem, search = stored_fit(run := as_run(run))
    with named_errors(problem.spec.name):
        problem.check_combination(Feature.IMPUTE)
        hidden = _hidden(problem.experiment)
        tables, keys, rows, warnings = _read(problem, data)
    with session(threads):
        snapshot, distinct = sort_rows(keys)
        points = _parameter_draws(run, search.estimate)
        found = np.full((3, len(hidden.values), len(snapshot)), np.nan)
        impossible = np.zeros(len(snapshot), bool)
        for members, seen, unseen, own in _with_particles(
            problem, points, hidden, snapshot, distinct, rows, warnings
        ):
            law = conditional(seen, unseen, *own)
            found[:, :, members], impossible[members] = [law.means, *law.ends], law.impossible
            if progress:
                progress(
                    "rows", int((impossible | ~np.isnan(found[0, 0])).sum()), len(snapshot), None
                )
    added = dict(_columns(hidden, found)) | {IMPOSSIBLE: impossible.astype(np.int8)}
    source = problem.spec.document.data
    given = {
        source.time if name == "time" else name: _as_written(problem, name, own)
        for name, own in zip(("time", *problem.conditions), keys)
        if any(name in lines.origin.keys for lines in tables)
    }
    columns = {
        name + "_given" * (name in added): own
        for name, own in written_columns(tables, given, source.group).items()
    } | added
    if output is not None:
        write_columns(Path(output), columns)
    view = {
        "file": output and str(output),
        "rows": len(snapshot),
        "columns": list(columns),
        "imputed": [*hidden.plain, *hidden.kinds],
        "impossible": int(impossible.sum()),
        "warnings": [*warnings, *_impossible_rows(impossible), *_doubts(run)],
    }
    return Tabulated(as_plain(view), columns)


def _hidden(experiment: Experiment) -> _Hidden:
    population, kinds = experiment.population, {}
    for index, own in enumerate(population.strata.mixtures if population.strata else ()):
        kind = symbol(component_name(index))
        name = own.name if population.random.get(own.name) is kind else f"{own.name}_kind"
        kinds[name] = {value: select(equal(kind, value), 1.0, 0.0) for value in own.values}
    plain: dict[str, str | Value] = {
        name: name
        for name in (*population.observables, *population.random)
        if name not in (*experiment.observed, *kinds)
    }
    # An observable that takes a state's name hides that state.
    for name, value in population.observables.items():
        if name in population.states and value is not symbol(name):
            plain[f"{name}_state"] = symbol(name)
    if not (plain or kinds):
        raise InputError("every state was measured and nothing is random, so nothing is hidden.")
    return _Hidden(plain, kinds)


def _read(problem: Problem, data: Any) -> tuple[list[Lines], list[Array], Array, list[Notice]]:
    """The tables, each row's time and conditions, and the observed quantities × rows."""
    spec, content = problem.spec.changed({"features": {}, "fit.hold_out": None}), data
    if data is not None:
        spec = spec.changed({"data.group": ""})
    if isinstance(data, str | Path):
        spec, content = spec.changed(data=data), None
    source, tables, observed = spec.document.data, list[Lines](), problem.experiment.observed
    if content is None and not (
        source.file or source.samples or any(s.file for s in source.snapshots)
    ):
        raise InputError(
            "impute needs measured rows, and the fit read no file of them: its targets were "
            "synthetic, or were handed over in Python. Give the rows with --data."
        )
    read = read_measured(spec, problem.experiment.population, content, tables)
    rows = np.hstack(
        [
            [own.measured.get(name, np.full(len(own.table), np.nan)) for name in observed]
            for own in tables
        ]
    )
    if np.isnan(rows).all():
        raise InputError(f"--data has no column for {listed(observed)}, which the fit observed.")
    keys = [np.concatenate(own) for own in zip(*(lines.keys for lines in tables))]
    for index, name in enumerate(problem.conditions, 1):
        # Labels take the numbers that the fit gave them.
        codes, places = np.unique(keys[index], return_inverse=True)
        codes = np.arange(1.0, len(codes) + 1) if name in read.labels else codes
        values = (value_of(read.labels, name, code) for code in codes)
        keys[index] = np.array([code_of(problem.labels, name, v, "--data") for v in values])[places]
    return tables, keys, rows, read.report.warnings if data is not None else []


def _as_written(problem: Problem, name: str, codes: Array) -> Array:
    distinct, places = np.unique(codes, return_inverse=True)
    return np.array([value_of(problem.labels, name, own) for own in distinct])[places]


def _parameter_draws(run: Run, estimate: Array) -> list[Array]:
    """So that the intervals hold the fit's own uncertainty. The first is the estimate."""
    optima = stored_optima(run)
    return [estimate, *(optima[0].drawn(np.random.default_rng(0), _PAIRS) if optima else ())]


def _with_particles(
    problem: Problem,
    points: list[Array],
    hidden: _Hidden,
    snapshot: Array,
    distinct: Array,
    rows: Array,
    warnings: list[Notice],
) -> Iterator[tuple[Array, Array, Array, tuple[Array, int]]]:
    """For rows that share a snapshot and what was measured: their numbers, the particles' measured
    and hidden values, and the arguments of `conditional` that follow.
    """
    keys, spans = _solved_at(distinct)
    observed, ranked = problem.experiment.observed, np.argsort(snapshot, kind="stable")
    there = problem.sampled_at(keys, observed)
    first = Batch(1024, problem.settings.seed, Stream.SAMPLES)
    ensemble, resolution, coarse = checked_sampler(there, points[0], first, observed)
    warnings += coarse
    names = [*observed, *hidden.values]
    size = int(np.clip(1 << (_IN_ALL // len(keys)).bit_length() >> 1, _FEWEST, _PARTICLES))
    size = min(size, max(1 << (_VALUES // len(names)).bit_length() >> 1, _FEWEST))
    size = max(problem.budget.reference(size) // (8 if problem.budget.large else 1), _FEWEST)
    starts = np.searchsorted(snapshot[ranked], np.arange(len(distinct) + 1))
    pairs, owners = np.unique(spans, axis=0, return_inverse=True)
    at_once = max(_VALUES // (size * len(names)), 1)
    for part in range(0, len(pairs), at_once):
        solved = np.unique(pairs[part : part + at_once])
        experiment = ensemble.experiment.at(
            there.experiment.times[solved], there.experiment.known[solved]
        )
        sample = _particles(experiment, points, size, resolution, names, first.seed)
        for number, pair in enumerate(pairs[part : part + at_once], part):
            own = np.flatnonzero(owners.ravel() == number)
            members = np.concatenate([ranked[starts[i] : starts[i + 1]] for i in own])
            particles = np.hstack([sample[i] for i in np.searchsorted(solved, np.unique(pair))])
            # Between two times, the time is one more quantity that was measured.
            times = [np.repeat(keys[pair, 0], particles.shape[1] // 2)] * int(pair[0] != pair[1])
            whole = np.isfinite(particles).all(axis=0)
            if whole.mean() < 0.9:
                raise ComputationError(
                    f"The model has no value for {1 - whole.mean():.0%} of its particles at "
                    f"{there.snapshot_label(pair[0])}. Leave those rows out."
                )
            for present, alike in _by_pattern(rows[:, members]):
                seen = np.vstack([particles[: len(observed)][present], *times])[:, whole]
                chosen = members[alike]
                given = np.vstack(
                    [rows[:, chosen][present], *[distinct[snapshot[chosen], 0]] * len(times)]
                )
                yield chosen, seen, particles[len(observed) :, whole], (given, int(present.sum()))


def _solved_at(distinct: Array) -> tuple[Array, Array]:
    """The times and conditions to solve at, and for each distinct pair the two that it lies
    between. Those are one and the same, unless its conditions have very many times.
    """
    series = np.unique(distinct[:, 1:], axis=0, return_inverse=True)[1].ravel()
    spans = np.empty((len(distinct), 2), int)
    for own in (np.flatnonzero(series == number) for number in range(series.max() + 1)):
        kept = own[np.unique(np.linspace(0, len(own) - 1, _MOST_TIMES).round().astype(int))]
        after = np.searchsorted(kept, own).clip(1, len(kept) - 1)
        spans[own] = own[:, None] if len(kept) == len(own) else np.c_[kept[after - 1], kept[after]]
    solved, places = np.unique(spans, return_inverse=True)
    return distinct[solved], places.reshape(spans.shape)


def _particles(
    experiment: Experiment,
    points: list[Array],
    size: int,
    resolution: Resolution,
    names: list[str | Value],
    seed: int,
) -> Array:
    """Snapshots × names × particles, shared among the parameter draws."""
    ensemble, points = ensemble_for(experiment), points[1:] or points
    each = max(experiment.ensemble_size(size // len(points)), size // len(points))
    return np.dstack(
        [
            ensemble.samples(point, Batch(each, seed, Stream.SIMULATION + i), resolution, names)
            for i, point in enumerate(points)
        ]
    )


def _by_pattern(rows: Array) -> Iterator[tuple[Array, Array]]:
    """Which quantities were measured, and in which rows."""
    if (present := ~np.isnan(rows)).all():
        yield present[:, 0], present[0]
        return
    patterns, owners = np.unique(np.packbits(present, axis=0), axis=1, return_inverse=True)
    for number in range(patterns.shape[1]):
        alike = owners.ravel() == number
        yield present[:, alike.argmax()], alike


def _columns(hidden: _Hidden, found: Array) -> Iterator[tuple[str, Array]]:
    laws = iter(np.moveaxis(found, 1, 0))
    for name, law in zip(hidden.plain, laws):
        yield from zip((name, f"{name}_low", f"{name}_high"), map(_rounded, law))
    for name, indicators in hidden.kinds.items():
        chances, values = np.array([next(laws)[0] for _ in indicators]), np.array([*indicators])
        chances /= chances.sum(axis=0)
        yield name, _rounded(values @ chances)
        for end, level in (("low", 0.025), ("high", 0.975)):
            yield (
                f"{name}_{end}",
                values[(chances.cumsum(axis=0) < level).sum(axis=0)] + 0 * chances[0],
            )
        if values[0]:
            yield from ((f"{name}_is_{kind}", _rounded(own)) for kind, own in zip(values, chances))


def _rounded(values: Array) -> Array:
    """Further digits would only be the particles' noise, and slow to write."""
    with np.errstate(all="ignore"):
        places = _DIGITS - np.ceil(np.log10(np.abs(values))).clip(-16, _DIGITS)
        return np.where(np.abs(values) > 1e-16, np.round(values * 10**places) / 10**places, values)


def _impossible_rows(impossible: Array) -> list[Notice]:
    cause = f"{impossible.sum():,} of {len(impossible):,} rows lie beyond all that the model gives."
    remedy = f"They have 1 in the column {IMPOSSIBLE}, and no values."
    return [notice(Code.IMPOSSIBLE_ROWS, cause, remedy)] * bool(impossible.any())


def _doubts(run: Run) -> list[Notice]:
    """The parameter draws go neither along a free direction nor to another optimum."""
    others = (Code.SEVERAL_OPTIMA, Code.POORLY_DETERMINED)
    return doubts(run) + [own for own in fit_result(run).summary.warnings if own.code in others]
