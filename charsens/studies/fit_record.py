"""A fit's state as the record that is stored, and back. docs/runs.md describes the layout."""

import json
import platform
from dataclasses import fields
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from charsens.arrays import Record
from charsens.ensembles.batch import Resolution
from charsens.errors import InputError
from charsens.evidence.bootstrap import with_bootstrap
from charsens.objective.problem import InitialSample, Problem, assemble
from charsens.results.targets import Targets
from charsens.results.views import as_json
from charsens.search.starts import describe_starts
from charsens.search.state import History, Search
from charsens.spec.loading import Spec, from_text
from charsens.store.runs import Run
from charsens.studies.fit_state import FitState
from charsens.version import __version__

_LATE_FIELDS = (
    "correlation", "fit_test", "singular_values", "gramian_eigenvalues", "condition_number", "free_directions",
    "error_bound", "step_condition", "solver", "diagnostic_solves", "bootstrap", "optima", "failed_starts",
    "sensitivity_of_checks",
)  # fmt: skip


@cache
def versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("numpy", "scipy", "numba", "h5py")}
    return {"charsens": __version__, "python": platform.python_version(), **libraries}


def base_record(kind: str, spec_text: str, summary: Record) -> Record:
    """What every kind of run holds."""
    return {"kind": kind, "spec": spec_text, "versions": versions(), "summary": as_json({"kind": kind, **summary})}


def summarise(problem: Problem, state: FitState, status: str, message: str | None = None) -> Record:
    search, findings, parameters = state.search, state.findings or {}, problem.parameters
    estimate = search.estimate if search else parameters.start
    entries = {
        name: {"estimate": value, "se": None, "interval": None, "sampling_error": None, "truth": truth}
        | findings.get("parameters", {}).get(name, {})
        for name, value, truth in zip(parameters.names, estimate, parameters.truth)
    }
    data = problem.data_report
    skipped = data.warnings if data else []
    summary: Record = {
        "status": status,
        "message": message,
        "name": problem.spec.name,
        "method": problem.settings.method,
        "sensitivity": problem.settings.sensitivity,
        "particles": problem.settings.particles,
        "loss": state.loss,
        "iterations": search.iteration if search else 0,
        "particle_solves": (search.solves if search else 0)
        + sum(job["solves"] for job in state.starts + state.resamples),
        "parameter_error": np.linalg.norm(estimate - parameters.truth),
        "wasserstein": {},
        "data": data,
        "targets": state.targets and {"method": state.target_method, "error": state.targets.own_error},
    }
    summary |= dict.fromkeys(_LATE_FIELDS) | findings
    summary |= {"parameters": entries, "warnings": skipped + findings.get("warnings", [])}
    if state.starts:
        summary |= describe_starts(problem, state.starts)
    finished = state.resamples and len(state.resamples) >= problem.settings.bootstrap
    return with_bootstrap(summary, state.resamples, state.diagnostics["freedom"]) if finished else summary


def _as_record(instance: Any) -> Record | None:
    return instance and {item.name: getattr(instance, item.name) for item in fields(instance)}


def to_record(problem: Problem, state: FitState, status: str, fingerprint: str, message: str | None = None) -> Record:
    experiment, search, conditions = problem.experiment, state.search, problem.conditions
    checkpoint = {
        "fingerprint": fingerprint,
        "first_targets": _as_record(state.targets),
        "jobs": as_json(
            {
                "target_method": state.target_method,
                "starts": state.starts,
                "findings": state.findings,
                "resamples": state.resamples,
            }
        ),
    }
    if search:
        checkpoint["search"] = {
            name: getattr(search, name) for name in ("parameters", "status", "iteration", "solves", "memory")
        }
        checkpoint["resolution"] = _as_record(search.resolution)
    return base_record("fit", problem.resolved_spec(), summarise(problem, state, status, message)) | {
        "parameters": _as_record(problem.parameters),
        "snapshots": {
            "times": experiment.times,
            "conditions": experiment.known[:, experiment.known.shape[1] - len(conditions) :],
            "condition_names": conditions,
            "features": list(experiment.features.names),
            "observed": experiment.observed,
        },
        "initial_sample": {"states": list(problem.sample.states), "rows": problem.sample.rows},
        "targets": _as_record(search.targets if search else state.targets),
        "history": _as_record(search and search.history),
        "diagnostics": state.diagnostics,
        "pictures": state.pictures,
        "checkpoint": checkpoint,
    }


def to_state(record: Record) -> FitState:
    checkpoint, search = record["checkpoint"], None
    if checkpoint.get("search"):
        search = Search(
            targets=Targets(**record["targets"]),
            resolution=Resolution(**checkpoint["resolution"]),
            history=History(**record["history"]),
            **checkpoint["search"],
        )
    first = checkpoint.get("first_targets")
    return FitState(
        targets=Targets(**first) if first else None,
        search=search,
        diagnostics=record["diagnostics"],
        pictures=record.get("pictures"),
        **json.loads(checkpoint["jobs"]),
    )


def stored_spec(run: Run) -> Spec:
    return from_text(run.record["spec"], json.loads(run.record["summary"])["name"], Path())


def stored_fit(run: Run) -> tuple[Problem, FitState, Search]:
    """A fit's problem, without its rows of data, from the run alone."""
    if run.record["kind"] != "fit":
        raise InputError(f"{run.folder} is a {run.record['kind']}, not a fit. Name a fit's folder, or a spec.")
    snapshots, state = run.record["snapshots"], to_state(run.record)
    if state.search is None:
        raise InputError(f"{run.folder} has no estimate yet. Continue it with `charsens resume {run.folder}`.")
    keys = np.column_stack([snapshots["times"], snapshots["conditions"]])
    return (assemble(stored_spec(run), InitialSample(**run.record["initial_sample"]), keys), state, state.search)
