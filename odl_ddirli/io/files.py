"""Saving and loading what is learned, and results."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any

import odl

from odl_ddirli.core.aliases import Space
from odl_ddirli.core.files.archive import Arrays, damaged, read_archive, write_archive
from odl_ddirli.core.files.space_codec import decode_space, encode_space
from odl_ddirli.core.layout import Layout
from odl_ddirli.learning.covariance import Covariance, Texture
from odl_ddirli.learning.kernel import KernelOperator
from odl_ddirli.learning.low_rank import LearnedOperator, TrainingImages
from odl_ddirli.priors.gaussian import ImageGaussian
from odl_ddirli.priors.patches import PatchMixture
from odl_ddirli.priors.prior import Prior
from odl_ddirli.scans.correction.correction import Correction
from odl_ddirli.solvers.result import HISTORIES, Result, StopReason

# The array attributes of each operator, in the order of its constructor.
_OPERATORS: dict[str, tuple[type, tuple[str, ...]]] = {
    "learned_operator": (
        LearnedOperator,
        ("left_vectors", "singular_values", "right_vectors"),
    ),
    "kernel_operator": (KernelOperator, ("centres", "coefficients", "bandwidth")),
}
_RESULT_FIELDS = ("iterations", "message", "selected_iteration", "parameters")


def save(
    obj: odl.Operator | Prior | Result | Correction, path: str | os.PathLike[str]
) -> None:
    """Write a learned operator, a correction, a prior or a result to a file.

    The file is a versioned .npz that holds the spaces too, and no pickle. It
    appears under exactly the name given, whole or not at all.

    Parameters
    ----------
    obj : LearnedOperator, KernelOperator, Correction, Prior or Result
        What to save.
    path : str or path
        Where to. An existing file is replaced.

    Examples
    --------
    >>> op = odl.IdentityOperator(odl.rn(2))
    >>> dd.save(dd.landweber(op, op.domain.zero(), [1, 2], 3), "result.npz")
    >>> dd.load("result.npz").iterations
    3
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"`path` must be a path, got {path!r}; call save(obj, path)")
    arrays: Arrays = {}
    write_archive(path, _encode(obj, arrays), arrays)


def load(path: str | os.PathLike[str]) -> Any:
    """Read a file that `save` wrote, with this or any earlier release.

    Raises
    ------
    ValueError
        If the file is truncated, damaged, foreign, or from a newer release.

    Examples
    --------
    >>> space = odl.rn(2)
    >>> A = dd.learn_operator([[1, 0]], [[2, 0]], domain=space, range=space)
    >>> dd.save(A, "learned.npz")
    >>> dd.load("learned.npz").rank
    1
    """
    header, arrays = read_archive(path)
    if (kind := header.get("kind")) in ("checkpoint", "journal"):
        raise ValueError(f"{path} is the {kind} of a run; repeat the call to resume it")
    try:
        return _decode(header, arrays)
    except MemoryError:
        raise
    except Exception as error:  # ODL's constructors raise errors of every type.
        raise damaged(path, error) from error


def _encode(obj: Any, arrays: Arrays) -> dict[str, Any]:
    for kind, (cls, names) in _OPERATORS.items():
        if isinstance(obj, cls):
            _put(obj, names, arrays)
            if isinstance(obj, LearnedOperator) and obj.training is not None:
                _put_training(obj.training, arrays)
            return {"kind": kind} | {
                side: encode_space(getattr(obj, side), side, arrays)
                for side in ("domain", "range")
            }
    if isinstance(obj, Prior):
        _put(obj, ("offset", "scale", "held_out"), arrays)
        _put(obj.gaussian, _fields(ImageGaussian), arrays, "gaussian.")
        for index, mixture in enumerate(obj.mixtures):
            _put(mixture, _fields(PatchMixture), arrays, f"mixture{index}.")
        space = encode_space(obj.space, "space", arrays)
        return {"kind": "prior", "space": space, "mixtures": len(obj.mixtures)}
    if isinstance(obj, Correction):
        _put(obj, _fields(Correction), arrays)
        return {"kind": "correction"}
    if isinstance(obj, Result):
        return encode_result(obj, arrays)
    raise TypeError(
        "`obj` must be a Result, or come from learn_operator, learn_kernel_operator, "
        f"learn_correction or learn_prior, got {type(obj).__name__}"
    )


def _decode(header: dict[str, Any], arrays: Arrays) -> Any:
    if header["kind"] == "result":
        return decode_result(header, arrays)
    if header["kind"] == "correction":
        return Correction(*_get(_fields(Correction), arrays))
    if header["kind"] == "prior":
        offset, scale, held_out = _get(("offset", "scale", "held_out"), arrays)
        gaussian = ImageGaussian(*_get(_fields(ImageGaussian), arrays, "gaussian."))
        mixtures = tuple(
            PatchMixture(*_get(_fields(PatchMixture), arrays, f"mixture{index}."))
            for index in range(header["mixtures"])
        )
        space = decode_space(header["space"], arrays)
        return Prior(space, offset, scale, gaussian, mixtures, held_out)
    cls, names = _OPERATORS[header["kind"]]
    spaces = [decode_space(header[side], arrays) for side in ("domain", "range")]
    training = [_get_training(spaces[0], arrays)] if "coordinates" in arrays else []
    return cls(*_get(names, arrays), *spaces, *training)


def _put_training(training: TrainingImages, arrays: Arrays) -> None:
    arrays["coordinates"] = training.coordinates
    _put(training.covariance, ("mean", "components"), arrays)
    for index, texture in enumerate(training.covariance.textures):
        _put(texture, _fields(Texture), arrays, f"texture{index}.")


def _get_training(domain: Space, arrays: Arrays) -> TrainingImages:
    textures = tuple(
        Texture(*_get(_fields(Texture), arrays, f"texture{index}."))
        for index in range(len(Layout(domain).grids))
    )
    covariance = Covariance(arrays["mean"], arrays["components"], textures)
    return TrainingImages(covariance, arrays["coordinates"])


def encode_result(result: Result, arrays: Arrays, prefix: str = "") -> dict[str, Any]:
    header: dict[str, Any] = {"kind": "result", "stop_reason": result.stop_reason.value}
    header |= {name: getattr(result, name) for name in _RESULT_FIELDS}
    _put(result, HISTORIES, arrays, prefix)
    header["maps"] = list(result.maps)
    arrays.update({f"{prefix}map.{name}": map for name, map in result.maps.items()})
    if result.x is None:
        return header
    arrays[f"{prefix}x"] = Layout(result.x.space).row(result.x, "obj.x", finite=False)
    return header | {"space": encode_space(result.x.space, f"{prefix}space", arrays)}


def decode_result(header: dict[str, Any], arrays: Arrays, prefix: str = "") -> Result:
    x = None
    if "space" in header:
        layout = Layout(decode_space(header["space"], arrays))
        x = layout.element(arrays[f"{prefix}x"])
    fields = dict(zip(HISTORIES, _get(HISTORIES, arrays, prefix), strict=True))
    fields |= {name: header[name] for name in _RESULT_FIELDS}
    fields["maps"] = {n: arrays[f"{prefix}map.{n}"] for n in header.get("maps", ())}
    return Result(x, stop_reason=StopReason(header["stop_reason"]), **fields)


def _fields(cls: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(cls)]


def _put(obj: Any, names: Sequence[str], arrays: Arrays, prefix: str = "") -> None:
    arrays.update({prefix + name: getattr(obj, name) for name in names})


def _get(names: Sequence[str], arrays: Arrays, prefix: str = "") -> list[Any]:
    values = [arrays[prefix + name] for name in names]
    return [value if value.ndim else value.item() for value in values]
