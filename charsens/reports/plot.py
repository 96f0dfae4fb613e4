"""Writes a stored run's figures."""

import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from charsens.errors import InputError, quoted
from charsens.reports.figures import (
    corner,
    curves,
    flow,
    population,
    predictions,
    replicates,
    residuals,
    studies,
    style,
    terms,
    traces,
    transport,
)
from charsens.results.predictions import Predictions
from charsens.results.stored import Result
from charsens.store.atomic import replacing
from charsens.store.runs import Run, open_run

_FORMATS = ("png", "pdf", "svg")
_FIGURES: dict[str, dict[str, Callable[[Any], Figure | None]]] = {
    "fit": {
        "flow": flow.flow,
        "prediction": curves.prediction,
        "dose_response": curves.dose_response,
        "response": curves.response,
        "replicates": replicates.replicates,
        "marginals": population.marginals,
        "joint": population.joint,
        "hidden": curves.hidden,
        "terms": terms.terms,
        "corner": corner.corner,
        "residuals": residuals.residuals,
        "moments": residuals.moments,
        "wasserstein": residuals.wasserstein,
        "profiles": traces.profiles,
        "convergence": traces.convergence,
        "parameters": traces.parameter_paths,
        "spectrum": traces.spectrum,
    },
    "flow": {
        "clouds": transport.clouds,
        "field": transport.field,
        "paths": transport.paths,
        "training": transport.training,
    },
    "validation": {"validation": studies.validation, "horizons": studies.horizons},
    "sweep": {"convergence": studies.sweep_convergence, "estimates": studies.sweep_estimates},
}


@contextmanager
def _styled() -> Iterator[None]:
    with matplotlib.rc_context(style.SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def figures(result: Result) -> Iterator[tuple[str, Figure]]:
    """Each that the run has the data for. The style holds until the next is asked for."""
    with _styled():
        for name, draw in _FIGURES[result.summary.kind].items():
            if figure := draw(result):
                yield name, figure


def encoded(figure: Figure, file_format: str, dpi: int = 200) -> bytes:
    figure.savefig(stream := io.BytesIO(), format=file_format, dpi=dpi)
    return stream.getvalue()


def write(path: Path, content: bytes) -> Path:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as stream:
            stream.write(content)
    except OSError as error:
        raise InputError(
            f"Cannot write {path} ({error.strerror}). Choose a folder with --out."
        ) from None
    return path


def plot_predictions(found: Predictions, path: Path) -> None:
    if (file_format := path.suffix[1:].lower()) not in _FORMATS:
        raise InputError(f"--figure {path}: give it one of the endings {', '.join(_FORMATS)}.")
    with _styled():
        write(path, encoded(predictions.predicted(found), file_format))


def plot(
    run: Run | str | Path, file_format: str = "png", out: str | Path | None = None
) -> list[Path]:
    """Draws every figure that a run has the data for, and returns their paths.

    They go into `out` or the run's folder, as "png", "pdf" or "svg". Raises `InputError` if the run
    cannot be read or the figures cannot be written.
    """
    if file_format not in _FORMATS:
        raise InputError(f"--format {file_format}: choose one of {', '.join(_FORMATS)}.")
    run = run if isinstance(run, Run) else open_run(run)
    folder, summary, paths = Path(out or run.folder or "."), run.result.summary, []
    for name, figure in figures(run.result):
        paths.append(write(folder / f"{name}.{file_format}", encoded(figure, file_format)))
    if not paths:
        raise InputError(
            f"{run.folder} is {summary.status} and has nothing to draw yet. See `charsens show "
            f"{quoted(run.folder)}`."
        )
    return paths
