"""What a spec's instrument reports of an individual, and how much each one counts."""

import math
from collections.abc import Mapping

from charsens.errors import InputError, suggest
from charsens.expressions.graph import (
    ONE,
    Value,
    apply,
    substitute,
    symbol,
    symbols_in,
)
from charsens.expressions.parse import parse_condition
from charsens.expressions.references import resolved
from charsens.models.classes import binned, within_classes
from charsens.models.population import draw_symbol
from charsens.spec.scope import Scope
from charsens.spec.weighting import Factors


def read_observables(scope: Scope, random: Mapping[Value, Value]) -> dict[str, Value]:
    """An observable may build on another; a state's name always means the state."""
    texts = scope.document.observables
    values = {
        name: scope.read(text, f"observables.{name}", True, texts) for name, text in texts.items()
    }
    others = resolved(
        {name: value for name, value in values.items() if name not in scope.names}, "observables"
    )
    return dict(zip(values, substitute(substitute(list(values.values()), others), random)))


def censored(scope: Scope, observables: dict[str, Value]) -> dict[str, Value]:
    """The model reports a value beyond a limit as that limit, as the data are read to."""
    for name, (low, high) in scope.document.data.censor.items():
        if name not in observables:
            raise InputError(
                f"data.censor.{name} is not a state or an observable. {suggest(name, observables)}"
            )
        for op, limit in (("max", low), ("min", high)):
            if math.isfinite(limit):
                observables[name] = apply(op, observables[name], limit)
    return observables


def in_classes(scope: Scope, observables: dict[str, Value]) -> dict[str, Value]:
    edges = scope.document.data.edges
    return observables | {name: binned(observables[name], own) for name, own in edges.items()}


def read_factors(
    scope: Scope,
    release: Value | None,
    observables: Mapping[str, Value],
    random: Mapping[Value, Value],
) -> Factors:
    """In [detection] a name means what the instrument reports, as in the features."""
    document, detection = scope.document, scope.document.detection
    if growth := scope.of_model("growth", random):
        (growth,) = scope.guarded([growth], kinks=bool(document.model.noise))
    if size := scope.of_model("size", random):
        varying = {*scope.states, *(draw_symbol(i).payload for i in range(len(scope.draws)))}
        if varying.intersection(symbols_in([size])):
            raise InputError(
                "model.size is one number for the whole population, so it cannot depend on a "
                "state or a random quantity. Put that part in detection.weight."
            )
    seen, weight = ONE, ONE
    if detection.when:
        place, names = "detection.when", [*scope.names, *observables]
        when = parse_condition(detection.when, place, names, scope.calls.at(place))
        seen = scope.resolve(when, place)
    if detection.weight:
        weight = scope.read(detection.weight, "detection.weight", more=list(observables))
    reported = {symbol(name): value for name, value in observables.items()}
    seen, weight = substitute([seen, weight], {**random, **reported})
    for key in ("edges", "bins", "summary"):
        for name in (name for name in getattr(document.data, key) if name not in observables):
            raise InputError(
                f"data.{key}.{name} is not a state or an observable. {suggest(name, observables)}"
            )
    for name, edges in document.data.edges.items():
        seen *= within_classes(observables[name], edges)
    return Factors(growth, release, size, seen, scope.guarded([weight], kinks=True)[0])
