"""Modules under the names that earlier releases' pickles and programs use."""

import importlib
import sys

_NOW = {
    "learning.correction": "scans.correction.correction",
    "reconstruction.single": "one_call",
    "solvers.state": "solvers.loop.state",
    "solvers.stopping": "solvers.loop.stopping",
    "tomo.astra_scan": "projectors.astra_scan",
    "tomo.matrix": "projectors.version_1.matrix",
    "tomo.operators": "projectors.operators",
    "tomo.pickling": "projectors.pickling",
    "tomo.schlieren": "projectors.schlieren",
    "tomo.weights": "projectors.version_1.weights",
}


def keep_old_names() -> None:
    package = sys.modules[__package__]
    # All that `tomo` offered is at the top of the package too.
    sys.modules[f"{__package__}.tomo"] = vars(package)["tomo"] = package
    for old, new in _NOW.items():
        module = importlib.import_module(f"{__package__}.{new}")
        sys.modules[f"{__package__}.{old}"] = module
