"""The multistart's stopping rule.

`AutomaticSearch._next_round` in automatic.py asks these in turn, and stops with:
- "explained", once sampling explains the best candidate's misfit and its symmetric optima have
  been looked for;
- "budget", once the work is spent;
- "recurring" or "no-better", once enough descents in a row have found nothing better. The worse the
  best fit, the more that takes, and twice as many if few of them have ended at that fit.

The constants are heuristics, with which `make bench-starts` finds 99% of its optima.
"""

import numpy as np

from charsens.results.trace import Candidate

# A fit is close if its features miss by less than this share of their spread.
CLOSE = 0.3
# Descents in a row with no better optimum: so many for a misfit of CLOSE, within these limits.
_PATIENCE, _MOST_PATIENCE = 16, 96
# An optimum recurs if so many descents reach it. If this share of them do, and it is within so
# many times CLOSE, the least patience will do.
_RECURRING, _MOST_DESCENTS, _FAIRLY_CLOSE = 3, 0.75, 5
# For a cheap model the whole search may take so many steps of one unknown. A rough loss gets so
# many times its budget.
_STEPS, _FOR_ROUGH = 1e9, 8


def is_close(best: Candidate) -> bool:
    """Whether it is worth looking for optima that are symmetric to this one."""
    return best.explains or (best.loss is not None and best.misfit < CLOSE and not best.rough)


def is_spent(candidates: list[Candidate], best: Candidate, work: float, unknowns: int) -> bool:
    """A costly model may take so much `work`."""
    budget = max(work, _STEPS / unknowns) * (_FOR_ROUGH if best.rough else 1)
    return sum(candidate.work for candidate in candidates) > budget


def reason_to_stop(count: int, best: Candidate, as_good: list[int]) -> str | None:
    """After `count` descents, of which those numbered `as_good` did as well as the best."""
    if best.explains:
        return "explained"
    recurs, since = len(as_good) >= _RECURRING, count - 1 - min(as_good, default=0)
    if since < _patience(count, best, len(as_good)) * (1 if recurs else 2):
        return None
    return "recurring" if recurs else "no-better"


def _patience(count: int, best: Candidate, as_good: int) -> float:
    if not as_good:
        return _MOST_PATIENCE / 2
    if best.rough:
        return _MOST_PATIENCE
    if as_good > _MOST_DESCENTS * count and best.misfit < _FAIRLY_CLOSE * CLOSE:
        return _PATIENCE
    return float(np.clip(_PATIENCE * best.misfit / CLOSE, _PATIENCE, _MOST_PATIENCE))
