"""Lets all that works on moments work about the maximum of an exact likelihood.

The rows' mean features are noisier than the likelihood's own estimate of them. So their part along
the Jacobian J is replaced by that estimate. The moments' loss then has the likelihood's slope at
the maximum, and their covariance there is J Σ Jᵀ, for the likelihood's sandwich Σ = I⁻¹ V I⁻¹.
Intervals, profiles, predictions and the posterior follow from those two, as for any other fit.
"""

from dataclasses import replace

import numpy as np

from charsens.arrays import Array
from charsens.objective.error_model import ErrorModel
from charsens.objective.likelihood import Scored, with_ridge
from charsens.results.block_low_rank import BlockLowRank
from charsens.results.whitening import matrix_power
from charsens.search.state import Search

_RANK = 1e-5  # the features do not see a direction that is weaker than this


def with_efficient_targets(search: Search, scored: Scored) -> Search:
    """`search` holds the moments' residual at the maximum."""
    targets, memory = search.targets, search.gauss_newton
    rows = targets.values.size
    residual, jacobian = memory.residual[:rows], memory.jacobian[:rows]
    sizes = np.linalg.norm(jacobian, axis=0) + 1e-150
    excess = (residual @ jacobian + scored.score) / sizes
    shift = np.linalg.lstsq((jacobian / sizes).T, excess, rcond=_RANK)[0]
    values = targets.values + targets.whitening.undone(shift[:, None])[..., 0]
    memory = replace(memory, residual=np.append(residual - shift, memory.residual[rows:]))
    return replace(search.with_targets(replace(targets, values=values)), memory=memory)


def efficient_errors(errors: ErrorModel, jacobian: Array, scored: Scored) -> ErrorModel:
    """Rows in groups are not independent, so those keep the features' errors."""
    if errors.groups:
        return errors
    information = with_ridge(scored.information)
    sizes = np.sqrt(np.diag(information))
    unit, scatter = (own / np.outer(sizes, sizes) for own in (information, scored.scatter))
    root = np.linalg.solve(unit, matrix_power(scatter[None], 0.5)[0])
    return replace(errors, for_errors=BlockLowRank.shared(jacobian / sizes @ root))
