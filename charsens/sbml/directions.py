"""Tells the two directions of a reversible reaction apart, in a law that is their difference."""

from collections.abc import Iterator

from charsens.errors import InputError
from charsens.expressions.bounds import signs_of
from charsens.expressions.graph import ONE, ZERO, Value, apply, moved_by, substitute, symbol, total
from charsens.expressions.references import TIME
from charsens.sbml.model import Reaction
from charsens.sbml.system import System


def gross_rate(system: System, name: str, place: str) -> Value:
    """Forward plus backward. It is the law itself where that has one direction."""
    reaction = system.model.reactions[name]
    two_way = reaction.reversible or _runs_without_reactants(system, reaction)
    return _Directions(system, name, place).gross(reaction.law) if two_way else reaction.law


def _runs_without_reactants(system: System, reaction: Reaction) -> bool:
    """Then it runs backwards, and its law is a net one whatever the file says of it."""
    used = [symbol(n) for n, change in reaction.changes.items() if signs_of(change) == {-1}]
    quantities = system.model.quantities.items()
    rules = {symbol(n): own.rule for n, own in quantities if own.rule and symbol(n) not in used}
    (left,) = substitute(substitute([reaction.law], rules), dict.fromkeys(used, ZERO))
    return bool(used) and signs_of(left) == {-1}


class _Directions:
    """A reversible law is forward minus backward, and the noise of the two adds up where their
    drift cancels.
    """

    def __init__(self, system: System, reaction: str, place: str) -> None:
        self.reaction, self.place, model = reaction, place, system.model
        # A species stays a factor, even where a rule gives it as a total minus the others.
        rules = {
            symbol(name): own.rule
            for name, own in model.quantities.items()
            if own.element != "species"
        }
        self.rules = {
            name: rule
            for name, rule in rules.items()
            if rule and name.payload in system.definitions
        }
        self.rules |= {symbol(name): own.law for name, own in model.reactions.items()}
        self.changing = [TIME, *map(symbol, (*system.rates, *system.observable, *model.reactions))]

    def gross(self, law: Value) -> Value:
        above, below = self._factors(law)
        two_way = [index for index, factor in enumerate(above) if self._two_way(factor)]
        if len(two_way) > 1:
            raise InputError(
                f"{self.place}: the law of the reversible reaction '{self.reaction}' has several "
                "differences, so its two directions cannot be told apart. Write them as two "
                'reactions, with reversible="false".'
            )
        if not two_way:
            return law
        factor = above.pop(two_way[0])
        if factor.op == "if":
            value = apply(
                "if", factor.args[0], *(abs(self.gross(branch)) for branch in factor.args[1:])
            )
        else:
            value = total(abs(term) for _, term in self._terms(factor))
        for other in above:
            value = value * other
        for other in below:
            value = value / other
        return abs(value)

    def _two_way(self, factor: Value) -> bool:
        if factor.op == "if":
            return any(
                self._two_way(part)
                for branch in factor.args[1:]
                for part in self._factors(branch)[0]
            )
        return (
            factor in moved_by([factor], self.changing)
            and len({sign for sign, _ in self._terms(factor)}) > 1
        )

    def _factors(self, value: Value) -> tuple[list[Value], list[Value]]:
        above, below, waiting = list[Value](), list[Value](), [value]
        while waiting:
            part = waiting.pop()
            if part in self.rules:
                waiting.append(self.rules[part])
            elif part.op in ("mul", "div", "neg"):
                waiting += part.args if part.op == "mul" else part.args[:1]
                below += part.args[1:] if part.op == "div" else []
                above += [-ONE] * (part.op == "neg")
            else:
                above.append(part)
        return above, below

    def _terms(self, value: Value) -> Iterator[tuple[int, Value]]:
        waiting = [(1, value)]
        while waiting:
            sign, part = waiting.pop()
            if part.op in ("add", "sub"):
                waiting += [
                    (sign, part.args[0]),
                    (-sign if part.op == "sub" else sign, part.args[1]),
                ]
            else:
                minuses = sum(
                    factor.op == "constant" and factor.payload < 0
                    for factor in self._factors(part)[0]
                )
                yield sign * (-1) ** minuses, part
