"""The fitted parameters as arrays, with their bounds, scales and priors."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from charsens.arrays import Array
from charsens.errors import InputError
from charsens.expressions.graph import Value, evaluate, symbol, symbols_in
from charsens.models.experiment import Experiment
from charsens.models.population import Population
from charsens.results.trace import Parameters
from charsens.spec.priors import Law, Priors, parse_law
from charsens.spec.schema import Document, Fitted


@dataclass(frozen=True)
class Spread:
    """A quantity that a distribution needs to lie from 0 to `most`."""

    place: str
    description: str
    value: Value
    most: float = math.inf


_NO_SPREADS = ("share", "poisson()", "binomial()", "gamma()", "beta()")


def is_spread(name: str, spreads: Sequence[Spread]) -> bool:
    """Whether the parameter stands alone as the spread of a draw."""
    return any(
        spread.value is symbol(declared(name))
        and not any(word in spread.description for word in _NO_SPREADS)
        for spread in spreads
    )


def declared(name: str) -> str:
    """The name in the spec, without any label."""
    return name.partition("[")[0]


@dataclass(frozen=True)
class Beliefs:
    """What a spec says of its named parameters, beside their starts and bounds."""

    logarithmic: Array  # whether each is declared to be on a log scale, by `scale` or by its prior
    linear: Array  # or declared not to be
    guessed: Array  # whether it has a `start` of its own
    priors: Priors


def _entries(document: Document, population: Population) -> dict[str, Fitted]:
    entries = {
        name: entry for name, entry in document.parameters.items() if isinstance(entry, Fitted)
    }
    return {name: entries[declared(name)] for name in population.named}


def _laws(document: Document, population: Population) -> dict[str, Law]:
    """The prior of each named parameter that has one."""
    given = document.parameters
    known = {name: own for name, own in given.items() if not isinstance(own, Fitted)}
    fitted = {name: own for name, own in given.items() if isinstance(own, Fitted)}
    laws = {}
    for name, entry in fitted.items():
        if entry.prior is not None:
            starts = {
                other: own.start for other, own in fitted.items() if other != name and not own.by
            }
            laws[name] = parse_law(entry.prior, f"parameters.{name}.prior", known, starts)
    named = {name: laws[declared(name)] for name in population.named if declared(name) in laws}
    in_model = symbols_in(
        [*population.rates, *population.initial, *population.observables.values()]
    )
    for spread, count in Counter(law.spread for law in named.values() if law.spread).items():
        place = f"parameters.{spread} is the spread of a prior"
        if spread in in_model or any(
            law.centre and spread in symbols_in([law.centre]) for law in laws.values()
        ):
            raise InputError(
                f"{place}, and is used elsewhere too. Give each use a parameter of its own."
            )
        if spread in laws and laws[spread].kind != "uniform":
            raise InputError(
                f"{place}, and takes no prior itself. Give it min and max, or a number."
            )
        if count < 2:
            raise InputError(
                f"{place}, which one value cannot show. Give that prior's parameter a `by`, or "
                f"{spread} a number."
            )
    return named


def build_beliefs(document: Document, population: Population) -> Beliefs:
    entries = _entries(document, population)
    laws = _laws(document, population)
    flags = [
        (
            entry.scale == "log"
            or (not entry.scale and name in laws and laws[name].kind == "lognormal"),
            entry.scale == "linear",
            entry.start is not None,
        )
        for name, entry in entries.items()
    ]
    flags += [(False, True, True)] * (len(population.fitted) - len(entries))
    logarithmic, linear, guessed = np.array(flags, bool).reshape(-1, 3).T
    return Beliefs(logarithmic, linear, guessed, Priors.of(laws, population.named))


def _bounds(
    name: str, entry: Fitted, law: Law | None, spreads: Sequence[Spread]
) -> tuple[float, float]:
    # A law is the same for a spread and its negative, so a fitted spread is kept on the meaningful
    # side.
    alone = [spread.most for spread in spreads if spread.value is symbol(declared(name))]
    floor = 0.0 if entry.scale == "log" or (alone and (entry.start or 0) >= 0) else -np.inf
    lower = floor if entry.min is None else entry.min
    upper = min(alone, default=np.inf) if entry.max is None else entry.max
    if entry.scale == "log" and lower < 0:
        raise InputError(
            f'parameters.{name}: scale = "log" is for positive values, and min = {lower:g}. '
            "Remove one."
        )
    if not lower < upper:
        raise InputError(
            f"parameters.{name}: min must be below max. To fix the value, write {name} = a number."
        )
    if law and not max(lower, law.support[0]) < min(upper, law.support[1]):
        raise InputError(
            f"parameters.{name}.prior = {entry.prior!r} allows no value in [{lower:g}, "
            f"{upper:g}]. Change one of them."
        )
    return (max(lower, law.support[0]), min(upper, law.support[1])) if law else (lower, upper)


def _start(name: str, entry: Fitted, law: Law | None, lower: float, upper: float) -> float:
    """The spec's own, else the prior's median, else the middle of the bounds."""
    if entry.start is not None:
        if not lower <= entry.start <= upper:
            raise InputError(
                f"parameters.{name}.start = {entry.start:g} is outside [{lower:g}, {upper:g}]"
                f"{', which its bounds and prior allow' if law else ''}. Move it in."
            )
        if entry.start == 0 and (entry.scale == "log" or (law and law.kind == "lognormal")):
            raise InputError(
                f"parameters.{name}.start = 0 has no logarithm. Give a rough positive guess."
            )
        return entry.start
    if law and law.kind != "uniform":
        median = float(np.exp(law.first)) if law.kind == "lognormal" else law.first
        if lower < median < upper:
            return median
    if not np.isfinite(upper - lower):
        raise InputError(
            f"parameters.{name}.start is missing. Give a rough guess, or both min and max."
        )
    if lower * upper > 0 and entry.scale != "linear":
        return float(np.sign(lower) * np.sqrt(abs(lower)) * np.sqrt(abs(upper)))
    # At 0 many a model has no slope.
    return (lower + upper) / 2 or upper / 4


def build_parameters(
    document: Document, population: Population, spreads: Sequence[Spread]
) -> Parameters:
    rows, laws = [], _laws(document, population)
    of_priors = dict.fromkeys(law.spread for law in laws.values() if law.spread)
    spreads = [*spreads, *(Spread("", "spread", symbol(name)) for name in of_priors)]
    for name, entry in _entries(document, population).items():
        law = laws.get(name)
        lower, upper = _bounds(name, entry, law, spreads)
        start = _start(name, entry, law, lower, upper)
        truth = np.nan if entry.truth is None else entry.truth
        rows.append([start, truth, lower, upper, abs(start) or min(1.0, upper - lower)])
    weights = population.initial_weights(document.fit.seed)
    rows += [[weight, np.nan, -np.inf, np.inf, 1.0] for weight in weights]
    starts, truths, lower_bounds, upper_bounds, typical = np.array(rows).reshape(-1, 5).T.copy()
    return Parameters(
        list(population.fitted), starts, truths, lower_bounds, upper_bounds, typical, len(weights)
    )


def check_truth(parameters: Parameters) -> None:
    """Synthetic targets need a true value for everything that is fitted."""
    if parameters.weights:
        raise InputError(
            "a network has no truth for synthetic targets. Give data.file or data.source."
        )
    for name in (
        name for name, value in zip(parameters.names, parameters.truth) if np.isnan(value)
    ):
        raise InputError(
            f"parameters.{name}.truth is missing, and with no data file the targets come from the "
            "true values. Add it, or give data.file."
        )


def check_spreads(
    experiment: Experiment, parameters: Parameters, spreads: Sequence[Spread]
) -> None:
    """Refuses a negative spread at the start or the truth, unless it varies between individuals."""
    for values in (parameters.start, parameters.best_known):
        inputs = experiment.everywhere(values)
        for spread in spreads:
            if set(symbols_in([spread.value])) <= set(inputs):
                found = np.ravel(evaluate([spread.value], inputs)[0])
                for wrong in found[~((found >= 0) & (found <= spread.most))]:
                    allowed = "0 or more" if spread.most == np.inf else f"from 0 to {spread.most:g}"
                    raise InputError(
                        f"{spread.place}: the {spread.description} is {wrong:g}. Make it {allowed}."
                    )
