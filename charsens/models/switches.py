"""Switches as modes, each held fixed during a step and changed only where its argument crosses.

Between crossings the field is then smooth, so the steppers keep their order and their error
estimates.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from charsens.expressions.derive import differentiate
from charsens.expressions.graph import (
    LIMIT,
    ONE,
    ZERO,
    Value,
    apply,
    less,
    moved_by,
    ordered,
    select,
    symbol,
    symbols_in,
)
from charsens.expressions.references import TIME, TIME_NAME

JUMPING = ("step", "floor", "mod")
_BELOW_ONE, _ROUNDING = 1 - 2.0**-53, 1e-6


@dataclass(frozen=True)
class Event:
    when: Value
    resets: dict[Value, Value]
    # SBML's ways, where they differ from a spec's.
    at_start: bool = False  # fires if its condition holds at the start
    # Fires in one go with the others of this sort that turn true at that instant.
    together: bool = False
    persistent: bool = False  # even if one of those has made its condition false again
    early: bool = False  # with the values from before any of them

    @property
    def manner(self) -> tuple[int, ...]:
        return len(self.resets), self.at_start, self.together, self.persistent, self.early


@dataclass(frozen=True)
class Switch:
    mode: Value  # a symbol that stands for op(argument)
    op: str  # "step" or "floor"
    argument: Value  # may hold the modes of earlier switches
    jumps: bool  # false for a kink, across which the value is continuous

    @property
    def clock(self) -> Value:
        """The argument; or, for the cell of a stepwise table, the coordinate along its axis."""
        return self.argument.args[1] if self.argument.op == "position" else self.argument

    @property
    def surface(self) -> tuple[Value, Value]:
        """The two values that are equal at a step. A switch with the two swapped is its mirror."""
        argument = self.argument
        return (
            (argument.args[0], argument.args[1])
            if argument.op == "sub"
            else (ZERO, argument.args[0])
            if argument.op == "neg"
            else (argument, ZERO)
        )


class EventFunction(NamedTuple):
    """A value that is positive while a mode is right, and the mode that follows when it is not."""

    switch: Switch
    margin: Value
    next_mode: Value


class Switching:
    """The rates and the events' conditions, with a mode for each switch that can change along a
    path.
    """

    def __init__(
        self,
        rates: Sequence[Value],
        events: Sequence[Event],
        states: Sequence[Value],
        noisy: bool = False,
    ) -> None:
        outputs = [*rates, *(event.when for event in events)]
        self._found: dict[tuple[str, Value], Switch] = {}
        moving, new = moved_by(outputs, [TIME, *states]), dict[Value, Value]()
        # Noise smooths a kink in a state, and its paths cross one too often for that to be located.
        rough = moved_by(outputs, states if noisy else [])
        for value in (value for value in ordered(outputs) if value in moving and value.args):
            args = [new.get(arg, arg) for arg in value.args]
            kept = value in rough or value.payload is not None
            own = partial(apply, payload=value.payload) if kept else self._frozen
            new[value] = own(value.op, *args)
            if value.op in ("asin", "acos", "sqrt") and _is_clamped(value.args[0]) and not kept:
                new[value] = _within_domain(new[value])
        frozen = [new.get(output, output) for output in outputs]
        self.rates, self.conditions = frozen[: len(rates)], frozen[len(rates) :]
        self.switches = list(self._found.values())

    def event_functions(self) -> list[EventFunction]:
        event_functions = []
        for switch in self.switches:
            mode, argument = switch.mode, switch.argument
            if switch.op == "step":
                event_functions.append(EventFunction(switch, (2 * mode - 1) * argument, 1 - mode))
            else:
                event_functions += [
                    EventFunction(switch, argument - mode, mode - 1),
                    EventFunction(switch, mode + 1 - argument, mode + 1),
                ]
        return event_functions

    def linear_in_time(self, known: Collection[str]) -> bool:
        """Whether the times of all switches are known before any solve."""
        return all(
            (switch.op == "step" or switch.argument.op == "position")
            and is_scheduled(switch.clock, known)
            for switch in self.switches
        )

    def _frozen(self, op: str, *args: Value) -> Value:
        first, last = args[0], args[-1]
        if op in ("step", "floor"):
            return self._mode(op, first, True)
        if op == "mod":
            return first - last * self._mode("floor", first / last, True)
        if op == "abs":
            return apply("if", self._mode("step", first, False), first, -first)
        if op in ("min", "max"):
            return apply(
                "if",
                self._mode("step", first - last if op == "max" else last - first, False),
                first,
                last,
            )
        return apply(op, *args)

    def _mode(self, op: str, argument: Value, jumps: bool) -> Value:
        switch = self._found.get((op, argument)) or Switch(
            symbol(f"mode {len(self._found)}"), op, argument, jumps
        )
        self._found[op, argument] = replace(switch, jumps=switch.jumps or jumps)
        return switch.mode


def is_scheduled(value: Value, known: Collection[str]) -> bool:
    """Whether it is linear in time, with coefficients that are known before any solve."""
    return {TIME_NAME, *known}.issuperset(symbols_in([value])) and TIME_NAME not in symbols_in(
        differentiate([value], {TIME: ONE})
    )


def _is_clamped(value: Value) -> bool:
    """By a min or a max that has a constant, perhaps after a little arithmetic."""
    near = [value, *value.args, *(arg for own in value.args for arg in own.args)]
    clamps = (own for own in near if own.op in ("min", "max"))
    return any(arg.op == "constant" for own in clamps for arg in own.args)


def _within_domain(value: Value) -> Value:
    """A mode holds to within rounding, which may leave a root's argument just outside its domain.

    There, and on the edge with its infinite slope, it takes the value of the edge.
    """
    inner = value.args[0]
    if value.op in ("asin", "acos"):
        outside = less(_BELOW_ONE, inner * inner) & less(inner * inner, 1 + _ROUNDING)
        edge = select(less(0.0, inner), apply(value.op, 1.0), apply(value.op, -1.0))
    else:
        outside, edge = less(inner, 1e-300) & less(-_ROUNDING, inner), ZERO
    return apply("select", outside, edge, value, payload=LIMIT)


def meets_exactly(condition: Value, flowing: Sequence[Value]) -> bool:
    """Whether the condition asks if a value that changes continuously is exactly zero."""
    smooth = set(flowing)
    for value in ordered([condition]):
        if value.op in ("if", "equal") and value.args[0] in smooth:
            return True
        if value.op not in ("step", "floor") and not smooth.isdisjoint(value.args):
            smooth.add(value)
    return condition in smooth
