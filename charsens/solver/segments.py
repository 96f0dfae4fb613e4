"""A stretch of time as the routines see it."""

from enum import IntEnum

from charsens.kernels.emit import Buffer, slot
from charsens.kernels.graph import Value, symbol

TIME = symbol("t")


class Segment(IntEnum):
    """The columns of a schedule: a stretch of time, and what happens at its end."""

    START = 0
    END = 1
    STEPS = 2
    STEP = 3
    TOLERANCE = 4
    FLOOR = 5  # the share of the whole state's size below which a component's error is absolute
    DOSE = 6
    SNAPSHOT = 7


def segment(column: Segment) -> Value:
    return slot(Buffer.EVENT, column)
