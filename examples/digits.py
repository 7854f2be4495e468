"""Learn from MNIST digits, then reconstruct two digits from noisy sinograms.

The first is not among the training digits, and is seen from 60° only. The second is
the paper's test: a training digit, seen from all sides.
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
PRIOR_IMAGES = 4000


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
    """The first call chooses the weights; the second is timed."""
    options: dict[str, Any] = {"noise_std": noise_std, "bounds": (0, None)}
    seconds = timed(reconstruct, ray, data, prior, **options)[1]
    if prior is not None:
        print(f"Chose the prior's weights for this scan in {seconds:.0f} s\n")
    result, seconds = timed(reconstruct, ray, data, prior, **options)
    method = "No prior (TV)" if prior is None else "Learned prior"
    return Row(method, result.x, result.iterations, seconds)


def main() -> None:
    args = argument_parser(__doc__, digits=True).parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    digits = load_digits(args.mnist, args.seed, at_least=PAIRS + 1)
    training, unseen = digits[:-1][: PAIRS if args.quick else PRIOR_IMAGES], digits[-1]
    prior, seconds = timed(learn_prior, training, space=parallel_beam(28, 1).domain)
    print(f"Learned a prior from {len(training)} digits in {seconds:.0f} s")

    scans = [
        ("Unseen digit, 60°", unseen, 60, 0.03, [None, prior]),
        ("Training digit, 180°", training[0], 180, 0.5, [None]),
    ]
    rng, parts = np.random.default_rng(args.seed), []
    for title, truth, degrees, variance, priors in scans:
        ray, noise_std = parallel_beam(28, degrees), variance**0.5
        data = add_noise(ray(truth).asarray(), noise_std, rng)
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
