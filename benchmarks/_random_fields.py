"""Random problems of other fields than X-ray CT, each with the field's usual method."""

import functools
import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import _usual as usual
import numpy as np
import odl
import scipy.ndimage
import skimage.color
import skimage.data
import skimage.restoration
from _operators import Absorption, Matched, Reaction, blur, bumps, coils
from _shared import ellipses, half_turn, heads
from _usual import applied, best

import odl_ddirli as dd

POSITIVE = 0, None
_PHOTOGRAPHS = [
    "camera",
    "astronaut",
    "coins",
    "coffee",
    "chelsea",
    "rocket",
    "text",
    "moon",
    "brick",
]


class Case(NamedTuple):
    """`images` has the truth, and then earlier images of its kind."""

    op: Any
    images: np.ndarray
    data: np.ndarray
    by_usual_method: Callable[[], np.ndarray]
    bounds: tuple[float | None, float | None] | None = None
    phase: np.ndarray | float = 1.0

    @property
    def truth(self) -> np.ndarray:
        return self.images[0] * self.phase


def pixels(*shape: int) -> Any:
    return odl.uniform_discr(np.divide(shape, -2), np.divide(shape, 2), shape)


@functools.cache
def _slices(folder: Path) -> np.ndarray:
    return dd.load_images(folder / "ixi_t1_axial.npz", key="images") / 255


class Fields:
    """Each public method draws a `Case`. Without a `folder`, heads are phantoms."""

    NAMES = [
        "PET",
        "transmission",
        "beads",
        "photograph",
        "signal",
        "spikes",
        "inpainting",
        "PDE",
        "MRI",
        "channels",
    ]

    def __init__(
        self, rng: np.random.Generator, size: int, count: int, folder: Path | None
    ) -> None:
        self._rng, self._size, self._count, self._folder = rng, size, count, folder
        self._space = pixels(size, size)

    def _between(self, low: float, high: float) -> float:
        return float(np.exp(self._rng.uniform(np.log(low), np.log(high))))

    def _noisy(self, exact: np.ndarray, low: float, high: float) -> np.ndarray:
        return self._rng.normal(exact, self._between(low, high) * exact.std())

    def _heads(self) -> np.ndarray:
        if self._folder is None:
            return heads(self._size, self._count, self._rng).astype(float)
        slices = self._rng.permutation(_slices(self._folder)[:, self._rng.integers(7)])
        factor = self._size / slices.shape[1]
        width = (1 / factor - 1) / 2
        smooth = scipy.ndimage.gaussian_filter(slices[: self._count], (0, width, width))
        return scipy.ndimage.zoom(smooth, (1, factor, factor), order=1)

    def _photographs(self) -> np.ndarray:
        """The earlier images are from other photographs than the truth."""
        own, *others = self._rng.permutation(_PHOTOGRAPHS)
        crops = []
        for name in itertools.islice(
            itertools.chain([own], itertools.cycle(others)), self._count
        ):
            picture = _photograph(str(name), min(max(160 // self._size, 1), 3))
            top, left = self._rng.integers(np.subtract(picture.shape, self._size))
            crops.append(picture[top : top + self._size, left : left + self._size])
        return np.array(crops)

    def _objects(self) -> np.ndarray:
        if self._rng.random() < 0.3:
            return ellipses(self._size, self._count, self._rng).astype(float)
        return self._heads()

    def _points(self, shape: tuple[int, ...], low: float) -> np.ndarray:
        """Return images that are 0 but for about one pixel in a hundred, or for one."""
        shape, share = (self._count, *shape), self._between(0.004, 0.015)
        share *= 3 if len(shape) == 2 else 1
        draws = self._rng.random(shape)
        least = draws.min(axis=tuple(range(1, len(shape))), keepdims=True)
        return (draws <= least.clip(share)) * self._rng.uniform(low, 1, shape)

    def _rays(self) -> Any:
        views = half_turn(round(self._size * self._rng.uniform(1, 1.6)))
        return dd.precompute(dd.ray_transform(self._space, views))

    def PET(self) -> Case:
        images, rays, rng = self._objects(), self._rays(), self._rng
        body = scipy.ndimage.binary_fill_holes(images[0] > 0.08)
        factors = np.exp(-2.3 / self._size * applied(rays, 1.0 * body))
        total = self._between(2, 2000) * self._size**2
        factors *= total / np.sum(factors * applied(rays, images[0]))
        op = odl.MultiplyOperator(rays.range.element(factors)) * rays
        if rng.random() < 0.4:
            op = op + rays.range.one() * float(0.2 * total / factors.size)
        counts = 1.0 * rng.poisson(applied(op, images[0]))
        peer = functools.partial(best, usual.mlem(op, counts), images[0])
        return Case(op, images, counts, peer, POSITIVE)

    def transmission(self) -> Case:
        images, rays = self._objects(), self._rays()
        images *= self._rng.uniform(2, 7) / applied(rays, images[0]).max()
        photons = self._between(2e3, 2e5)
        op = Absorption(rays.range, photons) * rays
        counts = 1.0 * self._rng.poisson(applied(op, images[0]))
        depths = np.log(photons / counts.clip(0.5))

        def peer() -> np.ndarray:
            return best(usual.least_squares(rays, depths), images[0]).clip(0)

        return Case(op, images, counts, peer, POSITIVE)

    def beads(self) -> Case:
        """The camera has a gain."""
        rng, width = self._rng, self._rng.uniform(0.5, 1)
        points = self._points(self._space.shape, 0.4)
        images = scipy.ndimage.gaussian_filter(points, (0, width, width))
        op, gain = blur(self._space, rng.uniform(1.3, 2.3)), self._between(1, 5)
        images *= gain * self._between(30, 3000) / applied(op, images[0]).max()
        data = gain * rng.poisson(applied(op, images[0]) / gain)
        peer = functools.partial(best, usual.mlem(op, data), images[0])
        return Case(op, images, data, peer, POSITIVE)

    def _blurred(self, op: Any, images: np.ndarray, noise: tuple[float, float]) -> Case:
        data = self._noisy(applied(op, images[0]), *noise)
        return Case(op, images, data, functools.partial(_tikhonov, op, data, images[0]))

    def photograph(self) -> Case:
        op = blur(self._space, self._rng.uniform(1, 2.5))
        return self._blurred(op, self._photographs(), (0.005, 0.08))

    def signal(self) -> Case:
        length = 6 * self._size
        width = length * self._rng.uniform(0.015, 0.05)
        white = self._rng.normal(size=(self._count, 2 * length))
        signals = scipy.ndimage.gaussian_filter1d(white, width)[:, -length:]
        op = blur(pixels(length), width * self._rng.uniform(0.4, 1))
        return self._blurred(op, signals / signals.std(), (0.01, 0.1))

    def spikes(self) -> Case:
        shape = (6 * self._size,) if self._rng.random() < 0.5 else self._space.shape
        images = self._points(shape, -1)
        op = blur(pixels(*shape), self._rng.uniform(1, 2))
        data = self._noisy(applied(op, images[0]), 0.02, 0.2)
        peer = functools.partial(best, usual.lasso(op, data), images[0])
        return Case(op, images, data, peer)

    def inpainting(self) -> Case:
        rng, side = self._rng, self._size // 6
        images = self._heads() if rng.random() < 0.5 else self._photographs()
        known = rng.random(self._space.shape) < self._between(0.1, 0.5)
        if rng.random() < 0.3:
            known[:] = True
            for top, left in rng.integers(side, 4 * side, (3, 2)):
                known[top : top + side, left : left + side] = False
        op = odl.MultiplyOperator(self._space.element(1.0 * known))
        data = known * self._noisy(images[0], 0.001, 0.03)
        peer = functools.partial(skimage.restoration.inpaint_biharmonic, data, ~known)
        return Case(op, images, data, peer)

    def PDE(self) -> Case:
        side = self._size // 2
        op, images = Reaction(side), bumps(side, self._count, self._rng)
        if self._rng.random() < 0.3:
            images = 2 + 30 * ellipses(side, self._count, self._rng).astype(float)
        data = self._rng.normal(applied(op, images[0]), self._between(3e-4, 1e-2))
        found = usual.gauss_newton(op, data, np.full(data.shape, 2.0))
        return Case(op, images, data, lambda: best(found, images[0]), POSITIVE)

    def MRI(self) -> Case:
        rng, images, size = self._rng, self._heads(), self._size
        waves = abs(np.fft.fftfreq(size))
        if rng.random() < 0.6:
            lines = (np.arange(size) % rng.integers(2, 5) == 0) | (waves < 0.06)
            op = coils(np.outer(lines, np.ones(size)), rng.integers(4, 9), rng)
        else:
            chance = 1 / (1 + (np.hypot(waves[:, None], waves) / 0.17) ** 2)
            op = coils(rng.random(chance.shape) < chance, 1, rng)
        field = scipy.ndimage.gaussian_filter(rng.normal(size=(size, size)), size / 5)
        phase = np.exp(1j * rng.uniform(0.3, 1.2) * field / field.std())
        exact = applied(op, images[0] * phase)
        noise = rng.normal(0, self._between(0.001, 0.015), (2, *exact.shape))
        data = exact + (noise[0] + 1j * noise[1]) * (exact != 0)

        def peer() -> np.ndarray:
            return best(usual.least_squares(op, data), images[0] * phase)

        return Case(op, images, data, peer, phase=phase)

    def channels(self) -> Case:
        """Two blurred channels, of which one is far fainter."""
        single = blur(self._space, self._rng.uniform(0.8, 1.8))
        images = np.stack([self._objects(), self._heads() / self._between(10, 1e3)], 1)
        data = np.array([self._noisy(applied(single, u), 0.01, 0.1) for u in images[0]])
        op = Matched(self._space**2, *[functools.partial(_each, single)] * 2)

        def peer() -> np.ndarray:
            return np.array(list(map(_tikhonov, [single] * 2, data, images[0])))

        return Case(op, images, data, peer)


def _each(op: Any, channels: np.ndarray) -> np.ndarray:
    return np.array([applied(op, channel) for channel in channels])


def _tikhonov(op: Any, data: np.ndarray, truth: np.ndarray) -> np.ndarray:
    both = (best(usual.tikhonov(op, data, order), truth) for order in (0, 1))
    return min(both, key=lambda image: np.linalg.norm(image - truth))


@functools.cache
def _photograph(name: str, binning: int) -> np.ndarray:
    picture = getattr(skimage.data, name)() / 255
    picture = skimage.color.rgb2gray(picture) if picture.ndim == 3 else picture
    return scipy.ndimage.uniform_filter(picture, binning)[::binning, ::binning]
