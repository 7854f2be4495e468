"""Reconstruct a measured limited-angle scan of the Helsinki Tomography Challenge 2022.

Data: Meaney, Silva de Moura and Siltanen, doi:10.5281/zenodo.7418878, CC BY 4.0.

    python examples/htc2022.py htc2022_01a_limited.mat \\
        --training htc2022_t?_full_recon_fbp.mat
"""

from pathlib import Path

import numpy as np
import odl
import scipy.io
import scipy.ndimage
from _shared import argument_parser, fbp

import odl_ddirli as dd

SIZE, PUBLISHED_SIZE, BINNING = 128, 512, 4


def read_scan(path: Path) -> tuple[np.ndarray, dict]:
    contents = scipy.io.loadmat(path, simplify_cells=True)
    scan = contents.get("CtDataLimited") or contents.get("CtDataFull")
    if scan is None:
        raise SystemExit(f"{path} holds neither CtDataLimited nor CtDataFull")
    sinogram = scan["sinogram"].reshape(len(scan["sinogram"]), -1, BINNING).mean(axis=2)
    return sinogram, scan["parameters"]


def turned_and_mirrored(discs: list[np.ndarray]) -> list[np.ndarray]:
    inside = np.hypot(*(np.mgrid[:SIZE, :SIZE] - (SIZE - 1) / 2)) < SIZE / 2
    images = []
    for disc in discs:
        factor = len(disc) // SIZE
        small = disc.reshape(SIZE, factor, SIZE, factor).mean(axis=(1, 3)) * inside
        images += [
            scipy.ndimage.rotate(side, angle, reshape=False, order=1)
            for side in (small, small[::-1])
            for angle in range(0, 360, 15)
        ]
    return images


def main() -> None:
    parser = argument_parser(__doc__, quick=False)
    parser.add_argument("scan", type=Path, help="a sinogram file, as published")
    parser.add_argument(
        "--training",
        type=Path,
        nargs="+",
        default=[],
        help="full-angle FBP images of the teaching discs, for a prior",
    )
    parser.add_argument("--key", help="the array to read, if those files hold several")
    parser.add_argument(
        "--first", type=int, help="use only so many images of each file"
    )
    args = parser.parse_args()

    sinogram, facts = read_scan(args.scan)
    pixel = facts["effectivePixelSizePost"]
    corner = np.full(2, pixel * PUBLISHED_SIZE / 2)
    space = odl.uniform_discr(-corner, corner, (SIZE, SIZE), dtype="float32")
    ray = dd.ray_transform(
        space,
        np.deg2rad(np.asarray(facts["angles"], float)),
        detector_cells=sinogram.shape[1],
        detector_width=facts["pixelSizePost"] * facts["numDetectorsPost"],
        source_radius=facts["distanceSourceOrigin"],
        detector_radius=facts["distanceSourceDetector"] - facts["distanceSourceOrigin"],
    )

    results = {"No prior": dd.reconstruct(ray, sinogram, bounds=(0, None))}
    if args.training:
        # The published images are attenuation per pixel; the space is in millimetres.
        discs = [
            image / pixel
            for path in args.training
            for image in dd.load_images(path, key=args.key)[: args.first]
        ]
        prior = dd.learn_prior(turned_and_mirrored(discs), space=space, seed=args.seed)
        results["Prior"] = dd.reconstruct(ray, sinogram, prior, bounds=(0, None))
    for name, result in results.items():
        print(f"{name}: noise {result.parameters['noise_std']:.2g}. {result.message}")

    args.output.mkdir(parents=True, exist_ok=True)
    path, top = args.output / "htc2022.png", results["No prior"].x.asarray().max()
    dd.plot_reconstructions(
        {"FBP": fbp(ray, sinogram), **results}, path=path, clim=(0, top)
    )
    print(f"Wrote {path}")


if __name__ == "__main__":
    main()
