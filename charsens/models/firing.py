"""Which events fire at one instant, and what they set."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

from charsens.expressions.graph import ONE, Value, any_of, equal, less, lift, select, substitute
from charsens.models.switches import Event

_Assignments: TypeAlias = dict[Value, Value]


class Firing(NamedTuple):
    which: Value  # the position of the first, or -1
    states: _Assignments
    truths: _Assignments
    fires: list[Value]  # for each event


def next_firing(
    events: Sequence[Event],
    conditions: Sequence[Value],
    truths: Sequence[Value],
    allowed: Value = ONE,
    modes_after: Callable[[_Assignments], _Assignments] = lambda _: {},
) -> Firing:
    """The first whose condition has turned true, with any that go together with it.

    `truths` hold whether each was true already.
    """
    holding = [less(0.0, abs(condition)) for condition in conditions]
    turned = [holds & ~less(0.0, abs(was)) for holds, was in zip(holding, truths)]
    which, new, later, firing = lift(-1.0), _Assignments(), {}, []
    for index in reversed(range(len(events))):
        which = select(turned[index], index, which)
    which = select(allowed, which, -1.0)
    jointly = any_of(equal(which, index) for index, event in enumerate(events) if event.together)
    for index, (event, holds, was) in enumerate(zip(events, holding, truths)):
        fires, values = equal(which, index), list(event.resets.values())
        if event.together:
            still = ONE if event.persistent else substitute([holds], new | modes_after(new))[0]
            fires = jointly & turned[index] & still
            values = values if event.early else substitute(values, new)
        new |= {y: select(fires, value, new.get(y, y)) for y, value in zip(event.resets, values)}
        later[was] = select(holds, select(fires, 1.0, was), 0.0)
        firing.append(fires)
    return Firing(which, new, later, firing)
