"""What was read, and what was left out."""

from dataclasses import dataclass, field
from typing import Annotated

from charsens.results.views import Shown
from charsens.results.warnings import Code, Notice, notice


@dataclass(frozen=True)
class FileReport:
    file: str
    rows: int
    filtered: int | None  # by `where`; None if there is none
    skipped: int = 0
    missing: int = 0  # cells


@dataclass(frozen=True)
class DataReport:
    files: list[FileReport] = field(default_factory=list)
    columns: dict[str, str] = field(default_factory=dict)  # each observable's label in the files
    rows: int = 0
    snapshots: int = 0
    rows_per_snapshot: Annotated[list[int] | None, Shown.IF_SET] = None
    groups: int | None = None
    initial_sample: Annotated[FileReport | None, Shown.IF_SET] = None

    @property
    def warnings(self) -> list[Notice]:
        found = []
        for file in filter(None, [*self.files, self.initial_sample]):
            parts = [f"{file.skipped:,} of {file.rows:,} rows were skipped for empty cells"] * bool(file.skipped)
            parts += [f"{file.missing:,} empty cells were left out of the features that need them"] * bool(file.missing)
            if parts:
                remedy = "Check that those cells are meant to be empty."
                found.append(notice(Code.ROWS_SKIPPED, f"{file.file}: {', and '.join(parts)}.", remedy))
        return found
