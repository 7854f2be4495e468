"""Go from the raw counts of a parallel-beam scan to a picture, with no centre given.

The file is HDF5 in the Data Exchange layout: `exchange/data` (views, rows, cells), the
flat and dark frames `data_white` and `data_dark`, and `theta` in degrees. This was
written for the tooth scan of TomoPy (UChicago Argonne, LLC; BSD-style licence).

    python examples/tooth.py tooth.h5
"""

from pathlib import Path

import h5py
import numpy as np
import odl
from _shared import argument_parser, fbp

import odl_ddirli as dd


def main() -> None:
    parser = argument_parser(__doc__, quick=False)
    parser.add_argument("scan", type=Path, help="the .h5 file")
    parser.add_argument("--row", type=int, default=0, help="the detector row")
    parser.add_argument(
        "--every", type=int, default=6, help="also try with every n-th view alone"
    )
    args = parser.parse_args()

    with h5py.File(args.scan) as file:
        scan = file["exchange"]
        angles = np.deg2rad(scan["theta"][()])
        counts, flat, dark = (
            scan[name][:, args.row] for name in ("data", "data_white", "data_dark")
        )
    # Given no `noise_std`, `reconstruct` also allows for what the model misses. So only
    # the samples without a reading are passed on, as a mask.
    sinogram, noise_std = dd.sinogram_from_counts(counts, flat, dark)
    masked = np.ma.masked_where(np.isinf(noise_std), sinogram)

    # Lengths are in detector cells, and a pixel is two of them.
    cells = sinogram.shape[1]
    corner, shape = np.full(2, cells / 2), (cells // 2, cells // 2)
    space = odl.uniform_discr(-corner, corner, shape, dtype="float32")
    detector = {"detector_cells": cells, "detector_width": cells}
    centred = dd.ray_transform(space, angles, **detector)
    offset = dd.find_detector_offset(centred, masked)
    print(f"The rotation axis is at cell {(cells - 1) / 2 - offset:.2f}.")

    panels, results = {}, []
    for views in slice(None), slice(None, None, args.every):
        op = dd.ray_transform(space, angles[views], detector_offset=offset, **detector)
        results.append(dd.reconstruct(op, masked[views], bounds=(0, None)))
        name = f"{len(angles[views])} views"
        print(f"{name}: {results[-1].message}")
        panels[f"FBP, {name}"] = fbp(op, sinogram[views])
        panels[f"reconstruct, {name}"] = results[-1]

    args.output.mkdir(parents=True, exist_ok=True)
    picture, checks = args.output / "tooth.png", args.output / "tooth_checks.png"
    top = np.quantile(results[0].x.asarray(), 0.999)
    dd.plot_reconstructions(panels, path=picture, clim=(0, top), columns=2)
    dd.plot_diagnostics(results[0], path=checks)
    print(f"Wrote {picture} and {checks}")


if __name__ == "__main__":
    main()
