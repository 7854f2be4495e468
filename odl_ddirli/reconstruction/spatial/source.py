"""A 3-D scan's data and noise, which may lie on disk and are read in part."""

from typing import Any, NamedTuple

import numpy as np
import odl

from odl_ddirli.core.compat import host_array, to_numpy
from odl_ddirli.core.layout import Layout, is_element
from odl_ddirli.core.stack import release_pages
from odl_ddirli.noise.model import given_deviations


class Samples(NamedTuple):
    """Some views and rows. ``data`` is a copy, with 0 where it is not ``given``."""

    data: np.ndarray
    given: np.ndarray
    #: The user's, in a shape that broadcasts; None if there are none.
    deviations: np.ndarray | None


class Source:
    """A user's ``rhs`` and ``noise_std``; ``name`` is the former's, for errors."""

    def __init__(self, rhs: Any, noise_std: Any, layout: Layout, name: str) -> None:
        self._layout, self._name, self.shape = layout, name, layout.space.shape
        if not self._is_whole(rhs):
            rhs = layout.entries(rhs, name).reshape(self.shape)
        self._rhs = to_numpy(rhs) if is_element(rhs) else rhs
        if noise_std is not None and not self._is_whole(noise_std):
            noise_std = self._checked(noise_std)
        self._noise = to_numpy(noise_std) if is_element(noise_std) else noise_std
        self.has_noise = noise_std is not None

    def _is_whole(self, values: Any) -> bool:
        """Whether they can be sliced as they are."""
        if is_element(values):
            return bool(values.space == self._layout.space)
        is_array = isinstance(getattr(values, "dtype", None), np.dtype)
        return is_array and tuple(values.shape) == self.shape

    def _checked(self, noise_std: Any) -> np.ndarray:
        """Return them with three axes, and no more entries than they came with."""
        shape = self.shape if is_element(noise_std) else np.shape(noise_std)
        shape = (1,) * (3 - len(shape)) + tuple(shape)
        fits = len(shape) == 3 and all(map(lambda n, m: n in (1, m), shape, self.shape))
        layout = Layout(odl.rn(shape)) if fits and shape != self.shape else self._layout
        return np.reshape(given_deviations(layout, noise_std), layout.space.shape)

    def check(self) -> None:
        """Refuse bad values before the work, unless they must be read from a disk."""
        if isinstance(self._rhs, np.ndarray) and not isinstance(self._rhs, np.memmap):
            views = (range(view, view + 1) for view in range(self.shape[0]))
            given = [
                self.read(view, range(self.shape[2])).given.any() for view in views
            ]
            if not any(given):
                raise ValueError(
                    f"`{self._name}` has no sample left: all are masked or have "
                    "`noise_std` inf"
                )

    def read(self, views: range, rows: range) -> Samples:
        index = _slice(views), slice(None), _slice(rows)
        values = host_array(self._rhs[index])
        data = self._layout.cast(np.ma.getdata(values), self._name, finite=False)
        given, deviations = ~np.ma.getmaskarray(values), None
        if self.has_noise:
            deviations = self._deviations(index)
            given &= ~np.isinf(deviations)
        release_pages(self._rhs)
        data[~given] = 0
        if not np.isfinite(data).all():
            raise ValueError(
                f"`{self._name}` holds NaN or infinity, or values too large for "
                f"{data.dtype}; leave those samples out with "
                f"np.ma.masked_invalid({self._name}), or with a `noise_std` of inf"
            )
        return Samples(data, given, deviations)

    def _deviations(self, index: tuple[slice, ...]) -> np.ndarray:
        lengths = zip(index, self._noise.shape, strict=True)
        values = host_array(
            self._noise[*(i if n > 1 else slice(None) for i, n in lengths)]
        )
        if np.ma.is_masked(values):
            values = np.ma.filled(values.astype(float), np.inf)
        values = np.ma.getdata(values)
        if values.dtype.kind not in "iuf" or not (values > 0).all():
            given_deviations(Layout(odl.rn(values.shape)), values)
        return values


def _slice(numbers: range) -> slice:
    return slice(numbers.start, numbers.stop, numbers.step)
