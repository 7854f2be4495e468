"""MRI with six coils and a quarter of the lines, beside CG-SENSE."""

import numpy as np
import odl
from _gallery import Linear, brains, iterates, learned_from, nearest, show
from _shared import argument_parser

import odl_ddirli as dd

args = argument_parser(__doc__).parse_args()
size, rng = 16 if args.quick else 64, np.random.default_rng(args.seed)
magnitudes = brains(size, 13 if args.quick else 101, rng)
x, y = np.mgrid[-1 : 1 : size * 1j, -1 : 1 : size * 1j]
tilts = rng.normal(0, 0.4, (2, len(magnitudes), 1, 1))
truth, *earlier = magnitudes * np.exp(1j * (tilts[0] * x + tilts[1] * y**2))

coils = 1 / (x + 1j * y - 1.6 * np.exp(np.arange(6) * np.pi / 3 * 1j)[:, None, None])
lines = (np.arange(size) % 4 == 0) | (abs(np.fft.fftfreq(size)) < 0.05)
space = odl.cn((size, size))
op = Linear(
    space,
    space**6,
    lambda u: lines * np.fft.fft2(coils * u, norm="ortho"),
    lambda k: (coils.conj() * np.fft.ifft2(lines * k, norm="ortho")).sum(axis=0),
)
real, imaginary = rng.normal(0, 0.02, (2, *coils.shape))
data = op(truth).asarray() + lines * (real + 1j * imaginary)

path = iterates(odl.solvers.conjugate_gradient_normal, op, space.zero(), data, 60)
prior = dd.learn_prior(magnitudes[1:], space=space.real_space)
learned = learned_from(op, np.array(earlier))
images = {
    "CG-SENSE": nearest(path, truth),
    "reconstruct, prior": dd.reconstruct(op, data, prior),
    "DDIRLI": dd.ddirli(op, space.zero(), data, 300, learned=learned),
}
show(args, "mri", truth, images)
