"""HDF5 datasets whose values lie elsewhere: behind links, or in virtual datasets."""

import contextlib
import math
import re
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple


class Place(NamedTuple):
    """Where a dataset lies, under whatever name it was reached."""

    file: Path
    address: int
    #: Whether its values are raw bytes in yet another file.
    is_external: bool

    @classmethod
    def of(cls, dataset: Any) -> "Place":
        address = sys.modules["h5py"].h5o.get_info(dataset.id).addr
        return cls(
            Path(dataset.file.filename).resolve(), address, bool(dataset.external)
        )


def datasets(file: Any) -> dict[str, Any]:
    """Return each dataset under one name, and None for each link that leads nowhere.

    Unlike h5py's own visit, this follows links into other files.
    """
    h5py, seen, groups = sys.modules["h5py"], {file["/"]}, [("", file)]
    found: dict[str, Any] = {}
    dangling: dict[str, None] = {}
    for prefix, group in groups:
        for name in group:
            node = group.get(name)
            is_soft = isinstance(group.get(name, getlink=True), h5py.SoftLink)
            if node is None:
                (dangling if is_soft else found)[prefix + name] = None
            # A soft link's target has a name of its own, unless it is in another file.
            elif node not in seen and not (is_soft and group.file == file):
                seen.add(node)
                if isinstance(node, h5py.Group):
                    groups.append((f"{prefix}{name}/", node))
                elif isinstance(node, h5py.Dataset):
                    found[prefix + name] = node
    if all(node is not None for node in found.values()):  # Else they follow from that.
        found |= dangling
    return dict(sorted(found.items()))


def sources_of(dataset: Any, above: tuple[Place, ...] = ()) -> set[Place | None]:
    """Return the datasets that a virtual one draws on, however indirectly.

    None stands for one that is lost or too short, for which HDF5 makes values up.
    """
    if not dataset.is_virtual:
        return set()
    if (own := Place.of(dataset)) in above:
        return {None}
    by_file, places = defaultdict(list), set[Place | None]()
    for mapping in _mappings(dataset):
        by_file[mapping[0]].append(mapping)
    for name, mappings in by_file.items():
        with _opened(name, dataset.file) as file:
            for _, address, selection, needed in mappings:
                source = file.get(address)
                if not isinstance(source, sys.modules["h5py"].Dataset):
                    places.add(None)
                    continue
                if _selected(selection, source.shape) < needed:
                    places.add(None)
                if (place := Place.of(source)) not in places:
                    places |= {place, *sources_of(source, (*above, own))}
    return places


def _mappings(dataset: Any) -> Iterator[tuple[str, str, Any, int]]:
    """Yield each source's file, name and selection, and how much it must give."""
    for target, name, address, selection in dataset.virtual_sources():
        needed, blocks = _selected(target, dataset.shape), 1
        if "%b" in (name + address).replace("%%", ""):  # One source for each block.
            _, _, counts, block = target.get_regular_hyperslab()
            each = math.prod(block) * math.prod(sorted(counts)[:-1])
            needed, blocks = each, needed // each
        for index in range(blocks):
            yield _filled(name, index), _filled(address, index), selection, needed


def _filled(pattern: str, block: int) -> str:
    return re.sub("%[b%]", lambda m: str(block) if m[0] == "%b" else "%", pattern)


def _selected(selection: Any, shape: tuple[int, ...]) -> int:
    """Count the entries of a selection, which may be unlimited, that a shape holds."""
    if selection.get_select_type() == sys.modules["h5py"].h5s.SEL_ALL:
        return math.prod(shape)
    if not (selection.get_select_type() and selection.is_regular_hyperslab()):
        bounds = selection.get_select_bounds()
        is_inside = bounds and all(map(int.__lt__, bounds[1], shape))
        return selection.get_select_npoints() if is_inside else 0
    total = 1
    for length, *axis in zip(shape, *selection.get_regular_hyperslab(), strict=False):
        start, stride, count, block = axis
        if (blocks := len(range(start, length, stride)[:count])) == 0:
            return 0
        last = start + (blocks - 1) * stride
        total *= (blocks - 1) * block + min(block, length - last)
    return total


@contextlib.contextmanager
def _opened(name: str, beside: Any) -> Iterator[Any]:
    """Yield a source's file from where HDF5 looks for it, or else an empty mapping."""
    if name == ".":
        yield beside
        return
    own, path = Path(beside.filename), Path(name)
    places = [path] * path.is_absolute()
    path = Path(path.name) if places else path
    for place in [*places, own.parent / path, path, own.resolve().parent / path]:
        try:
            file = place.is_file() and sys.modules["h5py"].File(place, "r")
        except OSError:
            continue
        if file:
            with file:
                yield file
            return
    yield {}
