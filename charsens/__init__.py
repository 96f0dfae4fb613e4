"""Infers an ODE or SDE, hidden states included, from snapshots of a population. docs/python.md
describes this API.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from charsens.errors import ComputationError, InputError
from charsens.version import __version__

if TYPE_CHECKING:
    from charsens.reports.page.writing import report
    from charsens.reports.plot import plot
    from charsens.spec.loading import load
    from charsens.store.runs import open_run
    from charsens.studies.compare import compare
    from charsens.studies.design import design
    from charsens.studies.fit import fit
    from charsens.studies.identify import identify
    from charsens.studies.impute import impute
    from charsens.studies.inspect import inspect
    from charsens.studies.predict import predict
    from charsens.studies.resume import resume
    from charsens.studies.sample import sample
    from charsens.studies.score import score
    from charsens.studies.simulate import simulate
    from charsens.studies.sweep import sweep
    from charsens.studies.validate import validate

__all__ = [
    "ComputationError",
    "InputError",
    "__version__",
    "compare",
    "design",
    "fit",
    "identify",
    "impute",
    "inspect",
    "load",
    "open_run",
    "plot",
    "predict",
    "report",
    "resume",
    "sample",
    "score",
    "simulate",
    "sweep",
    "validate",
]

# Imported on first use, so that `charsens --help` does not wait for Numba. The others are in
# studies/.
_HOMES = {
    "load": "spec.loading",
    "open_run": "store.runs",
    "plot": "reports.plot",
    "report": "reports.page.writing",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'charsens' has no attribute {name!r}")
    return getattr(import_module(f"charsens.{_HOMES.get(name, f'studies.{name}')}"), name)
