"""Lowers the mismatch by Adam, and keeps the last iterate that does well on unseen rows."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from charsens.arrays import Array
from charsens.transport.field import Field
from charsens.transport.loss import Mismatch, drawn_legs, leg_draws
from charsens.transport.series import Series, held_back

_CHECKS, _CHECKED_ROWS, _WARM_UP = 8, 512, 20
_MOMENTUM, _MEMORY = 0.9, 0.99
# The gradient of a field that has overshot is cut to this length, so that it swamps no averages.
_LONGEST_GRADIENT = 3.0


class Effort(NamedTuple):
    iterations: int
    rows: int  # of each snapshot, in one iteration
    steps: int  # from each snapshot to the next
    rate: float


class Trained(NamedTuple):
    point: Array
    kept: int  # the iteration
    distances: list[float]  # to the rows that were held back, at each check


def check_noise(series: Series) -> float:
    """About how far chance moves a distance to the rows that are held back."""
    rows = np.mean([held_back(cloud.shape[1]) for cloud in series.clouds])
    return float(1 / rows / np.sqrt(len(series.clouds) - 1))


def train(
    field: Field,
    series: Series,
    effort: Effort,
    seed: int,
    report: Callable[[int, int], None] | None = None,
) -> Trained:
    """Adam (Kingma and Ba 2015), at a rate that falls to 0 along a cosine.

    The rows that are held back, and their noise, depend on the seed alone. So the distances of all
    trainings can be compared.
    """
    checks, generator = (np.random.default_rng([seed, use]) for use in range(2))
    trained, held = series.split(checks)
    legs = drawn_legs(held, _CHECKED_ROWS, checks)
    draws = leg_draws(legs, effort.steps, checks)
    point = field.start(seed)
    mean, square = np.zeros(len(point)), np.zeros(len(point))
    found = Trained(point, 0, [Mismatch(field, held, point, legs, draws).distance])
    chance = check_noise(series)
    due = np.ceil(np.linspace(0, effort.iterations, _CHECKS + 1))
    for done in range(1, effort.iterations + 1):
        batch = drawn_legs(trained, effort.rows, generator)
        noise = leg_draws(batch, effort.steps, generator)
        gradient = Mismatch(field, trained, point, batch, noise).gradient()
        if np.isfinite(length := float(np.linalg.norm(gradient))):
            gradient *= _LONGEST_GRADIENT / max(length, _LONGEST_GRADIENT)
            mean += (1 - _MOMENTUM) * (gradient - mean)
            square += (1 - _MEMORY) * (gradient * gradient - square)
            rate = min(1, done / _WARM_UP) * np.cos(np.pi / 2 * (done - 1) / effort.iterations) ** 2
            scale = np.sqrt(square / (1 - _MEMORY**done)) + 1e-8
            step = effort.rate * rate * mean / (1 - _MOMENTUM**done) / scale
            point = field.within_bounds(point - step)
        else:
            point, mean = (point + found.point) / 2, 0 * mean
        if done in due:
            distance = Mismatch(field, held, point, legs, draws).distance
            distance = distance if np.isfinite(distance) else np.inf
            if distance < min(found.distances) + chance:
                found = found._replace(point=point, kept=done)
            found.distances.append(distance)
        if report:
            report(done, effort.iterations)
    return found
