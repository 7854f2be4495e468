"""Checkpoints: a run that is killed and resumed equals one that ran through."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from odl_ddirli.core.archive import read_archive, write_archive
from odl_ddirli.core.checks import whole_number
from odl_ddirli.core.fingerprint import digest
from odl_ddirli.solvers.loop import Loop

_FIELDS = (
    "x",
    "residual",
    "residual_norm",
    "first_residual_norm",
    "time",
    "lipschitz",
    "stuck",
)


class Checkpoint:
    """The file of one run, which ``settings`` and the data identify."""

    def __init__(
        self, path: str | os.PathLike[str], every: int, loop: Loop, settings: list[Any]
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"`checkpoint` must be a path, got {path!r}")
        self._path, self._loop = Path(path), loop
        if not self._path.parent.is_dir():
            raise ValueError(
                f"`checkpoint` is in the folder {self._path.parent}, which does not "
                "exist; create it first"
            )
        self.every = whole_number(every, "checkpoint_every", 1)
        self._identity = {
            "settings": digest(*settings),
            "data": digest(loop.state.data),
        }

    def save(self) -> None:
        state = self._loop.state
        arrays = {f"state.{name}": getattr(state, name) for name in _FIELDS}
        arrays |= {f"history.{n}": np.array(h) for n, h in state.history.items()}
        for index, memory in enumerate(self._loop.memories()):
            arrays |= {f"{index}.{name}": value for name, value in memory.items()}
        header = {"kind": "checkpoint", "k": state.k, **self._identity}
        write_archive(self._path, header, arrays)

    def resume(self, niter: int) -> None:
        """Take over the saved run, if there is one."""
        if not self._path.exists():
            return
        header, arrays = read_archive(self._path)
        loop, state = self._loop, self._loop.state
        if header["kind"] != "checkpoint":
            raise self._refusal(f"holds a {header['kind']}, not a run")
        for key, expected in self._identity.items():
            if header[key] != expected:
                raise self._refusal(f"belongs to a run with other {key}")
        if header["k"] > niter:
            raise self._refusal(f"is at step {header['k']}, beyond `niter`")
        if arrays["state.x"].shape != state.x.shape:
            raise self._refusal("belongs to a run with another `op`")

        # This also linearizes the operator where the saved run had.
        np.copyto(state.x, arrays["state.x"])
        loop.evaluate()
        mismatch = state.range.norm(state.residual - arrays["state.residual"])
        if not (mismatch <= 1e-4 * (state.data_norm + state.residual_norm)).all():
            raise self._refusal("belongs to a run with another `op`")

        state.k = header["k"]
        memories = loop.memories()
        for key, value in arrays.items():
            owner, _, name = key.partition(".")
            if owner == "history":
                state.history[name] = list(value)
            elif owner == "state":
                # Kaczmarz blocks share the array x, so it stays the same object.
                setattr(state, name, state.x if name == "x" else value)
            else:
                memories[int(owner)][name] = value

    def _refusal(self, problem: str) -> ValueError:
        return ValueError(
            f"`checkpoint` {self._path} {problem}; name another file, or delete it "
            "to start afresh"
        )
