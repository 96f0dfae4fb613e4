"""A spec joined with its data: everything that a study needs."""

import copy
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from charsens import limits
from charsens.arrays import Array, Record
from charsens.data.dataset import Dataset, fingerprint, merged_levels
from charsens.ensembles.batch import first_resolution
from charsens.ensembles.budget import Budget
from charsens.ensembles.choice import ensemble_for
from charsens.ensembles.ensemble import Ensemble
from charsens.ensembles.route import chosen_route, why_not_listable
from charsens.ensembles.schedule import timeline, with_steps
from charsens.errors import InputError
from charsens.expressions.graph import Value, symbol
from charsens.expressions.writing import as_text
from charsens.features.feature_set import Features
from charsens.models.density import check_eulerian
from charsens.models.experiment import Experiment, Windows
from charsens.models.population import Population
from charsens.objective.hold_out import held_out
from charsens.objective.measurements import check_domain
from charsens.objective.windows import pooled, windows_of
from charsens.results.data import DataReport, FileReport, TableReport, described
from charsens.results.scores import Clouds
from charsens.results.trace import Parameters
from charsens.spec import overrides, schema
from charsens.spec.compatibility import Feature, check_combination
from charsens.spec.derived import build_derived
from charsens.spec.features import build_features, features_for
from charsens.spec.labels import (
    Labels,
    by_columns,
    check_levels,
    code_of,
    condition_names,
    label_conditions,
    labels_of,
    value_of,
)
from charsens.spec.loading import Spec, from_tables, load, named_errors
from charsens.spec.parameters import (
    Beliefs,
    Spread,
    build_beliefs,
    build_parameters,
    check_spreads,
    is_spread,
)
from charsens.spec.population import build_population, known_parameters, state_names
from charsens.spec.settings import Settings, build_settings, resolved_table

_MODEL_TABLES = ("model", "parameters", "random", "initial", "observables", "doses")
_LEAST_TUBE = 5  # rows; a smaller group is an individual


@dataclass(frozen=True)
class InitialSample:
    states: Sequence[str] = ()
    rows: Array = field(default_factory=lambda: np.zeros((0, 0)))
    report: FileReport | None = None


@dataclass(frozen=True)
class Problem:
    spec: Spec
    experiment: Experiment
    parameters: Parameters
    beliefs: Beliefs
    settings: Settings
    sample: InitialSample
    data: Dataset | None = None  # None for synthetic targets
    source: "Problem | None" = None  # the model that makes synthetic targets, if it is another
    spreads: tuple[int, ...] = ()  # the parameters that stand alone as the spread of a draw
    held_out: Clouds | None = None
    tables: dict[str, TableReport] = field(default_factory=dict)
    derived: dict[str, Value] = field(default_factory=dict)

    @property
    def conditions(self) -> list[str]:
        return condition_names(self.spec.document)

    @property
    def data_report(self) -> DataReport | None:
        report = self.data.report if self.data else DataReport()
        return (
            replace(report, initial_sample=self.sample.report)
            if self.data or self.sample.report
            else None
        )

    @cached_property
    def labels(self) -> Labels:
        return labels_of(self.spec.document)

    def conditions_at(self, values: Array) -> dict[str, str | float]:
        """From a row that ends with them."""
        own = values[len(values) - len(self.conditions) :]
        return {
            name: value_of(self.labels, name, value) for name, value in zip(self.conditions, own)
        }

    def sampled_at(self, keys: Array, names: Sequence[str]) -> "Problem":
        """The same model, with no data, for samples of these observables at other times and
        conditions.
        """
        there = assemble(
            self.spec, self.sample, keys, features=state_features(names), matched=False
        )
        return replace(
            there, experiment=replace(there.experiment, whole_span=self.experiment.longest_span)
        )

    def check_combination(self, *features: Feature) -> None:
        """Refuses a command or an option that this model does not combine with."""
        check_combination(self.spec.document, self.experiment.population, *features)

    def without_data(self) -> "Problem":
        """For a job that has its targets already, so that no rows are sent with it."""
        return replace(self, data=None, source=None)

    def with_settings(self, **changes: Any) -> "Problem":
        return replace(self, settings=replace(self.settings, **changes))

    @property
    def budget(self) -> Budget:
        return Budget.of(self.experiment, self.settings.sensitivity)

    def ensemble(self) -> Ensemble:
        return ensemble_for(self.experiment, self.settings.sensitivity, self.settings.baseline)

    def sharpest_ensemble(self) -> Ensemble:
        """Pathwise wherever that is possible, since it has the least noise."""
        ensemble, own = ensemble_for(self.experiment), self.settings.sensitivity
        try:
            ensemble.compile()
        except InputError:
            if own == "pathwise":
                raise
            return ensemble_for(self.experiment, own, baseline=True)
        return ensemble

    def fingerprint(self) -> str:
        arrays = [self.sample.rows, *(self.data.arrays if self.data else [])]
        if self.source:
            tables = self.source.spec.tables
            model = {key: tables.get(key) for key in _MODEL_TABLES} | {
                key: tables[key]
                for key in sorted({"events", "detection", "boundaries"} & set(tables))
            }
            model |= {f"tables.{name}": own.fingerprint for name, own in self.source.tables.items()}
            arrays += [np.frombuffer(json.dumps(model).encode(), np.uint8), self.source.sample.rows]
            arrays += (
                [np.frombuffer(sbml.encode(), np.uint8)] if (sbml := self.source.spec.sbml) else []
            )
        return fingerprint(arrays)

    def with_fingerprints(self, tables: Record) -> Record:
        """A copy of a spec's tables, which will refuse any of [tables] whose file has changed."""
        tables = copy.deepcopy(tables)
        for name, report in self.tables.items():
            tables["tables"][name]["fingerprint"] = report.fingerprint
        return tables

    def resolved_spec(self) -> str:
        """The spec with its defaults written out, which repeats the run as it stands."""
        tables, features = self.with_fingerprints(self.spec.tables), self.experiment.features
        tables["fit"] = resolved_table(self.settings)
        if self.experiment.population.jumps:
            tables["solver"] = {**tables.get("solver", {}), "method": self.experiment.method}
        if features.bases:
            tables["features"] = {
                **tables.get("features", {}),
                "family": features.family,
                "of": list(features.base_names),
            }
        elif not self.spec.document.features.expressions:
            tables["features"] = {"expressions": list(features.names)}
        return self.spec.stored_text(tables)

    @cached_property
    def equations(self) -> Record:
        """The fields of a stored result that say what a built-in or imported model is."""
        population = self.experiment.population
        model = self.spec.document.model
        if model.equations or model.reactions or population.named != population.fitted:
            return {"sbml": self.spec.sbml}
        return {
            "sbml": self.spec.sbml,
            "states": list(population.states),
            "rates": as_text(population.field.rates),
        }

    def snapshot_label(self, index: int) -> str:
        return described(
            {"t": self.experiment.times[index], **self.conditions_at(self.experiment.known[index])}
        )


def build_problem(spec: Spec, content: Any = None, sample: InitialSample | None = None) -> Problem:
    """Reads the spec's files.

    A table in memory, `content`, stands in for its data, and `sample` for its own.
    """
    spec = _for_content(spec, content)
    with named_errors(spec.name):
        document, sample = spec.document, sample or read_sample(spec)
        population = _population(document, sample)[0]
        data = read_measured(spec, population, content) if _is_measured(document) else None
        held = None
        if data and (labels := _labels_in(data, document)):
            check_levels(document, labels)
            spec = spec.changed({"data.labels": labels})
        if data and data.edges:
            spec = spec.changed({"data.edges": data.edges})
            population = _population(spec.document, sample)[0]
        if document.fit.hold_out:
            data, held = held_out(data, document.fit.hold_out)
        origin = load(document.data.source) if document.data.source else None
        features = _features(document, population, data)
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


def _population(
    document: schema.Document, sample: InitialSample
) -> tuple[Population, list[Spread], dict[str, TableReport]]:
    tables = {}
    if document.tables:
        from charsens.data.grids.reading import read_tables

        tables = read_tables(document)
    splines = {name: own.spline for name, own in tables.items()}
    reports = {name: own.report for name, own in tables.items()}
    return *build_population(document, sample.states, splines), reports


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


def _for_content(spec: Spec, content: Any) -> Spec:
    if content is None:
        return spec
    tables = copy.deepcopy(spec.tables)
    overrides.use_data_file(tables, None)
    return from_tables(tables, spec.name, sbml=spec.sbml)


def with_moments(problem: Problem) -> Problem:
    """The same, matching the first two moments of the quantities that its family describes."""
    experiment, data = problem.experiment, problem.data
    features = build_features(
        schema.Features(of=list(experiment.features.base_names)), experiment.population
    )
    features = features.with_size() if experiment.features.sized else features
    experiment = replace(
        experiment, features=features.detrended() if experiment.windows else features
    )
    if data and experiment.windows:
        experiment = replace(experiment, windows=windows_of(experiment, data))
    source = problem.source and replace(
        problem.source, experiment=replace(problem.source.experiment, features=features)
    )
    return replace(
        problem,
        experiment=experiment,
        source=source,
        settings=replace(problem.settings, weights="diagonal"),
    )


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


def assemble(
    spec: Spec,
    sample: InitialSample,
    keys: Array,
    data: Dataset | None = None,
    features: Features | None = None,
    windows: Windows | None = None,
    matched: bool = True,
) -> Problem:
    """`keys` has a row for each snapshot: its time, then its conditions.

    Only `matched` moments need weights.
    """
    document = spec.document
    population, spreads, tables = _population(document, sample)
    for name in (name for name in by_columns(document) if name not in labels_of(document)):
        raise InputError(
            f"The labels of {name} are not known. Give data, or data.labels = "
            f'{{ {name} = ["a", "b"] }}.'
        )
    features = features or _features(document, population, data)
    if (first := (windows.times if windows else keys[:, 0]).min()) < document.model.start_time:
        raise InputError(
            f"There is a snapshot at t = {first:g}, before the model starts at "
            f"{document.model.start_time:g}. Lower model.start_time, or leave that snapshot out."
        )
    most = limits.MOMENTS if matched else limits.INSTANT_MOMENTS
    if len(keys) * len(features.names) > most:
        raise InputError(
            f"{len(keys):,} snapshots of {len(features.names):,} features make more than {most:,} "
            "moments, which is the limit. Use fewer features, or fewer distinct times and "
            "conditions."
        )
    known = np.hstack(
        [np.tile(list(known_parameters(document).values()), (len(keys), 1)), keys[:, 1:]]
    )
    solver = document.solver
    experiment = Experiment(
        population,
        features.detrended() if windows else features,
        document.model.start_time,
        keys[:, 0].copy(),
        known,
        sample.rows,
        solver.chosen_method,
        solver.dt,
        solver.tolerance,
        windows,
    )
    parameters = build_parameters(document, population, spreads)
    check_spreads(experiment, parameters, spreads)
    with_steps(timeline(experiment.instants().stratified()), first_resolution(experiment))
    if population.jumps:
        experiment = replace(experiment, method=_route(experiment, parameters.best_known, data))
    if document.fit.sensitivity != "pathwise":
        check_eulerian(experiment, parameters.start)
    if not (measured := _is_measured(document) or data is not None):
        check_combination(document, None, Feature.SYNTHETIC)
    settings = build_settings(document.fit, experiment, measured, data.lines if data else ())
    alone = (index for index, name in enumerate(population.named) if is_spread(name, spreads))
    beliefs = build_beliefs(document, population)
    return Problem(
        spec,
        experiment,
        parameters,
        beliefs,
        settings,
        sample,
        data,
        spreads=tuple(alone),
        tables=tables,
        derived=build_derived(document, population),
    )


def _route(experiment: Experiment, parameters: Array, data: Dataset | None) -> str:
    if experiment.lists_states and (reason := why_not_listable(experiment.population)):
        raise InputError(
            f'solver.method = "fsp" cannot list this model\'s states, since {reason}. Remove the '
            "method, and exact paths are simulated instead."
        )
    if experiment.method != "auto":
        return experiment.method
    counted = np.isin(data.observed if data else [], experiment.population.counted)
    counts = (own.values[: len(counted)][counted] for own in (data.snapshots if data else ()))
    largest = max((np.nanmax(own, initial=0) for own in counts), default=0)
    return chosen_route(experiment, parameters, float(largest))


def _is_measured(document: schema.Document) -> bool:
    data = document.data
    return not (data.times or data.source or (data.snapshots and not data.snapshots[0].file))


def read_measured(
    spec: Spec, population: Population, content: Any = None, lines: list[Any] | None = None
) -> Dataset:
    """`lines` is as in `read_snapshots`."""
    document = _for_content(spec, content).document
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


def _features(document: schema.Document, population: Population, data: Dataset | None) -> Features:
    if data and data.features:
        given = [text.replace(" ", "") for text in document.features.expressions or data.features]
        if document.features.model_fields_set - {"expressions"} or set(given) != {
            f.replace(" ", "") for f in data.features
        }:
            raise InputError(
                "features: the table in data.moments names the features. Remove [features]."
            )
        return build_features(schema.Features(expressions=data.features), population)
    return features_for(document, population, *((data.observed, data.rows) if data else ()))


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


def state_features(names: Sequence[str]) -> Features:
    """The observables themselves, for a study that solves the model but matches nothing."""
    return Features(tuple(names), tuple(map(symbol, names)))
