"""RK4 for a tanh network, and the hand-derived reverse pass through it.

Arrays are units × particles. A layer's activations carry a last row of ones, which meets the biases.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import prange

from charsens.arrays import Array
from charsens.kernels import threads
from charsens.kernels.emit import Buffer, Routine, slot
from charsens.kernels.graph import apply
from charsens.kernels.jit import call, compile_routines, helper, kernel
from charsens.kernels.memory import address, aligned
from charsens.kernels.rows import BLOCK, LANES, ROW_BYTES, add_products, combine
from charsens.solver.steppers import RK4_STAGES

_WEIGHT, _REACH = (np.array(column) for column in list(zip(*RK4_STAGES))[1:])


class Net(NamedTuple):
    sizes: Array  # units in each layer, the state at both ends
    rows: Array  # where each layer's activations begin in a stage's tape, and the total
    offsets: Array  # where each layer's weights begin, and the total
    steps: Array  # the length of every step
    arrivals: Array  # the number of steps taken at each snapshot
    tanh: int  # address of a routine that replaces one row by its tanh


def describe(sizes: tuple[int, ...], steps: Array, arrivals: Array) -> Net:
    row = slot(Buffer.WORK, 0)
    routine = compile_routines("tanh", lambda: ({"tanh": Routine({row: apply("tanh", row)}, width=BLOCK)}, None))
    units = np.array(sizes)
    rows, offsets = (np.cumsum([0, *counts]) for counts in (units[:-1] + 1, (units[:-1] + 1) * units[1:]))
    return Net(units, rows, offsets, steps, arrivals, routine.addresses["tanh"])


def tape_shape(net: Net) -> tuple[int, int, int]:
    """Of every stage's activations for one block."""
    return max(1, 4 * len(net.steps)), int(net.rows[-1]), BLOCK


@helper
def _add_scaled(target: Array, base: Array, factor: float, change: Array) -> None:
    for row in range(change.shape[0]):
        for lane in range(BLOCK):
            target[row, lane] = base[row, lane] + factor * change[row, lane]


@helper
def _field(net: Net, weights: Array, tape: Array, slope: Array) -> None:
    """Fills the tape's hidden layers and the slope from the state in the tape's first rows."""
    last = len(net.sizes) - 2
    for index in range(last + 1):
        inputs, units = address(tape, net.rows[index]), net.sizes[index + 1]
        outputs = address(slope, 0) if index == last else address(tape, net.rows[index + 1])
        for unit in range(units):
            factors = address(weights, net.offsets[index] + unit)
            combine(outputs + unit * ROW_BYTES, inputs, factors, units, net.sizes[index] + 1)
        for unit in range(units if index < last else 0):
            call(net.tanh, outputs + unit * ROW_BYTES, 0, 0, 0, 0)


@helper
def _pull_back(net: Net, weights: Array, tape: Array, deltas: Array, gradient: Array) -> None:
    """From the slope's cotangent in deltas[-1]: adds to `gradient`, and leaves the state's in deltas[0]."""
    for index in range(len(net.sizes) - 2, -1, -1):
        inputs, delta, units = tape[net.rows[index] :], address(deltas, index + 1), net.sizes[index + 1]
        for unit in range(net.sizes[index] + 1):
            first = net.offsets[index] + unit * units
            add_products(address(gradient, first), address(inputs, unit), delta, units)
            if unit < net.sizes[index]:
                combine(address(deltas[index], unit), delta, address(weights, first), 1, units)
        for unit in range(net.sizes[index] if index else 0):
            for lane in range(BLOCK):
                deltas[index, unit, lane] *= 1 - inputs[unit, lane] * inputs[unit, lane]


@kernel
def _forward(net: Net, weights: Array, start: Array, tapes: Array, states: Array) -> None:
    state, result, slope = start.copy(), start.copy(), np.zeros_like(start)
    taken = 0
    for snapshot in range(len(net.arrivals)):
        for step in range(taken, net.arrivals[snapshot]):
            h = net.steps[step]
            for stage in range(4):
                tape = tapes[(4 * step + stage) % len(tapes)]
                _add_scaled(tape, state, _REACH[stage - 1] * h, slope)
                _field(net, weights, tape, slope)
                _add_scaled(result, result, _WEIGHT[stage] * h, slope)
            _add_scaled(state, result, 0.0, slope)
        taken = net.arrivals[snapshot]
        _add_scaled(states[snapshot], state, 0.0, slope)


@kernel
def _reverse(net: Net, weights: Array, tapes: Array, cotangents: Array, only: int, gradient: Array) -> None:
    """The gradient of Σ cotangent·state over all snapshots, or at snapshot `only` if that is not negative."""
    size = net.sizes[0]
    deltas = aligned(len(net.sizes) * net.sizes.max() * BLOCK).reshape(len(net.sizes), -1, BLOCK)
    parts = aligned(weights.size * LANES).reshape(-1, LANES)
    adjoint, total = np.zeros((size, BLOCK)), np.zeros((size, BLOCK))
    of_slope, of_stage = deltas[-1, :size], deltas[0, :size]
    for snapshot in range(only if only >= 0 else len(net.arrivals) - 1, -1, -1):
        if only < 0 or snapshot == only:
            _add_scaled(total, total, 1.0, cotangents[snapshot])
        for step in range(net.arrivals[snapshot] - 1, (net.arrivals[snapshot - 1] if snapshot else 0) - 1, -1):
            h = net.steps[step]
            _add_scaled(adjoint, total, 0.0, total)
            for stage in range(3, -1, -1):
                # Slope k feeds the step's result with weight b_k h, and the next stage with reach a_k h.
                for row in range(size):
                    for lane in range(BLOCK):
                        of_slope[row, lane] = h * (
                            _WEIGHT[stage] * adjoint[row, lane] + _REACH[stage] * of_stage[row, lane]
                        )
                _pull_back(net, weights, tapes[4 * step + stage], deltas, parts)
                _add_scaled(total, total, 1.0, of_stage)
    for weight in range(weights.size):
        for lane in range(LANES):
            gradient[weight] += parts[weight, lane]


@kernel
def _pull_back_block(net: Net, weights: Array, tapes: Array, cotangents: Array, gradients: Array) -> None:
    features, rows = len(cotangents), len(gradients)
    for row in range(rows):
        _reverse(net, weights, tapes, cotangents[row % features], row // features if rows > 1 else -1, gradients[row])


@kernel(parallel=True)
def _solve_blocks(net: Net, weights: Array, starts: Array, tapes: Array, states: Array) -> None:
    """Solves `starts` (blocks × d × lanes) into `states` (blocks × snapshots × d × lanes).

    `tapes` starts as ones. It has a `tape_shape` for each block, or just one stage if no reverse pass follows.
    """
    for block in prange(len(starts)):
        _forward(net, weights, starts[block], tapes[block], states[block])


@kernel(parallel=True)
def _pull_back_blocks(net: Net, weights: Array, tapes: Array, cotangents: Array, gradients: Array) -> None:
    """`cotangents` is blocks × features × snapshots × d × lanes, and `gradients` blocks × rows × weights.

    There is either one row, summed over the snapshots, or a row for each snapshot and feature.
    """
    for block in prange(len(tapes)):
        _pull_back_block(net, weights, tapes[block], cotangents[block], gradients[block])


def solve(net: Net, weights: Array, starts: Array, tapes: Array) -> Array:
    states = np.empty((len(starts), len(net.arrivals), *starts.shape[1:]))
    _each_block(_solve_blocks, _forward, net, weights, starts, tapes, states)
    return states


def pull_back(net: Net, weights: Array, tapes: Array, cotangents: Array, rows: int) -> Array:
    gradients = np.zeros((len(tapes), rows, len(weights)))
    _each_block(_pull_back_blocks, _pull_back_block, net, weights, tapes, cotangents, gradients)
    return np.asarray(gradients.sum(axis=0))


def _each_block(together: Any, alone: Any, net: Net, weights: Array, *arrays: Array) -> None:
    threads.check_stop()
    weights = np.ascontiguousarray(weights)  # the inner loops walk them by address
    with threads.team(len(arrays[0])) as size:
        if size > 1:
            together(net, weights, *arrays)
        else:
            for block in zip(*arrays):
                alone(net, weights, *block)
