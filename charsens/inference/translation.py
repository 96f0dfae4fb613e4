"""What happens to a family's features when all of a snapshot's rows move together.

Rows that move by Δ have a mean square that grows by 2μΔ + Δ². A change of the targets that is
linear in the features lacks the Δ², and so narrows the rows by as much. That matters where Δ is not
small beside their spread, as the error of a mean of five rows is not.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from charsens.arrays import Array
from charsens.ensembles.batch import Batch
from charsens.ensembles.ensemble import Ensemble
from charsens.results.targets import Targets
from charsens.results.trace import Resolution

_DIFFERENCE = 0.1  # of a base's scale; long enough for a histogram's bins


@dataclass
class Translation:
    ensemble: Ensemble
    point: Array
    batch: Batch
    resolution: Resolution
    targets: Targets  # the model's own moments at that point

    def second_order(self, change: Array) -> Array:
        """½(m(Δ) + m(−Δ)) − m(0), for the move Δ whose first order is nearest to this change."""
        if not (self._bases and self.targets.frame.size and change.any()):
            return np.zeros_like(change)
        move = np.einsum("sbk,sk->sb", self._nearest_move, np.nan_to_num(change))
        return np.asarray((self._rise(move) + self._rise(-move)) / 2)

    @property
    def _bases(self) -> int:
        return len(self.ensemble.experiment.features.bases)

    @cached_property
    def _nearest_move(self) -> Array:
        """Snapshots × bases × features: least squares, with each feature in units of its error."""
        steps = _DIFFERENCE * np.eye(self._bases)
        slopes = np.stack([self._rise(own) - self._rise(-own) for own in steps], 2)
        errors = self.targets.errors
        weights = np.divide(1, errors, out=np.zeros_like(errors), where=errors > 0)
        weighted = weights[:, :, None] * slopes / (2 * _DIFFERENCE)
        return np.asarray(np.linalg.pinv(weighted, 1e-6) * weights[:, None, :])

    def _rise(self, move: Array) -> Array:
        """m(Δ) − m(0), with Δ in scales. Rows that move up are centres that move down."""
        frame, count = self.targets.frame.copy(), self._bases
        frame[:, :count] -= move * frame[:, count : 2 * count]
        moved = replace(self.targets, frame=frame)
        found = self.ensemble.moments(self.point, self.batch, self.resolution, moved, False)
        return np.asarray(np.nan_to_num(found.mean - self.targets.values, posinf=0, neginf=0))
