"""Paths from given rows, and the reverse pass through them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from charsens.arrays import Array
from charsens.transport.field import Field

# Doubling an individual's weight costs as much as moving it by this × log 2 of the data's radius.
_GROWTH_LENGTH = 0.5


class Paths(NamedTuple):
    ends: Array  # states × rows
    action: float  # the mean over rows and states of ∫ (v² + σ²) dτ
    # From the adjoint of the ends, and the factor of the action, to the gradient.
    gradient: Callable[[Array, float], Array]


def normals(generator: np.random.Generator, steps: int, states: int, rows: int) -> Array:
    return generator.standard_normal((steps, states, rows), np.float32)


def solve(field: Field, point: Array, rows: Array, start: Array, end: Array, draws: Array) -> Paths:
    """Takes each row from its own τ = `start` to `end`, in a step for each of the normal `draws`.

    The steps are Heun's, x̃ = x + h v(x) + σΔW and x′ = x + h (v(x) + v(x̃))/2 + σΔW, whose weak
    order is 2 for additive noise (Kloeden and Platen 1992, section 15.1).
    """
    steps, moving, count = draws.shape
    h, (levels, back_from_levels) = (end - start) / steps, field.noise(point)
    costs = np.full((len(rows), 1), _GROWTH_LENGTH**2 / count)
    costs[:moving] = 1 / (moving * count)
    action, tape = float((end - start).mean() * (levels * levels).mean()), []
    for step, draw in enumerate(draws):
        increment, shaken = np.sqrt(h) * draw, rows.copy()
        shaken[:moving] += levels * increment
        first, back_first = field.rates(point, rows, start + step * h)
        second, back_second = field.rates(point, shaken + h * first, start + (step + 1) * h)
        rows = shaken + h / 2 * (first + second)
        action += float(costs[:, 0] @ (first * first + second * second) @ h) / 2
        tape.append((increment, first, back_first, second, back_second))

    def gradient(adjoint: Array, penalty: float) -> Array:
        total, pace = np.zeros(len(point)), penalty * costs
        of_levels = 2 * penalty * (end - start).mean() * levels / moving
        for increment, first, back_first, second, back_second in reversed(tape):
            of_guess = back_second(h * (adjoint / 2 + pace * second), total)
            of_rows = back_first(h * (adjoint / 2 + of_guess + pace * first), total)
            adjoint = adjoint + of_guess
            of_levels += (adjoint[:moving] * increment).sum(axis=1, keepdims=True)
            adjoint += of_rows
        return np.asarray(total + back_from_levels(of_levels))

    return Paths(rows, action, gradient)
