"""RK4 and its reverse pass for a field that is a network, or that calls some."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from charsens.arrays import Array
from charsens.ensembles.formula import Formula
from charsens.errors import ComputationError
from charsens.expressions.graph import ZERO, ordered, substitute, symbol
from charsens.expressions.references import TIME_NAME
from charsens.features.feature_set import tabulate
from charsens.models.network import CALL
from charsens.models.population import Population
from charsens.solver import layers, network
from charsens.solver.layers import Pull
from charsens.solver.matrix_products import BLOCK
from charsens.solver.steppers import RK4

_TAPE_BYTES = 2**31
_INSIDE = 1e-9  # of a stretch: a switch at either end of it is seen from within


class Stretch(NamedTuple):
    start: float
    end: float
    steps: int
    checked: bool  # whether its error is wanted

    @property
    def step(self) -> float:
        return (self.end - self.start) / self.steps


class WholeField:
    """A network and any infusions, with all the steps in one kernel."""

    def __init__(self, population: Population) -> None:
        assert population.network
        self._net, self._population = layers.describe(population.network.sizes), population
        self._inflow = Formula(
            list(map(population.dosing.inflow, population.state_symbols)), population
        )
        self.formulas, self._tapes = [self._inflow], dict[int | None, Array]()

    def cross(
        self,
        parameters: Array,
        state: Array,
        inputs: dict[str, Any],
        stretch: Stretch,
        tape: int | None,
    ) -> tuple[Array, float, Pull]:
        """The new states, their largest relative error, and the way back if a `tape` is named."""
        named, infused = len(self._population.named), bool(self._population.dosing.valves)
        # The inner loops walk the weights by address.
        weights, count = np.ascontiguousarray(parameters[named:]), state.shape[1]
        inflow = tabulate(self._inflow.values, inputs, count) if infused else state[:0]
        tapes = self._tape(tape, -(-count // BLOCK), 1 if tape is None else 4 * stretch.steps)
        shared = (self._net, weights, stretch.steps, stretch.step)
        new, error = network.advance(*shared, state, inflow, tapes, stretch.checked)

        def pull(adjoints: Array) -> tuple[Array, Array]:
            earlier, of_inflow, gradient = network.retreat(*shared, tapes, adjoints, infused)
            whole = np.pad(gradient, [(0, 0), (named, 0)]) if named else gradient
            return earlier, whole + self._inflow.pull(inputs, of_inflow)[1] if infused else whole

        return new, error, pull

    def _tape(self, name: int | None, blocks: int, stages: int) -> Array:
        """Tapes are kept, since fresh memory costs as much as the pass that fills it."""
        kept = self._tapes.get(name)
        if kept is None or len(kept) < blocks or kept.shape[1] <= stages:
            others = sum(tapes.nbytes for other, tapes in self._tapes.items() if other != name)
            if others + 8 * blocks * stages * self._net.rows[-1] * BLOCK > _TAPE_BYTES:
                raise ComputationError(
                    f"The reverse pass through {stages // 4:,} steps of this network needs too "
                    "much memory. Raise solver.dt, lower fit.step so that the field stays gentle, "
                    "or use a smaller network."
                )
            kept = self._tapes[name] = layers.new_tapes(self._net, blocks, stages)
        return kept[:blocks]


class _Call(NamedTuple):
    output: str  # the name of its symbol
    net: layers.Net
    weights: slice
    arguments: Formula


class FieldWithTerms:
    """Equations by NumPy, around the networks that they call.

    Only each stage's states are kept. The reverse pass works the layers out again from those.
    """

    def __init__(self, population: Population) -> None:
        nodes = [own for own in ordered(population.rates) if own.op == CALL]
        names = [f"call {number}" for number in range(len(nodes))]
        outputs, self._states = dict(zip(nodes, map(symbol, names))), population.states

        def formula(values: Any) -> Formula:
            # Any jump is at a known time, which the schedule stops at.
            return Formula(substitute(values, outputs), population, names, jump=ZERO)

        self._calls = [
            _Call(
                name,
                layers.describe(own.payload.sizes),
                population.weight_slices[own.payload.weights_name],
                formula(own.args[1:]),
            )
            for name, own in zip(names, nodes)
        ]
        self._rates, self.formulas = formula(population.rates), list[Formula]()

    def rates(
        self, parameters: Array, state: Array, inputs: dict[str, Any]
    ) -> tuple[Array, Callable[[Array, Array], Array]]:
        """And the way back, which adds to rows × parameters and returns the states' adjoints."""
        inputs, count, pulls = inputs | dict(zip(self._states, state)), state.shape[1], []
        for call in self._calls:
            arguments = tabulate(call.arguments.values, inputs, count)
            (inputs[call.output],), pull = layers.evaluate(
                call.net, parameters[call.weights], arguments
            )
            pulls.append(pull)

        def back(adjoints: Array, gradient: Array) -> Array:
            slopes, variables = self._rates.slopes_for(inputs, adjoints), self._rates.states
            for place, call, pull in zip(range(variables)[::-1], self._calls[::-1], pulls[::-1]):
                of_arguments, of_weights = pull(slopes[:, place : place + 1])
                gradient[:, call.weights] += of_weights
                slopes += call.arguments.slopes_for(inputs, of_arguments)
            gradient[:, : slopes.shape[1] - variables] += slopes[:, variables:].sum(axis=2)
            return slopes[:, : len(state)]

        return tabulate(self._rates.values, inputs, count), back

    def cross(
        self,
        parameters: Array,
        state: Array,
        inputs: dict[str, Any],
        stretch: Stretch,
        tape: int | None,
    ) -> tuple[Array, float, Pull]:
        """As `WholeField.cross`."""
        h, margin = stretch.step, _INSIDE * (stretch.end - stretch.start)
        stages, errors, squares = [], np.zeros_like(state), np.zeros_like(state)
        began = np.isfinite(state).all(axis=0)
        for step in range(stretch.steps):
            slopes = list[Array]()
            for row in RK4.stages[: 4 + stretch.checked]:
                time = stretch.start + (step + sum(row)) * h
                time = min(max(time, stretch.start + margin), stretch.end - margin)
                at = (state + _combined(row, h, slopes), inputs | {TIME_NAME: time})
                stages += [at] * (tape is not None and len(slopes) < 4)
                slopes.append(self.rates(parameters, *at)[0])
            state = state + _combined(RK4.result, h, slopes)
            if stretch.checked:
                errors, squares = errors + _combined(RK4.error, h, slopes) ** 2, squares + state**2
        # A path that is lost may only have had too long a step.
        lost = stretch.checked and not np.isfinite(state[:, began]).all()
        error = np.inf if lost else np.sqrt(np.nan_to_num(errors / (squares + 1e-300)).max())

        def pull(adjoints: Array) -> tuple[Array, Array]:
            gradient = np.zeros((len(adjoints), len(parameters)))
            for first in range(len(stages) - 4, -1, -4):
                total, later = adjoints, 0.0 * adjoints
                for stage in range(3, -1, -1):
                    # Slope k feeds the step's result with weight b_k h, and the next stage with
                    # reach a_k h.
                    reach = RK4.stages[stage + 1][-1] if stage < 3 else 0.0
                    back = self.rates(parameters, *stages[first + stage])[1]
                    later = back(h * (RK4.result[stage] * adjoints + reach * later), gradient)
                    total = total + later
                adjoints = total
            return adjoints, gradient

        return state, float(error), pull


def _combined(factors: tuple[float, ...], h: float, slopes: list[Array]) -> Any:
    return sum(factor * h * slope for factor, slope in zip(factors, slopes) if factor)
