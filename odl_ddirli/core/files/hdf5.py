"""HDF5 datasets whose values lie elsewhere: behind links, or in virtual datasets."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any


def datasets(file: Any) -> dict[str, Any]:
    """Return each dataset under one name, and None for each link to a lost file.

    Unlike h5py's own visit, this follows links into other files.
    """
    h5py, seen = sys.modules["h5py"], {file["/"]}
    found: dict[str, Any] = {}
    groups = [("", file)]
    for prefix, group in groups:
        for name in group:
            link = group.get(name, getlink=True)
            if isinstance(link, h5py.SoftLink) and group.file == file:
                continue  # Its target has a name of its own.
            node = group.get(name)
            if node is None and isinstance(link, h5py.ExternalLink):
                found[prefix + name] = None
            elif node is not None and node not in seen:
                seen.add(node)
                if isinstance(node, h5py.Group):
                    groups.append((f"{prefix}{name}/", node))
                elif isinstance(node, h5py.Dataset):
                    found[prefix + name] = node
    return dict(sorted(found.items()))


@contextlib.contextmanager
def sources_of(dataset: Any) -> Iterator[list[Any]]:
    """Yield the open datasets that a virtual one draws on, however indirectly.

    None stands for one that is lost or too short, for which HDF5 makes values up.
    """
    h5py, sources = sys.modules["h5py"], [dataset]
    with contextlib.ExitStack() as cleanup:
        files: dict[Path, Any] = {}

        def open_file(name: str, beside: Any) -> Any:
            folder, path = Path(beside.filename).parent, Path(name)
            # The places where HDF5 looks, in its order.
            places = [path] * path.is_absolute()
            path = Path(path.name) if places else path
            for place in [*places, folder / path, path]:
                if place not in files and place.is_file():
                    with contextlib.suppress(OSError):
                        files[place] = cleanup.enter_context(h5py.File(place, "r"))
                if place in files:
                    return files[place]
            return {}

        for node in sources:
            parts = node.virtual_sources() if node and node.is_virtual else ()
            for _, name, address, selection in parts:
                file = node.file if name == "." else open_file(name, node.file)
                source = file.get(address)
                if not (
                    isinstance(source, h5py.Dataset) and _covers(source, selection)
                ):
                    source = None
                if source not in sources:
                    sources.append(source)
        yield sources[1:]


def _covers(source: Any, selection: Any) -> bool:
    """Whether a dataset has all the entries that are selected from it."""
    try:
        last = selection.get_select_bounds()[1]
    except (RuntimeError, TypeError, ValueError):  # It selects whatever there is.
        return True
    return all(index < n for index, n in zip(last, source.shape, strict=False))
