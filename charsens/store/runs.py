"""A run's folder: one writer at a time, any number of readers."""

import codecs
import json
import os
import re
import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from pathlib import Path

from charsens.arrays import Record
from charsens.errors import ComputationError, InputError, quoted
from charsens.results.fit import FitResult
from charsens.results.flow import FlowResult
from charsens.results.stored import SBML_FILE, Result
from charsens.results.sweep import SweepResult
from charsens.results.validation import (
    ValidationResult,
)
from charsens.results.views import MissingKey, as_record, from_view
from charsens.store import hdf5
from charsens.store.atomic import HeldOpen, remove_leftovers, replacing
from charsens.store.locks import Lock, locking
from charsens.store.migrations import FORMAT_VERSION, upgraded

RUN_FILE = "run.h5"
# Where a run is saved while another program holds the first open. The newer of the two counts.
_SPARE_FILE = "run.spare.h5"
_OWN_FILES = (RUN_FILE, _SPARE_FILE, "spec.toml", SBML_FILE, "table.csv")
DRAWS_FILE, ARVIZ_FILE = "draws.csv", "posterior.nc"
_KINDS: dict[str, type[Result]] = {
    "fit": FitResult,
    "flow": FlowResult,
    "validation": ValidationResult,
    "sweep": SweepResult,
}
_LOCK_FILE = ".lock"
# However large a run grows, saving it takes at most one part in this many of the time.
_SAVE_SHARE = 20


@dataclass(frozen=True)
class Run:
    """A finished or unfinished study. docs/runs.md describes the record."""

    folder: Path | None
    record: Record

    @cached_property
    def result(self) -> Result:
        """The record as typed values."""
        kind, complete = _KINDS[self.record["kind"]], self.record["format_version"] > 1
        try:
            result = from_view(kind, upgraded(self.record), complete)
        except MissingKey as error:
            raise InputError(
                f"{self.folder}: the run lacks its {error}, so it is damaged. Copy it again from "
                "its source, or repeat it from its spec.toml."
            ) from None
        return replace(result, summary=replace(result.summary, status=self.summary()["status"]))

    def summary(self) -> Record:
        """The object that --json prints."""
        summary: Record = json.loads(self.record["summary"])
        if summary["status"] == "running" and self.folder and not _has_writer(self.folder):
            summary["status"] = "interrupted"
        return {"run": self.folder and str(self.folder), **summary}


def locate(name: str | os.PathLike[str]) -> Path:
    """The folder of a run that is given by its folder, its run.h5, or its id under runs/."""
    if not isinstance(name, str | os.PathLike):
        raise InputError(f"A run is what `fit` returns, or its folder, not {type(name).__name__}.")
    path = Path(name)
    for folder in (path.parent if path.name == RUN_FILE else path, Path("runs") / path):
        if (folder / RUN_FILE).is_file():
            return folder
    raise InputError(
        f"{name}: there is no run here (no {RUN_FILE}). `charsens runs` lists the runs."
    )


def is_run(name: str | os.PathLike[str]) -> bool:
    path = Path(name)
    return (
        path.name == RUN_FILE
        or path.is_dir()
        or (not path.exists() and (Path("runs") / path / RUN_FILE).is_file())
    )


def open_run(name: str | os.PathLike[str], only: tuple[str, ...] | None = None) -> Run:
    """Returns the run that is stored in a folder, of this or any earlier format.

    `only` limits it to some top-level parts. Raises `InputError` if the folder holds no readable
    run.
    """
    folder = locate(name)
    path = folder / RUN_FILE
    with suppress(OSError):
        if (spare := folder / _SPARE_FILE).stat().st_mtime_ns >= path.stat().st_mtime_ns:
            path = spare
    try:
        with path.open("rb") as stream:
            version = hdf5.decode(stream, ())["format_version"]
            if version > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {version}, and this charsens reads up to "
                    f"{FORMAT_VERSION}. Upgrade charsens to open it."
                )
            record = hdf5.decode(stream, only)
            json.loads(record["summary"])
    except PermissionError:
        raise InputError(f"{path}: no permission to read it. Ask its owner for access.") from None
    except (OSError, KeyError, ValueError, RuntimeError, TypeError, OverflowError):
        raise InputError(
            f"{path} is damaged or is not a charsens run. Copy it again from its source, or "
            f"repeat the run from {folder / 'spec.toml'}."
        ) from None
    return Run(folder, record)


def _has_writer(folder: Path) -> bool:
    if not (folder / _LOCK_FILE).exists():
        return False
    # Where it is impossible to tell, the stored status stands.
    try:
        with locking(folder / _LOCK_FILE) as lock:
            return lock is not Lock.OURS
    except OSError:
        return True


class Writer:
    """Saves a run into its folder. With no folder the run is kept in memory only."""

    def __init__(self, folder: Path | None) -> None:
        self.folder, self._spec = folder, ""
        self._interval = float(os.environ.get("CHARSENS_CHECKPOINT_SECONDS") or 3)
        self._due = time.monotonic() + self._interval

    def save(self, result: Result) -> Run:
        began, record = time.monotonic(), as_record(result)
        record |= {"kind": result.summary.kind, "format_version": FORMAT_VERSION}
        self.write_file(RUN_FILE, lambda: hdf5.encode(record))
        if result.spec != self._spec:
            self.write_file("spec.toml", lambda: result.spec.encode(errors="backslashreplace"))
            if sbml := result.sbml:
                self.write_file(
                    SBML_FILE, lambda: codecs.BOM_UTF8 * (not sbml.isascii()) + sbml.encode()
                )
            self._spec = result.spec
        now = time.monotonic()
        self._due = now + (self._interval and max(self._interval, _SAVE_SHARE * (now - began)))
        return Run(self.folder, record)

    def checkpoint(self, result: Callable[[], Result]) -> None:
        if self.folder and time.monotonic() >= self._due:
            self.save(result())

    def write_file(self, name: str, content: Callable[[], bytes]) -> None:
        if not self.folder:
            return
        try:
            self._replace(self.folder / name, content())
        except OSError as error:
            kept = (self.folder / RUN_FILE).exists()
            advice = (
                f" The last checkpoint is whole: then run `charsens resume {quoted(self.folder)}`."
                * kept
            )
            raise StorageError(
                f"Cannot write {self.folder / name} ({error.strerror}). Free some space or check "
                f"the disk.{advice}"
            ) from None

    def _replace(self, path: Path, content: bytes) -> None:
        spare = path.with_name(_SPARE_FILE)
        try:
            with replacing(path, 0.0) if spare.exists() else replacing(path) as stream:
                stream.write(content)
        except HeldOpen:
            if path.name != RUN_FILE or not path.exists():
                raise
            with replacing(spare) as stream:
                stream.write(content)
            return
        if path.name == RUN_FILE:
            with suppress(OSError):
                spare.unlink(missing_ok=True)


class StorageError(ComputationError):
    """The run could not be saved."""


@contextmanager
def new_run(name: str, out: str | Path | None, store: bool = True) -> Iterator[Writer]:
    """A writer for `out`, or for a fresh folder under runs/."""
    if not store:
        yield Writer(None)
        return
    folder = Path(out) if out is not None else Path("runs") / _fresh_id(name)
    try:
        folder.mkdir(parents=True, exist_ok=out is not None)
    except OSError as error:
        raise InputError(
            f"Cannot make the folder {folder} ({error.strerror}). Choose another with --out."
        ) from None
    with writing(folder) as writer:
        for taken in (file for file in _OWN_FILES if (folder / file).exists()):
            raise InputError(
                f"{folder} already holds {taken}, and nothing is overwritten. Choose another "
                f"--out, or continue a run there with `charsens resume {quoted(folder)}`."
            )
        yield writer


@contextmanager
def writing(folder: Path) -> Iterator[Writer]:
    """Where the file system has no locks a second writer goes unnoticed, but saves are still
    atomic.
    """
    with ExitStack() as stack:
        try:
            # The short wait outlasts a reader's glance at the lock.
            lock = stack.enter_context(locking(folder / _LOCK_FILE, patience=0.3))
        except OSError as error:
            raise InputError(
                f"Cannot write in {folder} ({error.strerror}). Use a folder that can be written."
            ) from None
        if lock is Lock.TAKEN:
            raise InputError(
                f"{folder} is being written by another process. Wait for it, or stop it first."
            )
        for name in _OWN_FILES:
            remove_leftovers(folder / name)
        yield Writer(folder)


def _fresh_id(name: str) -> str:
    stem = re.sub(r"[^\w-]+", "_", Path(name).stem)[:40]
    return f"{datetime.now():%Y%m%d-%H%M%S}-{stem}-{secrets.token_hex(3)}"
