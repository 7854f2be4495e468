"""Run the examples for measured data on small simulated files of the same layout."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import odl
import scipy.io

from odl_ddirli import ray_transform

EXAMPLES = Path(__file__).resolve().parent.parent / "examples"


def sinogram(half_width: float, degrees: np.ndarray, **geometry: float) -> np.ndarray:
    space = odl.uniform_discr([-half_width] * 2, [half_width] * 2, (32, 32))
    ray = ray_transform(space, np.deg2rad(degrees), **geometry)
    exact = ray(odl.phantom.cuboid(space)).asarray()
    return exact + np.random.default_rng(0).normal(0, 0.02 * exact.max(), exact.shape)


with tempfile.TemporaryDirectory() as folder:
    degrees = np.arange(0.0, 180, 5)
    tooth = sinogram(
        32, degrees, detector_cells=64, detector_width=64, detector_offset=2
    )
    np.savez(f"{folder}/tooth", sinograms=[tooth], angles_deg=degrees, center_px=29.5)

    fan = {"source_radius": 400, "detector_radius": 150}
    disc = sinogram(38.4, degrees[:12], detector_cells=560, detector_width=112, **fan)
    parameters = {
        "angles": degrees[:12],
        "distanceSourceOrigin": 400,
        "distanceSourceDetector": 550,
        "pixelSizePost": 0.2,
        "effectivePixelSizePost": 0.15,
        "numDetectorsPost": 560,
    }
    scan = {"sinogram": disc, "parameters": parameters}
    scipy.io.savemat(f"{folder}/htc2022.mat", {"CtDataLimited": scan})

    for name, file in ("tooth", "tooth.npz"), ("htc2022", "htc2022.mat"):
        command = [sys.executable, EXAMPLES / f"{name}.py", file]
        subprocess.run(command, cwd=folder, check=True)
