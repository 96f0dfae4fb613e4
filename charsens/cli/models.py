from charsens.cli import output
from charsens.cli.options import Json


def models(as_json: Json = False) -> None:
    """List the built-in models and the example specs.

    Example: charsens models
    """
    from charsens.models import network
    from charsens.models.builtin import BUILT_IN
    from charsens.reports.terminal import table
    from charsens.spec import examples, flow

    rows = [
        (name, model.states, model.parameters, model.summary) for name, model in BUILT_IN.items()
    ]
    rows.append(("neural", ("model.states",), ("the weights",), network.SUMMARY))
    rows.append(("flow", ("model.states",), ("the weights",), flow.SUMMARY))
    listing = [dict(zip(("name", "states", "parameters", "summary"), row)) for row in rows]
    shown = (
        (name, ", ".join(states), ", ".join(parameters), summary)
        for name, states, parameters, summary in rows
    )
    lines = [
        table(["builtin", "states", "parameters", "what it is"], shown),
        f"Examples for `charsens new NAME --from EXAMPLE`: {', '.join(examples.names())}.",
    ]
    output.report({"models": listing, "examples": examples.names()}, as_json, lines)
