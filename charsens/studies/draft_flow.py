"""A first spec for a flow."""

from collections.abc import Sequence
from pathlib import Path

from charsens.arrays import Record
from charsens.data.dataset import Dataset, Form
from charsens.data.survey import Choices
from charsens.errors import InputError
from charsens.results.survey import toml_lines

_CHOSEN = """\
# All of these are chosen from the fitted snapshots, unless they are set.
# sees_time = true                        # whether the field changes with time
# noise = 0.1                             # in the data's units, per root of time
# To learn growth too, give the population's size at t = {times}:
# sizes = [{sizes}]"""


def flow_columns(source: Path, sheet: str | None, chosen: Choices) -> Choices:
    if chosen.observe or source.suffix.lower() != ".h5ad" or not source.is_file():
        return chosen._replace(every=True)
    from charsens.data.formats.h5ad import coordinates

    return chosen._replace(observe=coordinates(source, sheet), every=True)


def flow_sections(data: Record, found: Dataset) -> dict[str, Sequence[str]]:
    if found.form not in (Form.ROWS, Form.WEIGHTED) or "bins" in data:
        raise InputError(
            "--flow needs a row for each individual, and this file holds a histogram or summaries. "
            "Leave out --flow, or name the measured columns with --observe."
        )
    times = ", ".join(f"{time:g}" for time in found.times[:12]) + ", …" * (len(found.times) > 12)
    sizes = ", ".join(["1"] * min(len(found.times), 12))
    return {
        "# A flow: it learns how these columns move, with no equations.": [],
        "[model]": [
            *toml_lines({"builtin": "flow", "states": found.observed}),
            "# hidden = [64, 64]                       # its layers; [] is a linear field",
        ],
        "[flow]": [_CHOSEN.format(times=times, sizes=sizes)],
    }
