"""The early growth of tumours, after Augustin et al. 2023, with its exact likelihood in NumPy."""

import numpy as np

TIMES = np.linspace(0, 0.6, 6)
TRUTH = {"size": 10.0, "rate": 2.0, "size_sd": 1.0, "rate_sd": 0.5, "noise": 0.8}
# The normal laws of the parameters, or of the logarithms of the two spreads.
CENTRES, WIDTHS = np.array([9, 5, 2, 0.5, 0.8]), np.array([3, 3, 1, 1, 0.1])
LOGARITHMIC = np.array([False, False, True, True, False])


def tables(centres=CENTRES, widths=WIDTHS):
    priors = zip(TRUTH, LOGARITHMIC, centres, widths)
    return {
        "model": {"equations": {"x": "r*x"}},
        "random": {"r": "normal(rate, rate_sd)"},
        "initial": {"x": "normal(size, size_sd)"},
        "observables": {"y": "x + normal(0, noise)"},
        "features": {"family": "auto"},
        "parameters": {
            name: {"prior": f"{'log' * int(log)}normal({centre}, {width})"}
            for name, log, centre, width in priors
        },
    }


def rows(generator, cells, truth=None):
    size, rate, size_sd, rate_sd, noise = TRUTH.values() if truth is None else truth
    time = TIMES.repeat(cells)
    first, own = generator.normal([[size], [rate]], [[size_sd], [rate_sd]], (2, len(time)))
    return {"time": time, "y": first * np.exp(own * time) + generator.normal(0, noise, len(time))}


def exact_posterior(data, generator, draws=5000):
    """Its means and standard deviations, by Gauss–Hermite quadrature and importance sampling."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)

    def log_density(place):
        size, rate, size_sd, rate_sd, noise = np.where(LOGARITHMIC, np.exp(place), place)
        grown = np.exp((rate + rate_sd * nodes[:, None]) * data["time"])
        variance = (size_sd * grown) ** 2 + noise**2
        each = np.exp(-0.5 * (data["y"] - size * grown) ** 2 / variance) / np.sqrt(variance)
        prior = np.square((place - CENTRES) / WIDTHS).sum() / 2
        return np.log(weights @ each + 1e-300).sum() - prior

    centre = np.array([10, 2, 0, np.log(0.5), 0.8])
    covariance = np.diag([0.3, 0.1, 0.3, 0.2, 0.1]) ** 2 * min(1, 180 / len(data["y"])) ** 0.5
    for count in (draws // 4,) * 3 + (draws,):
        steps = generator.standard_t(6, (count, 5))
        places = centre + steps @ np.linalg.cholesky(covariance).T
        logs = np.array(list(map(log_density, places))) + 3.5 * np.log1p(steps**2 / 6).sum(axis=1)
        worth = np.exp(logs - logs.max())
        centre, covariance = np.average(places, 0, worth), np.cov(places.T, aweights=worth)
    points = np.where(LOGARITHMIC, np.exp(places), places)
    return np.average(points, 0, worth), np.sqrt(np.diag(np.cov(points.T, aweights=worth)))
