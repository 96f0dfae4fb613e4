"""An SDE gradient beside JAX and Diffrax, each at its cheapest steps and particles for one
error.
"""

import sys
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from charsens.ensembles.batch import Batch
from charsens.objective.reading import build_problem
from charsens.results.targets import blank_targets
from charsens.results.trace import Resolution
from tests.benchmarks.peer_jax import CORES, diffrax, jax, jnp, rk4, with_jacobian
from tests.benchmarks.timing import interleaved
from tests.helpers import spec_from

GOAL = 5e-3
SNAPSHOTS = 4  # at t = 1, 2, ...
STEPS = (2, 4, 8, 16, 32, 64)  # in each unit of time
CHUNK, CHUNKS = 4096, 96


class Model(NamedTuple):
    """Each state has an Itô noise of its own, which depends on that state alone."""

    spec: str
    mean: tuple[float, ...]
    spread: float
    drift: Callable
    level: Callable
    correction: Callable  # g g'/2
    features: Callable


MODELS = {
    "double well": Model(
        """model = { equations.x = "a*x - x^3", noise.x = "s*sqrt(1 + x^2/2)" }
        parameters = { a.start = 1, s.start = 0.5 }
        initial.x = "normal(0.3, 0.4)"
        features.expressions = ["x", "x^2"]""",
        (0.3,),
        0.4,
        lambda q, p: p[0] * q - q * q * q,
        lambda q, p: p[1] * jnp.sqrt(1 + q * q / 2),
        lambda q, p: p[1] * p[1] * q / 4,
        lambda q: [q[0], q[0] * q[0]],
    ),
    "predator and prey": Model(
        """model = { equations = { x = "a*x - b*x*y", y = "d*x*y - c*y" }, noise = { x = "s*x", y = "s*y" } }
        parameters = { a.start = 1, b.start = 0.4, c.start = 0.4, d.start = 0.1, s.start = 0.2 }
        initial = { x = "normal(5, 0.1)", y = "normal(4, 0.1)" }
        features.expressions = ["x", "y", "x^2", "x*y", "y^2"]""",  # noqa: E501
        (5.0, 4.0),
        0.1,
        lambda q, p: jnp.stack([q[0] * (p[0] - p[1] * q[1]), q[1] * (p[3] * q[0] - p[2])]),
        lambda q, p: p[4] * q,
        lambda q, p: p[4] * p[4] * q / 2,
        lambda q: [q[0], q[1], q[0] * q[0], q[0] * q[1], q[1] * q[1]],
    ),
}


def euler(model, p, q, draws, normal):
    h = 1 / len(draws)

    def step(q, draw):
        return q + h * model.drift(q, p) + model.level(q, p) * h**0.5 * normal(draw), None

    return jax.lax.scan(step, q, draws)[0]


def splitting(model, p, q, draws, normal):
    """charsens's own scheme."""
    h, field = 1 / len(draws), partial(model.drift, p=p)

    def step(q, turn):
        q, z = rk4(field, q, 1, turn[1]), normal(turn[0])
        g = model.level(q, p)
        high, low = (model.level(q + sign * h**0.5 * g, p) for sign in (1, -1))
        return q + h**0.5 / 4 * ((high + low + 2 * g) * z + (high - low) * (z * z - 1)), None

    return rk4(
        field, jax.lax.scan(step, q, (draws, jnp.full(len(draws), h).at[0].set(h / 2)))[0], 1, h / 2
    )


def by_hand(scheme, model, steps, p, start, key):
    path, q = [], start
    for keys in jax.random.split(key, (SNAPSHOTS, steps)):
        path.append(q := scheme(model, p, q, keys, lambda key: jax.random.normal(key, start.shape)))
    return path


def by_diffrax(solver, model, steps, p, start, key):
    import lineax

    area = diffrax.BrownianIncrement if solver is diffrax.Heun else diffrax.SpaceTimeLevyArea
    terms = diffrax.MultiTerm(
        diffrax.ODETerm(lambda t, q, _: model.drift(q, p) - model.correction(q, p)),
        diffrax.ControlTerm(
            lambda t, q, _: lineax.DiagonalLinearOperator(model.level(q, p)),
            diffrax.UnsafeBrownianPath(start.shape, key, levy_area=area),
        ),
    )
    saved = diffrax.SaveAt(ts=np.arange(1.0, SNAPSHOTS + 1))
    options = {"saveat": saved, "adjoint": diffrax.ForwardMode(), "throw": False}
    return diffrax.diffeqsolve(
        terms, solver(), 0.0, float(SNAPSHOTS), 1 / steps, start, **options
    ).ys


def gradient(model, solve, point, z, noise):
    start = np.array(model.mean)[:, None] + model.spread * z
    return with_jacobian(
        lambda p: jnp.array(
            [[f.mean() for f in model.features(q)] for q in solve(p, start, noise)]
        ),
        point,
    )


def random_chunks(model, solve, point):
    """From a seed to the moments and Jacobian of one chunk on each core."""

    def chunk(key, point):
        first, later = jax.random.split(key)
        return gradient(
            model, solve, point, jax.random.normal(first, (len(model.mean), CHUNK)), later
        )

    compiled = jax.pmap(chunk, in_axes=(0, None))
    keys = [jax.random.split(jax.random.key(seed), CORES) for seed in range(CHUNKS // CORES)]
    return lambda seed=0: jax.block_until_ready(compiled(keys[seed], point))


def stored_bridge(model, steps, particles, point):
    """The scheme on Sobol points through a bridge, which are made beforehand and not timed."""
    size = len(model.mean)
    z = ndtri(qmc.Sobol(size * (1 + SNAPSHOTS * steps), seed=0).random(particles)).T
    nodes = z[size:].reshape(steps, SNAPSHOTS, size, particles)
    cells = nodes[:1]
    while (count := len(cells)) < steps:
        halves = [cells + sign * nodes[count : 2 * count] for sign in (1, -1)]
        cells = np.stack(halves, axis=1).reshape(-1, *cells.shape[1:]) / 2**0.5

    def solve(p, q, noise):
        return [
            q := splitting(model, p, q, noise[:, index], lambda z: z) for index in range(SNAPSHOTS)
        ]

    compiled = jax.pmap(partial(gradient, model, solve), in_axes=(None, 0, 0))
    shares = [
        jax.pmap(lambda a: a)(np.stack(np.split(part, CORES, axis=-1)))
        for part in (z[:size], cells)
    ]
    return lambda: jax.block_until_ready(compiled(point, *shares))


@np.errstate(invalid="ignore", over="ignore")  # the coarsest steps blow up, and are passed over
def against_peers(name):
    model = MODELS[name]
    problem = build_problem(
        spec_from(f"{model.spec}\ndata.times = {list(range(1, SNAPSHOTS + 1))}")
    )
    ensemble = problem.ensemble()
    point = problem.parameters.start
    blank = blank_targets(problem.experiment)

    def own(steps, particles, seed=0):
        found = ensemble.moments(point, Batch(particles, seed), Resolution(1 / steps), blank)
        return found.mean, found.jacobian

    exact = own(64, 2**22, 99)

    def errors(mean, jacobian):
        """Of the moments, and of the Jacobian in log parameters, each over its length."""
        pairs = (mean, exact[0]), (jacobian * point, exact[1] * point)
        return [
            np.reshape(found - true, (-1, true.size)) / np.linalg.norm(true)
            for found, true in pairs
        ]

    def meets(steps, particles):
        found = map(np.array, zip(*(own(steps, particles, seed) for seed in range(32))))
        return all((e**2).sum(axis=1).mean() <= GOAL**2 for e in errors(*found))

    counts = [factor * 2**power for factor in (2, 3) for power in range(7, 18)]
    sizes = sorted(product(STEPS, counts), key=lambda size: (size[0] + 1) * size[1])
    steps, particles = next(size for size in sizes if meets(*size))

    def cheapest(solve):
        """Chunks are independent, so their bias and variance say how many are needed."""
        best = (np.inf, None, 0, 0)
        for count in STEPS:
            job = random_chunks(model, partial(solve, model, count), point)
            once = interleaved({"peer": job}, rounds=1)["peer"]
            found = map(np.concatenate, zip(*map(job, range(CHUNKS // CORES))))
            needs = []
            for error in errors(*found):
                variance = error.var(axis=0, ddof=1).sum()
                # Any doubt about the bias counts for the peer.
                room = GOAL**2 - max((error.mean(axis=0) ** 2).sum() - 2 * variance / CHUNKS, 0)
                needs.append(variance / room / CORES if room > 0 else np.inf)
            if max(needs) * once > best[0]:
                break
            best = (max(needs) * once, job, max(needs), count)
        cost = (
            f"{best[3]} steps, {best[2] * CHUNK * CORES:,.0f} particles"
            if best[0] < np.inf
            else "never gets there"
        )
        print(f"  {solve.args[0].__name__}: {cost}", file=sys.stderr)
        return best

    peers = {
        "JAX by hand": min(
            (cheapest(partial(by_hand, s)) for s in (splitting, euler)), key=lambda way: way[0]
        ),
        "Diffrax": min(
            (cheapest(partial(by_diffrax, s)) for s in (diffrax.Heun, diffrax.SlowRK)),
            key=lambda way: way[0],
        ),
    }
    twin = stored_bridge(model, steps, particles, point)
    assert all(
        np.linalg.norm(error) < 4 * GOAL
        for error in errors(*(np.mean(part, axis=0) for part in twin()))
    )
    times = interleaved(
        {"own": partial(own, steps, particles), "twin": twin}
        | {k: way[1] for k, way in peers.items()}
    )
    return {
        "SDE gradient: charsens (ms)": 1e3 * times["own"],
        "Its steps in a unit of time": steps,
        "Its particles": particles,
        **{
            f"{peer} / charsens": times[peer] * way[2] / times["own"] for peer, way in peers.items()
        },
        "JAX with charsens's scheme and stored Sobol bridges / charsens": times["twin"]
        / times["own"],
    }
