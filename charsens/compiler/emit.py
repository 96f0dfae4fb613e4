"""Recorded arithmetic as LLVM code in which every lane of a vector is one particle."""

import struct
from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum

from charsens.compiler.lookups import SCALAR_FUNCTIONS, Subroutine, with_calls
from charsens.compiler.quantiles import QUANTILE_FUNCTIONS
from charsens.compiler.shuffles import Vector, resized, transposed
from charsens.compiler.vector_math import expand
from charsens.expressions.graph import CONDITIONS, ONE, Value, digest, node, ordered, substitute


class Buffer(IntEnum):
    """The five pointers that every routine takes. WORK and SUMS hold a vector per slot."""

    WORK = 0
    FITTED = 1
    KNOWN = 2
    EVENT = 3
    SUMS = 4


# The parts of a split routine take two more, with a vector per slot. The second is the column's
# own.
SCRATCH, PASSING = len(Buffer), len(Buffer) + 1
POINTERS = ", ".join(f"ptr noalias %b{buffer.value}" for buffer in Buffer)
ATTRIBUTES = (
    'attributes #0 = { nounwind "prefer-vector-width"="512" "min-legal-vector-width"="512" }'
)


def slot(buffer: int, index: int) -> Value:
    return node("slot", payload=(int(buffer), index))


def is_per_lane(value: Value) -> bool:
    return value.op == "slot" and value.payload[0] in (Buffer.WORK, Buffer.SUMS, SCRATCH, PASSING)


def lane_mean(value: Value) -> Value:
    return node("lane_mean", value)


# How many times the body of a repeated routine has run before.
PASSES = node("passes")


@dataclass(frozen=True)
class Routine:
    """Simultaneous assignments to slots, repeated for as long as the condition holds in any
    lane.
    """

    assignments: Mapping[Value, Value]
    repeat_while: Value | None = None
    width: int = 1
    columns: int = 0  # see columns.py

    @property
    def values(self) -> list[Value]:
        return [*self.assignments.values(), *filter(None, [self.repeat_while])]

    def substituted(self, replacements: Mapping[Value, Value]) -> "Routine":
        values = substitute(self.values, replacements)
        targets = [replacements.get(target, target) for target in self.assignments]
        return Routine(
            dict(zip(targets, values)), self.repeat_while and values[-1], self.width, self.columns
        )


_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_COMPARISONS = {"less": "olt", "equal": "oeq"}
_INTRINSICS = {"sqrt": "sqrt", "abs": "fabs", "floor": "floor"}
_CONDITIONS = {*CONDITIONS, "odd", "positive_normal"}
_CALL_WIDTH = 8  # the lanes that a subroutine takes at once; more would not stay in registers
_ROUNDER = 2.0**52  # adding this leaves a whole number in the low bits


class Function:
    """Writes one routine.

    A value that is the same in all lanes stays a scalar until a lane needs it.
    """

    def __init__(self, width: int, declarations: dict[str, None]) -> None:
        self.width, self.declarations = width, declarations
        self.lines: list[str] = []
        self.block = "entry"
        self.names: dict[Value, str] = {PASSES: "%passes"}
        self.bases: dict[str, str] = {}  # the lines that find where this column begins
        self.varying: set[Value] = set()
        self.items: dict[Value, list[str]] = {}  # of an operation with several results

    def emit(self, head: str, routine: Routine) -> str:
        targets = [target for target, value in routine.assignments.items() if value is not target]
        condition = [routine.repeat_while] if routine.repeat_while else []
        outputs = [*(routine.assignments[target] for target in targets), *condition]
        outputs = expand(with_calls(outputs))
        if condition:
            self._loop(dict(zip(targets, outputs)), outputs[-1])
        else:
            self._straight(dict(zip(targets, outputs)))
        return "\n".join(
            [f"define {head} #0 {{", "entry:", *self.bases.values(), *self.lines, "ret void", "}"]
        )

    def _straight(self, assignments: dict[Value, Value]) -> None:
        order = ordered(assignments.values())
        read = set(order)
        targets_of: dict[Value, list[Value]] = {}
        for target, value in assignments.items():
            targets_of.setdefault(value, []).append(target)
        for value in order:
            self._define(value)
            for target in targets_of.get(value, []):
                if target in read:
                    self._define(target)
                self._store(target, self._operand(value, True))

    def _loop(self, assignments: dict[Value, Value], condition: Value) -> None:
        order = ordered([*assignments.values(), condition])
        changing = {PASSES, *assignments}
        for value in order:
            if any(arg in changing for arg in value.args):
                changing.add(value)
        for value in [*(value for value in order if value not in changing), *assignments]:
            self._define(value)
        before, first = self.block, {target: self.names[target] for target in assignments}
        self.lines.append("br label %body")
        self._begin("body")
        phi_position = len(self.lines)
        self.names.update({target: f"%carried{index}" for index, target in enumerate(assignments)})
        for value in order:
            self._define(value)
        last = {target: self._operand(value, True) for target, value in assignments.items()}
        self.lines.append("%passed = fadd double %passes, 1.0")
        again = self._reduce("or", self.names[condition], condition in self.varying)
        self.lines.append(f"br i1 {again}, label %body, label %done")
        self.lines[phi_position:phi_position] = [
            f"%passes = phi double [0.0, %{before}], [%passed, %{self.block}]",
            *(
                f"{self.names[target]} = phi {self._type(True)} "
                f"[{first[target]}, %{before}], [{last[target]}, %{self.block}]"
                for target in assignments
            ),
        ]
        self._begin("done")
        for target, name in last.items():
            self._store(target, name)

    def _define(self, value: Value) -> None:
        if value in self.names:
            return
        wide = is_per_lane(value) or (
            value.op != "lane_mean" and not self.varying.isdisjoint(value.args)
        )
        if wide:
            self.varying.add(value)
        self.names[value] = self._instruction(value, wide)

    def _instruction(self, value: Value, wide: bool) -> str:
        op, real, whole = value.op, self._type(wide), self._type(wide, "i64")
        if op == "constant":
            return "0x" + struct.pack(">d", value.payload).hex().upper()
        if op == "slot":
            return self._let(f"load {real}, ptr {self._address(value, wide)}, align 8")
        if op == "lane_mean":
            return self._lane_mean(value.args[0])
        if op in ("call", "row"):
            self.items[value] = (self._subroutine if op == "call" else self._row)(value, wide)
            return ""
        if op == "item":
            return self.items[value.args[0]][value.payload]
        if op == "read":
            place = self._element(self._pointer(value.args[0]), "double", str(value.payload.place))
            return self._let(f"load double, ptr {place}, align 8")
        if op == "div" and wide and value.args[1] not in self.varying:
            return self._times_reciprocal(*value.args)
        args = [self._operand(arg, wide) for arg in value.args]
        if op in _ARITHMETIC:
            return self._let(f"{_ARITHMETIC[op]} contract {real} {args[0]}, {args[1]}")
        if op in _COMPARISONS:
            return self._let(f"fcmp {_COMPARISONS[op]} {real} {args[0]}, {args[1]}")
        if op in ("and", "or"):
            return self._let(f"{op} {self._type(wide, 'i1')} {args[0]}, {args[1]}")
        if op == "not":
            return self._let(f"icmp eq {self._type(wide, 'i1')} {args[0]}, zeroinitializer")
        if op in _INTRINSICS:
            return self._call(_INTRINSICS[op], args, wide)
        if op == "neg":
            return self._let(f"fneg contract {real} {args[0]}")
        if op == "select":
            return self._select(args, wide)
        if op == "lanewise":
            return self._out_of_line(value.payload, args, wide)
        if op == "library":
            return self._library(value.payload, args, wide)
        patterns = [self._let(f"bitcast {real} {arg} to {whole}") for arg in args]
        if op == "odd":
            return self._let(f"trunc {whole} {patterns[0]} to {self._type(wide, 'i1')}")
        if op == "positive_normal":
            above_subnormal = self._let(
                f"sub {whole} {patterns[0]}, {self._integer(1 << 52, wide)}"
            )
            return self._let(
                f"icmp ult {whole} {above_subnormal}, {self._integer(2046 << 52, wide)}"
            )
        if op == "xor":
            result = self._let(f"xor {whole} {patterns[0]}, {patterns[1]}")
        else:
            instruction, operand = value.payload
            result = self._let(
                f"{instruction} {whole} {patterns[0]}, {self._integer(operand, wide)}"
            )
        return self._let(f"bitcast {whole} {result} to {real}")

    def _subroutine(self, call: Value, wide: bool) -> list[str]:
        """One shared copy keeps routines quick to compile. It takes a few lanes at a time."""
        width = min(self.width if wide else 1, _CALL_WIDTH)
        head, result = Function(width, self.declarations).declare(call.payload)
        shared, *others = call.args
        operands = [
            [part.typed for part in resized(self._let, [Vector(name, self.width)], width)]
            if width > 1
            else [f"double {name}"]
            for name in (self._operand(arg, wide) for arg in others)
        ]
        calls = [
            self._let(f"call {result} {head}(double {self.names[shared]}, {', '.join(own)})")
            for own in zip(*operands)
        ]
        items = (
            [Vector(self._let(f"extractvalue {result} {own}, {index}"), width) for own in calls]
            for index in range(len(call.payload.results))
        )
        return [resized(self._let, own, width * len(own))[0].name for own in items]

    def declare(self, subroutine: Subroutine) -> tuple[str, str]:
        """Writes it, and returns its name and the type of its results."""
        name, real = f"@lookup_{digest(subroutine.results)[:16]}_{self.width}", self._type(True)
        result = f"{{{', '.join([real] * len(subroutine.results))}}}"
        head = f"define internal {result} {name}("
        if any(text.startswith(head) for text in self.declarations):
            return name, result
        self.names |= {own: f"%x{own.payload}" for own in subroutine.arguments}
        self.varying.update(subroutine.arguments[1:])
        for value in ordered(subroutine.results):
            self._define(value)
        every = "poison"
        for index, value in enumerate(subroutine.results):
            own = self._operand(value, True)
            every = self._let(f"insertvalue {result} {every}, {real} {own}, {index}")
        lanes = ", ".join(f"{real} {self.names[own]}" for own in subroutine.arguments[1:])
        head += f"double %x0, {lanes}) noinline #0 {{"
        lines = [head, "entry:", *self.lines, f"ret {result} {every}", "}"]
        self.declarations["\n".join(lines)] = None
        return name, result

    def _row(self, row: Value, wide: bool) -> list[str]:
        (address, index, shift), (count, single) = row.args, row.payload
        element, key = "float" if single else "double", node("pointers", address, index)
        if key not in self.items:
            self._define(rounder := node("constant", payload=_ROUNDER))
            self._define(rounded := node("add", index, rounder))
            whole, halves = self._type(True, "i64"), f"<{2 * self.width} x i32>"
            bits = self._let(f"bitcast {self._type(True)} {self.names[rounded]} to {whole}")
            bits, base = self._let(f"bitcast {whole} {bits} to {halves}"), self._pointer(address)
            lows = (
                self._let(f"extractelement {halves} {bits}, i32 {2 * lane}")
                for lane in range(self.width)
            )
            self.items[key] = [
                self._element(base, element, self._let(f"zext i32 {low} to i64")) for low in lows
            ]
        further = self._let(f"fptosi double {self.names[shift]} to i64")
        places = (self._element(first, element, further) for first in self.items[key])
        rows = [
            Vector(self._let(f"load <{count} x {element}>, ptr {place}, align 4"), count, element)
            for place in places
        ]
        columns = [
            own.name if self.width > 1 else self._let(f"extractelement {own.typed}, i32 0")
            for own in transposed(self._let, rows)
        ]
        narrow, real = self._type(True, element), self._type(True)
        return [self._let(f"fpext {narrow} {own} to {real}") if single else own for own in columns]

    def _pointer(self, address: Value) -> str:
        """A double holds any address exactly."""
        whole = self._let(f"fptosi double {self.names[address]} to i64")
        return self._let(f"inttoptr i64 {whole} to ptr")

    def _element(self, base: str, element: str, index: str) -> str:
        return self._let(f"getelementptr {element}, ptr {base}, i64 {index}")

    def _lane_mean(self, value: Value) -> str:
        if self.width == 1 or value not in self.varying:
            return self.names[value]
        real, name = self._type(True), f"@llvm.vector.reduce.fadd.v{self.width}f64"
        self.declarations[f"declare double {name}(double, {real})"] = None
        summed = self._let(f"call reassoc double {name}(double -0.0, {real} {self.names[value]})")
        return self._let(f"fdiv double {summed}, {self.width}.0")

    def _times_reciprocal(self, numerator: Value, denominator: Value) -> str:
        reciprocal = node("div", ONE, denominator)
        self._define(ONE)
        self._define(reciprocal)
        return self._instruction(node("mul", numerator, reciprocal), True)

    def _library(self, function: str, args: list[str], wide: bool) -> str:
        usual, fast, *operands = args
        all_usual, before, label = self._reduce("and", usual, wide), self.block, len(self.lines)
        self.lines.append(f"br i1 {all_usual}, label %join{label}, label %rare{label}, !prof !0")
        self._begin(f"rare{label}")
        mended = self._select([usual, fast, self._out_of_line(function, operands, wide)], wide)
        self.lines.append(f"br label %join{label}")
        self._begin(f"join{label}")
        return self._let(f"phi {self._type(wide)} [{fast}, %{before}], [{mended}, %rare{label}]")

    def _out_of_line(self, function: str, operands: list[str], wide: bool) -> str:
        """One shared copy of the lane-by-lane library calls keeps routines small and quick to
        compile.
        """
        real, name = self._type(wide), f"@lanes_{function}_{self.width if wide else 1}"
        helper = Function(self.width, self.declarations)
        parameters = [f"%x{index}" for index in range(len(operands))]
        result = helper._lane_by_lane(function, parameters, wide)
        head = (
            f"define internal {real} {name}({', '.join(f'{real} {p}' for p in parameters)}) "
            f"noinline #0 {{"
        )
        self.declarations["\n".join([head, *helper.lines, f"ret {real} {result}", "}"])] = None
        return self._let(
            f"call {real} {name}({', '.join(f'{real} {operand}' for operand in operands)})"
        )

    def _lane_by_lane(self, function: str, args: list[str], wide: bool) -> str:
        declared = f"declare double @{function}({', '.join(['double'] * len(args))})"
        self.declarations[(SCALAR_FUNCTIONS | QUANTILE_FUNCTIONS).get(function, declared)] = None
        real, result = self._type(wide), "poison"
        if real == "double":
            return self._let(
                f"call double @{function}({', '.join(f'double {arg}' for arg in args)})"
            )
        for lane in range(self.width):
            numbers = [self._let(f"extractelement {real} {arg}, i32 {lane}") for arg in args]
            result = self._let(
                f"insertelement {real} {result}, double "
                f"{self._lane_by_lane(function, numbers, False)}, i32 {lane}"
            )
        return result

    def _call(self, function: str, args: list[str], wide: bool) -> str:
        real = self._type(wide)
        name = f"@llvm.{function}.{f'v{self.width}' if wide and self.width > 1 else ''}f64"
        self.declarations[f"declare {real} {name}({', '.join([real] * len(args))})"] = None
        return self._let(f"call {real} {name}({', '.join(f'{real} {arg}' for arg in args)})")

    def _select(self, args: list[str], wide: bool) -> str:
        real = self._type(wide)
        return self._let(
            f"select {self._type(wide, 'i1')} {args[0]}, {real} {args[1]}, {real} {args[2]}"
        )

    def _reduce(self, connective: str, mask: str, wide: bool) -> str:
        if not wide or self.width == 1:
            return mask
        packed = self._let(f"bitcast {self._type(True, 'i1')} {mask} to i{self.width}")
        return self._let(
            f"icmp eq i{self.width} {packed}, -1"
            if connective == "and"
            else f"icmp ne i{self.width} {packed}, 0"
        )

    def _operand(self, value: Value, wide: bool) -> str:
        name = self.names[value]
        if not wide or value in self.varying or self.width == 1:
            return name
        if value.op == "constant":
            return f"splat (double {name})"
        element = "i1" if value.op in _CONDITIONS else "double"
        vector = self._type(True, element)
        first = self._let(f"insertelement {vector} poison, {element} {name}, i32 0")
        return self._let(
            f"shufflevector {vector} {first}, {vector} poison, <{self.width} x i32> zeroinitializer"
        )

    def _integer(self, number: int, wide: bool) -> str:
        return f"splat (i64 {number})" if wide and self.width > 1 else str(number)

    def _type(self, wide: bool, element: str = "double") -> str:
        return f"<{self.width} x {element}>" if wide and self.width > 1 else element

    def _address(self, place: Value, wide: bool) -> str:
        (buffer, index, *stride), size = place.payload, self.width if wide else 1
        base = f"%b{buffer}" + "".join(f".{step}" for step in stride)
        if stride:
            self.bases[base] = (
                f"{base}.offset = mul i64 %column, {stride[0] * size}\n"
                f"{base} = getelementptr double, ptr %b{buffer}, i64 {base}.offset"
            )
        return self._let(f"getelementptr double, ptr {base}, i64 {index * size}")

    def _store(self, target: Value, name: str) -> None:
        self.lines.append(
            f"store {self._type(True)} {name}, ptr {self._address(target, True)}, align 8"
        )

    def _begin(self, block: str) -> None:
        self.block = block
        self.lines.append(f"{block}:")

    def _let(self, instruction: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name
