"""The error at each stopping rule's choice, over that of the best iterate.

The best iterate is found with the truth, within the same limit on the steps. Only the
discrepancy principle is told the noise's deviation. Every rule has its defaults.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import odl
import scipy.ndimage
from _shared import (
    Page,
    argument_parser,
    half_turn,
    heads,
    image_space,
    noisy,
    relative_error,
)

import odl_ddirli as dd

RULES = "discrepancy", "stagnation", "ncp", "hanke_raus"
NOISE = 0.01, 0.03, 0.1


class Blur(odl.Operator):
    """Convolution with a Gaussian of `width` cells, with zeros outside."""

    def __init__(self, space: Any, width: float) -> None:
        super().__init__(space, space, linear=True)
        self._width = width

    def _call(self, x: Any) -> np.ndarray:
        return scipy.ndimage.gaussian_filter(x.asarray(), self._width, mode="constant")

    @property
    def adjoint(self) -> "Blur":
        return self


class Trial(NamedTuple):
    problem: str
    noise: float
    best_step: int
    ratios: dict[str, float]
    chosen: dict[str, int]
    ran_out: dict[str, bool]


def operators(size: int) -> dict[str, Any]:
    space = image_space(size)

    def scan(angles: np.ndarray) -> Any:
        return dd.precompute(dd.ray_transform(space, angles))

    return {
        "CT, 60 views": scan(half_turn(60)),
        "CT, 12 views": scan(half_turn(12)),
        "CT, 90°": scan(half_turn(60)[:30]),
        "blur, 1-D": Blur(odl.uniform_discr(0, 1, 256), 5),
        "blur, 2-D": Blur(space, 1.5),
        "Schlieren": dd.schlieren_operator(scan(half_turn(30))),
    }


def draw_truth(shape: Sequence[int], smooth: bool, rng: np.random.Generator) -> Any:
    """Return a piecewise constant signal or head, or a smoothed one."""
    if len(shape) == 2:
        truth = heads(shape[0], 1, rng)[0]
    else:
        jumps = np.sort(rng.integers(0, shape[0], 8))
        truth = np.r_[0, rng.random(7), 0][np.searchsorted(jumps, range(shape[0]))]
    return scipy.ndimage.gaussian_filter(truth, shape[0] / 32 * smooth)


def run_trial(
    name: str,
    op: Any,
    truth: np.ndarray,
    noise: float,
    rng: np.random.Generator,
    niter: int,
    momentum: bool,
) -> Trial:
    data, std = noisy(op(truth).asarray(), noise, rng)
    start = (0.0 if op.is_linear else 0.01) * op.domain.one()

    def solve(**options: Any) -> dd.Result:
        return dd.landweber(op, start.copy(), data, niter, momentum=momentum, **options)

    def error(x: Any) -> float:
        return relative_error(x.asarray(), truth)

    errors = [error(start)]
    solve(callback=lambda x: errors.append(error(x)))
    results = {rule: solve(stop=rule) for rule in RULES[1:]}
    results["discrepancy"] = solve(noise_std=std)
    return Trial(
        name,
        noise,
        int(np.argmin(errors)),
        {rule: error(result.x) / min(errors) for rule, result in results.items()},
        {rule: result.selected_iteration for rule, result in results.items()},
        {rule: result.iterations == niter for rule, result in results.items()},
    )


def summary(rule: str, trials: Sequence[Trial]) -> list[str]:
    quantiles = np.percentile([trial.ratios[rule] for trial in trials], [50, 90, 100])
    worst = max(trials, key=lambda trial: trial.ratios[rule])
    return [
        rule,
        *(f"{value:.2f}" for value in quantiles),
        f"{worst.problem}, {100 * worst.noise:g} %: step {worst.chosen[rule]}, "
        f"best {worst.best_step}",
        str(sum(trial.ran_out[rule] for trial in trials)),
    ]


def breakdown(label: str, trials: Sequence[Trial]) -> list[str]:
    ratios = ([trial.ratios[rule] for trial in trials] for rule in RULES)
    return [label, *(f"{np.median(each):.2f} / {max(each):.2f}" for each in ratios)]


def main() -> None:
    args = argument_parser(__doc__).parse_args()
    page = Page(args.output / "stopping_rules.md")
    problems = operators(16 if args.quick else 48)
    levels, kinds = (NOISE[-1:], [False]) if args.quick else (NOISE, [False, True])

    for method, momentum, niter in [("Plain", False, 2000), ("Momentum", True, 300)]:
        niter = 30 if args.quick else niter
        rng, trials = np.random.default_rng(args.seed), []
        for name, noise, smooth in itertools.product(problems, levels, kinds):
            op = problems[name]
            truth = draw_truth(op.domain.shape, smooth, rng)
            trials.append(run_trial(name, op, truth, noise, rng, niter, momentum))
        at_limit = sum(trial.best_step == niter for trial in trials)
        page.table(
            f"{method}: {len(trials)} runs of up to {niter} steps; in {at_limit} the "
            "last iterate is the best",
            ["rule", "median", "90 %", "worst", "worst case", "runs to the limit"],
            [summary(rule, trials) for rule in RULES],
        )
        groups = {name: [t for t in trials if t.problem == name] for name in problems}
        for noise in levels:
            groups[f"{100 * noise:g} % noise"] = [t for t in trials if t.noise == noise]
        rows = itertools.starmap(breakdown, groups.items())
        page.table(f"{method}: median / worst", ["runs", *RULES], rows)


if __name__ == "__main__":
    main()
