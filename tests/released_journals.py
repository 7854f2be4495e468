"""Stacks whose journals, made by earlier releases, are kept in tests/saved.

Each entry of an operator's value is one rounded product, so it has the same bits on any
processor.
"""

from pathlib import Path

import numpy as np
import odl

import odl_ddirli as dd

SPACE = odl.rn(12)
OP = odl.MultiplyOperator(SPACE.element(1 + np.arange(12) / 8), SPACE, SPACE)
STEPS = np.clip(np.arange(12) - np.arange(1, 11)[:, None], 0, 1) + 0.25
STACK = STEPS * (1 + np.arange(12) / 8) + (np.arange(120).reshape(10, 12) % 7 - 3) / 64

NAMES = ["plain", "prior", "nonlinear"]


def arguments(name):
    if name == "plain":
        stack = STACK.copy()
        stack[3, 5] = np.nan
        return {"op": OP, "stack": stack, "noise_std": 0.05}
    if name == "prior":
        return {
            "op": OP,
            "stack": STACK[:2],
            "prior": dd.load(Path(__file__).parent / "saved/version_1/prior.npz"),
            "bounds": (0, np.full(12, 2.0)),
            "weights": {"patch": 1, "mix": [0, 1, 0]},
        }
    learned = dd.learn_operator(STEPS, STEPS**2, domain=SPACE, range=SPACE, rank=3)
    return {
        "op": odl.PowerOperator(SPACE, 2),
        "stack": STACK[:2] ** 2,
        "learned": learned,
        "noise_std": 0.125,
        "x0": np.ones(12),
        "bounds": (0.125, None),
    }


def run(name, folder, **changes):
    """Reconstruct into the folder's ``name.npy``, or go on with it."""
    options, path = arguments(name) | changes, Path(folder) / f"{name}.npy"
    mode = "r+" if path.exists() else "w+"
    out = np.lib.format.open_memmap(path, mode, float, options["stack"].shape)
    return dd.reconstruct_many(out=out, progress=False, **options)
