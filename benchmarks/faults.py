"""What faults of a detector cost `reconstruct`, with screening and without.

Each figure is the error of the image over the error from the same scan without the
fault. The data are simulated on a grid twice as fine as the reconstruction's.
"""

import warnings
from collections.abc import Callable

import numpy as np
import odl
from _shared import Page, run_sections

import odl_ddirli as dd

Fault = Callable[[np.ndarray, np.random.Generator], None]
NOISE = 0.02  # The largest sample is 2.
FAN = {"source_radius": 4.0, "detector_radius": 2.0}
SCANS = {
    "parallel, 120 views": (120, np.pi, {}),
    "fan, 180 views": (180, 2 * np.pi, FAN),
    "parallel, 24 views": (24, np.pi, {}),
    "parallel, 90° arc": (60, np.pi / 2, {}),
}


def inner_cells(data: np.ndarray, rng: np.random.Generator, count: int) -> np.ndarray:
    cells = data.shape[1]
    return rng.choice(np.arange(cells // 4, 3 * cells // 4), count, replace=False)


def clipped_sample(data: np.ndarray, rng: np.random.Generator) -> None:
    data[rng.integers(len(data)), inner_cells(data, rng, 1)] = -np.log(1e-9)


def zingers(data: np.ndarray, rng: np.random.Generator) -> None:
    hit = rng.random(data.shape) < 0.01
    data[hit] -= rng.uniform(0.2, 2, hit.sum())


def dead_cells(data: np.ndarray, rng: np.random.Generator) -> None:
    data[:, inner_cells(data, rng, 2)] = 0, 3


def adjacent_dead_cells(data: np.ndarray, rng: np.random.Generator) -> None:
    data[:, inner_cells(data, rng, 1) + np.arange(4)] = 0


def flickering_cell(data: np.ndarray, rng: np.random.Generator) -> None:
    data[:, inner_cells(data, rng, 1)] += rng.normal(0, 0.5, (len(data), 1))


def lost_views(data: np.ndarray, rng: np.random.Generator) -> None:
    data[rng.integers(len(data) - 1) + np.arange(2)] = 0


def strong_rings(data: np.ndarray, rng: np.random.Generator) -> None:
    data[:, inner_cells(data, rng, 4)] += 0.3, -0.2, 0.2, -0.3


def weak_rings(data: np.ndarray, rng: np.random.Generator) -> None:
    data += rng.normal(0, 3 * NOISE, data.shape[1])


FAULTS: dict[str, Fault] = {
    "one clipped sample": clipped_sample,
    "1 % zingers": zingers,
    "a dead and a stuck cell": dead_cells,
    "four adjacent dead cells": adjacent_dead_cells,
    "a flickering cell": flickering_cell,
    "two lost views": lost_views,
    "four cells off by 10 to 15 deviations": strong_rings,
    "all cells off by about 3 deviations": weak_rings,
}


def simulate(
    size: int, views: int, arc: float, beam: dict[str, float], rng: np.random.Generator
) -> tuple[odl.Operator, np.ndarray, np.ndarray]:
    """Return an operator, the true image and noisy data."""
    op, fine = (
        dd.ray_transform(
            odl.uniform_discr([-1, -1], [1, 1], (n, n), dtype="float32"),
            np.linspace(0, arc, views, endpoint=False),
            detector_cells=3 * size // 2,
            detector_width=4.5 if beam else 3,
            **beam,
        )
        for n in (size, 2 * size)
    )
    image = odl.phantom.shepp_logan(fine.domain, modified=True)
    exact = fine(image).asarray()
    truth = image.asarray().reshape(size, 2, size, 2).mean(axis=(1, 3))
    factor = 2 / exact.max()
    return op, factor * truth, factor * exact + rng.normal(0, NOISE, exact.shape)


def error(op: odl.Operator, data: np.ndarray, truth: np.ndarray, screen: bool) -> float:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dd.SolverWarning)
        result = dd.reconstruct(op, data, bounds=(0, None), screen=screen)
    return float(np.linalg.norm(result.x.asarray() - truth))


def faults(page: Page, quick: bool, seed: int) -> None:
    size, draws = (32, 1) if quick else (96, 2)
    scans = dict(list(SCANS.items())[: 1 if quick else None])
    cells: dict[str, list[str]] = {name: [] for name in ["none", *FAULTS]}
    for geometry in scans.values():
        rng = np.random.default_rng(seed)
        op, truth, sound = simulate(size, *geometry, rng)
        usual = error(op, sound, truth, screen=False)
        cells["none"].append(f"{error(op, sound, truth, screen=True) / usual:.2f}")
        for name, fault in FAULTS.items():
            errors = []
            for _ in range(draws):
                fault(data := sound.copy(), rng)
                errors.append([error(op, data, truth, s) for s in (True, False)])
            screened, unscreened = np.max(errors, axis=0) / usual
            cells[name].append(f"{screened:.2f} ({unscreened:.1f})")
    page.table(
        f"Error over that of the faultless scan at {size}², worst of {draws} "
        "(in brackets with screen=False)",
        ["fault", *scans],
        [[name, *row] for name, row in cells.items()],
    )


if __name__ == "__main__":
    run_sections(__doc__, "faults", [faults])
