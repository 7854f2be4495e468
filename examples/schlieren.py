"""Schlieren data hide the sign of a field. Training pairs that contain it do not."""

import numpy as np
import odl
from _fields import NEGATIVE, training_fields
from _shared import add_noise, argument_parser, relative_error

import odl_ddirli as dd

args = argument_parser(__doc__).parse_args()
args.output.mkdir(parents=True, exist_ok=True)
size, views = (32, 30) if args.quick else (110, 180)

space = odl.uniform_discr([-1, -1], [1, 1], (size, size), dtype="float32")
ray = dd.ray_transform(space, np.linspace(0, np.pi, views, endpoint=False))
op = dd.precompute(dd.schlieren_operator(ray))

fields = training_fields(size, args.seed)
pairs = fields, [op(field) for field in fields]
linear = dd.learn_operator(*pairs, domain=op.domain, range=op.range)
kernel = dd.learn_kernel_operator(*pairs, domain=op.domain, range=op.range)

truth = fields[NEGATIVE]
exact = op(truth).asarray()
std = 0.01 * float(exact.max())
data = add_noise(exact, std, np.random.default_rng(args.seed))

start = 0.01 * space.one()  # At zero the derivative vanishes.
results = {
    "DDIRLI": dd.ddirli(op, start.copy(), data, 400, learned=linear, noise_std=std),
    "DDIRLI, kernel": dd.ddirli(
        op, start.copy(), data, 400, learned=kernel, noise_std=std
    ),
    "Landweber": dd.landweber(op, start.copy(), data, 400, noise_std=std),
}
for name, result in results.items():
    error = relative_error(result.x, truth)
    print(f"{name:15} {result.iterations:3} steps, error {error:.3f}")

path = args.output / "schlieren.png"
dd.plot_reconstructions(results, truth=truth, clim=(-1.2, 1.2), path=path)
print(f"Wrote {path}")
