"""Conditions whose values are labels.

A label stands for its position, from 1, among those of its condition.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

from charsens import limits
from charsens.errors import InputError, suggest
from charsens.expressions.graph import symbols_in
from charsens.expressions.parse import names_in
from charsens.spec.schema import Document, Fitted

# The labels of each condition; or the numbers that it takes, if it is a number that a parameter
# goes by.
Labels: TypeAlias = Mapping[str, Sequence[str | float]]
_EXPRESSIONS = {
    "model",
    "random",
    "initial",
    "observables",
    "doses",
    "events",
    "features",
    "detection",
    "boundaries",
}


def by_columns(document: Document) -> list[str]:
    return list(
        dict.fromkeys(e.by for e in document.parameters.values() if isinstance(e, Fitted) and e.by)
    )


def check_levels(document: Document, labels: Labels) -> None:
    """Before any work for each label, as `by` may name a column of row ids by a slip."""
    entries = (entry for entry in document.parameters.values() if isinstance(entry, Fitted))
    count = sum(len(labels.get(e.by, ())) - len(e.fixed) if e.by else 1 for e in entries)
    if count > limits.LEVELS:
        most = max(by_columns(document), key=lambda name: len(labels.get(name, ())))
        raise InputError(
            f"`by` makes {count:,} fitted parameters and the limit is {limits.LEVELS:,}: {most} "
            f"has {len(labels[most]):,} labels. Use fewer."
        )


def condition_names(document: Document) -> list[str]:
    data = document.data
    in_snapshots = (name for snapshot in data.snapshots for name in snapshot.conditions)
    return list(dict.fromkeys([*data.conditions, *in_snapshots, *by_columns(document)]))


def names_used(document: Document) -> tuple[set[str], set[str]]:
    """In the spec's own expressions: as numbers, and in comparison with a text."""
    numbers, compared = set[str](), set[str]()
    for text in _texts(document.model_dump(include=_EXPRESSIONS)):
        own = names_in(text)
        numbers, compared = numbers | own[0], compared | own[1]
    return numbers, compared


def label_conditions(document: Document) -> tuple[list[str], list[str]]:
    """Those that are labels, and those that may be, since nothing computes with them."""
    numbers, compared = names_used(document)
    numbers |= set(symbols_in(document.imported.values)) if document.imported else set()
    listed = [
        *document.data.labels.items(),
        *((n, [v]) for s in document.data.snapshots for n, v in s.conditions.items()),
    ]
    texts = compared | {
        name for name, values in listed if any(isinstance(value, str) for value in values)
    }
    names = condition_names(document)
    for name in (name for name in names if name in texts & numbers):
        raise InputError(
            f"{name} holds labels, so it cannot be computed with. Compare it, as in if({name} == "
            "'a', 1, 0), or give a parameter by = "
            f'"{name}".'
        )
    sure = [
        name
        for name in names
        if name in texts or (name in by_columns(document) and name not in numbers)
    ]
    return sure, [name for name in names if name not in numbers and name not in sure]


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    for item in (
        value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    ):
        yield from _texts(item)


def as_text(value: str | float) -> str:
    return value.strip() if isinstance(value, str) else f"{value:.15g}"


def labels_of(document: Document) -> Labels:
    """As far as the spec knows them. Those of a table are known once it has been read."""
    data, names = document.data, condition_names(document)
    for name in (name for name in data.labels if name not in names):
        raise InputError(f"data.labels.{name} is not a condition. {suggest(name, names)}")
    labels, sure = {}, label_conditions(document)[0] if names else []
    for name in dict.fromkeys([*sure, *by_columns(document)]):
        synthetic = [
            s.conditions[name] for s in data.snapshots if name in s.conditions and not s.file
        ]
        if values := [*data.labels.get(name, []), *synthetic]:
            labels[name] = list(dict.fromkeys(map(as_text, values) if name in sure else values))
    return labels


def code_of(labels: Labels, name: str, value: str | float, place: str) -> float:
    """The number that stands for a condition's value."""
    own = labels.get(name, [])
    if own and isinstance(own[0], str):
        if as_text(value) not in own:
            raise InputError(
                f"{place}: {name} has no label {as_text(value)!r}. "
                f"{suggest(as_text(value), map(str, own))}"
            )
        return own.index(as_text(value)) + 1.0
    try:
        number = float(value)
    except ValueError:
        raise InputError(f"{place}: {name} is a number, and {value!r:.40} is not.") from None
    if own and number not in own:
        raise InputError(
            f"{place}: a parameter goes by {name}, and has no value at {number:g}. "
            f"{suggest('', map(as_text, own))}"
        )
    return number


def value_of(labels: Labels, name: str, code: float) -> str | float:
    own = labels.get(name, [])
    return own[int(code) - 1] if own and isinstance(own[0], str) else float(code)
