"""A straight line through normal rows, for which least squares gives every answer."""

import numpy as np

import charsens
from tests.helpers import spec_from

LINE = """
model.equations.x = "b"
initial.x = "normal(a, 1)"
features = { family = "moments", order = 1 }
fit = { discrepancy = "none", search = "local", particles = 1024 }
parameters = { a = { start = 1 }, b = { start = 1 } }
"""


def rows(slope=0.5, count=400):
    """Each snapshot's variance is exactly 1."""
    generator = np.random.default_rng(31)
    noise = generator.normal(size=(4, count))
    noise = (noise - noise.mean(axis=1, keepdims=True)) / noise.std(axis=1, ddof=1, keepdims=True)
    noise += generator.normal(size=(4, 1)) / np.sqrt(count)
    time = np.arange(4.0).repeat(count)
    return {"time": time, "x": 2 + slope * time + noise.ravel()}


def least_squares(data):
    """The estimates of a and b, and their covariance."""
    design = np.c_[np.ones(len(data["time"])), data["time"]]
    covariance = np.linalg.inv(design.T @ design)
    return covariance @ design.T @ data["x"], covariance


def fit(changes=None, data=None, **options):
    options = {"store": "out" in options} | options
    return charsens.fit(spec_from(LINE, changes), rows() if data is None else data, **options)


# The data see the product of b and c alone, and the square of b alone.
PRODUCT = {
    "model.equations.x": "b*c",
    "parameters.b": {"start": 1, "min": 0},
    "parameters.c": {"start": 1, "min": 0},
}
TWO_OPTIMA = {"model.equations.x": "(b - 3)^2", "fit.search": "auto", "parameters.b.start": 2}
