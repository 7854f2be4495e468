"""The record of finished batches, from which a killed run goes on."""

import contextlib
import os
from pathlib import Path

import numpy as np

from odl_ddirli.core.aliases import PathLike
from odl_ddirli.core.files.archive import Arrays, read_archive, write_archive
from odl_ddirli.core.files.fingerprint import digest, same_sketch
from odl_ddirli.core.running.progress import log_warning
from odl_ddirli.io.files import decode_result, encode_result
from odl_ddirli.reconstruction.fitting.problem import Problem
from odl_ddirli.solvers.result import Result
from odl_ddirli.volumes.arrays.output import Output
from odl_ddirli.volumes.journals.identity import Identity
from odl_ddirli.volumes.journals.version_1 import FirstJournal
from odl_ddirli.volumes.slices import Batch, Slices
from odl_ddirli.volumes.tasks import taking_turns


def journal_folder(folder: PathLike) -> Path:
    if not isinstance(folder, str | os.PathLike):
        raise TypeError(f"`journal` must be the path of a folder, got {folder!r}")
    try:
        Path(folder).mkdir(exist_ok=True)
    except OSError as error:
        raise ValueError(
            f"`journal` {folder} cannot be made ({error}); name a folder that can"
        ) from error
    return Path(folder)


class Journal:
    """A folder with a file for each batch whose images have reached ``out``.

    An entry counts only while the problem, the data and the images in ``out`` are what
    it saw, so a stale journal does no harm.
    """

    def __init__(
        self, folder: PathLike, problem: Problem, slices: Slices, output: Output
    ) -> None:
        self._output, self._identity = output, Identity(problem)
        self._folder = journal_folder(folder)
        self._is_thread_safe = problem.is_thread_safe
        self._older = FirstJournal(self._folder, problem, slices, output)

    def _path(self, batch: Batch) -> Path:
        return self._folder / f"{self._output.place(batch.indices.start)}.npz"

    def _sketch(self, images: np.ndarray) -> np.ndarray:
        # A Dask cluster may have its workers in this very process.
        with taking_turns(self._is_thread_safe):
            return self._identity.sketch(images)

    def finished(self, batch: Batch) -> list[Result] | None:
        """Return the results of a batch that an earlier run completed."""
        # The entry or the images may be damaged, and another operator may refuse them.
        with contextlib.suppress(Exception):
            if not self._path(batch).exists():
                return self._older.finished(batch.indices)
            header, arrays = read_archive(self._path(batch))
            if header["inputs"] != self._identity.digest(batch):
                return None
            images = self._output.read(batch.indices)
            if header["images"] == digest(images) and same_sketch(
                arrays["sketch"], self._sketch(images)
            ):
                entries = enumerate(header["results"])
                return [decode_result(entry, arrays, f"{i}.") for i, entry in entries]
        return None

    def record(self, batch: Batch, results: list[Result]) -> None:
        images = self._output.read(batch.indices)
        try:
            arrays: Arrays = {"sketch": self._sketch(images)}
        except Exception as error:  # A user's code may refuse the probe.
            log_warning(f"The journal cannot record {batch.indices}: {error!r}")
            return
        header = {
            "kind": "journal",
            "inputs": self._identity.digest(batch),
            "images": digest(images),
            "results": [
                encode_result(r, arrays, f"{i}.") for i, r in enumerate(results)
            ],
        }
        write_archive(self._path(batch), header, arrays)
