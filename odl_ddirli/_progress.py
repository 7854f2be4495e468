"""An optional tqdm progress bar."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from odl_ddirli._extras import import_extra


@contextlib.contextmanager
def progress_bar(wanted: bool, **options: Any) -> Iterator[Callable[..., None]]:
    """Yield ``advance(count, note="")``, which does nothing unless ``wanted``."""
    if not wanted:
        yield lambda count, note="": None
        return
    with import_extra("tqdm.auto", "progress", "`progress`").tqdm(**options) as bar:

        def advance(count: int, note: str = "") -> None:
            bar.set_postfix_str(note, refresh=False)
            bar.update(count)

        yield advance
