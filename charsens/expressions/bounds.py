"""What an expression can do between two points, its sign, and how much of its value is rounding."""

from collections.abc import Mapping, Sequence
from functools import reduce
from itertools import product
from typing import TypeAlias

from charsens.expressions.derive import partial_derivative
from charsens.expressions.graph import (
    CONDITIONS,
    ZERO,
    Value,
    apply,
    larger,
    less,
    moved_by,
    ordered,
    select,
    smaller,
    substitute,
    total,
    without_guards,
)
from charsens.expressions.tables import share_of_sweep, size_of_terms

# Each is flat far from zero, so a step that passes over zero can miss all that it does.
_LOCAL = ("exp", "tanh", "sigmoid", "erf", "atan")
_PERIODIC = ("sin", "cos", "tan")
_NEVER_NEGATIVE = (*CONDITIONS, "exp", "sqrt", "abs", "step", "sigmoid", "cosh")
_KEEP_POSITIVE = ("pow", "tanh", "erf", "atan")
# Heuristics, which `make solver-study` checks. One step may sweep: so many radians of a wave; so
# much of a local function's argument, plus the third times its distance from 0; and a divisor, by
# the fourth times its distance from 0. No leap counts as more than the last.
_RADIANS, _LOCAL_SWEEP, _LOCAL_GROWTH, _DIVISOR_SWEEP, _LARGEST_LEAP = 1.5, 4, 3, 15, 3.0
_Range: TypeAlias = tuple[Value, Value]


def leap(outputs: Sequence[Value], ends: Mapping[Value, _Range]) -> Value:
    """Above 1 if the outputs may hide a pulse, a wave or a pole between the ends, which are given
    for some inputs.

    No error estimate can see what falls between a step's stages. But such a feature needs a
    function whose argument sweeps through its natural scale, and interval arithmetic shows that
    whatever the units.
    """
    outputs = without_guards(outputs)
    moving, ratios = moved_by(outputs, ends), []
    ranges = _Ranges(ends)
    for value in (value for value in ordered(outputs) if value in moving and value.args):
        first, last = value.args[0], value.args[-1]
        if value.op == "lookup":
            along = zip(value.payload.form.axes, value.args[1:])
            ratios += [
                share_of_sweep(value, index, *ranges.of(x))
                for index, (axis, x) in enumerate(along)
                if x in moving and axis.degree
            ]
        elif value.op in _PERIODIC:
            low, high = ranges.of(first)
            ratios.append((high - low) * (1 / _RADIANS))
        elif value.op in _LOCAL or (value.op == "pow" and last in moving):
            low, high = ranges.of(last * apply("log", first) if value.op == "pow" else first)
            ratios.append((high - low) / (_LOCAL_SWEEP + _LOCAL_GROWTH * _distance(low, high)))
        elif value.op == "div" or (
            value.op == "pow" and not (last.op == "constant" and last.payload > 0)
        ):
            below = last if value.op == "div" else first
            # An exponential has its own bound above.
            if below in moving and not any(
                part.op == "exp" and part in moving for part in ordered([below])
            ):
                low, high = ranges.of(below)
                ratio = (high - low) / (_DIVISOR_SWEEP * _distance(low, high) + 1e-300)
                ratios.append(ratio if value.op == "div" else select(less(last, 0.0), ratio, 0.0))
    # NaN comes from a branch that is not taken, and is passed over.
    return smaller(reduce(lambda worst, ratio: larger(ratio, worst), ratios, ZERO), _LARGEST_LEAP)


def _distance(low: Value, high: Value) -> Value:
    return larger(larger(low, -high), 0.0)


def _hull(*values: Value) -> _Range:
    distinct = list(dict.fromkeys(values))
    return reduce(smaller, distinct), reduce(larger, distinct)


class _Ranges:
    """Encloses values along the straight line between the ends."""

    def __init__(self, ends: Mapping[Value, _Range]) -> None:
        # Where a value is linear its own ends are kept, so that x - y is narrow if x and y move
        # together.
        self.ends, self.ranges = dict(ends), {value: _hull(*pair) for value, pair in ends.items()}

    def of(self, output: Value) -> _Range:
        for value in ordered([output]) if output not in self.ranges else []:
            if (
                value not in self.ranges
                and (moving := [arg in self.ranges for arg in value.args])
                and any(moving)
            ):
                self._enclose(value, moving)
        return self.ranges.get(output, (output, output))

    def _enclose(self, value: Value, moving: list[bool]) -> None:
        op, args = value.op, value.args
        linear = (
            op in ("add", "sub", "neg")
            or (op == "mul" and not all(moving))
            or (op == "div" and not moving[1])
        )
        if linear and all(arg in self.ends for arg, moves in zip(args, moving) if moves):
            first, last = (
                apply(op, *side) for side in zip(*(self.ends.get(arg, (arg, arg)) for arg in args))
            )
            self.ends[value], self.ranges[value] = (first, last), _hull(first, last)
            return
        parts = [self.ranges.get(arg, (arg, arg)) for arg in args]
        low, high = parts[0]
        if op in ("abs", "cosh") or (op == "mul" and args[0] is args[1]):
            ends = (_distance(low, high), larger(-low, high))
            self.ranges[value] = (
                apply(op, *[ends[0]] * len(args)),
                apply(op, *[ends[1]] * len(args)),
            )
        elif op in ("sin", "cos"):
            # The curvature is at most 1, so the curve strays from its chord by at most width²/8.
            bulge, (least, most) = 0.125 * (high - low) ** 2, _hull(apply(op, low), apply(op, high))
            self.ranges[value] = (larger(least - bulge, -1.0), smaller(most + bulge, 1.0))
        elif op in ("if", "select"):
            self.ranges[value] = (
                apply(op, args[0], parts[1][0], parts[2][0]),
                apply(op, args[0], parts[1][1], parts[2][1]),
            )
        elif op not in CONDITIONS:
            # The rest are monotone in each argument, as long as no pole lies between.
            corners = (apply(op, *corner, payload=value.payload) for corner in product(*parts))
            self.ranges[value] = _hull(*corners)


def multiplies_itself(state: Value, rate: Value) -> bool:
    """Whether a state feeds only on itself and may grow, as an infection does.

    It can then return from any depth.
    """
    return substitute([rate], {state: ZERO})[0] is ZERO and 1 in signs_of(rate)


def signs_of(output: Value) -> set[int]:
    """The signs that it may have while its inputs are positive."""
    signs: dict[Value, set[int]] = {}
    for value in ordered([output := without_guards([output])[0]]):
        op, parts = value.op, [signs[arg] for arg in value.args]
        if op == "constant":
            signs[value] = set() if value is ZERO else {1 if value.payload > 0 else -1}
        elif op in ("mul", "div"):
            signs[value] = {a * b for a, b in product(*parts)}
        elif op in ("sub", "neg"):
            signs[value] = {-sign for sign in parts[-1]}.union(*parts[:-1])
        elif op in ("add", "if", "select", "min", "max"):
            signs[value] = parts[-2] | parts[-1]
        else:
            positive = (
                not parts or op in _NEVER_NEGATIVE or (op in _KEEP_POSITIVE and parts[0] == {1})
            )
            signs[value] = {1} if positive else {1, -1}
    return signs[output]


def magnitudes(outputs: Sequence[Value]) -> list[Value]:
    """For each output, a size of which its rounding error is a few ulps.

    That is more than its own if terms cancel.
    """
    size: dict[Value, Value] = {}
    for value in ordered(outputs):
        op, args = value.op, value.args
        if op in ("add", "sub"):
            size[value] = total(size[arg] for arg in args)
        elif op in ("if", "select"):
            size[value] = apply(op, args[0], size[args[1]], size[args[2]])
        elif op in ("lookup", "position"):
            size[value] = abs(value) + (size_of_terms(value) if op == "lookup" else ZERO)
        else:
            # A product is as accurate as its factors, unless they have lost digits themselves.
            exact = op in ("mul", "div", "neg", "sqrt")
            rough = [
                i
                for i, arg in enumerate(args)
                if arg.op != "constant" and not (exact and size[arg] is abs(arg))
            ]
            smooth = op not in (*CONDITIONS, "step", "floor", "mod")
            size[value] = abs(value) + total(
                abs(partial_derivative(value, i)) * size[args[i]] for i in rough if smooth
            )
    return [size[output] for output in outputs]
