"""A spec's doses and events."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from charsens.errors import InputError, suggest
from charsens.expressions.graph import (
    ZERO,
    Value,
    substitute,
    symbol,
    symbols_in,
)
from charsens.expressions.parse import parse_condition
from charsens.expressions.references import TIME, TIME_NAME
from charsens.models.dosing import Dose
from charsens.models.switches import Event, meets_exactly
from charsens.models.weighting import OFFSPRING
from charsens.spec.parameters import Spread
from charsens.spec.scope import Scope


def read_dose(scope: Scope, index: int, random: Mapping[Value, Value]) -> Dose:
    dose, place = scope.document.doses[index], f"doses[{index + 1}]"
    if dose.state not in scope.states:
        raise InputError(
            f"{place}.state = {dose.state!r} is not a state. {suggest(dose.state, scope.states)}"
        )
    time = scope.read(dose.time, f"{place}.time", draws=True)
    amount = scope.read(dose.amount, f"{place}.amount", draws=True)
    every = scope.read(dose.every or "0", f"{place}.every")
    scope.forbid(
        every,
        f"{place}.every",
        set(scope.names) - set(scope.known),
        "must be known before the fit",
    )
    scope.forbid(time, f"{place}.time", [*scope.states, TIME_NAME], "is fixed for each individual")
    duration = None
    if dose.duration is not None:
        duration = scope.read(dose.duration, f"{place}.duration", draws=True)
        for key, value in (("duration", duration), ("amount", amount)):
            scope.forbid(
                value,
                f"{place}.{key}",
                [*scope.states, TIME_NAME],
                "is fixed for the whole infusion",
            )
        scope.spreads.append(Spread(place, "duration", duration))
        duration = None if duration is ZERO else substitute([duration], random)[0]
    time, amount = substitute([time, amount], random)
    return Dose(
        time,
        symbol(dose.state),
        amount,
        duration,
        every,
        dose.count or 1,
        dose.observe == "before",
    )


def read_event(scope: Scope, index: int, random: Mapping[Value, Value]) -> Event:
    event, place = scope.document.events[index], f"events[{index + 1}]"
    when = scope.resolve(
        parse_condition(event.when, f"{place}.when", scope.names, scope.calls.at(place)), place
    )
    rest = scope.document.model.steady_state
    if {*scope.states, TIME_NAME, *(rest.conditions if rest else ())}.isdisjoint(
        symbols_in([when])
    ):
        raise InputError(
            f'{place}.when = {event.when!r} never changes. Compare a state or t, as in "x > 1".'
        )
    _check_reachable(scope, when, f"{place}.when = {event.when!r}")
    for name in (name for name in event.set if name not in scope.states):
        raise InputError(f"{place}.set.{name} is not a state. {suggest(name, scope.states)}")
    values = [scope.read(text, f"{place}.set.{name}") for name, text in event.set.items()]
    states = list(map(symbol, event.set))
    if event.offspring is not None:
        offspring = scope.read(event.offspring, f"{place}.offspring")
        if offspring.op == "constant" and offspring.payload < 0:
            raise InputError(f"{place}.offspring = {event.offspring} should be 0 or more.")
        states, values = [*states, symbol(OFFSPRING)], [*values, symbol(OFFSPRING) * offspring]
    when, *values = substitute([when, *values], random)
    return Event(when, dict(zip(states, values)))


def imported_events(scope: Scope, random: Mapping[Value, Value]) -> Iterator[Event]:
    for place, event in scope.imported.events.items() if scope.imported else ():
        when, *values = substitute(
            substitute([event.when, *event.resets.values()], scope.definitions), random
        )
        _check_reachable(scope, when, f"{scope.document.model.sbml}: {place}")
        yield replace(event, when=when, resets=dict(zip(event.resets, values)))


def _check_reachable(scope: Scope, when: Value, shown: str) -> None:
    rates = scope.rates()
    flowing = [TIME, *(symbol(name) for name in scope.states if rates.get(name) is not ZERO)]
    if meets_exactly(when, flowing):
        raise InputError(
            f"{shown} tests a changing value for equality, which no step would meet. Use >= or <=."
        )
