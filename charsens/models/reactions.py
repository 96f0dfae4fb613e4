"""Reactions, as rate equations, as a chemical Langevin equation, or as a jump process.

A reaction of rate a changes a species by ν. The rate equations are dx/dt = Σ ν a. With Ω molecules
to a unit, Langevin's adds ν √(a/Ω) dW for each reaction (Gillespie 2000, J. Chem. Phys. 113, 297).
In the jump process each happens with the probability a dt.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

from charsens.expressions.graph import (
    CONDITIONS,
    ONE,
    ZERO,
    Value,
    any_of,
    apply,
    equal,
    moved_by,
    ordered,
    select,
    substitute,
    total,
    without_guards,
)


@dataclass(frozen=True)
class Reaction:
    name: str
    changes: dict[Value, float]  # of each species, in molecules
    rate: Value


def net_rate(reactions: Sequence[Reaction], species: Value) -> Value:
    return total(own.changes[species] * own.rate for own in reactions if species in own.changes)


def langevin_columns(reactions: Sequence[Reaction], volume: Value) -> dict[str, dict[Value, Value]]:
    """For each reaction, its noise in each species."""
    return {
        own.name: {
            species: change * apply("sqrt", own.rate) / apply("sqrt", volume)
            for species, change in own.changes.items()
        }
        for own in reactions
        if own.rate is not ZERO
    }


@dataclass(frozen=True, eq=False)
class JumpProcess:
    reactions: tuple[Reaction, ...]
    # One molecule of each species, in the units of its state. It is 1 but for a concentration.
    molecules: dict[Value, Value]

    @property
    def rates(self) -> list[Value]:
        return [own.rate for own in self.reactions]

    @property
    def changes(self) -> list[list[float]]:
        """Reactions × species."""
        return [[own.changes.get(y, 0.0) for y in self.molecules] for own in self.reactions]

    @property
    def counts(self) -> list[Value]:
        """The species whose states are numbers of molecules."""
        return [species for species, one in self.molecules.items() if one is ONE]

    def substituted(self, replacements: Mapping[Value, Value]) -> "JumpProcess":
        rates = substitute(self.rates, replacements)
        sizes = substitute(list(self.molecules.values()), replacements)
        return JumpProcess(
            tuple(replace(own, rate=rate) for own, rate in zip(self.reactions, rates)),
            dict(zip(self.molecules, sizes)),
        )


def vanishes(rate: Value, unknowns: Collection[Value]) -> Value:
    """A condition, in which none of the unknowns stands, under which the rate is 0 whatever they
    are.
    """
    (rate,) = without_guards([rate])
    unsure, zero = moved_by([rate], unknowns), dict[Value, Value]()
    for value in ordered([rate]):
        op, parts = value.op, [zero[arg] for arg in value.args]
        if value not in unsure:
            zero[value] = equal(select(value, 1.0, 0.0) if op in CONDITIONS else value, 0.0)
        elif op in ("mul", "min"):
            zero[value] = any_of(parts)
        elif op in ("div", "pow", "sqrt", "neg", "abs", "tanh"):
            zero[value] = parts[0]
        elif op == "if" and value.args[0] not in unsure:
            zero[value] = (parts[0] & parts[2]) | (~parts[0] & parts[1])
        elif op in ("add", "sub", "max", "if"):
            zero[value] = parts[-2] & parts[-1]
        else:
            zero[value] = ZERO
    return zero[rate]
