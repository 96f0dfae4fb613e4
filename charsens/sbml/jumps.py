"""A model's reactions as a jump process, in which an amount is a number of molecules."""

from charsens.errors import InputError
from charsens.expressions.graph import ONE, ZERO, Value, apply, substitute, symbol
from charsens.models.reactions import JumpProcess, Reaction
from charsens.sbml.directions import gross_rate
from charsens.sbml.system import System

_PLACE = 'model.kinetics = "discrete"'


def jump_process_of(system: System) -> JumpProcess:
    """A reversible reaction becomes two."""
    definitions = {symbol(name): value for name, value in system.definitions.items()}
    reactions, molecules = list[Reaction](), dict[Value, Value]()
    for name, reaction in system.model.reactions.items():
        changes = {}
        for species, change in reaction.changes.items():
            (change,) = substitute([change], definitions)
            if change is ZERO or not (species in system.carriers or species in system.rates):
                continue
            if change.op != "constant" or change.payload % 1:
                raise InputError(
                    f"{_PLACE}: the reaction '{name}' does not change {species} by a fixed whole "
                    'number of molecules. Correct its stoichiometry, or use "langevin".'
                )
            carrier, home = (
                system.carriers.get(species),
                system.model.quantities[species].compartment,
            )
            state = symbol(carrier.state if carrier else species)
            changes[state] = change.payload
            molecules[state] = 1 / symbol(home) if home and not carrier else ONE
        law, gross = reaction.law, gross_rate(system, name, _PLACE)
        if changes and gross is law:
            reactions.append(Reaction(name, changes, law))
        elif changes:
            undone = {state: -change for state, change in changes.items()}
            reactions.append(Reaction(name, changes, apply("max", (gross + law) / 2, 0.0)))
            reactions.append(
                Reaction(f"{name}, backwards", undone, apply("max", (gross - law) / 2, 0.0))
            )
    return JumpProcess(tuple(reactions), molecules).substituted(definitions)
