"""LLVM code to machine code for this processor, through the cache."""

import logging
import os
import pickle
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from dataclasses import dataclass
from functools import cache as remembered
from typing import Any, TypeVar

import llvmlite
import numpy as np
from llvmlite import binding

from charsens.compiler.emit import Routine
from charsens.compiler.module import emit_module
from charsens.compiler.quantiles import link_special_functions
from charsens.runtime import cache
from charsens.runtime.threads import check_stop

_Result = TypeVar("_Result")


@remembered
def _processor() -> tuple[str, str]:
    """Its name and features.

    Numba's variables override them, so that all code is for one processor.
    """
    name = os.environ.get("NUMBA_CPU_NAME") or binding.get_host_cpu_name()
    features = "" if name == "generic" else binding.get_host_cpu_features().flatten()
    return name, os.environ.get("NUMBA_CPU_FEATURES", features)


def _new_machine() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    (name, features) = _processor()
    relocation = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    return target.create_target_machine(
        name, features, opt=3, reloc=relocation, codemodel="jitdefault", jit=True
    )


def key_for(*parts: object) -> str:
    return cache.key_for(
        llvmlite.__version__, np.__version__, binding.get_process_triple(), _processor(), parts
    )


def register_doubles() -> int:
    """How many doubles the target's vector registers hold."""
    features = _processor()[1].split(",")
    return 8 if "+avx512f" in features else 4 if "+avx" in features else 2


@remembered
def _announce() -> None:
    logging.getLogger("charsens").info("Compiling the model; later runs reuse the result.")


@dataclass(frozen=True)
class Compiled:
    """Functions in memory, with whatever their builder wanted kept beside them."""

    addresses: dict[str, int]
    layout: Any


_loaded: dict[str, Compiled] = {}
_compiling = threading.RLock()


def compile_routines(
    identity: object, build: Callable[[], tuple[Mapping[str, Routine], Any]]
) -> Compiled:
    """The routines that `identity` stands for. `build` gives them and a layout, if need be."""
    key = key_for(identity)
    if key not in _loaded:
        with _compiling:
            if key not in _loaded:
                _loaded[key] = _load(key, cache.read(key) or _compiled(key, build))
    return _loaded[key]


def _compiled(key: str, build: Callable[[], tuple[Mapping[str, Routine], Any]]) -> bytes:
    """A new entry of the cache. Each name ends in the key, as all code shares one engine."""
    _announce()
    routines, layout = build()
    code = emit_module({f"{name}_{key}": routine for name, routine in routines.items()})
    entry = pickle.dumps((interruptibly(lambda: _machine_code(code)), list(routines), layout))
    cache.write(key, entry)
    return entry


def _machine_code(code: str) -> bytes:
    """The graph has already shared and hoisted what it can, so LLVM's optimiser is not run."""
    machine, module = _new_machine(), binding.parse_assembly(code, binding.create_context())
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    return bytes(machine.emit_object(module))


def interruptibly(job: Callable[[], _Result]) -> _Result:
    """Python hears no signal while it is inside LLVM, so LLVM gets a thread of its own."""
    result: Future[_Result] = Future()

    def work() -> None:
        try:
            result.set_result(job())
        except BaseException as error:  # or the caller would wait for ever
            result.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    while not wait([result], timeout=0.2).done:
        check_stop()
    return result.result()


@remembered
def _engine() -> Any:
    return binding.create_mcjit_compiler(binding.parse_assembly(""), _new_machine())


def _load(key: str, payload: bytes) -> Compiled:
    code, names, layout = pickle.loads(payload)
    engine = _engine()
    link_special_functions(code)
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return Compiled({name: engine.get_function_address(f"{name}_{key}") for name in names}, layout)
