"""An ODL pipeline before and after swapping its solver. It needs no extras."""

import numpy as np
import odl
from _shared import add_noise, argument_parser, relative_error, tomo

import odl_ddirli

args = argument_parser(__doc__).parse_args()
args.output.mkdir(parents=True, exist_ok=True)
size, niter = (32, 100) if args.quick else (64, 500)

# The pipeline as it is.
space = odl.uniform_discr([-1, -1], [1, 1], (size, size), dtype="float32")
geometry = tomo.parallel_beam_geometry(space, num_angles=45)
op = tomo.RayTransform(space, geometry, impl="astra_cpu")
truth = odl.phantom.shepp_logan(space, modified=True).asarray()
std, rng = 0.03, np.random.default_rng(args.seed)
rhs = op.range.element(add_noise(op(truth).asarray(), std, rng))
omega = 1 / float(odl.power_method_opnorm(op, xstart=space.one())) ** 2
before, after, stopped = space.zero(), space.zero(), space.zero()

odl.solvers.landweber(op, before, rhs, niter, omega)
print(f"ODL:            {niter:4} steps, error {relative_error(before, truth):.3f}")

# The swap: the same arguments give the same image.
odl_ddirli.landweber(op, after, rhs, niter, omega)
difference = relative_error(after, before.asarray())
print(f"swapped:        {niter:4} steps, differs from ODL's by {difference:.0e}")

# What it adds: the step size and the stop are found for you.
result = odl_ddirli.landweber(op, stopped, rhs, niter, noise_std=std)
error = relative_error(stopped, truth)
print(f"with noise_std: {result.iterations:4} steps, error {error:.3f}")

path = args.output / "swap.npz"
np.savez(path, before=before.asarray(), after=after.asarray(), stop=stopped.asarray())
print(f"Wrote {path}")
