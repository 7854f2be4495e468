"""Run scripts with --quick, and the Python blocks of Markdown pages, two at a time.

Each gets a forked process and an empty folder. The fork saves importing ODL again.
"""

import gc
import multiprocessing.connection
import os
import re
import runpy
import sys
import tempfile
import time
from pathlib import Path

import matplotlib.pyplot  # noqa: F401

import odl_ddirli  # noqa: F401


def run(path: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        if path.suffix == ".md":
            text = path.read_text(encoding="utf-8")
            blocks = re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.M)
            path = Path(folder, "page.py")
            path.write_text("\n".join(blocks), encoding="utf-8")
        sys.path[0], sys.argv[:] = str(path.parent), [str(path), "--quick"]
        runpy.run_path(str(path), run_name="__main__")


gc.freeze()  # Or each fork would copy the pages that its collections visit.
waiting, running, began, failed = sys.argv[:0:-1], {}, {}, []
while waiting or running:
    while waiting and len(running) < 2:
        name = waiting.pop()
        job = multiprocessing.get_context("fork").Process(
            target=run, args=(Path(name).resolve(),), name=name
        )
        job.start()
        running[job.sentinel], began[job] = job, time.monotonic()
    for job in map(running.pop, multiprocessing.connection.wait(list(running))):
        job.join()
        print(f"{job.name}: {time.monotonic() - began[job]:.0f} s", file=sys.stderr)
        failed += [job.name] if job.exitcode else []
sys.exit(f"These failed: {', '.join(failed)}" if failed else 0)
