"""Predictions and posteriors in plain words."""

from charsens.errors import listed
from charsens.reports.summary import with_interval, without_interval
from charsens.reports.terminal import Lines, rounded, table
from charsens.results.assessment import ErrorBar
from charsens.results.data import described
from charsens.results.posterior import PosteriorSummary
from charsens.results.predictions import Predictions

_METHODS = {
    "refits": "The intervals are the fit's uncertainty in each statistic.",
    "linear": (
        "The intervals are the fit's uncertainty in each statistic. Some assume that it is linear "
        "in the parameters, which --posterior does not."
    ),
    "posterior": "The intervals hold 95% of each statistic's posterior, not of the individuals.",
}


def describe_predictions(found: Predictions) -> Lines:
    time = f"time ({found.time_unit})" if found.time_unit else "time"
    yield table(
        [time, "conditions", "quantity", "statistic", "estimate", "95% interval", "remark"],
        (
            (
                f"{own.time:g}",
                described(own.conditions),
                own.quantity,
                own.statistic,
                *with_interval(own.estimate, own.bar),
                without_interval(own.limits),
            )
            for own in found.predictions
        ),
    )
    yield from filter(None, [_METHODS.get(found.method)])


def describe_posterior(summary: PosteriorSummary) -> Lines:
    yield table(
        ["posterior of", "mean", "95% interval", "SD", "effective draws", "remark"],
        (
            (name, None, None, None, None, "needs a prior")
            if own.mean is None or own.sd is None
            else (
                name,
                *with_interval(own.mean, ErrorBar(own.sd, own.interval)),
                rounded(own.sd, own.sd),
                round(own.ess),
                None,
            )
            for name, own in (summary.parameters | summary.derived).items()
        ),
    )
    flat = f" With no prior, one that is flat was taken for {listed(summary.flat_priors, 8)}."
    yield f"{summary.draws:,} draws from {summary.chains} chains.{flat * bool(summary.flat_priors)}"
