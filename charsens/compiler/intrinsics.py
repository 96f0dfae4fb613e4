"""Pieces of LLVM code for the kernels' own intrinsics."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir

FUSED = ("contract",)


def place(builder: Any, address: Any, kind: Any, index: Any) -> Any:
    return builder.gep(builder.inttoptr(address, kind.as_pointer()), [index])


def load(builder: Any, address: Any, kind: Any, index: Any) -> Any:
    return builder.load(place(builder, address, kind, index), align=8)


@contextmanager
def counting(builder: Any, count: Any) -> Iterator[Any]:
    """A loop from 0 that runs at least once."""
    before, body = builder.block, builder.append_basic_block()
    builder.branch(body)
    builder.position_at_end(body)
    index = builder.phi(count.type)
    yield index
    following, after = builder.add(index, count.type(1)), builder.append_basic_block()
    index.add_incoming(count.type(0), before)
    index.add_incoming(following, builder.block)
    builder.cbranch(builder.icmp_signed("<", following, count), body, after)
    builder.position_at_end(after)


def splat(builder: Any, number: Any, kind: Any) -> Any:
    first = builder.insert_element(kind(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), kind.count)(None))
