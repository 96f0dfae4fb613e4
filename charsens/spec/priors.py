"""What is believed of the parameters before the data are seen."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from charsens.arrays import Array
from charsens.errors import InputError
from charsens.expressions.derive import partials
from charsens.expressions.graph import ZERO, Value, evaluate, lift, substitute, symbol, symbols_in
from charsens.expressions.parse import parse


class Law(NamedTuple):
    kind: str
    # Where one depends on fitted parameters, the number is its value at their starts.
    first: float
    second: float
    centre: Value | None = None  # the first, if it is fitted
    spread: str | None = None  # the parameter that is the second, if it is fitted

    @property
    def support(self) -> tuple[float, float]:
        ends = {"normal": (-math.inf, math.inf), "lognormal": (0.0, math.inf)}
        return ends.get(self.kind, (self.first, self.second))


def parse_law(
    text: str, place: str, known: Mapping[str, float], starts: Mapping[str, float | None]
) -> Law:
    """It may read the `known` parameters, and the fitted ones that have `starts`."""
    calls: list[tuple[str, Value, Value]] = []

    def draw(kind: str, first: Value, second: Value) -> Value:
        calls.append((kind, first, second))
        return symbol("the law")

    if parse(text, place, [*known, *starts], draw) is not symbol("the law") or len(calls) > 1:
        raise InputError(
            f"{place} = {text!r} is not a law. Write one normal(mean, sd), lognormal(mu, sigma) "
            "or uniform(low, high), with numbers in it."
        )
    numbers = {symbol(name): lift(value) for name, value in known.items()}
    first, second = substitute(calls[0][1:], numbers)
    law = _with_fitted(calls[0][0], first, second, starts, f"{place} = {text!r}")
    if law.kind == "uniform" and not law.first < law.second:
        raise InputError(f"{place} = {text!r} should be uniform(low, high), with low below high.")
    if law.kind != "uniform" and not law.second > 0:
        remedy = (
            f"Start {law.spread} there."
            if law.spread
            else "To fix the value, give a number instead."
        )
        raise InputError(f"{place} = {text!r}: the spread must be above 0. {remedy}")
    if law.kind == "lognormal" and abs(law.first) > 700:
        raise InputError(
            f"{place} = {text!r}: mu is the logarithm of the median. Write log({law.first:g})."
        )
    return law


def _with_fitted(
    kind: str, first: Value, second: Value, starts: Mapping[str, float | None], place: str
) -> Law:
    fitted, in_spread = symbols_in([first, second]), symbols_in([second])
    if fitted and kind == "uniform":
        raise InputError(
            f"{place}: bounds cannot be fitted. Give numbers, or use normal(mean, sd)."
        )
    if in_spread and second is not symbol(in_spread[0]):
        raise InputError(
            f"{place}: a fitted spread must stand alone, as in {kind}(0, {in_spread[0]})."
        )
    for name in (name for name in fitted if starts[name] is None):
        raise InputError(f"{place} reads {name}, which then needs a start. Give it a rough guess.")
    with np.errstate(all="ignore"):
        numbers = [float(own) for own in evaluate([first, second], starts)]
    if not np.isfinite(numbers).all():
        raise InputError(f"{place} has no value at the start. Change the starts that it reads.")
    centre = first if symbols_in([first]) else None
    return Law(kind, numbers[0], numbers[1], centre, in_spread[0] if in_spread else None)


class _Centre(NamedTuple):
    """One that is fitted, and the priors that share it."""

    rows: Array
    value: Value
    parameters: dict[str, int]  # that it reads, with their indices

    def at(self, point: Array) -> tuple[float, Array]:
        """Its value, and its slope by each of its parameters."""
        slopes = [
            row[0] for row in partials([self.value], list(map(symbol, self.parameters)), jump=ZERO)
        ]
        inputs = {name: point[index] for name, index in self.parameters.items()}
        with np.errstate(all="ignore"):
            value, *found = evaluate([self.value, *slopes], inputs)
        return float(value), np.array(found, float)


@dataclass(frozen=True)
class Priors:
    """Each counts as one more measurement, of a parameter or its logarithm.

    A uniform law is only a pair of bounds. A spread that is fitted is estimated apart, in
    inference/random_effects.py, and a prior of its own then holds it at that estimate.
    """

    indices: Array
    centres: Array  # beside any that are fitted
    widths: Array
    logarithmic: Array
    spreads: Array  # the index of the parameter that is each one's width, or −1
    fitted_centres: tuple[_Centre, ...] = ()

    @classmethod
    def of(cls, laws: Mapping[str, Law], names: Sequence[str]) -> "Priors":
        laws = {name: law for name, law in laws.items() if law.kind != "uniform"}
        laws |= {
            law.spread: Law("normal", law.second, law.second) for law in laws.values() if law.spread
        }
        place = {name: index for index, name in enumerate(names)}
        rows = [
            (
                place[name],
                0 if law.centre else law.first,
                law.second,
                law.kind == "lognormal",
                place.get(law.spread or "", -1),
            )
            for name, law in laws.items()
        ]
        indices, centres, widths, logarithmic, spreads = np.array(rows, float).reshape(-1, 5).T
        fitted = tuple(
            _Centre(
                np.flatnonzero([law.centre is own for law in laws.values()]),
                own,
                {name: place[name] for name in symbols_in([own])},
            )
            for own in dict.fromkeys(law.centre for law in laws.values())
            if own is not None
        )
        return cls(
            indices.astype(int),
            centres,
            widths,
            logarithmic.astype(bool),
            spreads.astype(int),
            fitted,
        )

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def fitted_spreads(self) -> list[int]:
        return list(map(int, np.unique(self.spreads[self.spreads >= 0])))

    def with_spread(self, index: int, value: float, error: float) -> "Priors":
        own = self.indices == index
        widths = np.where(own, error, np.where(self.spreads == index, value, self.widths))
        return replace(self, centres=np.where(own, value, self.centres), widths=widths)

    def doubt(self, influence: Array) -> Array:
        """The variance of estimates' variances, since fitted spreads are uncertain themselves."""
        found = np.zeros(len(influence))
        for index in self.fitted_spreads:
            own, part = (
                self.indices == index,
                np.square(influence[:, self.spreads == index]).sum(axis=1),
            )
            value, error = self.centres[own], self.widths[own]
            found += (part * error * np.maximum(2 * value, error) / value**2) ** 2
        return found

    def residual(self, point: Array) -> Array:
        values = point[self.indices]
        misses = (
            np.where(self.logarithmic, np.log(np.maximum(values, 1e-300)), values) - self.centres
        )
        for centre in self.fitted_centres:
            misses[centre.rows] -= centre.at(point)[0]
        return np.asarray(misses / self.widths)

    def log_density(self, points: Array) -> Array:
        """Of each row, up to a constant. Here a fitted spread is each row's own, and is flat."""
        values, centres = points[:, self.indices], np.tile(self.centres, (len(points), 1))
        values = np.where(self.logarithmic, np.log(np.maximum(values, 1e-300)), values)
        for centre in self.fitted_centres:
            inputs = {name: points[:, index, None] for name, index in centre.parameters.items()}
            centres[:, centre.rows] += evaluate([centre.value], inputs)[0]
        widths = np.where(self.spreads >= 0, points[:, self.spreads], self.widths)
        terms = (
            0.5 * ((values - centres) / widths) ** 2 + np.log(widths) + self.logarithmic * values
        )
        return np.asarray(-terms[:, ~np.isin(self.indices, self.spreads)].sum(axis=1))

    def jacobian(self, point: Array) -> Array:
        rows = np.zeros((len(self), len(point)))
        slopes = 1 / np.where(self.logarithmic, np.maximum(point[self.indices], 1e-300), 1.0)
        rows[np.arange(len(self)), self.indices] = slopes / self.widths
        for centre in self.fitted_centres:
            places = np.ix_(centre.rows, np.array([*centre.parameters.values()]))
            rows[places] -= centre.at(point)[1] / self.widths[centre.rows, None]
        return rows

    def penalty(self, point: Array) -> float:
        return 0.5 * float(np.square(self.residual(point)).sum())

    def resampled(self, generator: np.random.Generator) -> "Priors":
        return replace(
            self, centres=self.centres + self.widths * generator.standard_normal(len(self))
        )


NO_PRIORS = Priors.of({}, ())
