"""ASTRA's CPU projector on plain arrays."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import TypeAlias

import numpy as np

from odl_ddirli.core.aliases import Space
from odl_ddirli.core.compat import astra_geometries, tomo

Geometry: TypeAlias = tomo.Geometry


@dataclasses.dataclass(frozen=True, eq=False)
class AstraScan:
    """A 2-D scan as ASTRA describes it, with the kernels that ODL chooses."""

    volume: dict
    views: dict
    nbytes = 0  # As a `Projector`, it holds nothing between calls.

    @classmethod
    def from_odl(cls, space: Space, geometry: Geometry) -> "AstraScan":
        """Return the scan that ODL's ``astra_cpu`` back end computes."""
        return cls(*astra_geometries(space, geometry))

    @property
    def is_fan(self) -> bool:
        return self.views["type"].startswith("fanflat")

    @property
    def image_shape(self) -> tuple[int, int]:
        return self.volume["GridRowCount"], self.volume["GridColCount"]

    @property
    def pixel_sides(self) -> tuple[float, float]:
        """A pixel's extent in x, from column to column, and in y."""
        window, (height, width) = self.volume["option"], self.image_shape
        return (
            (window["WindowMaxX"] - window["WindowMinX"]) / width,
            (window["WindowMaxY"] - window["WindowMinY"]) / height,
        )

    @property
    def first_pixel(self) -> tuple[float, float]:
        """The centre of the first pixel as (x, y); y falls from row to row."""
        window, (width, height) = self.volume["option"], self.pixel_sides
        return window["WindowMinX"] + width / 2, window["WindowMaxY"] - height / 2

    @property
    def sinogram_shape(self) -> tuple[int, int]:
        return len(self.views[self._view_key]), self.views["DetectorCount"]

    @property
    def _view_key(self) -> str:
        return "Vectors" if "Vectors" in self.views else "ProjectionAngles"

    def vectors(self) -> np.ndarray:
        """Return per view the ray or source, detector centre and cell, as (x, y)."""
        import astra

        views = self.views if "Vectors" in self.views else astra.geom_2vec(self.views)
        return np.array(views["Vectors"], dtype=float).reshape(-1, 3, 2)

    def view(self, index: int) -> "AstraScan":
        """Return the scan that has only one of the views."""
        key = self._view_key
        single = {key: self.views[key][index : index + 1]}
        return AstraScan(self.volume, self.views | single)

    def shifted(self, cells: float) -> "AstraScan":
        """Return the parallel scan with its detector moved by so many cells."""
        vectors = self.vectors()
        vectors[:, 1] += cells * vectors[:, 2]
        views = {
            "type": "parallel_vec",
            "DetectorCount": self.sinogram_shape[1],
            "Vectors": vectors.reshape(-1, 6),
        }
        return AstraScan(self.volume, views)

    def multiply(self, rows: np.ndarray, out: np.ndarray, transpose: bool) -> None:
        """Write the projection of each row, or its transpose, into ``out``."""
        image = np.zeros(self.image_shape, np.float32)
        sinogram = np.zeros(self.sinogram_shape, np.float32)
        source, target = (sinogram, image) if transpose else (image, sinogram)
        with self._algorithm(image, sinogram, transpose) as run:
            for row, result in zip(rows, out, strict=True):
                source.reshape(-1)[:] = row
                run()
                result[:] = target.reshape(-1)

    @contextlib.contextmanager
    def _algorithm(
        self, image: np.ndarray, sinogram: np.ndarray, transpose: bool
    ) -> Iterator[Callable[[], None]]:
        import astra

        with contextlib.ExitStack() as cleanup:

            def owned(module: ModuleType, handle: int) -> int:
                cleanup.callback(module.delete, handle)
                return handle

            kernel = {
                "type": "line_fanflat" if self.is_fan else "linear",
                "VolumeGeometry": self.volume,
                "ProjectionGeometry": self.views,
            }
            data = astra.data2d
            config = {
                "type": "BP" if transpose else "FP",
                "ProjectorId": owned(astra.projector, astra.projector.create(kernel)),
                "ProjectionDataId": owned(
                    data, data.link("-sino", self.views, sinogram)
                ),
                "ReconstructionDataId" if transpose else "VolumeDataId": owned(
                    data, data.link("-vol", self.volume, image)
                ),
            }
            algorithm = owned(astra.algorithm, astra.algorithm.create(config))
            yield lambda: astra.algorithm.run(algorithm)
