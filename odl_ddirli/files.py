"""Saving and loading what is learned, and results."""

import os
from typing import Any

from odl_ddirli._archive import Arrays, damaged, read_archive, write_archive
from odl_ddirli._layout import Layout
from odl_ddirli._space_codec import decode_space, encode_space
from odl_ddirli.learning.kernel import KernelOperator
from odl_ddirli.learning.low_rank import LearnedOperator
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


def save(obj: Any, path: str | os.PathLike[str]) -> None:
    """Write a learned operator, a prior or a result to a file.

    The file is a versioned .npz that holds the spaces too, and no pickle. It
    appears under exactly the name given, whole or not at all.

    Parameters
    ----------
    obj : LearnedOperator, KernelOperator, Prior or Result
        What to save.
    path : str or path
        Where to. An existing file is replaced.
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
        If the file is truncated, foreign, or from a newer release.
    """
    header, arrays = read_archive(path)
    if header.get("kind") == "checkpoint":
        raise ValueError(f"{path} is a checkpoint; pass it to a solver as `checkpoint`")
    try:
        return _decode(header, arrays)
    except (KeyError, TypeError, ValueError) as error:
        raise damaged(path, error) from error


def _encode(obj: Any, arrays: Arrays) -> dict[str, Any]:
    for kind, (cls, names) in _OPERATORS.items():
        if isinstance(obj, cls):
            arrays.update({name: getattr(obj, name) for name in names})
            return {"kind": kind} | {
                side: encode_space(getattr(obj, side), side, arrays)
                for side in ("domain", "range")
            }
    if isinstance(obj, Result):
        header = {"kind": "result", "stop_reason": obj.stop_reason.value}
        header |= {name: getattr(obj, name) for name in _RESULT_FIELDS}
        arrays.update({name: getattr(obj, name) for name in HISTORIES})
        if obj.x is None:
            return header
        arrays["x"] = Layout(obj.x.space).row(obj.x, "obj.x", finite=False)
        return header | {"space": encode_space(obj.x.space, "space", arrays)}
    raise TypeError(
        "`obj` must be a Result, or come from learn_operator, learn_kernel_operator "
        f"or learn_prior, got {type(obj).__name__}"
    )


def _decode(header: dict[str, Any], arrays: Arrays) -> Any:
    if header["kind"] == "result":
        x = None
        if "space" in header:
            x = Layout(decode_space(header["space"], arrays)).element(arrays["x"])
        fields: dict[str, Any] = {name: arrays[name] for name in HISTORIES}
        fields |= {name: header[name] for name in _RESULT_FIELDS}
        return Result(x, stop_reason=StopReason(header["stop_reason"]), **fields)
    cls, names = _OPERATORS[header["kind"]]
    spaces = [decode_space(header[side], arrays) for side in ("domain", "range")]
    return cls(*(arrays[name][()] for name in names), *spaces)
