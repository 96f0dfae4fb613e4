"""Typed results as JSON and as a run's record, and back.

A view has a key for each field, so the dataclasses of this package are the one place that fixes those
names. A mark in a field's annotation changes how it is shown.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import MISSING, Field, fields, is_dataclass
from enum import Enum, auto
from functools import cache
from types import NoneType, UnionType
from typing import Annotated, Any, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

from charsens.arrays import Array, Record

Typed = TypeVar("Typed")


class Shown(Enum):
    IF_SET = auto()  # has no key while it is None
    ALWAYS = auto()  # is an empty table while it is None
    INLINE = auto()  # its own fields stand among its owner's
    AS_JSON = auto()  # is one text


@cache
def _layout(kind: type) -> list[tuple[Field[Any], Any, Shown | None]]:
    hints = get_type_hints(kind, include_extras=True)
    marked = [get_args(hint) if get_origin(hint) is Annotated else (hint, None) for hint in hints.values()]
    return [(field, hint, shown) for field, (hint, shown) in zip(fields(kind), marked)]


def as_record(value: Any) -> Any:
    """Nested dicts, in which arrays stay arrays."""
    if hasattr(value, "to_view"):
        return value.to_view()
    if isinstance(value, list | tuple):
        return list(map(as_record, value))
    if isinstance(value, Mapping):
        return {str(key): as_record(item) for key, item in value.items()}
    if not is_dataclass(value):
        return value.value if isinstance(value, Enum) else value
    record: Record = {}
    for field, _, shown in _layout(type(value)):  # type: ignore[arg-type]
        item = getattr(value, field.name)
        if shown is Shown.INLINE:
            record |= as_record(item) or {}
        elif shown is Shown.AS_JSON:
            record[field.name] = as_json(item)
        elif item is not None or shown is not Shown.IF_SET:
            record[field.name] = {} if item is None and shown is Shown.ALWAYS else as_record(item)
    return record


def as_plain(value: Any) -> Any:
    """Plain JSON types, with null for any number that is not finite."""
    return _strict(as_record(value))


def as_json(value: Any) -> str:
    return json.dumps(as_plain(value), allow_nan=False, default=str)


def _strict(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_strict, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def from_view(kind: type[Typed], view: Record) -> Typed:
    """The value that either view shows. A field that an earlier release did not write takes its default."""
    values = {}
    for field, hint, shown in _layout(kind):  # type: ignore[arg-type]
        if shown is Shown.INLINE:
            values[field.name] = _typed(hint, view)
        elif field.name in view:
            values[field.name] = _typed(
                hint, json.loads(view[field.name]) if shown is Shown.AS_JSON else view[field.name]
            )
        elif field.default is MISSING and field.default_factory is MISSING:
            values[field.name] = _typed(hint, None)
    return kind(**values)


def _typed(hint: Any, view: Any) -> Any:
    origin, parts = get_origin(hint), get_args(hint)
    if origin in (Union, UnionType):
        options = [part for part in parts if part is not NoneType]
        absent = view is None or (
            is_dataclass(options[0]) and not any(field.name in view for field in fields(options[0]))
        )
        return None if absent else _typed(options[0], view) if len(options) == 1 else view
    if hint == Array:
        return view if isinstance(view, np.ndarray) else np.array(view, float)
    if origin is list:
        return [_typed(parts[0], item) for item in view]
    if origin is dict:
        return {key: _typed(parts[1], item) for key, item in view.items()}
    if is_dataclass(hint):
        return hint.from_view(view) if hasattr(hint, "from_view") else from_view(hint, view)  # type: ignore[arg-type]
    if hint is float and view is None:
        return math.nan
    return hint(view) if isinstance(hint, type) and issubclass(hint, Enum) else view
