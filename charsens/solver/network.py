"""RK4 for a network that is the whole field, and the hand-derived reverse pass through it."""

import numpy as np
from numba import prange, types

from charsens.arrays import Array
from charsens.compiler.numba_kernels import helper
from charsens.solver.layers import (
    Net,
    backward,
    backward_room,
    borrowed,
    borrowed_net,
    collect,
    each_block,
    forward,
    kernels,
)
from charsens.solver.matrix_products import BLOCK
from charsens.solver.steppers import RK4

_WEIGHT, _ERROR = np.array(RK4.result), np.array(RK4.error)
_REACH = np.array([*(row[-1] for row in RK4.stages[1:4]), 0.0])
_LAST_STAGE = np.array(RK4.stages[4], float)


@helper
def _add_scaled(target: Array, base: Array, factor: float, change: Array) -> None:
    for row in range(change.shape[0]):
        for lane in range(BLOCK):
            target[row, lane] = base[row, lane] + factor * change[row, lane]


@helper
def _forward(
    net: Net,
    weights: Array,
    steps: int,
    h: float,
    state: Array,
    inflow: Array,
    tapes: Array,
    sums: Array,
) -> None:
    """Unless `sums` is empty, it gains the squares of each step's errors and of its results."""
    result, slope, error = state.copy(), np.zeros_like(state), np.zeros_like(state)
    spare, zero = tapes[-1], np.zeros_like(state)
    for step in range(steps):
        for stage in range(4):
            tape = tapes[(4 * step + stage) % (len(tapes) - 1)]
            _add_scaled(tape, state, _REACH[stage - 1] * h, slope)
            forward(net, weights, tape, slope)
            _add_scaled(slope, slope, 1.0, inflow)
            _add_scaled(result, result, _WEIGHT[stage] * h, slope)
            if len(sums):
                _add_scaled(spare, spare if stage else state, _LAST_STAGE[stage] * h, slope)
                _add_scaled(error, error if stage else zero, _ERROR[stage] * h, slope)
        _add_scaled(state, result, 0.0, slope)
        if len(sums):
            forward(net, weights, spare, slope)
            _add_scaled(slope, slope, 1.0, inflow)
            for row in range(len(state)):
                for lane in range(BLOCK):
                    sums[0, row, lane] += (error[row, lane] + _ERROR[4] * h * slope[row, lane]) ** 2
                    sums[1, row, lane] += state[row, lane] ** 2


@helper
def _reverse(
    net: Net, weights: Array, steps: int, h: float, tapes: Array, adjoints: Array, gradients: Array
) -> None:
    size = net.sizes[0]
    (deltas, parts), adjoint = backward_room(net), np.zeros((size, BLOCK))
    of_slope, of_stage = deltas[-1, :size], deltas[0, :size]
    for index in range(len(adjoints)):
        total, of_inflow = adjoints[index, :size], adjoints[index, size:]
        for step in range(steps - 1, -1, -1):
            _add_scaled(adjoint, total, 0.0, total)
            for stage in range(3, -1, -1):
                # Slope k feeds the step's result with weight b_k h, and the next stage with reach
                # a_k h.
                for row in range(size):
                    for lane in range(BLOCK):
                        of_slope[row, lane] = h * (
                            _WEIGHT[stage] * adjoint[row, lane]
                            + _REACH[stage] * of_stage[row, lane]
                        )
                _add_scaled(of_inflow, of_inflow, 1.0, of_slope[: len(of_inflow)])
                backward(net, weights, tapes[4 * step + stage], deltas, parts)
                _add_scaled(total, total, 1.0, of_stage)
        collect(parts, gradients[index])


def _forward_blocks(
    net: Net,
    weights: Array,
    steps: int,
    h: float,
    states: Array,
    inflows: Array,
    tapes: Array,
    sums: Array,
) -> None:
    for block in prange(len(states)):
        own = (
            borrowed(states)[block],
            borrowed(inflows)[block],
            borrowed(tapes)[block],
            borrowed(sums)[block],
        )
        _forward(borrowed_net(net), borrowed(weights), steps, h, *own)


def _reverse_blocks(
    net: Net, weights: Array, steps: int, h: float, tapes: Array, adjoints: Array, gradients: Array
) -> None:
    for block in prange(len(adjoints)):
        own = borrowed(tapes)[block], borrowed(adjoints)[block], borrowed(gradients)[block]
        _reverse(borrowed_net(net), borrowed(weights), steps, h, *own)


_STEPS = (types.int64, types.float64)
_FORWARD = kernels(_forward_blocks, _STEPS, 3, 3, 4, 4)
_REVERSE = kernels(_reverse_blocks, _STEPS, 4, 4, 3)


def advance(
    net: Net,
    weights: Array,
    steps: int,
    h: float,
    states: Array,
    inflow: Array,
    tapes: Array,
    checked: bool,
) -> tuple[Array, float]:
    """The states (d × particles) after so many steps and, if `checked`, the largest relative error
    of a finite one.
    """
    blocks, count = _in_blocks(states), states.shape[-1]
    sums = np.zeros((len(blocks), 2 * checked, *blocks.shape[1:]))
    each_block(
        _FORWARD,
        (net, weights, steps, h),
        blocks,
        _in_blocks(inflow) if len(inflow) else np.zeros((len(blocks), 0, BLOCK)),
        tapes,
        sums,
    )
    if not checked:
        return _from_blocks(blocks, count), 0.0
    errors, squares = _from_blocks(sums, count)
    return _from_blocks(blocks, count), float(
        np.sqrt(np.nan_to_num(errors / (squares + 1e-300)).max())
    )


def retreat(
    net: Net, weights: Array, steps: int, h: float, tapes: Array, adjoints: Array, infused: bool
) -> tuple[Array, Array, Array]:
    """The adjoints (rows × d × particles) before those steps, those of the inflow, and each row's
    gradient.
    """
    blocks = _in_blocks(
        np.concatenate([adjoints, np.zeros_like(adjoints)], axis=1) if infused else adjoints
    )
    size = adjoints.shape[1]
    gradients = np.empty((len(blocks), len(adjoints), len(weights)))
    each_block(_REVERSE, (net, weights, steps, h), tapes, blocks, gradients)
    both = _from_blocks(blocks, adjoints.shape[-1])
    return both[:, :size], both[:, size:], gradients.sum(axis=0)


def _in_blocks(table: Array) -> Array:
    """Cuts the last axis into whole blocks, padded with zeros, and puts the blocks first."""
    count = table.shape[-1]
    padded = (
        np.pad(table, [(0, 0)] * (table.ndim - 1) + [(0, -count % BLOCK)])
        if count % BLOCK
        else table
    )
    return (
        padded.reshape(-1, padded.shape[-1] // BLOCK, BLOCK)
        .swapaxes(0, 1)
        .copy()
        .reshape(-1, *table.shape[:-1], BLOCK)
    )


def _from_blocks(blocks: Array, count: int) -> Array:
    return (
        blocks.reshape(len(blocks), -1, BLOCK)
        .swapaxes(0, 1)
        .reshape(*blocks.shape[1:-1], -1)[..., :count]
    )
