"""One Gauss–Newton step inside a ball and a box."""

import math
from collections.abc import Callable

import numpy as np
import scipy

from charsens.arrays import Array, sparse_if_so

# A step goes at most this far towards a bound, since a spread of exactly 0 has no slope to leave
# by. From nearer than the second, in relative units, it may land on the bound.
_APPROACH, _SNAP = 0.9, 1e-4
# So many bends at most, each within this share of the step, until this share of the promise is
# gained. Set on Bachmann's model in `make bench`.
_BENDS, _LONGEST_BEND, _ENOUGH = 6, 0.5, 0.9
# Newton's method needs a handful of iterations to bring a step within this factor of the radius.
_NEWTON_ITERATIONS, _NEAR_RADIUS = 30, 1.02
_RANK = 1e-12  # singular values below this share of the largest are rounding


def promised_gain(jacobian: Array, residual: Array, step: Array) -> float:
    """½‖r‖² − ½‖r + J s‖²."""
    change = jacobian @ step
    return -float(change @ (residual + 0.5 * change))


def bounded_step(jacobian: Array, residual: Array, low: Array, high: Array, radius: float) -> Array:
    """Approximately minimises ‖residual + jacobian s‖ over ‖s‖ ≤ radius and low ≤ s ≤ high."""
    low = np.where(low > -_SNAP, low, _APPROACH * low)
    high = np.where(high < _SNAP, high, _APPROACH * high)
    gradient = jacobian.T @ residual
    free = ~(((low == 0) & (gradient >= 0)) | ((high == 0) & (gradient <= 0)))
    step = np.zeros(len(low))
    while free.any():
        goal = np.where(free, 0.0, step)
        room = math.sqrt(max(radius**2 - goal @ goal, 1e-30 * radius**2))
        goal[free] = _ball_step(jacobian[:, free], residual + jacobian @ goal, room)
        outside = (goal < low) | (goal > high)
        if not outside.any():
            return goal
        # Stopping at the first wall, instead of clipping, keeps the model's loss falling.
        wall = np.clip(goal, low, high)
        shares = np.where(outside, (wall - step) / np.where(outside, goal - step, 1.0), np.inf)
        first = int(shares.argmin())
        step = np.clip(step + shares[first] * (goal - step), low, high)
        step[first], free[first] = wall[first], False
    return step


def bent_step(
    jacobian: Array,
    residual: Array,
    low: Array,
    high: Array,
    step: Array,
    residual_at: Callable[[Array], Array | None],
) -> tuple[Array, float]:
    """The step, bent to follow a curved valley, and what the loss then gains.

    This pays where residuals are cheap.

    Each bend cancels what the residual has beyond its linear model, under the damping that gave the
    step.
    """
    aim, length = residual + jacobian @ step, float(np.linalg.norm(step))
    damping = max(-float(aim @ (jacobian @ step)), 0.0) / length**2
    damped = np.vstack([jacobian, np.sqrt(damping) * np.eye(len(step))])
    best, gained, bend = step, -np.inf, np.zeros(len(step))
    for _ in range(_BENDS):
        found = residual_at(step + bend)
        if found is None or not (gain := 0.5 * float(residual @ residual - found @ found)) > gained:
            break
        best, gained = step + bend, gain
        if gained > _ENOUGH * 0.5 * (residual @ residual - aim @ aim):
            break
        excess = np.append(found - aim - jacobian @ bend, np.zeros(len(step)))
        bend = bounded_step(damped, excess, low - step, high - step, _LONGEST_BEND * length)
    return best, gained


def _ball_step(jacobian: Array, residual: Array, radius: float) -> Array:
    """s = −(JᵀJ + λI)⁻¹ Jᵀr, with the least λ ≥ 0 that keeps it in the ball (Levenberg–Marquardt).

    The thin SVD costs the square of the smaller side, so with many parameters this is the dual
    form.
    """
    if not isinstance(sparse := sparse_if_so(jacobian), np.ndarray):
        return _sparse_ball_step(sparse, residual, radius)
    left, singular, right = np.linalg.svd(jacobian, full_matrices=False)
    kept = singular > max(_RANK * singular[0], 1e-100)
    pull, curvature = (singular * (residual @ left))[kept], singular[kept] ** 2
    damping = 0.0
    for _ in range(_NEWTON_ITERATIONS):
        step = pull / (curvature + damping)
        length = np.sqrt(step @ step)
        if length <= _NEAR_RADIUS * radius:
            break
        # Newton's method on 1/length, which is nearly linear in the damping.
        damping += (length / radius - 1) * length**2 / (step @ (step / (curvature + damping)))
    return -step @ right[kept]


def _sparse_ball_step(jacobian: "scipy.sparse.csc_array", residual: Array, radius: float) -> Array:
    """The same from the normal equations, whose factors stay sparse where parameters go by
    labels.
    """
    curvature, gradient = (jacobian.T @ jacobian).tocsc(), jacobian.T @ residual
    identity = scipy.sparse.identity(len(gradient), format="csc")
    damping = _RANK * curvature.diagonal().max() + 1e-300
    for _ in range(_NEWTON_ITERATIONS):
        solve = scipy.sparse.linalg.factorized(curvature + damping * identity)
        step = -solve(gradient)
        if (length := np.linalg.norm(step)) <= _NEAR_RADIUS * radius:
            break
        damping += (length / radius - 1) * length**2 / (step @ solve(step))
    return np.asarray(step)
