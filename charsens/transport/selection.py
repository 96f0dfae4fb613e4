"""Chooses a field's form and size from the fitted snapshots alone.

The form is chosen by how well it finds snapshots that are left out, since several forms can reach
the ones that they are shown. The size is chosen by rows that are held back.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from charsens.arrays import Array
from charsens.errors import ComputationError
from charsens.results.flow import Forecast, Form, Training, Trial
from charsens.spec.schema import Document
from charsens.transport.field import Field, LearnedField
from charsens.transport.forecast import Flow
from charsens.transport.series import Series
from charsens.transport.training import Effort, train
from charsens.transport.wasserstein import baselines, chosen, w1

# A field that sees the time can reach any snapshot by any route, so it is held near the shortest.
# One that does not is left to follow its own law.
_STRAIGHT, _FREE = 0.045, 0.0045
_WIDTHS, _ITERATIONS = (32, 64, 128), (300, 500, 1000)
_TRIAL_ROWS, _ROWS = 128, 256
_RATE, _LINEAR_RATE = 0.01, 0.03
_TRIAL_STEPS, _STEPS, _MOST_STEPS = 2, 3, 12
_FOLDS, _SCORED_TIMES, _SCORED_ROWS = 3, 3, 500
_MARGIN = 0.1  # another form must be nearer than the first by this share, over √(the times scored)
_LEEWAY = 0.15  # and may leave this much more of the change between snapshots unexplained
# A wider network is tried while the last widening cut the distance to this share, and it is still
# above the next share of that of a field of 0.
_GAIN, _NEGLIGIBLE = 0.6, 0.02


def forms(document: Document) -> list[Form]:
    """Those that the spec leaves open, the most cautious first."""
    flow, hidden, found = document.flow, document.model.hidden, list[Form]()
    for layers, sees_time in (([_WIDTHS[0]] * 2, True), ([_WIDTHS[0]] * 2, False), ([], False)):
        sees_time = sees_time if flow.sees_time is None else flow.sees_time
        penalty = (_STRAIGHT if sees_time else _FREE) if flow.penalty is None else flow.penalty
        form = Form(layers if hidden is None else hidden, sees_time, penalty, flow.noise)
        found += [form] * (form not in found)
    return found


def folds(series: Series) -> list[range]:
    """The snapshots that each trial lacks. Neither end is ever among them, nor two in a row."""
    inner = range(1, len(series.times) - 1)
    return [inner[first::_FOLDS] for first in range(min(len(inner), _FOLDS))]


def _effort(field: Field, series: Series, iterations: int, rows: int, steps: int) -> Effort:
    hidden = field.form.hidden
    longest = np.diff(field.clock(series.times)).max()
    steps = int(np.clip(np.ceil(steps * np.sqrt(longest) - 1e-6), steps, _MOST_STEPS))
    # Each unit's input sums the changes of all the weights that lead to it.
    rate = _RATE * min(1, 64 / max(hidden)) if hidden else _LINEAR_RATE
    return Effort(iterations, rows, steps, rate)


def forecast(flow: Flow, time: float, rows: Array, seed: int) -> Forecast:
    """Against rows in the data's units."""
    series, generator = flow.series, np.random.default_rng([seed, 2])
    try:
        distance = w1(rows.T, series.measured(flow.cloud(time, rows.shape[1], generator)).T)
    except ComputationError:
        distance = np.inf
    others = [series.measured(own).T for own in series.clouds]
    return Forecast(time, distance, baselines(rows.T, time, series.times, others))


def try_form(form: Form, series: Series, left_out: range, seed: int) -> Trial:
    rest, generator = series.without(left_out), np.random.default_rng([seed, 3])
    field = LearnedField(form, rest)
    effort = _effort(field, rest, _ITERATIONS[0], _TRIAL_ROWS, _TRIAL_STEPS)
    point, _, distances = train(field, rest, effort, seed)
    flow, found = Flow(field, point, rest, effort.steps), []
    for index in left_out[:: -(-len(left_out) // _SCORED_TIMES)]:
        cloud = series.clouds[index]
        rows = cloud[:, chosen(cloud.shape[1], min(cloud.shape[1], _SCORED_ROWS), generator)]
        found.append(forecast(flow, float(series.times[index]), series.measured(rows), seed))
    return Trial(form, found, min(distances) / distances[0] if distances[0] > 0 else 0.0)


def forecasts_of(form: Form, trials: Sequence[Trial]) -> list[Forecast]:
    found = [own for trial in trials if trial.form == form for own in trial.forecasts]
    return sorted(found, key=lambda own: own.time)


def best_form(open_forms: Sequence[Form], trials: Sequence[Trial]) -> Form:
    if not trials:
        return open_forms[0]
    distances = np.array([[own.w1 for own in forecasts_of(form, trials)] for form in open_forms])
    # By ratios, so that the widest gap does not decide alone.
    scores = np.log(distances + 1e-300).mean(axis=1)
    scores[0] -= _MARGIN / np.sqrt(distances.shape[1])
    # Pinned to the snapshots, even a field that explains nothing scores as the straight lines do.
    left = np.array(
        [sum(own.unexplained for own in trials if own.form == form) for form in open_forms]
    )
    scores[left > left[0] + _LEEWAY * len(trials) / len(open_forms)] = np.inf
    return open_forms[int(np.where(np.isnan(scores), np.inf, scores).argmin())]


def next_form(document: Document, form: Form, done: Sequence[Training]) -> Form | None:
    """The size of the chosen form that is to be trained next, if any."""
    if document.model.hidden is not None or not form.hidden:
        return None if done else form
    if len(done) == len(_WIDTHS) or (
        len(done) > 1
        and not _NEGLIGIBLE * done[-1].distances[0] < done[-1].distance < _GAIN * done[-2].distance
    ):
        return None
    return replace(form, hidden=[_WIDTHS[len(done)]] * 2)


def train_form(
    document: Document,
    form: Form,
    series: Series,
    number: int,
    report: Callable[[int, int], None] | None,
) -> tuple[Training, Array]:
    field = LearnedField(form, series)
    # A form that has one size gets the effort of the last.
    rung = -1 if document.model.hidden is not None or not form.hidden else number
    iterations = document.fit.iterations or _ITERATIONS[rung]
    effort = _effort(field, series, iterations, _ROWS if rung else _TRIAL_ROWS, _STEPS)
    effort = effort._replace(steps=document.flow.steps or effort.steps)
    point, kept, distances = train(field, series, effort, document.fit.seed, report)
    return Training(form, effort.steps, iterations, kept, distances), point
