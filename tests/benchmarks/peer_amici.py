"""The published models' moments and Jacobian by AMICI with forward sensitivities, beside
charsens's.
"""

import logging
import sys
from functools import partial
from pathlib import Path

import numpy as np

import charsens
from charsens.ensembles.batch import Batch, first_resolution
from charsens.expressions.graph import evaluate
from charsens.objective.reading import build_problem
from charsens.results.targets import blank_targets
from charsens.results.trace import Resolution
from charsens.runtime import threads
from charsens.solver.lanes import Stage
from charsens.solver.program import Assembly, Options, is_worth_a_loop, routine_name
from tests.benchmarks.own import operations, peak_job
from tests.benchmarks.timing import interleaved, seconds
from tests.helpers import ROOT

PUBLISHED = ("boehm", "raia", "bachmann")
FOLDER = ROOT.parent / "shared/data/sbml"
_BUILT = Path(sys.prefix) / "amici-models"
_CHECKED, _TIMED, _ERRORS = 8, 256, (1e-4, 1e-6)


def compiled(name):
    from amici import import_model_module
    from amici.importers.sbml import SbmlImporter

    if not list((_BUILT / name).rglob("*.so")):
        importer = SbmlImporter(str(FOLDER / f"{name}.xml"))
        importer.sbml2amici(
            name, _BUILT / name, observation_model=[], compute_conservation_laws=False
        )
    return import_model_module(name, _BUILT / name).get_model()


class Contest:
    """Each side gives the states' means, and their derivatives by the logarithms of the
    parameters.
    """

    def __init__(self, name):
        self.problem = build_problem(charsens.load(FOLDER / f"{name}.toml"))
        self.ensemble, self.point = self.problem.ensemble(), self.problem.parameters.truth
        self.targets, self.model = blank_targets(self.problem.experiment), compiled(name)

    def moments(self, particles, tolerance):
        resolution = Resolution(first_resolution(self.problem.experiment).dt, tolerance)
        return self.ensemble.moments(self.point, Batch(particles, 0), resolution, self.targets)

    def own(self, particles, tolerance):
        found = self.moments(particles, tolerance)
        return found.mean, found.jacobian * self.point

    def operations_per_path(self, tolerance):
        population = self.problem.experiment.population
        options = Options("pathwise", "stiff", looped=is_worth_a_loop(population))
        routines, _ = Assembly(population, self.ensemble.features_of_state, [], options).build(None)
        return (
            operations(routines[routine_name(0, Stage.ADAPTIVE)])
            * self.moments(_TIMED, tolerance).statistics.adaptive_steps.sum()
        )

    def peer(self, particles, relative, absolute):
        """A job. Setting the particles up is left out of it."""
        from amici.sim import sundials

        experiment = self.problem.experiment
        model = self.model
        names = self.problem.parameters.names
        population, ids = experiment.population, list(model.get_free_parameter_ids())
        assert (
            list(model.get_state_ids())
            == list(population.states)
            == list(experiment.features.names)
        )
        inputs = experiment.inputs(self.ensemble.individuals(self.point, Batch(particles, 0)), 0)
        model.set_parameter_scale(sundials.ParameterScaling.none)
        model.set_free_parameter_by_id({key: float(inputs[key]) for key in ids if key in inputs})
        scales = [
            sundials.ParameterScaling.ln if key in names else sundials.ParameterScaling.none
            for key in ids
        ]
        values = [
            np.log(value) if key in names else value
            for key, value in zip(ids, model.get_free_parameters())
        ]
        model.set_parameter_scale(
            sundials.parameter_scaling_from_int_vector(list(map(int, scales)))
        )
        model.set_free_parameters(values)
        model.set_parameter_list(list(map(ids.index, names)))
        model.set_timepoints(experiment.times)
        solver = model.create_solver()
        solver.set_sensitivity_method(sundials.SensitivityMethod.forward)
        solver.set_sensitivity_order(sundials.SensitivityOrder.first)
        solver.set_relative_tolerance(relative)
        solver.set_absolute_tolerance(absolute)
        solver.set_max_steps(10**5)
        cells = []
        for start in np.array(np.broadcast_arrays(*evaluate(population.initial, inputs))).T:
            cells.append(cell := sundials.ExpData(model))
            cell.x0, cell.sx0 = start.tolist(), [0.0] * (len(start) * len(names))

        def job():
            results = sundials.run_simulations(
                model, solver, cells, num_threads=threads.available()
            )
            return np.mean([r.x for r in results], axis=0), np.mean(
                [r.sx for r in results], axis=0
            ).swapaxes(1, 2)

        return job


def error(found, exact):
    """The largest, against each state's largest mean."""
    sizes = np.abs(exact[0]).max(axis=0) + 1e-300
    return max(
        (np.abs(found[0] - exact[0]) / sizes).max(),
        (np.abs(found[1] - exact[1]) / sizes[:, None]).max(),
    )


def against_amici(name):
    """Each side takes its fastest tolerances that are within the error, on the same particles."""
    from amici.sim.sundials import compiled_with_openmp

    assert compiled_with_openmp()
    logging.disable(logging.ERROR)  # a tolerance at which it fails is passed over
    contest, rows = Contest(name), {}
    exact = contest.own(_CHECKED, 1e-7)

    def enough(most, absolute):
        for relative in 10 ** -np.arange(2, 10, 0.5):
            found = error((job := contest.peer(_CHECKED, relative, absolute))(), exact)
            if found <= most:
                yield seconds(job), (float(relative), absolute)
            if not found > most:
                return

    for most in _ERRORS:
        tolerance = next(
            t for t in 10 ** -np.arange(1, 8, 0.5) if error(contest.own(_CHECKED, t), exact) <= most
        )
        _, best = min(
            found
            for absolute in (1e-3, 1e-6, 1e-9, 1e-12, 1e-15)
            for found in enough(most, absolute)
        )
        print(
            f"  at {most:g}: charsens's tolerance {tolerance:.2g}, AMICI's {best}", file=sys.stderr
        )
        jobs = {"own": partial(contest.own, _TIMED, tolerance), "peer": contest.peer(_TIMED, *best)}
        jobs["peak"], peak_operations = peak_job(threads.available())
        times = interleaved(jobs, 3)
        at_peak = _TIMED * contest.operations_per_path(tolerance) / peak_operations * times["peak"]
        rows[f"At error {most:g}: charsens (µs a particle)"] = 1e6 * times["own"] / _TIMED
        rows[f"At error {most:g}: AMICI / charsens"] = times["peer"] / times["own"]
        rows[f"At error {most:g}: AMICI / the same operations at peak"] = times["peer"] / at_peak
    return rows
