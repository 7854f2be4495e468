"""What the examples of other fields share: objects, operators and the comparison."""

import argparse
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import odl
import scipy.ndimage

import odl_ddirli as dd

Map = Callable[[np.ndarray], np.ndarray]


class Linear(odl.Operator):
    """A function and its transpose, between spaces whose cells are of one size."""

    def __init__(self, domain: Any, range: Any, forward: Map, transpose: Map) -> None:
        super().__init__(domain, range, linear=True)
        self._maps = forward, transpose

    def _call(self, x: Any) -> Any:
        return self.range.element(self._maps[0](x.asarray()))

    @property
    def adjoint(self) -> "Linear":
        return Linear(self.range, self.domain, *self._maps[::-1])


def brains(size: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return toy brains: a bright, folded cortex around a darker middle."""
    x, y = np.mgrid[-1 : 1 : size * 1j, -1 : 1 : size * 1j]
    width, length = rng.normal([[0.66], [0.84]], 0.03, (2, count))[..., None, None]
    white = rng.normal(size=(count, size, size))
    folds = scipy.ndimage.gaussian_filter(white, (0, size / 28, size / 28))
    radii = np.hypot(x / width, y / length)
    cortex = radii + 0.1 * folds / folds.std() > 0.72
    images = (radii < 1) * (0.35 + 0.65 * cortex) * (np.hypot(3 * x, y) / length > 0.3)
    return scipy.ndimage.gaussian_filter(images, (0, 0.5, 0.5))


def nearest(images: Iterable[np.ndarray], truth: np.ndarray) -> np.ndarray:
    """The usual method is stopped at its best, which only the truth can tell."""
    return min(images, key=lambda image: np.linalg.norm(image - truth))


def iterates(solver: Callable, op: Any, x: Any, data: np.ndarray, steps: int) -> list:
    """Return the path of one of ODL's solvers."""
    path: list[np.ndarray] = []
    rhs = op.range.element(data)
    solver(op, x, rhs, steps, callback=lambda x: path.append(x.asarray().copy()))
    return path


def learned_from(op: Any, earlier: np.ndarray) -> Any:
    pairs = earlier, [op(image) for image in earlier]
    return dd.learn_operator(*pairs, domain=op.domain, range=op.range)


def show(
    args: argparse.Namespace, name: str, truth: np.ndarray, images: dict[str, Any]
) -> None:
    for label, image in images.items():
        values = image.x.asarray() if isinstance(image, dd.Result) else image
        error = np.linalg.norm(values - truth) / np.linalg.norm(truth)
        print(f"{label:24} error {error:.3f}")
    args.output.mkdir(parents=True, exist_ok=True)
    path = args.output / f"{name}.png"
    dd.plot_reconstructions(images, truth=truth, path=path)
    print(f"Wrote {path}")
