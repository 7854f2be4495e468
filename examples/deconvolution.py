"""Fluorescent beads under a microscope, beside Richardson and Lucy's method."""

import numpy as np
import odl
import scipy.ndimage
from _gallery import Linear, iterates, learned_from, nearest, show
from _shared import argument_parser

import odl_ddirli as dd

args = argument_parser(__doc__).parse_args()
size, rng = 16 if args.quick else 64, np.random.default_rng(args.seed)
shape = 101, size, size
points = (rng.random(shape) < 0.008) * rng.uniform(1500, 4000, shape)  # In photons.
truth, *earlier = scipy.ndimage.gaussian_filter(points, (0, 0.8, 0.8))


def blur(image: np.ndarray) -> np.ndarray:
    return scipy.ndimage.gaussian_filter(image, 2, mode="constant")


space = odl.rn((size, size))
op = Linear(space, space, blur, blur)
photons = 1.0 * rng.poisson(blur(truth))

positive, learned = (0, None), learned_from(op, np.array(earlier))
path = iterates(odl.solvers.mlem, op, space.one(), photons, 300)
images = {
    "Richardson–Lucy": nearest(path, truth),
    "reconstruct": dd.reconstruct(op, photons, bounds=positive),
    "DDIRLI": dd.ddirli(
        op, space.zero(), photons, 500, learned=learned, bounds=positive
    ),
}
show(args, "deconvolution", truth, images)
