"""A 3-D scan solved in overlapping slabs, for a volume that memory cannot hold."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from odl_ddirli.core.aliases import PathLike
from odl_ddirli.core.checks import whole_number
from odl_ddirli.core.files.archive import Arrays, read_archive, write_archive
from odl_ddirli.core.files.fingerprint import digest
from odl_ddirli.core.running.progress import Advance, showing, stage
from odl_ddirli.core.running.threads import limit_threads, serial_blas, thread_count
from odl_ddirli.core.stack import release_pages
from odl_ddirli.io.files import decode_result, encode_result
from odl_ddirli.reconstruction.spatial.choice import Decision, decide
from odl_ddirli.reconstruction.spatial.memory import slabs_of
from odl_ddirli.reconstruction.spatial.piece import Piece
from odl_ddirli.reconstruction.spatial.problem import VolumeProblem
from odl_ddirli.reconstruction.spatial.solve import solve_piece
from odl_ddirli.reconstruction.spatial.source import Source
from odl_ddirli.reconstruction.spatial.survey import survey
from odl_ddirli.reconstruction.spatial.whole import report
from odl_ddirli.scans.diagnosis import Finding
from odl_ddirli.solvers.result import Result
from odl_ddirli.volumes.arrays import storage
from odl_ddirli.volumes.arrays.output import Writable, check_out
from odl_ddirli.volumes.journals.identity import contents
from odl_ddirli.volumes.journals.journal import journal_folder
from odl_ddirli.volumes.pools import Executor, as_finished, check_executor, pool_of


class _Slab(NamedTuple):
    piece: Piece
    #: A hash of all that decides its image.
    inputs: str


class Slabs:
    """The checked arguments that say where slabs are solved and kept.

    ``sources`` are the arguments that ``out`` must not overwrite.
    """

    def __init__(
        self,
        problem: VolumeProblem,
        out: Writable | None,
        journal: PathLike | None,
        executor: Executor | None,
        slices: int | None,
        sources: dict[str, object],
    ) -> None:
        check_executor(executor)
        if journal is not None and out is None:
            raise ValueError("`journal` records what is in `out`; give `out` too")
        self._problem, self._executor, self._keeps_x = problem, executor, out is None
        self._slices = (
            None if slices is None else whole_number(slices, "slab_slices", minimum=1)
        )
        shape, dtype = problem.rays.volume_shape, problem.domain.dtype
        if out is not None:
            check_out(out, shape, "as op.domain has", dtype, sources)
            if journal is None and (location := storage.location(out)):
                journal = location + ".journal"
        slabs_of(problem, range(shape[2]), self._slices, self._keeps_x)
        self._out: Any = np.empty(shape, dtype) if out is None else out
        self._folder = None if journal is None else journal_folder(journal)

    def solve(self, source: Source, findings: list[Finding]) -> Result:
        """Return the result. Without an ``out`` of the user's, ``x`` is an array."""
        problem, results = self._problem, dict[int, Result]()
        with serial_blas():
            seen = survey(problem, source)
            windows = slabs_of(problem, seen.occupied, self._slices, self._keeps_x)
            decision = decide(problem, source, seen)
        settings = digest(*contents(decision))

        def unfinished() -> Iterator[_Slab]:
            for window in windows:
                piece = Piece.of(problem, source, seen, window)
                slab = _Slab(
                    piece, digest(settings, *contents(piece)) if self._folder else ""
                )
                if known := self._finished(slab):
                    results[window.core.start] = known
                    advance()
                else:
                    yield slab

        with stage("Reconstructing", len(windows), "slab") as advance:
            solving = self._solving(unfinished(), len(windows), decision, advance)
            with contextlib.closing(solving):  # type: ignore[type-var]
                for slab, result in solving:
                    results[slab.piece.window.core.start] = self._file(slab, result)
                    advance()
        ordered = [results[window.core.start] for window in windows]
        result = report(problem, source, seen, decision, findings, ordered)
        result.parameters["slabs"] = len(windows)
        return dataclasses.replace(result, x=self._out if self._keeps_x else None)

    def _solving(
        self, slabs: Iterator[_Slab], count: int, decision: Decision, advance: Advance
    ) -> Iterator[tuple[_Slab, Result]]:
        if self._executor is None:
            return ((s, solve_slab(s.piece, decision, thread_count())) for s in slabs)
        pool = pool_of(self._executor, count)

        def submit(slab: _Slab, again: bool) -> Any:
            return pool.submit(solve_slab, slab.piece, decision, pool.threads)

        return as_finished(pool, slabs, submit, lambda: advance(0))

    def _place(self, slab: _Slab) -> tuple[slice, ...]:
        core = slab.piece.window.core
        return np.s_[:, :, core.start : core.stop]

    def _written(self, slab: _Slab) -> str:
        image = np.array(self._out[self._place(slab)])
        release_pages(self._out)
        return digest(image)

    def _finished(self, slab: _Slab) -> Result | None:
        """An entry counts only while the inputs and ``out`` are what it saw."""
        with contextlib.suppress(Exception):  # The entry may be missing or damaged.
            if self._folder:
                header, arrays = read_archive(self._folder / _name(slab))
                if (header["inputs"], header["images"]) == (
                    slab.inputs,
                    self._written(slab),
                ):
                    return decode_result(header["results"][0], arrays)
        return None

    def _file(self, slab: _Slab, result: Result) -> Result:
        self._out[self._place(slab)] = result.x
        storage.flush(self._out)
        release_pages(self._out)
        result = dataclasses.replace(result, x=None)
        if self._folder:
            arrays: Arrays = {}
            header = {
                "kind": "journal",
                "inputs": slab.inputs,
                "images": self._written(slab),
            }
            results = {"results": [encode_result(result, arrays)]}
            write_archive(self._folder / _name(slab), header | results, arrays)
        return result


def _name(slab: _Slab) -> str:
    return f"slab{slab.piece.window.core.start}.npz"


def solve_slab(piece: Piece, decision: Decision, threads: int) -> Result:
    # A cluster may hand data over read-only, or run a task twice.
    samples = piece.samples._replace(data=piece.samples.data.copy())
    with showing(False), limit_threads(threads), serial_blas():
        return solve_piece(dataclasses.replace(piece, samples=samples), decision)
