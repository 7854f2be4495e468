"""Reconstruct a measured scan with an off-centre axis from few views, with no prior.

The file is an .npz with log-transformed `sinograms` (slices, views, cells), their
`angles_deg`, and `center_px`, the detector cell that the rotation axis projects to.
It was written for the tooth scan of TomoPy (UChicago Argonne, LLC; BSD-style licence).
"""

from pathlib import Path

import numpy as np
import odl
from _shared import argument_parser, fbp

import odl_ddirli as dd


def main() -> None:
    parser = argument_parser(__doc__, quick=False)
    parser.add_argument("scan", type=Path, help="the .npz file")
    parser.add_argument("--every", type=int, default=6, help="use every n-th view")
    args = parser.parse_args()

    with np.load(args.scan) as scan:
        sinogram, angles = scan["sinograms"][0], np.deg2rad(scan["angles_deg"])
        cells = sinogram.shape[1]
        offset = (cells - 1) / 2 - float(scan["center_px"])
    # Lengths are in detector cells, and a pixel is two of them.
    corner, shape = np.full(2, cells / 2), (cells // 2, cells // 2)
    space = odl.uniform_discr(-corner, corner, shape, dtype="float32")
    detector = {
        "detector_cells": cells,
        "detector_width": cells,
        "detector_offset": offset,
    }
    full = dd.ray_transform(space, angles, **detector)
    sparse = dd.ray_transform(space, angles[:: args.every], **detector)
    data = sinogram[:: args.every]

    result = dd.reconstruct(sparse, data, bounds=(0, None))
    print(f"Estimated noise {result.parameters['noise_std']:.2g}. {result.message}")
    panels = {
        f"FBP, {len(angles)} views": fbp(full, sinogram),
        f"FBP, {len(data)} views": fbp(sparse, data),
        f"reconstruct, {len(data)} views": result,
    }
    args.output.mkdir(parents=True, exist_ok=True)
    path = args.output / "tooth.png"
    dd.plot_reconstructions(panels, path=path, clim=(0, result.x.asarray().max()))
    print(f"Wrote {path}")


if __name__ == "__main__":
    main()
