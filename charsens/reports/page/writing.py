"""Fills the template. It escapes every value, so users' text stays text."""

import base64
from dataclasses import dataclass
from pathlib import Path

import jinja2

from charsens.arrays import Record
from charsens.errors import visible
from charsens.reports.fit_text import describe_data, describe_tables, fit_details
from charsens.reports.flow_text import describe_flow, flow_details, flow_steps
from charsens.reports.page.equations import model_lines
from charsens.reports.page.methods import methods
from charsens.reports.page.tiles import tiles
from charsens.reports.plot import encoded, figures, write
from charsens.reports.summary import HAS_DIAGNOSTICS, estimates, next_steps
from charsens.reports.text import describe_draws, describe_study
from charsens.reports.verdict import verdict
from charsens.results.fit import FitResult
from charsens.results.flow import FlowResult
from charsens.results.stored import Result
from charsens.store.runs import Run, open_run

_DPI, _SCREEN_DPI = 140, 100
_OF_THE_MODEL = {
    "prediction": "The fitted population over time, with the data.",
    "dose_response": "The response to a condition. The model is solved at the measured levels.",
    "response": "The whole distribution at each level of a condition.",
    "replicates": (
        "Each replicate's tubes apart. One that lies to one side throughout has an error of its "
        "own."
    ),
    "marginals": "The distributions in some of the snapshots.",
    "flow": "The particles, measured and fitted, in the flow that carries them.",
    "clouds": (
        "Each snapshot and its forecast. A fitted one is forecast from the one before it, by the "
        "field alone."
    ),
    "field": "The mean velocity of the individuals that pass each place, between two snapshots.",
    "paths": "Some paths from the first snapshot. Other fields could move the clouds alike.",
    "joint": "Pairs of quantities that were measured in the same individuals.",
    "hidden": "The states that were not measured, as the fit implies them.",
    "corner": "The posterior of each parameter, and of each pair.",
    "terms": "What was learned in place of each unknown term.",
    "validation": (
        "The gradient's spread and bias, and the Jacobian's error, against the size of the "
        "ensemble."
    ),
    "horizons": "The same noise for a single snapshot, against its time.",
    "estimates": "What each fit of the sweep found.",
}
_OF_THE_FIT = {
    "residuals": (
        "The miss in each feature of each snapshot. Patches of one colour show what the model "
        "lacks."
    ),
    "moments": "Averages of the data and of the model.",
    "wasserstein": "The distance between the model's distribution and the data, in their units.",
    "training": "The distance to rows that were held back, in the course of each training.",
    "profiles": "How the mismatch rises as one parameter is moved and the others are refitted.",
    "convergence": "The mismatch in the course of the search.",
    "parameters": "Each parameter in the course of the search.",
    "spectrum": "How strongly the features respond to each combination of parameters.",
}


@dataclass(frozen=True)
class _Image:
    name: str
    caption: str
    png: str
    width: int
    height: int


def report(run: Run | str | Path, out: str | Path | None = None) -> Record:
    """Writes a run as one page, report.html, into `out` or the run's folder.

    Returns the command's JSON object, whose `file` is the path. Raises `InputError` if the run
    cannot be read or the page cannot be written.
    """
    run = run if isinstance(run, Run) else open_run(run)
    text = _page(run.result, run.folder).encode(errors="backslashreplace")
    return {"file": str(write(Path(out or run.folder or ".") / "report.html", text))}


def _page(result: Result, folder: Path | None) -> str:
    images = [
        _Image(
            name,
            (_OF_THE_MODEL | _OF_THE_FIT)[name],
            base64.b64encode(encoded(figure, "png", _DPI)).decode(),
            *(round(_SCREEN_DPI * inches) for inches in figure.get_size_inches()),
        )
        for name, figure in figures(result)
    ]
    parts: Record = {
        "results": list(describe_study(result)),
        "steps": [],
        "read": [],
        "tiles": [],
        "details": [],
    }
    if isinstance(result, FitResult):
        parts = {
            "results": [*estimates(result), *describe_draws(result)],
            "steps": [
                step for step in next_steps(result, folder) if not step.endswith(HAS_DIAGNOSTICS)
            ],
            "read": [*describe_data(result.summary.data), *describe_tables(result.summary.tables)],
            "tiles": tiles(result),
            "details": list(fit_details(result)),
        }
    if isinstance(result, FlowResult):
        parts |= {
            "results": list(describe_flow(result.summary)),
            "steps": list(flow_steps(result, folder)),
            "read": list(describe_data(result.summary.data)),
            "details": list(flow_details(result.summary)),
        }
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("charsens.reports.page", "."),
        autoescape=True,
        finalize=lambda value: visible(value) if type(value) is str else value,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("template.html").render(
        result=result,
        title=Path(result.summary.name).stem,
        verdict=verdict(result),
        model=model_lines(result),
        methods=methods(result) if result.summary.finished else "",
        pictures=[image for image in images if image.name in _OF_THE_MODEL],
        checks=[image for image in images if image.name in _OF_THE_FIT],
        **parts,
    )
