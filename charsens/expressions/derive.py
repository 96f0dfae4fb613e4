"""Derivatives of recorded expressions.

Each operation has a rule, and the chain rule joins the results over the shared graph. The work is
then linear in the size of an expression, however its definitions nest, and no algebraic rewriting
can turn a finite value into 0/0.
"""

import math
from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence

from charsens.expressions.distributions import CONTINUOUS, COUNTS, quantile_slope
from charsens.expressions.graph import (
    CONDITIONS,
    ONE,
    ZERO,
    Value,
    apply,
    equal,
    lift,
    node,
    ordered,
    select,
    total,
)
from charsens.expressions.tables import tangent_of

# The derivative of step() and floor(). Whoever meets it must account for the jump, or refuse.
JUMP = node("jump")
# Stands in for an argument of exactly 0 where the slope is infinite, so that a zero tangent stays
# zero.
_NEARLY_ZERO = 1e-100
# From an operation's result and its arguments, its slope in each argument.
_SLOPES: dict[str, Callable[..., tuple[Value | float, ...]]] = {
    "add": lambda _, x, y: (1, 1),
    "sub": lambda _, x, y: (1, -1),
    "mul": lambda _, x, y: (y, x),
    "div": lambda result, x, y: (1 / y, -result * (1 / y)),
    "neg": lambda _, x: (-1,),
    "cap": lambda _, x, most: (1, 0),
    "abs": lambda _, x: (2 * apply("step", x) - 1,),
    "sqrt": lambda result, x: (0.5 * (1 / _off_zero(result)),),
    "exp": lambda result, x: (result,),
    "log": lambda _, x: (1 / x,),
    "log10": lambda _, x: (1 / math.log(10) * (1 / x),),
    "sigmoid": lambda result, x: (result * apply("sigmoid", -x),),
    "erf": lambda _, x: (2 / math.sqrt(math.pi) * apply("exp", -(x * x)),),
    "sin": lambda _, x: (apply("cos", x),),
    "cos": lambda _, x: (-apply("sin", x),),
    "tan": lambda result, x: (1 + result * result,),
    "asin": lambda _, x: (1 / _off_zero(apply("sqrt", 1 - x * x)),),
    "acos": lambda _, x: (-1 / _off_zero(apply("sqrt", 1 - x * x)),),
    "atan": lambda _, x: (1 / (1 + x * x),),
    "atan2": lambda _, y, x: tuple(own * (1 / _off_zero(x * x + y * y)) for own in (x, -y)),
    "sinh": lambda _, x: (apply("cosh", x),),
    "cosh": lambda _, x: (apply("sinh", x),),
    "tanh": lambda result, x: (1 - result * result,),
    "asinh": lambda _, x: (1 / apply("sqrt", 1 + x * x),),
}


def differentiate(
    outputs: Sequence[Value], direction: Mapping[Value, Value], jump: Value = JUMP
) -> list[Value]:
    """The derivatives of the outputs along a direction, which is given as a tangent for each
    input.
    """
    tangents = dict(direction)
    for value in ordered(outputs):
        if value in tangents or value.op in CONDITIONS:
            continue
        moved = [tangents.get(arg, ZERO) for arg in value.args]
        if all(tangent is ZERO for tangent in moved):
            continue
        tangents[value] = _chained(value, moved, jump)
    return [tangents.get(output, ZERO) for output in outputs]


def partials(
    outputs: Sequence[Value], inputs: Sequence[Value], jump: Value = JUMP
) -> list[list[Value]]:
    """A row for each input.

    One pass serves them all, and touches only the entries that are not zero.
    """
    slopes = {variable: {variable: ONE} for variable in inputs}
    for value in ordered(outputs):
        if value not in slopes and value.op not in CONDITIONS:
            parts = [slopes.get(arg, {}) for arg in value.args]
            own = (
                (by, _chained(value, [part.get(by, ZERO) for part in parts], jump))
                for by in ChainMap(*parts)
            )
            slopes[value] = {by: slope for by, slope in own if slope is not ZERO}
    rows = [slopes.get(output, {}) for output in outputs]
    return [[row.get(variable, ZERO) for row in rows] for variable in inputs]


def _chained(value: Value, moved: list[Value], jump: Value) -> Value:
    """The value's tangent, from those of its arguments."""
    if value.op == "select":
        return select(value.args[0], moved[1], moved[2])
    if value.op == "if":
        return apply("if", value.args[0], moved[1], moved[2]) + jump * moved[0]
    if value.op == "mod":
        return (
            moved[0]
            - apply("floor", value.args[0] / value.args[1]) * moved[1]
            + jump * total(moved)
        )
    if value.op in ("step", "floor"):
        return jump * moved[0]
    if value.op in ("lookup", "position"):
        return tangent_of(value, moved, jump)
    return total(
        partial_derivative(value, i) * tangent
        for i, tangent in enumerate(moved)
        if tangent is not ZERO
    )


def has_jump(values: Sequence[Value]) -> bool:
    return JUMP in ordered(values)


def partial_derivative(value: Value, index: int) -> Value:
    args = list(value.args)
    if value.op in ("min", "max"):
        # At a tie the first argument takes the whole slope.
        first_wins = apply("step", args[0] - args[1] if value.op == "max" else args[1] - args[0])
        return 1 - first_wins if index else first_wins
    if value.op == "pow":
        return _power_slope(value, index)
    if value.op in (*CONTINUOUS, *COUNTS):
        return quantile_slope(value, index)
    if value.op == "network":
        return node("network slope", *args, payload=value.payload.slope(index))
    return lift(_SLOPES[value.op](value, *args)[index])


def _power_slope(power: Value, index: int) -> Value:
    """From the power itself, which costs as much as all the rest of a Hill function."""
    base, exponent = power.args
    if index:
        return select(equal(base, 0.0), 0.0, power * apply("log", base))
    return exponent * select(
        equal(base, 0.0), apply("pow", _NEARLY_ZERO, exponent - 1), power / base
    )


def _off_zero(value: Value) -> Value:
    return select(equal(value, 0.0), _NEARLY_ZERO, value)
