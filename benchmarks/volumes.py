"""Stacks of slices, and training sets larger than memory.

stack     a loop over reconstruct, and reconstruct_many on threads and on Dask
memory    peak memory for 100 and 400 slices, from and to memory maps
learning  time and peak memory for 5,000 and 20,000 digit-sized pairs on disk
"""

import importlib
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
from odl_ddirli.core.running.threads import limit_threads


def stack(page: Page, quick: bool, seed: int) -> None:
    from dask.distributed import Client

    size, count = (16, 2) if quick else (128, 32)
    rng = np.random.default_rng(seed)
    ray = dd.precompute(dd.ray_transform(image_space(size), half_turn(120)))
    data, std = noisy(ray.apply_batch(heads(size, count, rng)), 0.01, rng)
    prior = dd.learn_prior(heads(size, 20 if quick else 100, rng), space=ray.domain)
    options = dict(prior=prior, noise_std=std, bounds=(0, None), progress=False)

    def loop() -> float:
        sample = data[::4]
        seconds = timed(lambda: [dd.reconstruct(ray, y, **options) for y in sample])[1]
        return seconds / len(sample)

    def many(stack: np.ndarray, executor: Any = None) -> float:
        run = timed(dd.reconstruct_many, ray, stack, executor=executor, **options)
        return run[1] / len(stack)

    half = data[: count // 2]
    many(half)  # Compiles the kernels.
    seconds = {"a loop over reconstruct": loop(), "reconstruct_many": many(data)}
    with limit_threads(1):
        seconds["the same on one thread"] = many(half)
    for workers in [1] if quick else [1, 2]:
        with Client(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
        ) as client:
            client.run(importlib.import_module, "odl_ddirli")
            name = f"Dask with {workers} × 1 thread"
            seconds[name] = many(data[: workers * len(half)], client)
    slowest = seconds["a loop over reconstruct"]
    once = len(pickle.dumps((ray, options)))
    each = data[0].nbytes + ray.domain.zero().asarray().nbytes
    page.table(
        f"{size}², 120 views, a prior; a Dask worker's set-up included, but not its "
        f"import. {once / 1e6:.1f} MB travel per worker, and with `out` "
        f"{each / 1e3:.0f} kB per slice",
        ["how", "seconds per slice", "speed-up"],
        [[how, f"{t:.2f}", f"{slowest / t:.1f}×"] for how, t in seconds.items()],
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
    size, counts = (16, [2]) if quick else (64, [100, 400])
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
    counts, ray = [20] if quick else [5_000, 20_000], scan(28)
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
    run_sections(__doc__, "volumes", [stack, memory, learning])
