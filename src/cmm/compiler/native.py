"""Turn LLVM's intermediate representation (IR) into functions for this processor.

This is the only module that uses llvmlite, and it imports it at the first need.
"""

import ctypes
import math
import threading
from collections.abc import Callable
from functools import cache, wraps
from types import ModuleType
from typing import ParamSpec

import numpy as np

from cmm.compiler.ir import Code

# A compiled function takes addresses and counts, all as 64-bit words, and releases the GIL.
Function = Callable[..., None]

LOCK = threading.RLock()  # held while compiling, and while deciding whether to compile

_Arguments = ParamSpec("_Arguments")


def once(build: Callable[_Arguments, Function]) -> Callable[_Arguments, Function]:
    """Build a function at its first need, and keep it for good.

    With a plain cache two threads can both build it, and one then runs code that has been freed.
    """
    cached = cache(build)

    @wraps(build)
    def locked(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> Function:
        with LOCK:
            return cached(*arguments, **keywords)  # type: ignore[arg-type]

    return locked


@cache
def _llvm() -> ModuleType:
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding


@cache
def _features() -> dict[str, bool]:
    try:
        return dict(_llvm().get_host_cpu_features())
    except RuntimeError:  # LLVM cannot ask every kind of processor
        return {}


def vector_width() -> int:
    """How many doubles one of this processor's vector registers holds."""
    return 8 if _features().get("avx512f") else 4 if _features().get("avx") else 2


def multiply_add() -> str:
    """LLVM's name for a · b + c.

    It is rounded once where the processor has a fused instruction, and otherwise always twice.
    """
    return "fma" if _features().get("fma", True) else "fmuladd"


class Library:
    """The machine code of one module of IR. No optimiser rewrites its arithmetic."""

    def __init__(self, code: Code) -> None:
        llvm = _llvm()
        machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
            cpu=llvm.get_host_cpu_name(),
            features=",".join("-+"[present] + name for name, present in _features().items()),
            opt=1,
            jit=True,
        )
        self._context = llvm.create_context()
        module = llvm.parse_assembly(str(code), self._context)
        module.verify()
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()  # moves local variables into registers
        passes.run(module, llvm.create_pass_builder(machine, llvm.PipelineTuningOptions()))
        self._engine = llvm.create_mcjit_compiler(module, machine)
        self._engine.finalize_object()

    def function(self, name: str, arguments: int) -> Function:
        signature = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)
        function = signature(self._engine.get_function_address(name))
        function.library = self  # type: ignore[attr-defined]  # the code lives as long as it does
        return function


def entry(function: Function) -> int:
    """The address by which machine code calls a function."""
    return ctypes.c_size_t.from_buffer(function).value  # type: ignore[arg-type]


def address(array: np.ndarray, dtype: type = np.float64) -> int:
    """Where an array starts. Machine code checks nothing, so its layout is checked here."""
    if array.dtype != dtype or not array.flags.c_contiguous:
        raise TypeError(f"compiled code needs a contiguous array of {dtype.__name__}")
    return array.ctypes.data


def aligned_zeros(*shape: int) -> np.ndarray:
    """Zeros at an address that is a multiple of 64, so that no vector spans two cache lines."""
    size = math.prod(shape)
    memory = np.zeros(size + 8)
    skip = -address(memory) % 64 // 8
    return memory[skip : skip + size].reshape(shape)
