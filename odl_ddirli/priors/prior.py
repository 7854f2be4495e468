"""What training images say about the next image, whatever the operator."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from odl_ddirli.core.aliases import Element, Space, StackLike
from odl_ddirli.core.checks import whole_number
from odl_ddirli.core.layout import Grid, Layout
from odl_ddirli.core.running.progress import showing, stage
from odl_ddirli.core.stack import Stack
from odl_ddirli.learning.covariance import sample_size
from odl_ddirli.priors.blocks import blocks_of
from odl_ddirli.priors.frame import resampled
from odl_ddirli.priors.gaussian import ImageGaussian, fit_gaussian
from odl_ddirli.priors.patches import Denoiser, PatchMixture, fit_patches

MIN_IMAGES = 10
# Small, medium and large patches, by the number of dimensions.
_PATCH_SIDES = {1: (8, 16, 32), 2: (4, 8, 16), 3: (3, 4, 6)}
_KEPT_DENOISERS, _TRIAL_PIXELS = 32, 2**17


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Prior:
    """A model of a kind of image, made by `learn_prior` for `reconstruct`.

    Attributes
    ----------
    space : ODL space
        The space of the images.
    offset, scale : float
        The training images lie about between ``offset`` and ``offset + scale``.
    """

    space: Space
    offset: float
    scale: float
    # These are in units in which the images run from 0 to 1.
    gaussian: ImageGaussian
    mixtures: tuple[PatchMixture, ...]
    held_out: np.ndarray

    @property
    def mean(self) -> Element:
        """The mean training image, as an element of ``space``."""
        layout = Layout(self.space)
        mean = resampled(self.gaussian.mean[None], self.grid, layout.grids[0])[0]
        return layout.element(self.in_units(mean))

    @functools.cached_property
    def grid(self) -> Grid:
        """That of the images that it was learned on, which may be blocks of volumes."""
        shape = self.gaussian.inverse_deviation.shape
        whole = _grid_of(Layout(self.space))
        return whole._replace(entries=slice(0, math.prod(shape)), shape=shape)

    def in_units(self, rows: np.ndarray) -> np.ndarray:
        return self.offset + self.scale * rows.astype(float)

    @functools.cached_property
    def denoiser(self) -> Callable[[int, float], Denoiser]:
        """Gives the denoiser of one of the mixtures at a level."""
        grid, mixtures = self.grid, self.mixtures
        return functools.lru_cache(_KEPT_DENOISERS)(
            lambda index, level: Denoiser(mixtures[index], grid, level)
        )

    @functools.cached_property
    def mix(self) -> tuple[float, ...]:
        """The shares of the patch sizes that suit the held-out images.

        Larger patches carry an image further into what the data do not show, so the
        small ones are taken only if they denoise clearly better, and the large ones
        join in unless they denoise clearly worse.
        """
        clean = self.held_out[: max(1, _TRIAL_PIXELS // self.held_out.shape[1])]
        noise = np.random.default_rng(0).standard_normal(clean.shape, np.float32)

        def error(index: int, level: float) -> float:
            found = self.denoiser(index, level).noise(clean + level * noise, 0)
            return float(np.linalg.norm(found - level * noise))

        small, medium, large = (error(index, 0.08) for index in range(3))
        if small * error(0, 0.02) < 0.9**2 * medium * error(1, 0.02):
            return 1.0, 0.0, 0.0
        return (0.0, 0.5, 0.5) if large < 1.05 * medium else (0.0, 1.0, 0.0)

    def __reduce__(self) -> tuple[Any, ...]:
        return Prior, tuple(getattr(self, f.name) for f in dataclasses.fields(self))

    def __repr__(self) -> str:
        return (
            f"<Prior for values from {self.offset:.3g} to "
            f"{self.offset + self.scale:.3g} on {self.space!r}>"
        )


def _grid_of(layout: Layout) -> Grid:
    if len(layout.grids) > 1:
        raise ValueError(
            "`space` is a product of unequal parts; a prior needs images that are one "
            "array, so use a single space or a power of one"
        )
    return layout.grids[0]


@showing()
def learn_prior(images: StackLike, *, space: Space, seed: int = 0) -> Prior:
    """Learn a prior from example images. It serves every operator on their field.

    Parameters
    ----------
    images : array or list of elements
        At least 10, better 20 or more, with the samples on the first axis, in any
        units. Of real volumes, one is enough. Memory maps and HDF5, Zarr and Dask
        arrays are read in chunks. Of a large set, a random 10,000 images or 32 million
        pixels are used.
    space : ODL space
        The images' space, of any dimension. The prior also serves finer and coarser
        grids of the same region, though it does best on its own.
    seed : int
        The same images and seed give the same prior.

    Returns
    -------
    Prior

    Notes
    -----
    The prior is one Gaussian for whole images, and mixtures of Gaussians for patches
    of three sizes. A few images are kept out of both and stored in the prior;
    `reconstruct` chooses the patch size on them, and finds unusual spots by them.

    Fewer than 10 volumes are cut into blocks, which are mirrored at random. Such a
    prior knows textures and edges, but not their places. A prior of 2-D slices serves
    a 3-D scan too.

    Examples
    --------
    >>> space = odl.uniform_discr(0, 1, 32)
    >>> edges = np.random.default_rng(0).integers(4, 28, size=(40, 1))
    >>> prior = dd.learn_prior(np.arange(32) > edges, space=space)
    >>> truth = 1.0 * (np.arange(32) > 13)
    >>> noisy = truth + np.random.default_rng(1).normal(0, 0.1, 32)
    >>> result = dd.reconstruct(odl.IdentityOperator(space), noisy, prior)
    >>> bool(abs(result.x.asarray() - truth).max() < 0.1)
    True
    """
    layout = Layout(space)
    grid = _grid_of(layout)
    is_volume = len(grid.shape) == len(grid.axes) == 3
    stack = Stack(images, layout, "images").require_samples(
        1 if is_volume else MIN_IMAGES
    )
    rng = np.random.default_rng(whole_number(seed, "seed"))
    if is_cut := len(stack) < MIN_IMAGES:
        stack = blocks_of(stack, rng)
        grid = stack.layout.grids[0]
    rows, offset, scale = _normalized_sample(stack, rng)

    # Neighbours in a stack are often near copies, so runs of them are set apart.
    count = len(rows)
    is_apart = (np.arange(count) * min(count, 48) // count) % 6 == 2
    apart = np.flatnonzero(is_apart)
    wanted = min(len(apart), int(np.clip(2**16 // rows.shape[1], 4, 16)))
    held = apart[((np.arange(wanted) + 0.5) * len(apart) / wanted).astype(int)]
    held_out = rows[held]

    # The held-out images stay in the measurement of what the components miss.
    is_used = ~np.isin(np.arange(count), held)
    sides = _PATCH_SIDES.get(len(grid.axes), (2, 3, 4))
    with stage("Learning the prior", 1 + len(sides), "model") as advance:
        gaussian = fit_gaussian(rows, is_apart, is_used, grid, rng)
        if is_cut:  # A block may lie anywhere, so all voxels have one mean.
            gaussian.mean[:] = gaussian.mean.mean()
        advance()
        rows, mixtures = rows[is_used], []
        for side in sides:
            mixtures.append(fit_patches(rows, grid, side, rng, is_cut))
            advance()
    return Prior(space, offset, scale, gaussian, tuple(mixtures), held_out)


def _normalized_sample(
    stack: Stack, rng: np.random.Generator
) -> tuple[np.ndarray, float, float]:
    """Check all images, and return a sample with its offset and scale taken out."""
    count = sample_size(len(stack), stack.layout.size)
    with stage("Reading the images", len(stack), "image") as advance:
        rows = stack.sample(count, rng, advance)

    values = rng.choice(rows.ravel(), 10**6)
    low, high = np.quantile(values, [0.001, 0.999]).tolist()
    # Hot pixels should not set the scale, but rare bright objects must.
    if high - low < 0.5 * values.std(dtype=float) or high == low:
        low, high = float(rows.min()), float(rows.max())
    if high == low:
        raise ValueError("`images` are all blank; give images that show something")
    rows -= low
    rows /= high - low
    return rows.astype(np.float32, copy=False), low, high - low
