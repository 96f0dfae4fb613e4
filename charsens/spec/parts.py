"""Reads discrete draws and `by`, which divide a population into parts."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from charsens import limits
from charsens.errors import InputError, listed
from charsens.kernels.graph import Value, apply, equal, evaluate, select, substitute, symbols_in, total
from charsens.models.parts import Choice, Levels, Parts, kind_name
from charsens.models.population import Population
from charsens.spec.labels import Labels, as_text, code_of
from charsens.spec.schema import Document, Fitted


def choice(function: str, name: str, args: Sequence[Value], uniform: Value) -> Choice:
    if function == "bernoulli":
        return Choice(name, (0, 1), (1 - args[0], args[0]), uniform.payload)
    return Choice(name, tuple(range(1, len(args) + 1)), tuple(arg / total(args) for arg in args), uniform.payload)


def pick(index: Value, *options: Value) -> Value:
    value = apply("sqrt", -1 - abs(index))  # no number, if the index is none of the options
    for position, option in reversed(list(enumerate(options, 1))):
        value = select(equal(index, position), option, value)
    return value


def with_parts(
    population: Population,
    document: Document,
    labels: Labels,
    choices: Sequence[Choice],
    picks: Sequence[tuple[str, Value, int]],
    written_out: Mapping[Value, Value],
) -> Population:
    """`picks` has each one's place, index and count of options. `written_out` resolves the names in them."""
    choices = [replace(own, shares=tuple(substitute(own.shares, written_out))) for own in choices]
    for own in choices:
        if not set(symbols_in(own.shares)) <= {*population.named, *population.known}:
            raise InputError(
                f"{own.name}: the shares of a discrete draw may depend on parameters and conditions, and not on "
                "states, t or other draws. Write kinds within kinds as one categorical()."
            )
    if (count := math.prod(len(own.values) for own in choices)) > limits.KINDS:
        raise InputError(
            f"The discrete draws {listed(own.name for own in choices)} make {count:,} combinations of kinds. Each is "
            f"solved in full, and the limit is {limits.KINDS}. Use fewer, or a continuous law."
        )
    entries = {name: e for name, e in document.parameters.items() if isinstance(e, Fitted) and e.by in labels}
    parts = Parts(tuple(choices), {name: _levels(name, e, labels) for name, e in entries.items()}, population.named)
    for place, index, options in picks:
        _check_pick(parts, place, substitute([index], written_out)[0], options)
    if not (choices or entries):
        return population
    named = [own for name in population.named for own in (parts.by[name].names.values() if name in entries else [name])]
    if len(named) > limits.LEVELS:
        raise InputError(f"`by` makes {len(named):,} fitted parameters and the limit is {limits.LEVELS:,}. Use fewer.")
    return replace(population, named=tuple(named), parts=parts)


def _levels(name: str, entry: Fitted, labels: Labels) -> Levels:
    assert entry.by
    place = f"parameters.{name}.fixed"
    fixed = {code_of(labels, entry.by, label, place): value for label, value in entry.fixed.items()}
    codes = {code_of(labels, entry.by, label, place): as_text(label) for label in labels[entry.by]}
    return Levels(entry.by, {code: f"{name}[{label}]" for code, label in codes.items() if code not in fixed}, fixed)


def _check_pick(parts: Parts, place: str, index: Value, options: int) -> None:
    kinds = {kind_name(number): column for number, column in enumerate(parts.kinds.T)}
    if set(symbols_in([index])) <= set(kinds):
        for value in np.setdiff1d(evaluate([index], kinds)[0], np.arange(1, options + 1)):
            raise InputError(
                f"{place}: the first argument of pick() can be {value:g}, and its options are numbered 1 to {options}. "
                "Give one for each kind; bernoulli() gives 0 or 1, so use if() with that."
            )
