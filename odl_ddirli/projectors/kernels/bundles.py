"""A scan's rays, sorted into bundles that the kernels can treat alike.

A ray that is nearer to vertical is followed row by row. Any other is followed in the
transposed image, so "row" and "column" below are those of the image that a ray sees.
Lengths are in pixels, and pixel centres have whole coordinates.

Ray ``j`` of a bundle is the line ``(top - j * bottom) · (row, column, 1) = 0``. The
quotient of ``top · (row, column, 1)`` and ``bottom · (row, column, 1)`` is thus the
number of the ray through a point. Parallel rays have ``bottom = (0, 0, 1)``.
"""

import numpy as np

from odl_ddirli.projectors.astra_scan import AstraScan

BUNDLE = np.dtype(
    [
        ("top", float, 3),
        ("bottom", float, 3),
        ("transposed", int),
        ("count", int),  # Of rays.
        ("first", int),  # The first ray's place in the flat sinogram,
        ("stride", int),  # and the step to the next.
        ("entry", int),  # The first ray's place in the tables.
        ("packet", int),  # How many neighbours the projection follows at once.
    ]
)


def make_bundles(scan: AstraScan, lanes: int) -> np.ndarray:
    """Return the bundles for vectors of ``lanes``, and windows twice as long."""
    bundles = _split_at_diagonals(*_views(scan), scan.sinogram_shape[1])
    bundles = bundles[np.argsort(bundles["transposed"], kind="stable")]
    # A packet's rays must meet a row within one window, with both their pixels.
    room = 2 * lanes - 2.5
    spacing, density = _spacing_and_density(bundles, scan.image_shape)
    # A tile's rays should fit one window too, so very dense ones are dealt out in turn.
    wanted = np.ceil((lanes + 1) * density / room)
    allowed = np.floor(room / (lanes - 1) / spacing)
    strides = np.minimum(wanted, allowed).clip(1, bundles["count"]).astype(int)
    bundles["packet"] = np.minimum(1 + room / (spacing * strides), lanes)
    bundles = _deal(bundles, strides)
    # A window of zeros lies before and after each bundle.
    bundles["entry"] = np.cumsum(bundles["count"] + 2 * lanes) - bundles["count"]
    return bundles


def _views(scan: AstraScan) -> tuple[np.ndarray, np.ndarray]:
    """Return ``top`` and ``bottom`` of each whole view, in the upright image."""
    beam, centre, cell = scan.vectors().transpose(1, 0, 2)
    first = centre - (scan.sinogram_shape[1] - 1) / 2 * cell
    origin, (width, height) = scan.first_pixel, scan.pixel_sides

    def homogeneous(vectors: np.ndarray, is_point: bool) -> np.ndarray:
        x, y = (vectors - is_point * np.array(origin)).T
        return np.stack([-y / height, x / width, np.full_like(x, is_point)], axis=1)

    # The line through two points is their cross product, also for one at infinity.
    source = homogeneous(beam, scan.is_fan)
    top = np.cross(source, homogeneous(first, True))
    bottom = np.cross(homogeneous(cell, False), source)
    scale = 1.0 if scan.is_fan else bottom[:, 2:]
    return top / scale, bottom / scale


def _split_at_diagonals(top: np.ndarray, bottom: np.ndarray, cells: int) -> np.ndarray:
    """Return a bundle for each run of a view's rays that see the same image."""
    diagonals = np.array([[1, 1], [1, -1], [0, 0]])
    with np.errstate(divide="ignore", invalid="ignore"):
        cuts = np.nan_to_num((top @ diagonals) / (bottom @ diagonals))
    edges = np.pad(np.sort(np.ceil(cuts).clip(0, cells)), [(0, 0), (1, 1)]).astype(int)
    edges[:, -1] = cells
    view, run = np.nonzero(np.diff(edges))
    start, stop = edges[view, run], edges[view, run + 1]

    bundles = np.zeros(view.size, BUNDLE)
    bundles["count"], bundles["first"] = stop - start, view * cells + start
    bundles["top"] = top[view] - start[:, None] * bottom[view]
    bundles["bottom"] = bottom[view]
    middle = abs(_line(bundles, (bundles["count"] - 1) / 2))
    bundles["transposed"] = transposed = middle[:, 0] > middle[:, 1]
    for name in "top", "bottom":
        bundles[name][transposed] = bundles[name][transposed][:, [1, 0, 2]]
    return bundles


def _line(bundles: np.ndarray, ray: np.ndarray) -> np.ndarray:
    return bundles["top"] - ray[:, None] * bundles["bottom"]


def _spacing_and_density(
    bundles: np.ndarray, shape: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the widest gap of rays along a row, and the rays on a central pixel."""
    sizes = np.where(bundles["transposed"][:, None], shape[::-1], shape)
    tilt, level = bundles["bottom"][:, :2], bundles["bottom"][:, 2]
    central = abs(level + (tilt * (sizes - 1) / 2).sum(axis=1))
    farthest = central + (abs(tilt) * (sizes + 3) / 2).sum(axis=1)
    ends = abs(np.stack([bundles["top"], _line(bundles, bundles["count"] - 1)]))
    with np.errstate(divide="ignore"):
        density = ends[..., :2].sum(axis=2).max(axis=0) / central
    return farthest / ends[..., 1].min(axis=0), density


def _deal(bundles: np.ndarray, strides: np.ndarray) -> np.ndarray:
    """Split each bundle into ``stride`` ones, each with every ``stride``-th ray."""
    dealt, stride = bundles.repeat(strides), strides.repeat(strides)
    turn = np.arange(stride.size) - (np.cumsum(strides) - strides).repeat(strides)
    # Both are divided by the stride, which keeps a parallel beam's bottom at 1.
    dealt["top"] = _line(dealt, turn) / stride[:, None]
    dealt["count"] = (dealt["count"] - turn + stride - 1) // stride
    dealt["first"] += turn
    dealt["stride"] = stride
    return dealt
