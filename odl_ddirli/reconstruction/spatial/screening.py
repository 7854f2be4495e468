"""The faults of a 3-D scan, found in a few detector rows at a time."""

import math
from typing import Any

import numpy as np
import odl

from odl_ddirli.core.layout import Layout
from odl_ddirli.core.running.tasks import run_tasks
from odl_ddirli.core.running.threads import thread_count
from odl_ddirli.reconstruction.spatial.fit import VolumeFit
from odl_ddirli.reconstruction.spatial.piece import Piece
from odl_ddirli.scans.faults import ScanFaults
from odl_ddirli.scans.pattern import (
    has_pattern,
    mean_view,
    pattern_in,
    specks,
    suspected_pattern,
)

# Samples in a band. The tests hold some tens of copies of one.
_BAND = 2**19
_MOST_LOOKS = 4
# A change to the data of less than this part of the noise's energy needs no new look.
_HARMLESS = 0.02
LISTS = "outliers", "bad_cells", "uneven_cells", "doubtful_cells", "bad_views"


class Screen:
    """Each look judges the data anew, by a fit without what the last one found."""

    def __init__(self, piece: Piece, fit: VolumeFit) -> None:
        self._piece, self._fit = piece, fit
        views, cells, rows = fit.term.data.shape
        count = min(math.ceil(views * cells * rows / _BAND), rows)
        self._bands = [
            slice(b[0], b[-1] + 1) for b in np.array_split(range(rows), count)
        ]
        #: What was taken off each cell, and off each view in each row.
        self.of_cells = np.zeros((cells, rows), fit.image.dtype)
        self.of_views = np.zeros((views, 1, rows), fit.image.dtype)
        self._summaries: list[dict[str, Any]] = []
        self._looks = _MOST_LOOKS * (piece.screen and views >= 3)
        data, used = fit.term.data, fit.term.used
        used &= ~piece.dead
        # The first fit is kept from what looks bad, and the first look judges that.
        for view in range(views if self._looks else 0):
            with np.errstate(divide="ignore"):
                used[view] &= ~specks(data[view], 1 / fit.term.scale[view])
        halves = [mean_view(data[first::2], used[first::2]) for first in (0, 1)]
        self._has_pattern = bool(self._looks) and has_pattern(*halves)
        self._pattern = np.zeros((cells, rows))
        if self._has_pattern:
            self.of_cells[...] = suspected_pattern(data, used)
            data -= self.of_cells

    def look(self) -> bool:
        """Mend the fit's data; return whether that calls for another look."""
        if not self._looks or self._fit.is_stopped:
            return False
        term, self._looks = self._fit.term, self._looks - 1
        fitted = term.project(self._fit.image, slice(None))
        if self._has_pattern:
            shadow = mean_view(fitted, term.used)
            left = mean_view(term.data, term.used) - shadow + self.of_cells
            self._pattern = pattern_in(left, shadow)
        changes, self._summaries = np.zeros(len(self._bands)), [{}] * len(self._bands)

        def look(index: int, worker: int) -> None:
            changes[index] = self._look_at(index, fitted[..., self._bands[index]])

        run_tasks(look, len(self._bands), thread_count())
        if changes.any():
            self._fit.update.reweigh()
        return bool(changes.sum() > _HARMLESS * fitted.size and self._looks)

    def _look_at(self, index: int, fitted: np.ndarray) -> float:
        """Return the energy of the change to one band, in units of the noise."""
        term, band = self._fit.term, self._bands[index]
        scale, data, used = (a[..., band] for a in (term.scale, term.data, term.used))
        if not (given := (scale > 0) & ~self._piece.dead[:, band]).any():
            return 0.0
        taken = (
            self.of_cells[:, band] + self.of_views[..., band] - self._pattern[:, band]
        )
        raw = data + taken.astype(data.dtype)
        layout = Layout(odl.rn(raw.shape, dtype=raw.dtype))
        faults = ScanFaults(layout, raw.ravel(), given.ravel(), self._piece.scan, True)
        deviations = 1 / np.where(given, scale, scale.max()).ravel()
        held = np.zeros(raw.shape, bool)
        held[self._fit.held_out] = True
        flat = fitted.ravel()
        faults.suspect(flat, deviations)
        faults.review(flat, deviations, held.ravel())
        self._summaries[index] = faults.summary()
        self.of_cells[:, band], self.of_views[..., band] = faults.parts_of_offsets()
        self.of_cells[:, band] += self._pattern[:, band]
        raw -= np.reshape(faults.offsets, raw.shape) if np.ndim(faults.offsets) else 0
        kept = given & ~faults.left_out.reshape(raw.shape)
        change = (np.where(kept, raw, fitted) - np.where(used, data, fitted)) * scale
        data[...], used[...] = raw, kept
        return float(np.square(change, dtype=float).sum())

    def summary(self) -> dict[str, Any]:
        """Return the entries of a result's ``parameters``, with the scan's indices."""
        window = self._piece.window
        first_view, first_row = window.views.start, window.rows.start
        lists: dict[str, list] = {name: [] for name in LISTS}
        lists["bad_cells"] += _moved(np.argwhere(self._piece.dead), [0, first_row])
        for band, own in zip(self._bands, self._summaries, strict=False):
            corner = [first_view, 0, first_row + band.start]
            lists["outliers"] += _moved(own.get("outliers", []), corner)
            lists["bad_views"] += [first_view + n for n in own.get("bad_views", [])]
            for name in "bad_cells", "uneven_cells", "doubtful_cells":
                lists[name] += _moved(own.get(name, []), corner[1:])
        term, air = self._fit.term, self._piece.air
        drift = self.of_views.mean(axis=2, keepdims=True) + (0 if air is None else air)
        return {name: distinct(values) for name, values in lists.items()} | {
            "set_aside": int(
                np.count_nonzero(term.scale) - np.count_nonzero(term.used)
            ),
            "ring_level": float(np.sqrt(np.mean(self.of_cells**2))),
            "drift_level": float(np.sqrt(np.mean(drift**2))),
        }


def _moved(indices: Any, corner: list[int]) -> list:
    return (np.reshape(indices, (-1, len(corner))).astype(int) + corner).tolist()


def distinct(indices: list) -> list:
    return np.unique(indices, axis=0).tolist() if indices else []
