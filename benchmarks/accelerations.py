"""Operator calls that each option needs to reach the discrepancy level.

A call is one projection or back projection of all views; a block of a sweep counts as
its share. The solver's set-up, such as the norm estimate, is included.
"""

import contextlib
from typing import Any, NamedTuple

import numpy as np
import odl
from _calls import Counted
from _operators import blur
from _shared import (
    Page,
    argument_parser,
    half_turn,
    heads,
    image_space,
    interleaved,
    noisy,
    relative_error,
    split,
)

import odl_ddirli as dd

MAX_UPDATES, PAIRS = 6000, 50  # A sweep updates once per block.
BOUNDS: dict[str, Any] = {"bounds": (0, None)}


class Outcome(NamedTuple):
    steps: int
    calls: float
    error: float
    excess: float  # The last residual over the discrepancy level.

    def calls_text(self) -> str:
        if self.excess <= 1:
            return f"{self.calls:.0f}"
        return f"ends at {self.excess:.2f} τδ"


def solve(
    op: Any, data: np.ndarray, std: float, truth: np.ndarray, **options: Any
) -> Outcome:
    calls: list[float] = []
    if isinstance(op, list):
        counted = [Counted(part, calls, part.range.size / data.size) for part in op]
        sweeps = MAX_UPDATES // len(op)
        problem: tuple = counted, op[0].domain.zero(), split(data, len(op)), sweeps
    else:
        problem = Counted(op, calls, 1), op.domain.zero(), data, MAX_UPDATES
    solver: Any = dd.ddirli if "learned" in options else dd.landweber
    result = solver(*problem, noise_std=std, **options)
    level = result.parameters["tau"] * result.parameters["noise_level"]
    error = relative_error(result.x.asarray(), truth)
    return Outcome(result.iterations, sum(calls), error, result.residuals[-1] / level)


def odl_conjugate_gradients(
    op: Any, data: np.ndarray, std: float, truth: np.ndarray
) -> Outcome:
    """Stop ODL's solver at our level. Watching its residual is not counted."""
    x, rhs, calls = op.domain.zero(), op.range.element(data), []
    told = dd.landweber(op, x, rhs, 0, noise_std=std).parameters
    level, excesses = told["tau"] * told["noise_level"], []

    def watch(x: Any) -> None:
        excesses.append((op(x) - rhs).norm() / level)
        if excesses[-1] <= 1:
            raise StopIteration

    with contextlib.suppress(StopIteration):
        counted = Counted(op, calls, 1)
        odl.solvers.conjugate_gradient_normal(counted, x, rhs, MAX_UPDATES, watch)
    error = relative_error(x.asarray(), truth)
    return Outcome(len(excesses), sum(calls), error, excesses[-1])


def compare_with_odl(page: Page, quick: bool, rng: np.random.Generator) -> None:
    size, views = (32, 30) if quick else (256, 180)
    space, angles = image_space(size), half_turn(views)
    fan = {"source_radius": 1.5 * size, "detector_radius": size}
    head = odl.phantom.shepp_logan(space, modified=True).asarray()
    matrix = odl.MatrixOperator(rng.standard_normal((3 * size, 2 * size)))

    def scan(angles: np.ndarray, **geometry: Any) -> Any:
        return dd.precompute(dd.ray_transform(space, angles, **geometry))

    problems = {
        f"parallel beam, {views} views": lambda: (scan(angles), head),
        f"fan beam, {views} views": lambda: (scan(2 * angles, **fan), head),
        f"120°, {views} views": lambda: (scan(angles * 2 / 3), head),
        f"parallel beam, {views // 6} views": lambda: (scan(angles[::6]), head),
        "Gaussian blur of 2 pixels": lambda: (blur(space), head),
        "random matrix": lambda: (matrix, rng.random(2 * size)),
    }
    rows = []
    for name, make in problems.items():
        op, truth = make()
        problem = op, *noisy(op(truth).asarray(), 0.01, rng), truth
        runs = [
            odl_conjugate_gradients(*problem),
            solve(*problem, omega="cg"),
            solve(*problem, momentum=True),
        ]
        rows.append([name, *(f"{r.calls_text()} / {r.error:.3f}" for r in runs)])
    header = ["operator", "ODL's conjugate gradients", "cg", "momentum"]
    page.table(f"Shepp–Logan on {size}², 1 % noise: calls / error", header, rows)


def main() -> None:
    args = argument_parser(__doc__).parse_args()
    page, rng = Page(args.output / "accelerations.md"), np.random.default_rng(args.seed)
    size, views = (32, 30) if args.quick else (128, 180)
    counts = [3] if args.quick else [4, 20, 60, 180]
    space, angles = image_space(size), half_turn(views)
    ray = dd.precompute(dd.ray_transform(space, angles))
    sweeps = {n: dd.precompute(interleaved(space, angles, n)) for n in counts}

    images = heads(size, PAIRS + 1, rng)
    truth, training = images[0], images[1:]
    sinograms = ray.apply_batch(training)
    learned = dd.learn_operator(training, sinograms, domain=space, range=ray.range)
    exact = ray(truth).asarray()

    cases: dict[str, tuple[Any, dict[str, Any]]] = {
        "plain": (ray, {}),
        "bounds": (ray, BOUNDS),
        "momentum": (ray, {"momentum": True}),
        "momentum, bounds": (ray, {"momentum": True, **BOUNDS}),
        "steepest": (ray, {"omega": "steepest"}),
        "steepest, bounds": (ray, {"omega": "steepest", **BOUNDS}),
        "cg": (ray, {"omega": "cg"}),
        "cg, bounds": (ray, {"omega": "cg", **BOUNDS}),
    }
    for count, blocks in sweeps.items():
        cases[f"Kaczmarz, {count} blocks"] = blocks, {}
        cases[f"Kaczmarz, {count} blocks, bounds"] = blocks, BOUNDS
    cases["DDIRLI"] = ray, {"learned": learned}
    cases["DDIRLI, bounds"] = ray, {"learned": learned, **BOUNDS}
    paper = {"learned": learned, "lam": dd.RelativeLambda()}
    cases["the paper's DDIRLI"] = ray, paper
    cases["the paper's DDIRLI, momentum"] = ray, paper | {"momentum": True}

    data, std = noisy(exact, 0.01, rng)
    runs = {name: solve(op, data, std, truth, **kw) for name, (op, kw) in cases.items()}
    page.table(
        f"{size}², {views} views, 1 % noise; DDIRLI has {PAIRS} other phantoms",
        ["option", "steps", "calls", "share of plain", "error"],
        [
            [
                name,
                run.steps,
                run.calls_text(),
                f"{run.calls / runs['plain'].calls:.2f}",
                f"{run.error:.3f}",
            ]
            for name, run in runs.items()
        ],
    )

    rows = []
    for share in [0.05] if args.quick else [0.002, 0.05, 0.2]:
        data, std = noisy(exact, share, rng)
        outcomes = [solve(ray, data, std, truth, momentum=True)]
        outcomes += [solve(blocks, data, std, truth) for blocks in sweeps.values()]
        cells = (f"{run.calls_text()} / {run.error:.3f}" for run in outcomes)
        rows.append([f"{100 * share:g} %", *cells])
    header = ["noise", "momentum", *(f"{count} blocks" for count in counts)]
    page.table("Other noise: calls / error", header, rows)
    compare_with_odl(page, args.quick, rng)


if __name__ == "__main__":
    main()
