"""Which DICOM files belong together, and in what order."""

from collections import defaultdict
from pathlib import Path

import numpy as np

from odl_ddirli.io.images.readers.dicom import Slices
from odl_ddirli.io.images.stored import listing

_Files = list[tuple[Path, Slices]]


def arrange(files: _Files, key: str | None) -> list[_Files]:
    """Return the series that are meant, each in the order of its slices."""
    chosen = [
        (path, one)
        for path, one in files
        if key in (None, "*", one.series, one.description)
    ]
    if files and not chosen:
        raise ValueError(f"`key` {key!r} names no series; it holds {_listing(files)}")
    chosen = [(path, one) for path, one in chosen if not one.is_localizer] or chosen
    series, neighbours = defaultdict(list), defaultdict(list)
    for path, one in chosen:
        series[one.series, path.parent].append((path, one))
        for place in filter(None, (path.parent, one.study)):
            neighbours[place].append((path, one))
    for place, near in neighbours.items():
        count = len({one.series for _, one in near})
        # A folder of single images, such as one for each patient, is a collection.
        is_collection = count == sum(one.shape[0] for _, one in near) and (
            isinstance(place, Path) or len({one.description for _, one in near}) == 1
        )
        if count > 1 and key != "*" and not is_collection:
            raise ValueError(
                "it holds several DICOM series of one folder or study: "
                f"{_listing(near)}; choose one by its description or UID with `key`, "
                "or all with key='*'"
            )
    return [_in_order(one) for one in series.values()]


def _in_order(files: _Files) -> _Files:
    normals = np.array([one.normal for _, one in files])
    heights = np.array([one.position for _, one in files]) @ normals[0]
    are_parallel = np.ptp(normals, axis=0).max() < 1e-2
    numbers = np.array([one.number for _, one in files])
    # The last criterion counts most, and the files' own order breaks ties.
    criteria = [np.arange(len(files)), numbers]
    # Heights that differ by rounding are equal; under a microscope that is far less.
    pixel = np.nanmin([1, *(axis.step or 1 for axis in files[0][1].axes or ())])
    criteria += [(heights / pixel).round(4)] if are_parallel else []
    return [files[i] for i in np.lexsort([c for c in criteria if np.isfinite(c).all()])]


def _listing(files: _Files) -> str:
    counts: dict[str, int] = defaultdict(int)
    for _, one in files:
        counts[f"{one.description!r} (UID {one.series or 'missing'}"] += one.shape[0]
    return listing([f"{name}, {count} images)" for name, count in counts.items()], 50)
