"""The 3-D projectors beside RTK's, if `itk-rtk` is installed."""

import importlib.util
from typing import Any

import numpy as np
import odl
import scipy.ndimage
from _shared import Page, relative_error, run_sections, timed

import odl_ddirli as dd

SCANS: dict[str, dict[str, float]] = {
    "circle": {},
    "helix": {"pitch": 1.0},
    "tilted panel": {"detector_tilt": 0.03},
}


def scanner(size: int, views: int, **options: Any) -> Any:
    """The detector sees a little more than the ball inside the volume."""
    space = odl.uniform_discr([-1] * 3, [1] * 3, [size] * 3, dtype="float32")
    panel = {"detector_cells": size, "detector_width": 3.2}
    panel |= {"detector_rows": size, "detector_height": 3.2}
    angles = np.arange(views) * 2 * np.pi / views
    radii = {"source_radius": 5, "detector_radius": 2.5}
    return dd.ray_transform(space, angles, **panel, **radii, **options)


def projectors(page: Page, quick: bool, seed: int) -> None:
    size, views = (16, 6) if quick else (256, 45)
    white = np.random.default_rng(seed).random([size] * 3, "float32")
    # RTK ends a ray half a voxel sooner, so the border is left empty.
    volume = np.pad(scipy.ndimage.gaussian_filter(white, 1)[2:-2, 2:-2, 2:-2], 2)
    rows = []
    for name, options in [*SCANS.items()][: 1 if quick else None]:
        op = scanner(size, views, **options)
        data = op(volume).asarray()
        ours = [
            min(timed(own, values)[1] for _ in range(3))
            for own, values in ((op, volume), (op.adjoint, data))
        ]
        row = [name, *(f"{seconds:.2f}" for seconds in ours)]
        rows.append(row + _beside_rtk(op, options, volume, data, sum(ours)))
    page.table(
        f"Seconds at {size}³, with {views} views of {size}²",
        [
            *("scan", "projection", "back", "RTK's projection", "its transpose"),
            *("its back by voxels", "speed-up over its fastest pair", "difference"),
        ],
        rows,
    )


def _beside_rtk(
    op: Any, options: dict, volume: np.ndarray, data: np.ndarray, ours: float
) -> list[str]:
    if importlib.util.find_spec("itk") is None:
        return [""] * 5
    import _rtk

    scan = _rtk.Scan(op, options.get("detector_tilt", 0))
    filters = [scan.projection(volume)]
    filters += [scan.back_projection(data, is_matched) for is_matched in (True, False)]
    seconds = [timed(own.Update)[1] for own in filters]
    return [
        *(f"{value:.1f}" for value in seconds),
        f"{(seconds[0] + min(seconds[1:])) / ours:.1f}×",
        f"{relative_error(_rtk.data_of(filters[0]), data):.0e}",
    ]


def sizes(page: Page, quick: bool, seed: int) -> None:
    rows = []
    for size, views in [(16, 6)] if quick else [(128, 360), (256, 360), (512, 360)]:
        op, set_up = timed(scanner, size, views)
        data, forward = timed(op, op.domain.one())
        times = set_up, forward, timed(op.adjoint, data)[1]
        rows.append([f"{size}³, {views} views", *(f"{t:.2f}" for t in times)])
    page.table("Seconds for a circle", ["scan", "set-up", "projection", "back"], rows)


if __name__ == "__main__":
    run_sections(__doc__, "cone_beam", [projectors, sizes])
