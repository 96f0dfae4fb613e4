"""A first spec for a flow."""

from collections.abc import Sequence
from pathlib import Path

from charsens.arrays import Record
from charsens.data.dataset import Dataset, Form
from charsens.data.guess import LEVELS, Choices
from charsens.errors import InputError, listed
from charsens.results.survey import Survey, toml_lines

_CHOSEN = """\
# These are chosen from the fitted snapshots, unless they are set.
# sees_time = true                        # whether the field changes with time
# noise = 0.1                             # in the data's units, per root of time
# Growth is learned only if the population's size is given for each time.
# sizes = [1.0, 1.8, 4.1]"""


def flow_columns(source: Path, sheet: str | None, chosen: Choices) -> tuple[str | None, Choices]:
    if chosen.observe or source.suffix.lower() != ".h5ad" or not source.is_file():
        return sheet, chosen._replace(every=True)
    from charsens.data.formats.h5ad import coordinates

    sheet, names = coordinates(source, sheet)
    return sheet, chosen._replace(observe=names, every=True)


def flow_sections(data: Record, found: Dataset) -> dict[str, Sequence[str]]:
    if found.form not in (Form.ROWS, Form.WEIGHTED) or "bins" in data:
        raise InputError(
            "--flow needs a row for each individual, and this file holds a histogram or summaries. "
            "Leave out --flow, or name the measured columns with --observe."
        )
    return {
        "# A flow: it learns how these columns move, with no equations.": [],
        "[model]": [
            *toml_lines({"builtin": "flow", "states": found.observed}),
            "# hidden = [64, 64]                       # its layers; [] is a linear field",
        ],
        "[flow]": [_CHOSEN],
    }


def pooling(found: Survey) -> str:
    """Words on the columns that may be conditions, of which a flow knows nothing."""
    data = found.data
    columns = data.get("columns", {})
    used = [data.get("time", "time"), data.get("group"), data.get("count")]
    used += columns.values() if isinstance(columns, dict) else columns
    names = [c.name for c in found.columns if 1 < c.distinct <= LEVELS and c.name not in used]
    return (
        f"Rows that differ in {listed(map(repr, names))} are pooled; data.where keeps one kind."
        * bool(names)
    )
