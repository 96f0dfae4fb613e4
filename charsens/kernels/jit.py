"""The bridge to Numba: jitted functions and emitted routines, both behind the checked cache.

Numba's own cache misses edits in other files, raises on a truncated entry and lets processes race for
its index, so both kinds of code go through `cache` instead.
"""

import logging
import pickle
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from dataclasses import dataclass
from functools import cache as remembered
from typing import Any

import llvmlite
import numba
import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils, serialize, types
from numba.core.caching import NullCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from charsens.kernels import cache
from charsens.kernels.emit import Buffer, Routine
from charsens.kernels.staged.module import emit_module
from charsens.kernels.threads import check_stop

_log = logging.getLogger("charsens")


def _code_generator() -> Any:
    return cpu_target.target_context.codegen()


def _key(*parts: object) -> str:
    versions = (numba.__version__, llvmlite.__version__, np.__version__)
    return cache.key_for(versions, _code_generator().magic_tuple(), parts)


def register_doubles() -> int:
    """How many doubles the target's vector registers hold."""
    features = _code_generator().magic_tuple()[2].split(",")
    return 8 if "+avx512f" in features else 4 if "+avx" in features else 2


class _CheckedCache(NullCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        self.name = f"{function.__module__}.{function.__qualname__}"

    def _entry(self, signature: Any) -> str:
        return _key(self.name, str(signature))

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        # This loads the threading layer. Numba forgets that a kernel needs it if the parallel one that it calls
        # came from the cache, and the kernel would then call address 0.
        numba.get_num_threads()
        payload = cache.read(self._entry(sig))
        if payload is None:
            _announce_compiling()
            return None
        return CompileResult._rebuild(target_context, *pickle.loads(payload))

    def save_overload(self, sig: Any, data: Any) -> None:
        cache.write(self._entry(sig), serialize.dumps(data._reduce()))


@remembered
def _announce_compiling() -> None:
    _log.info("Compiling; later runs reuse the result.")


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """`numba.njit` with this project's options and cache."""
    if function is None:
        return lambda late: kernel(late, **options)
    dispatcher = numba.njit(function, nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)
    dispatcher._cache = _CheckedCache(function)
    return dispatcher


class _LinkedOnly(JITCodeLibrary):
    """Numba would optimise a helper and make machine code of it, and then do both again inside each caller."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _HelperCompiler(Compiler):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library, self.state.flags.no_compile = _LinkedOnly(_code_generator(), "helper"), True

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        # Numba finds a callee by its entry point, which must be a built-in function of its own, and is never run.
        compiled = super().compile_extra(function)._replace(entry_point=object().__dir__)
        compiled.target_context.insert_user_function(compiled.entry_point, compiled.fndesc, [compiled.library])
        return compiled


_FROM_KERNELS = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}


def helper(function: Callable[..., Any], **more: Any) -> Any:
    """A jitted function that only kernels call.

    It cannot allocate, and so does no reference counting, on which threads would contend.
    """
    return numba.njit(function, pipeline_class=_HelperCompiler, **_FROM_KERNELS, **more)


def inlined(function: Callable[..., Any]) -> Any:
    """A helper on the hot path. A call copies every field of its tuples, which can cost more than its work."""
    return helper(function, forceinline=True)


def apart(function: Callable[..., Any]) -> Any:
    """A large helper that returns a truth value, and that kernels reach through `call_apart`.

    Numba compiles a callee again inside each of its callers, however deep they nest. This one is compiled once.
    """
    dispatcher = numba.njit(function, **_FROM_KERNELS)
    dispatcher._cache = _CheckedCache(function)
    return dispatcher


def address_for(function: Any, *examples: Any) -> int:
    """Of a function made by `apart`, compiled for arguments like these."""
    kinds = tuple(map(numba.typeof, examples))
    function.compile(types.boolean(*kinds))
    compiled = function.overloads[kinds]
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


@intrinsic
def call_apart(context: Any, address: Any, arguments: Any) -> Any:
    """`arguments` is a tuple, which must match the examples that gave the address."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kinds, convention = list(arguments), context.call_conv
        function = builder.inttoptr(args[0], convention.get_function_type(types.boolean, kinds).as_pointer())
        return convention.call_function(
            builder, function, types.boolean, kinds, cgutils.unpack_tuple(builder, args[1])
        )[1]

    return types.boolean(types.int64, arguments), generate


@intrinsic
def call(context: Any, address: Any, work: Any, fitted: Any, known: Any, event: Any, sums: Any) -> Any:
    """Runs the routine at `address` on five buffers, each given by its address."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = ir.DoubleType().as_pointer()
        routine = ir.FunctionType(ir.VoidType(), [pointer] * len(Buffer)).as_pointer()
        builder.call(builder.inttoptr(args[0], routine), [builder.inttoptr(arg, pointer) for arg in args[1:]])
        return context.get_dummy_value()

    return types.void(*[types.int64] * (1 + len(Buffer))), generate


@intrinsic
def take_ticket(context: Any, address: Any) -> Any:
    """Atomically adds 1 to the whole number at `address`, and returns what it was."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        whole = ir.IntType(64)
        return builder.atomic_rmw("add", builder.inttoptr(args[0], whole.as_pointer()), whole(1), "monotonic")

    return types.int64(types.int64), generate


@dataclass(frozen=True)
class Compiled:
    """Routines in memory, with whatever their builder wanted kept beside them."""

    addresses: dict[str, int]
    layout: Any
    library: Any


_loaded: dict[str, Compiled] = {}


def compile_routines(identity: object, build: Callable[[], tuple[Mapping[str, Routine], Any]]) -> Compiled:
    """The routines that `identity` stands for. `build` gives them and a layout, if need be."""
    key = _key(identity)
    if key not in _loaded:
        with global_compiler_lock:
            if key not in _loaded:
                _loaded[key] = _load(key, cache.read(key) or _compile(key, *build()))
    return _loaded[key]


def _compile(key: str, routines: Mapping[str, Routine], layout: Any) -> bytes:
    _announce_compiling()
    module = binding.parse_assembly(emit_module({f"{name}_{key}": r for name, r in routines.items()}))
    machine = _code_generator()._tm
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    # The graph has already shared and hoisted what it can, so LLVM's optimiser would only add time.
    payload = pickle.dumps((_interruptibly(lambda: machine.emit_object(module)), list(routines), layout))
    cache.write(key, payload)
    return payload


def _interruptibly(job: Callable[[], bytes]) -> bytes:
    """Python hears no signal while it is inside LLVM, so LLVM gets a thread of its own."""
    result: Future[bytes] = Future()

    def work() -> None:
        try:
            result.set_result(job())
        except Exception as error:
            result.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    while not wait([result], timeout=0.2).done:
        check_stop()
    return result.result()


def _load(key: str, payload: bytes) -> Compiled:
    code, names, layout = pickle.loads(payload)
    machine = binding.Target.from_default_triple().create_target_machine(jit=True)
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), machine)
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return Compiled({name: engine.get_function_address(f"{name}_{key}") for name in names}, layout, engine)
