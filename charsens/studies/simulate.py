"""Samples from a spec's model, or from a fit's for prediction."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from charsens import limits
from charsens.arrays import Array
from charsens.diagnostics.error_check import check_solver_error
from charsens.diagnostics.model_checks import model_warnings
from charsens.ensembles.batch import Batch, Stream
from charsens.ensembles.choice import ensemble_for
from charsens.ensembles.ensemble import Ensemble
from charsens.ensembles.failures import diagnosed
from charsens.ensembles.feature_scales import on_own_scales
from charsens.errors import InputError, suggest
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
from charsens.results.warnings import Notice
from charsens.spec.compatibility import Feature
from charsens.spec.labels import by_columns, code_of, condition_names, label_conditions, labels_of
from charsens.spec.loading import Spec, named_errors
from charsens.spec.networks import could_be_written
from charsens.spec.scope import state_names
from charsens.store.runs import Run
from charsens.studies.arguments import (
    SpecLike,
    as_lists,
    as_numbers,
    as_spec_or_run,
    as_whole,
)
from charsens.studies.simulate_flow import simulate_flow
from charsens.studies.simulated_table import Simulation, as_read, check_size, per_time_unit
from charsens.studies.stored_fits import doubts, stored_fit
from charsens.workers.session import session

_FOR_SIZES = 2**15  # particles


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
            return simulate_flow(source, samples, times, follow, seed, data)
    if data is not None:
        raise InputError("data gives the rows that a flow's run follows. Leave it out.")
    with session(threads):
        problem, point = located(source, times, as_lists(conditions, "conditions"))
        check_size(samples, len(problem.experiment.times))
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
            table = {keys.time: np.full(count, inputs[TIME_NAME] * per_time_unit(keys))}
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
    return as_read(keys, columns, warnings, doubts(source) if isinstance(source, Run) else [])


def _keys(problem: Problem) -> Array:
    known = problem.experiment.known
    return np.column_stack(
        [problem.experiment.times, known[:, known.shape[1] - len(problem.conditions) :]]
    )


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
