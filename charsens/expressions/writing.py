"""Expressions as text that the parser reads back."""

from collections.abc import Sequence

from charsens.expressions.distributions import CONTINUOUS, COUNTS
from charsens.expressions.graph import Value, ordered, without_guards
from charsens.expressions.references import TIME

_SUM, _PRODUCT, _POWER, _ATOM = 2, 3, 5, 6
_INFIX = {
    "or": (" or ", -1),
    "and": (" and ", 0),
    "less": (" < ", 1),
    "equal": (" == ", 1),
    "add": (" + ", _SUM),
    "sub": (" - ", _SUM),
    "mul": ("*", _PRODUCT),
    "div": ("/", _PRODUCT),
}


def as_text(values: Sequence[Value], longest: int = 1000) -> list[str]:
    """Shared parts are written out each time, so a text is cut short at `longest`."""
    written: dict[Value, tuple[str, int]] = {}
    values = without_guards(values)
    for value in ordered(values):
        text, binding = _one(value, [written[arg] for arg in value.args])
        written[value] = text if len(text) <= longest else f"{text[:longest]}…", binding
    return [written[value][0] for value in values]


def _one(value: Value, parts: list[tuple[str, int]]) -> tuple[str, int]:
    """The text, and how tightly it binds."""

    def part(index: int, least: int) -> str:
        text, binding = parts[index]
        return text if binding >= least else f"({text})"

    if value.op == "symbol":
        return "t" if value is TIME else value.payload, _ATOM
    if value.op == "table":
        return value.payload.name, _ATOM
    if value.op == "lookup":
        point = (text for text, _ in parts[1 : 1 + len(value.payload.orders)])
        return f"{parts[0][0]}({', '.join(point)})", _ATOM
    if value.op == "floor" and value.args[0].op in COUNTS:
        return parts[0]
    if value.op in (*COUNTS, *CONTINUOUS):
        scale = ", 1" * (value.op == "gamma")
        return f"{value.op}({', '.join(text for text, _ in parts[:-1])}{scale})", _ATOM
    if value.op == "constant":
        return f"{value.payload:.12g}", _SUM if value.payload < 0 else _ATOM
    if value.op == "mul" and value.args[0] is value.args[1]:
        return f"{part(0, _ATOM)}^2", _POWER
    if value.op in _INFIX:
        sign, binding = _INFIX[value.op]
        return part(0, binding) + sign + part(1, binding + (value.op != "mul")), binding
    if value.op == "pow":
        return f"{part(0, _ATOM)}^{part(1, _ATOM)}", _POWER
    if value.op in ("neg", "not"):
        return (
            (f"-{part(0, _PRODUCT)}", _PRODUCT)
            if value.op == "neg"
            else (f"not {part(0, _ATOM)}", 0)
        )
    return (
        f"{'if' if value.op == 'select' else value.op}({', '.join(text for text, _ in parts)})",
        _ATOM,
    )
