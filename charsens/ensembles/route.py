"""Chooses how a jump process is solved: by its master equation if that is cheap, or by paths."""

import math
from dataclasses import replace

import numpy as np

from charsens.arrays import Array
from charsens.ensembles.batch import first_resolution
from charsens.ensembles.jump_faults import Stuck, TooManyStates
from charsens.ensembles.master_equation import solve_projections
from charsens.expressions.distributions import counts_in, law_of
from charsens.expressions.graph import ZERO, moved_by, substitute, symbol, symbols_in
from charsens.expressions.references import TIME
from charsens.models.branches import sides
from charsens.models.experiment import Experiment
from charsens.models.piecewise import as_piecewise
from charsens.models.population import Population, draw_symbol

# The master equation is chosen if one solve with no slopes takes less work and memory than this.
# That is some tenths of a second, and leaves room for the search to need thirty times as much.
_CHEAP_WORK, _CHEAP_BYTES = 4e8, 30e6


def why_not_listable(population: Population) -> str | None:
    """What makes a state more than its counts, or an outcome more than a number of some kind."""
    model = as_piecewise(population)
    process, observed = (
        model.process,
        substitute(list(population.observables.values()), model.constants),
    )
    first, draws = (
        list(model.initial.values()),
        [draw_symbol(i).payload for i in range(len(population.draws))],
    )
    counted = dict.fromkeys(counts_in([*first, *observed]), symbol("some count"))
    laws = list(map(law_of, counted))
    others = substitute([*first, *observed, *(arg for _, args in laws for arg in args)], counted)
    steering = [*process.rates, *process.molecules.values(), *model.constants.values()]
    switches = sides(process.rates)
    # Outcomes must stay where they are, for a row to be one of them at all parameters.
    rigid = [*first, *observed, *process.molecules.values()]
    rigid += [args[0] for kind, args in laws if kind == "binomial"]
    reasons = {
        "it has events or doses": population.events or population.dosing.trains,
        "a state has an equation of its own": model.flows,
        "its individuals have weights": population.weight,
        "it starts from a sample": population.sampled,
        "a random quantity is continuous, or steers the reactions": set(draws).intersection(
            symbols_in([*steering, *population.random.values(), *others])
        ),
        "a fitted parameter scales or shifts a count": any(
            slope is not ZERO for row in model.slopes(rigid) for slope in row
        ),
        "a rate switches at a time that depends on a count": set(switches).intersection(
            moved_by(switches, [TIME]), moved_by(switches, process.molecules)
        ),
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def chosen_route(experiment: Experiment, parameters: Array, largest: float) -> str:
    """The `solver.method` for this model, by a trial at these parameters.

    A start may give far fewer molecules than the `largest` count in the data, so the trial is
    scaled up to that.
    """
    if why_not_listable(experiment.population):
        return "ssa"
    instants = experiment.instants()
    inputs, every = instants.everywhere(parameters), replace(instants.stratified(), method="fsp")
    rows = np.array(
        [np.broadcast_to(inputs[name], len(instants.times)) for name in every.population.fitted]
    )
    rows = rows.reshape(-1, len(instants.times)).T.repeat(
        len(every.times) // len(instants.times), axis=0
    )
    try:
        found = solve_projections(
            every, rows, first_resolution(every), False, _CHEAP_WORK, _CHEAP_BYTES
        )
    except Stuck as error:
        # Any other fault is for the study itself to report.
        return "ssa" if isinstance(error, TooManyStates) else "fsp"
    listing = max((own.listing for own in found), key=len)
    reached = listing.counts.max(axis=0)
    scale, free = max(largest / max(reached.max(), 1), 1.0), int((reached == listing.bounds).sum())
    # Each free species lengthens the list, and each but one widens its band.
    band = math.log(8 * len(listing) * sum(listing.bandwidths)) + (2 * free - 1) * math.log(scale)
    return "ssa" if band > math.log(_CHEAP_BYTES) else "fsp"
