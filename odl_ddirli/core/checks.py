"""Validators for scalar arguments. Each error names the argument."""

import math
import numbers
from typing import Any

from odl_ddirli.core.compat import host_array


def whole_number(value: Any, name: str, minimum: int = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` must be an integer, got {value!r}")
    if int(value) < minimum:
        raise ValueError(f"`{name}` must be at least {minimum}, got {value}")
    return int(value)


def as_scalar(value: Any) -> Any:
    """Return the number in any library's array without axes, and all else as it is."""
    return host_array(value).item() if getattr(value, "ndim", None) == 0 else value


def non_negative(value: Any, name: str) -> float:
    value = as_scalar(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"`{name}` must be a real number, got {value!r}")
    if not math.isfinite(value) or value < 0:
        raise ValueError(f"`{name}` must be finite and not negative, got {value}")
    return float(value)


def positive(value: Any, name: str) -> float:
    number = non_negative(value, name)
    if number == 0:
        raise ValueError(f"`{name}` must be greater than 0, got {value}")
    return number


def optional_function(value: Any, name: str) -> None:
    if value is not None and not callable(value):
        raise TypeError(f"`{name}` must be a function or None, got {value!r}")
