"""What a data file holds, and how it would be read."""

from pathlib import Path

from charsens.arrays import Record
from charsens.data.grids.netcdf import is_netcdf
from charsens.data.grids.survey import survey_netcdf
from charsens.data.guess import Choices
from charsens.data.survey import survey
from charsens.errors import InputError, quoted
from charsens.results.survey import Survey
from charsens.results.views import as_plain
from charsens.spec.folders import is_folder_of_files


def inspect(
    path: str | Path, *, sheet: str | int | None = None, decimal: str | None = None
) -> Record:
    """Says what a data file holds and how it would be read, as the command's JSON object.

    `sheet` and `decimal` settle a doubt, as they do in a spec. Raises `InputError` if it cannot be
    read.
    """
    return as_plain(description(Path(path), sheet, decimal))


def description(path: Path, sheet: str | int | None, decimal: str | None) -> Survey:
    return survey_netcdf(path) if is_netcdf(path) else inspection(path, sheet, decimal)


def inspection(
    path: Path, sheet: str | int | None, decimal: str | None, chosen: Choices | None = None
) -> Survey:
    if decimal not in (None, ".", ","):
        raise InputError(f"--decimal {decimal}: give . or ,")
    if is_folder_of_files(path):
        raise InputError(
            f"{path} is a folder. Name a file in it; `charsens new NAME --data {quoted(path)}` "
            "takes them "
            "all."
        )
    return survey(path, sheet, decimal, chosen)
