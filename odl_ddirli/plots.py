"""Pictures of reconstructions and of the iteration. They need the extra ``plots``."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import odl
import scipy.ndimage

from odl_ddirli.core.aliases import ElementLike, PathLike
from odl_ddirli.core.compat import LinearSpaceElement, host_array, to_numpy
from odl_ddirli.core.extras import import_extra
from odl_ddirli.core.files.atomic import atomic_path
from odl_ddirli.core.layout import leaves
from odl_ddirli.solvers.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["plot_diagnostics", "plot_reconstructions"]

_PANEL_INCHES = 2.6
_MARKS = 150  # As many as can be told apart along a panel's side.


def plot_reconstructions(
    images: Mapping[str, ElementLike | Result],
    *,
    truth: ElementLike | Result | None = None,
    path: PathLike | None = None,
    title: str | None = None,
    clim: tuple[float, float] | None = None,
    columns: int | None = None,
) -> Figure:
    """Show images side by side, upright, on one grey scale.

    1-D signals are drawn as curves, and complex values by their modulus. NaN and
    infinity are red. Volumes get three slices through their middle, one below the
    other; if all are plain arrays, only the middle slice of the last axis.

    Parameters
    ----------
    images : mapping
        From a label to an ODL element, a result, or an array in ODL's ``[x, y]`` order.
    truth : element, Result or array, optional
        One more such image, which is shown first and sets the grey scale.
    path : str or path-like, optional
        The file to write; its suffix gives the format. Without it the figure is left
        to ``matplotlib.pyplot.show`` or the notebook.
    title : str, optional
        A heading for the figure.
    clim : (float, float), optional
        The values of black and white. By default the range of ``truth``, or else of
        all images.
    columns : int, optional
        Panels in a row. By default the rows are even, with at most five.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import odl
    >>> import odl_ddirli as dd
    >>> truth = odl.phantom.cuboid(odl.uniform_discr([-1, -1], [1, 1], (16, 16)))
    >>> figure = dd.plot_reconstructions({"Half": truth / 2}, truth=truth, path="a.png")
    >>> [ax.get_title() for ax in figure.axes[:2]]
    ['Truth', 'Half']
    """
    if not isinstance(images, Mapping):
        raise TypeError("`images` must map labels to images, as in {'DDIRLI': result}")
    if not images:
        raise ValueError("`images` is empty; give at least one image")
    named = [(str(label), x, f"`images[{label!r}]`") for label, x in images.items()]
    if truth is not None:
        named.insert(0, ("Truth", truth, "`truth`"))
    panels = [_Panel(*own) for own in named]
    cuts = [panels]
    if all(p.is_solid for p in panels) and any(p.is_in_space for p in panels):
        cuts += [[_Panel(*own, across=axis) for own in named] for axis in (1, 0)]
    if len({panel.values.ndim for panel in panels}) > 1:
        raise ValueError("`images` and `truth` mix curves with images; plot them apart")
    scaled = [panel for cut in cuts for panel in (cut if truth is None else cut[:1])]
    low, high = _limits(clim, scaled)
    if columns is None:
        columns = math.ceil(len(panels) / math.ceil(len(panels) / 5))
    elif not isinstance(columns, Integral) or columns < 1:
        raise ValueError(f"`columns` must be a positive integer, got {columns!r}")
    columns = min(columns, len(panels))
    rows = math.ceil(len(panels) / columns) * len(cuts)

    size = (_PANEL_INCHES * columns + 0.9, (_PANEL_INCHES + 0.3) * rows)
    figure = _new_figure(size, title, path)
    axes = [
        figure.add_subplot(
            rows, columns, (row * len(cuts) + cut) * columns + column + 1
        )
        for cut in range(len(cuts))
        for row, column in (divmod(index, columns) for index in range(len(panels)))
    ]
    for ax, panel in zip(axes, panels, strict=False):
        ax.set_title(panel.label, fontsize="medium")
    if panels[0].values.ndim == 1:
        for ax, panel in zip(axes, panels, strict=True):
            if truth is not None and panel is not panels[0]:
                ax.plot(panels[0].abscissa, panels[0].values, color="0.75")
            ax.plot(panel.abscissa, panel.values, color="black")
            if ax is not axes[0]:
                ax.sharey(axes[0])
        margin = 0.1 * (high - low) if clim is None else 0
        axes[0].set_ylim(low - margin, high + margin)
    else:
        matplotlib = import_extra("matplotlib", "plots", "Plotting")
        grey = matplotlib.colormaps["gray"].with_extremes(bad="red")
        scale = matplotlib.colors.Normalize(low, high)
        for ax, panel in zip(axes, itertools.chain(*cuts), strict=True):
            shown = ax.imshow(
                panel.values.T, grey, scale, origin="lower", aspect=panel.aspect
            )
            ax.set(xticks=[], yticks=[])
            if len(cuts) > 1:
                ax.set(xlabel=panel.names[0], ylabel=panel.names[1])
        figure.colorbar(shown, ax=axes, aspect=20 * rows, pad=0.08 / columns)
    return _finish(figure, path)


def plot_diagnostics(
    results: Result | Mapping[str, Result],
    *,
    path: PathLike | None = None,
    title: str | None = None,
) -> Figure:
    """Show what a reconstruction rests on, or the course of one or several runs.

    One result of `reconstruct` is drawn as the image, the residual in deviations of the
    noise, and the samples that were set aside. The corrected gain of the detector's
    cells follows if there is one, and with a learned prior, where that was kept. Of
    3-D arrays the middle slice of the last axis is shown, but a sample set aside in
    any slice is marked. A good fit leaves a residual with no pattern, mostly within ±2.

    Other results, and any mapping, give the paper's panels A to D over the steps.
    A is the residual ‖F(uₖ) − y‖, with the level τδ of the discrepancy principle. B is
    λₖ. C is the residual over the learned operator's, ‖A(uₖ) − y‖, and D is that ratio
    over λₖ. B to D show the runs with a learned operator; if none has one, only A is
    drawn.

    Parameters
    ----------
    results : Result or mapping
        One result, or a mapping from labels to results.
    path : str or path-like, optional
        The file to write; its suffix gives the format. Without it the figure is left
        to ``matplotlib.pyplot.show`` or the notebook.
    title : str, optional
        A heading for the figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import numpy as np
    >>> import odl
    >>> import odl_ddirli as dd
    >>> space = odl.uniform_discr([-1, -1], [1, 1], (32, 32))
    >>> op = dd.ray_transform(space, np.arange(48) * np.pi / 48)
    >>> rhs = op(odl.phantom.cuboid(space)).asarray()
    >>> rhs += np.random.default_rng(0).normal(0, 0.02, rhs.shape)
    >>> rhs[:, 20] = 0
    >>> figure = dd.plot_diagnostics(dd.reconstruct(op, rhs), path="checks.png")
    >>> [ax.get_title() for ax in figure.axes if ax.get_title()]
    ['Image', 'Residual over noise', 'Set aside: 48 samples']
    """
    if isinstance(results, Result) and "whitened_residual" in results.maps:
        return _finish(_draw_maps(results, title, path), path)
    runs = results if isinstance(results, Mapping) else {"residual": results}
    if not runs:
        raise ValueError("`results` is empty; give at least one result")
    if not all(isinstance(run, Result) for run in runs.values()):
        raise TypeError("`results` must be a solver's result, or map labels to results")
    curves = {label: _diagnostics(run) for label, run in runs.items()}
    levels: dict[float, list[int]] = {}
    for index, run in enumerate(runs.values()):
        tau, delta = run.parameters.get("tau"), run.parameters.get("noise_level")
        if tau and delta:
            levels.setdefault(tau * delta, []).append(index)

    residual, learned = r"\|F(u_k) - y^\delta\|", r"\|A(u_k) - y^\delta\|"
    headings = [
        f"A)  ${residual}$",
        r"B)  $\lambda_k$",
        rf"C)  ${residual}\ /\ {learned}$",
        rf"D)  ${residual}\ /\ (\lambda_k {learned})$",
    ][: max(map(len, curves.values()))]
    side = math.isqrt(len(headings))
    figure = _new_figure((4.6 * side, 3.2 * side), title, path)
    axes = figure.subplots(side, side, squeeze=False).ravel()
    for ax, heading in zip(axes, headings, strict=True):
        ax.set_title(heading, loc="left", fontsize="medium")
        ax.set_xlabel("step $k$")
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
        ax.grid(alpha=0.3)
    for index, (label, series) in enumerate(curves.items()):
        for ax, values in zip(axes, series, strict=False):
            marker = "." if len(values) < 30 else ""
            ax.plot(values, color=f"C{index}", marker=marker, label=str(label))
    for level, owners in levels.items():
        colour = "0.3" if len(levels) == 1 else f"C{owners[0]}"
        axes[0].axhline(level, color=colour, linestyle="--", label=r"$\tau\delta$")
    for ax, heading in zip(axes, headings, strict=True):
        has_positive = any(
            np.any(np.asarray(line.get_ydata()) > 0) for line in ax.lines
        )
        if has_positive and not heading.startswith("C"):  # C is linear in the paper.
            ax.set_yscale("log", nonpositive="mask")
    axes[0].legend()
    return _finish(figure, path)


def _draw_maps(result: Result, title: str | None, path: PathLike | None) -> Figure:
    maps, panels = result.maps, []
    if result.x is not None:
        image = _Panel("Image", _first_part(result.x), "`results.x`")
        panels.append((image, "gray", _limits(None, [image])))

    residual = maps["whitened_residual"]
    aside = maps.get("set_aside", np.zeros(residual.shape, bool))
    unused = np.isinf(maps.get("noise_std", 0.0))
    top = max(4.0, float(np.quantile(abs(np.nan_to_num(residual)), 0.99)))
    shown = np.where(unused, np.nan, residual)
    panels.append((_Panel.of_data("Residual over noise", shown), "RdBu_r", (-top, top)))
    label = f"Set aside: {aside.sum():,} sample{'s' * bool(aside.sum() != 1)}"
    marks = _Panel.of_data(label, aside.max(axis=tuple(range(2, aside.ndim))))
    marks.keep_visible()
    panels.append((marks, "Greys", (0, 1)))
    if "gain_offsets" in maps:
        offsets = _Panel.of_data("Uneven gain taken off", maps["gain_offsets"])
        top = float(abs(offsets.values).max()) or 1.0
        panels.append((offsets, "RdBu_r", (-top, top)))
    if "prior_trust" in maps:
        label = "Learned prior kept (1) or replaced (0)"
        trust = _Panel(label, _at_most_3d(maps["prior_trust"]), "`results.maps`")
        if result.x is not None and trust.values.shape == image.values.shape:
            trust.abscissa, trust.aspect = image.abscissa, image.aspect
        panels.append((trust, "viridis", (0, 1)))

    rows = math.ceil(len(panels) / 3)
    columns = math.ceil(len(panels) / rows)
    figure = _new_figure((4.0 * columns, 3.4 * rows), title, path, "constrained")
    for index, (panel, colours, limits) in enumerate(panels):
        ax = figure.add_subplot(rows, columns, index + 1)
        panel.draw(ax, colours, limits, has_scale=panel is not marks)
    return figure


def _first_part(image: ElementLike) -> ElementLike:
    if not isinstance(image, LinearSpaceElement):
        return _at_most_3d(np.asarray(host_array(image)))
    part = next(leaves(image))
    return part if len(part.shape) <= 3 else _at_most_3d(to_numpy(part))


def _at_most_3d(values: np.ndarray) -> np.ndarray:
    while values.ndim > 3:
        values = values[..., values.shape[-1] // 2]
    return values


def _diagnostics(run: Result) -> list[np.ndarray]:
    """Return the curves of panel A, and of B to D if the run had a learned operator."""
    residuals = np.asarray(run.residuals, dtype=float)
    learned = np.asarray(run.learned_residuals, dtype=float)
    if learned.size == 0:
        return [residuals]
    lambdas = np.asarray(run.lambdas, dtype=float)
    with np.errstate(all="ignore"):
        ratio = residuals[: len(learned)] / learned
        curves = [residuals, lambdas, ratio, ratio / lambdas]
    return [np.where(np.isfinite(curve), curve, np.nan) for curve in curves]


class _Panel:
    """The real 1-D or 2-D values to draw of an image, and their geometry.

    A volume is cut ``across`` one axis.
    """

    def __init__(
        self, label: str, image: ElementLike | Result, argument: str, across: int = 2
    ) -> None:
        image = image.x if isinstance(image, Result) else image
        space = image.space if isinstance(image, LinearSpaceElement) else None
        if isinstance(space, odl.ProductSpace):
            raise TypeError(f"{argument} has several parts; give each its own label")
        values = np.asarray(host_array(image))
        if values.dtype.kind not in "biufc":
            raise TypeError(f"{argument} must be an ODL element, a result or an array")
        if not 1 <= values.ndim <= 3 or values.size == 0:
            raise ValueError(f"{argument} must be 1-D to 3-D, got shape {values.shape}")
        self.is_in_space = False
        self.is_solid = values.ndim == 3 and min(values.shape) > 1
        kept = [axis for axis in range(3) if axis != across]
        self.names = ["xyz"[axis] for axis in kept]
        if values.ndim == 3:
            values = values.take(values.shape[across] // 2, across)
        self.label = label
        self.values = (abs(values) if np.iscomplexobj(values) else values).astype(float)
        self.abscissa = np.arange(len(values))
        self.aspect: float | None = 1.0  # None for data, which fill their panel.
        if isinstance(space, odl.DiscretizedSpace):
            self.abscissa = space.grid.coord_vectors[0]
            # An angle and a length, as in a sinogram, have no ratio to keep.
            if values.ndim == 2 and space.axis_labels[:2] == ("$x$", "$y$"):
                self.is_in_space = True
                width, height = space.partition.extent[kept] / values.shape
                self.aspect = height / width if width and height else 1.0

    @classmethod
    def of_data(cls, label: str, values: np.ndarray) -> _Panel:
        panel = cls(label, _at_most_3d(values), "`results.maps`")
        panel.aspect = None
        return panel

    def keep_visible(self) -> None:
        """Widen the marks in a large array, where they would fall between dots."""
        reach = [1 + length // _MARKS for length in self.values.shape]
        self.values = scipy.ndimage.maximum_filter(self.values, reach)

    def draw(
        self, ax: Axes, colours: str, limits: tuple[float, float], has_scale: bool
    ) -> None:
        ax.set_title(self.label, fontsize="medium")
        if self.values.ndim == 1:
            ax.plot(self.abscissa, self.values, color="black", linewidth=0.8)
            return
        matplotlib = import_extra("matplotlib", "plots", "Plotting")
        scale = matplotlib.colormaps[colours].with_extremes(bad="0.6")
        norm = matplotlib.colors.Normalize(*limits)
        if self.aspect is None:
            shown = ax.imshow(self.values, scale, norm, aspect="auto")
            ax.set(xlabel="second index (cell)", ylabel="first index (view)")
        else:
            values = self.values.T
            shown = ax.imshow(values, scale, norm, origin="lower", aspect=self.aspect)
            ax.set(xticks=[], yticks=[])
        if has_scale:
            ax.figure.colorbar(shown, ax=ax)


def _limits(
    clim: tuple[float, float] | None, panels: list[_Panel]
) -> tuple[float, float]:
    if clim is None:
        finite = np.concatenate([p.values[np.isfinite(p.values)] for p in panels])
        low, high = (finite.min(), finite.max()) if finite.size else (0.0, 1.0)
        return low, high if high > low else low + (abs(low) or 1.0)
    try:
        low, high = map(float, clim)
    except (TypeError, ValueError):
        low = high = math.nan
    if not -math.inf < low < high < math.inf:
        raise ValueError(f"`clim` must be finite (low, high), low < high, got {clim!r}")
    return low, high


def _new_figure(
    size: tuple[float, float],
    title: str | None,
    path: PathLike | None,
    layout: str = "compressed",
) -> Figure:
    if path is None:
        create = import_extra("matplotlib.pyplot", "plots", "Plotting").figure
    else:  # Outside pyplot a figure needs no display, and nothing keeps it alive.
        create = import_extra("matplotlib.figure", "plots", "Plotting").Figure
    figure = create(figsize=(size[0], size[1] + 0.3 * bool(title)), layout=layout)
    if title:
        figure.suptitle(title)
    return figure


def _finish(figure: Figure, path: PathLike | None) -> Figure:
    if path is not None:
        formats = figure.canvas.get_supported_filetypes()
        suffix = Path(path).suffix[1:].lower()
        if suffix not in formats:
            raise ValueError(f"`path` must end in one of {', '.join(formats)}: {path}")
        with atomic_path(path) as temporary:
            figure.savefig(temporary, format=suffix, dpi=150)
    return figure
