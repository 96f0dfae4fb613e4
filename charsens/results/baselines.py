"""What a forecast's distances say against its model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from charsens.results.flow import Forecast
from charsens.results.warnings import Code, Notice, notice

BEATS = "beats"
_CLEARLY = 0.98  # W₁ from a thousand rows scatters by about the rest
PATHS = (
    "Snapshots alone do not determine single paths: other fields move the same clouds along other "
    "routes."
)


class Comparison(NamedTuple):
    """Mean W₁ over some snapshots."""

    model: float
    baseline: float
    name: str  # of the baseline

    @property
    def outcome(self) -> str:
        if self.model < _CLEARLY * self.baseline:
            return BEATS
        return "does not clearly beat" if self.model < self.baseline else "does not beat"


def against_baselines(forecasts: Sequence[Forecast]) -> Comparison | None:
    """With the better one. Where there are no straight lines, the nearest snapshot stands in."""
    if not (usable := [own for own in forecasts if own.baselines.w1_nearest is not None]):
        return None
    nearest = [own.baselines.w1_nearest for own in usable]
    lines = [own.baselines.w1_lines or near for own, near in zip(usable, nearest)]
    (value, name) = min(
        (float(np.mean(np.array(nearest, float))), "copying the nearest snapshot"),
        (float(np.mean(np.array(lines, float))), "straight lines between optimally paired rows"),
    )
    return Comparison(float(np.mean([own.w1 for own in usable])), value, name)


def baseline_warnings(forecasts: Sequence[Forecast], model: str, which: str) -> list[Notice]:
    found = against_baselines(forecasts)
    if not found or found.outcome == BEATS:
        return []
    how = f"its mean W₁ is {found.model:.3g}, against {found.baseline:.3g}"
    how = how if np.isfinite(found.model) else "some of its paths diverge"
    cause = f"At {which}, {model} {found.outcome} {found.name}: {how}."
    remedy = "Take what it shows between the snapshots as a guess, and measure at closer times."
    return [notice(Code.NO_BETTER_THAN_BASELINE, cause, remedy)]
