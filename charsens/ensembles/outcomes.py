"""The exact law of expressions that hold draws of counts, from the law of their inputs.

One draw at a time is summed over. Before each, the rows that agree in all that is still needed are
merged, so two detectors cost little more than one.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy

from charsens import limits
from charsens.arrays import Array
from charsens.ensembles.jump_faults import Stuck, TooManyStates
from charsens.expressions.derive import partials
from charsens.expressions.distributions import (
    counts_in,
    law_of,
    likely_counts,
    probability,
    probability_slope,
)
from charsens.expressions.graph import ZERO, Value, substitute, symbol, symbols_in
from charsens.features.feature_set import tabulate

_BYTES_PER_ROW = 100  # roughly, while a draw is summed over


class Law(NamedTuple):
    values: Array  # quantities × outcomes
    mass: Array  # outcomes × (the probability, and then any slopes by the parameters)


class _Transition(NamedTuple):
    matrix: Any  # sparse, from the rows before to those after
    slopes: dict[int, Any]  # by the parameters that move it


@dataclass(frozen=True, eq=False)
class Outcomes:
    values: Array
    transitions: list[_Transition]

    def law(self, mass: Array) -> Law:
        """From the mass of the rows that the inputs had."""
        for matrix, slopes in self.transitions:
            before, mass = mass, matrix @ mass
            for index, slope in slopes.items() if mass.shape[1] > 1 else ():
                mass[:, 1 + index] += slope @ before[:, 0]
        return Law(self.values, mass)


def distinct_rows(columns: Sequence[Array], rows: int) -> tuple[Array, Array]:
    """Where each first stands, and which of them each row is."""
    codes = np.zeros(rows, np.int64)
    for index, column in enumerate(columns):
        levels, own = np.unique(column, return_inverse=True)
        codes = codes if index < 2 else np.unique(codes, return_inverse=True)[1]
        codes = codes * len(levels) + own
    _, first, which = np.unique(codes, return_index=True, return_inverse=True)
    return first, which


def outcomes_of(
    values: Sequence[Value],
    columns: Mapping[str, Array],
    inputs: Mapping[str, Any],
    fitted: Sequence[str],
) -> Outcomes:
    """The `columns` differ from row to row, and the `inputs` do not."""
    rows, transitions = len(next(iter(columns.values()), [0])), list[_Transition]()
    sources, chances, slopes = np.arange(rows), np.ones(rows), dict[int, Array]()
    while True:
        draws = counts_in(values)
        needed = [columns[name] for name in symbols_in(values) if name in columns]
        table = needed if draws else tabulate(values, {**inputs, **columns}, len(sources))
        first, which = distinct_rows(list(table), len(sources))
        matrix, *others = (
            scipy.sparse.csr_array((entries, (which, sources)), (len(first), rows))
            for entries in (chances, *slopes.values())
        )
        transitions.append(_Transition(matrix, dict(zip(slopes, others))))
        if not draws:
            return Outcomes(np.asarray(table)[:, first], transitions)
        columns, rows = {name: own[first] for name, own in columns.items()}, len(first)
        name = f"count {len(transitions)}"
        sources, counts, chances, slopes = _summed(draws[0], {**inputs, **columns}, rows, fitted)
        values = substitute(values, {draws[0]: symbol(name)})
        columns = {other: own[sources] for other, own in columns.items()} | {name: counts}


def _summed(
    draw: Value, inputs: Mapping[str, Any], rows: int, fitted: Sequence[str]
) -> tuple[Array, Array, Array, dict[int, Array]]:
    """For each likely count of each row: the row, the count, its probability and its slopes."""
    kind, given = law_of(draw)
    args = tabulate(given, inputs, rows)
    least, most = likely_counts(kind, *args)
    if (wrong := np.isnan(least + most)).any():
        shown = ", ".join(f"{own:.6g}" for own in args[:, wrong.argmax()])
        raise Stuck(
            f"{kind}({shown}) is no law. A mean is 0 or more, a number of trials is whole, and a "
            "chance lies from 0 to 1. Bound the parameters, or correct that draw."
        )
    sizes = (most - least + 1).astype(np.int64)
    if sizes.sum() * _BYTES_PER_ROW > limits.PROJECTION_BYTES:
        raise TooManyStates(f"{kind}() has {sizes.sum():,} outcomes in the listed states")
    sources = np.arange(rows).repeat(sizes)
    counts = np.arange(len(sources)) - (np.cumsum(sizes) - sizes - least)[sources]
    moved = {
        i: own
        for i, (own,) in enumerate(partials(given[-1:], list(map(symbol, fitted)), ZERO))
        if own is not ZERO
    }
    by_last = probability_slope(kind, counts, *args[:, sources]) if moved else 0.0
    slopes = {
        i: by_last * own[sources]
        for i, own in zip(moved, tabulate(list(moved.values()), inputs, rows))
    }
    return sources, counts, probability(kind, counts, *args[:, sources]), slopes
