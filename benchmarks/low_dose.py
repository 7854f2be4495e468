"""Low-dose CT at full size, by LoDoPaB-CT's recipe, against its FBP and svmbir.

The data folder holds ct_chest.npz and lodopab_slice.npy; docs/benchmarks.md describes
them. With --quick it is not needed. svmbir is run if it is installed.
"""

import importlib.util
from pathlib import Path
from typing import Any

import numpy as np
import odl
import scipy.ndimage
from _shared import (
    Page,
    argument_parser,
    heads,
    in_fresh_process,
    peak_megabytes,
    timed,
    tomo,
)

import odl_ddirli as dd
from odl_ddirli.core.running.threads import thread_count

# The data set's field in metres, and the attenuation per metre that it calls 1.
HALF_WIDTH, ATTENUATION = 0.13, 81.35858
TRAINING_SUBJECTS = 48


def square(size: int) -> Any:
    corner = np.full(2, HALF_WIDTH)
    return odl.uniform_discr(-corner, corner, (size, size), dtype="float32")


def scanner(size: int, grid: int, views: slice = slice(None)) -> Any:
    """Return ODL's own transform on `grid`² pixels, for the scan of a `size`² slice."""
    scale = size / 362
    shape = {"num_angles": round(1000 * scale), "det_shape": round(513 * scale)}
    whole = tomo.parallel_beam_geometry(square(size), **shape)
    angles = odl.nonuniform_partition(whole.angles[views])
    geometry = tomo.Parallel2dGeometry(angles, whole.det_partition)
    return tomo.RayTransform(square(grid), geometry, impl="astra_cpu")


def measure(image: np.ndarray, photons: float, seed: int) -> np.ndarray:
    """Count photons behind a finer copy of the image, and return their logarithm."""
    size, zoom = len(image), round(len(image) * 1000 / 362) / len(image)
    fine = scipy.ndimage.zoom(image, zoom, order=1, mode="mirror", grid_mode=True)
    depth = ATTENUATION * dd.precompute(scanner(size, len(fine)))(fine).asarray()
    counts = np.random.default_rng(seed).poisson(photons * np.exp(-depth))
    return (np.log(photons / counts.clip(0.1)) / ATTENUATION).astype("float32")


def chests(folder: Path) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the training images and the test slices, in the data set's units."""
    with np.load(folder / "ct_chest.npz") as file:
        middles, subjects = file["hu"][:, 75:-75, 75:-75], file["subject"]
    images = ((20 + 0.01998 * middles.swapaxes(1, 2)) / ATTENUATION).clip(0, 1)
    images = np.ascontiguousarray(images, "float32")
    tests = {"LoDoPaB slice": np.load(folder / "lodopab_slice.npy").astype("float32")}
    tests |= {f"subject {n}": images[subjects == n][0] for n in (51, 53)}
    return images[subjects < TRAINING_SUBJECTS], tests


def by_fbp(op: Any, data: np.ndarray) -> np.ndarray:
    return tomo.fbp_op(op, filter_type="Hann", frequency_scaling=0.641)(data).asarray()


def by_svmbir(op: Any, data: np.ndarray) -> np.ndarray:
    import svmbir

    size, pixel = op.domain.shape[0], op.domain.cell_sides[0]
    image = svmbir.recon(
        ATTENUATION * data[:, None],
        -op.geometry.angles,
        num_rows=size,
        num_cols=size,
        delta_pixel=1.0,
        delta_channel=op.geometry.det_partition.cell_sides[0] / pixel,
        roi_radius=size,
        weight_type="transmission",
        num_threads=thread_count(),
        verbose=0,
    )
    return image[0] / (ATTENUATION * pixel)


def by_us(op: Any, data: np.ndarray, prior: dd.Prior | None = None) -> np.ndarray:
    return dd.reconstruct(op, data, prior, bounds=(0, None)).x.asarray()


def psnr(image: np.ndarray, truth: np.ndarray) -> float:
    return float(20 * np.log10(np.ptp(truth) / np.sqrt(np.mean((image - truth) ** 2))))


def cost_of(method: str, scans: list[np.ndarray], size: int, path: Path) -> list[str]:
    """Return the seconds of a process's first slice and a later one, and its peak."""
    op = scanner(size, size)
    solve = {"FBP": by_fbp, "svmbir": by_svmbir}.get(method, by_us)
    extra = [dd.load(path)] if method == "ours" else []
    seconds = [timed(solve, op, data, *extra)[1] for data in scans]
    return [
        method,
        f"{seconds[0]:.1f}",
        f"{np.mean(seconds[1:]):.1f}",
        peak_megabytes(),
    ]


def learn(images: np.ndarray, path: Path) -> list[str]:
    prior, seconds = timed(dd.learn_prior, images, space=square(images.shape[1]))
    dd.save(prior, path)
    return [
        f"learning from {len(images)} slices",
        f"{seconds:.1f}",
        "",
        peak_megabytes(),
    ]


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("data", type=Path, nargs="?", help="the data folder")
    parser.add_argument("--photons", type=float, default=4096, help="for each ray")
    args = parser.parse_args()
    if args.quick:
        images = 0.5 * heads(24, 12, np.random.default_rng(args.seed))
        training, tests = images[2:], {"first": images[0], "second": images[1]}
    elif args.data and args.data.is_dir():
        training, tests = chests(args.data)
    else:
        parser.error("name the data folder, or use --quick")
    page, size = Page(args.output / "low_dose.md"), training.shape[1]
    apart = (lambda job, *inputs: job(*inputs)) if args.quick else in_fresh_process
    path = page.folder / "low_dose_prior.npz"
    costs = [apart(learn, training, path)]
    prior = dd.load(path)
    methods = {
        "FBP": by_fbp,
        "svmbir": by_svmbir,
        "ours, no prior": by_us,
        "ours": lambda op, data: by_us(op, data, prior),
    }
    if args.quick or not importlib.util.find_spec("svmbir"):
        del methods["svmbir"]

    scans = {name: measure(x, args.photons, args.seed) for name, x in tests.items()}
    cases = [(name, name, slice(None)) for name in tests]
    first = cases[0][0]
    tenth = len(scans[first]) // 10
    cases.append((f"{first}, 144°", first, slice(tenth, -tenth)))
    rows = []
    for label, name, views in cases:
        op, data, truth = scanner(size, size, views), scans[name][views], tests[name]
        # svmbir would need minutes of set-up again for the other geometry.
        chosen = [m for m in methods if m != "svmbir" or label == name]
        images = {method: methods[method](op, data) for method in chosen}
        scores = (
            f"{psnr(images[m], truth):.2f}" if m in images else "" for m in methods
        )
        rows.append([label, *scores])
        print(*rows[-1], sep=" | ", flush=True)
        picture = page.folder / f"low_dose_{len(rows)}.png"
        dd.plot_reconstructions(images, truth=truth, title=label, path=picture)
    page.table("PSNR in dB", ["slice", *methods], rows)

    costs += [apart(cost_of, m, list(scans.values()), size, path) for m in methods]
    header = ["method", "first, seconds", "later, seconds", "peak, MB"]
    page.table("Each in a fresh process, with caches on disk filled", header, costs)


if __name__ == "__main__":
    main()
