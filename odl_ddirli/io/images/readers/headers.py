"""What ITK does not tell of the text headers of NRRD and MetaImage files.

It drops the units, reports a step of 1 where a file has none, and does not compare the
length of the data with their shape.
"""

import math
import re
from pathlib import Path
from typing import NamedTuple

from odl_ddirli.io.images.spacing import Axis

_LONGEST = 2**20
_DOMAIN_KINDS = "domain", "space", "time", "none", "???"


class Payload(NamedTuple):
    """Where the values begin, if they fill the rest of one file."""

    path: Path
    offset: int
    is_deflated: bool


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_LONGEST)


def _decoded(text: bytes) -> str:
    try:
        return text.decode("utf-8-sig")
    except UnicodeDecodeError:
        return text.decode("latin-1")


def _metaimage_fields(path: Path) -> tuple[dict[str, str], int]:
    """Return the header's fields, and its length."""
    head = _head(path)
    last = re.search(rb"ElementDataFile.*\n?", head)
    length = last.end() if last else len(head)
    lines = re.findall(r"(?m)^\s*(\w+)[ \t]*[=:](.*)", _decoded(head[:length]))
    return {name: value.strip() for name, value in lines}, length


def _nrrd_fields(path: Path) -> tuple[dict[str, str], int]:
    head = _head(path)
    blank = re.search(rb"\n\r?\n|\r\r", head)
    length = blank.end() if blank else len(head)
    text = "\n".join(_decoded(head[:length]).splitlines())
    lines = re.findall(r"(?m)^([A-Za-z ]+): (.*)", text)
    return {name.replace(" ", "").lower(): text.strip() for name, text in lines}, length


def metaimage_payload(path: Path) -> Payload | None:
    fields, length = _metaimage_fields(path)
    name = fields.get("ElementDataFile", "")
    is_deflated = fields.get("CompressedData", "F")[:1] in ("T", "t", "1")
    is_text = fields.get("BinaryData", "T")[:1] not in ("T", "t", "1")
    if not is_deflated and (is_text or fields.get("HeaderSize", "0") != "0"):
        return None
    return _payload(path, length, "" if name.upper() == "LOCAL" else name, is_deflated)


def nrrd_payload(path: Path) -> Payload | None:
    fields, length = _nrrd_fields(path)
    encoding = fields.get("encoding", "").lower()
    is_skipping = any(
        fields.get(f"{kind}skip", "0") != "0" for kind in ("line", "byte")
    )
    if is_skipping or encoding not in ("raw", "gz", "gzip"):
        return None
    return _payload(path, length, fields.get("datafile", ""), encoding != "raw")


def _payload(path: Path, length: int, name: str, is_deflated: bool) -> Payload | None:
    if not name:
        return Payload(path, length, is_deflated)
    # A name may also stand for a list of files.
    other = path.parent / name
    return Payload(other, 0, is_deflated) if other.is_file() else None


def metaimage_axes(path: Path, steps: tuple[float, ...]) -> list[Axis]:
    """Return the axes, the fastest first, for which ITK gives the ``steps``."""
    fields = _metaimage_fields(path)[0]
    if not fields.keys() & {"ElementSpacing", "ElementSize"}:
        return [Axis()] * len(steps)
    unit = fields.get("DistanceUnits", "").strip("?") or "mm"
    return [Axis(step, unit) for step in steps]


def nrrd_axes(path: Path, count: int) -> list[Axis]:
    """Return the ``count`` axes that are no channels, the fastest first."""
    fields = _nrrd_fields(path)[0]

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
            if math.isnan(step) and units.get(index):  # Without one, ends mean little.
                low, high, size = (
                    float(words(name).get(index, "nan"))
                    for name in ("axismins", "axismaxs", "sizes")
                )
                is_node = (words("centers") | words("centerings")).get(index) == "node"
                step = abs(high - low) / max(size - is_node, 1)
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
