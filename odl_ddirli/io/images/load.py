"""The public entry: from paths to a stack of images."""

import os
from collections.abc import Iterable
from numbers import Integral, Real
from pathlib import Path
from typing import Literal

import numpy as np

from odl_ddirli.core.aliases import PathLike, Space
from odl_ddirli.core.checks import whole_number
from odl_ddirli.core.running.progress import showing
from odl_ddirli.io.images.conversion import Conversion, Unit
from odl_ddirli.io.images.search import find
from odl_ddirli.io.images.stacking import as_stack, read_stack
from odl_ddirli.io.images.stored import check_size, naming


def load_images(
    path: PathLike | Iterable[PathLike],
    *,
    key: str | None = None,
    sample_axis: int | None = None,
    channel: int | None = None,
    orientation: Literal["stored", "odl"] | None = None,
    mu_water: float | None = None,
    space: Space | None = None,
    unit: Unit | None = None,
    pixel_size: float | Literal["fit"] | None = None,
    max_bytes: float = 2**32,
) -> np.ndarray:
    """Read a stack of grey images from files or folders.

    Parameters
    ----------
    path : str, path-like, or a list of these
        A file, a folder, or a pattern such as ``"scans/*/slice*.png"``. The formats
        are NumPy, MATLAB (5 to 7.3), IDX, HDF5, Zarr, NIfTI, MetaImage, NRRD, PNG,
        JPEG, BMP, TIFF and DICOM. Folders and patterns are read in natural order (2
        before 10), and the slices of a DICOM series in order of position.
    key : str, optional
        The array to take from a file that holds several, such as ``"scan.sinogram"``
        in a MATLAB struct or ``"exchange/data"`` in HDF5. For DICOM it is the
        description or UID of a series, or ``"*"`` for all series.
    sample_axis : int, optional
        The axis of an array that counts the samples. By default it is the last in
        MATLAB and NIfTI files and the first in others, and a 2-D array is one image.
    channel : int, optional
        The channel, counted from 0, to take from pictures whose channels differ.
    orientation : {"stored", "odl"}, optional
        ``"stored"`` gives ``[row, column]`` with row 0 on top. ``"odl"`` gives ODL's
        ``[x, y]``, which is ``np.rot90(image, -1)``. The default is ``"odl"`` with
        ``space``, and ``"stored"`` without.
    mu_water : float, optional
        Convert Hounsfield units h to the attenuation ``mu_water * (1 + h / 1000)``,
        but no less than 0. At 70 keV water has about 0.0193 per mm.
    space : 2-D discretized space, optional
        Resample each image to this grid, centre on centre. An image keeps its true
        size if its file gives the pixel spacing, and is scaled to fit if not.
    unit : {"nm", "um", "mm", "cm", "m"}, optional
        The unit of length of ``space``. If it is left out, millimetres are assumed,
        and images over three times larger or smaller than the space are refused.
    pixel_size : float or "fit", optional
        The width of a stored pixel in the unit of ``space``, whatever the files say.
        ``"fit"`` scales each image to fit into the space.
    max_bytes : int
        Headers that claim a larger stack, or a larger piece to decode, are refused
        before it is allocated. The default is 4 GiB.

    Returns
    -------
    numpy.ndarray
        A new array with the samples on the first axis. The values are those stored,
        so 8-bit images run from 0 to 255, except that a file's own slope and
        intercept are applied and larger is always brighter or denser. The type is
        float32 where that holds the values exactly, else float64; complex data stays
        complex.

    Raises
    ------
    ValueError
        If a file is damaged or too large, if images differ in size or depth, or if
        several arrays, series or channels could be meant. The message names them.
    ImportError
        If the format needs the extra ``io``, and that is not installed.

    Examples
    --------
    >>> import numpy as np, odl, odl_ddirli as dd
    >>> hounsfield = np.zeros((3, 64, 64), "int16")
    >>> hounsfield[:, :32] = -1000  # Air above water.
    >>> np.save("slices.npy", hounsfield)
    >>> dd.load_images("slices.npy").shape
    (3, 64, 64)
    >>> space = odl.uniform_discr([-1, -1], [1, 1], (2, 2))
    >>> dd.load_images("slices.npy", mu_water=0.5, space=space)[0].round(3).tolist()
    [[0.5, 0.0], [0.5, 0.0]]
    """
    paths = _paths(path)
    _check_arguments(key, sample_axis, channel, max_bytes)
    convert = Conversion(orientation, mu_water, space, unit, pixel_size)
    title = f"{paths[0]}" + f" and {len(paths) - 1} more" * (len(paths) > 1)
    with showing():
        stacks = []
        for file, stored in find(paths, title, key, max_bytes):
            with naming(file):
                check_size(stored.nbytes, max_bytes)
                stacks.append((file, as_stack(stored, sample_axis, channel)))
        return read_stack(stacks, title, convert, max_bytes)


def _paths(path: object) -> list[Path]:
    is_one = isinstance(path, str | os.PathLike)
    paths = list(path) if isinstance(path, Iterable) and not is_one else [path]
    named = [one for one in paths if isinstance(one, str | os.PathLike)]
    if len(named) < len(paths):
        raise TypeError(f"`path` must be a path or a list of paths, got {path!r}")
    if not paths:
        raise ValueError("`path` is an empty list; name a file or folder")
    return [Path(one).expanduser() for one in named]


def _check_arguments(
    key: object, sample_axis: object, channel: object, max_bytes: float
) -> None:
    if not isinstance(key, str | None):
        raise TypeError(f"`key` must be the name of an array or series, got {key!r}")
    if not (sample_axis is None or isinstance(sample_axis, Integral)):
        raise TypeError(f"`sample_axis` must be an integer, got {sample_axis!r}")
    if channel is not None:
        whole_number(channel, "channel")
    if not isinstance(max_bytes, Real):
        raise TypeError(f"`max_bytes` must be a number, got {max_bytes!r}")
    if not max_bytes > 0:
        raise ValueError(f"`max_bytes` must be positive, got {max_bytes!r}")
