"""Says why a jump process cannot go on from a state."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from charsens.errors import listed
from charsens.expressions.graph import evaluate, symbols_in
from charsens.expressions.references import TIME_NAME
from charsens.models.piecewise import Piecewise
from charsens.models.reactions import Reaction

_ROUNDING = 1e-9


class Stuck(Exception):
    """A solve cannot go on, after so much work of its own kind."""

    def __init__(self, cause: str, work: float = 0.0) -> None:
        super().__init__(cause)
        self.work = work


class TooManyStates(Stuck):
    def __init__(self, cause: str) -> None:
        super().__init__(
            f"The master equation is too large: {cause}. If a population explodes, check the "
            'rates and the parameters\' start. If it is just large, set solver.method = "ssa".'
        )


def molecules(model: Piecewise, inputs: Mapping[str, Any]) -> list[Any]:
    """Of each species."""
    return evaluate([y / one for y, one in model.process.molecules.items()], inputs)


def not_counts(model: Piecewise, inputs: Mapping[str, Any], when: str) -> str | None:
    """For any number of individuals."""
    for species, own in zip(model.process.molecules, map(np.ravel, molecules(model, inputs))):
        whole = np.abs(own - np.round(own)) <= _ROUNDING * np.abs(own)
        if len(wrong := own[~(whole & (own >= 0))]):
            return (
                f"{species.payload} has {wrong[0]:.10g} molecules {when}, and discrete kinetics "
                "need a whole number of 0 or more. Give one, or a draw such as poisson(mean)."
            )
    return None


def _where(reaction: Reaction, inputs: Mapping[str, Any]) -> str:
    names = [name for name in symbols_in([reaction.rate]) if " " not in name and name != TIME_NAME]
    shown = listed((f"{name} = {float(inputs[name]):.6g}" for name in names), 8)
    return f"at t = {inputs[TIME_NAME]:.4g}" + f", where {shown}" * bool(names)


def bad_rate(model: Piecewise, inputs: Mapping[str, Any]) -> str | None:
    """For one individual, as are the rest."""
    for reaction, rate in zip(model.process.reactions, evaluate(model.process.rates, inputs)):
        if not 0 <= rate < np.inf:
            remedy = (
                "Write max(0, …) if it should stop there, or bound the parameters."
                if rate < 0
                else "Look for a division by 0, or a log or a root of a negative number."
            )
            return (
                f"The rate of the reaction {reaction.name} is {rate:.4g} "
                f"{_where(reaction, inputs)}. {remedy}"
            )
    return None


def overdrawn(reaction: Reaction, species: str, held: float) -> str:
    return (
        f"The reaction {reaction.name} takes {species} below 0: its rate is positive at "
        f"{species} = {held:g}. A rate must vanish without its reactants, as k*A does for one A, "
        "and k*A*(A - 1)/2 for two."
    )


def below_zero(model: Piecewise, inputs: Mapping[str, Any]) -> str | None:
    """Names a reaction that can have led here."""
    process = model.process
    sizes = dict(zip(process.molecules, evaluate(list(process.molecules.values()), inputs)))
    for species in (y for y in sizes if inputs[y.payload] < 0):
        for own in (own for own in process.reactions if own.changes.get(species, 0) < 0):
            before = {y.payload: inputs[y.payload] - c * sizes[y] for y, c in own.changes.items()}
            if min(before.values()) >= 0 and evaluate([own.rate], {**inputs, **before})[0] > 0:
                return overdrawn(own, species.payload, before[species.payload])
    return None


def too_busy(model: Piecewise, inputs: Mapping[str, Any], most: int) -> str:
    rates, counts = evaluate(model.process.rates, inputs), molecules(model, inputs)
    busiest = model.process.reactions[int(np.argmax(rates))]
    largest = list(model.process.molecules)[int(np.argmax(counts))].payload
    other = " A stiff equation, or an event that sets itself off, does this too."
    return (
        f"One individual needs over {most:,} reactions or steps between two stops. At t = "
        f"{inputs[TIME_NAME]:.4g}, the reaction {busiest.name} has the rate {max(rates):.3g}, and "
        f"{largest} has {max(counts):,.0f} molecules. If that population explodes, check the rates "
        'and the parameters\' start. If it is just large, use model.kinetics = "langevin".'
    ) + other * bool(model.flows or model.events)
