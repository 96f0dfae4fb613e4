"""The names that a spec declares, and the reading of its expressions among them."""

import re
from collections.abc import Collection, Mapping

from charsens import limits
from charsens.errors import InputError, listed, suggest
from charsens.expressions.graph import (
    Value,
    apply,
    equal,
    select,
    substitute,
    symbol,
    symbols_in,
)
from charsens.expressions.kinks import with_kinks
from charsens.expressions.overflow import without_overflow
from charsens.expressions.parse import NAME, RESERVED, parse
from charsens.expressions.references import TIME, TIME_NAME, resolved, written_in
from charsens.expressions.singularities import with_limits
from charsens.expressions.splines import Spline
from charsens.models.builtin import BUILT_IN
from charsens.models.population import draw_symbol
from charsens.models.reactions import net_rate
from charsens.spec.calls import Calls
from charsens.spec.flow import refuse_flow
from charsens.spec.labels import code_of, condition_names, labels_of
from charsens.spec.parameters import Spread
from charsens.spec.reactions import read_reactions, species_names
from charsens.spec.schema import Document, Fitted


def known_parameters(document: Document) -> dict[str, float]:
    return {
        name: value for name, value in document.parameters.items() if not isinstance(value, Fitted)
    }


def state_names(document: Document) -> tuple[str, ...]:
    model = document.model
    refuse_flow(document)
    if document.imported:
        return (*document.imported.rates, *(model.equations or ()))
    if model.reactions:
        return tuple(dict.fromkeys([*species_names(model), *(model.equations or ())]))
    if model.equations or model.builtin == "neural":
        return tuple(model.equations or model.states or ())
    if model.builtin not in BUILT_IN:
        advice = suggest(str(model.builtin), [*BUILT_IN, "neural", "flow"])
        raise InputError(f"model.builtin = {model.builtin!r} is not a built-in model. {advice}")
    return BUILT_IN[model.builtin].states


class Scope:
    """Draws are numbered, and spreads noted, in the order in which their texts are read."""

    def __init__(self, document: Document, tables: Mapping[str, Spline], written_out: bool) -> None:
        self.document, self.states, self.tables = document, state_names(document), dict(tables)
        self.known = (*known_parameters(document), *condition_names(document))
        self.fitted = tuple(name for name in document.parameters if name not in self.known)
        self.imported = document.imported
        self.draws: list[str] = []
        self.spreads: list[Spread] = []
        self.names = self._declared()
        self.definitions: dict[Value, Value] = {}
        self.labels = labels_of(document)
        self.calls = Calls(
            document.model, self.spreads, self.resolve, self._standard, tables, written_out
        )
        texts = document.model.definitions
        parsed = {
            name: self.read(text, f"model.definitions.{name}") for name, text in texts.items()
        }
        self.definitions = resolved(
            parsed | (self.imported.definitions if self.imported else {}), "model.definitions"
        )
        self.reactions = read_reactions(document.model, self.read)

    def _declared(self) -> dict[str, str]:
        document, names = self.document, {TIME_NAME: "the time"}
        imported = self.imported.names if self.imported else []
        ids = {*self.imported.model.quantities, *imported} if self.imported else set()
        groups = {
            "a quantity of the SBML file": imported,
            "a state": self.states,
            "a parameter": document.parameters,
            "a condition": condition_names(document),
            "a random quantity": document.random,
            "a definition": document.model.definitions,
            "a network": document.model.networks,
            "an observable": [
                name for name in document.observables if name not in (*self.states, *imported)
            ],
        }
        for role, group in groups.items():
            for name in group:
                if not re.fullmatch(NAME, name) or (name in RESERVED and name not in ids):
                    raise InputError(
                        f"{name!r} cannot be the name of {role}. Use letters, digits and _, not "
                        f"starting with a digit, and none of {listed(RESERVED)}."
                    )
                if name in names:
                    raise InputError(
                        f"'{name}' is declared as {names[name]} and again as {role}. Rename one."
                    )
                names[name] = role
        for name in document.tables:
            if not re.fullmatch(NAME, name) or name in (*RESERVED, *document.model.networks):
                raise InputError(f"{name!r} cannot be the name of a table. Rename it.")
        for what, count, limit in (
            ("states", len(self.states), limits.STATES),
            ("fitted parameters", len(self.fitted), limits.FITTED_PARAMETERS),
        ):
            if count > limit:
                raise InputError(
                    f"The model has {count:,} {what} and the limit is {limit}. Use fewer."
                )
        return {
            name: role for name, role in names.items() if role not in ("an observable", "a network")
        }

    def read(self, text: str, place: str, draws: bool = False, more: Collection[str] = ()) -> Value:
        def draw(kind: str, first: Value, second: Value) -> Value:
            standard = self._standard("uniform" if kind == "uniform" else "normal", place)
            width = second - first if kind == "uniform" else second
            description = "high - low of uniform()" if kind == "uniform" else f"spread of {kind}()"
            self.spreads.append(
                Spread(place, description, substitute([width], self.definitions)[0])
            )
            value = first + width * standard
            return apply("exp", value) if kind == "lognormal" else value

        names = [*self.names, *more] if more else self.names
        return self.resolve(
            parse(text, place, names, draw if draws else None, self.calls.at(place)), place
        )

    def guarded(self, values: list[Value], kinks: bool) -> list[Value]:
        """Safe from 0/0 and from overflow. With `kinks`, where a jump could not be located, a step
        that is continuous is made none.
        """
        states = list(map(symbol, self.states))
        values = with_kinks(values, [*states, *map(symbol, self.fitted)]) if kinks else values
        return without_overflow(with_limits(values), [*states, TIME])

    def level(self, text: str, place: str) -> Value:
        return self.guarded([self.read(text, place)], kinks=True)[0]

    def _standard(self, kind: str, place: str) -> Value:
        if len(self.draws) == limits.DRAWS:
            raise InputError(f"{place}: a spec may make at most {limits.DRAWS} draws. Use fewer.")
        self.draws.append(kind)
        return draw_symbol(len(self.draws) - 1)

    def resolve(self, value: Value, place: str) -> Value:
        """Writes out the definitions, and the tests of labels.

        Until the data are read, no label matches.
        """
        tests = {}
        for name, _, label in (
            name.partition("\0") for name in symbols_in([value]) if "\0" in name
        ):
            if name not in condition_names(self.document):
                raise InputError(
                    f"{place}: {name} is compared with a text, but is no condition. Add it to "
                    "data.conditions."
                )
            code = code_of(self.labels, name, label, place) if name in self.labels else 0.0
            tests[symbol(f"{name}\0{label}")] = select(equal(symbol(name), code), 1.0, 0.0)
        return substitute([value], self.definitions | tests)[0]

    def forbid(self, value: Value, place: str, names: Collection[str], reason: str) -> None:
        for name in (name for name in symbols_in([value]) if name in names):
            shown = "t" if name == TIME_NAME else name
            raise InputError(
                f"{place} {reason}, so it cannot depend on '{shown}'. Remove that from it."
            )

    def rates(self) -> dict[str, Value]:
        rates = written_in(self.imported.rates, self.definitions) if self.imported else {}
        for name in species_names(self.document.model):
            rates[name] = net_rate(self.reactions, symbol(name))
        texts = self.document.model.equations or {}
        return rates | {
            name: self.read(text, f"model.equations.{name}") for name, text in texts.items()
        }

    def of_model(
        self, key: str, random: Mapping[Value, Value], draws: bool = False
    ) -> Value | None:
        if (text := getattr(self.document.model, key)) is None:
            return None
        return substitute([self.read(text, f"model.{key}", draws)], random)[0]
