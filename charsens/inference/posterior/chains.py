"""Metropolis–Hastings chains that need no tuning.

Most moves are independent draws from a mixture of t laws, which also leap between the optima. The
others are steps of a random walk. While the chains mix slowly, the mixture is refitted to their
places after stretches that double, and those places are dropped. So all draws that are kept come
from one fixed kernel.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from charsens.arrays import Array
from charsens.errors import ComputationError
from charsens.inference.posterior import proposal
from charsens.inference.posterior.convergence import effective_sizes
from charsens.inference.posterior.density import Density, Target
from charsens.results.posterior import Chains, Mixture
from charsens.workers.pools import Workers

CHAINS, BLOCK = 8, 64  # the second in steps, between two checkpoints
MIXED = 1.02  # the largest R̂ at which they end
# Heuristics, which `make bench-posterior` measures.
_CANDIDATES = 128  # for the first places
_FIRST_STRETCH, _MOST_TUNINGS = 2 * BLOCK, 6
_EFFICIENT = 0.3  # effective draws for each step, at which a proposal is kept
# A share of the proposals is kept for the optima themselves, and one for so many times their width.
_AT_OPTIMA, _DEFENSIVE, _WIDER = 0.07, 0.05, 2.5
# The shares of independent moves, if at least the third of them is accepted, and if not.
_MOSTLY, _PARTLY, _ACCEPTED = 0.95, 0.5, 0.15
_MOST_STEPS = 60  # for each effective draw that is wanted


def begin(target: Target, seed: int, wanted: int) -> Chains:
    """The first places come from importance resampling."""
    generator, mixture = np.random.default_rng([seed, 0]), _defended(target.laplace, target)
    places = np.vstack([target.laplace.means, proposal.drawn(mixture, generator, _CANDIDATES)])
    densities = np.nan_to_num(target.density(places), nan=-np.inf, neginf=-np.inf)
    if not np.isfinite(densities).any():
        raise ComputationError(
            "The model cannot be solved anywhere near the estimate. See `charsens show` for the "
            "fit's warnings."
        )
    weights = np.exp((ratios := densities - proposal.log_density(mixture, places)) - ratios.max())
    chosen = generator.choice(len(places), (CHAINS, 1), p=weights / weights.sum())
    return Chains(seed, wanted, mixture, _MOSTLY, 0, 0, 0, places[chosen], densities[chosen])


def run(target: Target, chains: Chains, workers: Workers) -> Iterator[tuple[Chains, float]]:
    """Yields the chains and their least effective size after each block, until that is enough."""
    densities = [target.density.copy() for _ in range(CHAINS)]
    while True:
        if (steps := chains.places.shape[1] - 1) < _FIRST_STRETCH:
            yield chains, 0.0
        elif steps // BLOCK % _checked_every(steps) == 0:
            sizes, r_hat = effective_sizes(chains.places[:, 1:])
            yield chains, float(sizes.min())
            enough = sizes.min() >= chains.wanted and r_hat.max() <= MIXED
            if enough or chains.blocks * BLOCK * CHAINS >= _MOST_STEPS * chains.wanted:
                return
            if steps == _FIRST_STRETCH << chains.tuned and _is_worth_tuning(chains, sizes):
                chains = _tuned(target, chains, float(np.median(sizes)))
        jobs = [
            (density, _last_of(chains, index), index) for index, density in enumerate(densities)
        ]
        places, logs, unsolved = zip(*workers.map(_block, jobs))
        chains = replace(
            chains,
            blocks=chains.blocks + 1,
            unsolved=chains.unsolved + sum(unsolved),
            places=np.hstack([chains.places, places]),
            log_densities=np.hstack([chains.log_densities, logs]),
        )


def _checked_every(steps: int) -> int:
    """In blocks. A check takes time in proportion to the steps so far."""
    return max(1, (1 << steps.bit_length()) // (32 * BLOCK))


def _last_of(chains: Chains, index: int | slice) -> Chains:
    places, logs = chains.places[index, -1:], chains.log_densities[index, -1:]
    return replace(chains, places=places, log_densities=logs)


def _is_worth_tuning(chains: Chains, sizes: Array) -> bool:
    """Not if the draws that it would drop are a good part of those that are wanted."""
    slow = sizes.min() < _EFFICIENT * chains.log_densities.size
    return bool(slow and sizes.min() < chains.wanted / 4 and chains.tuned < _MOST_TUNINGS)


def _defended(mixture: Mixture, target: Target) -> Mixture:
    wider = replace(target.laplace, roots=_WIDER * target.laplace.roots)
    own = 1 - _AT_OPTIMA - _DEFENSIVE
    return proposal.joined([(own, mixture), (_AT_OPTIMA, target.laplace), (_DEFENSIVE, wider)])


def _tuned(target: Target, chains: Chains, effective: float) -> Chains:
    places, logs = chains.places.reshape(-1, chains.places.shape[2]), chains.log_densities.ravel()
    mixture = _defended(proposal.refitted(chains.proposal, places, effective, chains.tuned), target)
    # 1/E[w] for weights w of mean 1 under the proposal is the importance sampler's efficiency. The
    # spread of log w over the chains' places foresees it.
    ratios = logs - proposal.log_density(mixture, places)
    independent = _MOSTLY if np.exp(-ratios.var()) > _ACCEPTED else _PARTLY
    last = _last_of(chains, slice(None))
    return replace(
        last, proposal=mixture, independent=independent, tuned=chains.tuned + 1, unsolved=0
    )


def _block(density: Density, chain: Chains, index: int) -> tuple[Array, Array, int]:
    """One chain's next places and their log densities, and how many proposals were unsolved."""
    generator, mixture = (
        np.random.default_rng([chain.seed, 1 + chain.blocks, index]),
        chain.proposal,
    )
    independent, thresholds = (
        generator.random(BLOCK) < chain.independent,
        np.log(generator.random(BLOCK)),
    )
    offered, steps = (
        proposal.drawn(mixture, generator, BLOCK),
        proposal.steps(mixture, generator, BLOCK),
    )
    logs, chances = np.zeros(BLOCK), proposal.log_density(mixture, offered)
    logs[independent] = density(offered[independent])
    place, log = chain.places[0], chain.log_densities[0]
    chance, places, kept = proposal.log_density(mixture, place[None])[0], [], []
    for step in range(BLOCK):
        if not independent[step]:
            offered[step] = place + steps[step]
            logs[step] = density(offered[step, None])[0]
            chances[step] = proposal.log_density(mixture, offered[step, None])[0]
        if logs[step] - log + independent[step] * (chance - chances[step]) > thresholds[step]:
            place, log, chance = offered[step], logs[step], chances[step]
        places.append(place)
        kept.append(log)
    return np.array(places), np.array(kept), int(np.isnan(logs).sum())
