"""Write the test files of a new format version: python tests/make_saved.py"""

import importlib
import sys
from pathlib import Path

import numpy as np
import odl
import released_journals

import odl_ddirli as dd
from odl_ddirli.core.files.archive import VERSION

if __name__ == "__main__":
    sys.path.append(str(Path(__file__).parent / "io"))
    saved = importlib.import_module("test_saved_versions")
    folder = saved.SAVED / f"version_{VERSION}"
    folder.mkdir()  # The files of a released version are never written anew.
    pairs = saved.INPUTS, saved.OUTPUTS
    spaces = {"domain": saved.DOMAIN, "range": saved.RANGE}
    views = odl.IdentityOperator(odl.rn(saved.VIEWS.shape[1:]))
    # It was learned from `SIGNALS`, and rounding would lead to another one today.
    prior = dd.load(saved.SAVED / "version_1/prior.npz")
    objects = {
        "learned_operator": dd.learn_operator(*pairs, **spaces),
        "kernel_operator": dd.learn_kernel_operator(*pairs, **spaces),
        "result": saved.short_run(3, noise_level=0.01, tau=1.5),
        "prior": prior,
        "correction": dd.learn_correction(
            views, saved.VIEWS, np.roll(saved.VIEWS, 2, axis=-1)
        ),
        "reconstruction": dd.reconstruct(
            odl.IdentityOperator(prior.space), saved.DATA, prior, noise_std=saved.STD
        ),
    }
    for name, value in objects.items():
        dd.save(value, folder / f"{name}.npz")
    saved.short_run(3, checkpoint=folder / "checkpoint.npz")
    path = folder / "ddirli_checkpoint.npz"
    saved.default_run(objects["learned_operator"], 3, checkpoint=path)
    op, block, data = saved.block_scan()
    dd.save(dd.learn_prior([block], space=op.domain), folder / "block_prior.npz")
    out, journal = np.zeros(op.domain.shape), folder / "slabs"
    dd.reconstruct(op, data, out=out, journal=journal, slab_slices=8)
    (folder / "journals").mkdir()
    for name in released_journals.NAMES:
        released_journals.run(name, folder / "journals")
