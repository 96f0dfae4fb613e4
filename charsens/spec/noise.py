"""Reads [model.noise]."""

from collections.abc import Callable, Mapping
from dataclasses import replace

from charsens import limits
from charsens.errors import InputError, suggest
from charsens.expressions.graph import (
    ZERO,
    Value,
    substitute,
    symbol,
)
from charsens.models.equations import Equations
from charsens.models.noise import Column, Noise, held_at_boundaries, with_safe_roots
from charsens.models.population import Population
from charsens.spec.compatibility import SMOOTH_STEP, jumps_with
from charsens.spec.schema import Model


def with_noise(
    population: Population,
    model: Model,
    read: Callable[[str, str], Value],
    reactions: Mapping[str, Column],
) -> Population:
    """`read` turns an expression and its place into a value.

    `reactions` have their Langevin noise.
    """
    random = {symbol(name): value for name, value in population.random.items()}
    columns: dict[tuple[str, str], dict[Value, Value]] = {}
    for state, entry in model.noise.items():
        if state not in population.states:
            raise InputError(
                f"model.noise.{state} is not a state. {suggest(state, population.states)}"
            )
        for process, text in entry.items() if isinstance(entry, dict) else [(None, entry)]:
            place = f"model.noise.{state}" + ("" if process is None else f".{process}")
            (level,) = substitute([read(text, place)], random)
            _check_level(level, place, population)
            if level is not ZERO:
                key = ("own", state) if process is None else ("named", process)
                columns.setdefault(key, {})[symbol(state)] = level
    for reaction, column in reactions.items():
        columns["reaction", reaction] = dict(zip(column, substitute(list(column.values()), random)))
        for level in columns["reaction", reaction].values():
            _check_level(level, f"{model.reaction_noise}: the rate of '{reaction}'", population)
    if not columns:
        return population
    source = "[model.noise]" if model.noise else model.reaction_noise
    if len(columns) > limits.PROCESSES:
        raise InputError(
            f"{source} has {len(columns):,} processes and the limit is {limits.PROCESSES}. Use "
            "fewer."
        )
    field, states = population.field, population.state_symbols
    rates = list(field.rates) if isinstance(field, Equations) else []
    rates = held_at_boundaries(rates, states, list(columns.values()))
    levels = [level for column in columns.values() for level in column.values()]
    safe, radicands = with_safe_roots([*rates, *levels], states, population.known)
    rest = iter(safe[len(rates) :])
    noise = Noise(
        tuple({y: next(rest) for y in column} for column in columns.values()),
        model.calculus == "stratonovich",
        tuple(substitute(radicands, random)),
    )
    return replace(
        population,
        field=Equations(field.states, tuple(safe[: len(rates)])) if rates else field,
        noise=noise,
    )


def _check_level(level: Value, place: str, population: Population) -> None:
    if jumps_with([level], [*population.state_symbols, *map(symbol, population.written)]):
        raise InputError(
            f"{place} jumps where a state or a fitted parameter crosses a level (step, if, floor "
            "or mod), and a noisy path cannot be followed across that. "
            f"{SMOOTH_STEP.replace('`', '')}"
        )
