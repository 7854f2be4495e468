"""Learning a correction: which of its parts help on pairs that were held out."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import odl

from odl_ddirli.core.aliases import StackLike
from odl_ddirli.core.layout import Layout
from odl_ddirli.core.model import Model, model_of
from odl_ddirli.core.running.progress import Advance, showing, stage
from odl_ddirli.core.stack import Stack, paired_stacks
from odl_ddirli.scans.correction.correction import Correction, along_table
from odl_ddirli.scans.correction.scanner import Scanner, Views, outlier_level

_FOLDS = 5
_PARTS = ("curve", "shift", "blur", "gain", "shading")
# The samples for the final fit, and for each of the many fits that choose its parts.
_FIT_SAMPLES, _CHOICE_SAMPLES = 2**19, 2**17
# A part must lower the held-out squared error by this fraction at least.
_LEAST_GAIN = 0.01
# Errors below this fraction of the data are those of single-precision sums.
_ROUNDING = 1e-5


def learn_correction(
    op: odl.Operator,
    inputs: StackLike,
    outputs: StackLike,
    *,
    progress: bool | None = None,
) -> Correction:
    """Learn from measured pairs how to turn measured data into those of ``op``.

    Parameters
    ----------
    op : odl.Operator
        The model of the scanner. Its data are real, with the views on their first
        axis and the detector on the others. Data with one axis are a single view.
    inputs, outputs : array or list of elements
        Known objects and their measured data, with the samples on the first axis.
        One pair is enough. Masked samples of ``outputs`` are ignored.
    progress : bool, optional
        Whether to show a bar. By default a long call does, on a terminal.

    Returns
    -------
    Correction
        Call it on any views of the same detector. It holds a monotone curve, and a
        shift, a blur and a gain per cell if they help on pairs that were held out.
        It is the identity if nothing does.

    Raises
    ------
    ValueError
        If the misfit stays above 100 %, as it may when the pairs are mixed up.

    Examples
    --------
    >>> import numpy as np, odl, odl_ddirli as dd
    >>> op = odl.IdentityOperator(odl.rn((8, 30)))
    >>> inputs = 2 * np.random.default_rng(0).random((3, 8, 30))
    >>> correction = dd.learn_correction(op, inputs, np.log1p(inputs))
    >>> round(float(correction(np.full(30, np.log1p(1.5)))[0]), 2)
    1.5
    """
    model = model_of(op)
    cells = _detector_shape(model.range)
    stacks = paired_stacks(inputs, outputs, model.domain, model.range)
    with showing(progress):
        correction = _learn(_read_views(model, *stacks, cells))
    if correction.misfit_after >= 1:
        raise ValueError(
            "no correction turns `outputs` into the data that `op` gives for `inputs`; "
            "check the order of the pairs, the orientation of the images and the "
            "geometry"
        )
    return correction


def _learn(views: Views) -> Correction:
    ideal = views.ideal[views.usable]
    before = _misfit(views.measured[views.usable] - ideal, ideal)
    unchanged = dataclasses.replace(
        Correction.identity(views.ideal.shape[1:]),
        misfit_before=before,
        misfit_after=before,
    )
    if before < _ROUNDING:
        return unchanged
    with stage("Learning the correction", unit="fit") as advance:
        few = _thinned(views)
        trial = _Trial(few, advance)
        parts, held_out = trial.choose()
        if (
            trial.gains(few.measured - few.ideal, held_out.measured).mean()
            < _LEAST_GAIN
        ):
            return unchanged
        correction = Scanner(views, parts).inverse()
    excess = _excess_scales(correction(views.measured) - views.ideal, views)
    excess = excess[np.unique(views.pair[_shows_object(views)])]
    return dataclasses.replace(
        correction,
        misfit_before=before,
        misfit_after=_misfit(held_out.corrected[few.usable], few.ideal[few.usable]),
        scale_spread=float(excess.std(ddof=1)) if len(excess) > 1 else 0.0,
    )


def _shows_object(views: Views) -> np.ndarray:
    """Return for each view whether it has usable samples that are not of air."""
    return (views.usable & (views.ideal != 0)).reshape(len(views.pair), -1).any(axis=1)


def _detector_shape(data: Layout) -> tuple[int, ...]:
    if data.is_complex or not data.shape:
        raise TypeError(
            f"`op.range` must be real, and its parts of one shape, got {data.space!r}; "
            "learn a correction for each real part of the data"
        )
    shape = tuple(int(n) for n in data.parts[0].shape)
    return shape[1:] or shape


def _spread_out(count: int, wanted: int) -> np.ndarray:
    return np.linspace(0, count, min(count, wanted), endpoint=False).astype(int)


def _read_views(
    model: Model, images: Stack, data: Stack, cells: tuple[int, ...]
) -> Views:
    """Read views that are spread evenly over the pairs, as many as the fit takes."""
    wanted = max(_FIT_SAMPLES // math.prod(cells), 2 * _FOLDS)
    pairs, columns = _spread_out(len(images), wanted), []
    with stage("Projecting the inputs", len(pairs), "pair") as advance:
        for number, index in enumerate(pairs):
            ideal = model(images.read(index, index + 1)).reshape(-1, *cells)
            if not np.isfinite(ideal).all():
                raise ValueError(f"`op` gives NaN or infinity for `inputs[{index}]`")
            rows, mask = data.read_masked(index, index + 1, dtype=float)
            usable = np.ones(rows.shape, bool) if mask is None else ~mask
            kept = _spread_out(len(ideal), wanted // len(pairs))
            arrays = (v.reshape(ideal.shape)[kept] for v in (ideal, rows, usable))
            columns.append((*arrays, np.full(len(kept), number)))
            advance()
    ideal, measured, usable, pair = map(np.concatenate, zip(*columns, strict=True))
    if usable.sum() < 4 * _FOLDS:
        raise ValueError(
            f"`outputs` have {usable.sum()} samples that are not masked; give at "
            f"least {4 * _FOLDS}"
        )
    for name, values in (("inputs", ideal), ("outputs", measured)):
        if np.ptp(values[usable]) == 0:
            raise ValueError(f"`{name}` give constant data; use pairs with an object")
    # Wild values would spoil the first fit, before it can tell the outliers.
    rising = np.argsort(ideal[usable])
    ends = np.array_split(measured[usable][rising], min(200, usable.sum() // 5))
    middles = [np.median(group) for group in ends]
    low, high = np.quantile(measured[usable], [0.05, 0.95])
    low, high = min(low, *middles), max(high, *middles)
    reach = 2 * (high - low) or np.inf
    usable &= (low - reach <= measured) & (measured <= high + reach)
    return Views(ideal.astype(float), np.where(usable, measured, low), usable, pair)


def _thinned(views: Views) -> Views:
    count = max(_CHOICE_SAMPLES // views.ideal[0].size, 2 * _FOLDS)
    kept = _spread_out(len(views.pair), count)
    return Views(*(array[kept] for array in views))


def _misfit(errors: np.ndarray, ideal: np.ndarray) -> float:
    ordinary = abs(errors) <= 3 * outlier_level(errors, ideal)
    return float(np.sqrt(np.mean(errors[ordinary] ** 2) / np.mean(ideal**2)))


def _excess_scales(errors: np.ndarray, views: Views) -> np.ndarray:
    """Return by what fraction each pair is too large as a whole."""
    ideal, _, usable, pair = views
    ordinary = usable & (abs(errors) <= outlier_level(errors[usable], ideal[usable]))
    moment, energy = (
        np.bincount(pair, (ordinary * ideal * v).reshape(len(pair), -1).sum(axis=1))
        for v in (errors, ideal)
    )
    return moment / np.where(energy > 0, energy, 1)


class _Errors(NamedTuple):
    """Each sample's error under a correction that has not seen it."""

    corrected: np.ndarray
    #: In the measured units, where no curve can win by squeezing the noise.
    measured: np.ndarray
    #: Also without each pair's own scale, which would drown what the parts change.
    unscaled: np.ndarray


class _Trial:
    """Cross-validation over pairs, or over blocks of views if there is one pair."""

    def __init__(self, views: Views, advance: Advance) -> None:
        self.views, self._advance = views, advance
        shape = views.ideal.shape
        has_samples = _shows_object(views)
        self._has_pairs = len(set(views.pair[has_samples])) > 1
        if self._has_pairs:
            labels = (
                np.unique(views.pair[has_samples]).searchsorted(views.pair) % _FOLDS
            )
        else:
            labels = (
                (has_samples.cumsum() - 1)
                * _FOLDS
                // max(has_samples.sum(), 1)
                % _FOLDS
            )
        labels = labels.reshape(-1, *(1,) * (len(shape) - 1))
        if len(set(labels.ravel()[has_samples])) < 2:
            labels = views.usable.cumsum().reshape(shape) % _FOLDS
        folds = (views.usable & (labels == label) for label in range(_FOLDS))
        self._folds = [fold for fold in folds if fold.any()]
        self._known: dict[frozenset[str], _Errors] = {}

    def choose(self) -> tuple[frozenset[str], _Errors]:
        """Return the parts that help, and the held-out errors with them."""
        # One object cannot tell shading from an error in its own image.
        choices = [part for part in _PARTS if self._has_pairs or part != "shading"]
        parts: frozenset[str] = frozenset()
        # One fault may hide another, or pass for it: hence the second round.
        for part in 2 * choices:
            without, with_it = parts - {part}, parts | {part}
            gains = self.gains(
                self._errors(without).unscaled, self._errors(with_it).unscaled
            )
            standard_error = gains.std(ddof=1) / math.sqrt(len(gains))
            parts = (
                with_it if gains.mean() > max(_LEAST_GAIN, standard_error) else without
            )
        return parts, self._errors(parts)

    def _errors(self, parts: frozenset[str]) -> _Errors:
        key = parts - {"gain"} if "shading" in parts else parts
        if key not in self._known:
            self._known[key] = self._hold_out(key)
        return self._known[key]

    def _hold_out(self, parts: frozenset[str]) -> _Errors:
        views = self.views
        corrected, measured, signal = np.zeros((3, *views.ideal.shape))
        data = np.ma.array(views.measured, mask=~views.usable)
        for fold in self._folds:
            rest = views._replace(usable=views.usable & ~fold)
            seen, held = (m.reshape(len(m), -1).any(1) for m in (rest.usable, fold))
            rest = Views(*(array[seen] for array in rest))
            if np.ptp(rest.ideal) == 0:
                correction = Correction.identity(views.ideal.shape[1:])
            else:
                correction = Scanner(rest, parts).inverse()
            values, ideal = correction(data[held]).data[fold[held]], views.ideal[fold]
            back = correction.corrected, correction.measured
            signal[fold] = along_table(ideal, *back)[0]
            corrected[fold] = values - ideal
            measured[fold] = along_table(values, *back)[0] - signal[fold]
            self._advance()
        excess = _excess_scales(measured, views._replace(ideal=signal))[views.pair]
        return _Errors(corrected, measured, measured - (excess * signal.T).T)

    def gains(self, old: np.ndarray, new: np.ndarray) -> np.ndarray:
        """Return the logarithm of each fold's old squared error over its new one."""
        _, measured, usable, _ = self.views
        cap = max(outlier_level(v[usable], measured[usable]) for v in (old, new))
        floor = _ROUNDING**2 * np.mean(measured**2)
        losses = [
            [np.mean(np.minimum(abs(errors[fold]), cap) ** 2) for fold in self._folds]
            for errors in (old, new)
        ]
        return np.log(losses[0] + floor) - np.log(losses[1] + floor)
