"""Learn from MNIST digits, then reconstruct two digits from noisy sinograms.

The first is not among the training digits, and is seen from 60° only. Of seven such
digits, it is the one with the learned prior's median error. The second is the paper's
test: a training digit, seen from all sides.
"""

from typing import Any, NamedTuple

import numpy as np
from _shared import (
    add_noise,
    argument_parser,
    fbp,
    load_digits,
    markdown_table,
    odl_landweber,
    on_plain_astra,
    parallel_beam,
    relative_error,
    timed,
)

from odl_ddirli import (
    Prior,
    ddirli,
    irli,
    learn_operator,
    learn_prior,
    plot_reconstructions,
    reconstruct,
)

PAIRS, MAX_STEPS = 50, 500
PRIOR_IMAGES, UNSEEN = 4000, 7

Scan = tuple[np.ndarray, np.ndarray]  # A digit, and its noisy sinogram.


class Row(NamedTuple):
    method: str
    image: Any
    steps: int | None
    seconds: float


class Part(NamedTuple):
    """One scan: a block of the table, and a row of the picture."""

    title: str
    truth: np.ndarray
    rows: list[Row]


def compare(
    ray: Any, data: np.ndarray, noise_std: float, training: np.ndarray, niter: int
) -> list[Row]:
    """Reconstruct by the paper's four methods. None of them is given a constant."""
    space, plain = ray.domain, on_plain_astra(ray)
    sinograms = ray.apply_batch(training)
    learned = learn_operator(training, sinograms, domain=space, range=ray.range)

    rows = []
    ours: list[tuple[str, Any, dict[str, Any]]] = [
        ("DDIRLI", ddirli, {"learned": learned}),
        ("IRLI", irli, {"reference": training}),
    ]
    for method, solver, term in ours:
        options = {"noise_std": noise_std, **term}
        solver(ray, space.zero(), data, 1, **options)  # Loads the kernels.
        result, seconds = timed(solver, ray, space.zero(), data, niter, **options)
        rows.append(Row(method, result.x, result.iterations, seconds))

    # ODL's solver gets IRLI's last step size, 1/‖R‖², and stops at the same level.
    omega = result.omegas[-1]
    level = result.parameters["tau"] * result.parameters["noise_level"]
    result, seconds = odl_landweber(
        plain, space.zero(), data, niter, omega, level=level, monitor=ray
    )
    rows.append(Row("ODL's Landweber", result.x, result.iterations, seconds))
    image, seconds = timed(fbp, plain, data)
    return [*rows, Row("FBP", image, None, seconds)]


def one_call(ray: Any, data: np.ndarray, noise_std: float, prior: Prior | None) -> Row:
    """A first call does the set-up for this scan; the second is timed."""
    options: dict[str, Any] = {"noise_std": noise_std, "bounds": (0, None)}
    reconstruct(ray, data, prior, **options)
    result, seconds = timed(reconstruct, ray, data, prior, **options)
    method = "No prior (TV)" if prior is None else "Learned prior"
    return Row(method, result.x, result.iterations, seconds)


def typical(ray: Any, scans: list[Scan], noise_std: float, prior: Prior) -> Scan:
    """Return the scan on which the prior has its median error."""
    errors = []
    for truth, data in scans:
        result = reconstruct(ray, data, prior, noise_std=noise_std, bounds=(0, None))
        errors.append(relative_error(result.x, truth))
    listed = ", ".join(f"{error:.3f}" for error in sorted(errors))
    print(f"Its errors on {len(scans)} unseen digits: {listed}. The median is shown.\n")
    return scans[np.argsort(errors)[len(scans) // 2]]


def main() -> None:
    args = argument_parser(__doc__, digits=True).parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    count = 3 if args.quick else UNSEEN
    digits = load_digits(args.mnist, args.seed, at_least=PAIRS + count)
    training = digits[:-count][: PAIRS if args.quick else PRIOR_IMAGES]
    prior, seconds = timed(learn_prior, training, space=parallel_beam(28, 1).domain)
    print(f"Learned a prior from {len(training)} digits in {seconds:.0f} s")

    settings = [
        ("Unseen digit, 60°", digits[-count:], 60, 0.03, [None, prior]),
        ("Training digit, 180°", training[:1], 180, 0.5, [None]),
    ]
    rng, parts = np.random.default_rng(args.seed), []
    for title, truths, degrees, variance, priors in settings:
        ray, noise_std = parallel_beam(28, degrees), variance**0.5
        scans = [(u, add_noise(ray(u).asarray(), noise_std, rng)) for u in truths]
        truth, data = typical(ray, scans, noise_std, prior) if scans[1:] else scans[0]
        niter = 10 if args.quick else MAX_STEPS
        rows = compare(ray, data, noise_std, training[:PAIRS], niter)[::-1]
        rows += [one_call(ray, data, noise_std, choice) for choice in priors]
        parts.append(Part(title, truth, rows))

    lines, panels = [], {}
    for title, truth, rows in parts:
        panels[title] = truth
        for method, image, steps, seconds in rows:
            error = f"{relative_error(image, truth):.3f}"
            count = "" if steps is None else steps
            lines.append([title, method, count, f"{1000 * seconds:.0f}", error])
            panels[f"{method}: {error}"] = image
    print(markdown_table(["scan", "method", "steps", "ms", "relative error"], lines))
    path = args.output / "digits.png"
    plot_reconstructions(panels, path=path, clim=(0, 1), columns=1 + len(parts[0].rows))
    print(f"\nWrote {path}")


if __name__ == "__main__":
    main()
