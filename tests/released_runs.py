"""Runs whose checkpoints, made by earlier releases, are kept in tests/saved."""

import numpy as np
import odl

import odl_ddirli as dd

SPACE = odl.rn(5)
MATRIX = np.eye(7, 5) + 0.3 * np.cos(np.arange(35.0).reshape(7, 5) ** 2)
OP = odl.MatrixOperator(MATRIX)
SQUARE = odl.PowerOperator(OP.range, 2) * OP
IMAGES = 1 + np.sin(np.arange(15.0).reshape(3, 5) ** 2) / 2
TRUTH = IMAGES[0] + 0.1


def learned(op, learner=dd.learn_operator):
    return learner(IMAGES, [op(u) for u in IMAGES], domain=SPACE, range=op.range)


def options(name):
    """Return the solver, the operator and the options of a run."""
    rules = [dd.Stagnation(1e-12), dd.NCP(99), dd.HankeRaus(99)]
    return {
        "momentum": (dd.landweber, OP, {"momentum": True, "stop": rules}),
        "steepest": (dd.landweber, SQUARE, {"omega": "steepest", "noise_std": 1e-9}),
        "irli": (dd.irli, OP, {"reference": IMAGES, "omega": 0.1, "bounds": (0, 9)}),
        "ddirli": (dd.ddirli, OP, {"learned": learned(OP), "lam": dd.RelativeLambda()}),
        "default": (dd.ddirli, OP, {"learned": learned(OP), "momentum": True}),
        "leap": (dd.ddirli, SQUARE, {"learned": learned(SQUARE), "noise_std": 1e-9}),
        "kernel": (
            dd.ddirli,
            SQUARE,
            {"learned": learned(SQUARE, dd.learn_kernel_operator), "lam": 1e-3},
        ),
        "sweep": (
            dd.ddirli,
            [OP, 2 * OP],
            {"learned": [learned(OP), learned(2 * OP)], "lam": dd.CappedLambda(1e-3)},
        ),
    }[name]


NAMES = ["momentum", "steepest", "irli", "ddirli", "kernel", "sweep"]


def run(name, niter, **changes):
    solver, op, keywords = options(name)
    rhs = [part(TRUTH) for part in op] if isinstance(op, list) else op(TRUTH)
    return solver(op, SPACE.one(), rhs, niter, **keywords | changes)
