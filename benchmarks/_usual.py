"""The method that each field would try first. The truth chooses its weight or stop.

Each yields its images in the order of falling regularization.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.sparse.linalg

Images = Iterator[np.ndarray]


def applied(op: Any, values: np.ndarray) -> np.ndarray:
    return op(op.domain.element(values)).asarray()


def best(images: Images, truth: np.ndarray) -> np.ndarray:
    """Return the image nearest the truth. The search ends when errors have risen."""
    least, found = np.inf, truth * 0
    for image in images:
        error = np.linalg.norm(image - truth)
        if error < least:
            least, found = error, image.copy()
        elif error > 1.2 * least:
            break
    return found


def mlem(op: Any, counts: np.ndarray, steps: int = 1000) -> Images:
    """Also known as Richardson and Lucy's method. `op` may add a background."""
    image = np.ones(op.domain.shape)
    back = op.derivative(op.domain.element(image)).adjoint
    sensitivity = applied(back, np.ones(counts.shape))
    for _ in range(steps):
        ratios = counts / np.maximum(applied(op, image), 1e-9)
        image = np.maximum(image * applied(back, ratios) / sensitivity, 0)
        yield image


def _solved(
    op: Any, penalty: Callable, right: np.ndarray, start: np.ndarray, **options: Any
) -> np.ndarray:
    """Solve the normal equations by conjugate gradients."""
    back = op.adjoint

    def normal(flat: np.ndarray) -> np.ndarray:
        image = flat.reshape(start.shape)
        return (applied(back, applied(op, image)) + penalty(image)).ravel()

    matrix = scipy.sparse.linalg.LinearOperator(
        (start.size,) * 2, normal, dtype=complex
    )
    matrix.dtype = start.dtype
    found, _ = scipy.sparse.linalg.cg(matrix, right.ravel(), start.ravel(), **options)
    return found.reshape(start.shape)


def tikhonov(op: Any, data: np.ndarray, order: int) -> Images:
    """The penalty is on the image if `order` is 0, and else on its gradient."""
    right, image = applied(op.adjoint, data), np.zeros(op.domain.shape)
    for weight in 2.0 ** -np.arange(-4, 22):

        def penalty(u: np.ndarray, weight: float = weight) -> np.ndarray:
            return weight * (-scipy.ndimage.laplace(u) if order else u)

        image = _solved(op, penalty, right, image, rtol=1e-6, maxiter=300)
        yield image


def least_squares(op: Any, data: np.ndarray, steps: int = 150) -> Images:
    """The iterates of conjugate gradients; in MRI, this is CG-SENSE."""
    right, images = applied(op.adjoint, data), []

    def keep(flat: np.ndarray) -> None:
        images.append(flat.reshape(right.shape).copy())

    _solved(
        op, np.zeros_like, right, 0 * right, rtol=1e-7, maxiter=steps, callback=keep
    )
    return iter(images)


def lasso(op: Any, data: np.ndarray) -> Images:
    """The L1 penalty, by FISTA. The operator's norm must be 1 at most."""
    image = np.zeros(op.domain.shape)
    for weight in abs(applied(op.adjoint, data)).max() * 2.0 ** -np.arange(2, 14):
        ahead = image
        for step in range(400):
            moved = ahead - applied(op.adjoint, applied(op, ahead) - data)
            last, image = image, np.sign(moved) * np.maximum(abs(moved) - weight, 0)
            ahead = image + step / (step + 3) * (image - last)
        yield image


def gauss_newton(op: Any, data: np.ndarray, start: np.ndarray) -> Images:
    """The iteratively regularized method, whose weight halves at each step."""
    image = start
    slope = applied(op.derivative(op.domain.element(start)), np.ones(start.shape))
    for weight in np.mean(slope**2) * 2.0 ** -np.arange(26):
        linear = op.derivative(op.domain.element(image))
        right = applied(linear.adjoint, data - applied(op, image))
        right = right + weight * (start - image)
        step = _solved(linear, weight.__mul__, right, 0 * start, rtol=1e-4, maxiter=200)
        image = image + step
        yield image
