"""Compile with numba, through a cache that many processes on unlike hosts can fill at once."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from pickle import UnpicklingError
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile

# Code that is compiled into the functions of other files. numba looks only at a function's own.
_INLINED = [Path(__file__).with_name(f"{name}.py") for name in ("compiling", "noise", "simd")]


class _SharedCache(FunctionCache):
    """Gives each signature, processor and version of the source an index of its own.

    numba numbers a function's compilations in one index, without a lock. Two processes can take
    the same number, and then one signature or processor is served the other's machine code.
    """

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        key = super()._index_key(sig, codegen)
        stamp = self._impl.locator.get_source_stamp()
        identity = key, stamp, numba.__version__, [path.read_bytes() for path in _INLINED]
        suffix = hashlib.sha256(repr(identity).encode()).hexdigest()[:16]
        name = f"{self._impl.filename_base}.{suffix}"
        self._cache_file = IndexDataCacheFile(self.cache_path, name, stamp)
        return key

    def _guard_against_spurious_io_errors(self) -> Any:
        """A full disk or a damaged entry costs a compilation, and not the run."""
        return suppress(OSError, EOFError, UnpicklingError)


def compiled(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`numba.njit` with these options, and with the shared cache."""
    dispatcher = numba.njit(**options)(function)
    with suppress(RuntimeError):  # no folder is writable, so each process compiles for itself
        dispatcher._cache = _SharedCache(function)
    return dispatcher
