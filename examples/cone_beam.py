"""A measured cone-beam scan, from its counts to three slices beside FDK's.

    python examples/cone_beam.py cone_cylinder.npz
    python examples/cone_beam.py cone_cylinder.npz --short   # Half a turn plus the fan.
    python examples/cone_beam.py cone_cylinder.npz --offset  # As on an offset panel.
    python examples/cone_beam.py cone_cylinder.npz --reverse # The wrong way round.

The file holds `counts` as [view, row, cell], `angles_deg`, `source_axis_mm`,
`source_detector_mm` and `pixel_mm`. The cylinder is Thomas Pellegrin's scan, from
CBCT-Reconstruction (MIT licence), binned by 2.
"""

import warnings
from pathlib import Path

import numpy as np
import odl
from _shared import argument_parser, timed, tomo

import odl_ddirli as dd


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--size", type=int, default=128, help="voxels on a side")
    parser.add_argument("--short", action="store_true", help="drop the last views")
    parser.add_argument(
        "--offset", action="store_true", help="drop a third of the cells"
    )
    parser.add_argument("--reverse", action="store_true", help="negate the angles")
    args = parser.parse_args()
    with np.load(args.file) as file:
        counts, pixel = file["counts"], float(file["pixel_mm"])
        angles = np.deg2rad(file["angles_deg"]) * (-1 if args.reverse else 1)
        source, distance = (
            float(file["source_axis_mm"]),
            float(file["source_detector_mm"]),
        )

    # There is no flat field, so the air beside the object stands in for it.
    _, rows, cells = counts.shape
    air = float(np.quantile(counts[:, :, [1, 2, -3, -2]], 0.75))
    data, _ = dd.sinogram_from_counts(counts, flat=air)
    # ODL wants rising angles, and the axes views, cells and rows.
    order = np.argsort(angles)
    data, angles = np.ma.array(data[order].swapaxes(1, 2)), angles[order]
    # The collimator shades the panel's corners.
    across, up = np.linspace(-1, 1, cells), np.linspace(-1, 1, rows)
    data[:, np.hypot(across[:, None], up) > 1.24] = np.ma.masked

    reach = np.array([cells, cells, rows]) * pixel / 2 * source / distance
    size = min(args.size, cells)
    shape = size, size, round(size * rows / cells)
    space = odl.uniform_discr(-reach, reach, shape, dtype="float32")
    dropped = cells // 3 * args.offset
    arc = np.pi + 2 * np.arcsin(reach[0] / source) if args.short else np.inf
    data, angles = (
        data[angles - angles[0] < arc, dropped:],
        angles[angles - angles[0] < arc],
    )

    def scanner(offset: float, tilt: float) -> odl.Operator:
        return dd.ray_transform(
            space,
            angles,
            source_radius=source,
            detector_radius=distance - source,
            detector_cells=cells - dropped,
            detector_width=(cells - dropped) * pixel,
            detector_rows=rows,
            detector_height=rows * pixel,
            detector_offset=offset,
            detector_tilt=tilt,
        )

    op = scanner(dropped * pixel / 2, 0)
    try:
        offset, tilt = dd.find_detector_offset(op, data, return_tilt=True)
        print(f"Offset {offset:.2f} mm, tilt {np.rad2deg(tilt):.2f}°")
        op = scanner(offset, tilt)
    except ValueError as error:
        print(error)

    with warnings.catch_warnings():
        # What the data prove to be wrong is known at once, and ends the example.
        warnings.filterwarnings("error", "The data are NOT fitted by this operator")
        try:
            result, seconds = timed(dd.reconstruct, op, data, bounds=(0, None))
        except dd.SolverWarning as warning:
            raise SystemExit(warning) from None
    print(f"{result.message} That took {seconds:.0f} s.")

    weighed = data.filled(0)
    if args.short:
        weighed = weighed * tomo.parker_weighting(op).asarray()
    images = {
        "FDK": tomo.fbp_op(op, filter_type="Hann")(weighed),
        "reconstruct": result,
    }
    path = args.output / "cone_beam.png"
    args.output.mkdir(parents=True, exist_ok=True)
    top = float(np.quantile(result.x.asarray(), 0.995))
    dd.plot_reconstructions(images, clim=(-0.1 * top, top), path=path)
    print(f"Wrote {path}")


if __name__ == "__main__":
    main()
