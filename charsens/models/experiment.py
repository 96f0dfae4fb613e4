"""What is solved and when it is looked at: all that a set of moments depends on but the
parameters.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from charsens.arrays import Array
from charsens.expressions.references import TIME_NAME
from charsens.expressions.tables import Table
from charsens.features.feature_set import SIZE, Features
from charsens.models.population import Population, draw_symbol
from charsens.models.strata import component_name
from charsens.models.weighting import tilt_names


@dataclass(frozen=True, eq=False)
class Windows:
    """Snapshots whose rows each have a time of their own.

    A moment is then the mean over those times.
    """

    times: Array  # the distinct ones of each snapshot in turn
    starts: Array  # where each snapshot's begin
    shares: Array  # times × features: of the snapshot's rows that have the feature

    @property
    def snapshots(self) -> Array:
        """To which each time belongs."""
        return np.repeat(np.arange(len(self.starts)), np.diff(self.starts, append=len(self.times)))


@dataclass(frozen=True, eq=False)
class Experiment:
    population: Population
    features: Features
    start_time: float
    times: Array  # of each snapshot, in order
    known: Array  # snapshots × the population's known values
    sample: Array  # rows × the population's sampled states
    method: str = "auto"
    dt: float | None = None  # as the spec fixes them, if it does
    tolerance: float | None = None
    windows: Windows | None = None  # with these, `times` are the means of the rows' times
    whole_span: float = 0.0  # of the experiment that this is another view of
    # If it is given, solves leave here the last point at which each table had no value.
    misses: dict[Table, Array] | None = None

    @property
    def span(self) -> float:
        return float(self.times.max() - self.start_time) or 1.0

    @property
    def longest_span(self) -> float:
        return max(self.span, self.whole_span)

    @cached_property
    def observed(self) -> list[str]:
        return self.features.reads(list(self.population.observables))

    @property
    def measured(self) -> list[str]:
        """With the size of its snapshot, where that is data too."""
        return [*self.observed, *[SIZE] * self.features.sized]

    @property
    def columns(self) -> list[str]:
        """What a row of data, or of a sample from the model, holds."""
        return [*self.measured, *[TIME_NAME] * bool(self.windows)]

    def at(self, times: Array, known: Array) -> "Experiment":
        """The same population, looked at in other snapshots."""
        return replace(self, times=times, known=known, windows=None, whole_span=self.longest_span)

    def earliest(self, count: int) -> "Experiment":
        """With only so many of the snapshots."""
        windows = self.windows
        if windows and count < len(windows.starts):
            end = windows.starts[count]
            windows = Windows(windows.times[:end], windows.starts[:count], windows.shares[:end])
        return replace(
            self,
            times=self.times[:count],
            known=self.known[:count],
            windows=windows,
            whole_span=self.longest_span,
        )

    def count_before(self, time: float | None) -> int:
        """Of the snapshots. None stands for never."""
        return len(self.times) if time is None else int(np.searchsorted(self.times, time))

    def instants(self) -> "Experiment":
        """With a snapshot for every time at which the population is looked at."""
        return (
            self.at(self.windows.times, self.known[self.windows.snapshots])
            if self.windows
            else self
        )

    @property
    def fixed_step(self) -> bool:
        """Whether the spec asks for plain RK4, whose error is checked afterwards and not
        controlled.
        """
        return self.method == "rk4" and self.dt is not None

    def unconstrained(self) -> "Experiment":
        """The same, solved in whatever way is accurate."""
        method = self.method if self.method in ("stiff", "fsp", "ssa") else "auto"
        return replace(self, method=method, dt=None, tolerance=None)

    @property
    def lists_states(self) -> bool:
        """Whether its master equation is solved, with no particles."""
        return self.method == "fsp"

    @property
    def simulates_jumps(self) -> bool:
        return bool(self.population.jumps) and not self.lists_states

    def ensemble_size(self, wanted: int) -> int:
        """The nearest size at which every row of an initial sample weighs the same."""
        rows = max(len(self.sample), 1)
        return rows * -(-wanted // rows) if self.population.is_random else rows

    def at_most(self, wanted: int) -> int:
        """So many particles, or fewer if an initial sample's rows are all that differ."""
        return min(wanted, self.ensemble_size(wanted))

    def stratified(self) -> "Experiment":
        """As the solver sees it, with a snapshot for each combination of components."""
        if not (strata := self.population.strata):
            return self
        count = len(strata.components)
        known = np.hstack(
            [self.known.repeat(count, axis=0), np.tile(strata.components, (len(self.times), 1))]
        )
        return replace(
            self.at(self.times.repeat(count), known), population=self.population.for_solver
        )

    def everywhere(self, parameters: Array) -> dict[str, Any]:
        """The parameters and the known values, as arrays over the snapshots where they vary."""
        population = self.population
        inputs = population.parameter_inputs(parameters) | dict(zip(population.known, self.known.T))
        return population.strata.with_levels(inputs) if population.strata else inputs

    def inputs(self, individuals: dict[str, Any], snapshot: int) -> dict[str, Any]:
        """All that an expression can read but the states, from the parameters and the draws."""
        inputs, strata = individuals | self.snapshot_inputs(snapshot), self.population.strata
        for index in self.population.tilted:
            name, (shift, scale) = draw_symbol(index).payload, tilt_names(index)
            inputs[name] = inputs[shift] + inputs[scale] * inputs[name]
        if not strata:
            return inputs
        inputs = strata.with_levels(inputs)
        components = (
            mixture.values[0] + 1.0 * position
            for mixture, position in zip(strata.mixtures, strata.drawn(inputs))
        )
        return inputs | {component_name(index): values for index, values in enumerate(components)}

    def snapshot_inputs(self, snapshot: int | slice) -> dict[str, Any]:
        return {
            TIME_NAME: self.times[snapshot],
            **dict(zip(self.population.known, self.known[snapshot].T)),
        }
