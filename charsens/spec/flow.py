"""The keys that a flow reads. It refuses the rest by name."""

from collections.abc import Iterator

from charsens import limits
from charsens.errors import InputError
from charsens.models.network import Network
from charsens.spec.schema import Data, Document, Section

NAME = 'builtin = "flow"'
SUMMARY = "A field for all the measured columns, learned with no equations"
COMMANDS = "fit, resume, simulate, score, plot, report and show"
_NOT_ROWS = {"moments", "times", "source", "density", "bins", "edges", "summary"}
_READ = {
    "model": {"builtin", "states", "hidden"},
    "fit": {"seed", "hold_out", "iterations"},
    "data": set(Data.model_fields) - _NOT_ROWS - {"conditions", "labels", "censor"},
}
_ONE_CONDITION = "Fit each condition alone, chosen with data.where."
_REMEDIES = {
    "data.conditions": _ONE_CONDITION,
    "data.labels": _ONE_CONDITION,
    "data.censor": "Remove it: a flow takes a value at a limit as it stands.",
    "model.growth": "Give the populations' sizes in flow.sizes, and growth is learned.",
    "model.noise": "Set flow.noise, or leave it to be learned.",
    "solver": "Set flow.steps.",
    **{f"data.{key}": "It needs a row for each individual." for key in _NOT_ROWS},
}


def is_flow(document: Document) -> bool:
    return document.model.builtin == "flow"


def check_flow(document: Document) -> None:
    if not is_flow(document):
        if _given(document.flow):
            raise InputError(f"[flow] belongs to {NAME}. Remove it.")
        return
    for key in _unread(document):
        raise InputError(
            f"{key} cannot be combined with {NAME}. {_REMEDIES.get(key, 'Remove it.')}"
        )
    if any(snapshot.conditions for snapshot in document.data.snapshots):
        raise InputError(f"data.snapshots has conditions, which {NAME} does not. {_ONE_CONDITION}")
    states = document.model.states or []
    for name in (name for name in states if states.count(name) > 1 or name == document.data.time):
        raise InputError(f"model.states names {name!r} twice, or it is the time. Remove it.")
    if len(states) > limits.FLOW_STATES:
        raise InputError(
            f"model.states has {len(states):,} columns and the limit is {limits.FLOW_STATES}. Use "
            "their principal components."
        )
    sizes = (len(states), *(document.model.hidden or []), len(states))
    if Network(sizes).weights > limits.NETWORK_WEIGHTS:
        raise InputError(
            f"model.hidden makes more than {limits.NETWORK_WEIGHTS:,} weights, the limit."
        )


def _given(section: Section) -> list[str]:
    """The keys that differ from their defaults."""
    return list(section.model_dump(exclude_defaults=True))


def _unread(document: Document) -> Iterator[str]:
    for table in _given(document):
        if table in _READ:
            keys = _given(getattr(document, table))
            yield from (f"{table}.{key}" for key in keys if key not in _READ[table])
        elif table != "flow":
            yield table
