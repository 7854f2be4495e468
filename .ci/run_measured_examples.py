"""Run the examples for measured data on small simulated files of the same layout."""

import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np
import odl
import scipy.io

from odl_ddirli import ray_transform

EXAMPLES = Path(__file__).resolve().parent.parent / "examples"


def sinogram(half_width: float, degrees: np.ndarray, **geometry: float) -> np.ndarray:
    space = odl.uniform_discr([-half_width] * 2, [half_width] * 2, (32, 32))
    ray = ray_transform(space, np.deg2rad(degrees), **geometry)
    return ray(odl.phantom.cuboid(space)).asarray()


with tempfile.TemporaryDirectory() as folder:
    degrees = np.arange(0.0, 180, 5)
    tooth = sinogram(
        32, degrees, detector_cells=64, detector_width=64, detector_offset=2
    )
    rng = np.random.default_rng(0)
    with h5py.File(f"{folder}/tooth.h5", "w") as file:
        file["exchange/data"] = 100 + rng.poisson(1e4 * np.exp(-tooth[:, None] / 32))
        file["exchange/data_white"] = 100 + rng.poisson(1e4, (5, 1, 64))
        file["exchange/data_dark"] = rng.normal(100, 2, (5, 1, 64))
        file["exchange/theta"] = degrees

    fan = {"source_radius": 400, "detector_radius": 150}
    degrees = np.arange(0.0, 360, 8)
    disc = sinogram(38.4, degrees, detector_cells=560, detector_width=112, **fan)
    disc += rng.normal(0, 0.02 * disc.max(), disc.shape)
    parameters = {
        "angles": degrees,
        "distanceSourceOrigin": 400,
        "distanceSourceDetector": 550,
        "pixelSizePost": 0.2,
        "effectivePixelSizePost": 0.15,
        "numDetectorsPost": 560,
    }
    scan = {"sinogram": disc, "parameters": parameters}
    scipy.io.savemat(f"{folder}/htc2022.mat", {"CtDataLimited": scan})

    space = odl.uniform_discr([-12] * 3, [12] * 3, [24] * 3, dtype="float32")
    degrees, panel = (
        np.arange(0.0, 360, 6),
        {"detector_width": 36, "detector_height": 36},
    )
    cone = ray_transform(
        space, np.deg2rad(degrees), source_radius=100, detector_radius=50, **panel
    )
    shadows = cone(odl.phantom.cuboid(space, [-6, -3, -12], [4, 7, 12])).asarray()
    np.savez(
        f"{folder}/cone.npz",
        counts=rng.poisson(5e4 * np.exp(-shadows.swapaxes(1, 2) / 12)),
        angles_deg=degrees,
        source_axis_mm=100,
        source_detector_mm=150,
        pixel_mm=1.5,
    )

    files = {"tooth": "tooth.h5", "htc2022": "htc2022.mat", "cone_beam": "cone.npz"}
    for name, file in files.items():
        command = [sys.executable, EXAMPLES / f"{name}.py", file]
        subprocess.run(command, cwd=folder, check=True)
