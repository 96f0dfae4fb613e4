"""Where to look for a second optimum that is as good as a known one: at exchanged rates, other
signs and aliases.

The constants are heuristics, which `make bench-starts` measures.
"""

from itertools import combinations, islice

import numpy as np
from scipy.linalg import hadamard

from charsens.arrays import Array
from charsens.expressions.graph import ordered
from charsens.results.trace import Candidate, Start
from charsens.search.multistart.coarse_objective import CoarseObjective
from charsens.search.multistart.signs import sign_patterns

# The factor between the optimum and a corner, and that for a model whose work grows with its
# rates, as its counts or its events do. Only an optimum that explains the data gets the second,
# since beside any other the far corners may find a better one.
_FAR, _FAR_IF_COSTLY = 10, 3
_FEW = 4  # with fewer parameters than this, every pair is exchanged
# Aliases are looked for within this factor, at so many points, on so many particles.
_SCAN, _SCANNED, _SCANNING_PARTICLES = 5, 48, 16
# So many dips are followed, if they lie below this share of the scan's median loss.
_MOST_DIPS, _DEEP = 2, 0.2
# So many mirror images are followed, if their loss is within this factor of the optimum's.
_MOST_IMAGES, _MIRRORED = 3, 10


def symmetric_starts(goal: CoarseObjective, best: Candidate) -> list[Start]:
    assert best.point is not None
    far = [*_corners(goal, best.point, _reach(goal, best)), *_swaps(best.point)]
    near = [*_dips(goal, best.point), *_mirror_images(goal, best.point)]
    return [Start(point, "whole") for point in far] + [Start(point, "near") for point in near]


def _mirror_images(goal: CoarseObjective, point: Array) -> list[Array]:
    """Those with other signs that fit nearly as well, and that a ridge at 0 sets apart."""
    if not (patterns := sign_patterns(goal.coordinates.signed)):
        return []
    images = np.clip(point * np.array(patterns), goal.coordinates.lower, goal.coordinates.upper)
    level, losses = _MIRRORED * goal.loss(point), np.array([goal.loss(own) for own in images])
    kept = (images[i] for i in np.argsort(losses) if losses[i] <= level)
    apart = (own for own in kept if goal.loss((own + point) / 2) > goal.loss(own))
    return list(islice(apart, _MOST_IMAGES))


def _reach(goal: CoarseObjective, best: Candidate) -> float:
    experiment = goal.ensemble.experiment
    costly = experiment.lists_states or experiment.population.events
    return _FAR_IF_COSTLY if costly and best.explains else _FAR


def _corners(goal: CoarseObjective, point: Array, reach: float) -> Array:
    """Symmetric optima mostly have two rates in the other order.

    In the rows of a Hadamard matrix, few as they are, most pairs part both ways.
    """
    columns = np.arange(len(point))
    corners = (1 + hadamard(4 if len(point) < _FEW else 8)[:, 1:]) / 2
    corners = corners[:, columns % corners.shape[1]]
    corners = np.unique(np.where(columns // 7 % 2, 1 - corners, corners), axis=0)
    return goal.coordinates.around(point, corners, reach)


def _swaps(point: Array) -> list[Array]:
    """Where there are few pairs, each also changes places, however far apart it is."""
    swapped = []
    for i, j in combinations(range(len(point) if len(point) < _FEW else 0), 2):
        if point[i] * point[j] > 0:
            swapped.append(point.copy())
            swapped[-1][[i, j]] = point[[j, i]]
    return swapped


def _dips(goal: CoarseObjective, point: Array) -> list[Array]:
    """Evenly spaced snapshots cannot tell a frequency from its aliases, which lie along the most
    telling parameter.
    """
    experiment = goal.ensemble.experiment
    waves = any(own.op in ("sin", "cos", "mod") for own in ordered(experiment.population.rates))
    if experiment.lists_states and not waves:
        return []  # so few molecules keep no phase of their own, and the scan is costly
    coordinates, few = goal.coordinates, goal.sized(_SCANNING_PARTICLES)
    if (iterate := goal.at(coordinates.place(point))) is None:
        return []
    index = np.linalg.norm(iterate.jacobian, axis=0).argmax()
    shares = np.linspace(0, 1, _SCANNED)[:, None]
    line = np.where(np.arange(len(point)) == index, coordinates.around(point, shares, _SCAN), point)
    losses = np.array([few.loss(own) for own in line])
    dips = 1 + np.flatnonzero((losses[1:-1] < losses[:-2]) & (losses[1:-1] < losses[2:]))
    dips = dips[np.abs(dips - np.abs(line[:, index] - point[index]).argmin()) > 1]
    deep = dips[losses[dips] < _DEEP * np.median(losses)]
    return list(line[deep[np.argsort(losses[deep])][:_MOST_DIPS]])
