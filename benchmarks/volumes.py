"""Stacks of slices, and training sets larger than memory.

stack     reconstruct_many against a loop over reconstruct
workers   a local Dask cluster of one worker against two
memory    peak memory for 100 and 1,000 slices, from and to memory maps
learning  time and peak memory for 15,000 and 60,000 digit-sized pairs on disk
"""

import pickle
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import scipy.ndimage
from _shared import (
    Page,
    half_turn,
    heads,
    image_space,
    in_fresh_process,
    noisy,
    peak_megabytes,
    run_sections,
    timed,
)

import odl_ddirli as dd

# The choice of weights is left out of all timings, so it is not made.
WEIGHTS = {
    "patch": 1.0,
    "mix": (0, 1, 0),
    "gaussian": 0.03,
    "momentum": 0.97,
    "finest": 0.03,
}


def volume(
    quick: bool, seed: int, count: int
) -> tuple[Any, np.ndarray, dict[str, Any]]:
    size, rng = 16 if quick else 128, np.random.default_rng(seed)
    ray = dd.ray_transform(image_space(size), np.deg2rad(np.arange(60)))
    stack, std = noisy(
        dd.precompute(ray).apply_batch(heads(size, count, rng)), 0.01, rng
    )
    prior = dd.learn_prior(heads(size, 20 if quick else 300, rng), space=ray.domain)
    return (
        ray,
        stack,
        dict(prior=prior, noise_std=std, bounds=(0, None), weights=WEIGHTS),
    )


def stack(page: Page, quick: bool, seed: int) -> None:
    ray, data, options = volume(quick, seed, 4 if quick else 64)
    ray, sample = dd.precompute(ray), data[::4]
    dd.reconstruct(ray, data[0], **options)
    dd.reconstruct_many(ray, data[:8], progress=False, **options)
    loop = timed(lambda: [dd.reconstruct(ray, y, **options) for y in sample])[1] / len(
        sample
    )
    many = timed(dd.reconstruct_many, ray, data, progress=False, **options)[1] / len(
        data
    )
    page.table(
        f"Seconds per slice, {len(data)} slices; the loop is timed on every fourth",
        ["loop over reconstruct", "reconstruct_many", "speed-up"],
        [[f"{loop:.2f}", f"{many:.2f}", f"{loop / many:.1f}×"]],
    )


def workers(page: Page, quick: bool, seed: int) -> None:
    from dask.distributed import Client

    ray, data, options = volume(quick, seed, 4 if quick else 32)
    seconds = []
    for count in [1] if quick else [1, 2]:
        with Client(
            n_workers=count,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
        ) as client:
            run = timed(
                dd.reconstruct_many,
                ray,
                data,
                executor=client,
                progress=False,
                **options,
            )
        seconds.append(run[1] / len(data))
    rows = [[n, f"{t:.2f}", f"{seconds[0] / t:.1f}×"] for n, t in enumerate(seconds, 1)]
    once = len(pickle.dumps((ray, options)))
    each = data[0].nbytes + len(pickle.dumps(run[0][0]))
    page.table(
        f"Dask, {len(data)} slices, the workers' set-up included. {once / 1e6:.1f} MB "
        f"travel per worker, and {each / 1e3:.0f} kB per slice",
        ["workers", "seconds per slice", "speed-up"],
        rows,
    )


def on_disk(path: Path, count: int, shape: tuple[int, ...]) -> np.memmap:
    return np.lib.format.open_memmap(path, "w+", "float32", (count, *shape))


def scan(size: int) -> Any:
    return dd.precompute(dd.ray_transform(image_space(size), half_turn(180)))


def solve_from_disk(folder: Path, size: int, count: int, std: float) -> list[object]:
    data = np.load(folder / "data.npy", mmap_mode="r")[:count]
    out = on_disk(folder / f"out{count}.npy", count, (size, size))
    dd.reconstruct_many(scan(size), data, noise_std=std, out=out, progress=False)
    return [count, f"{(data.nbytes + out.nbytes) / 1e6:.0f}", peak_megabytes()]


def memory(page: Page, quick: bool, seed: int) -> None:
    size, counts = (16, [8]) if quick else (64, [100, 1000])
    rng = np.random.default_rng(seed)
    data, std = noisy(scan(size).apply_batch(heads(size, counts[-1], rng)), 0.03, rng)
    with tempfile.TemporaryDirectory() as name:
        np.save(Path(name) / "data.npy", data)
        rows = [
            in_fresh_process(solve_from_disk, Path(name), size, n, std) for n in counts
        ]
    title = f"Memory in MB; {size}², 180 views, no prior"
    page.table(title, ["slices", "data and images", "peak"], rows)


def learn_from_disk(folder: Path, count: int, name: str) -> list[object]:
    images, data = (
        np.load(folder / f, mmap_mode="r")[:count] for f in ("u.npy", "y.npy")
    )
    ray = dd.ray_transform(image_space(28), half_turn(180))
    if name == "learn_prior":
        seconds = timed(dd.learn_prior, images, space=ray.domain)[1]
    else:
        seconds = timed(
            dd.learn_operator, images, data, domain=ray.domain, range=ray.range
        )[1]
    size = images.nbytes + data.nbytes * (name == "learn_operator")
    return [name, count, f"{size / 1e6:.0f}", f"{seconds:.1f}", peak_megabytes()]


def learning(page: Page, quick: bool, seed: int) -> None:
    counts, ray = [20] if quick else [15_000, 60_000], scan(28)
    rng = np.random.default_rng(seed)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        images = on_disk(folder / "u.npy", counts[-1], ray.domain.shape)
        data = on_disk(folder / "y.npy", counts[-1], ray.range.shape)
        for start in range(0, counts[-1], 1000):
            part = slice(start, start + 1000)
            # Random strokes, which unlike digits have full rank.
            field = scipy.ndimage.gaussian_filter(
                rng.standard_normal(images[part].shape), (0, 3, 3)
            )
            images[part] = np.clip(2 - 80 * abs(field), 0, 1)
            data[part] = ray.apply_batch(images[part])
        del images, data
        rows = [
            in_fresh_process(learn_from_disk, folder, count, learner)
            for learner in ("learn_operator", "learn_prior")
            for count in counts
        ]
    header = ["function", "images", "MB on disk", "seconds", "peak MB"]
    page.table("Learning from memory maps; 28², 180 views", header, rows)


if __name__ == "__main__":
    run_sections(__doc__, "volumes", [stack, workers, memory, learning])
