"""Effective sample size and R̂ of split, rank-normalised chains, as ArviZ defines its bulk ones."""

import numpy as np
import scipy

from charsens.arrays import Array


def effective_sizes(values: Array) -> tuple[Array, Array]:
    """Both, for each quantity of chains × draws × quantities.

    The size is N/(2 Σ pₖ − 1), for Geyer's initial monotone sequence of pₖ = ρ₂ₖ + ρ₂ₖ₊₁.
    """
    half = values.shape[1] // 4 * 2
    scores = _normal_scores(np.concatenate([values[:, :half], values[:, -half:]]))
    means = scores.mean(axis=1, keepdims=True)
    power = np.abs(np.fft.rfft(scores - means, 2 * half, axis=1)) ** 2
    covariances = np.fft.irfft(power.mean(axis=0), axis=0)[:half] / half
    within = covariances[0] * half / (half - 1)
    total = covariances[0] + means[:, 0].var(axis=0, ddof=1)
    moving = total > 1e-12
    correlations = 1 - (within - covariances) / (total + ~moving)
    correlations[0] = 1
    pairs = np.minimum.accumulate(correlations[::2] + correlations[1::2]).clip(0)
    count = scores.shape[0] * half
    sizes = count / np.maximum(2 * pairs.sum(axis=0) - 1, 1 / np.log10(count))
    return np.where(moving, sizes, 1.0), np.where(
        moving, np.sqrt(total / (within + 1e-300)), np.nan
    )


def _normal_scores(values: Array) -> Array:
    flat = values.reshape(-1, values.shape[2])
    ranks = [
        (np.searchsorted(ranked, own) + np.searchsorted(ranked, own, "right") + 1) / 2
        for own, ranked in zip(flat.T, np.sort(flat.T))
    ]
    levels = (np.transpose(ranks) - 3 / 8) / (len(flat) + 1 / 4)
    return np.asarray(scipy.special.ndtri(levels).reshape(values.shape))
