"""Snapshots of known flows, as tables."""

import numpy as np
import pandas as pd
from scipy.linalg import expm

FLOW = {"model": {"builtin": "flow", "states": ["x0", "x1"]}}
OU = {
    "model": {"equations": {"x0": "a - k*x0", "x1": "x0 - k*x1"}, "noise": {"x0": "s", "x1": "s"}},
    "parameters": {"k": {"start": 0.4, "min": 0}, "a": {"start": 0.5}, "s": {"start": 0.3}},
    "fit": {"loss": "energy"},
}
OU_TRUTH = {"k": 0.8, "a": 1.5, "s": 0.5}


def table(clouds):
    """From rows × states at each time."""
    parts = (pd.DataFrame(own).add_prefix("x").assign(time=float(t)) for t, own in clouds.items())
    return pd.concat(parts, ignore_index=True)


def turning(seed, rows=300, times=range(5), states=2, noise=0.05):
    """A cloud that turns about the origin by 45° in each unit of time."""
    generator = np.random.default_rng(seed)
    plane = np.linalg.qr(generator.normal(size=(states, 2)))[0].T if states > 2 else np.eye(2)

    def at(time):
        turn = expm(np.pi / 4 * time * np.array([[0, 1], [-1, 0]]))
        cloud = generator.normal([4, 0], [0.6, 0.3], (rows, 2)) @ turn @ plane
        return cloud + generator.normal(0, noise, cloud.shape)

    return table({time: at(time) for time in times})


def relaxing(seed, rows=400, times=(0, 0.5, 1.5, 3)):
    """`OU` at its truth, from a start with two humps, by the exact transition."""
    generator, (k, a, s) = np.random.default_rng(seed), OU_TRUTH.values()
    drift, rest = np.array([[-k, 0], [1, -k]]), np.array([a / k, a / k**2])

    def at(time):
        start = generator.normal(0, 0.3, (rows, 2)) + generator.choice([-2, 1], (rows, 1))
        # Van Loan's block matrix gives the covariance.
        both = expm(time * np.block([[-drift, s * s * np.eye(2)], [0 * drift, drift.T]]))
        noise = generator.multivariate_normal([0, 0], both[2:, 2:].T @ both[:2, 2:], rows)
        return rest + (start - rest) @ both[2:, 2:] + noise

    return table({time: at(time) for time in times})


def markers(seed, count=40, rows=500):
    """A spec with no option set, and its rows. Each marker feeds the one before it."""
    generator, first = np.random.default_rng(seed), 2 + np.cos(np.arange(count))
    drift = -0.8 * np.eye(count) + 0.5 * np.roll(np.eye(count), 1, 1)
    spec = {
        "model": {"equations": {f"x{i}": f"c*x{(i + 1) % count} - k*x{i}" for i in range(count)}},
        "initial": {f"x{i}": f"normal({mean}, s)" for i, mean in enumerate(first)},
        "parameters": {
            "k": {"start": 0.5, "min": 0, "truth": 0.8},
            "c": {"start": 0.2, "min": 0, "truth": 0.5},
            "s": {"start": 0.3, "truth": 0.5},
        },
    }
    times = (0.5, 1, 1.5, 2, 3, 4)
    clouds = {t: generator.normal(first, 0.5, (rows, count)) @ expm(drift * t).T for t in times}
    return spec, table(clouds)
