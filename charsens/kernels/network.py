"""RK4 for a tanh network, and the hand-derived reverse pass through it.

Arrays are units × particles, so each layer is one small matrix product. A layer's activations carry a
last row of ones, which meets the biases.
"""

from typing import NamedTuple

import numpy as np
from numba import prange

from charsens.arrays import Array
from charsens.kernels.emit import Buffer, Routine, slot
from charsens.kernels.graph import apply
from charsens.kernels.jit import call, compile_routines, kernel
from charsens.kernels.steppers import RK4_STAGES

BLOCK = 32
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
    routine = compile_routines("tanh", lambda: ({"tanh": Routine({row: apply("tanh", row)})}, BLOCK, None))
    units = np.array(sizes)
    rows, offsets = (np.cumsum([0, *counts]) for counts in (units[:-1] + 1, (units[:-1] + 1) * units[1:]))
    return Net(units, rows, offsets, steps, arrivals, routine.addresses["tanh"])


def allocate_tapes(net: Net, threads: int) -> Array:
    """Every stage's activations for one block on each thread."""
    return np.ones((threads, max(1, 4 * len(net.steps)), net.rows[-1], BLOCK))


@kernel
def _layer(net: Net, vector: Array, index: int) -> Array:
    flat = vector[net.offsets[index] : net.offsets[index + 1]]
    return flat.reshape(net.sizes[index] + 1, net.sizes[index + 1])


@kernel
def _add_scaled(target: Array, base: Array, factor: float, change: Array) -> None:
    for row in range(change.shape[0]):
        for lane in range(BLOCK):
            target[row, lane] = base[row, lane] + factor * change[row, lane]


@kernel
def _field(net: Net, weights: Array, tape: Array, slope: Array) -> None:
    """Fills the tape's hidden layers and the slope from the state in the tape's first rows."""
    last = len(net.sizes) - 2
    for index in range(last):
        begin = net.rows[index + 1]
        hidden = tape[begin : begin + net.sizes[index + 1]]
        np.dot(_layer(net, weights, index).T, tape[net.rows[index] : begin], hidden)
        for row in range(hidden.shape[0]):
            call(net.tanh, np.int64(hidden.ctypes.data) + row * BLOCK * 8, 0, 0, 0, 0)
    np.dot(_layer(net, weights, last).T, tape[net.rows[last] :], slope)


@kernel
def _pull_back(net: Net, weights: Array, tape: Array, deltas: Array, gradient: Array, term: Array) -> None:
    """From the slope's cotangent in deltas[-1]: adds to `gradient`, and leaves the state's in deltas[0]."""
    for index in range(len(net.sizes) - 2, -1, -1):
        inputs = tape[net.rows[index] : net.rows[index + 1]]
        delta, earlier = deltas[index + 1, : net.sizes[index + 1]], deltas[index, : net.sizes[index]]
        np.dot(inputs, delta.T, _layer(net, term, index))
        np.dot(_layer(net, weights, index)[:-1], delta, earlier)
        for row in range(earlier.shape[0] if index else 0):
            for lane in range(BLOCK):
                earlier[row, lane] *= 1 - inputs[row, lane] * inputs[row, lane]
    for place in range(gradient.size):
        gradient[place] += term[place]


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
    deltas, term = np.zeros((len(net.sizes), net.sizes.max(), BLOCK)), np.zeros(weights.size)
    adjoint, total = np.zeros((size, BLOCK)), np.zeros((size, BLOCK))
    of_slope, of_stage = deltas[-1, :size], deltas[0, :size]
    for snapshot in range(only if only >= 0 else len(net.arrivals) - 1, -1, -1):
        if only < 0 or snapshot == only:
            _add_scaled(total, total, 1.0, cotangents[snapshot])
        for step in range(
            net.arrivals[snapshot] - 1, (net.arrivals[snapshot - 1] if snapshot else 0) - 1, -1
        ):
            h = net.steps[step]
            _add_scaled(adjoint, total, 0.0, total)
            for stage in range(3, -1, -1):
                # Slope k feeds the step's result with weight b_k h, and the next stage with reach a_k h.
                for row in range(size):
                    for lane in range(BLOCK):
                        of_slope[row, lane] = h * (
                            _WEIGHT[stage] * adjoint[row, lane] + _REACH[stage] * of_stage[row, lane]
                        )
                _pull_back(net, weights, tapes[4 * step + stage], deltas, gradient, term)
                _add_scaled(total, total, 1.0, of_stage)


@kernel
def _solve_share(
    net: Net, weights: Array, starts: Array, tapes: Array, states: Array, cotangents: Array, gradients: Array,
    thread: int,
) -> None:  # fmt: skip
    features = cotangents.shape[1]
    for block in range(thread, len(starts), len(tapes)):
        # With no reverse pass to come, one stage's tape is reused and stays in the cache.
        _forward(net, weights, starts[block], tapes[thread] if features else tapes[thread, :1], states[block])
        rows = gradients.shape[1]
        for row in range(rows):
            only = row // features if rows > 1 else -1
            _reverse(
                net, weights, tapes[thread], cotangents[block, row % features], only, gradients[block, row]
            )


@kernel(parallel=True)
def solve_blocks(
    net: Net, weights: Array, starts: Array, tapes: Array, states: Array, cotangents: Array, gradients: Array
) -> None:
    """Solves `starts` (blocks × d × lanes) into `states` (blocks × snapshots × d × lanes), and pulls back.

    `cotangents` is blocks × features × snapshots × d × lanes. `gradients` is blocks × rows × weights, with
    no row, one row summed over snapshots, or a row for each snapshot and feature.
    """
    for thread in prange(len(tapes)):
        _solve_share(net, weights, starts, tapes, states, cotangents, gradients, np.int64(thread))


def solve_on_team(net: Net, weights: Array, starts: Array, tapes: Array, *outputs: Array) -> None:
    if len(tapes) > 1:
        solve_blocks(net, weights, starts, tapes, *outputs)
    else:
        _solve_share(net, weights, starts, tapes, *outputs, 0)
