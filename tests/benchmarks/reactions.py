"""`make bench-counts`: exact paths beside three simulators, and the likelihood beside SciPy.

Each tool has one core, and has compiled its model before it is timed.
"""

import tempfile
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np

import charsens
from charsens.ensembles.batch import Batch, first_resolution
from charsens.objective.reading import build_problem
from charsens.workers.session import session
from tests.benchmarks import peer_master_equation
from tests.benchmarks.timing import hardware, interleaved, markdown, process
from tests.counts import network
from tests.helpers import PROBLEMS, ROOT

# Mass action: reactants, products and a constant. Then the first counts, and the end.
BIRTHS = ([("", "X", 1000.0), ("X", "", 1.0)], {"X": 0}, 100.0)
# Vilar et al. 2002, PNAS 99, 5988.
CLOCK = (
    [
        ("Da A", "Dpa", 1.0),
        ("Dr A", "Dpr", 1.0),
        ("Dpa", "Da A", 50.0),
        ("Dpr", "Dr A", 100.0),
        ("Da", "Da Ma", 50.0),
        ("Dr", "Dr Mr", 0.01),
        ("Dpa", "Dpa Ma", 500.0),
        ("Dpr", "Dpr Mr", 50.0),
        ("Ma", "Ma A", 50.0),
        ("Mr", "Mr R", 5.0),
        ("A R", "C", 2.0),
        ("C", "R", 1.0),
        ("Ma", "", 10.0),
        ("Mr", "", 0.5),
        ("A", "", 1.0),
        ("R", "", 0.2),
    ],
    {"Da": 1, "Dr": 1} | dict.fromkeys(["Dpa", "Dpr", "Ma", "Mr", "A", "R", "C"], 0),
    50.0,
)
_RING = [f"X{index}" for index in range(25)]
RING = (
    [(one, _RING[index - 1], 1.0) for index, one in enumerate(_RING)]
    + [
        (f"{one} {_RING[i - 3]}", f"{_RING[i - 7]} {_RING[i - 11]}", 0.01)
        for i, one in enumerate(_RING)
    ],
    dict.fromkeys(_RING, 100),
    20.0,
)
PATHS, PEERS_PATHS = 256, 10


def by_charsens(reactions, first, end):
    """Also the mean number of reactions in a path, which a species of its own counts."""

    def paths(counted):
        written = {
            f"{' + '.join(used.split())} -> {' + '.join(made.split() + ['N'] * counted)}": "*".join(
                [repr(rate), *used.split()]
            )
            for used, made, rate in reactions
        }
        changes = {"data.times": [end], "features.of": list(first)[:1], "solver.method": "ssa"}
        problem = build_problem(
            network(written, first | ({"N": 0} if counted else {}), {}, changes)
        )
        where = (np.zeros(0), Batch(PATHS, 0), first_resolution(problem.experiment))
        ensemble, names = problem.ensemble(), problem.experiment.population.states
        return lambda: dict(zip(names, ensemble.states(*where)[0]))

    return paths(False), paths(True)()["N"].mean()


def by_rebop(reactions, first, end):
    import rebop

    model = rebop.Gillespie()
    for used, made, rate in reactions:
        model.add_reaction(rate, used.split(), made.split())

    def paths(**options):
        return [model.run(first, tmax=end, nb_steps=1, **options) for _ in range(PEERS_PATHS)]

    return [partial(paths, sparse=own) for own in (False, True)]


def _gillespy_model(reactions, first, end):
    import gillespy2

    model = gillespy2.Model()
    model.add_species([gillespy2.Species(name, count) for name, count in first.items()])
    for number, (used, made, rate) in enumerate(reactions):
        model.add_parameter(constant := gillespy2.Parameter(f"k{number}", rate))
        sides = (dict(Counter(side.split())) for side in (used, made))
        model.add_reaction(gillespy2.Reaction(f"r{number}", *sides, rate=constant))
    model.timespan([0, end])
    return model


def by_gillespy(*model):
    import gillespy2

    solver = gillespy2.SSACSolver(model=_gillespy_model(*model))
    return [partial(solver.run, number_of_trajectories=PEERS_PATHS)]


def by_roadrunner(reactions, first, end):
    import gillespy2
    import roadrunner

    with tempfile.TemporaryDirectory() as folder:
        file = str(Path(folder, "model.xml"))
        gillespy2.export_SBML(_gillespy_model(reactions, first, end), file)
        runner = roadrunner.RoadRunner(file)
    runner.integrator = "gillespie"
    runner.integrator.variable_step_size = False

    def paths():
        for _ in range(PEERS_PATHS):
            runner.reset()
            runner.simulate(0, end, 2)

    return [paths]


PEERS = {"rebop": by_rebop, "GillesPy2": by_gillespy, "libRoadRunner": by_roadrunner}


def simulations():
    rows = []
    for name, model in {"Births and deaths": BIRTHS, "A clock": CLOCK, "A ring": RING}.items():
        own, events = by_charsens(*model)
        jobs = {
            (peer, way): job for peer, make in PEERS.items() for way, job in enumerate(make(*model))
        }
        times = interleaved(jobs | {"charsens": own}, rounds=5)
        pace = PATHS * events / times.pop("charsens") / 1e6
        others = [
            PEERS_PATHS * events / min(t for (of, _), t in times.items() if of == peer) / 1e6
            for peer in PEERS
        ]
        rows.append([name, len(model[0]), *others, pace, pace / max(others)])
    return markdown(
        ["Million events a second", "Reactions", *PEERS, "charsens", "Over the best"], rows
    )


def yeast():
    """Against the time of a plain small fit. Each command has run once before."""
    if not (data := ROOT.parent / "shared" / "data" / "stl1" / "cells.csv").exists():
        return "The yeast counts are not in ../shared."
    fit = ["-m", "charsens", "fit"]
    commands = {
        "gompertz": [*fit, PROBLEMS / "gompertz.toml", "--set", "fit={}"],
        "stl1": [*fit, PROBLEMS / "stl1.toml", "--data", data],
    }
    with tempfile.TemporaryDirectory() as folder:
        jobs = {name: partial(process, own, folder=folder) for name, own in commands.items()}
        times = interleaved(jobs, rounds=3)
        found = charsens.open_run(next(Path(folder, "runs").glob("*stl1*"))).summary()
    row = [times["stl1"], times["stl1"] / times["gompertz"], f"{found['log_likelihood']:.1f}"]
    return markdown(["The yeast fit, in seconds", "Over gompertz", "Log-likelihood"], [row])


def main():
    print(hardware())
    with session(1):
        print(simulations(), peer_master_equation.table(), sep="\n\n", flush=True)
    print(f"\n{yeast()}")


if __name__ == "__main__":
    main()
