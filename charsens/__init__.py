"""Infers an ODE or SDE, hidden states included, from snapshots of a population. docs/python.md describes this API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from charsens.errors import ComputationError, InputError
from charsens.version import __version__

if TYPE_CHECKING:
    from charsens.reports.figures import plot
    from charsens.spec.loading import load
    from charsens.store.runs import open_run
    from charsens.studies.fit import fit
    from charsens.studies.identify import identify
    from charsens.studies.inspect import inspect
    from charsens.studies.resume import resume
    from charsens.studies.score import score
    from charsens.studies.simulate import simulate
    from charsens.studies.sweep import sweep
    from charsens.studies.validate import validate

__all__ = [
    "ComputationError",
    "InputError",
    "__version__",
    "fit",
    "identify",
    "inspect",
    "load",
    "open_run",
    "plot",
    "resume",
    "score",
    "simulate",
    "sweep",
    "validate",
]

# Imported on first use, so that `charsens --help` does not wait for Numba.
_HOMES = {
    "load": "spec.loading",
    "open_run": "store.runs",
    "plot": "reports.figures",
    **{
        name: f"studies.{name}"
        for name in ("fit", "identify", "inspect", "resume", "score", "simulate", "sweep", "validate")
    },
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'charsens' has no attribute {name!r}")
    return getattr(import_module(f"charsens.{_HOMES[name]}"), name)
