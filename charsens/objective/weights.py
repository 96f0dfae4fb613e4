"""Targets and weights from measured snapshots.

Weights taken from a small snapshot's own scatter are noisy, and correlated with its errors, which
biases a fit. So a first pass pools where it must, and later passes blend each snapshot's scatter
with the model's.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from charsens import limits
from charsens.arrays import Array
from charsens.data.dataset import Form, Snapshot, as_snapshots
from charsens.expressions.graph import Value
from charsens.expressions.references import TIME
from charsens.features.adaptation import shape_of
from charsens.features.adaptive import plain_shape, steps_among
from charsens.models.experiment import Experiment
from charsens.objective.measurements import Scatter, feature_table, scatter, stacked_tables
from charsens.results.targets import Targets
from charsens.results.whitening import Whitening, diagonal_blocks

# Heuristics. `make coverage` checks the intervals that they give, and `make efficiency` their
# width.
# The model's scatter counts as up to so many rows of data: in the weights, and in the errors.
ROWS_FOR_WEIGHTS, ROWS_FOR_ERRORS = 1000, 50
# The model does not know how rows' own weights scatter. Summaries show no more than a variance, so
# there it is all that counts.
_ROWS_IF_WEIGHTED = 10
_ENOUGH_ROWS = 5  # for a snapshot's own variance to be used
_SPARSE = ((3, 3), (50, 20))  # at least so many snapshots, of fewer than so many rows
# Sparse data take their centre from so many neighbours, and at least this share of their variance.
_NEIGHBOURS, _LEAST_LOCAL_VARIANCE = 16, 1e-4
_RIDGE = 1e-4  # on a matrix of correlations
# A squared miss is sampling up to so many variances in one snapshot, and so many spreads in all.
_CHANCE_ALONE, _CHANCE_TOGETHER = 16, 6
_DATA_PER_EXCESS = 30  # how fast the data's covariance takes over, with the misses beyond that
# What no parameter moves gets half its weight with so many rows. A weaker axis is not moved.
ROWS_FOR_REST, _UNMOVED = 300, 1e-4
# A feature is still below this share of its usual variance. A rare event is worth so many rows.
_STILL, RARE = 0.01, 2.0
# A particle is wild if it lies this many standard deviations of the central 98% beyond those.
_WILD = 25
# A bounded feature that hardly varies is far from Gaussian, and must not take over the fit.
_BOUNDED_VARIANCE_FLOOR, _ADAPTIVE_VARIANCE_FLOOR = 1e-3, 1e-6
# Variances below these shares, of another variance and of a mean's square, are rounding.
_NO_VARIANCE, _NO_SPREAD = 1e-12, 1e-24


@dataclass(frozen=True)
class Spreads:
    data: Scatter
    model: Scatter | None
    sparse: bool = False
    # Whether each quantity's variance in the model is brought to that in the data.
    rescaled: bool = True
    form: Form = Form.ROWS

    def row_covariance(self, model_rows: int) -> Array:
        """Snapshots × quantities × quantities: the covariance of one row."""
        plain = _own_or_pooled_variance(self.data, np.inf if self.sparse else _ENOUGH_ROWS)
        if self.model is None:
            return diagonal_blocks(plain)
        prior = self.model.products / np.maximum(self.model.pairs - 1, 1)
        variance = np.diagonal(prior, axis1=1, axis2=2)
        usable = variance > _NO_VARIANCE * plain
        # The model gives the pattern over snapshots; the data say how far its spread is off
        # overall.
        freedom = np.maximum(self.data.counts - 1, 0) * usable
        expected, total = (freedom * variance).sum(axis=0), freedom.sum(axis=0)
        ratio = (self.data.squares * usable).sum(axis=0) / np.where(expected > 0, expected, 1.0)
        factor = (
            np.sqrt((total * ratio + _ENOUGH_ROWS) / (total + _ENOUGH_ROWS)) ** self.rescaled
            * usable
        )
        constant = (
            (self.data.counts >= _ENOUGH_ROWS)
            & (self.data.squares <= _NO_VARIANCE * plain)
            & (not self.rescaled)
        )
        prior = prior * factor[:, :, None] * factor[:, None, :] + diagonal_blocks(
            plain * ~(usable | constant)
        )
        if self.form is Form.SUMMARY:
            return np.asarray(prior)
        if self.form is Form.WEIGHTED:
            model_rows = min(model_rows, _ROWS_IF_WEIGHTED)
        worth = _worth(model_rows, self.data.pairs)
        return (self.data.products + worth * prior) / (np.maximum(self.data.pairs - 1, 0) + worth)

    def model_covariance(self) -> Array:
        """That of `row_covariance`, with no share of the data's pattern."""
        return self.row_covariance(limits.ROWS**2)

    def for_weights(self) -> "Spreads":
        """A heavy row moves a mean and its scatter together, so GMM weights from that scatter would
        bias the fit. As in a survey, they are the model's alone, and only the errors are the rows'.
        """
        if self.form is Form.WEIGHTED and self.model:
            return replace(self, form=Form.SUMMARY, rescaled=False)
        return self

    def for_many_features(self, wary: bool = True) -> Array:
        """A row's covariance for weights that undo the correlation of many features.

        Those magnify any noise in it, and any fault of the model. So it is the model's own while
        the model fits. As the misses outgrow sampling, the data take over and the weights tend to
        diagonal ones, if they are `wary`.
        """
        assert self.model
        rows, blend = np.maximum(self.data.counts, 1), self.row_covariance(ROWS_FOR_ERRORS)
        own = self.model.products / np.maximum(self.model.pairs - 1, 1)
        variance = np.diagonal(blend, 0, 1, 2)
        # A feature that hardly varies in a snapshot counts rare events there, or nothing at all.
        usual = np.maximum(variance, _own_or_pooled_variance(self.data, np.inf))
        still = np.diagonal(own, 0, 1, 2) < _STILL * usual
        variance = np.where(still, usual, variance)
        misses = np.nan_to_num((self.data.mean - self.model.mean) ** 2 / variance)
        alone = (misses - _CHANCE_ALONE / rows).mean(axis=1)
        together = (misses - (1 + _CHANCE_TOGETHER / np.sqrt(len(rows))) / rows).mean()
        excess = np.clip(np.maximum(alone, together), 0, 1)[:, None] * wary
        share = np.minimum(_DATA_PER_EXCESS * excess + (self.form is Form.WEIGHTED), 1)[..., None]
        # A combination of features whose variance is below about 1/rows lives on events that the
        # rows may not hold.
        ridge = _RIDGE + RARE / rows + excess + still
        return (1 - share) * own + share * blend + diagonal_blocks(ridge * variance)

    def of_means(self, row_covariance: Array) -> Array:
        counts = np.maximum(self.data.counts, 1)
        return row_covariance * self.data.pairs / (counts[:, :, None] * counts[:, None, :])


def _worth(model_rows: int, rows: Array) -> Array:
    """How many rows the model counts as.

    It fades once a snapshot is large enough to speak for itself.
    """
    return float(model_rows) ** 2 / np.maximum(rows, float(model_rows))


def _own_or_pooled_variance(data: Scatter, enough: float) -> Array:
    """Always positive, and in the quantity's own units even for single rows or a constant
    column.
    """
    freedom, mean = np.maximum(data.counts - 1, 0), np.nan_to_num(data.mean)
    seen = np.maximum((data.counts > 0).sum(axis=0), 1)
    level = (mean**2).sum(axis=0) / seen
    between = (((mean - mean.sum(axis=0) / seen) * (data.counts > 0)) ** 2).sum(axis=0) / seen
    pooled = data.squares.sum(axis=0) / np.maximum(freedom.sum(axis=0), 1)
    for fallback in (between, level, np.ones_like(level)):
        pooled = np.where(pooled > _NO_SPREAD * level, pooled, fallback)
    own = data.squares / np.maximum(freedom, 1)
    return np.where((data.counts >= enough) & (own > _NO_SPREAD * mean**2), own, pooled)


def spreads(
    experiment: Experiment,
    data: Sequence[Snapshot],
    model: Array | None,
    frame: Array,
    of_bases: bool = False,
) -> Spreads:
    values = experiment.features.bases if of_bases else experiment.features.values
    # Those of `auto` are tame already. They are also nearly collinear, which any scaling of one
    # would undo.
    plain, of_model = of_bases or not experiment.features.adaptive, None
    if model is not None:
        of_model = scatter(
            experiment,
            tamed(experiment, model, values, frame) if plain else as_snapshots(model),
            values,
            frame,
        )
    of_data, form = scatter(experiment, data, values, frame), data[0].form
    return Spreads(of_data, of_model, is_sparse(data), plain and form is not Form.SUMMARY, form)


def tamed(
    experiment: Experiment, model: Array, values: Sequence[Value], frame: Array
) -> list[Snapshot]:
    """Each snapshot's particles without the wild ones, which would set its scatter by the luck of
    the draw.

    They still count in the moments. Only the weights, which any fixed choice leaves unbiased, pass
    them over.
    """
    if experiment.features.bounded:
        return as_snapshots(model)
    kept, found = [], stacked_tables(experiment, as_snapshots(model), values, frame)
    for run, parts in groupby(found, lambda own: own[0]):
        table = np.concatenate([own[2] for own in parts], axis=2)
        ranked, tail = np.sort(table), table.shape[2] // 100
        core = np.clip(table, ranked[..., tail, None], ranked[..., -1 - tail, None])
        spread = core.std(axis=2, keepdims=True)
        wild = ((np.abs(table - core) > _WILD * spread) & (spread > 0)).any(axis=1)
        kept += [rows[:, ~own] if own.any() else rows for rows, own in zip(model[run], wild)]
    return as_snapshots(kept)


def standard_frame(
    experiment: Experiment, data: Sequence[Snapshot], model: Array | None = None
) -> Array:
    """Each snapshot's centre and scale for the bases of a family, and in a window the slopes of the
    model's mean.
    """
    features = experiment.features
    plain, standard = features.plain_frame(len(data)), 2 * len(features.bases)
    if features.trends and model is not None:
        plain[:, -len(features.trends) :] = _trends(experiment, model, plain)
    if not features.standardised:
        return plain
    if features.bounded:
        data = list(map(_trimmed, data))
    both = spreads(experiment, data, model, plain, of_bases=True)
    centre = both.data.mean
    if both.model is not None:
        # Centring a few rows on their own mean would make them look narrower than they are.
        worth = _worth(ROWS_FOR_WEIGHTS, both.data.counts)
        blend = centre + (both.model.mean - centre) * worth / (both.data.counts + worth)
        centre = np.where(np.isfinite(blend), blend, centre)
    variance = np.diagonal(both.row_covariance(ROWS_FOR_WEIGHTS), axis1=1, axis2=2)
    if both.model is None and is_sparse(data):
        centre, variance = _from_neighbours(experiment, both.data, variance)
    frame = np.hstack([np.nan_to_num(centre), np.sqrt(variance), plain[:, standard:]])
    if features.adaptive:
        frame[:, standard : standard + len(features.adaptive)] = [
            _shapes(experiment, index, rows, None if model is None else model[index], frame)
            for index, rows in enumerate(data)
        ]
    return frame


def _shapes(
    experiment: Experiment, index: int, rows: Snapshot, model: Array | None, frame: Array
) -> list[float]:
    """One snapshot's constants for `auto`, from its rows together with any particles of the
    model.
    """
    features, constants = experiment.features, list[float]()
    samples = [(rows.as_rows().values, float(rows.size))]
    samples += (
        [] if model is None else [(model, float(_worth(ROWS_FOR_WEIGHTS, np.array(rows.size))))]
    )
    steps = steps_among(features.names, len(features.bases))
    scales = frame[:, len(features.bases) :]
    for base, centre, scale, usual in zip(
        features.bases, frame[index], scales[index], scales.mean(axis=0)
    ):
        parts = [
            (
                (feature_table(experiment, index, own, frame, [base])[0] - centre) / scale,
                worth,
            )
            for own, worth in samples
        ]
        shape = shape_of(parts, -centre / scale, steps, final=model is not None)
        # A snapshot that is nearly all one value has no scale of its own, and takes that of the
        # others.
        constants += (shape or plain_shape(steps, min(1.0, scale / usual))).flat
    return constants


def is_sparse(data: Sequence[Snapshot]) -> bool:
    """Whether most snapshots have too few rows to show their own spread, and have neighbours that
    can.
    """
    rows = float(np.median([own.size for own in data]))
    return any(len(data) >= snapshots and rows < most for snapshots, most in _SPARSE)


def _trends(experiment: Experiment, model: Array, plain: Array) -> Array:
    features = experiment.features
    values = [*(features.bases if features.standardised else features.values), TIME]
    products = scatter(experiment, tamed(experiment, model, values, plain), values, plain).products[
        :, -1
    ]
    slopes = np.divide(
        products[:, :-1], products[:, -1:], out=0 * products[:, :-1], where=products[:, -1:] > 0
    )
    return np.column_stack([np.nan_to_num(slopes, posinf=0, neginf=0), experiment.times])


def _from_neighbours(experiment: Experiment, data: Scatter, variance: Array) -> tuple[Array, Array]:
    """Centres and variances for sparse data, from the snapshots nearest in time.

    A row that is centred on itself shows no spread, and the first pass would shrink every spread to
    match.
    """
    series, sizes = np.unique(experiment.known, axis=0, return_inverse=True, return_counts=True)[1:]
    # Conditions that have few snapshots each borrow from one another.
    series = np.where(sizes[series.ravel()] > _NEIGHBOURS, series.ravel(), -1)
    distance = np.abs(experiment.times[:, None] - experiment.times) + 2 * experiment.span * (
        series[:, None] != series
    )
    np.fill_diagonal(distance, np.inf)
    centres = data.mean.copy()
    variances = variance.copy()
    within = data.squares / np.maximum(data.counts, 1)
    for index, column in enumerate(data.mean.T):
        if len(seen := np.flatnonzero(np.isfinite(column))) > 2:
            near = seen[
                np.argsort(distance[:, seen], kind="stable")[:, : min(_NEIGHBOURS, len(seen) - 1)]
            ]
            total = column[near].var(axis=1, ddof=1) + within[near, index].mean(axis=1)
            centres[:, index] = column[near].mean(axis=1)
            variances[:, index] = np.maximum(total, _LEAST_LOCAL_VARIANCE * variance[:, index])
    return centres, variances


def _trimmed(snapshot: Snapshot) -> Snapshot:
    """Bounded features are chosen to withstand outliers, so these must not set their scale
    either.
    """
    values = snapshot.values.copy()
    for column, sample in zip(values, snapshot.as_rows().values):
        if len(present := sample[~np.isnan(sample)]):
            np.clip(column, *np.quantile(present, [0.01, 0.99], method="nearest"), out=column)
    return replace(snapshot, values=values)


def measured_targets(
    experiment: Experiment, data: Sequence[Snapshot], kind: str, model: Array | None = None
) -> Targets:
    """`model` is a sample of snapshots × columns × particles."""
    frame = standard_frame(experiment, data, model)
    both = spreads(experiment, data, model, frame)
    many = experiment.features.adaptive and model is not None
    of_row = both.for_many_features() if many else both.row_covariance(ROWS_FOR_WEIGHTS)
    if experiment.features.adaptive and experiment.population.counted and not many:
        # Where nearly all counts are 0, the rows' own scatter knows nothing of the rare others.
        of_row = of_row + diagonal_blocks(RARE / np.maximum(both.data.counts, 1))
    covariance = both.of_means(floored(experiment, of_row))
    errors = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    if (metric := both.for_weights()) is not both:
        own = metric.for_many_features(False) if many else metric.model_covariance()
        covariance = both.of_means(floored(experiment, own))
    return Targets(both.data.mean, errors, frame, whitening(covariance, kind))


def floored(experiment: Experiment, row_covariance: Array) -> Array:
    features = experiment.features
    floor = (
        _BOUNDED_VARIANCE_FLOOR
        if features.bounded
        else _ADAPTIVE_VARIANCE_FLOOR
        if features.adaptive
        else 0.0
    )
    return row_covariance + floor * np.eye(row_covariance.shape[1])


def whitening(covariance: Array, kind: str) -> Whitening:
    """Blocks W with WᵀW the weight matrix.

    A feature of no variance was not measured, and gets no weight.
    """
    deviation = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    inverse = np.divide(1.0, deviation, out=np.zeros_like(deviation), where=deviation > 0)
    if kind != "optimal":
        return Whitening.diagonal(inverse if kind == "diagonal" else (inverse > 0).astype(float))
    eigenvalues, vectors = np.linalg.eigh(covariance * inverse[:, :, None] * inverse[:, None, :])
    # Rows with missing cells can give a negative eigenvalue, whose size shows how far the rest can
    # be trusted.
    ridge = _RIDGE + 2 * np.maximum(-eigenvalues[:, :1], 0)
    root = (vectors / np.sqrt(eigenvalues + ridge)[:, None, :]) @ vectors.transpose(0, 2, 1)
    return Whitening(root * inverse[:, None, :] * (inverse > 0)[:, :, None])


def focused(targets: Targets, jacobian: Array, rows: Sequence[int]) -> Targets:
    """With less weight on whatever no parameter moves in a small snapshot.

    To first order that changes no estimate. But there those many residuals are large, and bend the
    loss out of shape.
    """
    columns = targets.whiten(jacobian)
    columns = (columns / (np.linalg.norm(columns, axis=0) + 1e-300)).reshape(jacobian.shape)
    axes, strengths, _ = np.linalg.svd(columns, full_matrices=False)
    axes = axes * (strengths > _UNMOVED)[:, None, :]
    moved, counts = axes @ axes.transpose(0, 2, 1), np.reshape(rows, (-1, 1, 1))
    rest = np.sqrt(counts / (counts + ROWS_FOR_REST))
    return replace(
        targets,
        whitening=targets.whitening.followed_by(moved + rest * (np.eye(moved.shape[1]) - moved)),
    )
