"""Fingerprints, by which a checkpoint or a journal knows its run."""

import hashlib
from typing import Any

import numpy as np


def digest(*values: Any) -> str:
    """Hash numbers and arrays by value, and all else by its ``repr``."""
    total = hashlib.sha256()
    for value in values:
        if isinstance(value, float | np.floating):
            value = np.array(value, float)
        is_array = isinstance(value, np.ndarray)
        total.update(value.tobytes() if is_array else repr(value).encode())
    return total.hexdigest()
