"""Whole stacks of slices with one geometry."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence

import odl

from odl_ddirli.core.aliases import Bounds, ElementLike, PathLike, StackLike
from odl_ddirli.core.layout import Layout
from odl_ddirli.core.running.progress import Advance, showing, stage, warn
from odl_ddirli.reconstruction.fitting.problem import AnyPrior, Problem, Request
from odl_ddirli.solvers.result import Result, SolverWarning
from odl_ddirli.volumes.arrays import storage
from odl_ddirli.volumes.arrays.output import Output, Writable
from odl_ddirli.volumes.journals.journal import Journal
from odl_ddirli.volumes.pools import Executor, check_executor
from odl_ddirli.volumes.slices import Batch, Slice, Slices
from odl_ddirli.volumes.verdict import on_the_axis, on_the_slices
from odl_ddirli.volumes.workers import Job, batch_length, solve_batches


def reconstruct_many(
    op: odl.Operator,
    stack: StackLike,
    prior: AnyPrior | None = None,
    *,
    executor: Executor | None = None,
    out: Writable | None = None,
    journal: PathLike | None = None,
    progress: bool | None = None,
    learned: odl.Operator | None = None,
    noise_std: ElementLike | StackLike | None = None,
    bounds: Bounds | None = None,
    x0: ElementLike | None = None,
    weights: Mapping[str, float | Sequence[float]] | None = None,
    screen: bool = True,
) -> list[Result]:
    """Do what `reconstruct` does for each slice of a stack, faster.

    The other arguments are those of `reconstruct`.

    Parameters
    ----------
    stack : array or list of elements
        The data, with the slices on the first axis. Memory maps and HDF5, Zarr and
        Dask arrays are read a few slices at a time. Masked samples are left out.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where to work. By default on this machine's cores.
    out : array, optional
        A NumPy array, memory map, HDF5 or Zarr array of shape
        ``(len(stack), *op.domain.shape)``. The images go there as they finish, and
        the results have no ``x`` and no ``maps``, so that memory stays flat.
    journal : path, optional
        The folder that records which slices of ``out`` are finished; the same call
        then goes on from those. By default, next to the file of ``out``.
    noise_std : float or array, optional
        What `reconstruct` takes, for all slices alike. With one axis more than a
        slice has, it holds the deviations of each slice, and is read as ``stack`` is.

    Returns
    -------
    list of Result
        One per slice, in order. A slice that cannot be solved has the
        ``stop_reason`` "failed", the cause in ``message``, and NaN in ``out``.

    Warns
    -----
    SolverWarning
        At the start, if the rotation axis is misplaced. At the end, with the indices
        of the slices that failed or need attention.

    Examples
    --------
    >>> space = odl.uniform_discr([-1, -1], [1, 1], (32, 32), dtype="float32")
    >>> op = dd.ray_transform(space, np.arange(48) * np.pi / 48)
    >>> sinogram = op(odl.phantom.cuboid(space)).asarray()
    >>> stack = np.random.default_rng(0).normal([sinogram, 2 * sinogram], 0.02)
    >>> volume = np.zeros((2, 32, 32), "float32")
    >>> results = dd.reconstruct_many(op, stack, bounds=(0, None), out=volume)
    >>> [result.parameters["fits_data"] for result in results]
    [True, True]
    >>> [round(float(image[12:20, 12:20].mean()), 1) for image in volume]
    [1.0, 2.0]
    """
    check_executor(executor)
    if journal is not None and out is None:
        raise ValueError("`journal` records what is in `out`; give `out` too")
    storage.flush(out)
    with showing(progress):
        request = Request(op, prior, learned, None, bounds, x0, weights, screen)
        problem = Problem(request)
        slices = Slices(stack, noise_std, problem.range)
        problem = problem.with_noise(slices.deviations)
        output, record = None, None
        if out is not None:
            sources = {"stack": stack, "noise_std": noise_std}
            output = Output(out, len(slices), problem.domain, sources)
            if journal is None and output.location:
                journal = output.location + ".journal"
            if journal is not None:
                record = Journal(journal, problem, slices, output)
        if axis := on_the_axis(problem, slices):
            warn(axis, SolverWarning, stacklevel=2)

        length = batch_length(problem, len(slices))
        job = Job(request, problem, math.ceil(len(slices) / length), length, not output)
        with stage("Reconstructing", len(slices), "slice") as advance:
            ledger = _Ledger(problem.domain, output, record, advance)
            batches = ledger.unfinished(slices, length)
            if first := next(batches, None):
                batches = itertools.chain([first], batches)
                solving = solve_batches(executor, job, batches, lambda: advance(0))
                with contextlib.closing(solving):
                    for batch, solved in solving:
                        ledger.finish(batch, solved)
    results = [ledger.results[index] for index in range(len(slices))]
    for message in on_the_slices(results, axis_is_told=bool(axis)):
        warn(message, SolverWarning, stacklevel=2)
    return results


@dataclasses.dataclass
class _Ledger:
    """Finds the batches that remain to be done, and files their results."""

    domain: Layout
    output: Output | None
    journal: Journal | None
    advance: Advance
    results: dict[int, Result] = dataclasses.field(default_factory=dict)

    def unfinished(self, slices: Slices, length: int) -> Iterator[Batch]:
        for start in range(0, len(slices), length):
            batch = slices.read(start, length)
            if self.journal and (known := self.journal.finished(batch)):
                self._file(batch, known)
            elif batch.slices:
                yield batch
            else:
                self.finish(batch, [])

    def finish(self, batch: Batch, solved: list[Result]) -> None:
        remaining = iter(solved)
        results = [next(remaining) if isinstance(i, Slice) else i for i in batch.items]
        if self.output is None:
            results = [
                r if r.x is None else dataclasses.replace(r, x=self.domain.element(r.x))
                for r in results
            ]
        else:
            self.output.write(batch.indices, [result.x for result in results])
            results = [dataclasses.replace(result, x=None) for result in results]
            # A failure while solving may be passing, so the next run tries again.
            if self.journal and all(result.x is not None for result in solved):
                self.journal.record(batch, results)
        self._file(batch, results)

    def _file(self, batch: Batch, results: list[Result]) -> None:
        self.results.update(zip(batch.indices, results, strict=True))
        self.advance(len(results))
