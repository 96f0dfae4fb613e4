import csv
from pathlib import Path
from typing import Annotated, Any

import typer

from charsens.cli import output
from charsens.cli.options import Decimal, Json, Sheet
from charsens.errors import InputError, listed, quoted, visible


def new(
    name: Annotated[str, typer.Argument(help="The spec is written to NAME.toml.")],
    example: Annotated[
        str, typer.Option("--from", help="An example that `charsens models` lists.")
    ] = "starter",
    as_json: Json = False,
    data: Annotated[
        Path | None, typer.Option("--data", help="Start from this data file, or folder of files.")
    ] = None,
    sheet: Sheet = None,
    decimal: Decimal = None,
    sbml: Annotated[Path | None, typer.Option("--sbml", help="Start from this SBML file.")] = None,
    time: Annotated[
        str | None, typer.Option("--time", help="With --data: the column of times.")
    ] = None,
    observe: Annotated[
        str | None, typer.Option("--observe", help="With --data: the measured columns, as A,B.")
    ] = None,
    flow: Annotated[
        bool, typer.Option("--flow", help="With --data: learn all its columns, with no equations.")
    ] = False,
) -> None:
    """Write a commented spec that runs as it stands.

    Example: charsens new growth --from gompertz
    """
    from charsens.spec import examples

    path = Path(name if name.endswith(".toml") else f"{name}.toml")
    if example != "starter" and (data or sbml):
        raise InputError(
            f"--from and {'--sbml' if sbml else '--data'} each say how the spec starts. Give one; "
            "`fit --data` fits any spec to a file."
        )
    if (time or observe) and (sbml or not data):
        raise InputError(
            "--time and --observe name columns for a first spec from data. Give --data, and no "
            "--sbml."
        )
    if flow and (sbml or not data):
        raise InputError("--flow learns from the rows of a file. Give --data, and no --sbml.")
    if sbml:
        from charsens.studies.draft import files_for_sbml

        files, todo, guessed = files_for_sbml(sbml, path, data)
    elif data:
        from charsens.data.guess import Choices
        from charsens.studies.draft import files_for
        from charsens.studies.draft_flow import flow_columns

        columns = [name.strip() for name in next(csv.reader([observe or ""]), []) if name.strip()]
        chosen = Choices(time, columns)
        sheet, chosen = flow_columns(data, sheet, chosen) if flow else (sheet, chosen)
        files, todo, guessed = files_for(data, path, sheet, decimal, chosen)
    else:
        files, todo, guessed = examples.files_for(example, path), "", None
    for taken in (file for file in files if file.exists()):
        raise InputError(
            f"{taken} already exists, and nothing is overwritten. Choose another name."
        )
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        for file, text in files.items():
            with file.open("x", encoding="utf-8", errors="backslashreplace") as stream:
                stream.write(text)
    except OSError as error:
        raise InputError(
            f"Cannot write {path} ({error.strerror}). Choose another folder."
        ) from None
    if as_json:
        output.report(
            {"spec": str(path), "files": list(map(str, files)), "guessed": guessed or {}}, as_json
        )
    else:
        wrote = f"Wrote {' and '.join(map(str, files))}."
        following = f"Next: charsens fit {quoted(path)}"
        print(visible(" ".join(filter(None, [wrote, _in_words(guessed or {}), todo, following]))))


def _in_words(guessed: dict[str, Any]) -> str:
    roles = {
        "time": "the time",
        "observe": "what is measured",
        "group": "the replicates",
        "count": "the counts",
        "density": "a density",
    }
    parts = [
        f"{listed(map(repr, own if isinstance(own, list) else [own]))} for {roles[key]}"
        for key, own in guessed.items()
    ]
    return f"It guessed {'; '.join(parts)}. --time and --observe name other columns." * bool(parts)
