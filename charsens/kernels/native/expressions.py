"""Python's expressions as LLVM code. What depends on no argument is worked out by Python itself."""

import ast
import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from charsens.kernels.native.code import Code, Typed, common_kind
from charsens.kernels.native.function import address, call, native, take_ticket
from charsens.kernels.native.kinds import BOOL, FLOAT, INT, NUMBERS, Record, Table

_OPERATORS = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Div: "truediv",
    ast.FloorDiv: "floordiv",
    ast.Mod: "mod",
    ast.Pow: "pow",
    ast.LShift: "lshift",
    ast.RShift: "rshift",
    ast.BitAnd: "and_",
    ast.BitOr: "or_",
    ast.BitXor: "xor",
    ast.Eq: "eq",
    ast.NotEq: "ne",
    ast.Lt: "lt",
    ast.LtE: "le",
    ast.Gt: "gt",
    ast.GtE: "ge",
}
_INTRINSICS: dict[Any, str] = {abs: "fabs", np.sqrt: "sqrt", np.ceil: "ceil"}
DECLARATIONS = [
    *(f"declare double @llvm.{name}.f64(double)" for name in _INTRINSICS.values()),
    "declare double @llvm.pow.f64(double, double)",
]


def makes_a_call(node: ast.AST) -> bool:
    return any(isinstance(part, ast.Call) for part in ast.walk(node))


class Expressions(ast.NodeVisitor):
    def __init__(self, code: Code, look_up: Callable[[str], Any], call_native: Callable[[Any, list[Any]], Any]) -> None:
        self.code, self.look_up, self.call_native = code, look_up, call_native

    def generic_visit(self, node: ast.AST) -> Any:
        raise TypeError(f"{ast.unparse(node)} cannot be compiled")

    def visit_Constant(self, node: ast.Constant) -> Any:
        return node.value

    def visit_Name(self, node: ast.Name) -> Any:
        return self.look_up(node.id)

    def visit_Tuple(self, node: ast.Tuple) -> list[Any]:
        return list(map(self.visit, node.elts))

    def visit_Attribute(self, node: ast.Attribute) -> Any:
        owner = self.visit(node.value)
        if not isinstance(owner, Typed):
            return getattr(owner, node.attr)
        if isinstance(owner.kind, Record):
            return self.code.field(owner, owner.kind.names.index(node.attr))
        shape = owner.registers[1:]
        if node.attr == "shape":
            return [Typed(INT, (length,)) for length in shape]
        return self.code.size(shape) if node.attr == "size" else self.generic_visit(node)

    def visit_Subscript(self, node: ast.Subscript) -> Any:
        found = self.place(node)
        if isinstance(found, Typed) and isinstance(found.kind, Table) and not found.kind.dimensions:
            return self.code.load(found.registers[0], found.kind.element)
        return found

    def place(self, node: ast.Subscript) -> Any:
        owner = self.visit(node.value)
        if isinstance(part := node.slice, ast.Slice) and part.upper and not part.step:
            first, last = self.visit(part.lower or ast.Constant(0)), self.visit(part.upper)
            self.code.row(owner, last)  # refuses a negative one
            length = self.code.widen(self.operate(ast.Sub(), last, first), INT)
            return Typed(
                owner.kind, (self.code.row(owner, first).registers[0], *length.registers, *owner.registers[2:])
            )
        index = self.visit(node.slice)
        if not isinstance(owner, Typed):
            return owner[index]
        if isinstance(owner.kind, Record):
            return self.code.field(owner, index)
        return reduce(self.code.row, index if isinstance(index, list) else [index], owner)

    def operate(self, op: ast.AST, left: Any, right: Any) -> Any:
        name = _OPERATORS[type(op)]
        if isinstance(left, Typed) or isinstance(right, Typed):
            return self.code.operate(name, left, right)
        return getattr(operator, name)(left, right)

    def visit_BinOp(self, node: ast.BinOp) -> Any:
        return self.operate(node.op, self.visit(node.left), self.visit(node.right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Any:
        if isinstance(node.op, ast.Not):
            return self.code.operate("xor", self.code.convert(self.visit(node.operand), BOOL), True)
        if isinstance(node.op, ast.USub):
            return self.operate(ast.Mult(), -1, self.visit(node.operand))
        return self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> Any:
        if any(map(makes_a_call, node.comparators[1:])):
            raise TypeError("a chain of comparisons is worked out whole, so it cannot end in a call")
        values = list(map(self.visit, [node.left, *node.comparators]))
        results = map(self.operate, node.ops, values, values[1:])
        return reduce(lambda first, second: self.operate(ast.BitAnd(), first, second), results)

    def visit_BoolOp(self, node: ast.BoolOp) -> Typed:
        first, *rest = node.values

        def later() -> Typed:
            return self.code.convert(self.visit(ast.BoolOp(node.op, rest) if rest[1:] else rest[0]), BOOL)

        if isinstance(node.op, ast.And):
            return self._either(self.visit(first), later, lambda: False)
        return self._either(self.visit(first), lambda: True, later)

    def visit_IfExp(self, node: ast.IfExp) -> Typed:
        return self._either(self.visit(node.test), lambda: self.visit(node.body), lambda: self.visit(node.orelse))

    def _either(self, condition: Any, if_so: Callable[[], Any], if_not: Callable[[], Any]) -> Typed:
        code = self.code
        yes, no, yes_end, no_end, join = code.labels("yes", "no", "yes_end", "no_end", "join")
        code.branch(condition, yes, no)
        first = if_so()
        code.jump(yes_end, no)
        second = if_not()
        # The common kind is known only now, so each side is converted in a block of its own.
        kind = common_kind(first, second)
        code.jump(no_end)
        second = code.convert(second, kind)
        code.jump(join, yes_end)
        first = code.convert(first, kind)
        code.jump(join)
        sources = f"[{first.registers[0]}, %{yes_end}], [{second.registers[0]}, %{no_end}]"
        return code.number(kind, f"phi {kind.register} {sources}")

    def visit_Call(self, node: ast.Call) -> Any:
        code, function, values = self.code, self.visit(node.func), list(map(self.visit, node.args))
        if node.keywords:
            return self.generic_visit(node)
        if isinstance(function, native):
            return self.call_native(function.python, values)
        if hasattr(function, "_fields"):
            return code.record(function._fields, values)
        if function in NUMBERS:
            return code.convert(values[0], NUMBERS[function])
        if function in (min, max):
            beats = "lt" if function is min else "gt"
            return reduce(lambda best, other: code.select(code.operate(beats, other, best), other, best), values)
        if function in _INTRINSICS and common_kind(*values) == FLOAT:
            return code.intrinsic(_INTRINSICS[function], *values)
        if function is math.isfinite:
            return code.operate("lt", code.intrinsic("fabs", *values), math.inf)
        if function is len:
            return Typed(INT, (values[0].registers[1],))
        if function is address:
            return code.number(INT, f"ptrtoint ptr {code.row(*values).registers[0]} to i64")
        if function is take_ticket:
            return code.number(INT, f"atomicrmw add ptr {code.row(*values).registers[0]}, i64 1 monotonic")
        if function is not call:
            return self.generic_visit(node)
        routine, *buffers = (code.let(f"inttoptr {code.widen(value, INT).operands} to ptr") for value in values)
        return code.lines.append(f"call void {routine}({', '.join(f'ptr {buffer}' for buffer in buffers)})")
