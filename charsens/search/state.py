"""What all optimisers share: their settings, their task, and a state that can be saved at any
point.
"""

from dataclasses import dataclass, field, replace
from typing import Annotated, Any, cast

import numpy as np

from charsens.arrays import Array
from charsens.ensembles.ensemble import Ensemble
from charsens.objective.moment_matching import Discretisation, MomentMatching
from charsens.objective.problem import Problem
from charsens.objective.protocol import Objective
from charsens.results.targets import Targets
from charsens.results.trace import History, Resolution
from charsens.results.views import Shown
from charsens.spec.priors import Priors
from charsens.spec.settings import Settings

# Of its typical size: a parameter that ends nearer to 0 than this may be there by chance.
_LEAST_SIZE = 1e-3


@dataclass(frozen=True)
class Task:
    """An objective with its priors, to be lowered within bounds."""

    objective: Objective[Any]
    lower: Array
    upper: Array
    typical: Array  # the size of each parameter, against which steps are measured
    logarithmic: Array  # whether its steps are factors instead
    priors: Priors
    iterations: int
    stochastic: bool = False  # whether Algorithm 1 is the method, which needs moments to match
    flexible: bool = False  # free weights can go on fitting the data's noise without end
    least_gain: float = 0.0  # of the loss, that is worth a step

    @classmethod
    def of(
        cls, problem: Problem, ensemble: Ensemble | None = None, reweighs: bool = False
    ) -> "Task":
        parameters = problem.parameters
        # A reaction at the rate 0 never happens, so no path could say that it should.
        rates = (parameters.lower == 0) & (parameters.start > 0) & ~problem.beliefs.linear
        rates &= bool(problem.experiment.population.jumps) and not problem.settings.stochastic
        return cls(
            MomentMatching(problem, ensemble or problem.ensemble(), reweighs),
            parameters.lower,
            parameters.upper,
            parameters.typical,
            problem.beliefs.logarithmic | rates,
            problem.beliefs.priors,
            problem.settings.iterations,
            problem.settings.stochastic,
            flexible=bool(problem.data and parameters.weights),
        )

    def near(self, point: Array) -> "Task":
        """For a descent that begins at an optimum, whose sizes say more than the spec's guesses."""
        return replace(self, typical=np.clip(np.abs(point), _LEAST_SIZE * self.typical, None))

    @property
    def moments(self) -> MomentMatching:
        assert isinstance(self.objective, MomentMatching)
        return self.objective

    @property
    def ensemble(self) -> Ensemble:
        return self.moments.ensemble

    @property
    def settings(self) -> Settings:
        return self.moments.problem.settings


@dataclass(frozen=True)
class GaussNewtonState:
    """What Gauss–Newton carries from step to step."""

    level: int
    entered: int  # the iteration at which the level began
    radius: float
    growing: bool
    vetted: Array  # for each parameter, whether it has been tested for having an effect
    held: Array  # and whether it failed that test
    checked: Array  # where the tolerance was last checked
    blocked: bool = False  # whether the last trial could not be solved
    idle: int = 0  # steps in a row that gained nothing worth having
    tolerance: float = 0.0
    # In chaos, the length of the noise that any step draws afresh in the residual.
    roughness: Annotated[float, Shown.NEWER] = 0.0
    # Of the moments, and then of any priors.
    residual: Array = field(default_factory=lambda: np.zeros(0))
    jacobian: Array = field(default_factory=lambda: np.zeros((0, 0)))


@dataclass(frozen=True)
class StochasticState:
    """What stochastic descent carries."""

    optimiser: Array
    tail: Array  # the last iterates, to be averaged
    milestone: int  # the iteration at which the tolerance is next chosen
    # What the last pilot has learned, for each solve of an iteration. None if the next needs one.
    first_steps: Annotated[Array | None, Shown.IF_SET] = None


@dataclass(frozen=True)
class Search:
    """Everything that the next step depends on."""

    parameters: Array
    approximation: Any  # the objective's own
    history: History
    status: str = "running"  # then "converged", "finished" or "not-converged"
    iteration: int = 0
    solves: int = 0
    memory: GaussNewtonState | StochasticState | None = None  # the optimiser's own

    @classmethod
    def at(cls, parameters: Array, approximation: Any = None) -> "Search":
        return cls(np.array(parameters, float), approximation, History.empty(len(parameters)))

    @classmethod
    def begin(cls, task: Task, parameters: Array, targets: Targets) -> "Search":
        """For moments that are to match these targets."""
        return cls.at(parameters, task.moments.begin(targets))

    @property
    def targets(self) -> Targets:
        return cast(Discretisation, self.approximation).targets

    @property
    def resolution(self) -> Resolution:
        return cast(Discretisation, self.approximation).resolution

    def with_targets(self, targets: Targets) -> "Search":
        return replace(self, approximation=Discretisation(targets, self.resolution))

    def with_resolution(self, resolution: Resolution) -> "Search":
        return replace(self, approximation=Discretisation(self.targets, resolution))

    @property
    def loss(self) -> float:
        return float(self.history.loss[-1])

    @property
    def origin(self) -> Array:
        return np.asarray(self.history.parameters[0]) if len(self.history.loss) else self.parameters

    @property
    def estimate(self) -> Array:
        """The mean of the last iterates if they are being averaged, or else the last."""
        if isinstance(self.memory, StochasticState) and len(self.memory.tail):
            return np.asarray(self.memory.tail.mean(axis=0))
        return self.parameters

    @property
    def gauss_newton(self) -> GaussNewtonState:
        assert isinstance(self.memory, GaussNewtonState)
        return self.memory

    @property
    def stochastic(self) -> StochasticState:
        assert isinstance(self.memory, StochasticState)
        return self.memory
