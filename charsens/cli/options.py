"""Arguments that several commands share."""

import csv
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer

from charsens.errors import InputError

if TYPE_CHECKING:
    from charsens.spec.loading import Spec
    from charsens.store.runs import Run

Number = TypeVar("Number", int, float)
SpecPath = Annotated[Path, typer.Argument(metavar="SPEC", help="A TOML spec.")]
RunPath = Annotated[
    Path, typer.Argument(metavar="RUN", help="A run's folder, or its id under runs/.")
]
SpecOrRun = Annotated[
    Path, typer.Argument(metavar="SPEC_OR_RUN", help="A TOML spec, or a fit's folder.")
]
Set = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Set a spec key. Repeatable.")
]
Data = Annotated[
    Path | None,
    typer.Option("--data", help="The data file, or the folder of the spec's data files."),
]
Out = Annotated[
    Path | None,
    typer.Option("--out", metavar="DIR", help="The run's folder, instead of runs/<id>."),
]
Threads = Annotated[int | None, typer.Option("--threads", metavar="N", help="Use at most N cores.")]
Scheduler = Annotated[
    str | None, typer.Option("--scheduler", metavar="ADDRESS", help="Use this Dask scheduler.")
]
Sheet = Annotated[
    str | None, typer.Option("--sheet", help="The sheet, data set, layer or member of the file.")
]
Decimal = Annotated[
    str | None, typer.Option("--decimal", metavar="MARK", help="The file's decimal mark, . or ,")
]
Conditions = Annotated[
    list[str] | None,
    typer.Option("--condition", metavar="NAME=V1,V2", help="Other values of a condition."),
]
Force = Annotated[bool, typer.Option("--force", help="Replace FILE if it exists.")]
Details = Annotated[bool, typer.Option("--details", help="Add the numerical diagnostics.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]


def load_spec(path: Path, changes: list[str] | None, data: Path | None) -> "Spec":
    from charsens.spec.loading import load
    from charsens.spec.overrides import parse_assignments

    return load(path, parse_assignments(changes), data)


def load_spec_or_run(path: Path, changes: list[str] | None, data: Path | None) -> "Spec | Run":
    from charsens.store.runs import is_run, open_run

    if not is_run(path):
        return load_spec(path, changes, data)
    if changes or data:
        raise InputError(
            f"--set and --data apply to a spec, not to a run. Name {path / 'spec.toml'} instead."
        )
    return open_run(path)


def check_unused(file: Path | None, force: bool) -> None:
    if file and file.exists() and not force:
        raise InputError(
            f"{file} already exists. Choose another name, or add --force to replace it."
        )


def levels(conditions: list[str] | None) -> dict[str, list[str]]:
    from charsens.spec.overrides import split_assignment

    pairs = (split_assignment(text, "--condition") for text in conditions or [])
    return {name: next(csv.reader([values])) or [""] for name, values in pairs}


def numbers(text: str | None, flag: str, kind: Callable[[str], Number]) -> list[Number]:
    try:
        return [] if text is None else [kind(part) for part in text.split(",")]
    except ValueError:
        raise InputError(
            f"{flag} {text}: expected {'whole ' * (kind is int)}numbers with commas between them."
        ) from None
