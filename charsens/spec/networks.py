"""Whether a spec's [model.networks] run on the layers' kernels, or are written out.

The kernels take any size with no compiling, but their reverse pass lacks some features. Written
out, a network is an expression like any other, and takes half a minute to compile at 300 weights.
"""

from charsens import limits
from charsens.errors import InputError
from charsens.models.population import Population
from charsens.spec.calls import terms_of
from charsens.spec.schema import Document

_SMALL = 64  # weights, which compile in seconds and then run faster than a reverse pass


def term_weights(document: Document) -> int:
    return sum(term.weights for term in terms_of(document.model).values())


def must_be_written(document: Document) -> bool:
    weights, asked = term_weights(document), document.solver.networks
    most = limits.WRITTEN_WEIGHTS if asked == "written" else limits.NETWORK_WEIGHTS
    if weights > most:
        remedy = ", or remove solver.networks" * (asked == "written")
        raise InputError(
            f"[model.networks] has {weights:,} weights and the limit is {most:,}. Use narrower "
            f"layers{remedy}."
        )
    return asked == "written" if asked else weights <= _SMALL


def may_be_written(document: Document) -> bool:
    return not document.solver.networks and term_weights(document) <= limits.WRITTEN_WEIGHTS


def could_be_written(document: Document, population: Population) -> bool:
    """Whether terms that are layers now may be written out instead."""
    return bool(population.terms) and population.layered and may_be_written(document)
