"""Random 3-D scans: objects that fit the grid or not, on scanners of many kinds."""

from typing import Any, NamedTuple

import numpy as np
import odl

import odl_ddirli as dd

SCANS = "circle", "short scan", "offset panel", "helix", "tilted panel", "parallel"
OBJECTS = "inside", "inside", "long", "wide"
FAULTS = "none", "none", "dead cells", "zingers", "gain"


class Case(NamedTuple):
    scan: str
    object: str
    fault: str
    op: Any
    data: np.ndarray
    truth: np.ndarray

    def error(self, volume: Any) -> float:
        """Relative, within the cylinder that all views see."""
        x, y, z = self.op.domain.meshgrid
        seen = (np.hypot(x, y) < 0.95) & (abs(z) < 0.6)
        gaps = (np.asarray(volume) - self.truth)[seen]
        return float(np.linalg.norm(gaps) / np.linalg.norm(self.truth[seen]))


def _body(space: Any, radii: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return an ellipsoid with smaller ones in it, and a gentle shading."""

    def inside(centre: Any, radii: Any) -> np.ndarray:
        axes = zip(space.meshgrid, centre, radii, strict=True)
        return sum(((x - c) / r) ** 2 for x, c, r in axes) < 1

    waves = (np.cos(rng.uniform(1, 5) * x + rng.uniform(0, 6)) for x in space.meshgrid)
    values = 1 + rng.uniform(0, 0.15) * sum(waves)
    for _ in range(rng.integers(10, 60)):
        part = inside(rng.uniform(-0.8, 0.8, 3), rng.uniform(0.04, 0.3, 3))
        values[part] = rng.uniform(0, 2)
    return (values * inside(rng.normal(0, 0.02, 3), radii)).astype("float32")


def random_case(seed: int, size: int = 48) -> Case:
    """The data are simulated on a grid that is twice as fine, and larger."""
    rng = np.random.default_rng(seed)
    scan, kind, fault = (str(rng.choice(names)) for names in (SCANS, OBJECTS, FAULTS))
    views, radius = int(size * rng.choice([0.5, 1, 3])), rng.uniform(4, 8)
    arc = {"short scan": np.pi + 2 / radius, "helix": 6 * np.pi, "parallel": np.pi}
    beam = {"source_radius": radius, "detector_radius": radius / 2}
    options: dict[str, Any] = {} if scan == "parallel" else beam
    cell = 2 / size * (1.5 if options else 1) * rng.uniform(0.7, 1.3)
    width, height = np.array([2.2, 2.0]) * (1.5 if options else 1)
    if scan == "offset panel":
        options["detector_offset"], width = 0.2 * width, 0.6 * width
    if scan == "helix":
        options["pitch"], height, views = 0.7, height / 2, 2 * views
    if scan == "tilted panel":
        options["detector_tilt"] = rng.normal(0, 0.04)
    options |= {"detector_width": width, "detector_cells": round(width / cell)}
    options |= {"detector_height": height, "detector_rows": round(height / cell)}
    angles = np.arange(views) * arc.get(scan, 2 * np.pi) / views

    space = odl.uniform_discr([-1] * 3, [1] * 3, [size] * 3, dtype="float32")
    fine = odl.uniform_discr([-1.5] * 3, [1.5] * 3, [3 * size] * 3, dtype="float32")
    radii = rng.uniform(0.7, 0.92, 3)
    radii *= {"long": [1, 1, 5], "wide": [1.55, 1.2, 1]}.get(kind, 1)
    body = _body(fine, radii, rng)
    middle = body[*[slice(size // 2, size // 2 + 2 * size)] * 3]
    truth = middle.reshape(size, 2, size, 2, size, 2).mean(axis=(1, 3, 5))

    photons = 10 ** rng.uniform(2.7, 5.5)
    means = photons * np.exp(-dd.ray_transform(fine, angles, **options)(body).asarray())
    if fault == "gain":
        means *= rng.normal(1, 0.02, means.shape[1:])
    counts = rng.poisson(means).astype(float)
    if fault == "dead cells":
        counts[:, rng.random(counts.shape[1:]) < 0.003] = 0
    if fault == "zingers":
        counts[rng.random(counts.shape) < 0.001] += 3 * photons
    data = np.log(photons / np.maximum(counts, 0.5)).astype("float32")
    return Case(
        scan, kind, fault, dd.ray_transform(space, angles, **options), data, truth
    )
