"""Reads [derived]: functions of the parameters that get estimates and intervals of their own."""

import re
from collections.abc import Iterator

from charsens import limits
from charsens.errors import InputError, listed
from charsens.expressions.graph import Value, lift, substitute, symbol, symbols_in
from charsens.expressions.parse import NAME, RESERVED, parse
from charsens.expressions.references import TIME_NAME, resolved
from charsens.models.population import Population
from charsens.spec.labels import as_text, labels_of, value_of
from charsens.spec.schema import Document
from charsens.spec.scope import known_parameters


def build_derived(document: Document, population: Population) -> dict[str, Value]:
    """In the fitted parameters alone. One that reads a `by` has an entry for each label."""
    texts = document.derived
    if len(texts) > limits.FITTED_PARAMETERS:
        raise InputError(f"[derived] has over {limits.FITTED_PARAMETERS} entries. Use fewer.")
    varying = [*population.observables, *population.random, *population.known, TIME_NAME]
    varying += document.model.definitions
    names = [*document.parameters, *texts]
    values = {}
    for name, text in texts.items():
        if not re.fullmatch(NAME, name) or name in (*RESERVED, *document.parameters):
            raise InputError(
                f"derived.{name}: that is a parameter's name, or no name at all. Rename it, with "
                "letters, digits and _."
            )
        values[name] = parse(text, f"derived.{name}", [*names, *varying])
        for other in (own for own in symbols_in([values[name]]) if own not in names):
            raise InputError(
                f"derived.{name} reads {'t' if other == TIME_NAME else other}, which is no "
                "parameter. Write it in the parameters alone; `charsens predict` gives the "
                "population's statistics."
            )
    known = {symbol(name): lift(own) for name, own in known_parameters(document).items()}
    written = resolved(values, "derived")
    return {
        title: own
        for name in texts
        for title, own in _for_each_label(
            name, substitute([written[symbol(name)]], known)[0], document, population
        )
    }


def _for_each_label(
    name: str, value: Value, document: Document, population: Population
) -> Iterator[tuple[str, Value]]:
    every = population.strata.by if population.strata else {}
    by = {own: every[own] for own in symbols_in([value]) if own in every}
    if len(conditions := sorted({levels.condition for levels in by.values()})) > 1:
        raise InputError(
            f"derived.{name} reads parameters that go by {listed(conditions)}. Keep to one column."
        )
    if not by:
        yield name, value
    for level in sorted({level for own in by.values() for level in (*own.names, *own.fixed)}):
        at_level = {
            symbol(own): lift(levels.fixed[level])
            if level in levels.fixed
            else symbol(levels.names[level])
            for own, levels in by.items()
        }
        label = as_text(value_of(labels_of(document), conditions[0], level))
        yield f"{name}[{label}]", substitute([value], at_level)[0]
