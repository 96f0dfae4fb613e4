"""Reads [model.reactions], and makes a jump process of those and an SBML file's."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from charsens import limits
from charsens.errors import InputError
from charsens.expressions.graph import ONE, ZERO, Value, symbol
from charsens.expressions.parse import NAME
from charsens.models.reactions import JumpProcess, Reaction
from charsens.sbml.jumps import jump_process_of
from charsens.spec.schema import Document, Model

_TERM = re.compile(rf"\s*(?:([0-9]{{1,6}})\s*\*?\s*)?({NAME})\s*")
_NOTHING = ("", "0", "∅")


def parse_change(text: str, place: str) -> dict[str, int]:
    """What a reaction such as "2 A + E -> B + E" does to each species that it names."""

    def refuse(cause: str) -> InputError:
        return InputError(f"{place}.change = {text[:70]!r}: {cause}")

    if "<" in text:
        raise refuse("a reaction has one direction. Write the other as a reaction of its own.")
    if len(sides := text.replace("→", "->").split("->")) != 2:
        raise refuse('it needs one arrow, as in "2 A -> B", "-> A" or "A ->".')
    changes: dict[str, int] = {}
    for sign, side in zip((-1, 1), sides):
        for term in () if side.strip() in _NOTHING else side.split("+"):
            if not (found := _TERM.fullmatch(term)):
                raise refuse(
                    f"{term.strip()[:30]!r} should be a species, after any whole number, as in 2 A."
                )
            changes[found[2]] = changes.get(found[2], 0) + sign * int(found[1] or 1)
    if not any(changes.values()):
        raise refuse("it changes no species. Correct it, or remove the reaction.")
    return changes


def species_names(model: Model) -> list[str]:
    changes = (parse_change(own.change, _place(name)) for name, own in model.reactions.items())
    return list(dict.fromkeys(species for own in changes for species in own))


def _place(name: str) -> str:
    return f"model.reactions.{name}"


def read_reactions(model: Model, read: Callable[[str, str], Value]) -> list[Reaction]:
    """`read` turns an expression and its place into a value."""
    if len(model.reactions) > limits.REACTIONS:
        raise InputError(
            f"[model.reactions] has {len(model.reactions):,} entries and the limit is "
            f"{limits.REACTIONS:,}. Use fewer."
        )
    reactions = []
    for name, own in model.reactions.items():
        changes = {
            symbol(n): float(c) for n, c in parse_change(own.change, _place(name)).items() if c
        }
        for species in (y.payload for y in changes if y.payload in (model.equations or ())):
            raise InputError(
                f"model.equations.{species}: {species} is a species of the reaction {name}, so its "
                "equation comes from the reactions. Remove one."
            )
        reactions.append(Reaction(name, changes, read(own.rate, f"{_place(name)}.rate")))
    return reactions


def jump_process(
    document: Document,
    reactions: Sequence[Reaction],
    definitions: Mapping[Value, Value],
    guarded: Callable[[list[Value]], list[Value]],
) -> JumpProcess | None:
    """None unless the kinetics are discrete."""
    if document.model.chosen_kinetics != "discrete":
        return None
    process = JumpProcess(tuple(reactions), {y: ONE for own in reactions for y in own.changes})
    if document.imported:
        process = jump_process_of(document.imported).substituted(definitions)
    pairs = zip(process.reactions, guarded(process.rates))
    if not (kept := tuple(replace(own, rate=rate) for own, rate in pairs if rate is not ZERO)):
        raise InputError('model.kinetics = "discrete": the model has no reaction. Remove that key.')
    return replace(process, reactions=kept)
