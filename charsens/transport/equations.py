"""A spec's own equations as the field of a flow."""

from collections.abc import Callable

import numpy as np

from charsens.arrays import Array
from charsens.ensembles.formula import Formula
from charsens.ensembles.network_fields import FieldWithTerms
from charsens.errors import InputError
from charsens.expressions.graph import ZERO, symbol, symbols_in
from charsens.expressions.references import TIME, TIME_NAME
from charsens.features.feature_set import tabulate
from charsens.results.flow import Form
from charsens.spec.compatibility import jumps_with
from charsens.spec.flow import WITH_EQUATIONS, states_of
from charsens.spec.parameters import build_parameters
from charsens.spec.population import build_population
from charsens.spec.schema import Document, Fit, Solver
from charsens.spec.scope import known_parameters
from charsens.transport.field import Back, Field
from charsens.transport.series import Series


class EquationField(Field):
    """Its point is the spec's parameters, each over its typical size."""

    def __init__(self, document: Document, series: Series) -> None:
        ordinary = document.model_copy(
            update={
                "initial": dict.fromkeys(states_of(document), "0"),
                "fit": Fit(seed=document.fit.seed),
                "solver": Solver(networks="layers"),
            }
        )
        population, spreads = build_population(ordinary, (), {})
        self.parameters = build_parameters(ordinary, population, spreads)
        if not self.parameters.names:
            raise InputError(
                "parameters: nothing is fitted. Write one as a table, such as k = { start = 1.0 }."
            )
        moving = [*population.state_symbols, TIME, *map(symbol, population.named)]
        if jumps_with(population.rates, moving):
            raise InputError(
                f"An equation that jumps cannot be combined with {WITH_EQUATIONS}: all its paths "
                "take the same steps. Write a steep sigmoid() instead."
            )
        levels = dict.fromkeys(population.state_symbols, ZERO)
        for column in population.noise.columns if population.noise else ():
            varying = {*population.states, TIME_NAME}.intersection(symbols_in(column.values()))
            if varying or len(column) > 1 or levels[next(iter(column))] is not ZERO:
                raise InputError(
                    f"model.noise: {WITH_EQUATIONS} takes one constant noise of its own for each "
                    "state. Fit the logarithms with [data.derive], or fit by moments."
                )
            levels |= column
        # The sign of a noise level means nothing.
        unsigned = [symbol(name) in levels.values() for name in population.named]
        own, named = self.parameters, slice(len(unsigned))
        own.lower[named] = np.where(
            unsigned & (own.start[named] >= 0), np.maximum(own.lower[named], 0), own.lower[named]
        )
        self.form = Form([], TIME_NAME in symbols_in(population.rates), 0.0, equations=True)
        self._population, self._series = population, series
        self._known = known_parameters(document)
        self._field = FieldWithTerms(population)
        self._levels = Formula(list(levels.values()), population)

    def start(self, seed: int) -> Array:
        return self.parameters.start / self.parameters.typical

    @property
    def bounds(self) -> tuple[Array, Array]:
        typical = self.parameters.typical
        return self.parameters.lower / typical, self.parameters.upper / typical

    def within_bounds(self, point: Array) -> Array:
        return np.clip(point, *self.bounds)

    def clock(self, times: Array) -> Array:
        return times / self._series.gap

    def rates(self, point: Array, states: Array, clock: Array) -> tuple[Array, Back]:
        series, values = self._series, point * self.parameters.typical
        inputs = self._known | self._population.parameter_inputs(values)
        inputs |= {TIME_NAME: clock * series.gap}
        rates, pull = self._field.rates(values, series.measured(states), inputs)

        def back(adjoint: Array, gradient: Array) -> Array:
            own = np.zeros((1, len(point)))
            earlier = pull((adjoint * series.gap / series.unit)[None], own)[0]
            gradient += own[0] * self.parameters.typical
            return np.asarray(earlier * series.unit)

        return rates * series.gap / series.unit, back

    def noise(self, point: Array) -> tuple[Array, Callable[[Array], Array]]:
        typical, factor = self.parameters.typical, np.sqrt(self._series.gap) / self._series.unit
        inputs = self._known | self._population.parameter_inputs(point * typical)

        def back(adjoint: Array) -> Array:
            return np.asarray(self._levels.pull(inputs, (adjoint * factor)[None])[1][0] * typical)

        return tabulate(self._levels.values, inputs, 1) * factor, back
