"""What to doubt in a plan."""

from collections.abc import Sequence
from itertools import compress

from charsens.arrays import Array
from charsens.diagnostics import identifiability
from charsens.diagnostics.linearisation import Linearisation
from charsens.errors import listed
from charsens.objective.problem import Problem
from charsens.results.decisions import ExtraObservable
from charsens.results.fit import FitResult
from charsens.results.warnings import Code, Notice, notice
from charsens.spec.loading import Spec
from charsens.store.runs import Run
from charsens.studies.stored_fits import doubts

# An error of more than this share of a parameter's size is only a rough one.
_ROUGH = 0.5


def free_warnings(linear: Linearisation, helping: Sequence[ExtraObservable]) -> list[Notice]:
    assert linear.directions
    if not (
        free := identifiability.describe_free(
            linear.directions, linear.probe.problem.parameters.named, linear.point, ()
        )
    ):
        return []
    remedy = " ".join(
        f"Measuring {extra.state} too would determine {listed(extra.determines)}."
        for extra in helping[:3]
    )
    remedy = remedy or (
        "No one hidden state would cure that. Fix a parameter, or add features or other conditions."
    )
    return [
        notice(
            Code.UNIDENTIFIABLE,
            f"No choice among these determines everything: {'; '.join(free)}.",
            remedy,
        )
    ]


def rough_warnings(names: Sequence[str], relative: Array, aims: Array) -> list[Notice]:
    if not (poor := listed(compress(names, aims & (relative > _ROUGH)))):
        return []
    cause = (
        f"Even this plan leaves {poor} with an error of over half the value, which is only a "
        "rough guide."
    )
    return [
        notice(
            Code.POORLY_DETERMINED,
            cause,
            "Choose more snapshots or more cells, or offer other times.",
        )
    ]


def inherited_warnings(
    source: Spec | Run, problem: Problem, earlier: FitResult | None
) -> list[Notice]:
    found = (
        [own for own in doubts(source) if own.code is not Code.UNIDENTIFIABLE]
        if isinstance(source, Run)
        else []
    )
    grouped = problem.spec.document.data.group or (
        earlier and earlier.summary.data and earlier.summary.data.groups
    )
    excess = earlier and earlier.targets and earlier.targets.excess
    if grouped and not (excess and excess.of_groups):
        cause = (
            "The plan counts new cells as independent, but the data have groups, so its errors "
            "may be too small."
        )
        found.append(
            notice(
                Code.FEW_GROUPS, cause, "Spread the new cells over as many new groups as you can."
            )
        )
    return found
