"""What the draws of a spec ask of their arguments."""

import math
from dataclasses import dataclass

from charsens.kernels.graph import Value


@dataclass(frozen=True)
class Spread:
    """A quantity that a distribution needs to lie from 0 to `most`."""

    place: str
    description: str
    value: Value
    most: float = math.inf
