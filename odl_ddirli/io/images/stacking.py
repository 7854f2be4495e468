"""From described files to one stack: check what they claim, then read."""

import math
from dataclasses import replace

import numpy as np

from odl_ddirli.core.running.progress import stage
from odl_ddirli.io.images.conversion import Conversion
from odl_ddirli.io.images.spacing import Axis
from odl_ddirli.io.images.stored import Files, Stored, check_alike, check_size, naming


def read_stack(
    files: Files, title: str, convert: Conversion, max_bytes: float
) -> np.ndarray:
    """Join the stacks of ``files``, which errors call ``title``."""
    named = []
    is_spread = len({path.parent for path, _ in files}) > 1
    for path, stored in files:
        with naming(path):
            shape = convert.shape_of(stored)
        named.append((str(path) if is_spread else path.name, stored, shape))
    with naming(title):
        if not files:
            raise ValueError("it holds no image")
        sizes = [(name, " x ".join(map(str, shape))) for name, _, shape in named]
        check_alike("size", sizes, "resample them with `space`, or choose by a pattern")
        depths = [(name, one.depth) for name, one, _ in named if one.is_picture]
        check_alike("depth", depths, "convert them, or choose by a pattern")
        shape = (sum(stored.shape[0] for _, stored in files), *shape)
        dtype = np.result_type(*{stored.float_dtype for _, stored in files})
        check_size(math.prod(shape) * dtype.itemsize, max_bytes)

    stack, start = np.empty(shape, dtype), 0
    with stage("Reading images", len(stack), "image") as advance:
        for path, stored in files:
            with naming(path):
                for images in convert(stored):
                    # MATLAB 5 tells only now that an array is complex.
                    if np.iscomplexobj(images):
                        stack = stack.astype(np.result_type(stack, "c8"), copy=False)
                    if len(images) == len(stack):  # Spare a copy of a large array.
                        stack = np.require(images, stack.dtype, ["C", "W"])
                    else:
                        stack[start : start + len(images)] = images
                    start += len(images)
                    advance(len(images))
    with naming(title):
        convert.check_values()
    return stack


def as_stack(stored: Stored, sample_axis: int | None, channel: int | None) -> Stored:
    """Describe the same values with one channel, and with the samples first."""
    shape, ndim = stored.shape, len(stored.shape)
    if min(shape) < 1:
        raise ValueError(f"its header gives the shape {shape}")
    if sample_axis is not None and stored.is_picture:
        raise ValueError("the axes of a picture are known; leave `sample_axis` out")
    if sample_axis is not None and not -ndim <= sample_axis < ndim:
        raise ValueError(f"`sample_axis` {sample_axis} is no axis of shape {shape}")
    if channel is not None and not stored.has_channels:
        raise ValueError("its format marks no channels; leave `channel` out")
    axes = list(range(ndim))[:: -1 if stored.is_column_first else 1]
    if sample_axis is not None or ndim > 2:
        first = (stored.sample_axis if sample_axis is None else sample_axis) % ndim
        axes.sort(key=lambda axis: axis != first)
    known = stored.axes or (Axis(),) * ndim
    sides = [(shape[axis], known[axis]) for axis in axes]
    if sample_axis is None and ndim == 2:
        sides.insert(0, (1, Axis()))
    if len(sides) == 4 and 1 in (sides[1][0], sides[3][0]):  # A single channel.
        del sides[3 if sides[3][0] == 1 else 1]
    stack_shape, known = zip(*sides, strict=True)

    def read() -> np.ndarray:
        values = stored.read()
        values = _one_channel(values, channel) if stored.has_channels else values
        return values.reshape(shape).transpose(axes).reshape(stack_shape)

    return replace(stored, shape=stack_shape, axes=known, read=read)


def _one_channel(pixels: np.ndarray, channel: int | None) -> np.ndarray:
    first, *others = channels = np.moveaxis(pixels, -1, 0)
    if channel is None and all(
        np.array_equal(first, c, equal_nan=True) for c in others
    ):
        return first
    if channel is None or channel >= len(channels):
        fault = (
            "it is in colour or has several channels"
            if channel is None
            else f"it has no channel {channel}"
        )
        raise ValueError(f"{fault}; choose one with `channel`, from 0 to {len(others)}")
    return channels[channel]
