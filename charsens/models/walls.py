"""Walls, and what they do to a noisy path within one noise step.

With the drift f and the variance σ² held over a step of length h, the distance from a wall goes
from a to b along a Brownian bridge, whose least value has a known law (Lépingle, Mathematics and
Computers in Simulation 38, 119, 1995; Gobet, Stochastic Processes and their Applications 87, 167,
2000):

    P(it stays above 0) = 1 − exp(−2ab/σ²h),    least = (a + b − √((a − b)² + 2σ²h E))/2,

with E exponential. A wall that absorbs multiplies the path's weight by the first. One that reflects
pushes it back by as far as the second lies beyond. Both are continuous in the parameters, so the
pathwise sensitivity holds, and both are exact at any h if f and σ are constant.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from charsens.expressions.graph import ONE, Operand, Value, apply, less, select, symbol
from charsens.models.weighting import OFFSPRING

_SURE = 40.0  # exp(−40) is lost beside 1
# The digits of a normal draw from about the sixth on are a uniform one, independent of the rest.
_LATER_DIGITS = 1696631.9612


@dataclass(frozen=True)
class Wall:
    state: Value
    place: Value
    inward: float  # 1 for a low wall, and −1 for a high one
    absorbs: bool

    def distance(self, x: Value) -> Value:
        return self.inward * (x - self.place)

    def is_reached(self, x: Value) -> Value:
        return apply("step", self.place - x if self.inward > 0 else x - self.place)

    def held(self, x: Operand, place: Operand | None = None) -> Value:
        """The nearest value on its inner side, or on that of another place."""
        return apply("max" if self.inward > 0 else "min", x, self.place if place is None else place)

    def after_step(
        self, new: Mapping[Value, Value], shift: Value, variance: Value, normal: Value
    ) -> dict[Value, Value]:
        """Its change to a diffusion step that has made the `new` states.

        That step lies between two halves of the drift's, each of which moves the state by `shift`.
        `variance` is σ²h, and `normal` one of the step's draws.
        """
        y, weight = self.state, symbol(OFFSPRING)
        a, b = self.distance(y - shift), self.distance(new.get(y, y) + shift)
        if self.absorbs:
            clear = select(
                less(2 * a * b, _SURE * variance), 1 - apply("exp", -2 * a * b / variance), ONE
            )
            return {
                weight: new.get(weight, weight) * select(less(0.0, a) & less(0.0, b), clear, 0.0)
            }
        digits = _LATER_DIGITS * normal
        exponential = -apply("log", 1 - (digits - apply("floor", digits)))
        least = 0.5 * (a + b - apply("sqrt", (a - b) ** 2 + 2 * variance * exponential))
        return {y: new.get(y, y) + self.inward * apply("max", -least, 0.0)}
