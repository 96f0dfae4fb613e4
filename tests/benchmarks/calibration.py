"""`make calibration`: simulation-based calibration of `sample`.

Each trial draws a truth from the priors, and rows from that. If the posterior is right, the share
of its draws below the truth is uniform over the trials. Kolmogorov's test is applied to that share,
which shows a bias, and to its distance from ½, which shows a wrong width.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from scipy import stats

import charsens
from tests.benchmarks import consequences, growth
from tests.benchmarks.timing import markdown
from tests.helpers import spec_from

FALSE_ALARMS = 0.01  # for each model, shared among its tests
_CENTRES, _WIDTHS = np.array([10, 2, 0, -0.7, 0.8]), np.array([2, 1, 0.5, 0.5, 0.1])


def growing(generator):
    truth = generator.normal(_CENTRES, _WIDTHS)
    truth = np.where(growth.LOGARITHMIC, np.exp(truth), truth)
    return charsens.load(growth.tables(_CENTRES, _WIDTHS)), growth.rows(generator, 15, truth), truth


def mixed(generator):
    priors = {"w": "uniform(0.1, 0.9)", "k": "lognormal(0, 0.3)", "s": "lognormal(-1.3, 0.3)"}
    spec = spec_from(
        consequences.MIXTURE, {"parameters": {n: {"prior": p} for n, p in priors.items()}}
    )
    truth = [generator.uniform(0.1, 0.9), *generator.lognormal([0, -1.3], 0.3)]
    rows = consequences.mixed_rows(generator, *truth, rows=100)
    return spec, {name: rows[name] for name in ("time", "x")}, truth


def counted_thrice(generator):
    spec, rows, truth = growing(generator)
    rows = {name: own.repeat(3) for name, own in rows.items()}
    return spec.changed({"fit.discrepancy": "none"}), rows, truth


MODELS = {
    "Growth, 15 rows in a snapshot": growing,
    "A mixture, 100 rows in a snapshot": mixed,
    "Wrong: growth with each row thrice": counted_thrice,
}


def ranks(model, seed):
    spec, rows, truth = model(np.random.default_rng([31, seed]))
    run = charsens.fit(spec.changed({"fit.seed": seed}), rows, store=False, threads=1)
    draws = charsens.sample(run, ess=200, threads=1).columns
    return [np.mean(own < value) for own, value in zip(draws.values(), truth)]


def judged(shares):
    """The least p-value times the number of tests, and the coverage of each parameter."""
    columns = np.array(shares).T
    tests = [stats.kstest(own, "uniform").pvalue for own in (*columns, *np.abs(2 * columns - 1))]
    return min(len(tests) * min(tests), 1.0), (np.abs(columns - 0.5) < 0.475).mean(axis=1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=300)
    parser.add_argument("--first-seed", type=int, default=0)
    options, rows, missed = parser.parse_args(), [], []
    for name, model in MODELS.items():
        count = options.trials // (5 if (wrong := "Wrong" in name) else 1)
        with ProcessPoolExecutor() as pool:
            seeds = range(options.first_seed, options.first_seed + count)
            chance, coverage = judged(list(pool.map(partial(ranks, model), seeds)))
        rows.append([name, count, chance, f"{coverage.min():.1%} to {coverage.max():.1%}"])
        missed += [name] * bool((chance < FALSE_ALARMS) != wrong)
    print(markdown(["Model", "Trials", "Adjusted p", "Coverage of the 95% intervals"], rows))
    raise SystemExit(f"Outside their targets: {'; '.join(missed)}." if missed else 0)


if __name__ == "__main__":
    main()
