"""A window of a scan with all that solving it takes, fit to be sent to a worker."""

import dataclasses
from typing import Any

import numpy as np

from odl_ddirli.projectors.rays import Rays
from odl_ddirli.reconstruction.spatial.fit import VolumeFit
from odl_ddirli.reconstruction.spatial.problem import VolumeProblem
from odl_ddirli.reconstruction.spatial.source import Samples, Source
from odl_ddirli.reconstruction.spatial.survey import Coarse, Survey, take_outside_off
from odl_ddirli.reconstruction.spatial.variances import Variances
from odl_ddirli.reconstruction.spatial.window import Window
from odl_ddirli.scans.scan import Scan
from odl_ddirli.scans.sinogram import spread_over, stuck

# Views that show whether a pixel is dead.
_STUCK_VIEWS = 32


@dataclasses.dataclass(frozen=True, eq=False)
class Piece:
    """All is on the window's own grid. Its one fit overwrites its data."""

    window: Window
    rays: Rays
    samples: Samples
    scan: Scan
    coarse: Coarse
    is_wide: bool
    air: np.ndarray | None
    bounds: tuple[Any, Any]
    x0: np.ndarray | None
    screen: bool
    #: The pixels whose reading never changes.
    dead: np.ndarray

    @classmethod
    def of(
        cls, problem: VolumeProblem, source: Source, survey: Survey, window: Window
    ) -> "Piece":
        # Beyond the user's grid, its end slices repeat.
        slices = np.clip(window.slices, 0, problem.rays.volume_shape[2] - 1)
        low, high, x0 = (
            volume.take(slices, axis=2) if isinstance(volume, np.ndarray) else volume
            for volume in (*problem.bounds, problem.x0)
        )
        corner = survey.coarse.corner - [0, 0, window.slices.start]
        samples = data, given, _ = source.read(window.views, window.rows)
        dead = np.zeros(data.shape[1:], bool)
        if problem.screen:
            some = spread_over(len(data), _STUCK_VIEWS)
            values = np.where(given[some], data[some], np.nan)
            dead = stuck(values) | stuck(values.swapaxes(1, 2)).T
        return cls(
            window,
            window.cut(problem.rays),
            samples,
            problem.scan._replace(angles=problem.scan.angles[window.views]),
            survey.coarse._replace(corner=corner),
            survey.is_wide,
            None if survey.air is None else survey.air[window.views, :, None],
            (low, high),
            x0,
            problem.screen,
            dead,
        )

    def fit(self, variances: Variances, is_trial: bool) -> VolumeFit:
        """Begin a fit to what the window's grid can explain of the data."""
        data, start = self.samples.data, self.coarse.refined(self.rays.volume_shape)
        if self.air is not None:
            data -= self.air
        scale = variances.scale(self.samples)
        if self.is_wide:
            take_outside_off(self.coarse, self.rays, start, data)
        start = np.clip(start if self.x0 is None else self.x0, *self.bounds, out=start)
        return VolumeFit(self.rays, data, scale, start, self.bounds, is_trial)
