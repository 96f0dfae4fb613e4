"""Table lookups as subroutines across vector lanes; expressions/splines.py has the formula.

All derivatives at one point come from one call, which fetches the coefficients once. Those along
the last axis lie side by side, so each lane loads them as a `row`, which is several times as fast
as gathering them singly.
"""

from collections.abc import Sequence
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from charsens.expressions.graph import (
    ONE,
    ZERO,
    Value,
    apply,
    dot,
    equal,
    larger,
    less,
    lift,
    node,
    ordered,
    rewritten,
    select,
    smaller,
    total,
)
from charsens.expressions.splines import (
    BUCKETS,
    EARLY,
    EVEN_BASIS,
    SLACK,
    AxisForm,
    Entry,
    Form,
    Header,
    place_of,
)
from charsens.expressions.tables import Lookup, Position, read
from charsens.limits import TABLE_AXES


class Subroutine(NamedTuple):
    """Its first argument is the same in all lanes."""

    arguments: tuple[Value, ...]
    results: tuple[Value, ...]


_ARGUMENTS = tuple(node("argument", payload=index) for index in range(1 + 2 * TABLE_AXES))
_HEADER = _ARGUMENTS[0]


def with_calls(outputs: Sequence[Value]) -> list[Value]:
    """The same values, with a `call` for each point that is looked up."""
    wanted: dict[tuple[Value, ...], set[tuple[int, ...]]] = {}
    parts = [value for value in ordered(outputs) if value.op in ("lookup", "position")]
    for value in (value for value in parts if value.op == "lookup"):
        wanted.setdefault(value.args, set()).add(value.payload.orders)
    if not parts:
        return list(outputs)
    # Rewriting changes the arguments, so each lookup first notes its fellows.
    noted: dict[Value, Value] = {}
    for value in ordered(outputs):
        payload = value.payload
        if value.op == "lookup":
            payload = (payload, tuple(sorted(wanted[value.args])))
        noted[value] = node(value.op, *(noted[arg] for arg in value.args), payload=payload)
    return rewritten([noted[output] for output in outputs], _as_call)


def _as_call(value: Value) -> Value:
    if value.op == "position":
        return node("item", node("call", *value.args, payload=_position(value.payload)), payload=0)
    if value.op != "lookup":
        return value
    own: Lookup = value.payload[0]
    fellows = value.payload[1]
    call = node("call", *value.args, payload=_derivatives(own.form, fellows))
    return node("item", call, payload=fellows.index(own.orders))


def _row(address: Value, index: Value, shift: Value, count: int, single: bool) -> list[Value]:
    """So many numbers from each lane's `index`, moved by a `shift` that all lanes share."""
    row = node("row", address, index, shift, payload=(count, single))
    return [node("item", row, payload=item) for item in range(count)]


class _Place:
    """Of a coordinate on its axis. Whatever the coordinate, the cell is one that exists."""

    def __init__(self, form: AxisForm, axis: int, x: Value) -> None:
        entry = {name: read(_HEADER, place_of(axis, name)) for name in Entry}
        self.form, self.entry, length = form, entry, entry[Entry.LENGTH]
        offset, self.turns = x - entry[Entry.ORIGIN], ZERO
        if form.wraps:
            self.turns = apply("floor", (offset + entry[Entry.LEAD]) / entry[Entry.PERIOD])
            offset -= self.turns * entry[Entry.PERIOD]
        slack = SLACK / entry[Entry.DENSITY]
        self.within = less(-slack, offset) & less(offset, length + slack)
        self.known = equal(offset, offset) if form.clamps else self.within
        held = smaller(larger(offset, 0.0), length)
        scaled, self.density = held * entry[Entry.DENSITY], entry[Entry.DENSITY]
        if form.even:
            self.cell = smaller(apply("floor", scaled), entry[Entry.CELLS] - 1)
            self.share = scaled - self.cell
            return
        self.columns = 18 if form.degree == 3 else 2
        where = (entry[Entry.BUCKETS], BUCKETS * scaled, entry[Entry.ROWS], lift(self.columns))
        self.cell = node("lanewise", *where, held, payload="find_cell")
        start, self.density = self._own_row(0, 2)
        self.share = (held - start) * self.density

    def _own_row(self, first: int, count: int) -> list[Value]:
        return _row(self.entry[Entry.ROWS], self.columns * self.cell, lift(first), count, False)

    def weights(self, order: int) -> list[Value]:
        degree = self.form.degree
        if degree == 3 and not self.form.even:
            basis = [self._own_row(2 + 4 * j, 4) for j in range(4)]
        else:
            basis = [list(map(lift, row)) for row in EVEN_BASIS[degree]]
        weights = []
        for powers in basis:
            weight = ZERO
            for power in range(degree, order - 1, -1):
                factor = float(np.prod(range(power - order + 1, power + 1)))
                weight = weight * self.share + factor * powers[power]
            weights.append(weight)
        return weights

    def scale(self, order: int) -> Value:
        density = select(self.within, self.density, 0.0) if self.form.clamps else self.density
        return density**order

    def stepwise_cell(self, given: Value) -> Value:
        cells = self.entry[Entry.CELLS]
        if self.form.wraps:
            given -= cells * apply("floor", (given + 0.5) / cells)
        return smaller(larger(given, 0.0), cells)


@cache
def _position(wanted: Position) -> Subroutine:
    x = _ARGUMENTS[1]
    place = _Place(wanted.form.axes[wanted.axis], wanted.axis, x)
    cells = place.turns * place.entry[Entry.CELLS] + place.cell + place.share + EARLY
    result = select(place.within, place.density, 0.0) if wanted.order else cells + (x - x)
    return Subroutine(_ARGUMENTS[:2], (result,))


@cache
def _derivatives(form: Form, wanted: tuple[tuple[int, ...], ...]) -> Subroutine:
    """The sum is taken one axis at a time, from the last, so the derivatives share most of it."""
    count = len(form.axes)
    point, given = _ARGUMENTS[1 : 1 + count], iter(_ARGUMENTS[1 + count :])
    places = [_Place(axis, index, x) for index, (axis, x) in enumerate(zip(form.axes, point))]
    cells = [own.cell if own.form.degree else own.stepwise_cell(next(given)) for own in places]
    strides = [own.entry[Entry.STRIDE] for own in places[:-1]]
    first, address = dot(cells, [*strides, ONE]), read(_HEADER, Header.COEFFICIENTS)
    rows = {
        corner: _row(address, first, dot(corner, strides), form.axes[-1].degree + 1, form.single)
        for corner in product(*(range(axis.degree + 1) for axis in form.axes[:-1]))
    }

    def summed(orders: tuple[int, ...], corner: tuple[int, ...]) -> Value:
        weights = places[len(corner)].weights(orders[len(corner)])
        inner = rows.get(corner) or [summed(orders, (*corner, j)) for j in range(len(weights))]
        return dot(weights, inner)

    known, results = ONE, []
    for place in places:
        known &= place.known
    for orders in wanted:
        factor = select(known, 1.0, np.nan)
        for place, order in zip(places, orders):
            factor *= place.scale(order)
        results.append(summed(orders, ()) * factor)
    padded, first_result = [*point, *[ZERO] * (TABLE_AXES - count)], results[0]
    noted = (read(_HEADER, Header.MISS), first_result, total(x - x for x in point), *padded)
    usual = equal(first_result, first_result)
    results[0] = node("library", usual, first_result, *noted, payload="note_miss")
    stepwise = sum(not axis.degree for axis in form.axes)
    return Subroutine(_ARGUMENTS[: 1 + count + stepwise], tuple(results))


def _pointer(name: str, address: str) -> str:
    return f"%{name}.at = fptosi double {address} to i64\n%{name} = inttoptr i64 %{name}.at to ptr"


# Functions of one lane that the C library does not have.
SCALAR_FUNCTIONS = {
    # The last cell that starts at or before x, by bisection within x's bucket.
    "find_cell": f"""define internal double @find_cell(
double %b, double %bucket, double %r, double %c, double %x) #0 {{
entry:
{_pointer("buckets", "%b")}
{_pointer("rows", "%r")}
%columns = fptosi double %c to i64
%own = fptosi double %bucket to i64
%at = getelementptr double, ptr %buckets, i64 %own
%pair = load <2 x double>, ptr %at, align 8
%ends = fptosi <2 x double> %pair to <2 x i64>
%first = extractelement <2 x i64> %ends, i32 0
%last = extractelement <2 x i64> %ends, i32 1
br label %halve
halve:
%low = phi i64 [%first, %entry], [%lower, %halve]
%high = phi i64 [%last, %entry], [%higher, %halve]
%gap = sub i64 %high, %low
%half = lshr i64 %gap, 1
%middle = sub i64 %high, %half
%offset = mul i64 %middle, %columns
%place = getelementptr double, ptr %rows, i64 %offset
%start = load double, ptr %place, align 8
%reached = fcmp ole double %start, %x
%before = sub i64 %middle, 1
%lower = select i1 %reached, i64 %middle, i64 %low
%higher = select i1 %reached, i64 %high, i64 %before
%again = icmp slt i64 %lower, %higher
br i1 %again, label %halve, label %done
done:
%cell = sitofp i64 %lower to double
ret double %cell
}}""",
    # Hands on the value. If a sound point has none, and anyone is watching, it leaves that point.
    "note_miss": f"""define internal double @note_miss(
double %m, double %value, double %zero, double %x0, double %x1, double %x2, double %x3) #0 {{
%lacking = fcmp uno double %value, 0.0
%sound = fcmp ord double %zero, 0.0
%watched = fcmp one double %m, 0.0
%missed = and i1 %lacking, %sound
%noted = and i1 %missed, %watched
br i1 %noted, label %note, label %done
note:
{_pointer("miss", "%m")}
%p0 = insertelement <4 x double> poison, double %x0, i32 0
%p1 = insertelement <4 x double> %p0, double %x1, i32 1
%p2 = insertelement <4 x double> %p1, double %x2, i32 2
%p3 = insertelement <4 x double> %p2, double %x3, i32 3
store <4 x double> %p3, ptr %miss, align 8
br label %done
done:
ret double %value
}}""",
}
