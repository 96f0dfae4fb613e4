"""A mixture of multivariate t laws, which proposes the chains' moves and learns from them."""

import numpy as np
import scipy

from charsens.arrays import Array
from charsens.results.posterior import Mixture

# Heuristics, which `make bench-posterior` measures.
_FREEDOM = 3  # plus the dimension, which keeps the spread of log densities bounded
_DRAWS_FOR_ONE, _MOST_COMPONENTS = 12, 12  # effective draws for each dimension of a component
_ITERATIONS, _MOST_POINTS = 25, 8192  # of expectation maximisation


def joined(parts: list[tuple[float, Mixture]]) -> Mixture:
    """From mixtures and their shares."""
    return Mixture(
        np.concatenate([share * own.weights for share, own in parts]),
        np.concatenate([own.means for _, own in parts]),
        np.concatenate([own.roots for _, own in parts]),
    )


def drawn(mixture: Mixture, generator: np.random.Generator, count: int) -> Array:
    freedom, chosen = _FREEDOM + mixture.means.shape[1], _chosen(mixture, generator, count)
    stretch = np.sqrt(freedom / generator.chisquare(freedom, (count, 1)))
    return np.asarray(mixture.means[chosen] + stretch * _normal(mixture, generator, chosen))


def steps(mixture: Mixture, generator: np.random.Generator, count: int) -> Array:
    """For a random walk: each has a component's shape, and from a tenth of the best length for a
    normal law, 2.38/√d, to twice that.
    """
    lengths = (
        2.38 / np.sqrt(mixture.means.shape[1]) * 2 * 20 ** -(generator.random((count, 1)) ** 2)
    )
    return np.asarray(lengths * _normal(mixture, generator, _chosen(mixture, generator, count)))


def log_density(mixture: Mixture, places: Array) -> Array:
    """Up to a constant that depends on the dimension alone."""
    return np.asarray(np.logaddexp.reduce(_log_terms(mixture, places), axis=0))


def refitted(mixture: Mixture, places: Array, effective: float, seed: int) -> Mixture:
    """By expectation maximisation, from k-means.

    Each covariance is shrunk towards that of the former component there, by d + 2 draws' worth.
    """
    places = places[:: 1 + len(places) // _MOST_POINTS]
    size = places.shape[1]
    count = int(
        np.clip(effective / (_DRAWS_FOR_ONE * size), len(mixture.weights) ** 0.5, _MOST_COMPONENTS)
    )
    count = min(count, len(np.unique(places, axis=0)))
    scaled = (places - places.mean(axis=0)) / (places.std(axis=0) + 1e-150)
    first = scaled[np.random.default_rng(seed).choice(len(places), count, replace=False)]
    centres = scipy.cluster.vq.kmeans(scaled, first)[0]
    members = np.eye(len(centres))[scipy.cluster.vq.vq(scaled, centres)[0]].T
    for _ in range(_ITERATIONS):
        members = members[members.sum(axis=1) >= 1]
        shares = members.mean(axis=1)
        members /= members.sum(axis=1, keepdims=True)
        means = members @ places
        gaps = places - means[:, None]
        former = mixture.roots[_log_terms(mixture, means).argmax(axis=0)]
        trust = (shares * effective / (shares * effective + size + 2))[:, None, None]
        covariances = trust * (gaps * members[..., None]).transpose(0, 2, 1) @ gaps
        covariances += (1 - trust) * former @ former.transpose(0, 2, 1)
        found = Mixture(shares / shares.sum(), means, np.linalg.cholesky(covariances))
        members = scipy.special.softmax(_log_terms(found, places), axis=0)
    return found


def _chosen(mixture: Mixture, generator: np.random.Generator, count: int) -> Array:
    return generator.choice(len(mixture.weights), count, p=mixture.weights / mixture.weights.sum())


def _normal(mixture: Mixture, generator: np.random.Generator, chosen: Array) -> Array:
    scores = generator.standard_normal((len(chosen), mixture.means.shape[1]))
    return np.asarray(np.einsum("nij,nj->ni", mixture.roots[chosen], scores))


def _log_terms(mixture: Mixture, places: Array) -> Array:
    """Components × places."""
    size, gaps = places.shape[1], (places - mixture.means[:, None]).transpose(0, 2, 1)
    squares = np.square(np.linalg.solve(mixture.roots, gaps)).sum(axis=1)
    scales = np.log(mixture.weights) - np.log(np.diagonal(mixture.roots, 0, 1, 2)).sum(axis=1)
    freedom = _FREEDOM + size
    return np.asarray(scales[:, None] - (freedom + size) / 2 * np.log1p(squares / freedom))
