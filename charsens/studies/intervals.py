"""Each parameter's standard error and interval, withheld wherever they would be falsely narrow."""

from dataclasses import dataclass

import numpy as np

from charsens.arrays import Array, Record
from charsens.errors import listed, notice
from charsens.inference import noise, uncertainty
from charsens.inference.ensemble import Ensemble
from charsens.inference.experiment import Batch
from charsens.inference.search import Search
from charsens.studies.local_view import LocalView
from charsens.studies.problem import Problem
from charsens.studies.targets import model_sample

_FEW_GROUPS = 10
# An interval wider than this share of its estimate is checked against the real loss.
_WIDE = 0.3
# A synthetic fit should miss by its sampling error alone, which is only roughly known.
_SYNTHETIC_EXCESS = 25


@dataclass(frozen=True)
class Uncertainty:
    summary: Record
    covariance: Array
    residual_scale: Array  # the standard error of each unweighted residual
    critical: float


def assess_uncertainty(
    problem: Problem, ensemble: Ensemble, search: Search, view: LocalView, residual: Array
) -> Uncertainty:
    assert view.directions
    directions, targets, names, data = view.directions, search.targets, problem.parameters.names, problem.data
    sampling = noise.ensemble_noise(targets, view.replicates)
    total, warnings = _data_noise(problem, ensemble, search, view, residual)
    total = total.plus(sampling)
    covariance, critical = uncertainty.sandwich(directions, total), uncertainty.critical_value(total)
    errors = np.sqrt(np.maximum(np.diag(covariance), 0))
    sampling_errors = np.sqrt(np.maximum(np.diag(directions.influence @ sampling @ directions.influence.T), 0))
    bounds, point = problem.parameters, view.point
    at_bound = np.minimum(point - bounds.lower, bounds.upper - point) <= 1e-6 * bounds.sizes(point)
    if at_bound.any():
        held = listed(f"{name} = {value:g}" for name, value, hit in zip(names, point, at_bound) if hit)
        warnings.append(
            notice(
                "at-bound",
                f"At a bound: {held}. No interval is given there; widen the bound or see `charsens identify "
                "--profile`.",
            )
        )
    known = ~(at_bound | directions.undetermined) & (data is not None) & (errors > 0)
    curved = _far_from_quadratic(problem, ensemble, search, view, critical * errors * known)
    if curved.any():
        which = listed(name for name, flagged in zip(names, curved) if flagged)
        warnings.append(
            notice(
                "poorly-determined",
                f"Poorly determined: {which}. The loss is far from quadratic within the error bar, so no interval is "
                "given. `charsens identify --profile` finds the real range.",
            )
        )
    ends = np.clip(point + critical * errors * np.array([[-1], [1]]), bounds.lower, bounds.upper).T
    parameters = {
        name: {
            "se": errors[i] if known[i] else None,
            "interval": ends[i] if known[i] and not curved[i] else None,
            "sampling_error": None if directions.undetermined[i] else sampling_errors[i],
        }
        for i, name in enumerate(names)
    }
    scale = _residual_scale(search, total)
    test, poor = _test_of_fit(problem, search, view, residual, total, scale)
    correlation = np.where(np.outer(known, known), uncertainty.correlation(covariance), np.nan)
    summary = {
        "parameters": parameters,
        "correlation": correlation if data else None,
        "fit_test": test,
        "warnings": warnings + poor + _unsettled(problem, search, view, residual, errors, at_bound),
    }
    return Uncertainty(summary, covariance, scale, critical)


def _data_noise(
    problem: Problem, ensemble: Ensemble, search: Search, view: LocalView, residual: Array
) -> tuple[noise.Noise, list[Record]]:
    data, targets, warnings = problem.data, search.targets, []
    total = noise.stated_noise(targets)
    if data and data.snapshots:
        model = model_sample(problem, ensemble, view.point, search.resolution)
        total = noise.data_noise(problem.experiment, data.snapshots, targets, model, view.replicates.mean)
        if 0 < total.groups < _FEW_GROUPS:
            warnings.append(
                notice("few-groups", f"The intervals rest on only {total.groups} groups, so they are rough.")
            )
    elif data and not targets.errors.any():
        freedom = int(targets.present.sum()) - len(view.point)
        variance = residual @ residual / freedom if freedom > 0 else 0.0
        total = noise.Noise(variance * np.diag(targets.present.ravel()), 0 * total.for_test, max(freedom, 0) + 1)
        warnings.append(
            notice(
                "no-standard-errors",
                "The table of moments has no se column, so the intervals take every moment to be equally precise, "
                "and the fit cannot be tested.",
            )
        )
    if data and len(problem.experiment.sample):
        total = total.plus(
            noise.initial_sample_noise(ensemble, view.point, problem.settings.seed, search.resolution, targets)
        )
    return total, warnings


def _residual_scale(search: Search, total: noise.Noise) -> Array:
    """Undoes the whitening, block by block."""
    snapshots, features = search.targets.values.shape
    blocks = np.einsum("ikil->ikl", total.for_test.reshape(snapshots, features, snapshots, features))
    whitening = search.targets.whitening
    lengths = np.linalg.norm(whitening, axis=1) + ~search.targets.present
    inverse = np.linalg.pinv(whitening / lengths[:, None, :]) / lengths[:, :, None]
    # Two or three groups can agree by chance, which must not make their snapshot look precise.
    return np.sqrt(np.maximum(np.einsum("ikl,ikl->ik", inverse @ blocks, inverse), search.targets.errors**2))


def _test_of_fit(
    problem: Problem, search: Search, view: LocalView, residual: Array, total: noise.Noise, scale: Array
) -> tuple[Record | None, list[Record]]:
    assert view.directions
    targets, data, statistic = search.targets, problem.data, float(residual @ residual)
    if data is None:
        expected = max(float(np.trace(total.for_test)), 1e-12 * targets.size_of(targets.values**2) ** 2)
        if search.status != "converged" or statistic < _SYNTHETIC_EXCESS * expected:
            return None, []
        message = (
            f"The model misses the targets by {np.sqrt(statistic / expected):.3g} times the sampling error: "
            "this is a local minimum, or the model cannot match them. Try fit.starts."
        )
        return None, [notice("poor-fit", message)]
    if not (data.snapshots or targets.errors.any()):
        return None, []
    test = uncertainty.fit_test(residual, view.directions, total)
    if test is None:
        return None, []
    with np.errstate(all="ignore"):
        misses = np.nan_to_num((view.replicates.mean - targets.values) / scale, posinf=0, neginf=0)
    worst = [
        {"snapshot": problem.snapshot_label(m), "feature": problem.experiment.features.names[k], "z": misses[m, k]}
        for m, k in (divmod(int(flat), misses.shape[1]) for flat in np.argsort(-np.abs(misses), axis=None)[:3])
    ]
    summary = vars(test) | {"worst": worst}
    if test.p_value >= uncertainty.POOR_FIT_LEVEL:
        return summary, []
    places = "; ".join(f"{miss['feature']} at {miss['snapshot']} ({miss['z']:+.1f} standard errors)" for miss in worst)
    advice = "" if total.groups else " If rows share a replicate or an animal, set data.group."
    chance = f"p = {test.p_value:.1g}" if test.p_value > 1e-12 else "p < 1e-12"
    message = (
        f"The model misses the data by {np.sqrt(test.statistic / test.expected):.1f} times what sampling explains "
        f"({chance}), so the intervals are too narrow. The largest misses: {places}.{advice}"
    )
    return summary, [notice("poor-fit", message)]


def _far_from_quadratic(problem: Problem, ensemble: Ensemble, search: Search, view: LocalView, reach: Array) -> Array:
    """Walks to each end of a wide interval along the valley, and compares the moments with the linear guess."""
    assert view.directions
    point, targets, bounds = view.point, search.targets, problem.parameters
    curved, wide = np.zeros(len(point), bool), np.flatnonzero(reach > _WIDE * np.abs(point))
    if not len(wide):
        return curved
    batch = Batch(min(1024, problem.experiment.ensemble_size(1024)), problem.settings.seed)
    centre = ensemble.moments(point, batch, search.resolution, targets, derivatives=False).mean
    inverse_curvature = view.directions.influence @ view.directions.influence.T
    for index in wide:
        for side in (-1, 1):
            step = side * reach[index] * inverse_curvature[index] / inverse_curvature[index, index]
            with np.errstate(all="ignore"):
                room = np.where(step > 0, bounds.upper - point, bounds.lower - point) / step
            step = step * min(1.0, 0.95 * np.nanmin(np.abs(room)))
            moved = ensemble.moments(point + step, batch, search.resolution, targets, derivatives=False)
            linear = view.jacobian @ step
            gap = np.linalg.norm(targets.whiten(moved.mean - centre) - linear) if moved.sound(targets) else np.inf
            curved[index] |= not gap <= 0.5 * np.linalg.norm(linear)
    return curved


def _unsettled(
    problem: Problem, search: Search, view: LocalView, residual: Array, errors: Array, at_bound: Array
) -> list[Record]:
    """Stochastic descent has no stopping rule, so one Gauss–Newton step measures how far it still has to go."""
    assert view.directions
    remaining = np.abs(view.directions.influence @ residual)
    tolerated = 0.5 * errors if problem.data else 0.1 * problem.parameters.sizes(view.point)
    if not problem.settings.stochastic or at_bound.any() or (remaining <= tolerated).all():
        return []
    index = int((remaining / (tolerated + 1e-300)).argmax())
    message = (
        f"The iterates have not settled: {problem.parameters.names[index]} is about {remaining[index]:.2g} from the "
        'optimum. Use more iterations or a larger fit.step, or fit.method = "gauss-newton".'
    )
    return [notice("not-converged", message)]
