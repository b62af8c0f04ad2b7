"""How the loops are compiled, cached and run."""

import functools
import types
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from ..._basics import polynomial
from ..._replay.threads import numba_threads
from ..._solver import rounding, table
from .. import losses

Array = Any  # numba types these functions itself
Arrays = tuple[Any, ...]
Function = Callable[..., Any]

# Sums may be reordered, which lets them vectorise. NaN and inf keep their meaning.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}
borrowed = numba.njit(**OPTIONS)  # for functions that also run as plain Python
inlined = numba.njit(inline="always", **OPTIONS)

SOURCES = [
    *sorted(Path(__file__).parent.glob("*.py")),
    *(Path(str(module.__file__)) for module in (polynomial, rounding, table, losses)),
]
DIGEST = zlib.crc32(b"".join(path.read_bytes() for path in SOURCES))


def jit(function: Function, **options: Any) -> Any:
    """Compile on first call, and cache on disk."""
    # Numba watches only a function's own file for edits, but names the cache after the function.
    function.__qualname__ += f"_{DIGEST:x}"
    try:
        return numba.njit(cache=True, **OPTIONS, **options)(function)
    except RuntimeError:  # no folder is writable
        return numba.njit(**OPTIONS, **options)(function)


def threaded(function: Function) -> Function:
    """Compile a parallel loop that runs on as many threads as torch does."""
    twin = types.FunctionType(function.__code__, function.__globals__, function.__name__)
    twin.__qualname__ += "_serial"
    kernel, serial = jit(function, parallel=True), jit(twin)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if numba_threads.are_lost:
            return serial(*arguments)
        with numba_threads.as_many_as_torchs(numba):
            return kernel(*arguments)

    return call


@intrinsic
def prefetch(context: Any, address: Any) -> Any:
    """Ask the processor to start loading the cache line at an address, which need not be valid."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer, integer = cgutils.voidptr_t, cgutils.int32_t
        kind = ir.FunctionType(ir.VoidType(), [pointer, integer, integer, integer])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(
            function, [builder.inttoptr(arguments[0], pointer), integer(0), integer(2), integer(1)]
        )

    return numba.void(numba.intp), generate
