"""charsens's side of the benchmarks, always through the objects that a fit uses."""

import ctypes
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from charsens.compiler import vector_math
from charsens.compiler.columns import by_column
from charsens.compiler.emit import PASSES, Buffer, Routine, slot
from charsens.compiler.jit import compile_routines, register_doubles
from charsens.ensembles.batch import Batch
from charsens.ensembles.choice import ensemble_for
from charsens.ensembles.schedule import with_steps
from charsens.expressions.graph import apply, less, moved_by
from charsens.models.population import draw_symbol
from charsens.objective.targets import first_targets
from charsens.results.trace import Resolution
from charsens.runtime import threads
from charsens.search.optimisers import run_to_end
from charsens.search.state import Search, Task
from charsens.solver.lanes import Stage
from charsens.solver.program import Assembly, Options, routine_name
from charsens.solver.segments import Segment
from tests.helpers import example_problem

DT = 0.05


class Case:
    def __init__(self, name, changes=None):
        self.problem = example_problem(name, {"solver.dt": DT, **(changes or {})})
        self.experiment, self.point = self.problem.experiment, self.problem.parameters.best_known
        self.targets = first_targets(self.problem)[0]
        self.ensemble = ensemble_for(self.experiment)
        self.segments = [
            (int(row[Segment.STEPS]), float(row[Segment.STEP]))
            for row in with_steps(self.ensemble.timeline, Resolution(DT)).segments
        ]

    def steps(self, dt):
        return with_steps(self.ensemble.timeline, Resolution(dt)).segments[:, Segment.STEPS].sum()

    def batch(self, particles):
        return Batch(particles, 0, sobol=False)

    def draws(self, particles):
        """The standard normal draws behind `batch`, so that a peer can solve the same particles."""
        individuals = self.ensemble.individuals(self.point, self.batch(particles))
        draws = range(len(self.experiment.population.draws))
        return np.array([individuals[draw_symbol(index).payload] for index in draws])

    def moments(self, particles, dt=DT, sensitivity="pathwise", width=None, cores=None):
        ensemble = ensemble_for(self.experiment, sensitivity)
        ensemble.width = width

        def job():
            with threads.limited(cores):
                found = ensemble.moments(
                    self.point, self.batch(particles), Resolution(dt), self.targets
                )
            return found.mean, found.jacobian

        return job

    def search(self, **settings):
        """A job that runs the optimiser from the start, and returns where it ends."""
        task = Task.of(self.problem.with_settings(**settings))
        return lambda: (
            run_to_end(
                task, Search.begin(task, self.problem.parameters.start, self.targets)
            ).estimate
        )

    def operations_per_path(self):
        """Floating-point operations in the RK4 steps that depend on the particle."""
        routines, _ = Assembly(
            self.experiment.population, self.ensemble.features_of_state, [], Options("pathwise")
        ).build(None)
        return operations(routines[routine_name(0, Stage.FIXED)]) * self.steps(DT)

    def network_operations_per_path(self):
        """A product with each weight forward and two back, and each hidden unit's tanh and its
        slope.
        """
        sizes, unit = self.experiment.population.network.sizes, slot(Buffer.WORK, 0)
        each = 6 * len(self.point) + (operations(Routine({unit: apply("tanh", unit)})) + 3) * sum(
            sizes[1:-1]
        )
        return 4 * each * self.steps(DT)


def operations(routine):
    """The floating-point operations of one pass that depend on what the routine changes."""
    outputs = vector_math.expand(list(routine.assignments.values()))
    varying = moved_by(
        outputs, [target for target, value in routine.assignments.items() if value is not target]
    )
    looped = by_column(outputs)
    counted = (value for value in varying if value.op in ("add", "sub", "mul", "div", "sqrt"))
    return sum(routine.columns if value in looped else 1 for value in counted)


def peak_job(cores, passes=10**7):
    """Independent chains of fused multiply-adds on so many cores.

    Returns the job and its operation count.
    """
    chains, width = ([slot(Buffer.WORK, index) for index in range(12)], register_doubles())
    routine = Routine(
        {chain: chain * 0.5 + 1.0 for chain in chains}, less(PASSES, passes - 1), width
    )
    address = compile_routines(("peak", passes), lambda: ({"peak": routine}, None)).addresses[
        "peak"
    ]
    function, pool = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(address), ThreadPoolExecutor(cores)
    areas = [np.ones(len(chains) * width) for _ in range(cores)]
    return lambda: list(pool.map(lambda area: function(area.ctypes.data), areas)), 2 * len(
        chains
    ) * width * passes * cores
