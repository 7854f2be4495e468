"""The absorption c in −Δv + c v = 1, from the density v, beside Gauss and Newton."""

from typing import Any

import numpy as np
import odl
import scipy.ndimage
import scipy.sparse
import scipy.sparse.linalg
from _gallery import Linear, Map, learned_from, nearest, show
from _shared import argument_parser

import odl_ddirli as dd

args = argument_parser(__doc__).parse_args()
size, rng = 10 if args.quick else 32, np.random.default_rng(args.seed)
fields = rng.normal(size=(101, size, size))
fields = scipy.ndimage.gaussian_filter(fields, (0, size / 9, size / 9))
truth, *earlier = 20 * np.exp(0.5 * fields / fields.std())
space = odl.rn((size, size))
grid = scipy.sparse.linalg.LaplacianNd(space.shape, boundary_conditions="dirichlet")
laplacian = grid.tosparse() * float(size**2)


def green(c: np.ndarray) -> Map:
    system = (scipy.sparse.diags_array(c.ravel()) - laplacian).tocsc()
    solve = scipy.sparse.linalg.factorized(system)
    return lambda source: solve(source.ravel()).reshape(c.shape)


class Density(odl.Operator):
    """It vanishes around the unit square."""

    def _call(self, c: Any) -> Any:
        return green(c.asarray())(np.ones(space.shape))

    def derivative(self, c: Any) -> Linear:
        solve = green(c.asarray())
        v = solve(np.ones(space.shape))
        return Linear(space, space, lambda h: -solve(v * h), lambda r: -v * solve(r))


op, start = Density(space, space), 20 * space.one()
data = rng.normal(op(truth).asarray(), 1e-4)

path, units = [start.asarray()], np.eye(size**2).reshape(-1, size, size)
for weight in 1e-7 / 2.0 ** np.arange(12):
    slope = op.derivative(space.element(path[-1]))
    jacobian = np.array([slope(unit).asarray().ravel() for unit in units])
    right = jacobian @ (data - op(path[-1]).asarray()).ravel()
    right += weight * (path[0] - path[-1]).ravel()
    step = np.linalg.solve(jacobian @ jacobian.T + weight * np.eye(size**2), right)
    path.append(np.maximum(path[-1] + step.reshape(size, size), 1))

bounds, learned = (1, None), learned_from(op, np.array(earlier))
images = {
    "Gauss–Newton": nearest(path, truth),
    "reconstruct": dd.reconstruct(op, data, x0=start, bounds=bounds),
    "DDIRLI": dd.ddirli(op, start.copy(), data, 300, learned=learned, bounds=bounds),
}
show(args, "coefficient", truth, images)
