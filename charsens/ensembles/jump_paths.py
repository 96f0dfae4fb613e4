"""Some particles of a jump process under one set of conditions, taken from stop to stop."""

from functools import lru_cache
from typing import Any

import numpy as np

from charsens.arrays import Array
from charsens.compiler.jit import Compiled
from charsens.ensembles import jump_faults
from charsens.ensembles.batch import Batch
from charsens.ensembles.jump_faults import Stuck
from charsens.expressions.graph import Value, evaluate, substitute
from charsens.expressions.references import TIME_NAME
from charsens.expressions.tables import tables_in
from charsens.models.dosing import DoseType
from charsens.models.piecewise import Piecewise
from charsens.qmc.sampling import path_generators
from charsens.results.trace import Resolution
from charsens.solver.blocks import run_blocks
from charsens.solver.gillespie import Lane, Stretch, compile_paths

# Of the longest step: the time to which a switch is located. The second is of the time itself.
_INSTANT, _ROUNDING = 1e-9, 1e-14
# Where rates vary, the integral of each step is held to this, unless the tolerance is tighter.
_TOLERANCE = 1e-5


class JumpPaths:
    def __init__(
        self,
        model: Piecewise,
        inputs: dict[str, Any],
        batch: Batch,
        part: range,
        scored: bool,
        resolution: Resolution,
        most_passes: int,
    ) -> None:
        self.model, self.inputs, self.count, self.scored = model, inputs, len(part), scored
        self.resolution, self.most_passes, self._asked = resolution, most_passes, 0.0
        self.layout = self.program(model, scored).layout
        width, self.time = self.layout.width, 0.0
        self._work = np.zeros((-(-self.count // width), self.layout.slots, width))
        counters, waits = np.empty(self.count, np.uint64), np.empty(self.count)
        path_generators(batch.seed, int(batch.stream), part.start, counters, waits)
        self._set(Lane.GENERATOR, counters.view(float))
        self._set(Lane.BUDGET, waits)

    @staticmethod
    @lru_cache(32)
    def program(model: Piecewise, scored: bool) -> Compiled:
        return compile_paths(model, scored)

    def start(self, time: float, rest: float) -> None:
        """After so long a rest, if the model has one."""
        model, population, self.time = self.model, self.model.population, time
        first = model.at_rest if population.steady_state else model
        self._assign(first.initial, "at the start")
        if population.steady_state:
            self._cross(first, time - rest, time)
            later = [population.state_symbols[index] for index in population.set_at_start]
            self._assign({y: model.initial[y] for y in later if y in model.flows}, "at the start")
        # One that the stimulus itself turns true fires at the start.
        conditions = substitute([own.when for own in model.events], population.steady_state or {})
        for index, (event, holds) in enumerate(zip(model.events, self._evaluated(conditions))):
            self._set(self.layout.truths + index, 0.0 if event.at_start else holds)

    def advance(self, end: float) -> None:
        self._cross(self.model, self.time, end)
        self.time = end
        if self.model.events:
            self._check_counts("after an event")

    def dose(self, kind: DoseType, factor: float) -> None:
        self._assign({kind.target: kind.target + factor * kind.shape}, "after a dose")
        self.advance(self.time)

    def with_states(self, inputs: dict[str, Any]) -> dict[str, Any]:
        states = enumerate(self.model.initial, len(Lane))
        inputs = inputs | {y.payload: self._get(place) for place, y in states}
        constants = evaluate(list(self.model.constants.values()), inputs)
        return inputs | {y.payload: own for y, own in zip(self.model.constants, constants)}

    @property
    def scores(self) -> Array:
        """Parameters × particles."""
        rows = self._work[:, self.layout.scores :].swapaxes(0, 1)
        return rows.reshape(len(rows), -1)[:, : self.count]

    def passes_since_asked(self) -> float:
        before, self._asked = self._asked, float(self._get(Lane.PASSES).sum())
        return self._asked - before

    def _get(self, place: int) -> Array:
        return self._work[:, place].flatten()[: self.count]

    def _set(self, place: int, values: Any) -> None:
        """Spare lanes copy the first particles."""
        shape = self._work[:, place].shape
        self._work[:, place] = np.resize(values, shape) if np.ndim(values) else values

    def _evaluated(self, values: list[Value]) -> list[Any]:
        return evaluate(values, self.with_states(self.inputs | {TIME_NAME: self.time}))

    def _assign(self, new: dict[Value, Value], when: str) -> None:
        places = {y: place for place, y in enumerate(self.model.initial, len(Lane))}
        for y, value in zip(new, self._evaluated(list(new.values()))):
            self._set(places[y], value)
        self._check_counts(when)

    def _check_counts(self, when: str) -> None:
        inputs = self.with_states(self.inputs)
        if cause := jump_faults.not_counts(self.model, inputs, when):
            raise Stuck(cause)

    def _cross(self, model: Piecewise, begin: float, end: float) -> None:
        """A model at rest has a routine of its own, whose slots after the states differ."""
        program, population, longest = (
            self.program(model, self.scored),
            model.population,
            self.resolution.dt,
        )
        self._rearrange(program.layout)
        for place, name in enumerate(self.layout.own, self.layout.first_own):
            self._set(place, self.inputs[name])
        for place, value in ((Lane.TIME, begin), (Lane.STEP, longest), (Lane.SWITCH, np.inf)):
            self._set(place, value)
        headers = [own.payload.spline.header() for own in tables_in(model.values)]
        known = [
            *(self.inputs[name] for name in population.known),
            *(h.ctypes.data for h in headers),
        ]
        shared = np.zeros(len(Stretch))
        shared[[Stretch.END, Stretch.MOST_PASSES]] = end, self.most_passes
        shared[Stretch.TOLERANCE] = min(self.resolution.tolerance or 1.0, _TOLERANCE)
        shared[Stretch.LONGEST_STEP] = longest
        shared[Stretch.INSTANT] = _INSTANT * longest + _ROUNDING * max(abs(begin), abs(end))
        fitted = np.array([self.inputs[name] for name in population.fitted], float)
        routine, work = program.addresses["advance"], self._work
        block = run_blocks(routine, work, fitted, np.array(known, float), shared, Lane.BUSY)
        if block is not None:
            lane = int(work[block, Lane.BUSY].argmax())
            cause = self._fault(model, (block * self.layout.width + lane) % self.count)
            raise Stuck(cause, work[: block + 1, Lane.PASSES].sum())
        self._rearrange(self.program(self.model, self.scored).layout)

    def _rearrange(self, layout: Any) -> None:
        if layout is self.layout:
            return
        kept = [*range(self.layout.truths), *range(self.layout.scores, self.layout.slots)]
        rows, self.layout = [self._get(place) for place in kept], layout
        self._work = np.zeros((-(-self.count // layout.width), layout.slots, layout.width))
        for place, row in zip([*range(layout.truths), *range(layout.scores, layout.slots)], rows):
            self._set(place, row)

    def _fault(self, model: Piecewise, particle: int) -> str:
        every = self.with_states(self.inputs | {TIME_NAME: self._get(Lane.TIME)})
        inputs = {name: own[particle] if np.ndim(own) else own for name, own in every.items()}
        return (
            jump_faults.below_zero(model, inputs)
            or jump_faults.not_counts(model, inputs, "after an event")
            or jump_faults.bad_rate(model, inputs)
            or jump_faults.too_busy(model, inputs, self.most_passes)
        )
