"""Waiting for a long LAPACK call in a way that Ctrl-C can end."""

import concurrent.futures as futures
import threading
from collections.abc import Callable
from typing import TypeVar

from odl_ddirli.core.running.progress import stage

T = TypeVar("T")


def interruptibly(name: str, work: Callable[[], T]) -> T:
    """Return ``work()``, shown as the stage ``name``.

    Python sees no signal while LAPACK runs, so another thread does the work. After
    Ctrl-C that thread runs to its end unheeded: ``work`` must change nothing shared.
    """
    outcome: futures.Future[T] = futures.Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except Exception as error:
            outcome.set_exception(error)

    with stage(name, unit="s") as advance:
        threading.Thread(target=run, daemon=True).start()
        while not futures.wait([outcome], timeout=1).done:
            advance()
    return outcome.result()
