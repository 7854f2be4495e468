"""Journals of format version 1, which knew a run by the bits of one projection."""

import functools
from pathlib import Path
from typing import Any

import numpy as np

from odl_ddirli.core.files.archive import read_archive
from odl_ddirli.core.files.fingerprint import digest
from odl_ddirli.core.model import model_of, power_start
from odl_ddirli.io.files import decode_result
from odl_ddirli.priors.prior import Prior
from odl_ddirli.projectors.version_1.journals import with_stored_weights
from odl_ddirli.reconstruction.fitting.problem import Problem
from odl_ddirli.solvers.result import Result, StopReason
from odl_ddirli.volumes.arrays.output import Output
from odl_ddirli.volumes.slices import Slice, Slices

_LENGTH = 8  # The slices of one entry.


class FirstJournal:
    """Reads the entries ``0.npz``, ``8.npz`` and so on, and never writes one."""

    def __init__(
        self, folder: Path, problem: Problem, slices: Slices, output: Output
    ) -> None:
        self._folder, self._problem = folder, problem
        self._slices, self._output = slices, output
        self._latest: tuple[int, list[Result] | None] = -1, None

    def finished(self, indices: range) -> list[Result] | None:
        """Return the results of slices that all lie in one entry."""
        start = indices.start - indices.start % _LENGTH
        if self._latest[0] != start:
            self._latest = start, self._entry(start)
        results = self._latest[1]
        return results and results[indices.start - start : indices.stop - start]

    def _entry(self, start: int) -> list[Result] | None:
        path, problem = self._folder / f"{start}.npz", self._problem
        if not (path.exists() and isinstance(problem.prior, Prior | None)):
            return None
        header, arrays = read_archive(path)
        batch = self._slices.read(start, _LENGTH)
        entries = enumerate(header["results"])
        results = [decode_result(entry, arrays, f"{i}.") for i, entry in entries]
        failures = [r if r.stop_reason == StopReason.FAILED else None for r in results]
        if (
            [isinstance(item, Slice) for item in batch.items]
            != [failure is None for failure in failures]
            or any(s.used is not None or s.deviations is not None for s in batch.slices)
            or header["images"] != digest(self._output.read(batch.indices))
        ):
            return None
        data = np.array([s.data for s in batch.slices])
        inputs = digest(self._fingerprint, data, failures)
        return results if header["inputs"] == inputs else None

    @functools.cached_property
    def _fingerprint(self) -> str:
        problem, prior = self._problem, self._problem.prior
        probe = power_start(problem.domain)
        if not problem.is_linear:
            probe = abs(probe)
            problem.constraint.apply(probe)
        with np.errstate(all="ignore"):
            value = model_of(with_stored_weights(problem.op))(probe)
            run: list[Any] = [value, *(problem.constraint.bounds or []), problem.x0]
            if problem.learned is not None:
                model = model_of(problem.learned)
                response = model.range.norm(model(power_start(model.domain)))[0]
                rule = np.frombuffer(b"RelativeLambda(c=1000.0)", np.uint8)
                run += [f"{response:.4g}", rule]
        facts = [problem.deviations, sorted(problem.given_weights.items())]
        if prior is not None:
            facts += [prior.offset, prior.scale, prior.gaussian.correction]
        return digest(digest(problem.domain.shape, problem.range.shape, *run), *facts)
