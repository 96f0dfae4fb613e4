"""Reads a spec's files, and makes a problem of them."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from charsens.arrays import Array
from charsens.data.dataset import Dataset, merged_levels
from charsens.errors import InputError
from charsens.models.population import Population
from charsens.objective.hold_out import held_out
from charsens.objective.measurements import check_domain
from charsens.objective.problem import (
    InitialSample,
    Problem,
    assemble,
    features_of,
    is_measured,
    population_of,
)
from charsens.objective.windows import pooled, windows_of
from charsens.spec import overrides, schema
from charsens.spec.compatibility import Feature, check_combination
from charsens.spec.features import build_features
from charsens.spec.labels import (
    Labels,
    by_columns,
    check_levels,
    code_of,
    condition_names,
    label_conditions,
    labels_of,
)
from charsens.spec.loading import Spec, from_tables, load, named_errors
from charsens.spec.scope import state_names

_LEAST_TUBE = 5  # rows; a smaller group is an individual


def build_problem(spec: Spec, content: Any = None, sample: InitialSample | None = None) -> Problem:
    """Reads the spec's files.

    A table in memory, `content`, stands in for its data, and `sample` for its own.
    """
    spec = for_content(spec, content)
    with named_errors(spec.name):
        document, sample = spec.document, sample or read_sample(spec)
        population = population_of(document, sample)[0]
        data = read_measured(spec, population, content) if is_measured(document) else None
        held = None
        if data and (labels := _labels_in(data, document)):
            check_levels(document, labels)
            spec = spec.changed({"data.labels": labels})
        if data and data.edges:
            spec = spec.changed({"data.edges": data.edges})
            population = population_of(spec.document, sample)[0]
        if document.fit.hold_out:
            data, held = held_out(data, document.fit.hold_out)
        origin = load(document.data.source) if document.data.source else None
        features = features_of(document, population, data)
        by_rule = population.windows_by_quadrature
        timed = pooled(data, len(features.names), by_rule) if data and data.snapshots else None
        if timed:
            check_combination(document, population, Feature.OWN_TIMES)
        if data and population.sized:
            data = _with_sizes(data, document)
        data = timed or data
        keys = (
            np.column_stack([data.times, data.conditions]) if data else synthetic_keys(spec, origin)
        )
        problem = assemble(spec, sample, keys, data, features)
        if timed:
            problem = assemble(
                spec, sample, keys, data, features, windows_of(problem.experiment, timed)
            )
        if data and data.snapshots:
            check_domain(problem.experiment, data.snapshots)
        if origin:
            return replace(problem, source=_source_problem(problem, origin, keys))
        return replace(problem, held_out=held)


def _labels_in(data: Dataset, document: schema.Document) -> Labels:
    columns = dict(zip(condition_names(document), data.conditions.T))
    return {name: np.unique(columns[name]).tolist() for name in by_columns(document)} | data.labels


def _with_sizes(data: Dataset, document: schema.Document) -> Dataset:
    """Each row gains the size of its tube: its group's rows in its snapshot, or else all those."""
    snapshots = []
    for own in data.snapshots:
        groups = np.zeros(own.values.shape[1], int) if own.groups is None else own.groups
        sizes = np.bincount(groups, own.weights)[groups]
        snapshots.append(replace(own, values=np.vstack([own.values, sizes])))
    if data.report.groups and np.median(np.hstack([s.values[-1] for s in snapshots])) < _LEAST_TUBE:
        check_combination(document, None, Feature.INDIVIDUALS)
    return replace(data, snapshots=snapshots)


def for_content(spec: Spec, content: Any) -> Spec:
    if content is None:
        return spec
    tables = copy.deepcopy(spec.tables)
    overrides.use_data_file(tables, None)
    return from_tables(tables, spec.name, sbml=spec.sbml)


def problem_with(spec: Spec, data: Any) -> Problem:
    return (
        build_problem(spec.changed(data=data))
        if isinstance(data, str | Path)
        else build_problem(spec, data)
    )


def read_sample(spec: Spec) -> InitialSample:
    document = spec.document
    if document.initial_sample is None:
        return InitialSample()
    from charsens.data.initial_sample import read_initial_sample

    optional = [*document.imported.rates, *document.imported.carriers] if document.imported else []
    states = list(dict.fromkeys([*state_names(document), *optional]))
    return InitialSample(
        *read_initial_sample(document.initial_sample, states, list(document.initial), optional)
    )


def read_measured(
    spec: Spec, population: Population, content: Any = None, lines: list[Any] | None = None
) -> Dataset:
    """`lines` is as in `read_snapshots`."""
    document = for_content(spec, content).document
    from charsens.data.labels import Conditions

    data, (sure, optional), given = document.data, label_conditions(document), labels_of(document)
    conditions = Conditions(
        condition_names(document), {n: list(map(str, given.get(n, []))) for n in sure}, optional
    )
    if data.moments:
        from charsens.data.moments import read_moments

        return read_moments(data, conditions)
    if content is None and not (data.file or data.snapshots or data.samples):
        raise InputError(
            "data: there is nothing to fit. Give data.file (or --data), or data.times for "
            "synthetic targets."
        )
    from charsens.data.snapshots import read_snapshots

    observables = list(population.observables)
    explicit = document.features.expressions or document.features.of
    needed = build_features(document.features, population).reads(observables) if explicit else []
    others = {*document.parameters, *document.random, *document.model.definitions} - {*observables}
    gated, sized = bool(document.detection.when), population.sized
    return read_snapshots(
        data,
        conditions,
        observables,
        needed,
        content,
        others,
        gated,
        sized,
        lines,
        population.counted,
    )


def synthetic_keys(spec: Spec, origin: Spec | None = None) -> Array:
    data, names = spec.document.data, condition_names(spec.document)
    labels = labels_of(spec.document)
    rows = [
        [s.time, *(code_of(labels, n, s.conditions[n], "data.snapshots") for n in names)]
        for s in data.snapshots
    ]
    rows = rows or [[time] for time in data.times or (origin and origin.document.data.times) or []]
    if not rows:
        raise InputError("data.times is missing. List the times of the snapshots.")
    return sorted_keys(rows)


def sorted_keys(rows: Sequence[Sequence[float]]) -> Array:
    return np.unique(
        np.column_stack([merged_levels(column) for column in np.array(rows, float).T]), axis=0
    )


def _source_problem(problem: Problem, origin: Spec, keys: Array) -> Problem:
    """The other spec's model, looked at through this spec's features, times and conditions."""
    shared = {
        name: list(own)
        for name, own in problem.labels.items()
        if name in condition_names(origin.document)
    }
    origin = origin.changed({"fit": {}} | ({"data.labels": shared} if shared else {}))
    with named_errors(origin.name):
        names: Mapping[str, int] = {
            name: 1 + index for index, name in enumerate(problem.conditions)
        }
        for name in (name for name in condition_names(origin.document) if name not in names):
            raise InputError(
                f"as a source it needs the condition {name}. Give that in [[data.snapshots]]."
            )
        own_keys = keys[:, [0, *(names[name] for name in condition_names(origin.document))]]
        source = assemble(
            origin, read_sample(origin), own_keys, features=problem.experiment.features
        )
        population = source.experiment.population
        if problem.experiment.features.sized and not population.sized:
            raise InputError("as a source it must have a model.size too. Add it there.")
        provided = [*population.observables, *population.known]
        for name in problem.experiment.features.reads(
            [*problem.experiment.observed, *problem.experiment.population.known]
        ):
            if name not in provided:
                raise InputError(
                    f"as a source it must provide {name}, which the features use. Add it there."
                )
        return source
