"""What was read, and what was left out."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Annotated

from charsens.errors import listed
from charsens.results.views import Shown
from charsens.results.warnings import Code, Notice, notice


def described(conditions: Mapping[str, str | float]) -> str:
    return ", ".join(
        f"{name} = {value}" if isinstance(value, str) else f"{name} = {value:g}"
        for name, value in conditions.items()
    )


@dataclass(frozen=True)
class Channel:
    """A cytometer's channel that is fitted."""

    name: str
    setting: str | None  # its voltage, and anything else that reading it cannot undo
    # The largest share of another dye in it, if the spec says nothing of compensation.
    spill: float | None
    # The share of the events that lie at each end of its range uncensored, and the value that they
    # give.
    at_top: float | None = None
    top: float | None = None
    at_bottom: float | None = None
    bottom: float | None = None
    # If it is not fitted itself: the fitted channel whose compensation rests on it.
    spills_into: Annotated[str | None, Shown.IF_SET] = None


@dataclass(frozen=True)
class Debris:
    """The rows of one snapshot that lie beyond all that the model gives, on one side."""

    snapshot: int
    observable: str
    above: bool
    limit: float
    rows: int
    farthest: float


@dataclass(frozen=True)
class FileReport:
    file: str
    rows: int
    filtered: int | None  # by `where`; None if there is none
    skipped: int = 0
    missing: int = 0  # cells
    censored: Annotated[int | None, Shown.IF_SET] = None  # cells at or beyond a limit
    notes: Annotated[list[str] | None, Shown.IF_SET] = None  # on how it was read
    channels: Annotated[list[Channel] | None, Shown.IF_SET] = None
    doubts: Annotated[list[Notice] | None, Shown.IF_SET] = None


@dataclass(frozen=True)
class AxisReport:
    name: str
    unit: str | None
    points: int
    low: float
    high: float
    even: bool

    def __str__(self) -> str:
        span = f"{self.low:.6g} to {self.high:.6g} {self.unit or ''}".rstrip()
        return f"{self.name} from {span} ({self.points:,} points{', uneven' * (not self.even)})"


@dataclass(frozen=True)
class TableReport:
    file: str
    files: int
    unit: str | None
    axes: list[AxisReport]
    missing: int  # points
    fingerprint: str
    doubts: Annotated[list[Notice] | None, Shown.IF_SET] = None


@dataclass(frozen=True)
class DataReport:
    files: list[FileReport] = field(default_factory=list)
    columns: dict[str, str] = field(default_factory=dict)  # each observable's label in the files
    rows: int = 0
    snapshots: int = 0
    rows_per_snapshot: Annotated[list[int] | None, Shown.IF_SET] = None
    groups: int | None = None
    # Labels that may be one, spelt in two ways.
    similar_groups: Annotated[list[str] | None, Shown.IF_SET] = None
    # The distinct times, if the snapshots are windows of them.
    pooled_from: Annotated[int | None, Shown.IF_SET] = None
    # The times whose rows are not counted here.
    held_out: Annotated[list[float] | None, Shown.IF_SET] = None
    initial_sample: Annotated[FileReport | None, Shown.IF_SET] = None
    # What the lines are, unless each is one measured individual.
    form: Annotated[str | None, Shown.IF_SET] = None
    unused_columns: Annotated[list[str] | None, Shown.IF_SET] = None

    @property
    def warnings(self) -> list[Notice]:
        found, files = [], [*self.files, *filter(None, [self.initial_sample])]
        for file in files:
            parts = [f"{file.skipped:,} of {file.rows:,} rows were skipped for empty cells"] * bool(
                file.skipped
            )
            parts += [
                f"{file.missing:,} empty cells were left out of the features that need them"
            ] * bool(file.missing)
            if parts:
                remedy = "Check that those cells are meant to be empty."
                found.append(
                    notice(Code.ROWS_SKIPPED, f"{file.file}: {', and '.join(parts)}.", remedy)
                )
        if self.similar_groups:
            cause = f"These labels count as different: {listed(map(repr, self.similar_groups), 8)}."
            found.append(
                notice(Code.SIMILAR_LABELS, cause, "If some mean the same, spell them alike.")
            )
        channels = [(file.file, channel) for file in files for channel in file.channels or []]
        return [
            *found,
            # Files of one kind have the same doubt.
            *{own.remedy: own for file in files[::-1] for own in file.doubts or []}.values(),
            *_uncompensated(channels),
            *_unequal_settings(channels),
            *_saturated(channels),
        ]


def _uncompensated(channels: list[tuple[str, Channel]]) -> Iterator[Notice]:
    if spilled := [
        (channel.spill, file, channel.name) for file, channel in channels if channel.spill
    ]:
        share, file, name = max(spilled)
        cause = (
            f"{file} has a spillover matrix that was not applied: {name} sees {share:.1%} of "
            "another dye."
        )
        yield notice(
            Code.UNCOMPENSATED,
            cause,
            "Set compensate = true, or false if the values are as you want them.",
        )


def _unequal_settings(channels: list[tuple[str, Channel]]) -> Iterator[Notice]:
    settings: dict[str, dict[str, str]] = {}
    for file, channel in channels:
        if channel.setting:
            settings.setdefault(channel.name, {}).setdefault(channel.setting, file)
    for name, files in settings.items():
        if len(files) > 1:
            shown = listed((f"{setting} in {file}" for setting, file in files.items()), 3)
            cause = (
                f"{name} was measured at different settings, so its values are not on one scale: "
                f"{shown}."
            )
            remedy = (
                "Fit tubes of one setting, or rescale them with a column of the sample sheet and "
                "[data.derive]."
            )
            yield notice(Code.INSTRUMENT_SETTINGS, cause, remedy)


def _saturated(channels: list[tuple[str, Channel]]) -> Iterator[Notice]:
    piles: dict[tuple[str, str], list[tuple[float, float, str]]] = {}
    spills = {channel.name: channel.spills_into for _, channel in channels}
    for file, c in channels:
        for end, share, value in (("top", c.at_top, c.top), ("bottom", c.at_bottom, c.bottom)):
            if share and value is not None:
                piles.setdefault((c.name, end), []).append((share, value, file))
    for (name, end), found in piles.items():
        share, value, file = max(found)
        others = f", as do some in {len(found) - 1} more" * (len(found) > 1)
        cause = (
            f"{share:.1%} of the events in {file} lie at the {end} of the range of {name}{others}."
        )
        limits = f"[-inf, {value:.6g}]" if end == "top" else f"[{value:.6g}, inf]"
        remedy = f"Give its observable the limits {limits} in data.censor."
        if spills[name]:
            cause += f" Their spill into {spills[name]} cannot be undone."
            remedy = f"Measure {name} at a lower voltage, or leave those tubes out."
        yield notice(Code.SATURATED, cause, remedy)
