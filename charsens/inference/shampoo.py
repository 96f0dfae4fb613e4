"""Shampoo: H ← β H + (1 − β) g gᵀ from H = ε I, and a step along H^(−1/2) g."""

from collections.abc import Sequence

import numpy as np

from charsens.arrays import Array
from charsens.kernels.jit import helper

# H's ε fades away, so a direction with no gradient at all needs a floor.
_FLOOR = 1e-14


def initial_memory(count: int, epsilon: float) -> Array:
    """H's eigenvectors as rows, then H in that basis, then a row of work space."""
    return np.vstack([np.eye(count), epsilon * np.eye(count), np.zeros(count)])


@helper
def shampoo_direction(memory: Array, gradient: Array, beta: float, direction: Array) -> None:
    """Each update turns H only a little, so Jacobi rotations from the last basis finish in a few sweeps."""
    count = gradient.size
    vectors, matrix, projected = memory[:count], memory[count : 2 * count], memory[2 * count]
    _project(vectors, gradient, projected)
    for i in range(count):
        for j in range(count):
            matrix[i, j] = beta * matrix[i, j] + (1 - beta) * projected[i] * projected[j]
    for _ in range(30):
        if not _sweep(matrix, vectors):
            break
    _project(vectors, gradient, projected)
    largest = 1e-280
    for i in range(count):
        largest = max(largest, matrix[i, i])
        direction[i] = 0.0
    for i in range(count):
        amount = projected[i] / np.sqrt(max(matrix[i, i], _FLOOR * largest))
        for j in range(count):
            direction[j] += amount * vectors[i, j]


@helper
def _project(vectors: Array, gradient: Array, projected: Array) -> None:
    for i in range(gradient.size):
        projected[i] = 0.0
        for j in range(gradient.size):
            projected[i] += vectors[i, j] * gradient[j]


@helper
def _sweep(matrix: Array, vectors: Array) -> bool:
    rotated, count = False, len(matrix)
    for i in range(count):
        for j in range(i + 1, count):
            if matrix[i, j] ** 2 <= 1e-26 * abs(matrix[i, i] * matrix[j, j]):
                continue
            rotated = True
            gap = (matrix[j, j] - matrix[i, i]) / (2 * matrix[i, j])
            tangent = (1.0 if gap >= 0 else -1.0) / (abs(gap) + np.sqrt(gap * gap + 1))
            c = 1 / np.sqrt(tangent * tangent + 1)
            s = c * tangent
            for k in range(count):
                matrix[i, k], matrix[j, k] = (
                    c * matrix[i, k] - s * matrix[j, k],
                    s * matrix[i, k] + c * matrix[j, k],
                )
                vectors[i, k], vectors[j, k] = (
                    c * vectors[i, k] - s * vectors[j, k],
                    s * vectors[i, k] + c * vectors[j, k],
                )
            for k in range(count):
                matrix[k, i], matrix[k, j] = (
                    c * matrix[k, i] - s * matrix[k, j],
                    s * matrix[k, i] + c * matrix[k, j],
                )
            matrix[i, j] = matrix[j, i] = 0.0
    return rotated


def preconditioner(memory: Array) -> Array:
    """H^(−1/2)."""
    count = memory.shape[1]
    vectors, eigenvalues = memory[:count], np.diag(memory[count : 2 * count])
    return vectors.T @ (
        vectors / np.sqrt(np.maximum(eigenvalues, _FLOOR * eigenvalues.max() + 1e-290))[:, None]
    )


def initial_factors(shapes: Sequence[tuple[int, int]], epsilon: float) -> Array:
    return np.concatenate([epsilon * np.eye(side).ravel() for shape in shapes for side in shape])


def factored_direction(
    memory: Array, gradient: Array, beta: float, shapes: Sequence[tuple[int, int]]
) -> Array:
    """For a network: L^(−1/4) G R^(−1/4) for each layer's matrix G (Gupta, Koren and Singer 2018).

    One matrix over a thousand weights would cost far more to decompose than the gradient costs to compute.
    """
    pieces, used, read = [], 0, 0
    for rows, columns in shapes:
        layer = gradient[read : read + rows * columns].reshape(rows, columns)
        read, roots = read + layer.size, []
        for outer in (layer @ layer.T, layer.T @ layer):
            factor = memory[used : used + outer.size].reshape(outer.shape)
            used += outer.size
            factor[:] = beta * factor + (1 - beta) * outer
            eigenvalues, vectors = np.linalg.eigh(factor)
            roots.append(
                vectors * (np.abs(eigenvalues) + 1e-6 * eigenvalues[-1] + 1e-290) ** -0.25 @ vectors.T
            )
        pieces.append((roots[0] @ layer @ roots[1]).ravel())
    return np.concatenate(pieces)
