"""Arithmetic that records itself.

Model code is ordinary arithmetic on `Value`s. Equal sub-expressions are one object and products
with a literal zero vanish, so common terms and structural zeros cost nothing in the kernels built
from them.
"""

from __future__ import annotations

import hashlib
import math
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import reduce
from importlib import import_module
from typing import Any, TypeAlias

import numpy as np


def _special(name: str) -> Callable[..., Any]:
    return lambda x: getattr(import_module("scipy.special"), name)(x)


# What each operation means. The vector kernels are tested against this table.
NUMPY_OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "pow": np.power,
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "tanh": np.tanh,
    "asinh": np.arcsinh,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "erf": _special("erf"),
    "sigmoid": _special("expit"),
    "floor": np.floor,
    "mod": np.mod,
    "if": lambda condition, a, b: np.where(
        np.isnan(condition), np.nan, np.where(condition == 0, b, a)
    ),
    "abs": np.abs,
    "min": np.minimum,
    "max": np.maximum,
    # A minimum that keeps its first argument's slope and is no switch; see overflow.py.
    "cap": np.minimum,
    "step": lambda x: np.heaviside(x, 1.0),
    "less": np.less,
    "equal": np.equal,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    "select": np.where,
}
CONDITIONS = ("less", "equal", "and", "or", "not")
NOT_SMOOTH = ("step", "floor", "mod", "if", "select", "abs", "min", "max")
LIMIT = "limit"  # marks a select between a limit, as of 0/0, and what was written
_LARGEST_MULTIPLIED_POWER = 64


class Value:
    """One operation on earlier values. Made only by `node`, so identity is equality."""

    __slots__ = ("__weakref__", "args", "op", "payload")
    __array_ufunc__ = None

    def __init__(self, op: str, args: tuple[Value, ...], payload: Any) -> None:
        self.op, self.args, self.payload = op, args, payload

    def __add__(self, other: Operand) -> Value:
        return apply("add", self, other)

    def __radd__(self, other: Operand) -> Value:
        return apply("add", other, self)

    def __sub__(self, other: Operand) -> Value:
        return apply("sub", self, other)

    def __rsub__(self, other: Operand) -> Value:
        return apply("sub", other, self)

    def __mul__(self, other: Operand) -> Value:
        return apply("mul", self, other)

    def __rmul__(self, other: Operand) -> Value:
        return apply("mul", other, self)

    def __truediv__(self, other: Operand) -> Value:
        return apply("div", self, other)

    def __rtruediv__(self, other: Operand) -> Value:
        return apply("div", other, self)

    def __pow__(self, other: Operand) -> Value:
        return apply("pow", self, other)

    def __neg__(self) -> Value:
        return apply("neg", self)

    def __abs__(self) -> Value:
        return apply("abs", self)

    def __and__(self, other: Value) -> Value:
        return apply("and", self, other)

    def __or__(self, other: Value) -> Value:
        return apply("or", self, other)

    def __invert__(self) -> Value:
        return apply("not", self)

    def __reduce__(self) -> tuple[Any, ...]:
        # Flat, because pickle would recurse once per level of a deep expression.
        return _unflatten, (_flatten([self]),)


Operand: TypeAlias = Value | float
_nodes: weakref.WeakValueDictionary[tuple[Any, ...], Value] = weakref.WeakValueDictionary()
_nodes_lock = threading.Lock()


class TooManyOperations(Exception):
    """For whoever called `at_most` to catch."""


class _Allowance(threading.local):
    left = math.inf


_allowance = _Allowance()


def node(op: str, *args: Value, payload: Any = None) -> Value:
    """The one value with this operation and these arguments, unsimplified."""
    key = (op, payload, *map(id, args))
    if found := _nodes.get(key):
        return found
    _allowance.left -= 1
    if _allowance.left < 0:
        raise TooManyOperations
    with _nodes_lock:
        return _nodes.setdefault(key, Value(op, args, payload))


@contextmanager
def at_most(operations: int) -> Iterator[None]:
    """Raises `TooManyOperations` as soon as this thread has recorded more new ones."""
    before, _allowance.left = _allowance.left, operations
    try:
        yield
    finally:
        _allowance.left = before


def lift(operand: Operand) -> Value:
    return operand if isinstance(operand, Value) else node("constant", payload=float(operand) + 0.0)


def symbol(name: str) -> Value:
    return node("symbol", payload=name)


ZERO, ONE, MINUS_ONE = lift(0.0), lift(1.0), lift(-1.0)


def apply(op: str, *operands: Operand, payload: Any = None) -> Value:
    """The operation on the operands, with constants folded and identities removed."""
    args = [operand if type(operand) is Value else lift(operand) for operand in operands]
    if (
        op in NUMPY_OPERATIONS
        and args[0].op == "constant"
        and all(arg.op == "constant" for arg in args)
    ):
        with np.errstate(all="ignore"):
            return lift(float(NUMPY_OPERATIONS[op](*(arg.payload for arg in args))))
    return _simplified(op, args) or node(op, *args, payload=payload)


def _simplified(op: str, args: list[Value]) -> Value | None:
    match op, args:
        case "add", [a, b] if ZERO in (a, b):
            return b if a is ZERO else a
        case "add", [a, b] if "neg" in (a.op, b.op):
            return a - b.args[0] if b.op == "neg" else b - a.args[0]
        case "sub", [a, b] if ZERO in (a, b):
            return -b if a is ZERO else a
        case "sub", [a, b] if b.op == "neg":
            return a + b.args[0]
        case "mul", [a, b] if ZERO in (a, b):
            return ZERO
        case "mul", [a, b] if ONE in (a, b):
            return b if a is ONE else a
        case "mul", [a, b] if MINUS_ONE in (a, b):
            return -b if a is MINUS_ONE else -a
        case "div", [a, b] if a is ZERO or b is ONE:
            return a
        case "neg", [a] if a.op == "neg":
            return a.args[0]
        case "pow", [a, b] if b.op == "constant":
            return _constant_power(a, b.payload)
        case "and" | "or", [a, b] if "constant" in (a.op, b.op):
            constant, other = (a, b) if a.op == "constant" else (b, a)
            return constant if (constant is ZERO) == (op == "and") else other
        case "select", [condition, a, b] if a is b or condition.op == "constant":
            return b if condition is ZERO else a
        case "if", [condition, a, b] if a is b or condition in (ZERO, ONE):
            return b if condition is ZERO else a
    return None


def _constant_power(base: Value, exponent: float) -> Value | None:
    if exponent == 0.5:
        return apply("sqrt", base)
    if not exponent.is_integer() or abs(exponent) > _LARGEST_MULTIPLIED_POWER:
        return None
    if exponent <= 0:
        return 1 / base**-exponent if exponent else ONE
    half = base ** (exponent // 2)
    return half * half * base if exponent % 2 else half * half


def select(condition: Value, if_true: Operand, if_false: Operand) -> Value:
    return apply("select", condition, if_true, if_false)


def less(left: Operand, right: Operand) -> Value:
    return apply("less", left, right)


def equal(left: Operand, right: Operand) -> Value:
    return apply("equal", left, right)


def smaller(left: Operand, right: Operand) -> Value:
    """One instruction, where `min` takes three to hand on a NaN. With a NaN this gives `right`."""
    return select(less(left, right), left, right)


def larger(left: Operand, right: Operand) -> Value:
    return select(less(right, left), left, right)


def any_of(conditions: Iterable[Value]) -> Value:
    return reduce(Value.__or__, conditions, ZERO)


def moved_by(outputs: Iterable[Value], inputs: Iterable[Value]) -> set[Value]:
    """The inputs, and whatever the outputs rest on that depends on one of them."""
    moved = set(inputs)
    for value in ordered(outputs):
        if not moved.isdisjoint(value.args):
            moved.add(value)
    return moved


def total(terms: Iterable[Operand]) -> Value:
    return sum(terms, ZERO)  # type: ignore[return-value]


def dot(left: Iterable[Operand], right: Iterable[Operand]) -> Value:
    return total(apply("mul", a, b) for a, b in zip(left, right) if a is not ZERO and b is not ZERO)


def ordered(outputs: Iterable[Value]) -> list[Value]:
    """Everything that the outputs rest on, arguments first."""
    done: dict[Value, None] = {}
    stack: list[tuple[Value | None, Iterator[Value]]] = [(None, iter(outputs))]
    while stack:
        for arg in stack[-1][1]:
            if arg not in done:
                stack.append((arg, iter(arg.args)))
                break
        else:
            if finished := stack.pop()[0]:
                done[finished] = None
    return list(done)


def symbols_in(outputs: Iterable[Value]) -> list[str]:
    return [value.payload for value in ordered(outputs) if value.op == "symbol"]


def substitute(outputs: Sequence[Value], replacements: Mapping[Value, Value]) -> list[Value]:
    new = dict(replacements)
    for value in ordered(outputs):
        if value not in new and not new.keys().isdisjoint(value.args):
            new[value] = apply(
                value.op, *(new.get(arg, arg) for arg in value.args), payload=value.payload
            )
    return [new.get(output, output) for output in outputs]


def rewritten(outputs: Sequence[Value], rule: Callable[[Value], Value]) -> list[Value]:
    """With the rule applied to every operation, arguments first."""
    new: dict[Value, Value] = {}
    for value in ordered(outputs):
        args = [new[arg] for arg in value.args]
        same = all(arg is old for arg, old in zip(args, value.args))
        own = value if same else apply(value.op, *args, payload=value.payload)
        new[value] = rule(own) if own.args else own
    return [new[output] for output in outputs]


def without_guards(outputs: Sequence[Value]) -> list[Value]:
    """As they were written, without what keeps them from overflowing or from being 0/0."""
    return rewritten(
        outputs,
        lambda v: v.args[0] if v.op == "cap" else v.args[2] if v.payload == LIMIT else v,
    )


def is_small(value: Value, most: int) -> bool:
    """Whether it rests on at most so many values. The answer costs no more than that."""
    seen, waiting = {value}, [value]
    while waiting and len(seen) <= most:
        fresh = set(waiting.pop().args) - seen
        seen |= fresh
        waiting += fresh
    return len(seen) <= most


def factors_of(value: Value) -> tuple[list[Value], list[Value]]:
    """Those of a product's numerator, and those of its denominator."""
    parts: tuple[list[Value], list[Value]] = ([], [])
    waiting = [(value, False)]
    while waiting:
        own, below = waiting.pop()
        if own.op in ("mul", "div"):
            waiting += [(own.args[0], below), (own.args[1], below != (own.op == "div"))]
        elif own.op == "neg":
            waiting += [(own.args[0], below), (MINUS_ONE, False)]
        else:
            parts[below].append(own)
    return parts


def evaluate(outputs: Sequence[Value], inputs: Mapping[str, Any]) -> list[Any]:
    """The outputs by NumPy, for symbols given as numbers or arrays."""
    results: dict[Value, Any] = {}
    with np.errstate(all="ignore"):
        for value in ordered(outputs):
            if value.op == "symbol":
                results[value] = inputs[value.payload]
            elif value.op == "constant":
                results[value] = value.payload
            else:
                # Those of tables.py and distributions.py bring their own meaning.
                meaning = NUMPY_OPERATIONS.get(value.op, value.payload)
                results[value] = meaning(*(results[arg] for arg in value.args))
    return [results[output] for output in outputs]


def digest(outputs: Sequence[Value]) -> str:
    """A hash of the expressions that is the same in every process."""
    return hashlib.sha256(repr(_flatten(outputs)).encode()).hexdigest()


def _flatten(outputs: Sequence[Value]) -> tuple[list[tuple[str, Any, list[int]]], list[int]]:
    position = {value: index for index, value in enumerate(ordered(outputs))}
    rows = [(value.op, value.payload, [position[arg] for arg in value.args]) for value in position]
    return rows, [position[output] for output in outputs]


def _unflatten(flat: tuple[list[tuple[str, Any, list[int]]], list[int]]) -> Value:
    values: list[Value] = []
    for op, payload, args in flat[0]:
        values.append(node(op, *(values[index] for index in args), payload=payload))
    return values[flat[1][0]]
