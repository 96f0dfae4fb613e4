"""What to measure next: the times, the conditions and the cells that give the smallest errors."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from charsens import limits
from charsens.arrays import Array, Record
from charsens.decisions.candidates import (
    as_if_measured,
    information_of,
    kept_parameters,
    linearised,
    replicated_errors,
    shared_noise,
)
from charsens.decisions.extra_observables import extra_observables
from charsens.decisions.optimal_design import allocate
from charsens.decisions.parameter_units import units_of
from charsens.decisions.replication import Replication
from charsens.diagnostics.linearisation import Linearisation, tail_warnings
from charsens.errors import InputError, quoted, suggest
from charsens.objective.problem import Problem
from charsens.objective.reading import sorted_keys
from charsens.results.decisions import Alternatives, Measurement, Plan
from charsens.results.fit import FitResult
from charsens.results.views import as_plain
from charsens.spec.compatibility import Feature
from charsens.spec.loading import Spec, named_errors
from charsens.store.runs import Run
from charsens.studies.arguments import (
    SpecLike,
    as_list,
    as_lists,
    as_numbers,
    as_spec_or_run,
    as_whole,
)
from charsens.studies.design_warnings import free_warnings, inherited_warnings, rough_warnings
from charsens.studies.simulate import located
from charsens.studies.stored_fits import fit_result
from charsens.workers.session import session

# An error of more than so many times a parameter's size is none.
_HOPELESS = 100.0


def design(
    source: SpecLike | Run,
    times: Sequence[float],
    choose: int,
    cells: int,
    *,
    conditions: Mapping[str, Sequence[float | str]] | None = None,
    parameters: Sequence[str] = (),
    threads: int | None = None,
) -> Record:
    """Chooses the snapshots that would make the errors least, as the command's JSON object.

    It picks `choose` of the candidate `times` and `conditions`, and shares `cells` among them.
    `parameters` names those that matter, by default all. A spec is judged at `truth` where that is
    given and else at `start`, and a fit at its estimate and beside its data. Raises as `fit` does.
    """
    counts = as_whole(choose, "choose"), as_whole(cells, "cells")
    times, levels = as_numbers(times, "times", float), as_lists(conditions, "conditions")
    source = as_spec_or_run(source)
    return as_plain(planned(source, times, *counts, levels, as_list(parameters), threads))


def planned(
    source: Spec | Run,
    times: Sequence[float],
    choose: int,
    cells: int,
    conditions: Mapping[str, Sequence[float | str]],
    wanted: Sequence[str],
    threads: int | None,
) -> Plan:
    earlier = _measured_fit(source)
    with session(threads):
        there, point = located(source, list(times), conditions)
        keys = _keys(there)
        with named_errors(there.spec.name):
            _check(there, len(times), choose, cells, wanted)
            old = (
                []
                if earlier is None
                else np.column_stack(
                    [earlier.snapshots.times, earlier.snapshots.conditions]
                ).tolist()
            )
            problem = as_if_measured(
                there, sorted_keys([*keys.tolist(), *old]), cells // choose, earlier is not None
            )
            open_to_choice = np.array(
                [np.isclose(keys, key, 1e-12, 0).all(axis=1).any() for key in _keys(problem)]
            )
            ensemble = problem.sharpest_ensemble()
            particles = ensemble.budget.design(ensemble.stiff)
            linear, row_covariance, model = linearised(
                problem, ensemble, point, cells // choose, particles
            )
            assert linear.directions
            judged = linear
            linear = replace(linear, directions=replace(linear.directions, sizes=units_of(linear)))
            assert linear.directions
            names, kept = problem.parameters.named, kept_parameters(linear.directions.free)
            aims = np.isin(names, wanted or names) & ~linear.directions.undetermined
            discrepancy = earlier and earlier.summary.discrepancy
            replication = Replication(linear, model, discrepancy) if discrepancy else None
            excess = replication.excess() if replication else np.zeros(len(model))
            information, columns = information_of(
                linear, row_covariance, excess, earlier, open_to_choice, kept, aims
            )
            counts = np.zeros(len(open_to_choice), int)
            counts[open_to_choice] = allocate(information, choose, cells)
            shared = shared_noise(
                linear,
                columns * replace(information, excess=excess).weights(1.0 * counts)[:, None, None],
            )
            relative = np.full(len(names), np.nan)
            relative[kept] = np.sqrt(information.variances(1.0 * counts[open_to_choice], shared))
            relative[linear.directions.undetermined] = np.nan
            alternatives = None
            if replication:
                options = [
                    replicated_errors(replication, information, kept, *own)
                    for own in ((counts, 1), (2 * counts, 1), (counts, 2))
                ]
                relative, alternatives = (
                    options[0],
                    Alternatives(*(_errors(linear, own) for own in options[1:])),
                )
            helping = extra_observables(judged, particles)
            tails = tail_warnings(
                problem,
                ensemble,
                point,
                linear.probe.resolution,
                linear.probe.targets,
                linear.replicates.jacobian,
            )
    experiment = problem.experiment
    return Plan(
        problem.spec.name,
        [
            Measurement(
                experiment.times[i], problem.conditions_at(experiment.known[i]), int(counts[i])
            )
            for i in np.flatnonzero(counts)
        ],
        _errors(linear, relative),
        {name: earlier.summary.parameters[name].bar.se for name in names} if earlier else None,
        dict(zip(names, point)),
        list(wanted or names),
        list(compress(names, linear.directions.undetermined)),
        helping,
        [
            *free_warnings(judged, helping),
            *rough_warnings(names, relative, aims),
            *tails,
            *inherited_warnings(source, problem, earlier),
        ],
        alternatives,
    )


def _errors(linear: Linearisation, relative: Array) -> dict[str, float | None]:
    assert linear.directions
    named = zip(linear.probe.problem.parameters.named, relative, linear.directions.sizes)
    return {name: error * size if error < _HOPELESS else None for name, error, size in named}


def _measured_fit(source: Spec | Run) -> FitResult | None:
    if not isinstance(source, Run):
        return None
    result = fit_result(source)
    if not result.summary.finished:
        raise InputError(
            f"{source.folder} is {result.summary.status}. Finish it with `charsens resume "
            f"{quoted(source.folder)}`."
        )
    return result if result.summary.has_errors else None


def _keys(problem: Problem) -> Array:
    known = problem.experiment.known
    return np.column_stack(
        [problem.experiment.times, known[:, known.shape[1] - len(problem.conditions) :]]
    )


def _check(there: Problem, times: int, choose: int, cells: int, wanted: Sequence[str]) -> None:
    names, candidates = there.parameters.named, len(there.experiment.times)
    there.check_combination(Feature.DESIGN)
    if not names:
        raise InputError("A design is for named parameters. Write one as k = { start = 1.0 }.")
    if not (times and 1 <= choose <= candidates <= limits.CANDIDATES):
        raise InputError(
            f"--choose {choose}: --times and the conditions make {candidates * bool(times):,} "
            f"candidates. Choose from 1 to all of them, among at most {limits.CANDIDATES:,}."
        )
    if not 2 * choose <= cells <= limits.ROWS:
        raise InputError(
            f"--cells {cells} is the total for all {choose} snapshots. Give from {2 * choose} to "
            f"{limits.ROWS:,}."
        )
    for name in (name for name in wanted if name not in names):
        raise InputError(f"--for {name}: that is not a fitted parameter. {suggest(name, names)}")
    if not (there.experiment.population.is_random or there.sample.states):
        raise InputError(
            "Nothing in this model varies, so one cell would be as good as any number. Add the "
            'noise of the measurement, as in [observables] y = "x + normal(0, 0.1)".'
        )
