"""A spec joined with its data: everything that a study needs."""

import copy
import json
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from charsens import limits
from charsens.arrays import Array, Record
from charsens.data.dataset import Dataset, fingerprint
from charsens.ensembles.batch import first_resolution
from charsens.ensembles.budget import Budget
from charsens.ensembles.choice import ensemble_for
from charsens.ensembles.ensemble import Ensemble
from charsens.ensembles.reverse import suits_reverse_pass
from charsens.ensembles.route import chosen_route, why_not_listable
from charsens.ensembles.schedule import timeline, with_steps
from charsens.errors import InputError
from charsens.expressions.graph import Value, symbol
from charsens.expressions.writing import as_text
from charsens.features.feature_set import Features
from charsens.models.density import check_eulerian
from charsens.models.experiment import Experiment, Windows
from charsens.models.population import Population
from charsens.objective.windows import windows_of
from charsens.results.data import DataReport, FileReport, TableReport, described
from charsens.results.scores import Clouds
from charsens.results.trace import Parameters
from charsens.spec import schema
from charsens.spec.compatibility import Feature, check_combination
from charsens.spec.derived import build_derived
from charsens.spec.features import build_features, features_for
from charsens.spec.labels import (
    Labels,
    by_columns,
    condition_names,
    labels_of,
    value_of,
)
from charsens.spec.loading import Spec
from charsens.spec.networks import could_be_written
from charsens.spec.parameters import (
    Beliefs,
    Spread,
    build_beliefs,
    build_parameters,
    check_spreads,
    is_spread,
)
from charsens.spec.population import build_population
from charsens.spec.scope import known_parameters
from charsens.spec.settings import Settings, build_settings, resolved_table

_MODEL_TABLES = ("model", "parameters", "random", "initial", "observables", "doses")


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


def population_of(
    document: schema.Document, sample: InitialSample
) -> tuple[Population, list[Spread], dict[str, TableReport]]:
    tables = {}
    if document.tables:
        from charsens.data.grids.reading import read_tables

        tables = read_tables(document)
    splines = {name: own.spline for name, own in tables.items()}
    reports = {name: own.report for name, own in tables.items()}
    return *build_population(document, sample.states, splines), reports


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
    population, spreads, tables = population_of(document, sample)
    for name in (name for name in by_columns(document) if name not in labels_of(document)):
        raise InputError(
            f"The labels of {name} are not known. Give data, or data.labels = "
            f'{{ {name} = ["a", "b"] }}.'
        )
    features = features or features_of(document, population, data)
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
            + (
                " Rows that each have a time of their own are pooled, but not with data.count, "
                "data.weight, data.bins, data.density or data.summary."
            )
            * bool(data and data.is_tallied)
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
    with_steps(timeline(experiment.stratified()), first_resolution(experiment))
    if could_be_written(document, population) and not suits_reverse_pass(
        experiment, parameters.start
    ):
        written = spec.changed({"solver.networks": "written"})
        return assemble(written, sample, keys, data, features, windows, matched)
    if population.jumps:
        experiment = replace(experiment, method=_route(experiment, parameters.best_known, data))
    if document.fit.sensitivity != "pathwise":
        check_eulerian(experiment, parameters.start)
    if not (measured := is_measured(document) or data is not None):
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


def is_measured(document: schema.Document) -> bool:
    data = document.data
    return not (data.times or data.source or (data.snapshots and not data.snapshots[0].file))


def features_of(
    document: schema.Document, population: Population, data: Dataset | None
) -> Features:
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


def state_features(names: Sequence[str]) -> Features:
    """The observables themselves, for a study that solves the model but matches nothing."""
    return Features(tuple(names), tuple(map(symbol, names)))
