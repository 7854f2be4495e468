"""Positron emission tomography from raw counts, beside MLEM."""

import numpy as np
import odl
from _gallery import brains, iterates, learned_from, nearest, show
from _shared import argument_parser

import odl_ddirli as dd

args = argument_parser(__doc__).parse_args()
size, rng = 16 if args.quick else 64, np.random.default_rng(args.seed)
truth, *earlier = brains(size, 101, rng)

space = odl.uniform_discr([-11, -11], [11, 11], (size, size))  # In centimetres.
rays = dd.precompute(dd.ray_transform(space, np.arange(size) * np.pi / size))
survival = np.exp(-0.096 * rays(1.0 * (truth > 0.05)).asarray())
exposure = 50 * size**2 / np.sum(survival * rays(truth).asarray())
op = odl.MultiplyOperator(rays.range.element(exposure * survival)) * rays
counts = 1.0 * rng.poisson(op(truth).asarray())

positive, learned = (0, None), learned_from(op, np.array(earlier))
images = {
    "MLEM": nearest(iterates(odl.solvers.mlem, op, space.one(), counts, 80), truth),
    "reconstruct": dd.reconstruct(op, counts, bounds=positive),
    "DDIRLI": dd.ddirli(
        op, space.zero(), counts, 300, learned=learned, bounds=positive
    ),
}
show(args, "pet", truth, images)
