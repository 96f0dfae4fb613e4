"""Each parameter's standard error and Wald interval, withheld wherever they would be too narrow.

The interval is the estimate ± t × the sandwich's standard error. Each side is then checked against
the model itself. Where that withholds one, the parameter's square or logarithm is tried instead.
"""

from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np

from charsens.arrays import Array
from charsens.diagnostics.linearisation import Linearisation, in_squares
from charsens.diagnostics.parameter_scales import one_sided_limit
from charsens.ensembles.reference import REPLICATES
from charsens.inference import interval_warnings as say
from charsens.inference.interval_checks import checked_sides
from charsens.inference.profile_extension import extended_sides
from charsens.inference.sandwich import (
    LEAST_FREEDOM,
    clustered,
    correlation,
    critical_value,
    dilution,
    looked_at,
    prior_shares,
    sandwich,
)
from charsens.objective.error_model import ErrorModel
from charsens.objective.groups import are_few
from charsens.objective.problem import Problem
from charsens.objective.sampling_errors import ensemble_noise
from charsens.results.assessment import Covariance, ErrorBar, Precision
from charsens.results.block_low_rank import BlockLowRank
from charsens.results.warnings import Code, Notice, notice
from charsens.search.state import Search
from charsens.search.trust_region import bounded_step

# A parameter within this share of its size from a bound is on it. The search lands exactly there.
_ON_BOUND = 1e-6
# One that shows only at this many times its value is as good as on a bound at 0.
_UNSEEN = 1e3
# The solver's relative error in moments that are otherwise exact, as synthetic targets can be.
_SOLVER_ERROR = 1e-5
# A search has settled if one more step is within this share of a standard error; in chaos, where
# two Jacobians have noises of their own, within the second; with no errors, the third of the size.
# `make coverage` shows that these raise no false alarms.
_SETTLED, _SETTLED_IN_CHAOS, _SETTLED_SYNTHETIC = 0.5, 1.5, 0.1
_SETTLED_ITERATES = 0.05  # of the size, for a stochastic method's own noise
# A side that must stretch by more than this needs a profile, and so does a parameter with more than
# this correlation to one that needs it. `make coverage` has a row for a curved loss.
_BENT, _TIED = 1.15, 0.5


@dataclass(frozen=True)
class Uncertainty:
    parameters: dict[str, Precision] = field(default_factory=dict)
    correlation: Array | None = None
    errors: Covariance | None = None
    warnings: list[Notice] = field(default_factory=list)
    flat: list[str] = field(default_factory=list)  # at an end, so they may have no slope here
    # Why some have no interval. A one-sided one comes with a rough limit.
    curved: list[str] = field(default_factory=list)
    at_bound: list[str] = field(default_factory=list)
    one_sided: dict[str, float] = field(default_factory=dict)
    doubtful: list[int] = field(default_factory=list)  # those that need a profile, the most first

    def withheld(self, count: int) -> Array:
        """For each of so many parameters, whether it is a named one with no interval."""
        flags = [precision.bar.interval is None for precision in self.parameters.values()]
        return np.append(flags, np.zeros(count - len(flags), bool))


@dataclass(frozen=True)
class _Wald:
    """What the linearisation says of the named parameters."""

    covariance: Array
    freedom: Array
    errors: Array
    ensemble_errors: Array  # the part of them that more particles would remove

    @property
    def half_widths(self) -> Array:
        return np.asarray(critical_value(self.freedom) * self.errors)


@dataclass(frozen=True)
class _Standing:
    """What the model itself says of them. Each field has an entry for each."""

    known: Array  # whether it has a standard error
    curved: Array  # and whether that, all the same, makes no interval
    at_bound: Array
    at_zero: Array  # a spread that is judged by its square, and has collapsed
    limits: Array  # where the data bound it, if on one side only; else NaN
    stretches: Array  # × 2: the factor for each side of the interval
    extension: Array  # the factor by which chaos widens its error
    grows: Array  # whether its error grows with it, which a profile's fixed weights do not see

    @property
    def one_sided(self) -> Array:
        return ~np.isnan(self.limits)


def assess_uncertainty(
    problem: Problem,
    search: Search,
    linear: Linearisation,
    residual: Array,
    errors: ErrorModel,
    particles: int,
) -> Uncertainty:
    """`errors` are those of the data, without the ensemble's own."""

    def judged(linear: Linearisation) -> Uncertainty:
        return _uncertainty(problem, search, linear, residual, errors)

    found, lower, count = judged(linear), problem.parameters.lower, len(linear.point)
    if problem.data is None:
        return found
    # The master equation has no spreads, and is costly to probe for them.
    spreads = found.withheld(count) & (lower == 0) & (not problem.experiment.lists_states)
    if squares := in_squares(linear, spreads, particles):
        linear, found = squares, judged(squares)
    # A rate that is too uncertain for a symmetric interval may still be known to within a factor.
    positive = (lower >= 0) & (linear.point > 0) & ~linear.squared & ~problem.beliefs.linear
    if (found.withheld(count) & positive & ~linear.logarithmic).any():
        in_logs = judged(replace(linear, logarithmic=positive))
        if in_logs.withheld(count).sum() < found.withheld(count).sum():
            return in_logs
    return found


def _uncertainty(
    problem: Problem, search: Search, linear: Linearisation, residual: Array, errors: ErrorModel
) -> Uncertainty:
    assert linear.directions
    directions, names = linear.directions, problem.parameters.named
    of_ensemble = ensemble_noise(search.targets, linear.replicates)
    errors = errors.plus(of_ensemble)
    wald = _wald(search, linear, errors, of_ensemble)
    standing = _standing(problem, search, linear, errors, wald)
    ends, standard_errors = _ends(problem, linear, wald, standing)
    warnings = _warnings(problem, linear, standing, ends, wald.freedom if errors.groups else None)
    flat = standing.at_bound | standing.one_sided | linear.squared[: len(names)]
    if problem.settings.stochastic or not (flat | standing.curved).any():
        warnings += _unsettled(problem, search, linear, residual, standard_errors)
    both_known = np.outer(standing.known, standing.known)
    covariance = Covariance(
        wald.covariance * np.outer(standing.extension, standing.extension),
        directions.inverse_curvature[:, : len(names)],
        wald.freedom,
        directions.undetermined,
        linear.pivots,
    )
    return Uncertainty(
        _precisions(problem, linear, wald, standing, ends, standard_errors),
        np.where(both_known, correlation(wald.covariance), np.nan) if problem.data else None,
        covariance,
        warnings,
        list(compress(names, flat)),
        list(compress(names, standing.curved)),
        list(compress(names, standing.at_bound)),
        dict(compress(zip(names, standing.limits), standing.one_sided)),
        _doubtful(linear, wald, standing),
    )


def _doubtful(linear: Linearisation, wald: _Wald, standing: _Standing) -> list[int]:
    """A valley that bends for one parameter bends for those that move along it too."""
    assert linear.directions
    plain = standing.known & ~standing.grows & ~linear.squared[: len(standing.known)]
    plain[linear.priors.fitted_spreads] = False
    bent = standing.curved | (plain & (standing.stretches.max(axis=1) > _BENT))
    tied = np.abs(np.nan_to_num(correlation(wald.covariance))) > _TIED
    along = tied[bent | standing.one_sided].any(axis=0) & plain
    free = linear.directions.undetermined
    reasons = (bent, along, standing.one_sided, standing.at_bound, free)
    return list(dict.fromkeys(index for own in reasons for index in np.flatnonzero(own).tolist()))


def _wald(
    search: Search, linear: Linearisation, errors: ErrorModel, of_ensemble: BlockLowRank
) -> _Wald:
    assert linear.directions
    directions, targets, replicates = linear.directions, search.targets, linear.replicates
    named = len(directions.undetermined)
    influence = directions.influence[:named]
    between = clustered(influence, errors.groups, targets, replicates) if errors.groups else None
    covariance, freedom = sandwich(
        influence, directions.prior_influence[:named], errors, between, linear.priors
    )
    if search.resolution.chaotic:
        widening = dilution(directions, targets, replicates)
        covariance = covariance * np.outer(widening, widening)
    total, own = (
        np.sqrt(np.maximum(np.diag(part), 0))
        for part in (covariance, influence @ of_ensemble @ influence.T)
    )
    if search.resolution.chaotic:
        # The ensemble's noise is then a large part, and is known from a few replicates only.
        freedom = 1 / (1 / freedom + (own / (total + 1e-300)) ** 4 / (REPLICATES - 1) + 1e-12)
    return _Wald(covariance, freedom, total, own)


def _named(problem: Problem, linear: Linearisation) -> tuple[Array, Array, Array, Array]:
    """The named parameters' values, their bounds, and whether each is judged by its square."""
    named, given = slice(len(problem.parameters.named)), problem.parameters
    return linear.point[named], given.lower[named], given.upper[named], linear.squared[named]


def _standing(
    problem: Problem, search: Search, linear: Linearisation, errors: ErrorModel, wald: _Wald
) -> _Standing:
    assert linear.directions
    free, sizes = linear.directions.undetermined, linear.directions.sizes
    point, lower, upper, squared = _named(problem, linear)
    touching = np.minimum(point - lower, upper - point) <= _ON_BOUND * sizes[: len(point)]
    at_zero = touching & squared & (point < upper / 2)
    at_bound = touching & ~at_zero
    known = ~(at_bound | free) & (wald.errors > 0) & (wald.freedom > LEAST_FREEDOM)
    known &= problem.data is not None

    known[linear.priors.fitted_spreads] = True
    half_widths, extension = wald.half_widths * known, np.ones(len(point))
    half_widths[linear.priors.fitted_spreads] = 0  # their intervals come from elsewhere
    stretches, grows = checked_sides(problem, search, linear, half_widths * looked_at(wald.freedom))
    extended = extended_sides(problem, search, linear, errors.for_test, half_widths)
    if extended is not None:
        stretches, extension = np.maximum(stretches, extended), extended.max(axis=1)
    curved = np.isnan(stretches.sum(axis=1))

    # An interval that holds 0 is no fault if the moments are linear across it.
    doubtful = ((wald.half_widths > np.abs(point)) & (curved | ~known)) | free
    doubtful[linear.priors.indices] = False
    limits = _limits(linear, errors, doubtful & ~at_bound & ~squared)
    towards_zero = np.where(point > 0, lower, upper) == 0
    at_bound |= towards_zero & (np.abs(limits) > _UNSEEN * np.abs(point))
    two_sided = ~at_bound & np.isnan(limits)
    limits = np.where(at_bound, np.nan, limits)
    return _Standing(
        known & two_sided,
        curved & two_sided,
        at_bound,
        at_zero,
        limits,
        stretches,
        extension,
        grows,
    )


def _limits(linear: Linearisation, errors: ErrorModel, suspects: Array) -> Array:
    """For each parameter that the data bound on one side only, roughly where.

    NaN for the others.
    """
    limits = np.full(len(suspects), np.nan)
    solver_error = _SOLVER_ERROR * linear.probe.targets.size_of(linear.replicates.mean**2)
    covariance = errors.for_test + BlockLowRank.diagonal(
        np.full(len(linear.jacobian), solver_error**2)
    )
    for index in np.flatnonzero(suspects & (linear.point[: len(suspects)] != 0)).tolist():
        limits[index] = one_sided_limit(linear.probe, index, covariance) or np.nan
    return limits


def _ends(
    problem: Problem, linear: Linearisation, wald: _Wald, standing: _Standing
) -> tuple[Array, Array]:
    """The intervals as parameters × 2, and the standard errors that go with them."""
    point, lower, upper, squared = _named(problem, linear)
    steps = wald.half_widths * (standing.stretches * [-1, 1]).T
    ends = np.clip(linear.moved(steps), lower, upper).T
    # The interval of a square is lopsided, and the standard error is that of its longer side.
    longer = np.abs(ends - point[:, None]).max(axis=1) / critical_value(wald.freedom)
    return ends, np.where(squared & ~standing.curved, longer, wald.errors * standing.extension)


def _precisions(
    problem: Problem,
    linear: Linearisation,
    wald: _Wald,
    standing: _Standing,
    ends: Array,
    errors: Array,
) -> dict[str, Precision]:
    assert linear.directions
    # A stochastic method's error is its iterates' noise, of which the replicates know nothing.
    sampled = ~(linear.directions.undetermined | standing.one_sided | problem.settings.stochastic)
    shares = prior_shares(linear.directions.prior_influence[: len(ends)], wald.covariance)
    found = {}
    for i, name in enumerate(problem.parameters.named):
        known, interval = standing.known[i], None if standing.curved[i] else ends[i].tolist()
        found[name] = Precision(
            ErrorBar(errors[i], interval) if known else ErrorBar(),
            wald.ensemble_errors[i] if sampled[i] else None,
            shares[i] if linear.priors and known else None,
        )
    return found


def _warnings(
    problem: Problem,
    linear: Linearisation,
    standing: _Standing,
    ends: Array,
    of_groups: Array | None,
) -> list[Notice]:
    """`of_groups` has the degrees of freedom, if the errors rest on groups."""
    names = problem.parameters.named
    point, lower, upper, squared = _named(problem, linear)

    def those(flags: Array) -> list[str]:
        return list(compress(names, flags))

    on_zero = np.where(point - lower < upper - point, lower, upper) == 0
    warnings = say.at_bounds(
        those(standing.at_bound & on_zero), those(standing.at_bound & ~on_zero)
    )
    if of_groups is not None:
        warnings += say.few_groups(those(are_few(of_groups)))
    reaches_zero = squared & (ends[:, 0] == 0) & standing.known & ~standing.curved
    adaptive = bool(problem.experiment.features.adaptive)
    for i in np.flatnonzero(reaches_zero | standing.at_zero):
        most = ends[i, 1] if standing.known[i] else np.nan
        warnings.append(say.near_zero(names[i], most, standing.at_zero[i], adaptive))
    return warnings


def _unsettled(
    problem: Problem, search: Search, linear: Linearisation, residual: Array, errors: Array
) -> list[Notice]:
    """One unrestricted Gauss–Newton step measures how far the search still had to go."""
    assert linear.directions
    directions, sizes = linear.directions, linear.directions.sizes[: len(errors)]
    pull = directions.prior_influence @ linear.priors.residual(linear.point)
    remaining = np.abs(directions.influence @ residual + pull)[: len(errors)]
    tolerated = _SETTLED_SYNTHETIC * sizes
    if problem.settings.stochastic:
        remaining, tolerated = _left_to_go(problem, linear, residual), _SETTLED_ITERATES * sizes
    if problem.data:
        share = _SETTLED_IN_CHAOS if search.resolution.chaotic else _SETTLED
        tolerated = np.maximum(share * errors, _ON_BOUND * sizes)
    if search.status == "not-converged" or (remaining <= tolerated).all():
        return []
    index = int((remaining / tolerated).argmax())
    advice = "Try another start, or fit.starts."
    if problem.settings.stochastic:
        advice = (
            'Use more iterations or particles, another fit.step, or fit.method = "gauss-newton".'
        )
    cause = f"{problem.parameters.names[index]} is about {remaining[index]:.2g} from the optimum"
    return [notice(Code.NOT_CONVERGED, f"The iterates have not settled: {cause}.", advice)]


def _left_to_go(problem: Problem, linear: Linearisation, residual: Array) -> Array:
    """Gauss–Newton's step within the bounds. A stochastic method may stall far from any optimum."""
    assert linear.directions
    directions, point, priors = linear.directions, linear.point, linear.priors
    jacobian = np.vstack([linear.jacobian, priors.jacobian(point)]) * directions.sizes
    jacobian = directions.reachable.T @ jacobian
    misses = np.append(residual, priors.residual(point)) @ directions.reachable
    bounds = problem.parameters
    low, high = ((own - point) / directions.sizes for own in (bounds.lower, bounds.upper))
    step = bounded_step(jacobian, misses, low, high, 1.0) if len(misses) else 0 * point
    named = len(directions.undetermined)
    return np.asarray(np.abs(step * directions.sizes)[:named] * ~directions.undetermined)
