"""A few times that stand for all those of a window's rows."""

from dataclasses import replace

import numpy as np

from charsens.ensembles.schedule import timeline
from charsens.models.experiment import Experiment, Windows
from charsens.solver.segments import Segment


def gauss_rule(experiment: Experiment, pieces: int) -> Windows:
    """Its windows, each cut into so many pieces of equal length, and again at every dose or switch.

    A piece's times give way to the two-point Gauss rule of their own distribution, which is exact
    for a moment that is a cubic in time: the nodes are the roots of (t − m)² − (μ₃/μ₂)(t − m) − μ₂.
    Each feature's share of a time goes to the two nodes as linear interpolation says.
    """
    windows = experiment.windows
    assert windows
    times, owner = windows.times, windows.snapshots
    first, last = times[windows.starts], np.maximum.reduceat(times, windows.starts)
    stops = timeline(replace(experiment, times=last).stratified()).segments
    breaks = np.unique(stops[stops[:, Segment.SNAPSHOT] < 0, Segment.END])
    sides = np.searchsorted(breaks, times) + np.searchsorted(breaks, times, "right")
    along = (times - first[owner]) / ((last - first)[owner] + 1e-300)
    keys = np.column_stack([owner, sides, np.minimum(along * pieces, pieces - 1).astype(int)])
    opens = np.append(True, np.diff(keys, axis=0).any(axis=1))
    starts, piece = np.flatnonzero(opens), np.cumsum(opens) - 1
    ends = np.append(starts[1:], len(times)) - 1

    weights = windows.shares.mean(axis=1) + 1e-12
    weights /= np.add.reduceat(weights, starts)[piece]
    mean = np.add.reduceat(weights * times, starts)
    variance, third = (
        np.add.reduceat(weights * (times - mean[piece]) ** n, starts) for n in (2, 3)
    )
    half = third / (2 * variance + 1e-300)
    nodes = mean + half + np.sqrt(half**2 + variance) * np.array([[-1], [1]])
    own = np.array([times[starts], times[ends]])
    nodes = np.where(ends - starts > 1, np.clip(nodes, *own), own)
    later = (times - nodes[0, piece]) / ((nodes[1] - nodes[0])[piece] + 1e-300)
    shares = [np.add.reduceat(windows.shares * own[:, None], starts) for own in (1 - later, later)]
    kept = np.column_stack([np.ones(len(starts), bool), ends > starts])
    counts = np.bincount(owner[starts], kept.sum(axis=1)).astype(int)
    return Windows(nodes.T[kept], np.cumsum(counts) - counts, np.stack(shares, axis=1)[kept])
