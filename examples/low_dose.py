"""Low-dose CT: photons are counted behind an unseen slice, and nothing is tuned.

    python examples/low_dose.py                  # Simulated body slices.
    python examples/low_dose.py --images FOLDER  # Your CT slices, in Hounsfield units.

The last image is scanned, and the prior is learned from all the others. So that it
is truly unseen, it should be of another patient.
"""

from pathlib import Path

import numpy as np
import odl
from _shared import argument_parser, timed, tomo

import odl_ddirli as dd

WATER = 0.02  # Attenuation per millimetre.


def body(space: odl.DiscretizedSpace, rng: np.random.Generator) -> np.ndarray:
    """Return a trunk with lungs, vessels, a spine and ribs."""
    x, y = (axis / space.max_pt[0] for axis in space.meshgrid)
    plane, image = x + 1j * y, np.zeros(space.shape, "float32")

    def paint(
        value: float, centre: complex, wide: float, high: float, turn=0.0
    ) -> None:
        local = (plane - centre) * np.exp(-1j * turn)
        depth = (1 - np.hypot(local.real / wide, local.imag / high)) * min(wide, high)
        image[...] += np.clip(depth * len(image) / 2 + 0.5, 0, 1) * (value - image)

    wide, high = rng.uniform(0.8, 0.92), rng.uniform(0.58, 0.7)
    paint(0.9, 0, wide, high)
    paint(1.05, 0, 0.9 * wide, 0.88 * high)
    for side in -1, 1:
        centre = side * 0.42 * wide
        paint(0.2, centre, 0.3 * wide, 0.62 * high, side * rng.uniform(0, 0.3))
        for _ in range(10):
            spot = centre + complex(*rng.normal(0, (0.09, 0.16)))
            paint(1.0, spot, *rng.uniform(0.008, (0.05, 0.02)), rng.uniform(0, np.pi))
    paint(1.15, complex(*rng.normal((0.06, 0.12), 0.03)), 0.2, 0.17, rng.uniform(0, 1))
    paint(1.7, -0.55j * high, 0.1, 0.1)
    for angle in np.linspace(0, 2 * np.pi, 12, endpoint=False) + rng.uniform(0, 1):
        rim = 0.82 * complex(wide * np.cos(angle), high * np.sin(angle))
        paint(1.8, rim, 0.02, 0.05, angle)
    return WATER * image


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--images", type=Path, help="anything that load_images reads")
    parser.add_argument(
        "--key", help="the array or series to read, if there are several"
    )
    parser.add_argument("--photons", type=float, default=4000, help="for each ray")
    args = parser.parse_args()
    size, rng = 32 if args.quick else 256, np.random.default_rng(args.seed)
    space = odl.uniform_discr([-150] * 2, [150] * 2, (size, size), dtype="float32")
    if args.images:
        images = dd.load_images(args.images, key=args.key, mu_water=WATER, space=space)
    else:
        images = np.array([body(space, rng) for _ in range(11 if args.quick else 41)])
    *earlier, truth = images

    op = dd.ray_transform(space, np.linspace(0, np.pi, 2 * size, endpoint=False))
    counts = rng.poisson(args.photons * np.exp(-op(truth).asarray()))
    sinogram, _ = dd.sinogram_from_counts(counts, flat=args.photons)
    prior = dd.learn_prior(earlier, space=space, seed=args.seed)

    back = tomo.fbp_op(op, filter_type="Hann", frequency_scaling=0.7)
    runs = {
        "FBP": lambda: back(sinogram),
        "No prior": lambda: dd.reconstruct(op, sinogram, bounds=(0, None)).x,
        "Prior": lambda: dd.reconstruct(op, sinogram, prior, bounds=(0, None)).x,
    }
    panels = {}
    for name, run in runs.items():
        image, seconds = timed(run)
        error = np.sqrt(np.mean((image.asarray() - truth) ** 2))
        label = f"{name}, {20 * np.log10(np.ptp(truth) / error):.1f} dB"
        panels[label] = image
        print(f"{label}, in {seconds:.1f} s")

    args.output.mkdir(parents=True, exist_ok=True)
    path = args.output / "low_dose.png"
    dd.plot_reconstructions(panels, truth=truth, clim=(0, 1.6 * WATER), path=path)
    print(f"Wrote {path}")


if __name__ == "__main__":
    main()
