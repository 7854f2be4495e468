"""Checkpoints: a run that is killed and resumed equals one that ran through."""

import numbers
import os
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import numpy as np
import odl

from odl_ddirli.core.aliases import PathLike
from odl_ddirli.core.checks import whole_number
from odl_ddirli.core.files.archive import Arrays, read_archive, write_archive
from odl_ddirli.core.files.fingerprint import digest, same_sketch, sketch
from odl_ddirli.core.layout import Layout, is_element
from odl_ddirli.core.model import model_of
from odl_ddirli.solvers import version_1
from odl_ddirli.solvers.loop.iteration import History
from odl_ddirli.solvers.loop.state import Memory, State

_FIELDS = (
    "x",
    "residual",
    "residual_norm",
    "first_residual_norm",
    "time",
    "lipschitz",
    "stuck",
    "settled",
)


def _plain(value: Any) -> Any:
    """Return what identifies a setting in any process; code cannot be compared."""
    if is_element(value):
        value = Layout(value.space).row(value, "setting", finite=False)
    if isinstance(value, list | tuple):
        return digest(*map(_plain, value))
    if isinstance(value, dict):
        return _plain(sorted(value.items(), key=lambda item: str(item[0])))
    if isinstance(value, numbers.Real | np.bool_):
        return float(value)
    if isinstance(value, np.ndarray) and value.dtype.hasobject:
        return _plain(value.tolist())
    is_value = isinstance(value, np.ndarray | numbers.Number | str | None)
    return value if is_value else type(value).__name__


def _kind(owner: str, name: Any, value: Any) -> str:
    """Return the form in which an entry of a memory is to come back."""
    if isinstance(name, str):
        if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufc":
            return "array" if isinstance(value, np.ndarray) else "scalar"
        if isinstance(value, int | float | complex):
            return "number"
    raise TypeError(
        f"`checkpoint` cannot save memory[{name!r}] of {owner}, a "
        f"{type(value).__name__}; keep numbers and NumPy arrays there, under strings"
    )


_RESTORE: dict[str, Callable[[np.ndarray], Any]] = {
    "array": lambda saved: saved,
    "scalar": lambda saved: saved[()],
    "number": lambda saved: saved.item(),
}


def _sketch_of(op: odl.Operator, x: np.ndarray) -> np.ndarray:
    try:
        model = model_of(op)
        fits = model.domain.size == x.shape[1]
        return sketch(model, x[0] if fits else model.domain.zeros()[0] + 1)
    except TypeError:
        # A user's rule or term may hold a functional, or an operator with no adjoint.
        return np.zeros((1, 1))


def saved_settings(path: Any) -> Collection[str] | None:
    """Return the names of the settings of a saved run, or None if there is none."""
    if not (isinstance(path, str | os.PathLike) and os.path.exists(path)):
        return None
    settings = read_archive(path)[0].get("settings")
    return settings if isinstance(settings, dict) else ()


class Checkpoint:
    """The observer that saves a run, which its ``settings`` identify.

    Operators among the settings are known by what they do at the saved iterate.
    """

    def __init__(
        self,
        path: PathLike,
        every: int,
        niter: int,
        settings: dict[str, Any],
        memories: Callable[[], dict[str, Memory]],
        history: History,
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"`checkpoint` must be a path, got {path!r}")
        self._path, self._niter = Path(path), niter
        if not self._path.parent.is_dir():
            raise ValueError(
                f"`checkpoint` is in the folder {self._path.parent}, which does not "
                "exist; create it first"
            )
        self._every = whole_number(every, "checkpoint_every", 1)
        self._settings, self._memories, self._history = settings, memories, history
        self._digests = {name: digest(_plain(v)) for name, v in settings.items()}
        self._sketches: Arrays = {}

    def _sketches_at(self, x: np.ndarray) -> Arrays:
        for name, op in self._settings.items():
            is_current = name in self._sketches and op.is_linear
            if isinstance(op, odl.Operator) and not is_current:
                self._sketches[name] = _sketch_of(op, x)
        return self._sketches

    def __call__(self, state: State) -> None:
        is_last = state.k == self._niter or state.stop_requested
        if (is_last or state.k % self._every == 0) and np.isfinite(state.discrepancy):
            self._save(state)

    def _save(self, state: State) -> None:
        arrays = {f"state.{name}": getattr(state, name) for name in _FIELDS}
        arrays |= {f"history.{n}": np.array(h) for n, h in self._history.series.items()}
        arrays |= {f"sketch.{n}": s for n, s in self._sketches_at(state.x).items()}
        for owner, memory in self._memories().items():
            for name, value in memory.items():
                key = f"{_kind(owner, name, value)}.{owner}.{name}"
                arrays[key] = np.asarray(value)
        header = {"kind": "checkpoint", "k": state.k, "settings": self._digests}
        write_archive(self._path, header, arrays)

    def resume(self, state: State, evaluate: Callable[[State], None]) -> None:
        """Take over the saved run, if there is one."""
        if not self._path.exists():
            return
        header, arrays = read_archive(self._path)
        if header["kind"] != "checkpoint":
            raise self._refusal(f"holds a {header['kind']}, not a run")
        if arrays["state.x"].shape != state.x.shape:
            raise self._refusal("belongs to a run with another `op`")
        if other := self._difference(header, arrays):
            raise self._refusal(f"belongs to a run that differs in {other}")
        if header["k"] > self._niter:
            raise self._refusal(f"is at step {header['k']}, beyond `niter`")

        # This also linearizes the operator where the saved run had.
        np.copyto(state.x, arrays["state.x"])
        evaluate(state)
        mismatch = state.range.norm(state.residual - arrays["state.residual"])
        if not (mismatch <= 3e-4 * (state.data_norm + state.residual_norm)).all():
            raise self._refusal("belongs to a run with another `op`")

        size = state.measure(arrays["state.residual"])
        if not np.allclose(size, arrays["history.residuals"][-1], rtol=1e-4, atol=0):
            raise self._refusal("belongs to a run that differs in `norm`")

        memories = self._memories()
        if header["version"] == 1:
            arrays = version_1.renamed(arrays, list(memories))
        state.k = header["k"]
        for key, value in arrays.items():
            kind, _, name = key.partition(".")
            if kind == "history":
                self._history.series[name] = list(value)
            elif kind == "state" and name != "x":
                setattr(state, name, value)
            elif kind in _RESTORE:
                owner, _, name = name.partition(".")
                memories[owner][name] = _RESTORE[kind](value)
        state.discrepancy = self._history.series["residuals"][-1]

    def _difference(self, header: dict[str, Any], arrays: Arrays) -> str | None:
        if header["version"] == 1:
            return version_1.difference(header, self._settings)
        saved = header["settings"]

        def plainest(name: str) -> tuple[bool, bool, str]:
            """A missing setting explains the others, and an argument its parts."""
            return name in saved and name in self._digests, name[0].isupper(), name

        for name in sorted(saved.keys() | self._digests.keys(), key=plainest):
            is_operator = f"sketch.{name}" in arrays and name in self._digests
            if saved.get(name) != self._digests.get(name) and not is_operator:
                return f"`{name}`"
        for name, now in self._sketches_at(arrays["state.x"]).items():
            if not same_sketch(arrays[f"sketch.{name}"], now):
                return f"`{name}`"
        return None

    def _refusal(self, problem: str) -> ValueError:
        return ValueError(
            f"`checkpoint` {self._path} {problem}; name another file, or delete it "
            "to start afresh"
        )
