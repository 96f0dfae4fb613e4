"""The size of each feature, against which its error is measured where there are no data."""

from dataclasses import replace

import numpy as np

from charsens.arrays import Array
from charsens.ensembles.batch import Batch
from charsens.ensembles.choice import ensemble_for
from charsens.ensembles.ensemble import Ensemble
from charsens.ensembles.noise_steps import graded, halved
from charsens.ensembles.step_error import reference_resolution
from charsens.results.targets import Targets, blank_targets
from charsens.results.whitening import Whitening

# A feature's scale is taken on so many particles and earlier times, at this tolerance.
_SCALE_PARTICLES, _SCALE_TIMES, _SCALE_TOLERANCE = 64, 12, 1e-4
_DIED_OUT = 1e-6  # of a feature's largest size, and of the span for the first of those times


def on_own_scales(ensemble: Ensemble, parameters: Array, blank: Targets) -> Targets:
    """Blank targets under which every feature counts alike, whatever its units.

    One that has died out by the snapshots is measured against a millionth of what it was before.
    """
    experiment, (snapshots, count) = ensemble.experiment.unconstrained(), blank.values.shape
    earlier = experiment.start_time + experiment.span * np.append(
        0, np.geomspace(_DIED_OUT, 1, _SCALE_TIMES + 1)[:-1]
    )
    rows = np.append(np.full(len(earlier), snapshots - 1), np.arange(snapshots))
    dense = ensemble_for(
        experiment.at(np.append(earlier, experiment.times), experiment.known[rows])
    )
    batch = Batch(experiment.at_most(_SCALE_PARTICLES), 0)
    resolution = reference_resolution(dense, _SCALE_TOLERANCE)
    if experiment.population.noise:
        resolution = halved(graded(dense, parameters, 0, resolution), 2)
    found = dense.moments(
        parameters, batch, resolution, blank_targets(dense.experiment, blank.frame[rows]), False
    )
    sizes = np.nan_to_num(np.sqrt(found.mean**2 + found.variance), posinf=0.0)
    size = np.maximum(sizes[len(earlier) :].max(axis=0), _DIED_OUT * sizes.max(axis=0))
    whitening = Whitening.diagonal(
        np.broadcast_to(1 / np.where(size > 1e-140, size, 1.0), (snapshots, count))
    )
    return replace(blank, whitening=whitening, least_size=1.0)
