"""The posterior's density in unconstrained coordinates, and a first guess at it, from a fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from charsens.arrays import Array
from charsens.ensembles.batch import Batch, Stream
from charsens.ensembles.choice import ensemble_for
from charsens.inference.neighbourhood import Neighbourhood
from charsens.inference.posterior import proposal
from charsens.inference.posterior.coordinates import Unconstrained
from charsens.inference.posterior.likelihood import Likelihood, Scores
from charsens.inference.posterior.skewness import Skewness
from charsens.results.data import DataReport
from charsens.results.posterior import Mixture
from charsens.spec.priors import Priors

# A parameter that nothing bounds is kept within about this factor, or so many of its sizes.
_VAGUE = 10.0
# Bounded features have a likelihood that never falls to 0, so a flat prior must end somewhere. It
# does at so many times an interval's side, where even Student's t with two degrees has 0.2% left.
_REACH = 5.0
# The particles are doubled from so many, until their noise in the log density is below the second
# over a pilot of so many draws. Such noise moves a mean by about that share of a standard error.
_FEWEST_PARTICLES, QUIET, _PILOT = 256, 0.1, 48
_RELEVANT = 8.0  # the pilot's draws within this of its best log density, plus half the dimension
# Beyond so many rows, skewness moves a mean by under 3% of a standard error. Its cost grows as the
# cube of the parameters, up to the second.
_ROWS_FOR_SKEWNESS, _MOST_SKEWED = 10_000, 24
# A proposal that takes so many times the estimate's steps, and at least the second, counts as
# unsolved.
_MORE_STEPS, _LEAST_STEPS = 100, 2000


@dataclass(frozen=True)
class Density:
    likelihood: Likelihood
    priors: Priors
    coordinates: Unconstrained
    flat_in_logarithm: Array
    vague: Array  # centres and inverse widths, as places; the latter 0 where nothing is needed

    def __call__(self, places: Array) -> Array:
        """Its logarithm at each row, up to a constant. NaN where the model has no value."""
        points = self.coordinates.point(places)
        slopes = self.coordinates.log_slopes(points)
        flat = slopes - np.log(np.where(self.flat_in_logarithm, points, 1.0))
        centres, inverse = self.vague
        own = np.where(inverse > 0, -0.5 * ((places - centres) * inverse) ** 2, flat)
        found = self.priors.log_density(points) + own.sum(axis=1)
        found[~np.isfinite(found + slopes.sum(axis=1))] = -np.inf
        if (possible := found > -np.inf).any():
            found[possible] += self.likelihood(points[possible])
        return found

    def copy(self) -> "Density":
        """For another thread, as an ensemble has scratch memory of its own."""
        ensemble = ensemble_for(self.likelihood.ensemble.experiment)
        return replace(self, likelihood=replace(self.likelihood, ensemble=ensemble))


@dataclass(frozen=True)
class Target:
    density: Density
    laplace: Mixture  # with a component at each optimum
    noise: float  # in the log density, from its particles
    has_prior: Array
    usual: Array  # low and high: halfway to where a flat prior is cut off

    @property
    def improper(self) -> Array:
        """Whether each parameter would be bounded by nothing at all."""
        return np.asarray(self.density.vague[1] > 0)


def target_of(optima: Sequence[Neighbourhood], data: DataReport) -> Target:
    near = optima[0]
    problem, priors, targets = near.problem, near.problem.beliefs.priors, near.search.targets
    has_prior = np.isin(np.arange(near.count), np.setdiff1d(priors.indices, priors.spreads))
    in_logarithm = problem.beliefs.logarithmic & ~has_prior
    improper = _is_open(near, in_logarithm) & ~has_prior
    coordinates = Unconstrained(*_reach(optima, ~has_prior & ~improper, in_logarithm, _REACH))
    scores, ensemble = Scores.of(near), ensemble_for(problem.experiment)
    widths = np.where(coordinates.bounded, np.log(_VAGUE), _VAGUE * near.sizes)
    components = [_laplace(own, scores, coordinates, widths) for own in optima]
    laplace = proposal.joined([(1 / len(optima), own) for own in components])

    whole = Batch(problem.settings.particles, problem.settings.seed, Stream.FIT)
    whole = whole._replace(
        particles=max(whole.particles, problem.budget.refit * problem.settings.stochastic)
    )
    resolution = near.search.resolution.regular
    at_estimate = ensemble.moments(near.point, whole, resolution, targets, False)
    steps = np.nan_to_num(at_estimate.statistics.adaptive_steps).max()
    resolution = replace(resolution, most_steps=max(int(_MORE_STEPS * steps), _LEAST_STEPS))
    # Misses beyond sampling are not the parameters' to explain. But only they can weigh two optima.
    unexplained = bool(targets.excess or data.groups) and len(optima) == 1
    misfit = np.nan_to_num(targets.residual(at_estimate.mean)) * unexplained
    density = Density(
        Likelihood(ensemble, whole, resolution, targets, scores, misfit=misfit),
        priors,
        coordinates,
        in_logarithm,
        np.array([laplace.means[0], improper / widths]),
    )
    generator = np.random.default_rng(0)
    pilot = np.vstack([proposal.drawn(own, generator, _PILOT) for own in components])
    density, noise, relevant = _with_enough_particles(density, near, at_estimate.mean, pilot)
    near_estimate = coordinates.point(pilot[:_PILOT][relevant[:_PILOT]])
    usual = _reach(optima, ~has_prior & ~improper, in_logarithm, _REACH / 2)
    density = _with_skewness(density, near, data, near_estimate)
    return Target(density, laplace, noise, has_prior, usual)


def _reach(
    optima: Sequence[Neighbourhood], flat: Array, in_logarithm: Array, times: float
) -> Array:
    """The bounds. Where a `flat` prior has none, it ends at so many times the interval's side."""
    near, bounds = optima[0], optima[0].problem.parameters
    ends = np.array(
        [own.bar.interval or own.limits or [None] * 2 for own in near.reported.values()], float
    ).T
    points = np.array([own.point for own in optima])
    outermost, own = (
        np.array([points.min(axis=0), points.max(axis=0)]),
        np.array([bounds.lower, bounds.upper]),
    )
    by_factors = outermost * (ends / near.point) ** times
    cut = np.where(in_logarithm, by_factors, outermost + times * (ends - near.point))
    return np.where(flat & _endless(near, in_logarithm) & np.isfinite(cut), cut, own)


def _endless(near: Neighbourhood, in_logarithm: Array) -> Array:
    """For the low and the high side: whether a flat prior has no end there."""
    bounds = near.problem.parameters
    return np.isinf([bounds.lower, bounds.upper]) | [
        in_logarithm & (bounds.lower == 0),
        0 * in_logarithm > 0,
    ]


def _is_open(near: Neighbourhood, in_logarithm: Array) -> Array:
    """Whether the data leave each parameter open on a side where a flat prior has no end."""
    limits = np.array([own.limits or [0, 0] for own in near.reported.values()], float).T
    return np.asarray((np.isnan(limits) & _endless(near, in_logarithm)).any(axis=0))


def _laplace(
    near: Neighbourhood, scores: Scores, coordinates: Unconstrained, widths: Array
) -> Mixture:
    """The normal law of the curvature there. An optimum at a bound is first moved off it."""
    errors = np.sqrt(np.diag(near.errors.covariance).clip(0))
    errors = np.where(errors > 0, np.minimum(errors, near.sizes), near.sizes)
    low, high = coordinates.lower, coordinates.upper
    room = (high - low) / 4
    up, down = (np.minimum(np.abs(near.moved(s * errors / 2) - near.point), room) for s in (1, -1))
    centre = np.where(
        near.point == low, low + up, np.where(near.point == high, high - down, near.point)
    )
    centre = np.where((centre - low < up / 8) & ~near.problem.beliefs.logarithmic, low + up, centre)
    slopes = np.exp(coordinates.log_slopes(centre)) * np.nan_to_num(centre / near.pivots, nan=1.0)
    of_data, of_priors = np.vsplit(near.jacobian * slopes * widths, [len(scores.axes)])
    curvature = scores.curvature(of_data) + of_priors.T @ of_priors + np.eye(near.count)
    values, axes = np.linalg.eigh(curvature)
    root = np.linalg.qr((widths[:, None] * axes / np.sqrt(values.clip(1))).T, mode="reduced")[1].T
    return Mixture(
        np.ones(1), coordinates.place(centre)[None], (root * np.sign(np.diag(root)))[None]
    )


def _with_enough_particles(
    density: Density, near: Neighbourhood, moments: Array, pilot: Array
) -> tuple[Density, float, Array]:
    """Also the noise that is left, and which of the pilot's places have a density that matters."""
    whole, particles = density.likelihood.batch, _FEWEST_PARTICLES
    while True:
        size = min(near.problem.experiment.ensemble_size(particles), whole.particles)
        first, second = (
            replace(density, likelihood=density.likelihood.centred(batch, near, moments))
            for batch in (Batch(size, whole.seed, own) for own in (Stream.FIT, Stream.REPLICATES))
        )
        one, other = (
            np.nan_to_num(own(pilot), nan=-np.inf, neginf=-np.inf) for own in (first, second)
        )
        worse = np.minimum(one, other)
        relevant = worse > worse.max() - _RELEVANT - near.count / 2
        noise = float(np.std((one - other)[relevant]) / np.sqrt(2)) if relevant.any() else np.inf
        if noise <= QUIET or particles >= whole.particles:
            return first, noise, relevant
        particles *= 2 if noise < 4 * QUIET else 4


def _with_skewness(
    density: Density, near: Neighbourhood, data: DataReport, points: Array
) -> Density:
    likelihood, rows = density.likelihood, np.array(data.rows_per_snapshot or [])
    response = likelihood.scores.response
    of_individuals = len(rows) and data.form in (None, "counts", "classes")
    if not (
        of_individuals and rows.sum() < _ROWS_FOR_SKEWNESS and 0 < len(response) <= _MOST_SKEWED
    ):
        return density
    scores = likelihood.residuals(np.vstack([near.point, points])) @ response.T
    pilot = (np.vstack([near.point, points]), scores - scores[0])
    skewness = Skewness.of(near, likelihood.ensemble, response, rows, pilot)
    return replace(density, likelihood=replace(likelihood, skewness=skewness))
