"""Learn from MNIST digits, then reconstruct other digits from noisy sinograms.

`ddirli` and `landweber` get the same projector, data and noise level. The table has the
means over the unseen digits. Each row of the picture has the digit with the median
gain for its scan.
"""

from typing import Any

import numpy as np
import odl
from _shared import (
    add_noise,
    argument_parser,
    fbp,
    load_digits,
    markdown_table,
    on_plain_astra,
    relative_error,
)

import odl_ddirli as dd

PAIRS, UNSEEN, MAX_STEPS = 150, 11, 500
# The views in degrees, and the variance of the noise.
SCANS = {
    "60° only": (np.arange(60), 0.03),
    "8 views": (np.arange(8) * 22.5, 0.03),
    "180°, more noise": (np.arange(180), 0.5),
}


def solve(solver: Any, ray: Any, scans: list, **options: Any) -> list[dd.Result]:
    return [
        solver(ray, ray.domain.zero(), data, MAX_STEPS, **options) for _, data in scans
    ]


def main() -> None:
    args = argument_parser(__doc__, digits=True).parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    count = 3 if args.quick else UNSEEN
    digits = load_digits(args.mnist, args.seed, at_least=50 + count)
    training, unseen = digits[:-count][:PAIRS], digits[-count:]
    space = odl.uniform_discr([-14, -14], [14, 14], (28, 28), dtype="float32")
    rng, lines, panels = np.random.default_rng(args.seed), [], {}

    for title, (degrees, variance) in SCANS.items():
        ray, std = (
            dd.precompute(dd.ray_transform(space, np.deg2rad(degrees))),
            variance**0.5,
        )
        sinograms = ray.apply_batch(training)
        learned = dd.learn_operator(training, sinograms, domain=space, range=ray.range)
        scans = [(u, add_noise(ray(u).asarray(), std, rng)) for u in unseen]
        plain = solve(dd.landweber, ray, scans, noise_std=std, momentum=True)
        ours = solve(dd.ddirli, ray, scans, noise_std=std, learned=learned)

        errors = np.array(
            [
                list(map(relative_error, (r.x for r in runs), unseen))
                for runs in (plain, ours)
            ]
        )
        steps = [np.mean([r.iterations for r in runs]) for runs in (plain, ours)]
        means = errors.mean(axis=1)
        cells = (f"{e:.3f} in {k:.0f} steps" for e, k in zip(means, steps, strict=True))
        lines.append([title, *cells, f"{means[1] / means[0]:.2f}"])

        typical = np.argsort(errors[1] / errors[0])[count // 2]
        truth, data = scans[typical]
        panels[f"Unseen digit, {title}"] = truth
        images = {
            "FBP": fbp(on_plain_astra(ray), data),
            "Landweber": plain[typical].x,
            "DDIRLI": ours[typical].x,
        }
        for method, image in images.items():
            label = f"{method}: {relative_error(image, truth):.3f}"
            # Spaces keep two rows' labels apart, should their figures agree.
            panels[label + " " * len(lines)] = image

    print(f"Relative errors on {count} unseen digits, with {len(training)} pairs:\n")
    print(markdown_table(["scan", "Landweber", "DDIRLI", "ratio"], lines))
    path = args.output / "digits.png"
    dd.plot_reconstructions(panels, path=path, clim=(0, 1), columns=4)
    print(f"\nWrote {path}")


if __name__ == "__main__":
    main()
