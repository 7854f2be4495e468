"""Where an array lives: in memory, a memory map, an HDF5 file or a Zarr folder."""

import contextlib
import os
import sys
from collections.abc import Iterator
from typing import Any, Protocol, runtime_checkable

import numpy as np

# Pairs of a descriptor and a path, while processes are being started.
_locked_files: list[tuple[int, str]] = []


@runtime_checkable
class _Buffered(Protocol):
    def flush(self) -> None: ...


def is_instance(value: object, library: str, name: str) -> bool:
    """A library that was never imported cannot have made the value."""
    module = sys.modules.get(library)
    return module is not None and isinstance(value, getattr(module, name))


def _whole(array: np.ndarray) -> np.ndarray:
    while isinstance(array.base, np.ndarray):
        array = array.base
    return array


def first_byte(view: np.ndarray) -> int:
    """Return where a view starts in its file, or in the array that it is part of."""
    whole = _whole(view)
    start = whole.offset if isinstance(whole, np.memmap) and whole.filename else 0
    return start + view.ctypes.data - whole.ctypes.data


def location(array: Any) -> str | None:
    """Return a path that is the array's own, if it lives on this machine's disk."""
    if isinstance(array, np.ndarray):
        whole = _whole(array)
        is_mapped = isinstance(whole, np.memmap) and whole.filename
        return str(whole.filename) if is_mapped else None  # type: ignore[attr-defined]
    if is_instance(array, "h5py", "Dataset") and os.path.isfile(array.file.filename):
        return os.path.abspath(array.file.filename) + array.name.replace("/", ".")
    if is_instance(array, "zarr", "Array") and (root := zarr_folder(array.store)):
        return os.path.abspath(root) + f".{array.path}".replace("/", ".").rstrip(".")
    return None


def zarr_folder(store: Any) -> str | None:
    stores = {"LocalStore": "root", "FsspecStore": "path"}
    if sys.modules["zarr"].__version__.startswith("2."):
        stores = {"DirectoryStore": "path", "FSStore": "path"}
    for kind, attribute in stores.items():
        if is_instance(store, "zarr.storage", kind):
            folder = getattr(store, attribute)
            return folder if os.path.isdir(folder) else None
    return None


def is_writable(array: Any) -> bool:
    if isinstance(array, np.ndarray):
        whole = _whole(array)
        is_private = isinstance(whole, np.memmap) and whole.mode == "c"
        return array.flags.writeable and not is_private
    if is_instance(array, "h5py", "Dataset"):
        return array.file.mode != "r"
    if is_instance(array, "zarr", "Array"):
        return not array.read_only
    return not is_instance(array, "dask.array", "Array")


def flush(array: Any) -> None:
    """Bring an array to the disk. Until then, a new HDF5 file is not even valid."""
    if isinstance(array, np.ndarray):
        array = _whole(array)
    elif is_instance(array, "h5py", "Dataset"):
        array = array.file
    if isinstance(array, _Buffered):
        array.flush()


@contextlib.contextmanager
def keeping_hdf5_locks() -> Iterator[None]:
    """Let no process that is forked inside share the lock of an open HDF5 file.

    The file would stay locked after it is closed here, for as long as that lives.
    """
    files = []
    if (h5py := sys.modules.get("h5py")) is not None:
        for file in h5py.h5f.get_obj_ids(types=h5py.h5f.OBJ_FILE):
            if file.get_access_plist().get_driver() == h5py.h5fd.SEC2:
                files.append((file.get_vfd_handle(), os.fsdecode(file.name)))
    _locked_files.extend(files)
    try:
        yield
    finally:
        for file in files:
            _locked_files.remove(file)


def _reopen_without_locks() -> None:
    while _locked_files:
        descriptor, path = _locked_files.pop()
        # On Linux this name holds even if the file or the working folder has moved.
        path = f"/proc/self/fd/{descriptor}" if sys.platform == "linux" else path
        with contextlib.suppress(OSError), open(path, "rb") as unlocked:
            os.dup2(unlocked.fileno(), descriptor, inheritable=False)


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_reopen_without_locks)
