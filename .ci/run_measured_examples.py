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

    for name, file in ("tooth", "tooth.h5"), ("htc2022", "htc2022.mat"):
        command = [sys.executable, EXAMPLES / f"{name}.py", file]
        subprocess.run(command, cwd=folder, check=True)
