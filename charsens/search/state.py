"""What all optimisers share: their settings, their task, and a state that can be saved at any point."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from charsens.arrays import Array, Record
from charsens.ensembles.batch import Resolution, Stream, first_resolution
from charsens.ensembles.ensemble import Ensemble
from charsens.objective.problem import Problem
from charsens.results.targets import Targets
from charsens.spec.settings import Settings

# Past this many stored numbers the history is thinned, which bounds the cost of a checkpoint.
_HISTORY_NUMBERS = 2_000_000
_ALWAYS_KEPT = 64


@dataclass(frozen=True)
class Task:
    ensemble: Ensemble
    settings: Settings
    lower: Array
    upper: Array
    typical: Array  # the size of each parameter, against which steps are measured
    # New targets, weighted with the help of the model at these parameters.
    reweigh: Callable[[Array, Resolution], Targets] | None = None
    stream: int = Stream.FIT

    @classmethod
    def of(cls, problem: Problem, ensemble: Ensemble | None = None) -> "Task":
        parameters = problem.parameters
        return cls(
            ensemble or problem.ensemble(), problem.settings, parameters.lower, parameters.upper, parameters.typical
        )


@dataclass(frozen=True)
class History:
    iteration: Array
    parameters: Array
    loss: Array
    gradient: Array
    particles: Array

    @classmethod
    def empty(cls, count: int) -> "History":
        whole = np.zeros(0, np.int64)
        return cls(whole, np.zeros((0, count)), np.zeros(0), np.zeros((0, count)), whole)

    def extended(self, first: int, parameters: Array, loss: Array, gradient: Array, particles: int) -> "History":
        """With rows for the iterations from `first` on. What is kept depends on the last iteration alone."""
        new = (first + np.arange(len(loss)), parameters, loss, gradient, np.full(len(loss), particles))
        columns = [np.concatenate(pair) for pair in zip(vars(self).values(), new)]
        numbers = (first + len(loss)) * (2 * parameters.shape[1] + 3)
        if numbers > _HISTORY_NUMBERS:
            stride = 1 << (numbers // _HISTORY_NUMBERS).bit_length()
            kept = (columns[0] % stride == 0) | (columns[0] < _ALWAYS_KEPT)
            columns = [column[kept] for column in columns]
        return History(*columns)


@dataclass(frozen=True)
class Search:
    """Everything that the next step depends on."""

    parameters: Array
    targets: Targets
    resolution: Resolution
    history: History
    status: str = "running"  # then "converged", "finished" or "not-converged"
    iteration: int = 0
    solves: int = 0
    memory: Record = field(default_factory=dict)  # the optimiser's own

    @classmethod
    def begin(cls, task: Task, parameters: Array, targets: Targets) -> "Search":
        resolution = first_resolution(task.ensemble.experiment)
        return cls(np.array(parameters, float), targets, resolution, History.empty(len(parameters)))

    @property
    def estimate(self) -> Array:
        """The mean of the last iterates if they are being averaged, or else the last."""
        tail = self.memory.get("tail")
        return self.parameters if tail is None or not len(tail) else np.asarray(tail.mean(axis=0))
