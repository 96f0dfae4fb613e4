"""Measured snapshots, and the sums of their features."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, groupby

import numpy as np

from charsens.arrays import Array
from charsens.data.dataset import Form, Snapshot
from charsens.errors import InputError
from charsens.expressions.graph import Value, evaluate, symbols_in
from charsens.features.feature_set import SIZE_FEATURE, tabulate
from charsens.models.experiment import Experiment
from charsens.runtime.threads import check_stop

_VALUES_AT_ONCE, _STACKED = 2**19, 2**16  # the second fit in a core's cache
# One row is an outlier if it carries this share of the squares of so many rows. Expressions may be
# high powers, in which one of a few dozen ordinary rows often dominates, so they need the third.
_DOMINANT_SHARE, _ROWS_FOR_BASES, _ROWS_FOR_EXPRESSIONS = 0.7, 50, 200


@dataclass(frozen=True)
class Scatter:
    """Sums over each snapshot's rows, with missing cells left out pair by pair."""

    mean: Array  # snapshots × quantities
    pairs: Array  # snapshots × quantities × quantities: rows that have both
    products: Array  # the same shape: sums of products of deviations

    @property
    def counts(self) -> Array:
        return np.diagonal(self.pairs, axis1=1, axis2=2)

    @property
    def squares(self) -> Array:
        return np.diagonal(self.products, axis1=1, axis2=2)


def tables(
    experiment: Experiment, index: int, rows: Array, values: Sequence[Value], frame: Array
) -> Iterator[tuple[slice, Array]]:
    """The expressions on one snapshot's rows, a bounded number of rows at a time."""
    inputs = experiment.snapshot_inputs(index) | experiment.features.frame_inputs(frame[index])
    size, observed = max(1024, _VALUES_AT_ONCE // max(len(values), 1)), experiment.columns
    for first in range(0, rows.shape[1], size):
        check_stop()
        part = rows[:, first : first + size]
        yield (
            slice(first, first + size),
            tabulate(values, inputs | dict(zip(observed, part)), part.shape[1]),
        )


def stacked_tables(
    experiment: Experiment, samples: Sequence[Snapshot], values: Sequence[Value], frame: Array
) -> Iterator[tuple[slice, slice, Array]]:
    """Some snapshots, some of their rows, and there snapshots × expressions × rows.

    Small snapshots of one size are taken together, as each alone would cost only Python's time.
    """
    first = 0
    for rows, alike in groupby(samples, lambda own: own.weights is None and own.values.shape[1]):
        last, most = first + len(list(alike)), rows and _STACKED // (rows * max(len(values), 1))
        for start in range(first, last, max(most, 1)):
            run = slice(start, min(start + max(most, 1), last))
            if run.stop == start + 1:
                parts = tables(experiment, start, samples[start].values, values, frame)
                yield from ((run, part, table[None]) for part, table in parts)
                continue
            inputs = experiment.snapshot_inputs(run) | experiment.features.frame_inputs(
                frame[run].T
            )
            inputs = {name: own[:, None] for name, own in inputs.items()}
            columns = np.stack([own.values for own in samples[run]], axis=1)
            table = np.empty((run.stop - start, len(values), rows))
            inputs |= dict(zip(experiment.columns, columns))
            for index, result in enumerate(evaluate(values, inputs)):
                table[:, index] = result
            yield run, slice(0, rows), table
        first = last


def feature_table(
    experiment: Experiment,
    index: int,
    rows: Array,
    frame: Array,
    values: Sequence[Value] | None = None,
) -> Array:
    """The features, or other expressions, × the rows of a sample that is small enough to hold."""
    values = experiment.features.values if values is None else values
    return np.hstack([part for _, part in tables(experiment, index, rows, values, frame)])


def scatter(
    experiment: Experiment, samples: Sequence[Snapshot], values: Sequence[Value], frame: Array
) -> Scatter:
    """A weighted mean of measured individuals has the variance Σ w² (φ − mean)²/(Σ w)². Their
    weights are scaled so that Σ w² = Σ w, so their products are those under the weights w².
    """
    found = _sums(experiment, samples, values, frame)
    if samples and samples[0].form is Form.WEIGHTED:
        squared = [replace(own, weights=np.square(np.asarray(own.weights))) for own in samples]
        second = _sums(experiment, squared, values, frame)
        gaps = np.nan_to_num(second.mean - found.mean)
        between = second.pairs * gaps[:, :, None] * gaps[:, None, :]
        found = replace(found, products=second.products + between)
    if SIZE_FEATURE in values:
        index = values.index(SIZE_FEATURE)
        found.products[:, index] = found.products[:, :, index] = 0.0
        found.products[:, index, index] = np.maximum(found.counts[:, index] - 1, 0)
    return found


def _sums(
    experiment: Experiment, samples: Sequence[Snapshot], values: Sequence[Value], frame: Array
) -> Scatter:
    shape = (len(samples), len(values))
    shifts, sums = np.full(shape, np.nan), np.zeros((*shape, shape[1]))
    pairs, products = np.zeros_like(sums), np.zeros_like(sums)
    for run, part, table in stacked_tables(experiment, samples, values, frame):
        present, own = np.isfinite(table), samples[run.start]
        # Sums are taken about a value from the data, as a large mean would swamp the spread.
        firsts = np.take_along_axis(table, present.argmax(axis=2)[..., None], axis=2)[..., 0]
        shifts[run] = np.where(np.isfinite(shifts[run]), shifts[run], firsts)
        with np.errstate(invalid="ignore"):
            table -= shifts[run, :, None]
        if own.weights is None and present.all():
            pairs[run] += table.shape[2]
            sums[run] += table.sum(axis=2, keepdims=True)
        else:
            roots = np.sqrt(own.weights_of(part))
            table, ones = np.where(present, table, 0.0) * roots, present * roots
            pairs[run] += ones @ ones.mT
            sums[run] += table @ ones.mT
        products[run] += table @ table.mT
    means = sums / np.where(pairs > 0, pairs, 1)
    mean = np.where(
        np.diagonal(pairs, axis1=1, axis2=2) > 0,
        shifts + np.diagonal(means, axis1=1, axis2=2),
        np.nan,
    )
    return Scatter(mean, pairs, products - means * sums.transpose(0, 2, 1))


def dominant_rows(
    experiment: Experiment, snapshots: Sequence[Snapshot]
) -> Iterator[tuple[int, str, float]]:
    """The snapshot, quantity and value wherever one row among many carries most of the scatter."""
    features, frame = experiment.features, experiment.features.plain_frame(len(snapshots))
    snapshots, (values, names) = [own.as_rows() for own in snapshots], features.quantities
    least_rows = _ROWS_FOR_BASES if features.bases else _ROWS_FOR_EXPRESSIONS
    for run in (
        []
        if features.bounded or features.adaptive
        else _runs([snapshot.values.shape[1] for snapshot in snapshots], least_rows)
    ):
        owners = (
            np.repeat(run, [snapshots[index].values.shape[1] for index in run])
            if len(run) > 1
            else None
        )
        for value, name in zip(values, names):
            parts = (
                tables(experiment, index, snapshots[index].values, [value], frame) for index in run
            )
            column = np.concatenate([part[0] for _, part in chain(*parts)])
            seen = column[~np.isnan(column)]
            if len(seen) >= least_rows and len(np.unique(seen[:least_rows])) > 2:
                squares = (seen - seen.mean()) ** 2
                if squares.max() > _DOMINANT_SHARE * squares.sum():
                    index = (
                        run[0]
                        if owners is None
                        else int(owners[~np.isnan(column)][squares.argmax()])
                    )
                    yield index, name, float(seen[squares.argmax()])


def _runs(sizes: Sequence[int], least: int) -> Iterator[list[int]]:
    """Each large snapshot alone, and small ones together with their neighbours in time."""
    run: list[int] = []
    rows, left = 0, sum(size for size in sizes if size < least)
    for index, size in enumerate(sizes):
        if size >= least:
            yield [index]
            continue
        run, rows, left = [*run, index], rows + size, left - size
        if rows >= least and not 0 < left < least:
            yield run
            run, rows = [], 0


def check_domain(experiment: Experiment, snapshots: Sequence[Snapshot]) -> None:
    """Refuses measured values at which a feature is undefined, rather than dropping them unseen."""
    features, observed = experiment.features, experiment.observed
    values, names = features.quantities
    needs = np.array(
        [[name in symbols_in([value]) for name in observed] for value in values], float
    )
    frame, undefined = features.plain_frame(len(snapshots)), np.zeros(len(values), int)
    for index, snapshot in enumerate(snapshots):
        for part, table in tables(experiment, index, snapshot.values, values, frame):
            if not (finite := np.isfinite(table)).all():
                undefined += (
                    ~finite & (needs @ np.isnan(snapshot.values[: len(observed), part]) == 0)
                ).sum(axis=1)
    for name, count, row in zip(names, undefined, needs):
        if count:
            raise InputError(
                f"features: {name} is not defined for {count:,} row{'s' * int(count > 1)} of the "
                f'data. Leave such rows out with data.where = "{observed[int(row.argmax())]} > 0" '
                "(which the model must then account for), or use a feature that is defined there, "
                "such as asinh."
            )
