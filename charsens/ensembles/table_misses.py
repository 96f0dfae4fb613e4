"""Finds where a solve needed a table that has no value there."""

from dataclasses import replace

import numpy as np

from charsens import limits
from charsens.arrays import Array
from charsens.ensembles.batch import Batch
from charsens.ensembles.choice import ensemble_for
from charsens.expressions.tables import Table
from charsens.models.experiment import Experiment
from charsens.results.targets import Targets
from charsens.results.trace import Resolution
from charsens.runtime import threads

_FIRST = 1024  # particles, among which one most often fails already


def missed_point(
    experiment: Experiment,
    parameters: Array,
    batch: Batch,
    resolution: Resolution,
    targets: Targets,
) -> str | None:
    """Solves again on one thread, while each table notes the last point at which it failed."""
    tables = [Table(name, own.fingerprint) for name, own in experiment.population.tables.items()]
    misses = {table: np.full(limits.TABLE_AXES, np.nan) for table in tables}
    watched = ensemble_for(replace(experiment, misses=misses))
    with threads.limited(1):
        for count in sorted({min(_FIRST, batch.particles), batch.particles}):
            part = batch._replace(particles=count)
            if not watched.moments(parameters, part, resolution, targets, False).sound(targets):
                break
        else:
            return None
    return next((_account(*own) for own in misses.items() if not np.isnan(own[1][0])), None)


def _account(table: Table, point: Array) -> str:
    axes, key = table.spline.axes, f"tables.{table.name}"
    place = ", ".join(f"{axis.name} = {x:.6g}" for axis, x in zip(axes, point))
    for axis, x in zip(axes, point):
        if not (axis.form.clamps or axis.locate(x)[2]):
            return (
                f"The model needs the table {table.name} at {place}, outside its grid: {axis.name} "
                f"runs from {axis.knots[0]:.6g} to {axis.knots[-1]:.6g}. Check the units, the "
                f"initial law and the parameters' start. If particles do leave, set "
                f'{key}.outside = "clamp" or "periodic", or give [boundaries].'
            )
    return (
        f"The model needs the table {table.name} at {place}, where values are missing within "
        f'reach of the interpolation. Set {key}.missing = "fill" to take them from their '
        "neighbours, or to a number, such as 0 for land."
    )
