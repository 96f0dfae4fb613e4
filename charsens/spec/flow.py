"""The keys that a flow reads, with equations or without. It refuses the rest by name."""

from collections.abc import Iterator

from charsens import limits
from charsens.errors import InputError
from charsens.models.network import Network
from charsens.spec.schema import Data, Document, Fitted, Flow, Section

LEARNED, WITH_EQUATIONS = 'builtin = "flow"', 'fit.loss = "energy"'
SUMMARY = "A field for all the measured columns, learned with no equations"
COMMANDS = "fit, resume, simulate, score, plot, report and show"
_NOT_ROWS = {"moments", "times", "source", "density", "bins", "edges", "summary"}
_EITHER = {
    "fit": {"loss", "seed", "hold_out", "iterations"},
    "data": set(Data.model_fields) - _NOT_ROWS - {"conditions", "labels", "censor"},
}
_READ = {
    LEARNED: _EITHER | {"model": {"builtin", "states", "hidden"}, "flow": set(Flow.model_fields)},
    WITH_EQUATIONS: _EITHER
    | {"model": {"equations", "definitions", "noise", "networks"}, "flow": {"steps"}},
}
_ONE_CONDITION = "Fit each condition alone, chosen with data.where."
_REMEDIES = {
    "data.conditions": _ONE_CONDITION,
    "data.labels": _ONE_CONDITION,
    "data.censor": "Remove it: a flow takes a value at a limit as it stands.",
    "model.growth": f"With {LEARNED}, give the populations' sizes in flow.sizes.",
    "model.noise": "Set flow.noise, or leave it to be learned.",
    "initial": "Remove it: the paths start from each snapshot's own rows.",
    "observables": "Every state must be a measured column. Fit hidden ones by their moments.",
    "features": "Remove it: whole clouds are compared.",
    "solver": "Set flow.steps.",
    **{f"data.{key}": "It needs a row for each individual." for key in _NOT_ROWS},
}


def is_flow(document: Document) -> bool:
    return document.model.builtin == "flow" or document.fit.loss == "energy"


def kind_of(document: Document) -> str:
    """The words in the spec that make it a flow."""
    return LEARNED if document.model.builtin == "flow" else WITH_EQUATIONS


def states_of(document: Document) -> list[str]:
    return list(document.model.states or document.model.equations or [])


def refuse_flow(document: Document) -> None:
    if is_flow(document):
        raise InputError(
            f"{kind_of(document)} has no features or law at the start, which this command needs. "
            f"Fit it; the commands for a flow's run are {COMMANDS}."
        )


def check_flow(document: Document) -> None:
    if not is_flow(document):
        if _given(document.flow):
            raise InputError(f"[flow] belongs to {LEARNED}. Remove it.")
        return
    kind = kind_of(document)
    if document.fit.loss == "moments":
        raise InputError(f'fit.loss = "moments" cannot be combined with {kind}. Remove it.')
    for key in _unread(document):
        raise InputError(
            f"{key} cannot be combined with {kind}. {_REMEDIES.get(key, 'Remove it.')}"
        )
    if any(snapshot.conditions for snapshot in document.data.snapshots):
        raise InputError(f"data.snapshots has conditions, which {kind} does not. {_ONE_CONDITION}")
    states = states_of(document)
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
    read = _READ[kind_of(document)]
    for table in _given(document):
        if table in read:
            keys = _given(getattr(document, table))
            yield from (f"{table}.{key}" for key in keys if key not in read[table])
        elif table != "parameters" or not document.model.equations:
            yield table
    for name, entry in document.parameters.items():
        keys = _given(entry) if isinstance(entry, Fitted) else []
        yield from (f"parameters.{name}.{key}" for key in keys if key in ("prior", "by"))
