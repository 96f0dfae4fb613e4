"""Checks each side of a wide interval against the model itself, at that side's end.

The end lies along the valley in which the other parameters make up for this one as far as they
can. If the moments there are where the Jacobian foresees them, the side holds. If they fall a
little short it is stretched, and if they are far off it is withheld.
"""

from itertools import product

import numpy as np

from charsens.arrays import Array
from charsens.data.dataset import as_snapshots
from charsens.diagnostics.linearisation import Linearisation
from charsens.ensembles.batch import Batch
from charsens.ensembles.ensemble import Moments
from charsens.objective.discrepancy.tubes import are_replicates
from charsens.objective.measurements import scatter
from charsens.objective.problem import Problem
from charsens.objective.targets import model_sample
from charsens.search.state import Search

# Heuristics, which `make coverage` and `make efficiency` check.
# A side is checked if it is this share of the estimate, and may be withheld from the second on.
_CHECKED, _WIDE = 0.1, 0.2
_LONGEST = 2.0  # stretch
# The check goes at most this far towards a bound, and is pointless if that leaves under the second.
_ROOM, _LEAST_STEP = 0.95, 0.2
# The particles for plain features, for the many of `auto`, and the fewest in chaos.
_PARTICLES, _FOR_ADAPTIVE, _IN_CHAOS = 1024, 4096, 16_384
_GROWS = 0.15  # by the end of a side
# s + c s² reaches 1 only if c is at least this.
_LEAST_CURVE = -0.25


def checked_sides(
    problem: Problem, search: Search, linear: Linearisation, half_widths: Array
) -> tuple[Array, Array]:
    """Parameters × 2: the factor by which each side must stretch, or NaN if no factor will do.

    Also whether each parameter's error grows with it, as a spread's does.
    """
    point, stretches = linear.point, np.ones((len(half_widths), 2))
    grows = np.isin(np.arange(len(half_widths)), problem.spreads)
    sizes = np.abs(point[: len(half_widths)])
    if not len(checked := np.flatnonzero(half_widths > _CHECKED * sizes)):
        return stretches, grows
    size = _FOR_ADAPTIVE if problem.experiment.features.adaptive else _PARTICLES
    if search.resolution.chaotic:
        size = max(problem.settings.particles, _IN_CHAOS)
    batch = Batch(problem.experiment.at_most(size), problem.settings.seed)
    ensemble = linear.probe.ensemble
    if not (search.resolution.chaotic or problem.experiment.features.adaptive):
        few = ensemble.budget.with_rough_jacobian(batch).jacobian_particles
        batch = batch._replace(particles=min(few or batch.particles, batch.particles))
    centre = ensemble.moments(point, batch, search.resolution, search.targets)
    errors = _errors_if_true(problem, search, linear, point)
    for index, side in product(checked.tolist(), (0, 1)):
        step, nearest = _along_valley(problem, linear, index, (2 * side - 1) * half_widths[index])
        # A spread at zero leaves no room on one side, and then there is nothing to check.
        if linear.squared[nearest] and abs(step[index]) < _LEAST_STEP * half_widths[index]:
            continue
        end = linear.moved(step)
        moved = ensemble.moments(end, batch, search.resolution, search.targets, derivatives=False)
        curve = _curve(linear, centre, moved, step)
        if not curve > _LEAST_CURVE:
            stretches[index, side] = np.nan if half_widths[index] > _WIDE * sizes[index] else 1.0
            continue
        # The moments move as s + curve s², and must get as far as their error there, 1 + growth s.
        growth = _errors_if_true(problem, search, linear, end)[index] / errors[index] - 1
        grows[index] |= abs(growth) > _GROWS
        root = 1 - growth + np.sqrt(max((1 - growth) ** 2 + 4 * curve, 0.0))
        stretches[index, side] = max(1 + min(growth, 0.0) / 2, 2 / max(root, 2 / _LONGEST))
    return stretches, grows


def _along_valley(
    problem: Problem, linear: Linearisation, index: int, change: float
) -> tuple[Array, int]:
    """The step of all parameters that changes this one so, or as much of it as the bounds allow.

    Also the parameter that would reach its bound first.
    """
    assert linear.directions
    valley, bounds = linear.directions.inverse_curvature[index], problem.parameters
    step = change * valley / valley[index]
    with np.errstate(divide="ignore", invalid="ignore"):
        room = np.where(step > 0, linear.step_to(bounds.upper), linear.step_to(bounds.lower)) / step
    nearest = int(np.nanargmin(np.abs(room)))
    return step * min(1.0, _ROOM * abs(room[nearest])), nearest


def _curve(linear: Linearisation, centre: Moments, moved: Moments, step: Array) -> float:
    """The residual's departure from a line, along that line. NaN if it departs too far."""
    assert linear.directions
    targets, priors, point = linear.probe.targets, linear.priors, linear.point
    columns = np.where(linear.squared, linear.jacobian, targets.whiten(centre.jacobian))
    foreseen = np.append(columns @ step, priors.jacobian(point) @ step)
    of_priors = priors.residual(linear.moved(step)) - priors.residual(point)
    bend = np.append(targets.whiten(moved.mean - centre.mean), of_priors) - foreseen
    # A bend that no parameter could make up for moves no estimate, and counts for half.
    bent = max(2 * np.linalg.norm(bend @ linear.directions.reachable), np.linalg.norm(bend))
    if not (moved.sound(targets) and foreseen.any() and bent <= np.linalg.norm(foreseen)):
        return np.nan
    return float(bend @ foreseen / (foreseen @ foreseen))


def _errors_if_true(problem: Problem, search: Search, linear: Linearisation, point: Array) -> Array:
    """How far each estimate would scatter if the rows came from this point.

    A larger spread is harder to measure. That is allowed for where the errors rest on the model's
    scatter, as they do for `auto` features and for a few rows, or on that of individuals who recur,
    who are far fewer than their rows. Replicates scatter for reasons of their own.
    """
    assert linear.directions
    experiment, data, targets = problem.experiment, problem.data, search.targets
    if (
        not (data and data.snapshots)
        or not (experiment.features.adaptive or data.has_few_rows or data.report.groups)
        or (data.report.groups and (targets.excess or are_replicates(data.snapshots)))
        or (targets.excess and not data.has_few_rows)
    ):
        return np.ones(len(point))
    sample = model_sample(problem, linear.probe.ensemble, point, search.resolution, _PARTICLES)
    rows = scatter(experiment, as_snapshots(sample), experiment.features.values, targets.frame)
    covariance = rows.products / np.maximum(rows.pairs, 1) / np.reshape(data.rows, (-1, 1, 1))
    response = targets.whitening.pulled_back(linear.directions.influence)[:, :, None]
    variance = (response @ covariance * response).sum(axis=(1, 2, 3))
    variance += np.square(linear.directions.prior_influence).sum(axis=1)
    return np.asarray(np.sqrt(variance) + 1e-300)
