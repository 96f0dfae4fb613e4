"""The functions that a model brings with it: draws, `pick`, networks and tables."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

from charsens.errors import InputError
from charsens.expressions.distributions import COUNTS, quantile
from charsens.expressions.graph import LIMIT, Value, apply, less, substitute, symbol
from charsens.expressions.parse import FUNCTIONS, Call
from charsens.expressions.splines import Spline
from charsens.expressions.tables import Table, lookup
from charsens.models.network import Network
from charsens.models.strata import Mixture, component_name
from charsens.spec.parameters import Spread
from charsens.spec.schema import Model
from charsens.spec.strata import choice, pick

_TAKEN = (*FUNCTIONS, "bernoulli", "categorical", "pick")
_SLIGHT = 1e-5
# The largest that each may be. A table or a network may have one of these names, and then wins.
_ARGUMENTS = {
    "poisson": {"mean": math.inf},
    "binomial": {"n": math.inf, "share": 1.0},
    "gamma": {"shape": math.inf, "scale": math.inf},
    "beta": {"a": math.inf, "b": math.inf},
}


def table_calls(tables: Mapping[str, Spline]) -> dict[str, Call]:
    return {
        name: Call(partial(lookup, Table(name, own.fingerprint)), len(own.axes), len(own.axes))
        for name, own in tables.items()
    }


def terms_of(model: Model, written_out: bool = True) -> dict[str, Network]:
    for name in (name for name in model.networks if name in _TAKEN):
        raise InputError(f"model.networks.{name} has the name of a function. Rename it.")
    return {
        name: Network((own.inputs, *own.hidden, 1), name, written_out=written_out)
        for name, own in model.networks.items()
    }


def _off_negative(mean: Value) -> Value:
    """A state that decays to 0 can end just below it, by the solver's error."""
    return apply("select", less(mean, 0.0) & less(-_SLIGHT, mean), 0.0, mean, payload=LIMIT)


class Calls:
    """Keeps what is called.

    `resolve` writes out a value's names, and `standard` makes a draw; both take a place.
    """

    def __init__(
        self,
        model: Model,
        spreads: list[Spread],
        resolve: Callable[[Value, str], Value],
        standard: Callable[[str, str], Value],
        tables: Mapping[str, Spline],
        written_out: bool,
    ) -> None:
        for name in (name for name in tables if name in _TAKEN):
            raise InputError(f"tables.{name} has the name of a function. Rename it.")
        self.tables = table_calls(tables)
        self.spreads, self._resolve, self._standard = spreads, resolve, standard
        self.mixtures, self.picks = list[Mixture](), list[tuple[str, Value, int]]()
        self.terms, self._arguments = (
            terms_of(model, written_out),
            dict[str, dict[tuple[Value, ...], None]](),
        )

    def at(self, place: str) -> dict[str, Call]:
        def discrete(function: str, *args: Value) -> Value:
            name, most = place.removeprefix("random."), 1.0 if function == "bernoulli" else math.inf
            name += f" ({len(self.mixtures) + 1})" * any(own.name == name for own in self.mixtures)
            args = tuple(self._resolve(arg, place) for arg in args)
            self.spreads += [Spread(place, f"share of {function}()", arg, most) for arg in args]
            self.mixtures.append(choice(function, name, args, self._standard("uniform", place)))
            return symbol(component_name(len(self.mixtures) - 1))

        def drawn(function: str, *args: Value) -> Value:
            for arg, (role, most) in zip(args, _ARGUMENTS[function].items()):
                description = f"{role} of {function}()"
                self.spreads.append(Spread(place, description, self._resolve(arg, place), most))
            z = self._standard("normal", place)
            if function == "gamma":
                return args[1] * quantile(function, args[0], z)
            if function in COUNTS:
                args = (*args[:-1], _off_negative(args[-1]))
            return quantile(function, *args, z)

        def picked(index: Value, *options: Value) -> Value:
            self.picks.append((place, index, len(options)))
            return pick(index, *options)

        def term(name: str, *args: Value) -> Value:
            self._arguments.setdefault(name, {})[
                tuple(self._resolve(arg, place) for arg in args)
            ] = None
            return self.terms[name].of(*args)[0]

        return {
            "bernoulli": Call(partial(discrete, "bernoulli"), 1, 1, draws=True),
            "categorical": Call(partial(discrete, "categorical"), 2, draws=True),
            "pick": Call(picked, 2),
            **{
                name: Call(partial(drawn, name), len(own), len(own), draws=True)
                for name, own in _ARGUMENTS.items()
            },
            **self.tables,
            **{
                name: Call(partial(term, name), own.sizes[0], own.sizes[0])
                for name, own in self.terms.items()
            },
        }

    def called_terms(self, written_out: Mapping[Value, Value]) -> tuple[Network, ...]:
        for name in (name for name in self.terms if name not in self._arguments):
            raise InputError(
                f"model.networks.{name} is never called. Write {name}(...) in an equation, or "
                "remove it."
            )
        return tuple(
            replace(
                term,
                calls=tuple(tuple(substitute(args, written_out)) for args in self._arguments[name]),
            )
            for name, term in self.terms.items()
        )
