"""How an array's axes lie in the world: their steps, units and directions."""

import math
import re
import unicodedata
from typing import NamedTuple

import numpy as np

_PREFIXES = {
    ("p", "pico"): 1e-9,
    ("n", "nano"): 1e-6,
    ("u", "μ", "micro"): 1e-3,
    ("m", "milli"): 1.0,
    ("c", "centi"): 10.0,
    ("d", "deci"): 100.0,
    ("", ""): 1e3,
    ("k", "kilo"): 1e6,
}
MILLIMETRES = {
    **{names[0] + "m": size for names, size in _PREFIXES.items()},
    **{names[-1] + "meter": size for names, size in _PREFIXES.items()},
    **dict.fromkeys(["μm", "micron"], 1e-3),
    **dict.fromkeys(["å", "angstrom", "ångström"], 1e-7),
    **dict.fromkeys(["in", "inch", "inche"], 25.4),
}
_NO_LENGTH = "pixel", "px", "voxel"


class Axis(NamedTuple):
    """``step`` is NaN if the file does not give it."""

    step: float = math.nan
    #: As the file spells it.
    unit: str = "mm"
    #: -1 where it runs against DICOM's usual direction.
    sign: float = 1.0

    @property
    def name_of_unit(self) -> str:
        # ImageJ escapes what is not ASCII. NFKC makes one of the two signs for micro.
        text = re.sub(r"\\u([0-9A-Fa-f]{4})", lambda c: chr(int(c[1], 16)), self.unit)
        text = unicodedata.normalize("NFKC", text).strip().lower()
        return re.sub(r"(?<=\w{3})s$", "", text).replace("metre", "meter")

    @property
    def has_step(self) -> bool:
        return 0 < self.step < math.inf and self.name_of_unit not in _NO_LENGTH

    @property
    def millimetres(self) -> float:
        """The step; NaN if its unit is not known."""
        return self.step * MILLIMETRES.get(self.name_of_unit, math.nan)


def signs(directions: np.ndarray) -> np.ndarray:
    """Return -1 for each row that points to a patient's right, front or head."""
    nearest = abs(directions).argmax(axis=1)
    leading = directions[range(len(nearest)), nearest]
    return np.where(np.where(nearest == 2, -leading, leading) < 0, -1.0, 1.0)
