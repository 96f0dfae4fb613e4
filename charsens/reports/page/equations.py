"""A run's model, as lines to read."""

import tomllib
from collections.abc import Iterator
from pathlib import PurePath

from charsens.arrays import Record
from charsens.reports.flow_text import flow_model
from charsens.results.flow import FlowResult
from charsens.results.stored import Result

_WEIGHTS = {
    "size": "the number at the start is",
    "growth": "its weight grows at the rate",
    "release": "it enters at t =",
}
_DETECTION = {"when": "it is seen if", "weight": "the instrument weighs it by"}


def model_lines(result: Result) -> dict[str, list[str]]:
    """By heading. The equations are the user's own text wherever the spec has them."""
    tables = tomllib.loads(result.spec)
    model = tables.get("model", {})
    if isinstance(result, FlowResult) and "equations" not in model:
        return flow_model(result.summary)
    fixed = {
        name: value
        for name, value in tables.get("parameters", {}).items()
        if not isinstance(value, dict)
    }
    sampled = ["The other states start from a measured sample."] * ("initial_sample" in tables)
    resting = ["Each individual comes to rest from there before the start."] * (
        "steady_state" in model
    )
    sections = {
        "Equations": list(
            _equations(
                model, model.get("equations") or dict(zip(result.states or [], result.rates or []))
            )
        ),
        "Reactions": list(_reactions(model)),
        "Where": _assignments(model.get("definitions", {})),
        "Measured functions": [_table(*own) for own in tables.get("tables", {}).items()],
        "Boundaries": [_boundary(*own) for own in tables.get("boundaries", {}).items()],
        "What differs between individuals": _assignments(tables.get("random", {})),
        f"At t = {model.get('start_time', 0):g}": _assignments(tables.get("initial", {}))
        + sampled
        + resting,
        "Doses and events": [
            *map(_dose, tables.get("doses", [])),
            *map(_event, tables.get("events", [])),
        ],
        "How much each individual counts": [
            *(f"{words} {model[key]}" for key, words in _WEIGHTS.items() if key in model),
            *(f"{_DETECTION[key]} {own}" for key, own in tables.get("detection", {}).items()),
        ],
        "What is measured": _assignments(tables.get("observables", {})),
        "Derived quantities": _assignments(tables.get("derived", {})),
        "Fixed values": [", ".join(_assignments(fixed))] * bool(fixed),
    }
    return {heading: lines for heading, lines in sections.items() if lines}


def _assignments(table: Record) -> list[str]:
    return [f"{name} = {value}" for name, value in table.items()]


def _equations(model: Record, rates: Record) -> Iterator[str]:
    if "builtin" in model:
        yield f"The built-in model {model['builtin']}"
    if "sbml" in model:
        yield "From an SBML file, which the run holds with its initial values, rules and events"
    for state, rate in rates.items():
        noise = model.get("noise", {}).get(state, {})
        terms = noise if isinstance(noise, dict) else {state: noise}
        noise_terms = "".join(f" + ({size}) dW[{process}]" for process, size in terms.items())
        yield f"d{state} = ({rate}) dt{noise_terms}" if noise_terms else f"d{state}/dt = {rate}"
    if model.get("noise"):
        yield (
            "in the sense of "
            f"{'Stratonovich' if model.get('calculus') == 'stratonovich' else 'Itô'}"
        )
    for name, term in model.get("networks", {}).items():
        yield f"{name} is learned, with hidden layers of {term.get('hidden', [8])}"


def _reactions(model: Record) -> Iterator[str]:
    for name, own in model.get("reactions", {}).items():
        yield f"{name}: {own['change'].replace('->', '→').strip()}, at the rate {own['rate']}"
    if model.get("kinetics") == "discrete":
        yield "Each happens singly, at random, among whole molecules."
    elif "volume" in model or model.get("kinetics") == "langevin":
        yield f"Each adds its chemical Langevin noise, at a volume of {model.get('volume', 1)}."


def _table(name: str, table: Record) -> str:
    axes, how = (_joined(table.get(key, "cubic")) for key in ("axes", "interpolation"))
    return f"{name}({axes}) from {PurePath(table['file']).name}, by {how} interpolation"


def _boundary(state: str, boundary: Record) -> str:
    ends = " and ".join(str(boundary[end]) for end in ("low", "high") if end in boundary)
    return f"{state} at {ends}: {_joined(boundary['kind'])}"


def _joined(words: str | list[str]) -> str:
    return words if isinstance(words, str) else ", ".join(words)


def _dose(dose: Record) -> str:
    words = {"duration": "over", "every": "every", "count": "doses in all:"}
    more = "".join(f", {word} {dose[key]}" for key, word in words.items() if key in dose)
    return f"at t = {dose['time']}, add {dose['amount']} to {dose['state']}{more}"


def _event(event: Record) -> str:
    offspring = [f"{event['offspring']} offspring"] if "offspring" in event else []
    return f"when {event['when']}: {', '.join(_assignments(event.get('set', {})) + offspring)}"
