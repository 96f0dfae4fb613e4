"""Paths and gradients in an unsteady gridded flow beside Parcels and JAX, and a field of 1 GB.

Every tool takes its cheapest RK4 steps that reach one error, against the converged solution on the
same interpolated field. The arguments are Python programs that have Parcels.
"""

import json
import subprocess
import sys
import tempfile
from functools import partial
from itertools import product
from pathlib import Path

import netCDF4
import numpy as np
import tomli_w

import charsens
from charsens.ensembles.batch import Batch
from charsens.objective.reading import build_problem
from charsens.results.targets import blank_targets
from charsens.results.trace import Resolution
from charsens.runtime import threads
from tests.benchmarks.peer_jax import CORES, jax, jnp, rk4, with_jacobian
from tests.benchmarks.timing import hardware, interleaved, markdown, process_with_memory

PARTICLES, END, POINTS, FRAMES = 2**15, 4.0, 256, 33
STEPS = (8, 10, 16, 20, 25, 32, 40, 50, 64, 80, 100, 128, 160, 200, 256)  # Parcels needs whole µs
# charsens stops at every frame of a linear table, so it can take only these.
ON_FRAMES = range(FRAMES - 1, 1000, FRAMES - 1)
PATH_GOAL, GRADIENT_GOAL = 1e-4, 1e-3  # the rms of a path's end; the Jacobian's relative error
POINT = np.array([2.0, 1.0])
TRACERS = {"x": "u(x, y, t)", "y": "v(x, y, t)"}
DRAG = "(a + b*sqrt((u(x, y, t) - p)^2 + (v(x, y, t) - q)^2))"
INERTIAL = {"x": "p", "y": "q", "p": f"{DRAG}*(u(x, y, t) - p)", "q": f"{DRAG}*(v(x, y, t) - q)"}


def velocity(x, y, t):
    """Cells that sway, with smaller ones inside them."""
    a, b = x + 0.4 * np.sin(t), y + 0.3 * np.cos(1.3 * t)
    u = np.sin(a) * np.cos(b) + 0.2 * np.sin(3 * x) * np.cos(3 * y + t)
    return u, -np.cos(a) * np.sin(b) - 0.2 * np.cos(3 * x) * np.sin(3 * y + t)


def save_flow(path, points=POINTS, frames=FRAMES, kind="f8"):
    axes = {"t": np.linspace(0, END, frames), "y": np.linspace(-8, 8, points)}
    axes["x"] = axes["y"]
    with netCDF4.Dataset(path, "w") as file:
        for name, values in axes.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", (name,))[:] = values
        u, v = (file.createVariable(name, kind, tuple(axes)) for name in "uv")
        for frame, t in enumerate(axes["t"]):
            u[frame], v[frame] = velocity(axes["x"], axes["y"][:, None], t)


def tables_for(path, equations, interpolation):
    table = {"file": str(path), "axes": ["x", "y", "t"], "interpolation": interpolation}
    fitted = {n: {"start": 1.2 * v, "truth": v, "min": 0} for n, v in zip("ab", POINT.tolist())}
    return {
        "model": {"equations": equations},
        "tables": {"u": table, "v": table},
        "parameters": fitted if "p" in equations else {},
        "initial": {n: "uniform(-2, 2)" if n in "xy" else 0 for n in equations},
        "features": {"expressions": ["x^2", "y^2", "x*y"]},
        "data": {"times": [END]},
    }


def cheapest(solve, exact, goal, error, choices=STEPS):
    return next(steps for steps in choices if error(solve(steps), exact) <= goal)


def rms(found, exact):
    return float(np.sqrt(((found - exact) ** 2).sum(axis=0).mean()))


class Parcels:
    def __init__(self, python, folder):
        self.result = folder / "last.npy"
        arguments = [
            python,
            "-P",
            Path(__file__).with_name("peer_parcels.py"),
            folder / "flow.npz",
            self.result,
        ]
        self.process = subprocess.Popen(
            arguments, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )

    def __call__(self, steps):
        print(steps, file=self.process.stdin, flush=True)
        float(self.process.stdout.readline())
        return np.load(self.result)


def paths(folder, pythons):
    """On one core each, as Parcels uses one."""
    ensemble = build_problem(
        charsens.load(tables_for(folder / "flow.nc", TRACERS, "linear"))
    ).ensemble()
    batch, none = Batch(PARTICLES, 0), np.zeros(0)
    draws = ensemble.individuals(none, batch)

    def ours(steps, tolerance=0.0):
        with threads.limited(1):
            return ensemble.states(none, batch, Resolution(END / steps, tolerance))[0]

    with netCDF4.Dataset(folder / "flow.nc") as file:
        flow = {name: np.array(own[:]) for name, own in file.variables.items()}
    first = 4 * np.array([draws["draw 0"], draws["draw 1"]]) - 2
    np.savez(folder / "flow.npz", **flow, first=first, end=END)
    tools = {"charsens": ours} | {Path(p).parents[1].name: Parcels(p, folder) for p in pythons}
    exact = ours(8, 1e-10)
    steps = {
        name: cheapest(solve, exact, PATH_GOAL, rms, ON_FRAMES if solve is ours else STEPS)
        for name, solve in tools.items()
    }
    gaps = {name: rms(solve(steps[name]), ours(steps[name])) for name, solve in tools.items()}
    times = interleaved({name: partial(solve, steps[name]) for name, solve in tools.items()}, 3)
    rows = [[n, steps[n], gaps[n], 1e3 * times[n], times[n] / times["charsens"]] for n in tools]
    return markdown(["Paths", "Steps", "Apart from ours", "ms", "Over charsens"], rows)


def in_jax(splines, degree, blends, patches, chunk, steps):
    """Both components share one gather. It `blends` the frames once for all particles, or not; and
    takes `patches` whole, or point by point.
    """
    axes, size = splines["u"].axes, degree + 1
    shape = tuple(slice(axis.size) for axis in axes)
    table = jnp.stack([splines[name].coefficients[shape] for name in "uv"], -1).transpose(
        2, 0, 1, 3
    )

    def weights(axis, x):
        place = (x - axis.knots[0]) * (axis.cells / axis.length)
        cell = jnp.clip(jnp.floor(place), 0, axis.cells - 1)
        return cell.astype(jnp.int32), [
            jnp.polyval(row[::-1].copy(), place - cell) for row in axis.basis[0]
        ]

    def flow(table, x, y, t):
        (i, wx), (j, wy), (k, wt) = map(weights, axes, (x, y, t))
        frames = jax.lax.dynamic_slice_in_dim(table, k, size)
        if blends:
            frames, wt = sum(w * frames[c] for c, w in enumerate(wt))[None], [1.0]
        corners = list(product(range(len(wt)), range(size), range(size)))
        if patches:
            cut = jax.vmap(
                lambda i, j: jax.lax.dynamic_slice(
                    frames, (0 * i, i, j, 0 * i), (len(wt), size, size, 2)
                )
            )(i, j)
            values = [cut[:, c, a, b] for c, a, b in corners]
        else:
            values = [
                frames.at[c, i + a, j + b].get(mode="promise_in_bounds") for c, a, b in corners
            ]
        return [
            sum(wt[c] * wx[a] * wy[b] * own[:, n] for (c, a, b), own in zip(corners, values))
            for n in range(2)
        ]

    def moments(table, first, parameters):
        def field(state):
            x, y, p, q, t = state
            u, v = flow(table, x, y, t)
            drag = parameters[0] + parameters[1] * jnp.sqrt((u - p) ** 2 + (v - q) ** 2)
            return p, q, drag * (u - p), drag * (v - q), 1.0

        x, y, *_ = rk4(field, (*first, *jnp.zeros_like(first), 0.0), steps, END / steps)
        return jnp.array([(x * x).mean(), (y * y).mean(), (x * y).mean()])

    def share(table, first):
        parts = first.reshape(2, -1, chunk).swapaxes(0, 1)
        found = jax.lax.map(lambda own: with_jacobian(partial(moments, table, own), POINT), parts)
        return found[1].mean(axis=0)

    compiled, copies = jax.pmap(share), jax.pmap(lambda _: table)(np.arange(CORES))
    return lambda first: np.array(
        compiled(copies, first.reshape(2, CORES, -1).swapaxes(0, 1))
    ).mean(0)


def gradient(folder, interpolation):
    problem = build_problem(charsens.load(tables_for(folder / "flow.nc", INERTIAL, interpolation)))
    ensemble, batch = problem.ensemble(), Batch(PARTICLES, 0)
    blank, draws = blank_targets(problem.experiment), ensemble.individuals(POINT, batch)
    first = 4 * np.array([draws["draw 0"], draws["draw 1"]]) - 2

    def ours(steps, tolerance=0.0):
        return ensemble.moments(POINT, batch, Resolution(END / steps, tolerance), blank).jacobian[0]

    def relative(found, exact):
        return np.linalg.norm(found - exact) / np.linalg.norm(exact)

    choices = ON_FRAMES if interpolation == "linear" else STEPS
    steps = cheapest(ours, ours(8, 1e-10), GRADIENT_GOAL, relative, choices)
    jobs, degree = {}, 3 if interpolation == "cubic" else 1
    for way in product((True, False), (True, False), (1024, PARTICLES // CORES)):
        jobs[way] = partial(
            in_jax(problem.experiment.population.tables, degree, *way, steps), first
        )
        assert (gap := relative(jobs[way](), ours(steps))) < 1e-8, gap
    best = min((times := interleaved(jobs, 1)), key=times.get)
    times = interleaved({"charsens": partial(ours, steps), "JAX": jobs[best]})
    shown = (1e3 * times["charsens"], 1e3 * times["JAX"], times["JAX"] / times["charsens"])
    return [interpolation, steps, *shown]


def large_field(folder):
    """Whole fits, each with an empty cache."""
    program = (
        "import charsens, sys, time; from charsens.compiler import jit\n"
        "own, spent = jit._compiled, []\n"
        "def timed(*a): began = time.perf_counter(); r = own(*a); "
        "spent.append(time.perf_counter() - began); return r\n"
        "jit._compiled = timed; charsens.fit(sys.argv[1], store=False); print(sum(spent))"
    )
    rows = []
    for points, frames, kind in ((128, 17, "f8"), (1408, 32, "f8"), (1984, 32, "f4")):
        save_flow(file := folder / "large.nc", points, frames, kind)
        (spec := folder / "large.toml").write_text(
            tomli_w.dumps(tables_for(file, INERTIAL, "cubic"))
        )
        with tempfile.TemporaryDirectory() as cache:
            seconds, memory, output = process_with_memory(
                ["-c", program, spec], {"CHARSENS_CACHE": cache}
            )
        rows.append(
            [
                file.stat().st_size / 1e6,
                kind,
                memory * 1.048576,
                json.loads(output.split()[-2]),
                seconds,
            ]
        )
    return markdown(
        ["File, MB", "Type", "Peak, MB", "Compiling the model, s", "Whole fit, s"], rows
    )


def main():
    with tempfile.TemporaryDirectory() as name:
        save_flow((folder := Path(name)) / "flow.nc")
        print(f"{hardware()}\n\n{paths(folder, sys.argv[1:])}\n", flush=True)
        rows = [gradient(folder, own) for own in ("linear", "cubic")]
        print(markdown(["Gradient", "Steps", "charsens, ms", "JAX, ms", "Ratio"], rows), flush=True)
        print(f"\n{large_field(folder)}")


if __name__ == "__main__":
    main()
