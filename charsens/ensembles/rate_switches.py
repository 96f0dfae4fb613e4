"""The times at which rates that all states share switch, or might hide a pulse from a step."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from charsens.arrays import Array
from charsens.ensembles.jump_faults import Stuck
from charsens.expressions.bounds import leap
from charsens.expressions.derive import differentiate, partial_derivative
from charsens.expressions.graph import ONE, ZERO, Value, moved_by, ordered, substitute, symbol
from charsens.expressions.references import TIME, TIME_NAME
from charsens.features.feature_set import tabulate
from charsens.models.branches import sides
from charsens.models.piecewise import Piecewise

_LATER = symbol("time later")
_KINKS = ("min", "max", "abs")
_PARTS = 256  # into which an interval that holds a switch is cut
_INSTANT = 1e-13  # of the times
_MOST_STOPS = 100_000


class Stop(NamedTuple):
    """The rates are smooth up to `before`, and again from `after`."""

    before: float
    after: float
    delay: Array | None = None  # of a switch, by each parameter


class RateSwitches:
    def __init__(self, model: Piecewise) -> None:
        self.model, rates = model, model.process.rates
        # A kink is a jump in the rates' slopes.
        kinks = [partial_derivative(own, 0) for own in ordered(rates) if own.op in _KINKS]
        every = sides([*rates, *kinks])
        timed, counted = moved_by(every, [TIME]), moved_by(every, model.initial)
        self.sides = [own for own in every if own in timed and own not in counted]
        self._leap = leap(
            substitute(rates, dict.fromkeys(model.initial, ONE)), {TIME: (TIME, _LATER)}
        )

    def stops(self, times: Array, inputs: Mapping[str, Any]) -> list[Stop]:
        """Those between these times, which are in order."""
        found, instant = list[Stop](), _INSTANT * np.abs(times).max()
        lows, highs = times[:-1], times[1:]
        while len(lows) and self._leap is not ZERO:
            ends = {**inputs, TIME_NAME: lows, _LATER.payload: highs}
            wide = (tabulate([self._leap], ends, len(lows))[0] > 1) & (highs - lows > instant)
            middles = (lows + highs)[wide] / 2
            lows, highs = np.append(lows[wide], middles), np.append(middles, highs[wide])
            found += [Stop(own, own) for own in middles.tolist()]
            self._check(len(found))
        edges = np.unique([*times, *(own.after for own in found)])[None]
        while edges.size > 1 and self.sides:
            table = tabulate(self.sides, {**inputs, TIME_NAME: edges.ravel()}, edges.size)
            changed = np.diff(np.nan_to_num(table).reshape(-1, *edges.shape)) != 0
            switched = changed.any(axis=0)
            lows, highs = edges[:, :-1][switched], edges[:, 1:][switched]
            self._check(len(found) + len(lows))
            located, which = highs - lows <= instant, changed.argmax(axis=0)[switched]
            for low, high, side in zip(lows[located], highs[located], which[located]):
                found.append(Stop(low, high, self._delay(side, {**inputs, TIME_NAME: high})))
            edges = np.linspace(lows[~located], highs[~located], _PARTS + 1, axis=1)
        return sorted(found, key=lambda stop: stop[:2])

    def _check(self, count: int) -> None:
        if count > _MOST_STOPS:
            raise Stuck(
                f"The rates switch or swing over {_MOST_STOPS:,} times. "
                "Look for a frequency that is far too high."
            )

    @cached_property
    def _delays(self) -> list[list[Value]]:
        """A switch at g(t, α) = 0 comes later by −g_α/g_t."""
        arguments = [own.args[0] for own in self.sides]
        by = [TIME, *map(symbol, self.model.population.fitted)]
        rows = zip(*(differentiate(arguments, {name: ONE}, ZERO) for name in by))
        return [[-own / pace for own in others] for pace, *others in rows]

    def _delay(self, side: int, inputs: Mapping[str, Any]) -> Array:
        return np.nan_to_num(tabulate(self._delays[side], inputs, 1)[:, 0], posinf=0, neginf=0)
