"""Operator calls that each option needs to reach the discrepancy level.

A call is one projection or back projection of all views; a block of a sweep counts as
its share. The solver's set-up, such as the norm estimate, is included.
"""

from typing import Any, NamedTuple

import numpy as np
import odl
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


class Counted(odl.Operator):
    """A linear operator that appends `share` to `calls` whenever it is applied."""

    def __init__(self, op: Any, calls: list[float], share: float) -> None:
        super().__init__(op.domain, op.range, linear=True)
        self._op, self._calls, self._share = op, calls, share

    def _call(self, x: Any, out: Any) -> None:
        self._calls.append(self._share)
        self._op(x, out=out)

    @property
    def adjoint(self) -> "Counted":
        return Counted(self._op.adjoint, self._calls, self._share)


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
    }
    for count, blocks in sweeps.items():
        cases[f"Kaczmarz, {count} blocks"] = blocks, {}
        cases[f"Kaczmarz, {count} blocks, bounds"] = blocks, BOUNDS
    cases["DDIRLI"] = ray, {"learned": learned}
    cases["DDIRLI, momentum"] = ray, {"learned": learned, "momentum": True}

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


if __name__ == "__main__":
    main()
