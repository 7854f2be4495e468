"""From stored images to those of a space: its orientation, units and grid."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import odl
from scipy.interpolate import make_interp_spline

from odl_ddirli.core.aliases import Space
from odl_ddirli.core.checks import positive
from odl_ddirli.io.images.spacing import MILLIMETRES
from odl_ddirli.io.images.stored import Stored

Unit = Literal["nm", "um", "mm", "cm", "m"]


@dataclass
class Conversion:
    """The arguments of `load_images` that change the images, checked and applied."""

    orientation: str | None
    mu_water: float | None
    space: Space | None
    unit: Unit | None
    pixel_size: float | Literal["fit"] | None

    def __post_init__(self) -> None:
        if self.orientation not in (None, "stored", "odl"):
            raise ValueError(
                f"`orientation` must be 'stored' or 'odl', got {self.orientation!r}"
            )
        if self.unit not in (None, *get_args(Unit)):
            raise ValueError(f"`unit` must be nm, um, mm, cm or m, got {self.unit!r}")
        if self.mu_water is not None:
            positive(self.mu_water, "mu_water")
        if not (self.pixel_size is None or self.pixel_size == "fit"):
            positive(self.pixel_size, "pixel_size")
        if self.space is None:
            if self.unit or self.pixel_size:
                raise ValueError("`unit` and `pixel_size` need `space`; give that too")
        elif not isinstance(self.space, odl.DiscretizedSpace) or self.space.ndim != 2:
            raise TypeError(
                f"`space` must be a 2-D odl.uniform_discr, got {self.space!r}"
            )
        elif self.orientation == "stored":
            raise ValueError("`space` gives ODL's orientation; leave `orientation` out")
        self._is_turned = self.orientation == "odl" or self.space is not None
        self._has_negatives = False

    def shape_of(self, stored: Stored) -> tuple[int, ...]:
        """Check that a stack can be converted, and return the shape of a result."""
        shape = stored.shape[1:]
        if self._is_turned and len(shape) != 2:
            name = "orientation" if self.space is None else "space"
            raise ValueError(
                f"`{name}` needs 2-D images, not the shape {shape}; leave it out"
            )
        if self.space is None:
            return shape[::-1] if self._is_turned else shape
        self._steps(stored, self.space)
        return tuple(self.space.shape)

    def __call__(self, stored: Stored) -> Iterator[np.ndarray]:
        """Read a stack, and yield it converted, in pieces."""
        images = stored.read()
        if self._is_turned:
            images = np.rot90(images, -1, axes=(1, 2))
        if self.mu_water is None and self.space is None:
            yield images
            return
        for frame, image in enumerate(images):
            image = image.astype(np.promote_types(image.dtype, float))
            if self.mu_water is not None:
                if np.iscomplexobj(image):
                    raise ValueError("it is complex; leave `mu_water` out")
                self._has_negatives |= bool((image < 0).any())
                image = self.mu_water * np.maximum(1 + image / 1000, 0)
            if self.space is not None:
                has_air = self.mu_water is not None or np.iscomplexobj(image)
                steps = self._steps(stored, self.space, frame)
                image = _resample(
                    image, steps, self.space, 0 if has_air else image.min()
                )
            yield image[None]

    def check_values(self) -> None:
        if self.mu_water is not None and not self._has_negatives:
            raise ValueError(
                "`mu_water` converts Hounsfield units, in which air is -1000, but no "
                "value is negative; leave it out, and scale the images yourself"
            )

    def _steps(self, stored: Stored, space: Space, frame: int = 0) -> np.ndarray:
        """Return a pixel's signed width and height in the unit of the space."""
        assert stored.axes is not None
        y, x = stored.axes_by_frame[frame] if stored.axes_by_frame else stored.axes[1:]
        is_known = (
            x.has_step and y.has_step and bool(self.unit or not stored.needs_unit)
        )
        steps = np.array([x.millimetres, y.millimetres]) if is_known else np.ones(2)
        if np.isnan(steps).any():
            if self.pixel_size is None:
                raise ValueError(
                    f"its pixels measure {x.step:g} {x.unit} by {y.step:g} {y.unit}, "
                    "which is no known unit of length; give `pixel_size`"
                )
            steps = np.array([x.step, y.step]) if x.unit == y.unit else np.ones(2)
        steps *= np.array([x.sign, y.sign]) / MILLIMETRES[self.unit or "mm"]
        if self.pixel_size is not None and self.pixel_size != "fit":
            return steps / abs(steps[0]) * self.pixel_size
        sides, extent = abs(steps) * stored.shape[:0:-1], space.max_pt - space.min_pt
        zoom = (extent / sides).min()
        if self.pixel_size == "fit" or not is_known:
            return steps * zoom
        # A wrong unit is off by a factor of ten at least: draw the line halfway there.
        if self.unit is None and abs(math.log10(zoom)) > 0.5:
            raise ValueError(
                "it measures {:.4g} x {:.4g} mm, and `space` {:.4g} x {:.4g}; name the "
                "space's unit of length with `unit`, or scale the images to the space "
                "with pixel_size='fit'".format(*sides, *extent)
            )
        return steps


def _resample(
    image: np.ndarray, steps: np.ndarray, space: Space, outside: float
) -> np.ndarray:
    """Average ``image[x, y]`` over the cells of ``space``, with centre on centre."""
    if not np.isfinite(image).all():
        raise ValueError("it has NaN or infinite values, which cannot be resampled")
    values = image - outside
    for step, edges in zip(steps, space.partition.cell_boundary_vecs, strict=True):
        # The averages are differences of the interpolated running integral.
        count, middle = len(values), (edges[0] + edges[-1]) / 2
        sums = np.cumsum(values[::-1] if step < 0 else values, axis=0) * abs(step)
        known = middle + (np.arange(count + 1) - count / 2) * abs(step)
        spline = make_interp_spline(
            known, np.pad(sums, [(1, 0), (0, 0)]), min(3, count)
        )
        values = np.diff(spline(edges.clip(known[0], known[-1])), axis=0).T
        values /= np.diff(edges)
    values += outside
    return values if np.iscomplexobj(image) else values.clip(outside, image.max())
