"""HDF5 and NeXus files, whose frames often lie in other files."""

import math
import os
import sys
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from odl_ddirli.core.extras import import_extra
from odl_ddirli.core.files.hdf5 import Place, datasets, sources_of
from odl_ddirli.io.images.stored import NOT_NUMERIC, Stored

_LOST = "which are missing or incomplete; copy them along with this one"
_RAW = "as raw bytes, which are not read; copy it into the HDF5 file"


def scan_hdf5(path: Path, key: str | None) -> list[Stored]:
    h5py = import_extra("h5py", "io", "Reading HDF5 files")
    with h5py.File(path, "r") as file:
        # The search gives each dataset only one of its names.
        if key and isinstance(file.get(key), h5py.Dataset):
            return [describe_dataset(path, file[key], key, key)]
        nodes = datasets(file)
        if key and file.get(key) is None and key in file:
            nodes[key] = None
        found = [
            describe_dataset(path, node, name, name)
            if node is not None
            else Stored(name, (), NOT_NUMERIC, partial(np.empty, 0), absence=_LOST)
            for name, node in nodes.items()
        ]
    # A virtual dataset that only shows other images of the file is no rival to them.
    shown = {one.places[0] for one in found if one.holds_images}
    return [
        one
        for one in found
        if one.absence or not (one.places[1:] and shown.issuperset(one.places[1:]))
    ]


def describe_dataset(path: Path, node: Any, address: Any, name: str) -> Stored:
    """Describe the open HDF5 dataset ``node``, which is ``file[address]``."""
    is_complex = node.dtype.names == ("real", "imag")

    def read() -> np.ndarray:
        _require_descriptors(len({place.file for place in places}))
        with import_extra("h5py", "io", "Reading HDF5 files").File(path, "r") as file:
            values = file[address][()]
        return values["real"] + 1j * values["imag"] if is_complex else values

    dtype = np.promote_types(node.dtype["real"], "c8") if is_complex else node.dtype
    sources = sources_of(node)
    places = Place.of(node), *filter(None, sources)
    is_raw = any(place.is_external for place in places)
    return Stored(
        name,
        node.shape or (),
        dtype,
        read,
        math.prod(node.chunks or ()) * node.dtype.itemsize,
        places=places,
        absence=_RAW if is_raw else _LOST if None in sources else "",
    )


def _require_descriptors(files: int) -> None:
    """HDF5 holds all sources open at once, and gives zeros for those that it cannot."""
    if files > 1 and sys.platform != "win32":
        import resource

        limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        if 0 < limit < (needed := files + len(os.listdir("/dev/fd"))):
            raise ValueError(
                f"it draws on {files:,} files, and only {limit:,} may be open at once; "
                f"allow more with `ulimit -n {2 * needed}`"
            )
