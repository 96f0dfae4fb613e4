"""What is said of the studies of a fit: scores, validation and sweeps."""

from dataclasses import astuple

from charsens.reports.flow_text import BASELINES
from charsens.reports.terminal import Lines, cell, table
from charsens.results.data import described
from charsens.results.scores import Scores
from charsens.results.sweep import SweepResult
from charsens.results.validation import (
    ValidationResult,
)


def describe_scores(found: Scores) -> Lines:
    yield table(
        [
            "time",
            "conditions",
            "rows",
            "compared",
            "held out",
            "MMD²",
            "its floor",
            "W₂",
            "its floor",
            "W₁",
            "its floor",
            "nearest",
            "lines",
        ],
        (
            [
                s.time,
                described(s.conditions),
                s.rows,
                s.compared if s.compared < s.rows else None,
                "yes" if s.held_out else "no",
                *(cell(value, 3) for value in (s.mmd2, s.mmd2_floor, s.w2, s.w2_floor)),
                *(cell(value, 3) for value in (s.w1, s.w1_floor, *astuple(s.baselines))),
            ]
            for s in found.snapshots
        ),
    )
    yield (
        "A floor is the same distance between two samples of the model: what a perfect model "
        "scores on average."
    )
    yield BASELINES


def describe_validation(result: ValidationResult) -> Lines:
    summary = result.summary
    yield (
        f"The {summary.estimator} estimator with {summary.sensitivity} sensitivities, "
        f"{summary.plan.trials:,} trials at each size."
    )
    verdict = summary.verdict
    if verdict.std is None or verdict.bias_z is None or verdict.jacobian_error is None:
        yield f"{summary.status.capitalize()}. {summary.message or ''}"
    else:
        columns = (summary.plan.particles, verdict.std, verdict.bias_z, verdict.jacobian_error)
        yield table(
            ["particles", "gradient's spread", "largest bias / standard error", "Jacobian's error"],
            zip(*columns),
        )
        yield (
            f"Slopes against N: gradient {cell(verdict.std_slope, 3)}, Jacobian "
            f"{cell(verdict.jacobian_slope, 3)}."
        )
        yield (
            f"Largest bias: {verdict.max_bias_z:.2f} standard errors; chance allows "
            f"{verdict.bias_threshold:.2f}. Reference: {summary.reference}."
        )
        if summary.horizon_noise:
            header = ["horizon", "gradient's spread", "size of the Jacobian", "Jacobian's error"]
            yield table(header, map(astuple, summary.horizon_noise))
        if verdict.passed and verdict.least_visible_bias:
            yield f"A bias of {verdict.least_visible_bias:.2g} times the gradient would have shown."
        passed = "Inconclusive." if verdict.doubts else "Passed."
        yield passed if verdict.passed else f"Failed: {'; '.join(verdict.reasons)}."


def describe_sweep(result: SweepResult) -> Lines:
    summary = result.summary
    rows = summary.rows
    if rows:
        keys, names = list(rows[0].point), list(rows[0].estimates)[:6]
        yield table(
            ["fit", *keys, "status", "loss", "parameter_error", *names, "warnings"],
            (
                [
                    r.fit,
                    *r.point.values(),
                    r.status,
                    r.loss,
                    r.parameter_error,
                    *map(r.estimates.get, names),
                    r.warnings,
                ]
                for r in rows
            ),
        )
    yield (
        f"{summary.status.capitalize()}: {len(rows):,} of {summary.fits:,} fits done, "
        f"{summary.failed:,} failed."
    )
