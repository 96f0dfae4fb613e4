"""The chemical Langevin noise of a model's reactions (Gillespie 2000, J. Chem. Phys. 113, 297).

With Ω molecules to a unit of amount, a reaction of propensity a changes an amount by ν √(a/Ω) dW.
"""

from charsens.expressions.graph import ZERO, Value, apply, substitute, symbol
from charsens.sbml.directions import gross_rate
from charsens.sbml.system import System


def noise_columns(system: System, volume: Value, place: str) -> dict[str, dict[Value, Value]]:
    """For each reaction, its noise in each state."""
    definitions, columns = {symbol(name): value for name, value in system.definitions.items()}, {}
    for name, reaction in system.model.reactions.items():
        gross = gross_rate(system, name, place)
        root, column = apply("sqrt", gross) / apply("sqrt", volume), {}
        for species, change in reaction.changes.items():
            if carrier := system.carriers.get(species):
                column[symbol(carrier.state)] = change * root
            elif species in system.rates:
                home = system.model.quantities[species].compartment
                column[symbol(species)] = (change / symbol(home) if home else change) * root
        levels = zip(column, substitute(list(column.values()), definitions))
        columns[name] = {state: level for state, level in levels if level is not ZERO}
    return {name: column for name, column in columns.items() if column}
