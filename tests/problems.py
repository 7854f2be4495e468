"""Small problems of known answer, built from ODL and NumPy alone."""

import functools
from typing import Any, NamedTuple

import numpy as np
import odl
import scipy.ndimage

from odl_ddirli import LearnedOperator, learn_operator, learn_prior, ray_transform


def entries(x):
    if isinstance(x.space, odl.ProductSpace):
        return np.concatenate([entries(part) for part in x])
    return np.array(x.asarray()).ravel()


def count(space):
    return entries(space.zero()).size


def element(space, values):
    if not isinstance(space, odl.ProductSpace):
        return space.element(np.array(values, space.dtype).reshape(space.shape))
    ends = np.cumsum([count(part) for part in space])[:-1]
    return space.element(list(map(element, space, np.split(values, ends))))


def random_element(space, rng):
    values = rng.standard_normal(count(space))
    if np.iscomplexobj(entries(space.zero())):
        values = values + 1j * rng.standard_normal(len(values))
    return element(space, values)


def weights_of(space):
    """The inner product's weights, as ODL itself applies them."""
    units = (element(space, unit) for unit in np.eye(count(space)))
    return np.array([complex(unit.inner(unit)).real for unit in units])


def error(x, truth):
    return float((x - truth).norm() / truth.norm())


class Dense(odl.Operator):
    """A matrix between any two spaces, with its true adjoint."""

    def __init__(self, matrix, domain, range):
        super().__init__(domain, range, linear=True)
        self.array = matrix

    def _call(self, x):
        values = self.array @ entries(x)
        is_complex = np.iscomplexobj(entries(self.range.zero()))
        return element(self.range, values if is_complex else values.real)

    @functools.cached_property
    def adjoint(self):
        scaled = self.array.conj().T * weights_of(self.range)
        return Dense(scaled / weights_of(self.domain)[:, None], self.range, self.domain)


class Pointwise(odl.Operator):
    def __init__(self, space, function, slope):
        super().__init__(space, space)
        self.function, self.slope = function, slope

    def _call(self, x):
        return self.function(x.asarray())

    def derivative(self, point):
        return odl.MultiplyOperator(self.domain.element(self.slope(point.asarray())))


class Counted(odl.Operator):
    """Wraps a linear operator, and counts its calls and its adjoint's."""

    def __init__(self, op, calls=None, key="forward", adjoint_factor=1.0):
        super().__init__(op.domain, op.range, linear=True)
        self.op, self.key, self.factor = op, key, adjoint_factor
        self.calls = {"forward": 0, "back": 0} if calls is None else calls

    def _call(self, x):
        self.calls[self.key] += 1
        return self.op(x)

    @property
    def adjoint(self):
        return Counted(self.factor * self.op.adjoint, self.calls, "back")


def learn(op, inputs, learner=learn_operator):
    outputs = [op(u) for u in inputs]
    return learner(inputs, outputs, domain=op.domain, range=op.range)


def as_released(learned):
    """The operator as release 0.2 knew it, without its training images."""
    factors = learned.left_vectors, learned.singular_values, learned.right_vectors
    return LearnedOperator(*factors, learned.domain, learned.range)


def well_conditioned(domain, range, seed=0):
    rng = np.random.default_rng(seed)
    rows, columns = count(range), count(domain)
    matrix = np.eye(rows, columns) + 0.2 * rng.standard_normal(
        (rows, columns)
    ) / np.sqrt(rows)
    return Dense(matrix, domain, range)


def blur(size=48, width=1.5):
    space = odl.uniform_discr(0, 1, size)
    matrix = scipy.ndimage.gaussian_filter1d(np.eye(size), width, mode="constant")
    return odl.MatrixOperator(matrix, domain=space, range=space)


def scan(size=16, angles=24, dtype="float32", span=np.pi):
    space = odl.uniform_discr(
        [-size / 2] * 2, [size / 2] * 2, (size, size), dtype=dtype
    )
    return ray_transform(space, np.arange(angles) * span / angles)


def blobs(shape, number, seed=0):
    """Images of a few soft-edged balls, with values from 0 to 1."""
    rng = np.random.default_rng(seed)
    points = np.stack(
        np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij"), -1
    )
    images = np.zeros((number, *shape))
    for image in images:
        for _ in range(3):
            centre = rng.uniform(-0.45, 0.45, len(shape))
            distance = np.linalg.norm(points - centre, axis=-1)
            edge = (rng.uniform(0.15, 0.4) - distance) * min(shape) / 2
            np.maximum(image, np.clip(edge + 0.5, 0, 1), out=image)
    return images


def with_noise(data, relative, seed=0):
    """Return noisy data, and the deviation of one sample."""
    values = entries(data)
    std = relative * float(np.sqrt(np.mean(abs(values) ** 2)))
    noise = entries(random_element(data.space, np.random.default_rng(seed)))
    noise = noise / np.sqrt(2) if np.iscomplexobj(noise) else noise
    return element(data.space, values + std * noise), std


def _fourier(domain):
    """Real signals are determined by the first half of their frequencies."""
    rows = 8 if domain.is_real else 12
    matrix = np.fft.fft(np.eye(12), norm="ortho")[:rows]
    return Dense(matrix, domain, odl.cn(rows))


def _nonuniform_scan():
    space = odl.uniform_discr([-2, -2], [2, 2], (4, 4))
    angles = np.sort(np.random.default_rng(1).uniform(0, np.pi, 24))
    return ray_transform(space, angles)


def _cubic():
    linear = blur(12, 0.5)
    return (
        Pointwise(linear.range, lambda v: v + v**3 / 10, lambda v: 1 + 0.3 * v**2)
        * linear
    )


_weighted = odl.rn(6, weighting=np.linspace(1, 2, 6))
_nodes = odl.uniform_discr([0, 0], [1, 3], (3, 4), nodes_on_bdry=True)
_mixed = odl.ProductSpace(odl.rn(3), odl.uniform_discr(0, 3, 4), weighting=[1.0, 2.0])
_volume = odl.uniform_discr([0] * 3, [1, 2, 3], (2, 3, 2))

OPERATORS = {
    "array weights": lambda: well_conditioned(
        _weighted, odl.rn(8, weighting=np.linspace(3, 2, 8))
    ),
    "nodes on boundary": lambda: well_conditioned(_nodes, _nodes),
    "product domain": lambda: well_conditioned(_mixed, odl.rn(9)),
    "product range": lambda: well_conditioned(_weighted, _mixed),
    "nested power": lambda: well_conditioned((odl.rn(2) ** 2) ** 2, odl.rn(5) ** 2),
    "gradient": lambda: odl.BroadcastOperator(
        odl.IdentityOperator(_volume), 0.3 * odl.PartialDerivative(_volume, 1)
    ),
    "complex": lambda: _fourier(odl.cn(12)),
    "subsampled Fourier": lambda: _fourier(odl.rn(12)),
    "3-D": lambda: well_conditioned(_volume, _volume),
    "deconvolution": lambda: blur(16, 0.55),
    "non-uniform angles": _nonuniform_scan,
    "nonlinear": _cubic,
}


class Problem(NamedTuple):
    op: Any
    truth: Any
    data: Any
    inputs: list
    outputs: list


@functools.cache
def problem(name):
    op, rng = OPERATORS[name](), np.random.default_rng(0)
    truth, *inputs = (random_element(op.domain, rng) for _ in range(4))
    return Problem(op, truth, op(truth), inputs, [op(u) for u in inputs])


@functools.cache
def blob_prior():
    return learn_prior(blobs((16, 16), 60), space=scan().domain)


#: Where total variation is all that a test needs of the default, fewer trials run.
FLAT = {"default": (1, 0, 0)}
