"""Cone beams: projectors beside RTK's, and reconstructions beside mbirjax's.

A peer is run if it is installed (`itk-rtk`, `mbirjax`). The section `chest` needs
--data, a folder with chest_volumes.npz; docs/benchmarks.md describes it.
"""

import importlib.util
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import odl
import scipy.ndimage
from _random_volumes import FAULTS, OBJECTS, random_case
from _random_volumes import SCANS as SCANNERS
from _shared import (
    Page,
    in_fresh_process,
    peak_megabytes,
    relative_error,
    run_sections,
    timed,
    tomo,
)

import odl_ddirli as dd

# Views, and photons for each ray.
DOSES = {"sparse": (40, 100_000), "low dose": (200, 5_000)}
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


def _chest_scanner(shape: tuple[int, ...], views: int, cells: int) -> Any:
    corner = np.array([179.2, 179.2, 112])
    return dd.ray_transform(
        odl.uniform_discr(-corner, corner, shape, dtype="float32"),
        np.arange(views) * 2 * np.pi / views,
        source_radius=1000,
        detector_radius=500,
        detector_width=672,
        detector_cells=cells,
        detector_height=436.8,
        detector_rows=cells * 104 // 160,
    )


def _cpu_timed(function: Any, *arguments: Any, **options: Any) -> tuple[Any, float]:
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def _mbirjax(data: np.ndarray) -> tuple[np.ndarray, float]:
    """Its defaults, with positivity and the weights for transmission."""
    import mbirjax

    sinogram, angles = data.swapaxes(1, 2), np.arange(len(data)) * 2 * np.pi / len(data)
    distances = {"source_detector_dist": 1500, "source_iso_dist": 1000}
    model = mbirjax.ConeBeamModel(sinogram.shape, angles, **distances)
    model.set_params(delta_det_channel=4.2, delta_det_row=4.2)
    model.set_params(delta_voxel=2.8, recon_shape=(128, 128, 80))
    model.set_params(positivity_flag=True, verbose=0)
    weights = mbirjax.gen_weights(sinogram, "transmission")
    volume, seconds = _cpu_timed(lambda: np.array(model.recon(sinogram, weights)[0]))
    return volume.swapaxes(0, 1)[:, ::-1], seconds


def chest(page: Page, quick: bool, seed: int) -> None:
    """The second patient is scanned, and priors are learned from the other two."""
    if page.data is None:
        return
    with np.load(page.data / "chest_volumes.npz") as file:
        units = [file[f"subject_{number}"] for number in (2, 1, 3)]
    fine = 0.02 * np.maximum(np.array(units, "float32") / 1000 + 1, 0)
    truth, *earlier = fine.reshape(3, 128, 2, 128, 2, 80, 2).mean(axis=(2, 4, 6))
    space = _chest_scanner(truth.shape, 3, 160).domain
    slices = np.concatenate(earlier, axis=2).transpose(2, 0, 1)
    learned = {
        "prior from two volumes": _cpu_timed(dd.learn_prior, earlier, space=space),
        "prior from their slices": _cpu_timed(
            dd.learn_prior, slices, space=space.byaxis_in[:2]
        ),
    }
    rows = [
        [name, "learning", "", f"{own[1]:.0f}", "", ""] for name, own in learned.items()
    ]
    for dose, (views, photons) in DOSES.items():
        op, exact = (_chest_scanner(v.shape, views, 160) for v in (truth, fine[0]))
        means = photons * np.exp(-exact(fine[0]).asarray())
        counts = np.random.default_rng(seed).poisson(means)
        data = np.log(photons / np.maximum(counts, 0.5)).astype("float32")
        back = tomo.fbp_op(op, filter_type="Hann")
        runs, calls = {"FDK": _cpu_timed(lambda b, y: b(y).asarray(), back, data)}, {}
        if importlib.util.find_spec("mbirjax"):
            runs["mbirjax"] = in_fresh_process(_mbirjax, data)
        for name, (prior, _) in {"no prior": (None, 0), **learned}.items():
            result, seconds = _cpu_timed(
                dd.reconstruct, op, data, prior, bounds=(0, None)
            )
            runs[name], calls[name] = (
                (result.x.asarray(), seconds),
                result.parameters["calls"],
            )
        for name, (volume, seconds) in runs.items():
            decibels = 10 * np.log10(
                0.04**2 / np.mean((volume - truth)[..., 8:72] ** 2)
            )
            share = (
                f"1/{runs['mbirjax'][1] / seconds:.0f}"
                if name in calls and "mbirjax" in runs
                else ""
            )
            rows.append(
                [
                    name,
                    dose,
                    f"{decibels:.1f}",
                    f"{seconds:.0f}",
                    share,
                    calls.get(name, ""),
                ]
            )
        images = {name: space.element(volume) for name, (volume, _) in runs.items()}
        path = page.folder / f"cone_beam_{dose.replace(' ', '_')}.png"
        dd.plot_reconstructions(
            images, truth=space.element(truth), clim=(0, 0.035), columns=6, path=path
        )
    header = ["method", "scan", "dB", "CPU seconds", "over mbirjax's", "projections"]
    page.table("A chest of 128 × 128 × 80 voxels", header, rows)


def sweep(page: Page, quick: bool, seed: int) -> None:
    groups: dict[str, list] = {
        name: [] for name in ("all", *SCANNERS, *OBJECTS, *FAULTS)
    }
    for number in range(1 if quick else 60):
        case = random_case(1000 * seed + number, 16 if quick else 48)
        result = dd.reconstruct(case.op, case.data, bounds=(0, None))
        facts = result.parameters
        row = case.error(result.x.asarray()), facts["calls"], not facts["fits_data"]
        for name in "all", *case[:3]:
            groups[name].append(row)
    rows = []
    for name, own in groups.items():
        if own:
            errors, calls, unfitted = np.transpose(own)
            figures = f"{np.median(errors):.3f}", f"{errors.max():.3f}"
            rows.append(
                [
                    name,
                    len(own),
                    *figures,
                    f"{np.median(calls):.0f}",
                    int(sum(unfitted)),
                ]
            )
    header = ["cases", "number", "median error", "worst", "projections", "not fitted"]
    page.table("Random scans", header, rows)


def _simulate(size: int, views: int, seed: int, folder: Path) -> None:
    op = scanner(size, views)
    truth = 4 * odl.phantom.shepp_logan(op.domain, modified=True).asarray()
    data, rng = op(truth).asarray(), np.random.default_rng(seed)
    for view in data:
        view[...] = np.log(1e4 / rng.poisson(1e4 * np.exp(-view)))
    np.save(folder / "truth.npy", truth)
    np.save(folder / "data.npy", data)


def _solve(size: int, views: int, in_slabs: bool, folder: Path) -> list[str]:
    op, out = scanner(size, views), None
    data = np.load(folder / "data.npy", mmap_mode="r" if in_slabs else None)
    options: dict[str, Any] = {"bounds": (0, None)}
    if in_slabs:
        out = np.lib.format.open_memmap(
            folder / "out.npy", "w+", "float32", op.domain.shape
        )
        options |= {"out": out, "slab_slices": size // 4}
    result, seconds = timed(dd.reconstruct, op, data, **options)
    peak, volume = peak_megabytes(), result.x.asarray() if out is None else out
    return [
        f"{seconds:.0f}",
        str(result.parameters["calls"]),
        peak,
        f"{float(peak) * 1e6 / (data.nbytes + volume.nbytes):.1f}",
        f"{relative_error(volume, np.load(folder / 'truth.npy')):.4f}",
    ]


def _at_size(page: Page, size: int, views: int, seed: int, ways: list[bool]) -> None:
    with tempfile.TemporaryDirectory() as name:
        run = in_fresh_process if size > 16 else lambda f, *arguments: f(*arguments)
        run(_simulate, size, views, seed, Path(name))
        rows = [
            [
                "4 slabs" if in_slabs else "whole",
                *run(_solve, size, views, in_slabs, Path(name)),
            ]
            for in_slabs in ways
        ]
    header = [
        "solved",
        "seconds",
        "projections",
        "peak MB",
        "over volume and data",
        "error",
    ]
    page.table(f"{size}³ with {views} views", header, rows)


def memory(page: Page, quick: bool, seed: int) -> None:
    _at_size(page, *((16, 12) if quick else (256, 360)), seed, [False, True])


def large(page: Page, quick: bool, seed: int) -> None:
    if not quick:
        _at_size(page, 512, 360, seed, [False])


if __name__ == "__main__":
    sections = [projectors, sizes, chest, sweep, memory, large]
    run_sections(__doc__, "cone_beam", sections)
