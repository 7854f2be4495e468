"""Random objects, scans and faults. The data come from a grid three times as fine."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import odl
import scipy.ndimage
from _shared import ellipses, heads, image_space

import odl_ddirli as dd

FINER = 3
Random = np.random.Generator


def _radii(size: int, centre: Any = (0, 0)) -> np.ndarray:
    axis = np.linspace(-1, 1, size)
    return np.hypot(axis[:, None] - centre[0], axis - centre[1])


def _near_axis(size: int, rng: Random) -> np.ndarray:
    return _radii(size, rng.normal(0, 0.03, 2) * rng.integers(2))


def layers(size: int, rng: Random) -> np.ndarray:
    edges = np.cumsum(rng.uniform(0.04, 0.2, 25))
    values = np.append(rng.random(25) * (edges < 0.9), 0)
    return values[np.searchsorted(edges, _near_axis(size, rng))]


def capillary(size: int, rng: Random) -> np.ndarray:
    wall = abs(_near_axis(size, rng) - rng.uniform(0.6, 0.9)) < rng.uniform(0.01, 0.04)
    return wall + 0.2 * ellipses(size, 1, rng)[0] * (_radii(size) < 0.55)


def wires(size: int, rng: Random) -> np.ndarray:
    places = rng.uniform(-0.5, 0.5, (rng.integers(1, 9), 2))
    places[0] *= rng.choice([0, 0.05, 1])
    spots = sum(_radii(size, place) < rng.uniform(0.015, 0.04) for place in places)
    return spots + rng.uniform(0, 0.1) * (_radii(size, rng.normal(0, 0.03, 2)) < 0.8)


def plates(size: int, rng: Random) -> np.ndarray:
    image = np.zeros((size, size))
    for _ in range(rng.integers(1, 5)):
        first, last = np.sort(rng.integers(size // 5, 4 * size // 5, 2))
        at, image = rng.integers(size // 4, 3 * size // 4), image.T
        image[first : last + 9, at : at + rng.integers(2, size // 8)] += rng.random()
    return image


def _field(size: int, rng: Random, width: float) -> np.ndarray:
    field = scipy.ndimage.gaussian_filter(rng.normal(size=(size, size)), width * size)
    return field / field.std()


def foam(size: int, rng: Random) -> np.ndarray:
    solid = _field(size, rng, rng.uniform(0.015, 0.05)) > rng.uniform(-0.8, 0.3)
    return solid * (_radii(size) < rng.uniform(0.7, 0.92))


def cloud(size: int, rng: Random) -> np.ndarray:
    return np.exp(_field(size, rng, 0.07) / 2) * np.maximum(0.8 - _radii(size) ** 2, 0)


OBJECTS: dict[str, Callable[[int, Random], np.ndarray]] = {
    "head": lambda size, rng: heads(size, 1, rng)[0],
    "ellipses": lambda size, rng: ellipses(size, 1, rng)[0],
    **{draw.__name__: draw for draw in (layers, capillary, wires, plates, foam, cloud)},
}


class Scan(NamedTuple):
    name: str
    op: Any
    truth: np.ndarray
    data: np.ndarray  # Without noise, the largest sample is 2.
    std: float
    exact: np.ndarray
    options: dict[str, Any]
    gain: float  # The truth over the object as it was drawn.


def random_scan(rng: Random, sizes: tuple[int, ...] = (48, 64, 96)) -> Scan:
    size, kind = int(rng.choice(sizes)), str(rng.choice(list(OBJECTS)))
    name, arc, views = [
        ("half turn", np.pi, int(size * rng.uniform(1, 2))),
        ("full turn", 2 * np.pi, int(size * rng.uniform(1.5, 3))),
        ("fan", 2 * np.pi, int(size * rng.uniform(1.5, 3))),
        ("few views", np.pi, int(size * rng.uniform(0.3, 0.5))),
        ("limited arc", rng.uniform(1.5, 2.6), int(size * rng.uniform(0.7, 1.2))),
    ][rng.integers(5)]
    width = size * rng.uniform(1.1, 1.5)
    cells = int(width * rng.uniform(0.9, 1.3))
    beam = {"detector_width": width, "detector_offset": rng.uniform(-1.5, 1.5)}
    if name == "fan":
        beam |= {"source_radius": 2.0 * size, "detector_radius": 1.0 * size}
        beam["detector_width"] *= 1.5
    angles = rng.uniform(0, 1) * rng.integers(2) + np.arange(views) * arc / views
    space = image_space(size)
    fine = odl.uniform_discr(space.min_pt, space.max_pt, [FINER * size] * 2, "float32")
    op, sharp = (
        dd.precompute(dd.ray_transform(grid, angles, detector_cells=count, **beam))
        for grid, count in ((space, cells), (fine, FINER * cells))
    )
    image = OBJECTS[kind](FINER * size, rng).astype("float32")
    exact = sharp(image).asarray().reshape(views, cells, FINER).mean(axis=2)
    gain = 2 / float(exact.max())
    truth = gain * image.reshape(size, FINER, size, FINER).mean(axis=(1, 3))
    exact, std = gain * exact, float(np.exp(rng.uniform(-5.3, -3)))
    options = {
        "bounds": (0, None) if rng.random() < 0.75 else None,
        "noise_std": std if rng.random() < 0.3 else None,
    }
    data = rng.normal(exact, std)
    return Scan(f"{kind}, {name}", op, truth, data, std, exact, options, gain)


def _cells(scan: Scan, rng: Random, most: int) -> np.ndarray:
    cells = scan.data.shape[1]
    inner = np.arange(cells // 6, 5 * cells // 6)
    return rng.choice(inner, rng.integers(1, most + 1), replace=False)


def _views(scan: Scan, rng: Random, least: float, most: float) -> slice:
    count = max(1, int(len(scan.data) * rng.uniform(least, most)))
    first = rng.integers(len(scan.data) - count + 1)
    return slice(first, first + count)


def _sizes(rng: Random, least: float, most: float, count: int = 1) -> np.ndarray:
    return rng.choice([-1, 1], count) * rng.uniform(least, most, count)


def with_fault(scan: Scan, fault: str, rng: Random) -> np.ndarray:
    data, (views, cells) = scan.data.copy(), scan.data.shape
    match fault:
        case "zingers":
            hit = rng.random(data.shape) < np.exp(rng.uniform(-7, -4.5))
            data[hit] += _sizes(rng, 0.2, rng.choice([2, 20]), hit.sum())
        case "dead cells":
            dead = _cells(scan, rng, 2)[:, None] + np.arange(rng.integers(1, 3))
            noise = rng.normal(0, scan.std * rng.integers(2), data[:, dead].shape)
            data[:, dead] = rng.choice([0, 3, 8]) + noise
        case "uneven cells":
            uneven = _cells(scan, rng, 4)
            data[:, uneven] += _sizes(rng, 0.05, 0.4, len(uneven))
        case "all cells uneven":
            data += rng.normal(0, rng.uniform(0.5, 3) * scan.std, cells)
        case "a cell that fails for a while":
            part = _views(scan, rng, 0.1, 0.7), _cells(scan, rng, 1)
            data[part] = data[part] + _sizes(rng, 0.2, 1) if rng.integers(2) else 6
        case "a flickering cell":
            flicker = rng.normal(0, rng.uniform(0.1, 0.6), (views, 1))
            data[:, _cells(scan, rng, 1)] += flicker
        case "a nonlinear cell":
            cell = _cells(scan, rng, 1)
            data[:, cell] += _sizes(rng, 0.1, 0.4) * scan.exact[:, cell] ** 2
        case "bad views":
            run = _views(scan, rng, 0, 0.07)
            data[run] = data[run] + rng.uniform(0.3, 3) if rng.integers(2) else 0
        case "a drifting beam":
            time = np.linspace(0, 1, views)
            shapes = time, 1.0 * (time > rng.random()), rng.normal(0, 0.3, views)
            data += (_sizes(rng, 0.03, 0.25) * shapes[rng.integers(3)])[:, None]
        case "a wrong flat field":
            tilt = rng.integers(2) * rng.uniform(-1, 1) * np.linspace(-1, 1, cells)
            data += _sizes(rng, 0.03, 0.25) * (1 + tilt)
    return data


FAULTS = (
    "zingers",
    "dead cells",
    "uneven cells",
    "all cells uneven",
    "a cell that fails for a while",
    "a flickering cell",
    "a nonlinear cell",
    "bad views",
    "a drifting beam",
    "a wrong flat field",
)
