"""A spec's [features] table as test functions."""

from collections.abc import Collection, Sequence
from itertools import combinations
from statistics import median

from charsens import limits
from charsens.errors import InputError, listed
from charsens.expressions.graph import Value, symbols_in
from charsens.expressions.parse import parse
from charsens.expressions.references import TIME_NAME
from charsens.features.adaptive import closest_pairs, is_crowded, pairs_for, steps_for
from charsens.features.families import DEFAULT_SIZE, build_family
from charsens.features.feature_set import Features
from charsens.models.coupling import coupling
from charsens.models.population import Population
from charsens.spec import schema
from charsens.spec.calls import table_calls

_ROWS_FOR_SHAPES = 20  # in a usual snapshot


def features_for(
    document: schema.Document,
    population: Population,
    observed: Sequence[str] = (),
    rows: Sequence[int] = (),
) -> Features:
    """Those of its [features] that its data can give, and the size where that is data too."""
    table, summary = document.features, document.data.summary
    observed = observed or list(summary or document.observables or document.data.edges)
    if not summary:
        features = build_features(table, population, observed, rows)
    elif (
        table.family not in (None, "moments")
        or (table.order or 2) > 2
        or not _are_plain(table, summary)
    ):
        raise InputError(
            "features: data.summary holds only the means and standard deviations of "
            f"{listed(summary)}. Remove [features]."
        )
    else:
        features = build_features(table, population, observed).of_single(list(summary))
    return features.with_size() if population.sized else features


def _are_plain(table: schema.Features, names: Collection[str]) -> bool:
    powers = {*names, *(f"{name}^2" for name in names)}
    given = {text.replace(" ", "") for text in table.expressions or ()}
    return given <= powers and set(table.of or ()) <= set(names)


def build_features(
    table: schema.Features,
    population: Population,
    observed: Sequence[str] = (),
    rows: Sequence[int] = (),
) -> Features:
    """`observed` stands in for `features.of` where the spec leaves that out.

    `rows` has each snapshot's count.
    """
    if table.expressions:
        if len(table.expressions) > limits.FEATURES:
            raise InputError(
                f"features.expressions has more than {limits.FEATURES:,} entries, which is the "
                "limit."
            )
        return Features(
            tuple(table.expressions),
            tuple(_parsed(table.expressions, "features.expressions", population)),
        )
    names = table.of or list(observed)
    if not names:
        raise InputError(
            'features: say what is observed, such as expressions = ["x", "x^2"] or of = ["x"].'
        )
    # Two moments cannot tell a mixture from a wide law, nor frequent bursts from large ones.
    shaped = population.jumps or (population.strata and population.strata.mixtures)
    crowded = is_crowded(rows, len(names)) and median(rows) >= _ROWS_FOR_SHAPES
    adapts = (shaped or crowded) and rows and not (table.order or table.range)
    family = table.family or ("auto" if adapts else "moments")
    bases, size = _parsed(names, "features.of", population), table.order or table.count
    if family != "auto":
        return build_family(family, names, bases, size or DEFAULT_SIZE[family], table.range)
    count = pairs_for(rows, len(names)) if table.pairs is None else table.pairs
    pairs = list(combinations(range(len(names)), 2))
    if count < len(pairs):
        pairs = closest_pairs(coupling(population, bases), count)
    usual = steps_for(rows, len(names), len(pairs)) if rows else DEFAULT_SIZE[family]
    return build_family(family, names, bases, size or usual, pairs=pairs)


def _parsed(texts: Sequence[str], place: str, population: Population) -> list[Value]:
    unmeasured = {*population.for_solver.fitted, *population.random}
    names = [*population.observables, *population.known, TIME_NAME, *sorted(unmeasured)]
    calls = table_calls(population.tables) or None
    values = [parse(text, place, names, calls=calls) for text in texts]
    for text, value in zip(texts, values):
        used = symbols_in([value])
        for name in (name for name in used if name in unmeasured):
            raise InputError(
                f"{place} = {text!r}: a feature is computed from the data too, so it cannot hold "
                f"'{name}'. Put that part in [observables]."
            )
        if any("\0" in name for name in used):
            raise InputError(f"{place} = {text!r}: put the comparison of labels in [observables].")
        if not any(name in population.observables for name in used):
            raise InputError(f"{place} = {text!r} uses no state or observable. Remove it.")
    return values
