"""Tables as operations of the graph.

A `table` is a leaf, which compiled code sees as the address of its header. So its numbers are data
and not code. A `lookup` takes it, a point, and then the cell along each stepwise axis: that cell is
a floor(), so the solver treats it as any other switch. A `position` is a place on an axis, in
cells, and a `read` is one entry of the header.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from charsens.expressions.graph import ONE, ZERO, Value, apply, node, ordered, total
from charsens.expressions.splines import Axis, Entry, Form, Header, Spline, place_of, spline_with


@dataclass(frozen=True)
class Table:
    """Its repr names compiled code. Whoever holds the model keeps the spline alive."""

    name: str
    fingerprint: str = field(repr=False)

    @property
    def spline(self) -> Spline:
        return spline_with(self.fingerprint)

    def __call__(self) -> "Table":
        return self


class Lookup(NamedTuple):
    form: Form
    orders: tuple[int, ...]  # of the derivative along each axis

    def __call__(self, table: Table, *point: Any) -> Any:
        return table.spline.at(point[: len(self.orders)], self.orders)


class Position(NamedTuple):
    form: Form
    axis: int
    order: int = 0

    def __call__(self, table: Table, x: Any) -> Any:
        return table.spline.axes[self.axis].position(x, self.order)


class Read(NamedTuple):
    place: int

    def __call__(self, table: Table) -> Any:
        return table.spline.header()[self.place]


def lookup(table: Table, *point: Value) -> Value:
    leaf, form = node("table", payload=table), table.spline.form
    cells = [
        apply("floor", node("position", leaf, x, payload=Position(form, index)))
        for index, (x, axis) in enumerate(zip(point, form.axes))
        if not axis.degree
    ]
    return node("lookup", leaf, *point, *cells, payload=Lookup(form, (0,) * len(point)))


def read(leaf: Value, place: int) -> Value:
    return node("read", leaf, payload=Read(int(place)))


def lookups_in(values: Iterable[Value]) -> list[Value]:
    return [value for value in ordered(values) if value.op == "lookup"]


def tables_in(values: Iterable[Value]) -> list[Value]:
    return [value for value in ordered(values) if value.op == "table"]


def coordinates_in(values: Iterable[Value]) -> Iterator[tuple[Axis, Value]]:
    """Each axis along which the values look something up, and where."""
    for value in lookups_in(values):
        yield from zip(value.args[0].payload.spline.axes, value.args[1:])


def tangent_of(value: Value, moved: list[Value], jump: Value) -> Value:
    """Of a lookup or a position, from its arguments' tangents. `jump` is the slope of a step."""
    if value.op == "position":
        slope = node("position", *value.args, payload=value.payload._replace(order=1))
        return ZERO if value.payload.order else slope * moved[1]
    form, orders = value.payload
    terms = moved[1 + len(orders) :]
    for index, (axis, order, tangent) in enumerate(zip(form.axes, orders, moved[1:])):
        raised = Lookup(form, (*orders[:index], order + 1, *orders[index + 1 :]))
        slope = node("lookup", *value.args, payload=raised) if order < axis.degree else ZERO
        breaks = order > 0 and (order == axis.degree or axis.clamps)
        terms.append((slope + jump if breaks else slope) * tangent)
    return total(terms)


def has_kinks(values: Iterable[Value]) -> bool:
    """Whether they hold the slope of a linear table, which jumps at every knot."""
    return any(
        axis.degree == order == 1
        for value in lookups_in(values)
        for axis, order in zip(value.payload.form.axes, value.payload.orders)
    )


def size_of_terms(value: Value) -> Value:
    """Of a lookup's sum, before they cancel."""
    leaf, orders = value.args[0], value.payload.orders
    densities = (read(leaf, place_of(i, Entry.DENSITY)) ** order for i, order in enumerate(orders))
    scale: Any = math.prod(densities, start=ONE)  # type: ignore[type-var]
    return read(leaf, Header.MAGNITUDE) * scale if any(orders) else ZERO


def share_of_sweep(value: Value, axis: int, low: Value, high: Value) -> Value:
    """A lookup's way along an axis, over that which one step may go without missing a feature."""
    leaf, form = value.args[0], value.payload.form
    if form.axes[axis].even and not form.axes[axis].clamps:
        cells = (high - low) * read(leaf, place_of(axis, Entry.DENSITY))
    else:
        ends = [node("position", leaf, x, payload=Position(form, axis)) for x in (low, high)]
        cells = ends[1] - ends[0]
    return cells / read(leaf, place_of(axis, Entry.SWEEP))
