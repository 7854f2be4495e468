"""The faults of a scan, as noise with structure.

The data are F(u), plus offsets of the cells and the views, plus noise; but outliers,
stretches of a cell and whole views may be bad.
"""

from typing import Any

import numpy as np

from odl_ddirli.core.layout import Layout
from odl_ddirli.noise.chance import robust_std
from odl_ddirli.noise.faults import Faults, indices
from odl_ddirli.scans.detection import ROUGH, SEEN, UNSEEN, Detector, Flags, Residual
from odl_ddirli.scans.offsets import WIDTH, Offsets
from odl_ddirli.scans.scan import Scan
from odl_ddirli.scans.sinogram import running_median, stuck


class ScanFaults(Faults):
    """Its arrays have the axes views, cells and detector rows, and NaN if unknown."""

    def __init__(
        self,
        layout: Layout,
        data: np.ndarray,
        given: np.ndarray,
        scan: Scan,
        knows_air: bool = False,
    ) -> None:
        super().__init__(layout, data, given)
        reached = np.broadcast_to(scan.factor != 0, layout.shape or ())
        self._axis, self._shape = scan.axis, (*reached.shape[:2], -1)
        values = np.where(given & reached.ravel(), data, np.nan).reshape(self._shape)
        # Only what holds no information is dropped on its looks.
        self._dead = stuck(values)
        self._blank = np.asarray(stuck(values.swapaxes(0, 1)).all(axis=1))
        self._values = np.where(self._dead | self._blank[:, None, None], np.nan, values)
        self._detector, self._offsets = Detector(scan, self._values), Offsets(values)
        none = np.zeros(values.shape, bool)
        self._flags = Flags(none[0], none, none[:, 0, 0], none, none[0])
        self._tried, self._knows_air = self._flags.units(), knows_air
        self._doubtful = none[0]  # What a trial would hide by explaining it.
        self._outside: Any = 0.0
        self._publish()

    def subtract(self, known: np.ndarray) -> None:
        super().subtract(known)
        self._outside, self._knows_air = known.reshape(self._shape), True
        self._values = self._values - self._outside

    def for_first_fit(self, fitted: np.ndarray) -> np.ndarray:
        rest = self._values - fitted.reshape(self._shape) - self._offsets.of_beam
        return fitted + np.nan_to_num(running_median(rest, WIDTH - 1, axis=1)).ravel()

    def suspect(self, fitted: np.ndarray, deviations: np.ndarray) -> None:
        none, offsets = np.zeros_like(self.given), self._offsets
        excess = self._values - fitted.reshape(self._shape)
        is_first, self._knows_air = not self._knows_air, True
        if is_first and offsets.find_air(self._values, excess):
            return self._publish()  # The fit was made to a wrong level.
        residual = self._residual(fitted, deviations, none)
        self._find_rings(residual)
        offsets.find_drift(self._flags.hidden(excess, False), residual.noise)
        self.follow(fitted, none)
        residual = self._residual(fitted, deviations, none)
        self._flags = self._detector.find(residual, ROUGH)
        self._doubtful = self._doubtful | self._flags.doubtful
        self.follow(fitted, none)

    def follow(self, fitted: np.ndarray, skipped: np.ndarray) -> None:
        excess = self._values - np.where(skipped, np.nan, fitted).reshape(self._shape)
        self._offsets.follow(self._flags.hidden(excess), self._flags.uneven)
        self._publish()

    def review(
        self, fitted: np.ndarray, deviations: np.ndarray, held_out: np.ndarray
    ) -> bool:
        residual = self._residual(fitted, deviations, held_out)
        suspects, found = self._flags.units(), self._detector.find(residual, SEEN)
        # What was cleared once is not suspected again.
        self._tried = list(map(np.logical_or, self._tried, suspects))
        new = [a & ~b for a, b in zip(found.units(), self._tried, strict=True)]
        cells, views, spikes = map(np.logical_or, new, suspects)
        if suspects[0].any() or suspects[2].any():
            proven = self._detector.find(residual, UNSEEN).units()
            cells, spikes = cells & (new[0] | proven[0]), spikes & (new[2] | proven[2])
        kept = cells, cells, views, spikes, found.doubtful
        self._flags = Flags(*map(np.logical_and, found, kept))
        self._offsets.review_drift(residual.noise)
        has_rings = not self._offsets.ring_variance and self._find_rings(residual)
        self.follow(fitted, held_out)
        return has_rings or any(map(np.any, new))

    def _residual(
        self, fitted: np.ndarray, deviations: np.ndarray, held_out: np.ndarray
    ) -> Residual:
        fitted, noise = fitted.reshape(self._shape), deviations.reshape(self._shape)
        offsets, bends = self._offsets, np.zeros_like(fitted)
        bends[:, 1:-1] = np.diff(fitted + self._outside, 2, axis=1)
        excess = self._values - fitted - offsets.of_beam
        noise = noise * max(robust_std((excess - offsets.of_cells) / noise), 1)
        rings = offsets.of_cells * ~self._flags.uneven, offsets.ring_variance
        held = np.asarray(held_out.reshape(self._shape).any(axis=(1, 2)))
        return Residual(excess, *rings, noise, bends, held, self._flags)

    def _find_rings(self, residual: Residual) -> bool:
        excess = self._flags.hidden(residual.excess, False)[~residual.held_out]
        edges = SEEN.edge / 3 * self._detector.round_edges(residual)
        self._offsets.find_rings(excess, residual.noise, edges, self._axis)
        return self._offsets.ring_variance > 0

    def _publish(self) -> None:
        flags, offsets = self._flags, self._offsets
        lines = (
            flags.stretches | self._dead | (flags.views | self._blank)[:, None, None]
        )
        self.outliers = (flags.spikes & ~lines).ravel()
        self.left_out = (flags.spikes | lines).ravel() & self.given
        self.offsets = 0.0
        if offsets.of_cells.any() or offsets.of_beam.any():
            self.offsets = (offsets.of_cells + offsets.of_beam).ravel()

    def parts_of_offsets(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the offsets of the cells, and those of the views."""
        return self._offsets.of_cells, self._offsets.of_views

    def _cells(self, found: np.ndarray) -> list[Any]:
        return indices(found.reshape((self.layout.shape or ())[1:]))

    def summary(self) -> dict[str, Any]:
        flags, offsets = self._flags, self._offsets
        bad = flags.stretches.any(axis=0) | self._dead
        rings, drift = (offsets.of_cells * ~bad).astype(float), offsets.of_beam
        doubtful = self._doubtful | flags.doubtful
        return super().summary() | {
            "bad_cells": self._cells(bad),
            "bad_views": indices(flags.views | self._blank),
            "uneven_cells": self._cells(flags.uneven & ~bad),
            "doubtful_cells": self._cells(doubtful & ~bad & ~flags.uneven),
            "ring_level": float(np.sqrt(np.mean(rings**2))),
            "drift_level": float(np.sqrt(np.mean(drift.astype(float) ** 2))),
        }
