"""The routines that give each reaction's rate, and its slopes, in every listed state."""

from typing import NamedTuple

from charsens.compiler.code_motion import hoist
from charsens.compiler.emit import Buffer, Routine, slot
from charsens.compiler.jit import Compiled, compile_routines
from charsens.expressions.derive import JUMP
from charsens.expressions.graph import ZERO, Value, digest, select, substitute, symbol
from charsens.expressions.references import TIME
from charsens.expressions.tables import tables_in
from charsens.models.piecewise import Piecewise
from charsens.models.reactions import vanishes

BLOCK = 16  # states, each in a lane


class Layout(NamedTuple):
    """A block's slots are the species' counts, the rates, and a slope for each term."""

    terms: list[tuple[int, int]]  # a reaction, and a parameter that moves it
    shared: int  # values that depend on the time alone


def compile_generator(model: Piecewise) -> Compiled:
    """The routine "prepare" works out what all states share, and "rates" the rest.

    "possible" takes one state, and says for each reaction whether it can ever happen there.
    """
    population, process = model.population, model.process
    names = (population.fitted, population.known, [y.payload for y in process.molecules])
    return compile_routines(("generator", names, digest(model.values)), lambda: _build(model))


def _build(model: Piecewise) -> tuple[dict[str, Routine], Layout]:
    population, process = model.population, model.process
    slopes = {
        (reaction, parameter): slope
        for parameter, row in enumerate(model.slopes(process.rates))
        for reaction, slope in enumerate(substitute(row, {JUMP: ZERO}))
        if slope is not ZERO
    }
    fitted, first = list(map(symbol, population.fitted)), len(process.molecules)
    places = {y: slot(Buffer.WORK, i) * one for i, (y, one) in enumerate(process.molecules.items())}
    shared = {name: slot(Buffer.FITTED, index) for index, name in enumerate(fitted)}
    known = [*map(symbol, population.known), *tables_in(model.values)]
    shared |= {name: slot(Buffer.KNOWN, index) for index, name in enumerate(known)}
    shared[TIME] = slot(Buffer.EVENT, 0)

    def routine(values: list[Value], width: int) -> Routine:
        placed = substitute(substitute(values, places), shared)
        return Routine({slot(Buffer.WORK, i): v for i, v in enumerate(placed, first)}, width=width)

    prepare, rates = hoist(routine([*process.rates, *slopes.values()], BLOCK), 1)
    possible = [select(vanishes(rate, [TIME, *fitted]), 0.0, 1.0) for rate in process.rates]
    routines = {"prepare": prepare, "rates": rates, "possible": routine(possible, 1)}
    return routines, Layout(list(slopes), len(prepare.assignments))
