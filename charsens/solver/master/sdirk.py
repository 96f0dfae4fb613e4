"""Steps dP/dt = A(t) P, with its sensitivities dS/dt = A S + (∂A/∂α) P.

The method is the L-stable SDIRK of order 4 in Hairer and Wanner, Solving Ordinary Differential
Equations II, table 6.5. Each stage is one banded solve. Its error is measured as χ² measures a
law's, since that is what a likelihood feels.

A law is one flat array: P, and then S as a row for each state.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from charsens.arrays import Array
from charsens.compiler.numba_kernels import helper, kernel
from charsens.compiler.structs import (
    Matrix,
    address,
    as_array,
    as_integers,
    call,
    floats,
    integers,
    pointer,
    row_address,
    struct_reader,
)
from charsens.solver.master.banded import factorise, solve, solve_many
from charsens.solver.master.generator import BLOCK
from charsens.solver.master.listing import LEAVES

_DIAGONAL = 1 / 4
_NODES = np.array([1 / 4, 3 / 4, 11 / 20, 1 / 2, 1])
_BELOW = np.array(
    [
        [0, 0, 0, 0],
        [1 / 2, 0, 0, 0],
        [17 / 50, -1 / 25, 0, 0],
        [371 / 1360, -137 / 2720, 15 / 544, 0],
        [25 / 24, -49 / 48, 125 / 16, -85 / 12],
    ]
)
_ERRORS = np.append(_BELOW[-1], _DIAGONAL) - [59 / 48, -17 / 96, 225 / 32, -85 / 12, 0]
STAGES = len(_NODES)
_FOR_SLOPES = 10  # times the tolerance, which a sensitivity's error may be of its own size
_WORTH_FACTORS = 1.3  # the growth of a step for which a constant generator is factorised again


class Outcome(IntEnum):
    ARRIVED = 0
    PAUSED = 1  # after the steps that it was granted
    LEAKED = 2  # the step was not taken, and `trial` shows where probability leaves
    BAD_RATE = 3  # in the state `culprit`, at the time that `faults` has for it


OUTCOME = as_integers(Outcome)


@dataclass
class Integration:
    prepare: int  # the generator's routines
    rates: int
    species: int
    lower: int
    varies: bool  # with the time
    fitted: Matrix
    known: Matrix
    shared: Matrix  # the time, and then room for what `prepare` gives
    table: Matrix  # a row for each block of states
    targets: Matrix
    terms: Matrix
    band: Matrix
    slack: Matrix
    exits: Matrix  # each state's rate of leaving the list
    faults: Matrix  # the time at which a state last had a bad rate; else NaN
    law: Matrix
    trial: Matrix
    slopes: Matrix  # of each stage, times the step
    tolerance: float
    floor: float  # a probability that counts as none
    longest: float
    time: float = 0.0
    step: float = 0.0
    steps: int = 0
    culprit: int = 0


_integration_at = struct_reader(Integration)


@helper
def _tabulate(job: Integration, time: float) -> None:
    floats(job.shared, 0)[0] = time
    fitted, known, prepared = job.fitted.address, job.known.address, job.shared.address + 8
    call(job.prepare, (0, fitted, known, job.shared.address, prepared))
    for block in range(job.table.rows):
        call(job.rates, (row_address(job.table, block), fitted, known, prepared, 0))


@helper
def _slot(job: Integration, index: int) -> Array:
    """Of the table, counted from the first rate."""
    return pointer(job.table.address + 8 * BLOCK * (job.species + index), np.float64)


@helper
def _in_slot(state: int, stride: int) -> np.uint64:
    block, lane = divmod(np.uint64(state), np.uint64(BLOCK))
    return block * np.uint64(stride) + lane


@helper
def _assemble(job: Integration, time: float, step: float, closed: bool) -> None:
    """Factorises I − step A. A `closed` list drops the reactions that would leave it."""
    band, count, width = floats(job.band, 0), job.band.rows, job.band.columns
    slack, exits, faults = floats(job.slack, 0), floats(job.exits, 0), floats(job.faults, 0)
    for index in range(count * width):
        band[index] = 0.0
    for state in range(count):
        exits[state] = 0.0
    lower, stride = job.lower, job.table.columns
    for reaction in range(job.targets.rows):
        targets, rates = integers(job.targets, reaction), _slot(job, reaction)
        for state in range(count):
            rate, target = rates[_in_slot(state, stride)], targets[state]
            if not 0 <= rate < np.inf:
                faults[state] = time
            elif target >= 0:
                band[target * (width - 1) + lower + state] += step * rate
            elif target == LEAVES:
                exits[state] += rate
    for state in range(count):
        slack[state] = 1.0 if closed else 1 + step * exits[state]
    factorise(as_array(job.band), as_array(job.slack)[0], job.lower)


@helper
def _solve_stage(job: Integration, step: float, closed: bool) -> None:
    """Replaces `trial` by the Y for which Y = trial + step Y′."""
    band, trial, count = as_array(job.band), as_array(job.trial)[0], job.band.rows
    solve(band, job.lower, trial)
    columns = len(trial) // count - 1
    if columns == 0:
        return
    law, stride = floats(job.trial, 0), job.table.columns
    for term in range(job.terms.rows):
        reaction, parameter = integers(job.terms, term)[0], integers(job.terms, term)[1]
        targets, slopes = integers(job.targets, reaction), _slot(job, job.targets.rows + term)
        column = pointer(address(trial) + 8 * (count + parameter), np.float64)
        for state in range(count):
            target = targets[state]
            if target >= 0 or (target == LEAVES and not closed):
                flux = step * law[state] * slopes[_in_slot(state, stride)]
                column[state * columns] -= flux
                if target >= 0:
                    column[target * columns] += flux
    solve_many(band, job.lower, trial[count:])


@helper
def _has_bad_rate(job: Integration) -> bool:
    faults, trial = floats(job.faults, 0), floats(job.trial, 0)
    for state in range(job.band.rows):
        if not np.isnan(faults[state]) and abs(trial[state]) > job.floor:
            job.culprit = state
            return True
    return False


@helper
def _excess(job: Integration) -> float:
    """The step's error over the tolerance. One more solve damps the estimate's stiff parts."""
    slopes, trial, count = as_array(job.slopes), floats(job.trial, 0), job.band.rows
    errors, columns = slopes[0], job.law.columns // count - 1
    for index in range(np.uint64(len(errors))):
        total = 0.0
        for stage in range(STAGES):
            total += _ERRORS[stage] * slopes[stage, index]
        errors[index] = total
    solve(as_array(job.band), job.lower, errors)
    if columns:
        solve_many(as_array(job.band), job.lower, errors[count:])
    own, squares = 0.0, np.zeros((2, columns))
    for state in range(count):
        weight, first = 1 / (abs(trial[state]) + job.floor), count + state * columns
        own += weight * errors[state] ** 2
        for column in range(np.uint64(columns)):
            squares[0, column] += weight * errors[np.uint64(first) + column] ** 2
            squares[1, column] += weight * trial[first + np.int64(column)] ** 2
    for column in range(min(columns, job.fitted.columns)):
        size = squares[1, column] + 1 / (floats(job.fitted, 0)[column] ** 2 or 1.0)
        share = squares[0, column] / (_FOR_SLOPES**2 * size)
        if share > own:
            own = share
    return np.sqrt(own) / job.tolerance  # type: ignore[no-any-return]


@kernel("i8(i8, f8, i8)", fastmath={"contract"})
def advance(place: int, end: float, granted: int) -> int:
    job = _integration_at(place, 0)
    law, trial, slopes = as_array(job.law)[0], as_array(job.trial)[0], as_array(job.slopes)
    size, factorised = np.uint64(len(law)), 0.0
    while job.time < end:
        if granted == 0:
            return OUTCOME.PAUSED
        granted, job.steps, left = granted - 1, job.steps + 1, end - job.time
        step = left / np.ceil(left / job.step - 1e-6)
        step = factorised if abs(step - factorised) < 1e-9 * step else step
        for stage in range(STAGES):
            time = min(job.time + _NODES[stage] * step, end)
            if job.varies or step != factorised:
                if job.varies or factorised == 0:
                    _tabulate(job, time)
                _assemble(job, time, _DIAGONAL * step, False)
                factorised = step
            own = slopes[stage]
            for index in range(size):
                own[index] = law[index]
            for earlier in range(stage):
                factor, other = _BELOW[stage, earlier], slopes[earlier]
                for index in range(size):
                    own[index] += factor * other[index]
            for index in range(size):
                trial[index] = own[index]
            _solve_stage(job, _DIAGONAL * step, False)
            for index in range(size):
                own[index] = (trial[index] - own[index]) * (1 / _DIAGONAL)
        excess = _excess(job)
        factor = min(max(0.9 * excess**-0.25, 0.1), 5.0) if excess < np.inf else 0.1
        if not excess <= 1:
            job.step = factor * step
            continue
        if _has_bad_rate(job):
            return OUTCOME.BAD_RATE
        lost = 0.0
        for state in range(job.band.rows):
            lost += step * floats(job.exits, 0)[state] * abs(trial[state])
        if lost > job.floor:
            return OUTCOME.LEAKED
        for index in range(size):
            law[index] = trial[index]
        job.time = end if left < 1.5 * step else job.time + step
        if job.varies or not 1 <= factor < _WORTH_FACTORS:
            job.step = min(max(factor * step, min(factor, 1.0) * job.step), job.longest)
    return OUTCOME.ARRIVED


@kernel("i8(i8, f8)", fastmath={"contract"})
def relax(place: int, step: float) -> int:
    """One backward Euler step into `trial`, on a closed list. Long ones end at rest."""
    job = _integration_at(place, 0)
    trial, count = floats(job.trial, 0), job.band.rows
    for index in range(job.law.columns):
        trial[index] = floats(job.law, 0)[index]
    _tabulate(job, job.time)
    _assemble(job, job.time, step, True)
    _solve_stage(job, step, True)
    job.steps += 1
    if _has_bad_rate(job):
        return OUTCOME.BAD_RATE
    edge = 0.0
    for state in range(count):
        edge += trial[state] * (floats(job.exits, 0)[state] > 0)
    return OUTCOME.LEAKED if edge > job.floor else OUTCOME.ARRIVED
