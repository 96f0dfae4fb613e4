"""Samples from a spec's model, or from a fit's for prediction."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from charsens import limits
from charsens.arrays import Array, Record
from charsens.diagnostics.error_check import check_solver_error
from charsens.diagnostics.model_checks import model_warnings
from charsens.ensembles.accuracy import on_own_scales
from charsens.ensembles.batch import Batch, Stream
from charsens.ensembles.choice import ensemble_for
from charsens.ensembles.ensemble import Ensemble
from charsens.ensembles.failures import diagnosed
from charsens.errors import InputError, listed, suggest
from charsens.expressions.references import TIME_NAME
from charsens.features.feature_set import SIZE
from charsens.models.experiment import Experiment
from charsens.models.population import draw_symbol
from charsens.objective.problem import Problem, assemble, state_features
from charsens.objective.reading import build_problem, read_sample, sorted_keys, synthetic_keys
from charsens.objective.targets import sampler
from charsens.results.flow import FlowResult
from charsens.results.targets import blank_targets
from charsens.results.trace import Resolution
from charsens.results.views import as_plain
from charsens.results.warnings import Code, Notice, notice
from charsens.spec.compatibility import Feature
from charsens.spec.labels import by_columns, code_of, condition_names, label_conditions, labels_of
from charsens.spec.loading import Spec, named_errors
from charsens.spec.networks import could_be_written
from charsens.spec.population import state_names
from charsens.spec.schema import Data
from charsens.store.runs import Run
from charsens.studies import simulate_flow as flows
from charsens.studies.arguments import (
    SpecLike,
    as_lists,
    as_numbers,
    as_spec_or_run,
    as_whole,
)
from charsens.studies.fit_flow import flow_doubts, stored_flow
from charsens.studies.recording import stored_spec
from charsens.studies.stored_fits import doubts, stored_fit
from charsens.workers.session import session

_FOR_SIZES = 2**15  # particles


@dataclass(frozen=True)
class Simulation:
    columns: dict[str, Array]  # named as the spec's [data] reads them
    warnings: list[Record]  # as in the JSON


def simulate(
    source: SpecLike | Run,
    samples: int = 1000,
    *,
    times: Sequence[float] | None = None,
    conditions: Mapping[str, Sequence[float | str]] | None = None,
    hidden: bool = False,
    follow: bool = False,
    log_density: bool = False,
    seed: int | None = None,
    data: Any = None,
    threads: int | None = None,
) -> Simulation:
    """Draws `samples` individuals for each snapshot, and returns their `columns` and `warnings`.

    A spec is simulated at `truth`, else `start`, and a fit at its estimate. `times` and
    `conditions` replace the spec's; with `model.size`, the model sets the numbers. Each snapshot
    has new individuals, or the same ones if `follow` is true. `hidden` adds the unobserved states,
    and `log_density` the log density along each path. A flow follows measured rows: those of
    `data`, or else the fitted ones. Raises as `fit` does.
    """
    source, samples = as_spec_or_run(source), as_whole(samples, "samples")
    times, seed = (
        as_numbers(times, "times", float),
        None if seed is None else as_whole(seed, "seed"),
    )
    if isinstance(source, Run) and isinstance(source.result, FlowResult):
        unknown = {"--condition": conditions, "--hidden": hidden, "--log-density": log_density}
        for flag in (flag for flag, given in unknown.items() if given):
            raise InputError(f"{flag}: a flow has only its measured columns. Leave it out.")
        with session(threads):
            return _of_flow(source, samples, times, follow, seed, data)
    if data is not None:
        raise InputError("data gives the rows that a flow's run follows. Leave it out.")
    with session(threads):
        problem, point = located(source, times, as_lists(conditions, "conditions"))
        _check_size(samples, len(problem.experiment.times))
        if log_density and could_be_written(problem.spec.document, problem.experiment.population):
            written = replace(problem, spec=problem.spec.changed({"solver.networks": "written"}))
            problem = written.sampled_at(_keys(problem), problem.experiment.observed)
        if log_density:
            problem.check_combination(Feature.LOG_DENSITY)
        if follow:
            problem.check_combination(Feature.FOLLOW)
        if follow and problem.experiment.population.jumps:
            # The master equation knows each snapshot's law, and no path.
            problem = replace(problem, experiment=replace(problem.experiment, method="ssa"))
        experiment, follow = problem.experiment, follow or log_density
        names = (
            list(experiment.population.observables)
            if hidden or log_density
            else experiment.observed
        )
        batch = Batch(
            samples, problem.settings.seed if seed is None else seed, Stream.SIMULATION, sobol=False
        )
        ensemble, resolution, warnings = checked_sampler(problem, point, batch, names)
        shown = [*names, *(experiment.population.random if hidden else [])]
        keys = problem.spec.document.data
        tables, rows, paths = [], 0, None
        if follow and experiment.population.jumps:
            paths = ensemble.states(point, batch, resolution)
        for snapshot, count in enumerate(_sizes(ensemble, point, batch, resolution)):
            inputs = experiment.snapshot_inputs(snapshot)
            table = {keys.time: np.full(count, inputs[TIME_NAME] * _per_time_unit(keys))}
            table |= {
                name: np.full(count, own)
                for name, own in problem.conditions_at(experiment.known[snapshot]).items()
            }
            if (follow or keys.group) and keys.group not in table:
                one_tube = experiment.population.sized
                members = np.arange(count) + (0 if follow else rows)
                table[keys.group or "id"] = 0 * members + snapshot if one_tube else members
            own = batch._replace(particles=max(count, 1), stream=batch.stream + 1 + snapshot)
            people, rows = batch if follow else own, rows + count
            where = (ensemble.experiment, snapshot, point, people, own, resolution)
            found = _measure(*where, shown, log_density, None if paths is None else paths[snapshot])
            for name in set(experiment.population.counted).intersection(found):
                found[name] = found[name].astype(np.int64)
            tables.append(table | {name: values[:count] for name, values in found.items()})
    columns = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
    return _as_read(keys, columns, warnings, doubts(source) if isinstance(source, Run) else [])


def _keys(problem: Problem) -> Array:
    known = problem.experiment.known
    return np.column_stack(
        [problem.experiment.times, known[:, known.shape[1] - len(problem.conditions) :]]
    )


def _check_size(samples: int, snapshots: int) -> None:
    if not 1 <= samples * snapshots <= limits.ROWS:
        raise InputError(
            f"--samples {samples}: the table must have from 1 to {limits.ROWS:,} rows."
        )


def _as_read(
    data: Data, columns: dict[str, Array], warnings: list[Notice], of_run: list[Notice]
) -> Simulation:
    renamed = data.columns if isinstance(data.columns, dict) else {}
    columns = {renamed.get(name, name): values for name, values in columns.items()}
    columns |= _tally_columns(data, columns)
    return Simulation(columns, as_plain(warnings + _derived_twice(data, columns) + of_run))


def _of_flow(
    run: Run, samples: int, times: Sequence[float], follow: bool, seed: int | None, data: Any
) -> Simulation:
    result, spec = run.result, stored_spec(run.result)
    assert isinstance(result, FlowResult)
    if not np.isfinite(times).all():
        raise InputError("--times takes finite numbers.")
    if data is not None and not follow:
        raise InputError("--data gives the rows that --follow starts from. Add --follow.")
    rows = result.rows if data is None else flows.starting_rows(spec, data)
    every = sorted({rows.times[0], *(t for t in flows.all_times(result) if t > rows.times[0])})
    flow, times, keys = stored_flow(run), sorted(set(times)) or every, spec.document.data
    _check_size(samples, len(times))
    seed, whose = spec.document.fit.seed if seed is None else seed, dict[str, Array]()
    if follow:
        clouds, whose = flows.fates(flow, rows, times, samples, seed)
    else:
        clouds = flows.populations(flow, times, samples, seed)
    columns = {keys.time: np.repeat(times, samples) * _per_time_unit(keys)}
    if keys.group:
        columns[keys.group] = whose.pop("id", np.arange(samples * len(times)))
    states = dict(zip(result.summary.states, np.hstack(clouds)))
    columns |= {name + "_" * (name in states): own for name, own in whose.items()} | states
    return _as_read(keys, columns, flows.time_warnings(flow, times, follow), flow_doubts(run))


def checked_sampler(
    problem: Problem, point: Array, batch: Batch, names: list[str]
) -> tuple[Ensemble, Resolution, list[Notice]]:
    ensemble, resolution = sampler(problem, point, batch, names, fixed=True)
    blank = on_own_scales(ensemble, point, blank_targets(ensemble.experiment))
    coarse = check_solver_error(ensemble, point, batch, resolution, blank, 1e3, derivatives=False)[
        1
    ]
    return ensemble, resolution, model_warnings(problem, point, resolution) + coarse


def _sizes(ensemble: Ensemble, point: Array, batch: Batch, resolution: Resolution) -> list[int]:
    """Of each snapshot. With `model.size` they are Poisson counts."""
    if not ensemble.experiment.population.sized:
        return [batch.particles] * len(ensemble.experiment.times)
    many = Batch(_FOR_SIZES, batch.seed, Stream.SAMPLES)
    expected = np.nan_to_num(ensemble.samples(point, many, resolution, [SIZE])[:, 0, 0])
    if expected.sum() > limits.ROWS:
        raise InputError(
            f"model.size makes {expected.sum():.3g} rows, and the limit is {limits.ROWS:,}. Lower "
            "it, or use earlier times."
        )
    return list(map(int, np.random.default_rng([batch.seed, batch.stream]).poisson(expected)))


def _tally_columns(data: Data, columns: Mapping[str, Array]) -> dict[str, Array]:
    """Those that the spec's [data] reads besides, for lines that are one individual each."""
    ones = np.ones(len(columns[data.time]), int)
    found = dict.fromkeys(filter(None, [data.count, data.weight]), ones)
    for name in set(data.bins) & set(data.edges) & set(columns):
        edges = np.array(data.edges[name])
        numbers = np.searchsorted(edges[1:-1], columns[name])
        found |= dict(zip(data.bins[name], (edges[numbers], edges[numbers + 1])))
    for name, own in ((n, own) for n, own in data.summary.items() if n in columns):
        found |= {own.mean: columns[name], str(own.sd or own.sem): 0.0 * ones}
        found |= {own.n: ones} if isinstance(own.n, str) else {}
    return found


def _per_time_unit(data: Data) -> float:
    """A column whose name states a unit is read in that unit, so it is written in it."""
    if not data.time_unit:
        return 1.0
    from charsens.data.durations import stated_unit, unit_seconds
    from charsens.data.table import columns_named

    own = unit_seconds(data.time_unit)
    stated = unit_seconds(stated_unit(columns_named([data.time])[0]))
    return own / stated if own and stated else 1.0


def _derived_twice(data: Data, columns: Mapping[str, Array]) -> list[Notice]:
    steps = [f"data.derive.{name}" for name in data.derive if name in columns] + [
        "data.compensate"
    ] * bool(data.compensate)
    cause = (
        f"The table holds the model's observables, to which {listed(steps)} must not be applied "
        "again."
    )
    remedy = "Fit it with --set 'data.derive={}' --set data.compensate=false."
    return [notice(Code.ALREADY_DERIVED, cause, remedy)] if steps else []


def _measure(
    experiment: Experiment,
    snapshot: int,
    point: Array,
    people: Batch,
    noise: Batch,
    resolution: Resolution,
    names: list[str],
    log_density: bool,
    states: Array | None,
) -> dict[str, Array]:
    """One snapshot's columns, for the individuals of one batch and the measurement noise of
    another. Their `states` may be known already.
    """
    population = experiment.population
    # A Wiener path is built from stop to stop, so it stays the same only if the earlier snapshots
    # do.
    alike = (experiment.known[: snapshot + 1] == experiment.known[snapshot]).all(axis=1)
    rows = np.flatnonzero(alike) if population.noise else [snapshot]
    ensemble = ensemble_for(experiment.at(experiment.times[rows], experiment.known[rows]))
    densities: dict[str, Array] = {}
    if population.weight:
        states = table = ensemble.samples(point, people, resolution, names)[-1]
    else:
        if log_density:
            (states,), (densities["log_density"],) = ensemble.log_densities(
                point, people, replace(resolution, tolerance=resolution.tolerance / 100)
            )
        elif states is None:
            states = ensemble.states(point, people, resolution)[-1]
        inputs, fresh = ensemble.individuals(point, people), ensemble.individuals(point, noise)
        for index in range(population.individual_draws, len(population.draws)):
            inputs[draw_symbol(index).payload] = fresh[draw_symbol(index).payload]
        table = ensemble.read_out(names, inputs, len(rows) - 1, states)
    assert states is not None
    if not (all(np.isfinite(part).all() for part in (table, states, *densities.values()))):
        blank = blank_targets(ensemble.experiment)
        moments = ensemble.moments(point, people, resolution, blank, derivatives=False)
        advice = "Check the equations and the tails of the initial law."
        raise diagnosed(ensemble, point, people, resolution, moments, blank, advice)
    return dict(zip(names, table)) | densities


def located(
    source: Spec | Run,
    times: Sequence[float] | None,
    conditions: Mapping[str, Sequence[float | str]],
) -> tuple[Problem, Array]:
    """The problem at the wanted times and conditions, and the parameters to simulate it with."""
    if isinstance(source, Run):
        problem, search = stored_fit(source)
        point = search.estimate
    else:
        problem = _spec_problem(source, times, conditions)
        point = problem.parameters.best_known
    names, experiment = problem.conditions, problem.experiment
    for name in (name for name in conditions if name not in names):
        raise InputError(
            f"--condition {name}: the spec has no such condition. {suggest(name, names)}"
        )
    codes = {
        name: [code_of(problem.labels, name, v, "--condition") for v in own]
        for name, own in conditions.items()
    }
    if not np.isfinite(
        [*(times or []), *(value for values in codes.values() for value in values)]
    ).all():
        raise InputError("--times and --condition take finite numbers.")
    rows: list[tuple[float, ...]] = []
    for inputs in map(experiment.snapshot_inputs, range(len(experiment.times))):
        rows += product(
            times or [inputs[TIME_NAME]], *(codes.get(name, [inputs[name]]) for name in names)
        )
    with named_errors(problem.spec.name):
        return problem.sampled_at(sorted_keys(rows), experiment.observed), point


def _spec_problem(
    spec: Spec, times: Sequence[float] | None, conditions: Mapping[str, Sequence[float | str]]
) -> Problem:
    """Reads the data only if the times or conditions must come from them."""
    document, names = spec.document, condition_names(spec.document)
    listed_in_spec = document.data.times or (
        document.data.snapshots and not document.data.conditions
    )
    with named_errors(spec.name):
        labels = labels_of(document)
        needed = {*label_conditions(document)[0], *by_columns(document)}
    classes_known = set(document.data.bins) <= set(document.data.edges)
    if not (
        classes_known
        and needed <= set(labels)
        and (listed_in_spec or (times and set(names) <= set(conditions)))
    ):
        return build_problem(spec)
    with named_errors(spec.name):
        keys = (
            synthetic_keys(spec)
            if listed_in_spec
            else sorted_keys(
                [
                    [
                        (times or [0])[0],
                        *(code_of(labels, n, conditions[n][0], "--condition") for n in names),
                    ]
                ]
            )
        )
        named = document.features.expressions or document.features.of
        features = (
            None if named else state_features(list(document.observables or state_names(document)))
        )
        return assemble(spec, read_sample(spec), keys, features=features, matched=False)
