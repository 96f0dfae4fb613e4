from pathlib import Path
from typing import Annotated

import typer

from charsens.cli import output
from charsens.cli.options import Decimal, Json, Sheet


def inspect(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A table, a workbook or a cytometer's file.")
    ],
    sheet: Sheet = None,
    decimal: Decimal = None,
    as_json: Json = False,
) -> None:
    """Show what a data file holds, and how it would be read.

    Example: charsens inspect tube.fcs
    """
    from charsens.reports.survey_text import describe_survey
    from charsens.results.views import as_plain
    from charsens.studies.inspect import description

    with output.progress():
        found = description(file, sheet, decimal)
    output.report(as_plain(found), as_json, describe_survey(found))
