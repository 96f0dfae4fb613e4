"""Statistics of a fitted population at any times and conditions, with the fit's uncertainty."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from charsens import limits
from charsens.arrays import Array, Record
from charsens.ensembles.batch import Batch, Stream
from charsens.errors import InputError, listed
from charsens.features.feature_set import SIZE
from charsens.inference.functions import Intervals, intervals_of
from charsens.inference.predictions import (
    STATISTICS,
    Predictor,
    check_statistics,
    over_draws,
    recentred,
)
from charsens.objective.problem import Problem
from charsens.results.assessment import ErrorBar
from charsens.results.predictions import Prediction, Predictions
from charsens.results.views import as_plain
from charsens.results.warnings import Code, Notice, notice
from charsens.store.runs import Run, Writer
from charsens.studies.arguments import RunLike, as_list, as_lists, as_numbers, as_run
from charsens.studies.sample import draws_in, run_chains
from charsens.studies.simulate import checked_sampler, located
from charsens.studies.stored_fits import doubts, fit_result, stored_optima
from charsens.workers.pools import Workers
from charsens.workers.session import session

# Particles for the estimates, and for their changes with the parameters, of which so many values at
# most are held. There are never fewer than the last.
_PARTICLES, _FOR_CHANGES, _VALUES, _FEWEST = 2**16, 2**13, 2**23, 256
_DRAWS, _FOR_EACH_DRAW = 1000, 2048  # of a posterior; they place an end to 9% of a deviation


def predict(
    run: RunLike,
    times: Sequence[float] | None = None,
    *,
    conditions: Mapping[str, Sequence[float | str]] | None = None,
    hidden: bool = False,
    statistics: Sequence[str] | None = None,
    posterior: bool = False,
    threads: int | None = None,
) -> Record:
    """Gives statistics of the fitted population with 95% intervals, as the command's JSON object.

    `times` and `conditions` replace the fit's, and `hidden` adds what was not measured. Each of
    `statistics` is "mean", "sd" or a quantile such as "q0.25". With `posterior` the intervals come
    from the draws of `sample`. Raises as `fit` does.
    """
    return as_plain(
        predictions(as_run(run), times, conditions, hidden, statistics, posterior, threads)
    )


def predictions(
    run: Run,
    times: Sequence[float] | None,
    conditions: Mapping[str, Sequence[float | str]] | None,
    hidden: bool,
    statistics: Sequence[str] | None,
    posterior: bool,
    threads: int | None,
) -> Predictions:
    statistics = list(dict.fromkeys(as_list(statistics))) or STATISTICS
    check_statistics(statistics)
    with session(threads) as workers:
        problem, point = located(
            run, as_numbers(times, "times", float), as_lists(conditions, "conditions")
        )
        predictor, most, warnings = _predictor(problem, point, hidden, statistics)
        estimate, errors = predictor.finer(point, most)
        found, method, more = _intervals(run, predictor, point, posterior, workers)
    found = found and recentred(found, estimate, errors)
    experiment, rows = problem.experiment, []
    places = product(range(len(experiment.times)), predictor.quantities, statistics)
    for index, (snapshot, quantity, statistic) in enumerate(places):
        if quantity != SIZE or statistic == "mean":
            rows.append(
                Prediction(
                    experiment.times[snapshot],
                    problem.conditions_at(experiment.known[snapshot]),
                    quantity,
                    statistic,
                    estimate[index],
                    found.bar(index) if found else ErrorBar(),
                    found.limits(index) if found else None,
                )
            )
    warnings += (
        more + _left_free(rows) + [w for w in doubts(run) if w.code is not Code.UNIDENTIFIABLE]
    )
    unit = fit_result(run).snapshots.time_unit
    return Predictions(
        problem.spec.name, method, unit, rows, list({w.message: w for w in warnings}.values())
    )


def _predictor(
    problem: Problem, point: Array, hidden: bool, statistics: Sequence[str]
) -> tuple[Predictor, int, list[Notice]]:
    """Also the particles for the estimates themselves."""
    experiment, population = problem.experiment, problem.experiment.population
    names = list(population.observables) if hidden else experiment.observed
    quantities = [*names, *(population.random if hidden else []), *[SIZE] * population.sized]
    if len(experiment.times) * len(quantities) * len(statistics) > limits.PREDICTIONS:
        raise InputError(
            f"That makes over {limits.PREDICTIONS:,} predictions, which is the limit. Ask for "
            "fewer, with --times, --condition or --statistics."
        )
    held = len(experiment.times) * (len(quantities) + len(population.states))
    affordable = max(1 << (_VALUES // held).bit_length() >> 1, _FEWEST)
    few, most = (
        max(experiment.ensemble_size(min(problem.budget.reference(own), affordable)), 8)
        for own in (_FOR_CHANGES, _PARTICLES)
    )
    batch = Batch(few, problem.settings.seed, Stream.SAMPLES)
    ensemble, resolution, warnings = checked_sampler(problem, point, batch, names)
    return Predictor(ensemble, batch, resolution, quantities, statistics), most, warnings


def _intervals(
    run: Run, predictor: Predictor, point: Array, posterior: bool, workers: Workers
) -> tuple[Intervals | None, str, list[Notice]]:
    if posterior:
        stored = fit_result(run).posterior
        draws = (stored and stored.draws) or draws_in(run_chains(run, Writer(None), workers))
        points = draws.values[..., : len(point)].reshape(-1, len(point))
        points = points[np.linspace(0, len(points) - 1, min(_DRAWS, len(points))).astype(int)]
        size = predictor.ensemble.experiment.ensemble_size(_FOR_EACH_DRAW)
        each = replace(
            predictor,
            batch=predictor.batch._replace(particles=min(size, predictor.batch.particles)),
        )
        found = over_draws(np.array(list(map(each, points))), each(point))
        return found, "posterior", draws.summary.warnings
    if not (optima := stored_optima(run)) or len(point) > optima[0].count:
        weights = fit_result(run).parameters.weights
        cause = "A network's weights have no errors" if weights else "The fit has no errors"
        remedy = "Judge it with `charsens score`." if weights else "Fit measured data to the end."
        return (
            None,
            "none",
            [notice(Code.NO_STANDARD_ERRORS, f"{cause}, so there are no intervals.", remedy)],
        )
    found = intervals_of(predictor, optima)
    needed = np.isfinite(found.ends).all(axis=0)
    return found, "refits" if found.refitted[needed].all() else "linear", []


def _left_free(rows: Sequence[Prediction]) -> list[Notice]:
    if not (names := list(dict.fromkeys(own.quantity for own in rows if own.limits))):
        return []
    cause = f"The data do not bound every prediction of {listed(names, 6)}."
    return [notice(Code.UNIDENTIFIABLE, cause, "`charsens design` says what to measure next.")]
