"""Where a path can change by a jump when a parameter changes a little.

A cell that has just divided and one that is just about to are far apart. The derivative along each path
knows nothing of those that cross between such branches, so the ensemble must count them.
"""

from charsens.kernels.graph import ZERO, Value, apply, moved_by, ordered, symbol, total
from charsens.models.population import Population
from charsens.models.switches import JUMPING, TIME, Switch


def branch_at_start(population: Population) -> Value:
    """A number that tells apart the sides of each jump on which a path can start, in terms of states and modes."""
    states, switching = population.state_symbols, population.switching
    values = [*population.initial, *population.rates, *population.jump_values]
    fitted, moving = moved_by(values, map(symbol, population.named)), moved_by(values, [TIME, *states])
    sides = [_level(value) for value in ordered(values) if value.op in JUMPING and value in fitted - moving]
    sides += [s.mode for s in switching.switches if s.jumps and not set(ordered([s.argument])).isdisjoint(states)]
    # Unequal weights keep a path that crosses one jump from making up for a path that crosses another.
    return total(side * (1 + 0.37 * index) for index, side in enumerate(sides))


def _level(value: Value) -> Value:
    return apply("floor", value.args[0] / value.args[1]) if value.op == "mod" else value


def folds_back(population: Population, switch: Switch) -> bool:
    """Whether a switch steers its own argument, so that a path that just reaches it can part from one that does not."""
    switching = population.switching
    inputs = dict(zip(population.state_symbols, switching.rates)) | {s.mode: s.argument for s in switching.switches}
    seen, waiting = set[Value](), [switch.argument]
    while waiting:
        found = {value for value in ordered([waiting.pop()]) if value in inputs} - seen
        seen |= found
        waiting += [inputs[value] for value in found]
    return switch.jumps and switch.mode in seen


def may_branch(population: Population) -> bool:
    boluses = any(kind.target in population.state_symbols for kind in population.dosing.timed)
    return bool(population.events) or boluses or branch_at_start(population) is not ZERO
