"""Ensembles in which a parameter moves particles across a jump, as a growth rate moves cells across
division.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from charsens.arrays import Array
from charsens.ensembles.batch import Batch
from charsens.ensembles.ensemble import Moments
from charsens.ensembles.forward import ForwardEnsemble
from charsens.results.targets import Targets
from charsens.results.trace import Resolution

# Heuristics; tests/solver/test_switches.py compares the flux with closed forms.
_LONGEST_STEP = 0.05  # as a share of the parameter
# A step should move 2/∛N of N particles across a jump, the rate at which a central difference's
# noise balances its bias, but at most this share.
_MOST_CROSSING = 0.2
# A step is found on so many particles, in so many tries, and may move this many times too many.
_PROBE, _TRIES, _SLACK = 1024, 8, 1.5
# A parameter below this size, whose step moves so many times too few, may be near zero by chance.
_SMALL, _TOO_FEW = 0.25, 16
_IN_PROPORTION = (0.4, 0.6)  # the crossings of half a step, as a share of those of the whole
_ROUNDING = 1e-12  # in the variance of histories, which lie in [0, 1)
_VALUES_AT_ONCE = 2**22


class BranchingEnsemble(ForwardEnsemble):
    """The moments are smooth although the paths are not: their Jacobian also has the flux across
    the jumps.

    The flux is counted on the particles whose history changes when a parameter takes a short step
    either way.
    """

    fusable = False

    def _moments(
        self,
        parameters: Array,
        batch: Batch,
        resolution: Resolution,
        targets: Targets,
        derivatives: bool,
    ) -> Moments:
        found = super()._moments(parameters, batch, resolution, targets, derivatives)
        branched = (found.statistics.history_variance > _ROUNDING).any()
        if derivatives and found.sound(targets) and branched:
            found.jacobian[...] += _Crossings(self, parameters, batch, resolution, targets).fluxes()
        return found

    def _gradient(
        self,
        parameters: Array,
        batch: Batch,
        resolution: Resolution,
        targets: Targets,
        estimator: int,
    ) -> tuple[float, Array]:
        """No single particle has a derivative to be crossed with the others, so `crossed` is
        `split`.
        """
        return self.gradient_from_moments(parameters, batch, resolution, targets, estimator)

    @property
    def follows_paths(self) -> bool:
        return False


@dataclass(frozen=True)
class _Crossings:
    ensemble: ForwardEnsemble
    parameters: Array
    batch: Batch
    resolution: Resolution
    targets: Targets
    _last_sides: dict[tuple[range, int, float], list[Array]] = field(default_factory=dict)

    def fluxes(self) -> Array:
        """Snapshots × features × parameters. The probe that finds a step is counted first."""
        particles, shape = self.batch.particles, self.targets.values.shape
        total, steps = np.zeros((*shape, self.parameters.shape[-1])), dict[int, float]()
        for index in range(total.shape[-1]):
            if step := self.step_for(index):
                steps[index] = step
                total[..., index] = self.flux(self._centre, self._probe, index, step)
        size = _PROBE * max(1, _VALUES_AT_ONCE // (_PROBE * self.targets.values.size))
        for first in range(len(self._probe), particles if steps else 0, size):
            centre = self.solve(part := range(first, min(first + size, particles)))
            for index, step in steps.items():
                total[..., index] += self.flux(centre, part, index, step)
        return total / particles

    def solve(self, part: range, index: int = 0, step: float = 0.0) -> Array:
        """Snapshots × the features and the history × particles, with one parameter moved."""
        moved = self.parameters.copy()
        moved[..., index] += step
        records = self.ensemble.records(
            moved, self.batch, self.resolution, "none", self.targets, part
        )
        return records[:, -1 - self.targets.values.shape[1] :]

    def sides(self, centre: Array, part: range, index: int, step: float) -> list[Array]:
        """A side that lies outside the model's domain, as a negative lag does, is replaced by the
        centre.
        """
        if (key := (part, index, step)) not in self._last_sides:
            self._last_sides.clear()
            sides = (self.solve(part, index, sign * step) for sign in (-1, 1))
            self._last_sides[key] = [
                own if (np.isfinite(own) >= np.isfinite(centre)).all() else centre for own in sides
            ]
        return self._last_sides[key]

    def flux(self, centre: Array, part: range, index: int, step: float) -> Array:
        """Snapshots × features, summed over the particles."""
        low, high = self.sides(centre, part, index, step)
        below, above = (side[:, -1:] != centre[:, -1:] for side in (low, high))
        first, second = (centre - low)[:, :-1], (high - centre)[:, :-1]
        # The half in which a particle does not cross shows its smooth change. If there is none, the
        # others do.
        smooth = ~(below | above)
        usual = ((first + second) * smooth).sum(axis=2, keepdims=True) / np.maximum(
            smooth.sum(axis=2, keepdims=True), 1
        )
        jumps = np.where(
            below & above, first + second - usual, (second - first) * (above.astype(float) - below)
        )
        return np.asarray(
            jumps.sum(axis=2) / (step * max(1, (low is not centre) + (high is not centre)))
        )

    def step_for(self, index: int) -> float | None:
        """Too few crossing particles make the flux noisy, and too many bend it.

        None if it cannot be counted.
        """
        wanted = min(_MOST_CROSSING, 2 * self.batch.particles ** (-1 / 3))
        size = float(np.abs(self.parameters[..., index]).min())
        step, share = self._shortened(index, _LONGEST_STEP * (size or 1.0), wanted)
        if share < wanted / _TOO_FEW and 0 < size < _SMALL:
            # The parameter may be near zero by chance. A longer step serves if the crossings grow
            # in proportion.
            longer, more = self._shortened(index, _LONGEST_STEP, wanted)
            if (
                more * len(self._probe) >= _TOO_FEW
                and more <= 2 * wanted
                and _IN_PROPORTION[0] < self._share(index, longer / 2) / more < _IN_PROPORTION[1]
            ):
                return longer
        # A probe that saw no crossing may have missed a few.
        return (
            step
            if share <= 2 * wanted and (share > 0 or len(self._probe) < self.batch.particles)
            else None
        )

    def _shortened(self, index: int, step: float, wanted: float) -> tuple[float, float]:
        share = self._share(index, step)
        for _ in range(_TRIES):
            if share <= _SLACK * wanted:
                break
            step *= wanted / share
            share = self._share(index, step)
        return step, share

    def _share(self, index: int, step: float) -> float:
        """Of the probe's particles that cross, at the snapshot where most do."""
        low, high = (
            side[:, -1] != self._centre[:, -1]
            for side in self.sides(self._centre, self._probe, index, step)
        )
        return float((low | high).mean(axis=1).max())

    @property
    def _probe(self) -> range:
        return range(min(_PROBE, self.batch.particles))

    @cached_property
    def _centre(self) -> Array:
        return self.solve(self._probe)
