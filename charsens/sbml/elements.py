"""Looking into libSBML's elements and formulas without recursion."""

from typing import Any

import libsbml


def _id(element: Any) -> str:
    """For a rule with a variable, libSBML's getId gives that."""
    return str(element.getId() or element.getIdAttribute())


def place_of(element: Any) -> str:
    """Its line, its tag, and its own id or else that of the nearest element around it."""
    own, tag = element, f"<{element.getElementName()}>"
    while own is not None and not _id(own):
        own = own.getParentSBMLObject()
    if own is None or own.getElementName() == "model":
        return f"line {element.getLine()}: {tag}"
    owner = "" if own is element else f" of <{own.getElementName()}>"
    return f"line {element.getLine()}: {tag}{owner} '{_id(own)}'"


def nodes(tree: Any) -> list[Any]:
    """Each after its children, and those in order."""
    found, waiting = [], [tree]
    while waiting:
        found.append(part := waiting.pop())
        waiting += map(part.getChild, range(part.getNumChildren()))
    return found[::-1]


def called_in(tree: Any) -> list[str]:
    return [part.getName() for part in nodes(tree) if part.getType() == libsbml.AST_FUNCTION]


def arguments_of(function: Any) -> list[str]:
    return [function.getArgument(index).getName() for index in range(function.getNumArguments())]
