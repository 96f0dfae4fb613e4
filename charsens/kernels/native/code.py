"""Typed values in the LLVM code of one function: arithmetic, conversions and memory."""

import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

from charsens.kernels.native.kinds import (
    BOOL,
    FLOAT,
    INT,
    UINT32,
    UINT64,
    Kind,
    Number,
    Record,
    Table,
    number_kind,
    words_in,
)

# For each operator: the instruction on floats, on signed and on unsigned whole numbers.
_INSTRUCTIONS = {
    "add": ("fadd", "add nsw", "add"),
    "sub": ("fsub", "sub nsw", "sub"),
    "mul": ("fmul", "mul nsw", "mul"),
    "truediv": ("fdiv", None, None),
    "floordiv": (None, "sdiv", "udiv"),
    "mod": (None, "srem", "urem"),
    "lshift": (None, "shl", "shl"),
    "rshift": (None, "ashr", "lshr"),
    **{name: (None, name.strip("_"), name.strip("_")) for name in ("and_", "or_", "xor")},
    "eq": ("fcmp oeq", "icmp eq", "icmp eq"),
    "ne": ("fcmp une", "icmp ne", "icmp ne"),
    **{name: (f"fcmp o{name}", f"icmp s{name}", f"icmp u{name}") for name in ("lt", "le", "gt", "ge")},
}
_RANGES = {INT: range(-(2**63), 2**63), UINT64: range(2**64), UINT32: range(2**32)}
# A store to an array changes no tuple and no array of another kind. Told so, LLVM can vectorise the loops.
_TAGS = {kind: index for index, kind in enumerate((None, BOOL, INT, FLOAT, UINT64, UINT32), 1)}
METADATA = ['!0 = !{!"kinds"}'] + [
    f'!{tag} = !{{!1{tag}, !1{tag}, i64 0}}\n!1{tag} = !{{!"kind {tag}", !0, i64 0}}' for tag in _TAGS.values()
]


class Typed(NamedTuple):
    """A number, an array's pointer and shape, or a pointer to a tuple. Any other operand is a constant."""

    kind: Kind
    registers: tuple[str, ...]

    @property
    def operands(self) -> str:
        return ", ".join(f"{own} {name}" for own, name in zip(register_types(self.kind), self.registers))


def register_types(kind: Kind) -> list[str]:
    if isinstance(kind, Number):
        return [kind.register]
    return ["ptr", *["i64"] * (kind.dimensions if isinstance(kind, Table) else 0)]


def kind_of(value: Any) -> Kind:
    return value.kind if isinstance(value, Typed) else number_kind(value)


def common_kind(*values: Any) -> Number:
    """As in NumPy, a literal whole number takes the kind of its partner."""
    kinds = {kind_of(value) for value in values}
    firm = {kind_of(value) for value in values if not isinstance(value, int)} - {BOOL}
    if FLOAT not in kinds and len(firm) > 1:
        raise TypeError("whole numbers of different kinds need a conversion")
    kind = FLOAT if FLOAT in kinds else firm.pop() if firm else INT if INT in kinds else BOOL
    if not isinstance(kind, Number):
        raise TypeError("arithmetic takes only numbers")
    return kind


class Code:
    def __init__(self) -> None:
        self.head: list[str] = []
        self.lines: list[str] = []
        self.block = "start"

    def let(self, instruction: str) -> str:
        self.lines.append(f"%v{len(self.lines)} = {instruction}")
        return f"%v{len(self.lines) - 1}"

    def number(self, kind: Number, instruction: str) -> Typed:
        return Typed(kind, (self.let(instruction),))

    def allocate(self, what: str) -> str:
        self.head.append(f"%a{len(self.head)} = alloca {what}")
        return f"%a{len(self.head) - 1}"

    def labels(self, *names: str) -> list[str]:
        self.lines.append("")
        return [f"{name}{len(self.lines)}" for name in names]

    def begin(self, block: str) -> None:
        self.block = block
        self.lines.append(f"{block}:")

    def jump(self, target: str, then: str | None = None) -> None:
        self.lines.append(f"br label %{target}")
        self.begin(then or target)

    def branch(self, condition: Any, yes: str, no: str) -> None:
        """Goes on in `yes`."""
        self.lines.append(f"br {self.convert(condition, BOOL).operands}, label %{yes}, label %{no}")
        self.begin(yes)

    def convert(self, value: Any, kind: Number) -> Typed:
        if not isinstance(value, Typed):
            if kind == FLOAT:
                return Typed(kind, ("0x" + struct.pack(">d", value).hex(),))
            if kind in _RANGES and int(value) not in _RANGES[kind]:
                raise TypeError(f"{value} does not fit the kind of its place")
            return Typed(kind, (str(int(bool(value) if kind == BOOL else value)),))
        if not isinstance(value.kind, Number):
            raise TypeError("a number is needed")
        if value.kind.register == kind.register:
            return Typed(kind, value.registers)
        if kind == BOOL:
            return self.operate("ne", value, 0)
        if kind == FLOAT:
            change = "sitofp" if value.kind == INT else "uitofp"
        elif value.kind == FLOAT:
            change = "fptosi" if kind == INT else "fptoui"
        else:
            change = "trunc" if (value.kind.register, kind) == ("i64", UINT32) else "zext"
        return self.number(kind, f"{change} {value.operands} to {kind.register}")

    def widen(self, value: Any, kind: Kind) -> Typed:
        """The conversions that lose nothing, and so need not be written."""
        if isinstance(value, Typed) and value.kind == kind:
            return value
        if not isinstance(kind, Number) or common_kind(value, Typed(kind, ())) != kind:
            raise TypeError("this value's kind differs from that of its place")
        return self.convert(value, kind)

    def operate(self, name: str, left: Any, right: Any) -> Typed:
        kind = FLOAT if name in ("truediv", "pow") else common_kind(left, right)
        kind = INT if kind == BOOL and name not in ("and_", "or_", "xor") else kind
        a, b = self.convert(left, kind), self.convert(right, kind)
        if name == "pow":
            return self.intrinsic("pow", a, b)
        if not (instruction := _INSTRUCTIONS[name][0 if kind == FLOAT else 1 if kind == INT else 2]):
            raise TypeError(f"{name} takes only whole numbers")
        result = self.number(BOOL if "cmp" in instruction else kind, f"{instruction} {a.operands}, {b.registers[0]}")
        if instruction in ("sdiv", "srem"):
            # The processor rounds towards zero, and Python down.
            rest = self.number(INT, f"srem {a.operands}, {b.registers[0]}")
            opposed = self.operate("lt", self.operate("xor", rest, b), 0)
            off = self.operate("and_", self.operate("ne", rest, 0), opposed)
            return self.operate("add", result, self.select(off, -1 if name == "floordiv" else b, 0))
        return result

    def select(self, condition: Typed, yes: Any, no: Any) -> Typed:
        kind = common_kind(yes, no)
        choices = ", ".join(self.convert(value, kind).operands for value in (yes, no))
        return self.number(kind, f"select {condition.operands}, {choices}")

    def intrinsic(self, name: str, *values: Any) -> Typed:
        operands = ", ".join(self.convert(value, FLOAT).operands for value in values)
        return self.number(FLOAT, f"call double @llvm.{name}.f64({operands})")

    def size(self, shape: Sequence[str]) -> Typed:
        count = self.convert(1, INT)
        for length in shape:
            count = self.operate("mul", count, Typed(INT, (length,)))
        return count

    def row(self, table: Typed, index: Any) -> Typed:
        """An array of one dimension fewer. With none left, it is the place of a number."""
        if not isinstance(table.kind, Table) or not table.kind.dimensions:
            raise TypeError("there are more indices than dimensions")
        if not isinstance(index, Typed) and index < 0:
            raise TypeError("an index must not be negative")
        (pointer, _, *shape), element = table.registers, table.kind.element
        offset = self.operate("mul", self.widen(index, INT), self.size(shape))
        place = self.let(f"getelementptr inbounds {element.memory}, ptr {pointer}, {offset.operands}")
        return Typed(Table(element, len(shape)), (place, *shape))

    def load(self, place: str, kind: Number, of_array: bool = True) -> Typed:
        name = self.let(f"load {kind.memory}, ptr {place}, !tbaa !{_TAGS[kind if of_array else None]}")
        return self.number(kind, f"icmp ne i8 {name}, 0") if kind == BOOL else Typed(kind, (name,))

    def store(self, place: str, kind: Number, value: Any, of_array: bool = True) -> None:
        operands = self.widen(value, kind).operands
        operands = f"i8 {self.let(f'zext {operands} to i8')}" if kind == BOOL else operands
        self.lines.append(f"store {operands}, ptr {place}, !tbaa !{_TAGS[kind if of_array else None]}")

    def field(self, record: Typed, index: Any) -> Typed:
        """The index may be a variable if all the fields are of one kind."""
        assert isinstance(record.kind, Record)
        fields = record.kind.fields
        if isinstance(index, Typed) and len(set(fields)) > 1:
            raise TypeError("the fields of this tuple differ in kind")
        kind = fields[0 if isinstance(index, Typed) else index]
        first = self.operate("mul", index, words_in(kind)) if isinstance(index, Typed) else None
        offset = self.convert(first or sum(map(words_in, fields[:index])), INT)
        place = self.let(f"getelementptr i64, {record.operands}, {offset.operands}")
        if not isinstance(kind, Table):
            return Typed(kind, (place,)) if isinstance(kind, Record) else self.load(place, kind, False)
        places = [self.let(f"getelementptr i64, ptr {place}, i64 {word}") for word in range(words_in(kind))]
        loads = (f"load {own}, ptr {at}, !tbaa !{_TAGS[None]}" for own, at in zip(register_types(kind), places))
        return Typed(kind, tuple(map(self.let, loads)))

    def record(self, names: tuple[str, ...], values: Sequence[Any]) -> Typed:
        """A tuple of numbers, which lives as long as this function's call."""
        place, kinds = self.allocate(f"[{len(values)} x i64]"), tuple(map(common_kind, values))
        for word, (kind, value) in enumerate(zip(kinds, values)):
            self.store(self.let(f"getelementptr i64, ptr {place}, i64 {word}"), kind, value, False)
        return Typed(Record(names, kinds), (place,))
