"""A tanh network's layers, forward and back, for any size from one compiled kernel.

Every learned field runs on these: the whole field, a large term of the equations, and a flow.
Arrays are units × particles. A layer's activations carry a last row of ones, which meets the
biases.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numba import carray, prange, typeof, types

from charsens.arrays import Array
from charsens.compiler.emit import Buffer, Routine, slot
from charsens.compiler.jit import compile_routines
from charsens.compiler.numba_kernels import Kernel, helper, team
from charsens.compiler.structs import call, pointer
from charsens.expressions.graph import apply
from charsens.runtime import threads
from charsens.runtime.memory import aligned
from charsens.solver.matrix_products import (
    BLOCK,
    LANES,
    ROW_BYTES,
    TILE,
    add_products_one,
    add_products_tile,
    combine_one,
    combine_tile,
)

helper(aligned)
# From adjoints (rows × outputs × particles) to those of the inputs, and to rows × parameters.
Pull: TypeAlias = Callable[[Array], tuple[Array, Array]]
_TANH_WIDTH = 4 * LANES  # more registers would spill
_FOR_A_THREAD = 50_000  # the work that takes about as long as waking one
_CHUNK = 4  # blocks whose gradients are summed by one thread


class Net(NamedTuple):
    sizes: Array  # units in each layer, inputs and outputs included
    rows: Array  # where each layer's activations begin in a stage's tape, and the total
    offsets: Array  # where each layer's weights begin, and the total
    tanh: int  # address of a routine that replaces `_TANH_WIDTH` values by their tanh


def describe(sizes: tuple[int, ...]) -> Net:
    row = slot(Buffer.WORK, 0)
    routine = compile_routines(
        "tanh", lambda: ({"tanh": Routine({row: apply("tanh", row)}, width=_TANH_WIDTH)}, None)
    )
    units = np.array(sizes)
    rows, offsets = (
        np.cumsum([0, *counts]) for counts in (units[:-1] + 1, (units[:-1] + 1) * units[1:])
    )
    return Net(units, rows, offsets, routine.addresses["tanh"])


def new_tapes(net: Net, blocks: int, stages: int) -> Array:
    """Room for so many stages' activations, and a spare.

    One stage is enough if no reverse pass follows.
    """
    stages += 1
    tapes = aligned(blocks * stages * int(net.rows[-1]) * BLOCK).reshape(blocks, stages, -1, BLOCK)
    tapes.fill(1.0)
    return tapes


@helper
def address(table: Array, row: int) -> int:
    return int(np.int64(table.ctypes.data)) + row * table.strides[0]


@helper
def borrowed(array: Array) -> Array:
    """A view that counts no references, on which threads would contend."""
    return carray(pointer(address(array, 0), array.dtype), array.shape)


@helper
def borrowed_net(net: Net) -> Net:
    return Net(borrowed(net.sizes), borrowed(net.rows), borrowed(net.offsets), net.tanh)


@helper
def _multiply(
    results: int, rows: int, factors: int, stride: int, apart: int, count: int, made: int
) -> None:
    """results[j] = Σ factors[k × stride + j × apart] × rows[k], for j below `made`."""
    tiled = made - made % TILE
    for j in range(0, tiled, TILE):
        combine_tile(results + j * ROW_BYTES, rows, factors + 8 * j * apart, stride, apart, count)
    for j in range(tiled, made):
        combine_one(results + j * ROW_BYTES, rows, factors + 8 * j * apart, stride, apart, count)


@helper
def forward(net: Net, weights: Array, tape: Array, result: Array) -> None:
    """Fills the tape's hidden layers and the result from the inputs in the tape's first rows."""
    last = len(net.sizes) - 2
    for index in range(last + 1):
        inputs, units = address(tape, net.rows[index]), net.sizes[index + 1]
        outputs = address(result, 0) if index == last else address(tape, net.rows[index + 1])
        factors = address(weights, net.offsets[index])
        _multiply(outputs, inputs, factors, units, 1, net.sizes[index] + 1, units)
        for first in range(0, units * BLOCK if index < last else 0, _TANH_WIDTH):
            call(net.tanh, (outputs + 8 * first,))


@helper
def backward(net: Net, weights: Array, tape: Array, deltas: Array, parts: Array) -> None:
    """From the result's cotangent in deltas[-1]: adds to the gradient's `parts`, and leaves the
    inputs' in deltas[0].
    """
    for index in range(len(net.sizes) - 2, -1, -1):
        inputs, delta = tape[net.rows[index] :], address(deltas, index + 1)
        below, units, first = net.sizes[index], net.sizes[index + 1], net.offsets[index]
        tiled = below + 1 - (below + 1) % TILE
        for j in range(0, tiled, TILE):
            add_products_tile(address(parts, first + j * units), address(inputs, j), delta, units)
        for j in range(tiled, below + 1):
            add_products_one(address(parts, first + j * units), address(inputs, j), delta, units)
        _multiply(address(deltas, index), delta, address(weights, first), 1, units, units, below)
        for unit in range(below if index else 0):
            for lane in range(BLOCK):
                deltas[index, unit, lane] *= 1 - inputs[unit, lane] * inputs[unit, lane]


@helper
def backward_room(net: Net) -> tuple[Array, Array]:
    """The `deltas` and the `parts` that `backward` takes."""
    deltas = aligned(len(net.sizes) * net.sizes.max() * BLOCK).reshape(len(net.sizes), -1, BLOCK)
    return deltas, aligned(net.offsets[-1] * LANES).reshape(-1, LANES)


@helper
def collect(parts: Array, gradient: Array) -> None:
    """Sums the parts, and clears them."""
    for weight in range(len(gradient)):
        summed = 0.0
        for lane in range(LANES):
            summed, parts[weight, lane] = summed + parts[weight, lane], 0.0
        gradient[weight] = summed


@helper
def _fetch(block: Array, table: Array, first: int) -> None:
    """A block of the table's particles, padded with zeros."""
    count = min(BLOCK, table.shape[1] - first)
    for row in range(len(table)):
        for lane in range(BLOCK):
            block[row, lane] = table[row, first + lane] if lane < count else 0.0


@helper
def _store(block: Array, table: Array, first: int) -> None:
    for row in range(len(table)):
        for lane in range(min(BLOCK, table.shape[1] - first)):
            table[row, first + lane] = block[row, lane]


def _forward_blocks(net: Net, weights: Array, tapes: Array, inputs: Array, outputs: Array) -> None:
    for block in prange(len(tapes)):
        own, tape = borrowed_net(net), borrowed(tapes)[block]
        _fetch(tape, borrowed(inputs), block * BLOCK)
        for layer in range(1, len(own.rows)):
            tape[own.rows[layer] - 1] = 1.0
        forward(own, borrowed(weights), tape, tape[own.rows[-1] :])
        _store(tape[own.rows[-1] :], borrowed(outputs), block * BLOCK)


def _backward_blocks(
    net: Net, weights: Array, gradients: Array, tapes: Array, adjoints: Array, earlier: Array
) -> None:
    for chunk in prange(len(gradients)):
        own = borrowed_net(net)
        deltas, parts = backward_room(own)
        for row in range(len(adjoints)):
            for block in range(chunk * _CHUNK, min((chunk + 1) * _CHUNK, len(tapes))):
                _fetch(deltas[-1], borrowed(adjoints)[row], block * BLOCK)
                backward(own, borrowed(weights), borrowed(tapes)[block], deltas, parts)
                _store(deltas[0], borrowed(earlier)[row], block * BLOCK)
            collect(parts, borrowed(gradients)[chunk, row])


def kernels(function: Any, scalars: tuple[Any, ...], *dimensions: int) -> dict[bool, Kernel]:
    """For one thread and for a team. After the net, weights and scalars come arrays of floats."""
    whole = np.zeros(0, np.int64)
    arrays = [types.Array(types.float64, n, "C") for n in dimensions]
    signature = (typeof(Net(whole, whole, whole, 0)), types.float64[::1], *scalars, *arrays)
    return {parallel: Kernel(function, signature, parallel=parallel) for parallel in (False, True)}


def each_block(
    kernel: dict[bool, Kernel],
    shared: tuple[Any, ...],
    *arrays: Array,
    work: int = _FOR_A_THREAD**2,
) -> None:
    """The threads share out the first array's rows. The `work` is in weights × blocks."""
    threads.check_stop()
    with team(min(len(arrays[0]), 1 + work // _FOR_A_THREAD)) as size:
        kernel[size > 1](*shared, *arrays)


_FORWARD, _BACKWARD = (
    kernels(_forward_blocks, (), 3, 2, 2),
    kernels(_backward_blocks, (), 3, 3, 3, 3),
)


def evaluate(net: Net, weights: Array, inputs: Array) -> tuple[Array, Pull]:
    """The outputs, and the way back."""
    weights, inputs = np.ascontiguousarray(weights), np.ascontiguousarray(inputs)
    blocks, rows = -(-inputs.shape[1] // BLOCK), int(net.rows[-1] + net.sizes[-1])
    room = np.empty(blocks * rows * BLOCK + LANES)
    first = -room.ctypes.data // 8 % LANES
    tapes = room[first : first + blocks * rows * BLOCK].reshape(blocks, rows, BLOCK)
    outputs = np.empty((net.sizes[-1], inputs.shape[1]))
    each_block(_FORWARD, (net, weights), tapes, inputs, outputs, work=blocks * len(weights))

    def pull(adjoints: Array) -> tuple[Array, Array]:
        if len(adjoints) > 1 and net.sizes[-1] == 1:
            return _pull_rows(net, weights, tapes, adjoints[:, 0])
        earlier = np.empty((len(adjoints), *inputs.shape))
        gradients = np.empty((-(-blocks // _CHUNK), len(adjoints), len(weights)))
        arrays = gradients, tapes, np.ascontiguousarray(adjoints), earlier
        each_block(
            _BACKWARD, (net, weights), *arrays, work=2 * len(adjoints) * blocks * len(weights)
        )
        return earlier, gradients.sum(axis=0)

    return outputs, pull


def _pull_rows(net: Net, weights: Array, tapes: Array, factors: Array) -> tuple[Array, Array]:
    """With one output, every row's cotangents are a multiple of the same ones.

    So those are taken back once, and each layer's gradients are a single matrix product.
    """
    rows, count = factors.shape
    tape = tapes.swapaxes(0, 1).reshape(tapes.shape[1], -1)[:, :count]
    delta, gradients = np.ones((1, count)), np.empty((rows, len(weights)))
    for layer in range(len(net.sizes) - 2, -1, -1):
        inputs = tape[net.rows[layer] : net.rows[layer + 1]]
        own = slice(net.offsets[layer], net.offsets[layer + 1])
        if len(inputs) * len(delta) <= rows * min(len(inputs), len(delta)):
            gradients[:, own] = factors @ (inputs[:, None] * delta).reshape(-1, count).T
        else:
            gradients[:, own] = (inputs @ (factors[:, None] * delta).swapaxes(1, 2)).reshape(
                rows, -1
            )
        delta = weights[own].reshape(len(inputs), -1)[:-1] @ delta
        delta *= 1 - inputs[:-1] ** 2 if layer else 1.0
    return factors[:, None] * delta, gradients
