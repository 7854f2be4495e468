"""Speed and memory, against ODL's and ASTRA's solvers on ASTRA's CPU projector.

projector  a projection and a back projection, beside ASTRA and svmbir
set_up     the projector's set-up and memory
agreement  its rounding and ASTRA's, against double precision
limit      its share of the processor's peak
large      `reconstruct` on a large slice of counted photons, against ASTRA's FBP
steps      the time of one step, against ODL's and against its two projections
solve      the time to the discrepancy level at 1 % noise
batch      16 slices at once against one at a time
growth     time and peak memory by image size and by number of pairs
"""

import contextlib
import itertools
import time
import timeit
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import astra
import numpy as np
import odl
from _projector import agreement, limit, projector, set_up
from _shared import (
    Page,
    half_turn,
    heads,
    image_space,
    in_fresh_process,
    interleaved,
    noisy,
    peak_megabytes,
    relative_error,
    run_sections,
    split,
    timed,
    tomo,
)

import odl_ddirli as dd

PAIRS, BATCH, MAX_STEPS = 50, 16, 2000
PHOTONS, DEPTH = 10_000, 3.0  # On a ray in air, and the greatest line integral.


def best_time(function: Callable[[], Any], repeat: int = 3) -> float:
    return min(timeit.repeat(function, number=1, repeat=repeat))


def ms(seconds: float) -> str:
    return f"{1000 * seconds:.2f}"


class Scan:
    """One geometry, as ODL's plain operator and as the precomputed one."""

    def __init__(self, size: int, views: int, fan: bool = False, seed: int = 0) -> None:
        self.name = f"{'fan' if fan else 'parallel'} {size}², {views} views"
        self.space, self.rng = image_space(size), np.random.default_rng(seed)
        self.angles = np.linspace(0, np.pi / 2, views) if fan else half_turn(views)
        radii = {"source_radius": 4 * size, "detector_radius": 2 * size} if fan else {}
        ray = dd.ray_transform(self.space, self.angles, **radii)
        self.plain = tomo.RayTransform(
            self.space, ray.geometry, impl="astra_cpu", proj_space=ray.range
        )

    def build(self) -> tuple[Any, float]:
        """Return the precomputed operator and the seconds of its build."""
        return timed(dd.precompute, self.plain)

    def images(self, count: int) -> np.ndarray:
        return heads(self.space.shape[0], count, self.rng)

    @contextlib.contextmanager
    def astra_solver(self, name: str, data: np.ndarray) -> Iterator[Callable]:
        """Yield a function that takes n steps of ASTRA's own solver; parallel beam."""
        volume = astra.create_vol_geom(*self.space.shape)
        # ASTRA's [row, column] is ODL's [x, y] after a quarter turn.
        views = astra.create_proj_geom(
            "parallel", 1.0, data.shape[1], self.angles - np.pi / 2
        )
        kernel = astra.create_projector("linear", views, volume)
        sinogram = astra.data2d.create("-sino", views, data)
        image = astra.data2d.create("-vol", volume, 0)
        algorithm = astra.algorithm.create(
            {
                "type": name,
                "ProjectorId": kernel,
                "ProjectionDataId": sinogram,
                "ReconstructionDataId": image,
            }
        )

        def run(steps: int) -> np.ndarray:
            astra.algorithm.run(algorithm, steps)
            return astra.data2d.get(image)

        try:
            yield run
        finally:
            astra.algorithm.delete(algorithm)
            astra.data2d.delete([sinogram, image])
            astra.projector.delete(kernel)


def warm_up() -> None:
    """Compile or load the kernels, which happens once per installation or process."""
    for fan in False, True:
        scan = Scan(16, 16, fan)
        ray = scan.build()[0]
        for count in 1, BATCH, PAIRS:
            ray.adjoint.apply_batch(ray.apply_batch(scan.images(count)))


def learn(ray: Any, images: np.ndarray, power: int = 1) -> Any:
    data = ray.apply_batch(images) ** power
    return dd.learn_operator(images, data, domain=ray.domain, range=ray.range)


def time_per_step(
    solver: Any, op: Any, start: Any, data: Any, steps: int, **options: Any
) -> float:
    """The solver's own set-up is included, spread over the steps that it takes."""

    def run() -> float:
        result, seconds = timed(solver, op, start.copy(), data, steps, **options)
        return seconds / (steps if result is None else result.iterations)

    return min(run() for _ in range(3))


def step_and_projections(
    ray: Any, op: Any, start: Any, data: Any, steps: int, **options: Any
) -> np.ndarray:
    """Return seconds: two projections, a step after the first, and one with set-up."""
    image, sinogram = start.asarray()[None], data.asarray()[None]
    marks: list[float] = []

    def project() -> None:
        ray.apply_batch(image)
        ray.adjoint.apply_batch(sinogram)

    def mark(x: Any) -> None:
        marks.append(time.perf_counter())

    seconds = timed(dd.ddirli, op, start.copy(), data, steps, callback=mark, **options)[
        1
    ]
    both = timeit.timeit(project, number=len(marks)) / len(marks)
    return np.array([both, np.diff(marks).mean(), seconds / len(marks)])


def steps(page: Page, quick: bool, seed: int) -> None:
    cases = [(110, 180, False, 1), (110, 180, False, 2), (256, 180, False, 1)]
    cases = [*cases, (128, 181, True, 1)]
    many, few, repeats = 100, 5, 15
    if quick:
        cases, many, few, repeats = [(24, 20, False, 1), (24, 21, True, 2)], 5, 2, 1
    rows, peers = [], []
    for size, views, fan, power in cases:
        scan = Scan(size, views, fan, seed)
        ray, images = scan.build()[0], scan.images(PAIRS + 1)
        fast, plain, start = ray, scan.plain, 0.01 * scan.space.one()
        if power == 2:
            fast, plain = map(dd.schlieren_operator, (fast, plain))
        data = fast.range.element(noisy(fast(images[0]).asarray(), 0.01, scan.rng)[0])
        omega = float(dd.landweber(fast, start.copy(), data, 5).omegas.min())
        options = {"omega": omega, "learned": learn(ray, images[1:], power)}
        # Each run is set against projections timed right after it.
        run = partial(step_and_projections, ray, fast, start, data, many, **options)
        ours = np.array([run() for _ in range(repeats)])
        paper = np.array([run(lam=dd.RelativeLambda()) for _ in range(repeats)])
        ratios = [
            np.median(times[:, column] / times[:, 0])
            for times, column in ((ours, 1), (ours, 2), (paper, 1))
        ]
        odls = time_per_step(
            odl.solvers.landweber, plain, start, data, few, omega=omega
        )
        name = scan.name + (", Schlieren" if power == 2 else "")
        times = odls, *np.median(ours[:, :2], axis=0)
        rows.append([name, *map(ms, times), *(f"{ratio:.2f}" for ratio in ratios)])
        if power == 1 and not fan:
            solver = odl.solvers.conjugate_gradient_normal
            others = [time_per_step(solver, plain, start, data, few)]
            for algorithm in "SIRT", "CGLS":
                with scan.astra_solver(algorithm, data.asarray()) as run:
                    others.append(best_time(partial(run, few)) / few)
            peers.append([name, *map(ms, others)])
    header = ["scan", "ODL's Landweber", "two projections", "DDIRLI"]
    header += ["over the projections", "with set-up", "the paper's step"]
    page.table(f"One step, in ms; DDIRLI has {PAIRS} pairs", header, rows)
    header = ["scan", "ODL's conjugate gradients", "ASTRA's SIRT", "ASTRA's CGLS"]
    page.table("One step of the other peers, in ms", header, peers)


def sirt_iterates(ray: Any, data: np.ndarray) -> Iterator[np.ndarray]:
    """Yield what ASTRA's SIRT computes, on the fast operator."""
    rows, columns = (
        np.divide(1, sums, out=np.zeros_like(sums), where=sums > 1e-6 * sums.max())
        for sums in (op(op.domain.one()).asarray() for op in (ray, ray.adjoint))
    )
    x = np.zeros(ray.domain.shape, "float32")
    while True:
        x = x + columns * ray.adjoint(rows * (data - ray(x).asarray())).asarray()
        yield x


def solve(page: Page, quick: bool, seed: int) -> None:
    scan = Scan(*((24, 20) if quick else (256, 180)), seed=seed)
    (ray, build), images, space = scan.build(), scan.images(PAIRS + 1), scan.space
    truth, training = images[0], images[1:]
    data, std = noisy(ray(truth).asarray(), 0.01, scan.rng)
    rhs = ray.range.element(data)
    # The peers are timed for a known number of steps, with no residual to watch.
    plain = dd.landweber(ray, space.zero(), data, MAX_STEPS, noise_std=std)
    level = plain.parameters["tau"] * plain.parameters["noise_level"]
    omega, rows = float(plain.omegas.min()), []

    def excess(image: Any) -> float:
        return float((ray(image) - rhs).norm() / level)

    x = space.zero()
    baseline = timed(
        odl.solvers.landweber, scan.plain, x, rhs, plain.iterations, omega
    )[1]

    def add(
        name: str, steps: int, image: np.ndarray, seconds: float, total: float
    ) -> None:
        times = (f"{t:.2f} s, {baseline / t:.1f}×" for t in (seconds, total))
        quality = f"{excess(image):.3f}", f"{relative_error(image, truth):.3f}"
        rows.append([name, steps, *times, *quality])

    add("ODL's Landweber", plain.iterations, x.asarray(), baseline, baseline)

    conjugate, history = odl.solvers.conjugate_gradient_normal, []
    conjugate(ray, space.zero(), rhs, 100, callback=lambda x: history.append(excess(x)))
    count = next((k for k, size in enumerate(history, 1) if size <= 1), len(history))
    x = space.zero()
    seconds = timed(conjugate, scan.plain, x, rhs, count)[1]
    add("ODL's conjugate gradients", count, x.asarray(), seconds, seconds)
    with scan.astra_solver("CGLS", data) as run:
        image, seconds = timed(run, count)
    add("ASTRA's CGLS", count, image, seconds, seconds)

    sample = 20  # A whole run of SIRT would take as long as Landweber's.
    with scan.astra_solver("SIRT", data) as run:
        image, seconds = timed(run, sample)
    same = next(itertools.islice(sirt_iterates(ray, data), sample - 1, None))
    if relative_error(image, same) > 1e-2:
        raise RuntimeError("ASTRA's SIRT is not the iteration whose steps are counted")
    iterates = enumerate(sirt_iterates(ray, data), 1)
    count, image = next((k, x) for k, x in iterates if excess(x) <= 1 or k == MAX_STEPS)
    seconds *= count / sample
    add(f"ASTRA's SIRT, from {sample} timed steps", count, image, seconds, seconds)

    def ours(
        name: str, op: Any, rhs: Any, overhead: float, known: Any, **options: Any
    ) -> None:
        solver: Any = dd.ddirli if "learned" in options else dd.landweber
        run = partial(solver, op, rhs=rhs, niter=MAX_STEPS, noise_std=std, **options)
        total = overhead + timed(run, space.zero())[1]
        result, seconds = timed(run, space.zero(), omega=known)
        add(name, result.iterations, result.x.asarray(), seconds, total)

    learned, learning = timed(learn, ray, training)
    ours("momentum", ray, data, build, omega, momentum=True)
    ours("steepest", ray, data, build, "steepest", omega="steepest")
    overhead = build + learning
    ours("DDIRLI", ray, data, overhead, omega, learned=learned)
    for count in [4] if quick else [20, 60]:
        blocks, build = timed(
            lambda n: dd.precompute(interleaved(space, scan.angles, n)), count
        )
        parts = split(data, count)
        omegas = [
            float(dd.landweber(block, space.zero(), part, 1).omegas[0])
            for block, part in zip(blocks, parts, strict=True)
        ]
        ours(f"Kaczmarz, {count} blocks", blocks, parts, build, omegas)
    page.table(
        f"To the discrepancy level: {scan.name}, 1 % noise. Set-up is the build, the "
        "learning and the norm estimate; the peers are charged none",
        ["method", "steps", "without set-up", "with set-up", "residual / τδ", "error"],
        rows,
    )


def batch(page: Page, quick: bool, seed: int) -> None:
    def row(scan: Scan) -> list[str]:
        ray, images = scan.build()[0], scan.images(BATCH)

        def both_ways(stack: np.ndarray) -> np.ndarray:
            return ray.adjoint.apply_batch(ray.apply_batch(stack))

        alone = best_time(lambda: [both_ways(x[None]) for x in images], 10) / BATCH
        together = best_time(lambda: both_ways(images), 10) / BATCH
        return [scan.name, ms(alone), ms(together), f"{alone / together:.1f}×"]

    cases = [(24, 21, True)] if quick else [(128, 181, True), (128, 180, False)]
    page.table(
        "A projection and a back projection, in ms per slice",
        ["scan", "one at a time", f"batch of {BATCH}", "speed-up"],
        [row(Scan(*case, seed)) for case in cases],
    )


def large_slice(size: int, views: int, seed: int) -> list[list[object]]:
    """Return a row for each method; the data come from a grid twice as fine."""
    scan = Scan(size, views, seed=seed)
    ray, cells = dd.ray_transform(scan.space, scan.angles), scan.plain.range.shape[1]
    fine = heads(2 * size, 1, scan.rng)[0]
    grid = odl.uniform_discr(
        scan.space.min_pt, scan.space.max_pt, fine.shape, "float32"
    )
    camera = dd.ray_transform(
        grid, scan.angles, detector_cells=cells, detector_width=cells
    )
    exact = dd.precompute(camera)(fine).asarray()
    scale = DEPTH / float(exact.max())
    truth = scale * fine.reshape(size, 2, size, 2).mean(axis=(1, 3))
    counts = scan.rng.poisson(PHOTONS * np.exp(-scale * exact))
    data = dd.sinogram_from_counts(counts, PHOTONS)[0].astype("float32")

    def row(name: str, image: np.ndarray, seconds: float) -> list[object]:
        times = f"{seconds:.1f}", f"{seconds / fbp_time:.1f}"
        return [name, f"{relative_error(image, truth):.3f}", *times, peak_megabytes()]

    with scan.astra_solver("FBP", data) as run:
        image, fbp_time = timed(run, 1)
    rows = [row("ASTRA's FBP", image, fbp_time)]
    smooth, seconds = timed(tomo.fbp_op(ray, filter_type="Hann"), data)
    rows.append(row("ODL's FBP, Hann filter", smooth.asarray(), seconds))
    result, seconds = timed(dd.reconstruct, ray, data)
    return [*rows, row("`reconstruct`, no prior", result.x.asarray(), seconds)]


def large(page: Page, quick: bool, seed: int) -> None:
    size, views = (24, 20) if quick else (1024, 900)
    run = large_slice if quick else partial(in_fresh_process, large_slice)
    page.table(
        f"Parallel {size}², {views} views, {PHOTONS:,} photons a ray",
        ["method", "error", "seconds", "in ASTRA's FBPs", "peak so far, MB"],
        run(size, views, seed),
    )


def probe(size: int, views: int, pairs: int, seed: int) -> list[object]:
    """Run ODL's solver, then ours, and read this process's peak memory after each."""
    scan = Scan(size, views, seed=seed)
    start, data = scan.space.zero(), scan.plain(scan.images(1)[0])
    omega = 1 / (size * views * float(scan.plain.range.weighting.const))
    odls = timed(odl.solvers.landweber, scan.plain, start.copy(), data, 2, omega)[1] / 2
    odls_peak = peak_megabytes()
    warm_up()
    ray, build = scan.build()
    learned, learning = timed(learn, ray, scan.images(pairs))
    ours = time_per_step(dd.ddirli, ray, start, data, 20, omega=omega, learned=learned)
    times = map(ms, (build, learning, odls, ours))
    return [
        scan.name,
        pairs,
        *times,
        f"{odls / ours:.1f}×",
        odls_peak,
        peak_megabytes(),
    ]


def growth(page: Page, quick: bool, seed: int) -> None:
    cases = [(size, 180, 100) for size in (128, 256, 512)]
    cases += [(512, 360, 100), (128, 180, 300), (128, 180, 1000)]
    rows = [
        in_fresh_process(probe, *case, seed)
        for case in ([(24, 20, 10)] if quick else cases)
    ]
    header = ["scan", "pairs", "build", "learning", "ODL's step", "DDIRLI's step"]
    header += ["speed-up", "ODL's peak", "our peak"]
    page.table("Growth, each row in a fresh process; in ms and MB", header, rows)


if __name__ == "__main__":
    warm_up()
    sections = [projector, set_up, agreement, limit, large]
    run_sections(__doc__, "speed", [*sections, steps, solve, batch, growth])
