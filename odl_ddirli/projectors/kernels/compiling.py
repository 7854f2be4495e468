"""Compiling kernels, and keeping their machine code on disk.

Numba's own cache watches only a function's own file, and finds code through an index
that a failed write leaves pointing at other code. Here a file is named after all that
its code depends on, and holds a checksum of that name and the code.
"""

import ast
import contextlib
import functools
import hashlib
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

from odl_ddirli.core.files.atomic import atomic_path
from odl_ddirli.core.files.fingerprint import digest

_CHECKSUM_BYTES = hashlib.sha256().digest_size
# Parts of the names of Numba's settings that have no bearing on a kernel's code.
_IDLE_SETTINGS = "CACHE", "CUDA", "THREAD"


def kernel(function: Callable) -> Callable:
    """Compile at the first call, without the GIL, and cache on disk if possible."""
    compiled: Any = numba.njit(function, nogil=True, error_model="numpy")
    with contextlib.suppress(Exception):  # No writable folder, or no source to read.
        compiled._cache = _Cache(function)
    return compiled


def _hash(*facts: object) -> str:
    return digest(*facts)[:24]


@functools.cache
def _source(module: str) -> tuple[str, frozenset[str]]:
    """Return a hash of a module's text, and the names that it may import as modules."""
    text = vars(sys.modules[module])["__loader__"].get_source(module)
    names = set()
    for node in ast.parse(text).body:
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and node.module:
            names |= {node.module, *(f"{node.module}.{a.name}" for a in node.names)}
    return _hash(text), frozenset(names)


def _sources(module: str) -> str:
    """Return a hash of a module and of all that it imports from its own package."""
    package, modules = module.split(".")[0] + ".", [module]
    for each in modules:
        names = sorted(_source(each)[1].difference(modules))
        modules += [n for n in names if n.startswith(package) and n in sys.modules]
    return _hash(*(_source(each)[0] for each in modules))


def _compiler() -> str:
    settings = sorted(
        (name, repr(value))
        for name, value in vars(numba.config).items()
        if name.isupper()
        and isinstance(value, int | float | str | None)
        and not any(part in name for part in _IDLE_SETTINGS)
    )
    versions = (library.__version__ for library in (numba, llvmlite, np))
    return _hash(sys.version, *versions, settings)


class _Cache(FunctionCache):
    """Numba chooses the folder and packs the code. Any failure costs only time."""

    def __init__(self, function: Callable) -> None:
        super().__init__(function)
        self._kernel = f"{function.__module__.split('.')[-1]}.{function.__name__}"
        # Now, since the files may be upgraded while this process lives on.
        self._release = f"{self._kernel}-{_sources(function.__module__)}"

    def _file(self, signature: Any, codegen: Any) -> Path:
        variant = _hash(str(signature), codegen.magic_tuple(), _compiler())
        return Path(self.cache_path, f"{self._release}-{variant}.kernel")

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        with contextlib.suppress(Exception):
            file = self._file(sig, target_context.codegen())
            content = file.read_bytes()
            code = content[_CHECKSUM_BYTES:]
            if content[:_CHECKSUM_BYTES] == _checksum(file, code):
                return self._impl.rebuild(target_context, pickle.loads(code))
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            if not self._impl.check_cachable(data):
                return
            file, code = self._file(sig, data.codegen), dumps(self._impl.reduce(data))
            file.parent.mkdir(parents=True, exist_ok=True)
            with atomic_path(file) as temporary:
                temporary.write_bytes(_checksum(file, code) + code)
            for other in file.parent.glob(f"{self._kernel}-*"):
                if not other.name.startswith(self._release):
                    other.unlink()


def _checksum(file: Path, code: bytes) -> bytes:
    return hashlib.sha256(file.name.encode() + code).digest()
