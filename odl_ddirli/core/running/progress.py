"""Telling the user how far a long call is, by a bar and in the log."""

import contextlib
import logging
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from typing import Protocol

from tqdm import tqdm

logger = logging.getLogger("odl_ddirli")

# Seconds that a call may take before it shows a bar that nobody asked for.
_PATIENCE = 2.0


class Advance(Protocol):
    def __call__(self, count: int = 1, note: str = "") -> None: ...


class _Call(threading.local):
    """The outermost public call of a thread."""

    started: float | None = None
    wanted: bool | None = None
    bar: tqdm | None = None


_call = _Call()


def warn(message: str, category: type[Warning], stacklevel: int) -> None:
    """Like `warnings.warn`, but a closed standard error does not cost the result."""
    with _unless_closed():
        warnings.warn(message, category, stacklevel=stacklevel + 1)


def log_warning(message: str) -> None:
    with _unless_closed():
        logger.warning("%s", message)


def _unless_closed() -> contextlib.AbstractContextManager:
    is_closed = getattr(sys.stderr, "closed", False)
    return contextlib.suppress(ValueError) if is_closed else contextlib.nullcontext()


def _has_bar(wanted: bool | None) -> bool:
    """Whether a bar can be drawn, and is wanted or likely to be seen."""
    if wanted is False:
        return False
    try:
        if not (wanted or "ipykernel" in sys.modules or sys.stderr.isatty()):
            return False
        for stream in (sys.stderr, sys.stdout or sys.stderr):  # As tqdm will.
            stream.flush()
    except (AttributeError, OSError, ValueError):  # Missing, a stand-in, or closed.
        return False
    return True


@contextlib.contextmanager
def showing(progress: bool | None = None) -> Iterator[None]:
    """Show the stages inside: always, never, or with None if they are long and seen.

    The outermost use in a thread decides, and starts the clock.
    """
    if progress not in (True, False, None):
        raise TypeError(f"`progress` must be True, False or None, got {progress!r}")
    if _call.started is not None:
        yield
        return
    _call.started, _call.wanted = time.monotonic(), progress
    try:
        yield
    finally:
        _call.started = None


def tick() -> None:
    """Keep the bar of the current stage alive, if there is one."""
    if _call.bar is not None:
        _call.bar.update(0)


@contextlib.contextmanager
def stage(
    name: str, total: int | None = None, unit: str = "step", done: int = 0
) -> Iterator[Advance]:
    """Yield ``advance(count, note)``. A stage in another only keeps that one alive."""
    with showing():
        logger.info("%s", name)
        outer, wanted = _call.bar, _call.wanted
        if outer is not None or not _has_bar(wanted):
            yield lambda count=1, note="": tick()
            return
        assert _call.started is not None
        wait = 0 if wanted else _call.started + _PATIENCE - time.monotonic()
        bar = tqdm(
            desc=name,
            total=total,
            unit=unit,
            initial=done,
            delay=max(wait, 0),
            leave=bool(wanted),
            miniters=0,
        )

        def advance(count: int = 1, note: str = "") -> None:
            bar.set_postfix_str(note, refresh=False)
            bar.update(count)

        _call.bar = bar
        try:
            yield advance
        finally:
            _call.bar = None
            bar.close()
