"""`make bench`: charsens beside its peers and beside itself. docs/speed.md explains each row."""

import argparse
import json
import sys
from functools import partial
from importlib.metadata import version

import numpy as np

from charsens.compiler.jit import register_doubles
from charsens.ensembles.estimators import CROSSED, NAIVE
from charsens.results.trace import Resolution
from charsens.runtime import threads
from tests.benchmarks import large, whole_fits
from tests.benchmarks.own import DT, Case, peak_job
from tests.benchmarks.peer_models import PEER_MODELS
from tests.benchmarks.timing import hardware, interleaved, markdown, process, seconds
from tests.helpers import EQUATIONS, MODELS, example_problem

PARTICLES = 16_384
CHECKED = 1024
_FINER = 4  # the time that so many times the steps add is that of the steps alone
PAPER_ITERATIONS = {"linear": 40_000, "gompertz": 60_000, "bistable": 20_000, "drag": 1000}
AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi2"}


def distance(first, second):
    return max(np.abs(np.asarray(a) - np.asarray(b)).max() for a, b in zip(first, second))


def fastest(jobs):
    """The best of several ways to write a peer, and how long that one took to compile."""
    compiles = {name: seconds(job) for name, job in jobs.items()}
    times = interleaved(jobs, rounds=2)
    best = min(times, key=times.get)
    print(f"  fastest of {len(jobs)}: {best}", file=sys.stderr)
    return jobs[best], compiles[best] - times[best]


def against_peers(name):
    from tests.benchmarks import peer_jax, peer_others

    case, model = Case(name), PEER_MODELS[name]
    size, draws, expected = len(model.mean), case.draws(CHECKED), case.moments(CHECKED)()
    jobs, rows = {"own": case.moments(PARTICLES)}, {}
    for peer, solve in (("JAX", peer_jax.snapshots), ("Diffrax", peer_jax.diffrax_snapshots)):
        ways = {}
        for style in ("vmap", "one batch"):
            function = peer_jax.moments_function(
                model, case.segments, solve, whole_batch=style != "vmap"
            )
            assert distance(peer_jax.jax.jit(function)(case.point, draws), expected) < 1e-10, peer
            for devices in {1, peer_jax.CORES}:
                ways[peer, style, devices] = peer_jax.sampled(
                    function, case.point, size, PARTICLES, devices
                )
        jobs[f"{peer}, `jit(vmap(jacfwd))`"] = ways[peer, "vmap", 1]
        jobs[f"{peer}, best of four ways"], rows[f"Compile: {peer} (s)"] = fastest(ways)
    generator = np.random.default_rng(0)
    plain = peer_others.numpy_moments(
        model,
        case.experiment.population,
        case.experiment.snapshot_inputs(0),
        case.point,
        case.segments,
    )
    assert distance(plain(draws), expected) < 1e-10
    jobs["NumPy"] = lambda: plain(generator.standard_normal((size, PARTICLES)))
    jobs["peak"], peak_operations = peak_job(threads.available())
    jobs["finer"] = case.moments(PARTICLES, DT / _FINER)
    times = interleaved(jobs, rounds=5)
    share = (
        case.operations_per_path()
        * PARTICLES
        / times["own"]
        / (peak_operations / times.pop("peak"))
    )
    own = times.pop("own")
    stepping = (times.pop("finer") - own) / (case.steps(DT / _FINER) / case.steps(DT) - 1)
    ratios = {f"Gradient: {peer} / charsens": time / own for peer, time in times.items()}
    return {
        "Gradient: charsens (ms)": 1e3 * own,
        **ratios,
        "Share of peak floating-point rate (%)": 100 * share,
        "That share within the steps (%)": 100 * share * own / stepping,
        "JAX, best of four ways / the same operations at peak": times["JAX, best of four ways"]
        / (own * share),
        **rows,
    }


def against_heyoka(name):
    """Each side takes its coarsest setting whose moments and Jacobian are within 1e-6 on the same
    particles.
    """
    from tests.benchmarks import peer_others

    case, model, cores = Case(name), PEER_MODELS[name], threads.available()
    draws, exact = case.draws(CHECKED), case.moments(CHECKED, dt=0.001)()
    dt = next(
        dt
        for dt in 0.25 * 0.9 ** np.arange(60)
        if distance(case.moments(CHECKED, dt)(), exact) <= 1e-6
    )

    def taylor(tolerance, width):
        return peer_others.heyoka_moments(
            model, case.point, case.experiment.times, tolerance, width, cores
        )

    # heyoka's order, and with it its step, changes only at these tolerances.
    tolerance = next(
        t
        for t in 1.01 * np.exp(-2.0 * np.arange(2, 16))
        if distance(taylor(t, 16)(draws), exact) <= 1e-6
    )
    generator, ways = np.random.default_rng(0), {}
    for width in (16, 32, 64):
        moments = taylor(tolerance, width)
        assert distance(moments(draws), exact) <= 1e-6
        ways[f"heyoka, batches of {width}"] = lambda m=moments: m(
            generator.standard_normal((len(model.mean), PARTICLES))
        )
    times = interleaved({"own": case.moments(PARTICLES, dt), "peer": fastest(ways)[0]})
    return {
        "Gradient at error 1e-6: heyoka / charsens": times["peer"] / times["own"],
        "Compile: heyoka (s)": seconds(lambda: taylor(tolerance, 32)),
    }


def iteration(name):
    from tests.benchmarks import peer_jax

    case, model, count = Case(name), PEER_MODELS[name], 512
    eulerian = case.problem.settings.sensitivity == "eulerian"
    gradient = peer_jax.crossed_gradient(model, case.segments, case.targets.values, eulerian)
    own = case.problem.ensemble().gradient(
        case.point, case.batch(256), Resolution(DT), case.targets, CROSSED
    )[1]
    np.testing.assert_allclose(
        peer_jax.jax.jit(gradient)(case.point, case.draws(256)), own, rtol=2e-3
    )
    jobs = {
        n: case.search(particles=n, iterations=count * max(1, 256 // n)) for n in (16, 256, 1024)
    }
    jobs["JAX"] = peer_jax.shampoo_loop(
        gradient, case.problem.parameters.start, len(model.mean), 256, count // 4
    )
    times = interleaved(jobs, rounds=5)
    return {
        "Algorithm 1 iteration, N = 256: charsens (µs)": 1e6 * times[256] / count,
        "Algorithm 1 iteration, N = 256: JAX / charsens": 4 * times["JAX"] / times[256],
        "Cost per particle, N = 16 / N = 1,024": (times[16] / 256) / (times[1024] / 1024),
    }


def against_itself(name):
    case, written = Case(name), Case(name, {"model": EQUATIONS[name]})
    jobs = {
        form: case.moments(PARTICLES, sensitivity=form)
        for form in ("pathwise", "eulerian", "eulerian-forward")
    }
    jobs |= {"scalar": case.moments(PARTICLES, width=1), "equations": written.moments(PARTICLES)}
    for other in ("scalar", "equations"):
        assert distance(jobs[other](), jobs["pathwise"]()) < 1e-10
    times = interleaved(jobs, rounds=21)
    jobs = {n: case.moments(2**19, cores=n) for n in (1, 2)} | {-n: peak_job(n)[0] for n in (1, 2)}
    cores = interleaved(jobs, rounds=21)
    return {
        "Same arithmetic on scalars / vectors": times["scalar"] / times["pathwise"],
        "As equations / built in": times["equations"] / times["pathwise"],
        "`eulerian` / `eulerian-forward`": times["eulerian"] / times["eulerian-forward"],
        "One thread / two threads": cores[1] / cores[2],
        "The same for a bare arithmetic loop": 2 * cores[-1] / cores[-2],
    }


def time_to_accuracy(name):
    """Errors are root mean squares over five seeds. Both methods choose their own time step."""
    paper, default = Case(name), Case(name, {"fit": {}})
    paper.problem = example_problem(name, {"fit.iterations": PAPER_ITERATIONS[name]})
    default.problem = example_problem(name, {"fit": {}})

    def error(case, **settings):
        return np.sqrt(
            np.mean(
                [
                    ((case.search(seed=seed, **settings)() - case.point) ** 2).sum()
                    for seed in range(5)
                ]
            )
        )

    goal = error(paper)
    particles = next(
        2**power for power in range(8, 20) if error(default, particles=2**power) <= goal
    )
    times = interleaved(
        {"paper": paper.search(), "default": default.search(particles=particles)}, rounds=3
    )
    return {
        "Algorithm 1's error": goal,
        "Time to that error: default method (ms)": 1e3 * times["default"],
        "Time to that error: Algorithm 1 / default method": times["paper"] / times["default"],
    }


def network():
    from tests.benchmarks import peer_jax

    case = Case("neural_latent")
    shapes = case.experiment.population.network.shapes
    pieces = np.split(case.point, np.cumsum([rows * columns for rows, columns in shapes])[:-1])
    layers = [piece.reshape(shape) for piece, shape in zip(pieces, shapes)]
    gradient = peer_jax.network_gradient(case.segments, case.targets.values)

    def own():
        return case.ensemble.gradient(
            case.point, case.batch(256), Resolution(DT), case.targets, NAIVE
        )[1]

    theirs = np.concatenate(
        [np.ravel(layer) for layer in peer_jax.jax.jit(gradient)(layers, case.draws(256))]
    )
    assert distance([theirs], [own()]) < 1e-10
    ways = {
        f"JAX network on {n}": peer_jax.sampled(gradient, layers, 2, 256, n)
        for n in {1, peer_jax.CORES}
    }
    peak, peak_operations = peak_job(threads.available())
    times = interleaved({"own": own, "JAX": fastest(ways)[0], "peak": peak}, rounds=15)
    at_peak = 256 * case.network_operations_per_path() / peak_operations * times["peak"]
    return {
        "Neural gradient: charsens (ms)": 1e3 * times["own"],
        "Neural gradient: JAX / charsens": times["JAX"] / times["own"],
        "Neural gradient: share of peak floating-point rate (%)": 100 * at_peak / times["own"],
        "Neural gradient: JAX / the same operations at peak": times["JAX"] / at_peak,
    }


def noise():
    from tests.benchmarks import noise

    return {
        f"{name}: {label}": value
        for name in noise.MODELS
        for label, value in noise.against_peers(name).items()
    }


def processes():
    commands = {
        "help": ["-m", "charsens", "--help"],
        "imports": ["-c", "import typer, rich.console"],
    }
    times = interleaved({name: partial(process, arguments) for name, arguments in commands.items()})
    return {"`charsens --help` / importing Typer and Rich": times["help"] / times["imports"]}


BY_MODEL = (against_peers, against_heyoka, iteration, against_itself, time_to_accuracy)


def measure(only):
    by_model, overall = {}, {}
    with threads.single_threaded_blas():
        for part in (part for part in BY_MODEL if not only or part.__name__ in only):
            for name in MODELS:
                print(f"{part.__name__}: {name}", file=sys.stderr, flush=True)
                for label, value in part(name).items():
                    by_model.setdefault(label, []).append(float(value))
        for part in (
            part for part in (network, noise, processes) if not only or part.__name__ in only
        ):
            overall |= part()
    return by_model, overall


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="the parts to run, by function name; all if none")
    parser.add_argument(
        "--no-avx2", action="store_true", help="on AVX-512, skip the second pass limited to AVX2"
    )
    parser.add_argument("--json", action="store_true", help="print one pass's raw results")
    parser.add_argument("--quick", action="store_true", help="a few rows, in about three minutes")
    options = parser.parse_args()
    if options.quick:
        options.only = options.only or ["network", *(part.__name__ for part in whole_fits.PARTS)]
    passes = {"As the machine allows": measure(options.only)}
    if options.json:
        return print(json.dumps(*passes.values()))
    if register_doubles() > 4 and not (options.no_avx2 or options.quick):
        output = process(["-m", "tests.benchmarks.speed", "--json", *options.only], AVX2)[1]
        passes["charsens limited to AVX2"] = json.loads(output.splitlines()[-1])
    print(
        f"{hardware()}; "
        + ", ".join(
            f"{name} {version(name)}" for name in ("numba", "jax", "diffrax", "heyoka", "numpy")
        )
    )
    for title, by_model in ((title, own[0]) for title, own in passes.items() if own[0]):
        print(
            "\n"
            + markdown([title, *MODELS], ([label, *values] for label, values in by_model.items()))
        )
    overall = [results for _, results in passes.values()]
    if rows := [[label, *(results[label] for results in overall)] for label in overall[0]]:
        print("\n" + markdown(["", *passes], rows))
    for part in (
        large.networks,
        *((large.published, large.first_fits) if large.FOLDER.is_dir() else ()),
    ):
        if not options.only or part.__name__ in options.only:
            print("\n" + part(), flush=True)
    for part in whole_fits.PARTS:
        if not options.only or part.__name__ in options.only:
            print("\n" + part(options.quick), flush=True)
    return None


if __name__ == "__main__":
    main()
