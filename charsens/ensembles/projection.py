"""The finite state projection (Munsky and Khammash 2006, J. Chem. Phys. 124, 044104).

The master equation is solved on a list of states, and what leaves the list bounds the error of all
the probabilities together. A step that would lose more than a set amount is taken again on a longer
list. So the lists follow from the parameters alone, and nobody has to give bounds.
"""

import math
from collections import deque
from collections.abc import Mapping
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from charsens import limits
from charsens.arrays import Array
from charsens.compiler.structs import Structs
from charsens.ensembles import jump_faults
from charsens.ensembles.jump_faults import Stuck, TooManyStates
from charsens.ensembles.outcomes import outcomes_of
from charsens.ensembles.rate_switches import RateSwitches
from charsens.expressions.graph import evaluate
from charsens.expressions.references import TIME_NAME
from charsens.expressions.tables import tables_in
from charsens.features.feature_set import tabulate
from charsens.models.piecewise import Piecewise
from charsens.results.trace import Resolution
from charsens.runtime.threads import check_stop
from charsens.solver.master import sdirk
from charsens.solver.master.banded import GROUP, PADDING
from charsens.solver.master.generator import BLOCK, compile_generator
from charsens.solver.master.listing import LEAVES, Listing, list_states
from charsens.solver.master.sdirk import Integration, Outcome

# Bounds climb one ladder, so that most solves find their lists made already.
_FIRST_BOUND, _GROWTH = 12, 1.4
# A step's estimated error is of a lower order, and far too large. So it is held to a power of the
# tolerance, which leaves the moments about as accurate as an ODE's. The step may lose this share of
# that bound's square in probability.
_POWER, _FLOOR = 2 / 3, 0.01
_GROWS_TOO = 0.03  # of the largest loss, from which another species' bound grows with that one's
# Rest is approached by steps that grow by the first factor, from the second share of the whole
# time. It is reached once a step of at least the third share changes the law by under the last.
_LONGER, _FIRST_REST, _LEAST_REST, _SETTLED = 30, 1e-3, 1e3, 1e-9
_SLICE = 2e8  # entries of work, after which Python gets control back to hear Ctrl-C


class Generator:
    """What all solves of one model share."""

    def __init__(self, model: Piecewise) -> None:
        self.model, self.program = model, compile_generator(model)
        self.changes = np.array(model.process.changes, np.int64)
        self.terms = np.array(self.program.layout.terms, np.int64).reshape(-1, 2)
        self.headers = [own.payload.spline.header() for own in tables_in(model.values)]
        self.listing = lru_cache(64)(self._listing)

    @cached_property
    def switches(self) -> RateSwitches:
        return RateSwitches(self.model)

    def known(self, inputs: Mapping[str, Any]) -> Array:
        given = [inputs[name] for name in self.model.population.known]
        return np.array([*given, *(own.ctypes.data for own in self.headers)], float)

    def _listing(
        self, known: bytes, seeds: bytes, bounds: tuple[int, ...], most: int
    ) -> Listing | None:
        counts = np.frombuffer(seeds, np.int64).reshape(-1, len(bounds))
        routine, values = self.program.addresses["possible"], np.frombuffer(known).copy()
        return list_states(routine, values, self.changes, counts, bounds, most)


generator_of = lru_cache(8)(Generator)


def least_probability(resolution: Resolution) -> float:
    """That which a step may lose. Smaller ones are mostly the solver's error."""
    return float(_FLOOR * resolution.tolerance ** (2 * _POWER))


def states_of(model: Piecewise, listing: Listing, inputs: Mapping[str, Any]) -> dict[str, Array]:
    """Each species in each listed state, in its own units."""
    molecules = model.process.molecules
    sizes = evaluate(list(molecules.values()), inputs)
    return {y.payload: own * one for y, own, one in zip(molecules, listing.counts.T, sizes)}


class Projection:
    """The law of the counts under one set of conditions, taken from time to time.

    Its `work` counts multiplications, roughly. Past `most_work` or `most_bytes` it gives up.
    """

    def __init__(
        self,
        model: Piecewise,
        inputs: Mapping[str, Any],
        resolution: Resolution,
        derivatives: bool,
        most_work: float,
        most_bytes: float,
    ) -> None:
        self.model, self.inputs, self.resolution = model, inputs, resolution
        self.parameters = len(model.population.fitted) * derivatives
        self.work, self.most_work, self.most_bytes = 0.0, most_work, most_bytes
        self.floor = least_probability(resolution)

    def start(self, time: float, later: Array, span: float) -> None:
        """From the initial law, and after a rest if the model has one. It will be advanced to the
        `later` times.
        """
        model, population = self.model, self.model.population
        self._stops = deque(generator_of(model).switches.stops(np.append(time, later), self.inputs))
        first = model.at_rest if population.steady_state else model
        self.time, self.step, self.generator = time, self.resolution.dt, generator_of(first)
        outcomes = outcomes_of(list(first.initial.values()), {}, self.inputs, population.fitted)
        states, mass = outcomes.law(np.eye(1, 1 + self.parameters))
        inputs = {**self.inputs, **{y.payload: own for y, own in zip(first.initial, states)}}
        if cause := jump_faults.not_counts(first, inputs, "at the start"):
            raise Stuck(cause)
        counts = np.round(np.transpose(jump_faults.molecules(first, inputs))).astype(np.int64)
        kept = np.abs(mass).max(axis=1) > self.floor / len(mass)
        self._begin(counts[kept], mass[kept], (0,) * counts.shape[1])
        if population.steady_state:
            self._rest(span)
            self.generator = generator_of(model)
            self._begin(self.listing.counts, self.mass, self.listing.bounds)

    def advance(self, end: float) -> None:
        while self._stops and self._stops[0].after <= end:
            before, after, delay = self._stops.popleft()
            self._cross(before)
            if self.parameters and delay is not None and delay.any():
                # A later switch leaves more time to the rates before it.
                self._slopes[:] += np.outer(self._drift(before) - self._drift(after), delay)
            self.time = max(self.time, after)
        self._cross(end)

    @property
    def mass(self) -> Array:
        """States × (the probability, and then any slopes)."""
        return np.column_stack([self._job.law[: len(self.listing)], self._slopes])

    @property
    def _slopes(self) -> Array:
        count = len(self.listing)
        return np.asarray(self._job.law[count:].reshape(count, -1)[:, : self.parameters])

    def _begin(self, counts: Array, mass: Array, bounds: tuple[int, ...]) -> None:
        self._seeds = np.ascontiguousarray(counts).tobytes()
        needed = zip(bounds, counts.max(axis=0).tolist())
        self._relist(counts, mass, tuple(max(own, _rung_from(most)) for own, most in needed))

    def _relist(self, counts: Array, mass: Array, bounds: tuple[int, ...]) -> None:
        """The memory is reckoned before any of it is taken."""
        generator, columns = self.generator, GROUP * math.ceil(self.parameters / GROUP)
        (reactions, species), terms = generator.changes.shape, generator.terms
        slots, known = species + reactions + len(terms), generator.known(self.inputs)
        # As if with slopes, so that no point has a value and lacks them.
        laws = (sdirk.STAGES + 3) * (
            1 + GROUP * math.ceil(len(self.model.population.fitted) / GROUP)
        )
        numbers = laws + slots + 2 * (species + reactions)
        most = int(self.most_bytes / 8 / numbers)
        listing = generator.listing(known.tobytes(), self._seeds, bounds, most)
        if not listing or len(listing) * 8 * (numbers + sum(listing.bandwidths)) > self.most_bytes:
            names = (y.payload for y in self.model.process.molecules)
            reached = ", ".join(f"{n} to {b:,}" for n, b in zip(names, bounds) if b > _FIRST_BOUND)
            raise TooManyStates(
                f"at t = {self.time:.4g} it needs {reached or 'more states'}, which takes over "
                f"{self.most_bytes / 1e6:,.0f} MB"
            )
        self.listing, count, (lower, upper) = listing, len(listing), listing.bandwidths
        law, places = np.zeros(count * (1 + columns)), listing.positions(counts)
        law[places] = mass[:, 0]
        law[count:].reshape(count, columns)[places, : self.parameters] = mass[:, 1:]
        table = np.zeros((math.ceil(count / BLOCK), slots, BLOCK))
        padded = np.resize(listing.counts, (len(table), BLOCK, species))
        table[:, :species] = padded.swapaxes(1, 2)
        self._job = Integration(
            prepare=generator.program.addresses["prepare"],
            rates=generator.program.addresses["rates"],
            species=species,
            lower=lower,
            varies=generator.model.varies,
            fitted=np.array([self.inputs[name] for name in self.model.population.fitted], float),
            known=known,
            shared=np.zeros(1 + generator.program.layout.shared),
            table=table.reshape(len(table), -1),
            targets=listing.targets,
            terms=terms,
            band=np.empty((count, lower + 1 + upper + PADDING)),
            slack=np.zeros(count + upper + PADDING),
            exits=np.empty(count),
            faults=np.full(count, np.nan),
            law=law,
            trial=np.empty(len(law)),
            slopes=np.empty((sdirk.STAGES, len(law))),
            tolerance=self.resolution.tolerance**_POWER,
            floor=self.floor,
            longest=self.resolution.dt,
        )
        self._struct = Structs(self._job)
        factorising = lower * upper * (1 if generator.model.varies else 1 / sdirk.STAGES)
        solving = (lower + upper + 4 * GROUP) * (1 + columns / GROUP)
        self._stage_work = count * (factorising / 4 + solving + 2 * slots)

    def _call(self, kernel: Any, stages: int, *args: float) -> int:
        check_stop()
        own = self._struct.memory
        own["time"], own["step"], own["steps"] = self.time, self.step, 0
        outcome = int(kernel(self._struct.address, *args))
        self.time, self.step, steps, culprit = (
            own[k].item() for k in ("time", "step", "steps", "culprit")
        )
        self.work += steps * stages * self._stage_work
        if outcome == Outcome.BAD_RATE:
            every = states_of(self.model, self.listing, self.inputs)
            state = {name: values[culprit] for name, values in every.items()}
            inputs = {**self.inputs, **state, TIME_NAME: self._job.faults[culprit]}
            raise Stuck(jump_faults.bad_rate(self.generator.model, inputs) or "A rate overflows.")
        if self.work > self.most_work:
            raise TooManyStates(
                f"at t = {self.time:.4g} its {len(self.listing):,} states take too long"
            )
        if outcome == Outcome.LEAKED:
            self._grow()
        return outcome

    def _cross(self, end: float) -> None:
        while self.time < end:
            room = min(_SLICE, self.most_work - self.work)
            granted = 1 + int(room / (sdirk.STAGES * self._stage_work))
            self._call(sdirk.advance, sdirk.STAGES, end, granted)

    def _rest(self, span: float) -> None:
        length = _FIRST_REST * span
        while length < _LONGER**2 * limits.STEADY_STATE_SPANS * span:
            if self._call(sdirk.relax, 1, length) == Outcome.LEAKED:
                continue
            count, law, trial = len(self.listing), self._job.law, self._job.trial
            change, law[:] = np.abs(trial[:count] - law[:count]).sum(), trial
            # Probability is conserved, and a long step magnifies rounding in just that direction.
            self._slopes[:] -= np.outer(law[:count], self._slopes.sum(axis=0))
            if change < _SETTLED and length >= _LEAST_REST * span:
                return
            length *= _LONGER
        raise Stuck(
            "[model.steady_state]: the law of the counts never settles. Look for a species that "
            "is made and never lost, or remove the table and give the first counts in [initial]."
        )

    def _fluxes(self, time: float, law: Array) -> Array:
        """Reactions × states."""
        inputs = {
            **self.inputs,
            **states_of(self.model, self.listing, self.inputs),
            TIME_NAME: time,
        }
        rates = tabulate(self.generator.model.process.rates, inputs, len(self.listing))
        return np.asarray(np.nan_to_num(rates, posinf=0).clip(0) * law[: len(self.listing)])

    def _drift(self, time: float) -> Array:
        """A P, at the rates of that time."""
        fluxes, targets = self._fluxes(time, self._job.law), self.listing.targets
        inflow = np.bincount(targets[targets >= 0], fluxes[targets >= 0], len(self.listing))
        return np.asarray(inflow - fluxes.sum(axis=0))

    def _grow(self) -> None:
        """Raises the bounds across which most of the probability leaves."""
        listing, job, process = self.listing, self._job, self.model.process
        reactions, states = np.nonzero(listing.targets == LEAVES)
        table = job.table.reshape(len(job.table), -1, BLOCK)
        rates = table[states // BLOCK, job.species + reactions, states % BLOCK]
        fluxes = np.abs(np.nan_to_num(rates, posinf=0).clip(0) * job.trial[states])
        reached = listing.counts[states] + self.generator.changes[reactions]
        losses, worst = fluxes @ (reached > listing.bounds), int(fluxes.argmax())
        if reached[worst].min() < 0:
            which = int(reached[worst].argmin())
            held, species = listing.counts[states[worst], which], list(process.molecules)[which]
            raise Stuck(
                jump_faults.overdrawn(process.reactions[reactions[worst]], species.payload, held)
            )
        bounds = (
            _rung_from(most) if loss >= _GROWS_TOO * losses.max() else own
            for own, loss, most in zip(listing.bounds, losses, reached.max(axis=0).tolist())
        )
        self._relist(listing.counts, self.mass, tuple(bounds))


def _rung_from(count: int) -> int:
    bound = _FIRST_BOUND
    while bound < count:
        bound = int(_GROWTH * bound)
    return bound
