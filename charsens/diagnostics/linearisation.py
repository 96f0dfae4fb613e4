"""The model's moments and Jacobian at one point, and what they say can be determined there."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from charsens.arrays import Array
from charsens.diagnostics import identifiability
from charsens.diagnostics.identifiability import Directions
from charsens.diagnostics.parameter_scales import Probe, own_sizes, squared_size
from charsens.ensembles.batch import LOOSEST, Batch, Stream
from charsens.ensembles.budget import FEWEST_FOR_JACOBIAN, JACOBIAN_FOR_INTERVALS, JACOBIAN_FOR_RANK
from charsens.ensembles.ensemble import Ensemble
from charsens.ensembles.reference import Replicates, deviations, replicate
from charsens.errors import ComputationError
from charsens.objective.problem import Problem
from charsens.objective.targets import sample_size
from charsens.results.assessment import (
    Spectrum,
)
from charsens.results.targets import Targets
from charsens.results.trace import Resolution
from charsens.results.warnings import Code, Notice, notice
from charsens.spec.priors import NO_PRIORS, Priors

# Tails are heavy if a hundredth of the particles carry this share of the sensitivities' sum of
# squares, and matter if the Jacobian of one ensemble then has this relative error.
_HEAVY_SHARE = 0.6
_NOISY = 0.1
_CALM = 0.02  # the scatter of replicates' Jacobians below which no tail can make that much noise
# A large model's Jacobian takes more particles if its noise moves a standard error by this share.
_BLURRED = 0.05


@dataclass(frozen=True)
class Linearisation:
    probe: Probe
    replicates: Replicates
    jacobian: Array  # weighted
    directions: Directions | None  # None if no parameter is named
    priors: Priors
    logarithmic: Array  # whether each parameter is judged by its logarithm
    # For a parameter that is judged by its square, the value at which its column was taken. NaN for
    # the others.
    pivots: Array | None = None

    @property
    def point(self) -> Array:
        return self.probe.point

    @property
    def squared(self) -> Array:
        return np.zeros(len(self.point), bool) if self.pivots is None else ~np.isnan(self.pivots)

    def moved(self, steps: Array) -> Array:
        """The leading parameters after these steps, each in the units of its column."""
        point = self.point[: steps.shape[-1]]
        with np.errstate(all="ignore"):
            plain = np.where(
                self.logarithmic[: len(point)], point * np.exp(steps / point), point + steps
            )
        if self.pivots is None:
            return plain
        root = np.sqrt(np.maximum(point**2 + 2 * self.pivots[: len(point)] * steps, 0))
        return np.where(self.squared[: len(point)], root, plain)

    def step_to(self, values: Array) -> Array:
        pivots = 1.0 if self.pivots is None else self.pivots
        with np.errstate(all="ignore"):
            plain = np.where(
                self.logarithmic, self.point * np.log(values / self.point), values - self.point
            )
        return np.where(self.squared, (values**2 - self.point**2) / (2 * pivots), plain)


def _replicates(probe: Probe, point: Array, particles: int) -> Replicates:
    """A large model's Jacobian comes from few particles, unless those blur its errors."""
    problem, ensemble = probe.problem, probe.ensemble
    batch = Batch(particles, problem.settings.seed, Stream.REPLICATES)
    most = JACOBIAN_FOR_INTERVALS if problem.data else JACOBIAN_FOR_RANK
    few = ensemble.budget.with_rough_jacobian(batch, FEWEST_FOR_JACOBIAN)
    found = replicate(ensemble, point, few, probe.resolution, probe.targets)
    if not few.has_own_jacobian or few.jacobian_particles >= most:
        return found
    if (excess := _blur(found, probe.targets) / _BLURRED) <= 1:
        return found
    enough = few.jacobian_particles * 2 ** np.ceil(2 * np.log2(excess))
    many = ensemble.budget.with_rough_jacobian(batch, int(min(enough, most)))
    return replicate(ensemble, point, many, probe.resolution, probe.targets)


def _blur(replicates: Replicates, targets: Targets) -> float:
    """The largest relative error that the Jacobian's noise δJ gives a standard error.

    Along a parameter's valley v = (JᵀJ)⁻¹ eᵢ, scaled so that ‖J v‖ = 1, that is |Jv · δJv| +
    ½‖δJ v‖².
    """
    jacobian = targets.whiten(replicates.jacobian)
    sizes = np.linalg.norm(jacobian, axis=0) + 1e-300
    _, singular, right = np.linalg.svd(jacobian / sizes, full_matrices=False)
    if len(singular) < len(sizes) or not singular[-1] > 1e-12:
        return np.inf
    valleys = (right.T / singular**2) @ right / sizes[:, None]
    valleys /= np.linalg.norm(jacobian @ valleys, axis=0)
    noise = np.array([targets.whiten(own) @ valleys for own in deviations(replicates.jacobians)])
    along = np.linalg.norm((noise * (jacobian @ valleys)).sum(axis=1), axis=0)
    return float((along + np.square(noise).sum(axis=(0, 1)) / 2).max())


def linearise(
    problem: Problem,
    ensemble: Ensemble,
    point: Array,
    particles: int,
    resolution: Resolution,
    targets: Targets,
    priors: Priors = NO_PRIORS,
) -> Linearisation:
    probe = Probe(problem, ensemble, point, resolution, targets)
    replicates = _replicates(probe, point, particles)
    named = len(problem.parameters.named)
    directions, logarithmic = None, problem.beliefs.logarithmic & (point > 0)
    if named:
        sizes = own_sizes(probe, replicates)
        directions = identifiability.analyse(
            replicates, targets, sizes, named, priors.jacobian(point)
        )
    return Linearisation(
        probe, replicates, targets.whiten(replicates.jacobian), directions, priors, logarithmic
    )


def reweighted(linear: Linearisation, targets: Targets, priors: Priors) -> Linearisation:
    """At the same point, for the same features."""
    assert linear.directions
    sizes, named = linear.directions.sizes, len(linear.directions.undetermined)
    rows = priors.jacobian(linear.point)
    return replace(
        linear,
        priors=priors,
        probe=replace(linear.probe, targets=targets),
        jacobian=targets.whiten(linear.replicates.jacobian),
        directions=identifiability.analyse(linear.replicates, targets, sizes, named, rows),
    )


def in_squares(linear: Linearisation, candidates: Array, particles: int) -> Linearisation | None:
    """A spread near zero has no slope, but its square has.

    None if no candidate acts through its square.

    The moments are close to linear in that square, so its column is taken where it stands out from
    the noise.
    """
    probe, pivots = linear.probe, np.full(len(linear.point), np.nan)
    for index in np.flatnonzero(candidates).tolist():
        if size := squared_size(probe, linear.replicates, index):
            pivots[index] = max(size, linear.point[index])
    if not (squared := ~np.isnan(pivots)).any() or not linear.directions:
        return None
    point = np.where(squared, pivots, linear.point)
    try:
        moved = _replicates(probe, point, particles)
    except ComputationError:
        return None
    replicates = replace(
        linear.replicates, jacobians=np.where(squared, moved.jacobians, linear.replicates.jacobians)
    )
    sizes = np.where(squared, pivots, linear.directions.sizes)
    named = len(probe.problem.parameters.named)
    directions = identifiability.analyse(
        replicates, probe.targets, sizes, named, linear.priors.jacobian(linear.point)
    )
    jacobian = probe.targets.whiten(replicates.jacobian)
    return Linearisation(
        probe,
        replicates,
        jacobian,
        directions,
        linear.priors,
        linear.logarithmic & ~squared,
        pivots,
    )


def describe_spectrum(
    problem: Problem,
    linear: Linearisation,
    jacobian: Array,
    loss: float | None,
    excused: Collection[str] = (),
) -> tuple[Spectrum, list[Notice]]:
    singular, condition = (
        identifiability.spectrum(jacobian) if jacobian.size else (np.zeros(0), None)
    )
    free, warnings = list[str](), []
    advice = "Judge the marginals, not the weights."
    if linear.directions and (
        free := identifiability.describe_free(
            linear.directions, problem.parameters.named, linear.point, excused
        )
    ):
        advice = "Fix a parameter, or add features, times or conditions."
        if problem.experiment.simulates_jumps:
            advice += " With simulated jumps, first try more fit.particles."
        elif linear.probe.resolution.chaotic:
            advice += " In chaos, first try more fit.particles."
        elif problem.experiment.population.weight:
            advice += " With weights, first try more fit.particles."
    if problem.parameters.weights and condition is None:
        free.append(f"{problem.parameters.weights:,} weights meet {len(jacobian)} moments")
    if free:
        warnings.append(
            notice(
                Code.UNIDENTIFIABLE,
                f"Not every parameter is determined: {'; '.join(free)}.",
                advice,
            )
        )
    bound = None
    if loss is not None and len(singular) and not free and not linear.priors:
        bound = identifiability.error_bound(loss, identifiability.spectrum(linear.jacobian)[0])
    return Spectrum(singular, singular**2, condition, free, bound), warnings


def is_calm(linear: Linearisation) -> bool:
    """Whether the replicates' unweighted Jacobians agree closely."""
    weights, replicates = linear.probe.targets.weights.mean(axis=1), linear.replicates
    signal = weights @ np.nansum(replicates.jacobian**2, axis=(1, 2))
    noise = weights @ np.nansum(deviations(replicates.jacobians) ** 2, axis=(0, 2, 3))
    return bool(noise < _CALM**2 * signal)


def tail_warnings(
    problem: Problem,
    ensemble: Ensemble,
    point: Array,
    resolution: Resolution,
    targets: Targets,
    jacobian: Array,
) -> list[Notice]:
    """Whether a few particles carry the estimate of this unweighted Jacobian, and make it noisy."""
    population, settings = problem.experiment.population, problem.settings
    if not len(point) or not population.is_random or resolution.chaotic:
        return []
    batch = Batch(sample_size(problem, ensemble.budget.tails), settings.seed, Stream.SAMPLES)
    # Enough to see the tails.
    rough = replace(resolution, tolerance=resolution.tolerance and LOOSEST)
    squares = ensemble.slope_squares(point, batch, rough, targets)
    if squares is None:
        return []
    weights = targets.weights.mean(axis=1)
    sizes = np.sort(weights @ np.nan_to_num(squares, nan=0.0, posinf=1e200))
    share = sizes[-len(sizes) // 100 :].sum() / (sizes.sum() or 1.0)
    signal = weights @ np.nansum(jacobian**2, axis=(1, 2))
    jacobian_particles = (
        ensemble.budget.with_rough_jacobian(
            Batch(settings.particles, 0, sobol=settings.sobol)
        ).jacobian_particles
        or settings.particles
    )
    if share < _HEAVY_SHARE or sizes.mean() / jacobian_particles < _NOISY**2 * signal:
        return []
    advice = 'Set fit.sensitivity = "pathwise".'
    if ensemble.sensitivity == "pathwise":
        tamer = (
            ""
            if problem.experiment.features.adaptive
            else ", or tamer features (logarithms, or the auto family)"
        )
        advice = f"Use more particles{tamer}."
    cause = (
        f"1% of the particles carry {share:.0%} of the {ensemble.sensitivity} sensitivities' sum "
        "of squares"
    )
    return [
        notice(
            Code.HEAVY_TAILS, f"{cause}, so the gradient and the estimate are unreliable.", advice
        )
    ]
