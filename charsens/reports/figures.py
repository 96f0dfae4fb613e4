"""Writes a stored run's figures."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from charsens.errors import InputError
from charsens.reports import fit_figures, part_figures, population_figures, study_figures, style
from charsens.store.atomic import replacing
from charsens.store.runs import Run, open_run

_FORMATS = ("png", "pdf", "svg")
_FIGURES: dict[str, dict[str, Callable[[Any], Figure | None]]] = {
    "fit": {
        "convergence": fit_figures.convergence,
        "parameters": fit_figures.parameter_paths,
        "moments": fit_figures.moments,
        "residuals": fit_figures.residuals,
        "marginals": population_figures.marginals,
        "joint": population_figures.joint,
        "response": part_figures.response,
        "terms": part_figures.terms,
        "wasserstein": fit_figures.wasserstein,
        "prediction": population_figures.prediction,
        "hidden": population_figures.hidden,
        "spectrum": fit_figures.spectrum,
        "profiles": fit_figures.profiles,
    },
    "validation": {"validation": study_figures.validation, "horizons": study_figures.horizons},
    "sweep": {"convergence": study_figures.sweep_convergence, "estimates": study_figures.sweep_estimates},
}


def plot(run: Run | str | Path, file_format: str = "png", out: str | Path | None = None) -> list[Path]:
    """Draws every figure that the run has the data for, into `out` or the run's folder."""
    if file_format not in _FORMATS:
        raise InputError(f"--format {file_format}: choose one of {', '.join(_FORMATS)}.")
    run = run if isinstance(run, Run) else open_run(run)
    folder, summary, paths = Path(out or run.folder or "."), run.result.summary, []
    with matplotlib.rc_context(style.SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        for name, draw in _FIGURES[summary.kind].items():
            if figure := draw(run.result):
                paths.append(folder / f"{name}.{file_format}")
                try:
                    folder.mkdir(parents=True, exist_ok=True)
                    with replacing(paths[-1]) as stream:
                        figure.savefig(stream, format=file_format)
                except OSError as error:
                    raise InputError(
                        f"Cannot write {paths[-1]} ({error.strerror}). Choose a folder with --out."
                    ) from None
    if not paths:
        raise InputError(
            f"{run.folder} is {summary.status} and has nothing to draw yet. See `charsens show {run.folder}`."
        )
    return paths
