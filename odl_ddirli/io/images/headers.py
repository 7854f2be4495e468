"""The steps and units in the text headers of NRRD and MetaImage files.

ITK drops the units, and reports a step of 1 where a file has none.
"""

import math
import re
from pathlib import Path

from odl_ddirli.io.images.spacing import Axis

_LONGEST = 2**20
_DOMAIN_KINDS = "domain", "space", "time", "none", "???"


def head_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_LONGEST)


def _decoded(text: bytes) -> str:
    try:
        return text.decode("utf-8-sig")
    except UnicodeDecodeError:
        return text.decode("latin-1")


def metaimage_axes(path: Path, steps: tuple[float, ...]) -> list[Axis]:
    """Return the axes, the fastest first, for which ITK gives the ``steps``."""
    header = _decoded(head_of(path).split(b"ElementDataFile")[0])
    fields = dict(re.findall(r"(?m)^\s*(\w+)[ \t]*[=:][ \t]*(\S*)", header))
    if not fields.keys() & {"ElementSpacing", "ElementSize"}:
        return [Axis()] * len(steps)
    unit = fields.get("DistanceUnits", "").strip("?") or "mm"
    return [Axis(step, unit) for step in steps]


def nrrd_axes(path: Path, count: int) -> list[Axis]:
    """Return the ``count`` axes that are no channels, the fastest first."""
    header = _decoded(re.split(rb"\n\r?\n|\r\r", head_of(path), maxsplit=1)[0])
    lines = re.findall(r"(?m)^([A-Za-z ]+): (.*)", "\n".join(header.splitlines()))
    fields = {name.replace(" ", "").lower(): value for name, value in lines}

    def words(name: str, pattern: str = r"\S+") -> dict[int, str]:
        return dict(enumerate(re.findall(pattern, fields.get(name, ""))))

    units, world = (words(name, '"([^"]*)"') for name in ("units", "spaceunits"))
    vectors, steps = words("spacedirections", r"\([^)]*\)|\w+"), words("spacings")
    axes = []
    for index in range(int(fields["dimension"])):
        if vectors.get(index, "").startswith("("):
            parts = enumerate(map(float, vectors[index][1:-1].split(",")))
            axes.append(_length([Axis(abs(x), world.get(i) or "mm") for i, x in parts]))
        else:
            step = abs(float(steps.get(index, "nan")))
            axes.append(Axis(step, units.get(index) or "mm"))
    if len(axes) > count:
        kinds = [kind.lower() for kind in words("kinds").values()]
        del axes[[kind in _DOMAIN_KINDS for kind in kinds].index(False)]
    return axes


def _length(parts: list[Axis]) -> Axis:
    """Return the length of a vector whose components each have their own unit."""
    parts = [part for part in parts if part.step] or [Axis()]
    if len({part.unit for part in parts}) == 1:
        return Axis(math.hypot(*(part.step for part in parts)), parts[0].unit)
    foreign = [part for part in parts if math.isnan(part.millimetres)]
    return foreign[0] if foreign else Axis(math.hypot(*(p.millimetres for p in parts)))
