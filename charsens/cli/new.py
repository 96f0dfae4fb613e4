import shlex
from pathlib import Path
from typing import Annotated

import typer

from charsens.cli import output
from charsens.cli.options import Decimal, Json, Sheet
from charsens.errors import InputError


def new(
    name: Annotated[str, typer.Argument(help="The spec is written to NAME.toml.")],
    example: Annotated[str, typer.Option("--from", help="An example that `charsens models` lists.")] = "starter",
    as_json: Json = False,
    data: Annotated[Path | None, typer.Option("--data", help="Start from this data file, or folder of files.")] = None,
    sheet: Sheet = None,
    decimal: Decimal = None,
) -> None:
    """Write a commented spec that runs as it stands.

    Example: charsens new growth --from gompertz
    """
    from charsens.spec import examples

    path = Path(name if name.endswith(".toml") else f"{name}.toml")
    if data is None:
        files, todo = examples.files_for(example, path), ""
    elif example != "starter":
        raise InputError(
            "--from and --data each say how the spec starts. Give one; `fit --data` fits any spec to a file."
        )
    else:
        from charsens.studies import draft

        files, todo = draft.files_for(data, path, sheet, decimal)
    for taken in (file for file in files if file.exists()):
        raise InputError(f"{taken} already exists, and nothing is overwritten. Choose another name.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        for file, text in files.items():
            with file.open("x", encoding="utf-8", errors="backslashreplace") as stream:
                stream.write(text)
    except OSError as error:
        raise InputError(f"Cannot write {path} ({error.strerror}). Choose another folder.") from None
    if as_json:
        output.report({"spec": str(path), "files": list(map(str, files))}, as_json)
    else:
        wrote, following = f"Wrote {' and '.join(map(str, files))}.", f"Next: charsens fit {shlex.quote(str(path))}"
        print(*filter(None, [wrote, todo, following]))
