"""A spec file as a validated document."""

import copy
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomli_w

from charsens import limits
from charsens.arrays import Record
from charsens.encoding import decode
from charsens.errors import InputError
from charsens.results.stored import SBML_FILE
from charsens.spec import overrides
from charsens.spec.folders import is_folder_of_files, matching
from charsens.spec.sbml import sbml_text, with_sbml
from charsens.spec.schema import Document
from charsens.spec.validation import validate


@dataclass(frozen=True)
class Spec:
    """A validated spec. Its paths are absolute."""

    name: str
    tables: Record
    document: Document
    sbml: str | None = None  # the text of model.sbml, which is read once

    def changed(
        self, changes: Mapping[str, Any] | None = None, data: str | Path | None = None
    ) -> "Spec":
        """A copy with some dotted keys set, and with `data` as its data file or its folder of data
        files.
        """
        kept = None if {"model", "model.sbml"} & set(changes or ()) else self.sbml
        return from_tables(self.tables, self.name, Path.cwd(), changes, data, kept)

    def stored_text(self, tables: Record | None = None) -> str:
        """As a run keeps it, beside its own copy of any SBML file."""
        tables = tables or self.tables
        return tomli_w.dumps(
            tables | {"model": tables["model"] | {"sbml": SBML_FILE}} if self.sbml else tables
        )


@contextmanager
def named_errors(name: str) -> Iterator[None]:
    """Puts the spec's name before any complaint about it."""
    try:
        yield
    except InputError as error:
        raise type(error)(
            str(error) if str(error).startswith(f"{name}: ") else f"{name}: {error}"
        ) from None


def load(
    path: str | os.PathLike[str] | Mapping[str, Any],
    changes: Mapping[str, Any] | None = None,
    data: str | Path | None = None,
) -> Spec:
    """Reads and checks a TOML spec, or a dict of its tables, and returns it.

    `changes` maps dotted keys to values, as --set does, or to None to remove them. `data` is the
    data file or its folder, as for --data. Raises `InputError`, which names the key and the fix.
    """
    if isinstance(path, Mapping):
        return from_tables(overrides.as_toml(path), "spec", Path.cwd(), changes, data)
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A spec is a path or a dict of its tables, not {type(path).__name__}.")
    file = Path(path)
    try:
        with file.open("rb") as stream:
            content = stream.read(limits.SPEC_BYTES + 1)
    except OSError as error:
        raise InputError(
            f"{file}: cannot read the spec ({error.strerror}). Check the path, or write one with "
            "`charsens new`."
        ) from None
    if len(content) > limits.SPEC_BYTES:
        raise InputError(
            f"{file}: over {limits.SPEC_BYTES:,} bytes is too large for a spec. Is it a data file?"
        )
    return from_text(decode(content), str(file), file.parent, changes, data)


def from_text(
    text: str,
    name: str,
    folder: Path,
    changes: Mapping[str, Any] | None = None,
    data: str | Path | None = None,
    sbml: str | None = None,
) -> Spec:
    try:
        # Text pasted from a page often has no-break spaces around its equals signs.
        tables = tomllib.loads(re.sub(r"\xa0(?==)|(?<==)\xa0", " ", re.sub(r"\r\n?", "\n", text)))
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{name}: not valid TOML: {error}. Put expressions, and names with letters such as β, "
            "in straight quotes."
        ) from None
    return from_tables(tables, name, folder, changes, data, sbml)


def from_tables(
    tables: Record,
    name: str,
    folder: Path = Path(),
    changes: Mapping[str, Any] | None = None,
    data: str | Path | None = None,
    sbml: str | None = None,
) -> Spec:
    tables, data_folder = copy.deepcopy(tables), data is not None and is_folder_of_files(data)
    with named_errors(name):
        for key, value in (changes or {}).items():
            overrides.assign(tables, key, value)
        if data is not None and not data_folder:
            overrides.use_data_file(tables, os.path.abspath(data))
        validate(tables)
        for table, key in overrides.file_keys(tables):
            # Path.expanduser raises if there is no such home.
            path = Path(os.path.expanduser(table[key]))
            moved = data is not None and data_folder and key not in ("source", "sbml")
            # A table may well lie beside the spec, while the snapshots are elsewhere.
            moved = moved and ("axes" not in table or bool(matching(Path(str(data), path.name))))
            table[key] = os.path.abspath(Path(str(data), path.name) if moved else folder / path)
        document = validate(tables)
        if not document.model.sbml:
            return Spec(name, tables, document)
        sbml = sbml or sbml_text(document.model.sbml)
        return Spec(name, tables, with_sbml(document, sbml), sbml)
