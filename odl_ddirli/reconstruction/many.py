"""Whole stacks of slices with one geometry."""

import contextlib
import dataclasses
import importlib.util
import itertools
import os
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from odl_ddirli.core.fingerprint import digest
from odl_ddirli.core.progress import showing, stage
from odl_ddirli.core.stack import Stack
from odl_ddirli.priors.prior import Prior
from odl_ddirli.reconstruction.output import Output
from odl_ddirli.reconstruction.problem import Problem as Plan
from odl_ddirli.reconstruction.problem import Request
from odl_ddirli.reconstruction.report import needs_attention
from odl_ddirli.reconstruction.workers import (
    Batch,
    check_executor,
    failure,
    solve_batches,
)
from odl_ddirli.solvers.result import Result, SolverWarning, StopReason

# As many slices as the projector's vector instructions take. The size does not depend
# on the executor, so neither does the rounding in the results.
_BATCH = 8


def reconstruct_many(
    op: Any,
    stack: Any,
    prior: Prior | None = None,
    *,
    executor: Any = None,
    out: Any = None,
    journal: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    learned: Any = None,
    noise_std: float | None = None,
    bounds: Any = None,
    x0: Any = None,
    weights: dict[str, Any] | None = None,
) -> list[Result]:
    """Do what `reconstruct` does for each slice of a stack, faster.

    The other arguments are those of `reconstruct`.

    Parameters
    ----------
    stack : array or list of elements
        The data, with the slices on the first axis. Memory maps and HDF5, Zarr and
        Dask arrays are read a few slices at a time.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where to work. By default on this machine's cores.
    out : array, optional
        A NumPy array, memory map, HDF5 or Zarr array of shape
        ``(len(stack), *op.domain.shape)``. The images go there as they finish, and
        the results' ``x`` is None, so that memory stays flat.
    journal : path, optional
        The folder that records which slices of ``out`` are finished; the same call
        then goes on from those. By default, next to the file of ``out``.
    progress : bool, optional
        Whether to show a progress bar. By default, if tqdm is installed.

    Returns
    -------
    list of Result
        One per slice, in order. A slice that cannot be solved has the
        ``stop_reason`` "failed", the cause in ``message``, and NaN in ``out``.

    Warns
    -----
    SolverWarning
        With the indices of slices that failed or need attention.
    """
    check_executor(executor)
    if journal is not None and out is None:
        raise ValueError("`journal` records what is in `out`; give `out` too")
    request = Request(op, prior, learned, noise_std, bounds, x0, weights, True)
    plan = Plan(request)
    slices = Stack(stack, plan.range, "stack")
    output = None
    if out is not None:
        output = Output(out, journal, len(slices), plan.domain, stack)
    if progress is None:
        progress = importlib.util.find_spec("tqdm") is not None

    with showing(progress), stage("Slices", len(slices), "slice") as advance:
        ledger = _Ledger(plan, slices, output, advance)
        batches = ledger.unfinished()
        if first := next(batches, None):
            batches = itertools.chain([first], batches)
            solving = solve_batches(executor, request, plan, batches)
            with contextlib.closing(solving):
                for start, results in solving:
                    ledger.finish(start, results)
    results = [ledger.results[index] for index in range(len(slices))]
    _warn_about(results)
    return results


class _Ledger:
    """Reads the batches that remain to be done, and files their results."""

    def __init__(
        self,
        plan: Plan,
        slices: Stack,
        output: Output | None,
        advance: Callable[[int], None],
    ) -> None:
        self._plan, self._slices = plan, slices
        self._output, self._advance = output, advance
        self._open: dict[int, tuple[str, list[Result | None]]] = {}
        self.results: dict[int, Result] = {}

    def _read(self, start: int) -> tuple[np.ndarray, list[Result | None]]:
        """Return the good slices of a batch, and for each slice a failure or None."""
        indices = range(start, min(start + _BATCH, len(self._slices)))
        with contextlib.suppress(Exception):
            return self._slices.read(start, indices.stop), [None] * len(indices)
        rows, verdicts = [self._slices.layout.zeros(0)], []
        for index in indices:
            verdict = None
            try:
                rows.append(self._slices.read(index, index + 1))
            except Exception as error:  # Each storage library has errors of its own.
                verdict = failure(f"{type(error).__name__}: {error}")
            verdicts.append(verdict)
        return np.concatenate(rows), verdicts

    def typical(self, otherwise: np.ndarray) -> np.ndarray:
        data = self._read(len(self._slices) // 2)[0]
        return (data if len(data) else otherwise)[:1]

    def unfinished(self) -> Iterator[Batch]:
        for start in range(0, len(self._slices), _BATCH):
            data, verdicts = self._read(start)
            inputs, known = "", None
            if self._output is not None:
                inputs = digest(self._plan.weights, data, verdicts)
                known = self._output.finished(start, len(verdicts), inputs)
            if known is not None:
                self._file(start, known)
                continue
            self._open[start] = inputs, verdicts
            if len(data):
                yield start, data
            else:
                self.finish(start, [])

    def finish(self, start: int, solved: list[Result]) -> None:
        inputs, verdicts = self._open.pop(start)
        remaining = iter(solved)
        results = [verdict or next(remaining) for verdict in verdicts]
        if self._output is None:
            element = self._plan.domain.element
            results = [
                r if r.x is None else dataclasses.replace(r, x=element(r.x))
                for r in results
            ]
        else:
            self._output.write(start, [result.x for result in results])
            results = [
                dataclasses.replace(result, x=None, maps={}) for result in results
            ]
            # A failure while solving may be passing, so the next run tries again.
            if all(result.x is not None for result in solved):
                self._output.record(start, inputs, results)
        self._file(start, results)

    def _file(self, start: int, results: list[Result]) -> None:
        self.results.update(enumerate(results, start))
        self._advance(len(results))


def _warn_about(results: list[Result]) -> None:
    failed = [i for i, r in enumerate(results) if r.stop_reason == StopReason.FAILED]
    doubtful = sorted(
        {i for i, r in enumerate(results) if needs_attention(r)} - {*failed}
    )
    for indices, verdict in (failed, "failed"), (doubtful, "need attention"):
        if indices:
            listed = ", ".join(map(str, indices[:20])) + ", ..." * (len(indices) > 20)
            warnings.warn(
                f"{len(indices)} of {len(results)} slices {verdict}: {listed}. Slice "
                f"{indices[0]}: {results[indices[0]].message}",
                SolverWarning,
                stacklevel=3,
            )
