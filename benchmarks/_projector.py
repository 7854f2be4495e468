"""The sections of speed.py that measure the projector alone."""

import importlib.util
import math
import tempfile
import time
import timeit
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np
from _shared import (
    Page,
    half_turn,
    heads,
    image_space,
    in_fresh_process,
    relative_error,
    timed,
)

import odl_ddirli as dd
from odl_ddirli.core.running.threads import limit_threads, thread_count
from odl_ddirli.projectors.kernels import simd

SVMBIR_PATIENCE = 300  # Seconds that its set-up may be expected to take.
# Vector instructions for a vector of pixels in one view, in the AVX-512 assembly of
# the two inner loops, by whether the beam is a fan.
INSTRUCTIONS = {False: (12, 19), True: (17, 31)}


def make_ray(size: int, views: int, fan: bool, seed: int) -> Any:
    """Return a transform on ASTRA; a fan has uneven angles and an offset detector."""
    if not fan:
        return dd.ray_transform(image_space(size), half_turn(views))
    jitter = np.random.default_rng(seed).uniform(0, np.pi / views, views)
    return dd.ray_transform(
        image_space(size),
        2 * half_turn(views) + jitter,
        detector_offset=3.3,
        source_radius=3 * size,
        detector_radius=size,
    )


def name_of(size: int, views: int, fan: bool) -> str:
    return f"{'fan' if fan else 'parallel'} {size}², {views} views"


def both_ways(ray: Any, image: np.ndarray) -> None:
    ray.adjoint(ray(image))


def svmbir_times(ray: Any, image: np.ndarray) -> tuple[float, float]:
    """Return the seconds of its set-up, and of a projection and a back projection."""
    import svmbir

    size, geometry = len(image), ray.geometry
    options = {"roi_radius": size, "num_threads": thread_count(), "verbose": 0}
    options["delta_channel"] = float(geometry.det_partition.cell_sides[0])
    if ray.scan.is_fan:
        distance = geometry.src_radius + geometry.det_radius
        options["geometry"], options["dist_source_detector"] = "fan-flat", distance
        options["magnification"] = distance / geometry.src_radius

    def run(folder: str) -> None:
        common = options | {"svmbir_lib_path": folder, "delta_pixel": 1.0}
        cells = ray.range.shape[1]
        data = svmbir.project(image[None], geometry.angles, cells, **common)
        svmbir.backproject(data, geometry.angles, size, size, **common)

    with tempfile.TemporaryDirectory() as folder:
        first, *later = timeit.repeat(partial(run, folder), number=1, repeat=3)
    return first - min(later), min(later)


def projector(page: Page, quick: bool, seed: int) -> None:
    cases = [(256, 180, False), (256, 180, True), (1024, 900, False)]
    cases += [(1024, 900, True), (2048, 900, False)]
    has_svmbir = not quick and importlib.util.find_spec("svmbir")
    rows, svmbir_rate = [], 0.0
    for size, views, fan in [(24, 20, False), (24, 20, True)] if quick else cases:
        plain = make_ray(size, views, fan, seed)
        image = heads(size, 1, np.random.default_rng(seed))[0]
        run = partial(both_ways, dd.precompute(plain), image)
        ours = min(timeit.repeat(run, number=1, repeat=5))
        run = partial(both_ways, plain, image)
        astras = min(timeit.repeat(run, number=1, repeat=3 if size < 1000 else 1))
        peer = "set-up too slow" if has_svmbir else "not run"
        if has_svmbir and svmbir_rate * size**2 * views < SVMBIR_PATIENCE:
            set_up, seconds = svmbir_times(plain, image)
            svmbir_rate = set_up / (size**2 * views)
            peer = f"{seconds:.3g}, after {set_up:.0f} of set-up"
        times = f"{astras:.3g}", peer, f"{ours:.3g}", f"{astras / ours:.0f}×"
        rows.append([name_of(size, views, fan), *times])
    page.table(
        f"A projection and a back projection, in seconds (threads: {thread_count()}; "
        "ASTRA uses one)",
        ["scan", "ASTRA", "svmbir", "`precompute`", "speed-up over ASTRA"],
        rows,
    )


def set_up_row(size: int, views: int, fan: bool, seed: int) -> list[str]:
    plain, small = make_ray(size, views, fan, seed), make_ray(16, 16, fan, seed)
    first = timed(dd.precompute, plain)[1]
    small = dd.precompute(small)
    for count in 1, 8:  # Loads the kernels, whose memory is not the projector's.
        small.adjoint.apply_batch(small.apply_batch(np.ones((count, 16, 16))))
    later, peaks = timed(dd.precompute, plain)[1], []
    for count in 1, 8:
        images = np.ones((count, plain.domain.size), "float32")
        data = np.empty((count, plain.range.size), "float32")
        tracemalloc.start()
        ray = dd.precompute(plain)
        ray.apply_rows(images, data)
        ray.adjoint.apply_rows(data, images)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    megabytes = (f"{count / 1e6:.0f}" for count in (ray.nbytes, *peaks))
    return [name_of(size, views, fan), f"{first:.2f}", f"{later:.3f}", *megabytes]


def set_up(page: Page, quick: bool, seed: int) -> None:
    if quick:
        rows = [set_up_row(24, 20, True, seed)]
    else:
        cases = [(1024, 900, False), (1024, 900, True), (2048, 900, False)]
        rows = [in_fresh_process(set_up_row, *case, seed) for case in cases]
    header = ["scan", "first in a process", "later", "tables", "peak", "peak, 8 slices"]
    page.table("Set-up in seconds, and memory beside the slices in MB", header, rows)


def exact_view(scan: Any, view: int, image: np.ndarray) -> np.ndarray:
    """Return one view in double precision, for unit pixels around the origin."""
    beam, centre, cell = scan.vectors()[view]
    cells, size = scan.sinogram_shape[1], len(image)
    ends = centre + np.outer(np.arange(cells) - (cells - 1) / 2, cell)
    rays = beam - ends if scan.is_fan else np.tile(beam, (cells, 1))
    rows, values = np.arange(size), []
    upright = np.pad(image.astype(float), 1)
    for end, ray in zip(ends * (1, -1) + (size - 1) / 2, rays * (1, -1), strict=True):
        steep = abs(ray[0]) < abs(ray[1])
        (x, y), (dx, dy) = (end, ray) if steep else (end[::-1], ray[::-1])
        pixels = (upright if steep else upright.T)[1:-1]
        position = x + (rows - y) * dx / dy
        left = np.floor(position).astype(int)
        right_share = position - left
        if scan.is_fan:
            right_share = np.clip((right_share - 0.5) * abs(dy / dx) + 0.5, 0, 1)
        a, b = (pixels[rows, np.clip(left + n, 0, size + 1)] for n in (1, 2))
        values.append((a + right_share * (b - a)).sum() * math.hypot(1, dx / dy))
    return np.array(values)


def agreement(page: Page, quick: bool, seed: int) -> None:
    rng, views, rows = np.random.default_rng(seed), 3 if quick else 23, []
    for size in [24] if quick else [128, 1024, 2048]:
        for fan in False, True:
            plain = make_ray(size, views, fan, seed)
            row = [name_of(size, views, fan)]
            for image in heads(size, 1, rng)[0], rng.standard_normal((size, size)):
                exact = np.array(
                    [exact_view(plain.scan, n, image) for n in range(views)]
                )
                astras, ours = (
                    op(image).asarray() for op in (plain, dd.precompute(plain))
                )
                pairs = (ours, astras), (astras, exact), (ours, exact)
                row.append(" / ".join(f"{relative_error(*pair):.0e}" for pair in pairs))
            rows.append(row)
    page.table(
        "Relative difference of projections: ours from ASTRA's / ASTRA's from exact / "
        "ours from exact",
        ["scan", "a phantom", "white noise"],
        rows,
    )


@simd.intrinsic
def _twelve_instructions(typing: Any, values: Any, passes: Any) -> tuple:
    """Repeat six multiply-adds and six additions that do not wait for each other."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        emit = simd.Emitter(builder, simd.lane_count(4))
        data = context.make_array(values)(context, builder, args[0]).data
        places = [emit.at(data, n * emit.lanes) for n in range(13)]
        *chains, step = (simd.Variable(emit.load(place)) for place in places)
        with emit.loop(args[1]):
            for product, total in zip(chains[::2], chains[1::2], strict=True):
                product.set(step.get().times_plus(step.get(), product.get()))
                total.set(total.get() + step.get())
        for chain, place in zip(chains, places, strict=False):
            chain.get().store(place)

    return numba.void(values, passes), generate


def thread_seconds(function: Callable[[], Any], repeat: int) -> float:
    return min(timeit.repeat(function, timer=time.thread_time, number=1, repeat=repeat))


def limit(page: Page, quick: bool, seed: int) -> None:
    lanes, passes, rows = simd.lane_count(4), 10**6, []
    spin = numba.njit(lambda values: _twelve_instructions(values, passes))
    ones = np.ones(13 * lanes, "float32")
    peak = 12 * passes / thread_seconds(partial(spin, ones), 20)
    cases = [(256, 180, False), (1024, 900, False), (1024, 900, True)]
    for size, views, fan in [(24, 20, False)] if quick else cases:
        ray, row = dd.precompute(make_ray(size, views, fan, seed)), []
        for op, count in zip((ray, ray.adjoint), INSTRUCTIONS[fan], strict=True):
            with limit_threads(1):
                seconds = thread_seconds(partial(op, op.domain.one()), 5)
            rate = size**2 * views / seconds
            row.append(f"{rate / 1e9:.1f}, {rate / lanes * count / peak:.0%}")
        rows.append([name_of(size, views, fan), *row])
    page.table(
        "Billions of pixels times views a second on one core, and the share of its "
        f"peak of {peak / 1e9:.1f} billion instructions on {lanes} numbers",
        ["scan", "projection", "back projection"],
        rows,
    )
