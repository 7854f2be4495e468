"""What the benchmarks share: options, scans, phantoms and tables."""

import argparse
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import odl

from odl_ddirli import ray_transform
from odl_ddirli.core.compat import tomo as tomo


def timed(function: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return function(*args, **kwargs), time.perf_counter() - start


def argument_parser(doc: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=doc, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--output", type=Path, default="output", help="folder to write")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="a small run, as a test")
    return parser


class Page:
    """Markdown tables, printed and saved as they come; ``data`` is a folder to read."""

    def __init__(self, path: Path, data: Path | None = None) -> None:
        self.data = data
        path.parent.mkdir(parents=True, exist_ok=True)
        self.folder, self._path, self._text = path.parent, path, ""

    def table(
        self, title: str, header: Sequence[str], rows: Iterable[Sequence[object]]
    ) -> None:
        lines = [header, ["---"] * len(header), *rows]
        body = "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
        section = f"## {title}\n\n{body}\n"
        print(section, flush=True)
        self._text += section + "\n"
        self._path.write_text(self._text, encoding="utf-8")


def run_sections(
    doc: str | None, name: str, sections: Sequence[Callable[[Page, bool, int], None]]
) -> None:
    known = {section.__name__: section for section in sections}
    parser = argument_parser(doc)
    parser.add_argument("sections", nargs="*", help="all by default")
    parser.add_argument("--data", type=Path, help="a folder, if a section needs one")
    args = parser.parse_args()
    if unknown := set(args.sections) - set(known):
        parser.error(f"no section {min(unknown)}; take {', '.join(known)}")
    for section in args.sections or known:
        known[section](
            Page(args.output / f"{name}_{section}.md", args.data), args.quick, args.seed
        )


def peak_megabytes() -> str:
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, ru_maxrss starts at the parent's.
        peak = 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    else:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        peak *= 1 if sys.platform == "darwin" else 1024
    return f"{peak / 1e6:.0f}"


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def image_space(size: int) -> Any:
    corner = np.full(2, size / 2)
    return odl.uniform_discr(-corner, corner, (size, size), dtype="float32")


def half_turn(views: int) -> np.ndarray:
    return np.linspace(0, np.pi, views, endpoint=False)


def interleaved(space: Any, angles: np.ndarray, blocks: int) -> list[Any]:
    """Return the transforms of every `blocks`-th view, for Kaczmarz sweeps."""
    return [ray_transform(space, angles[first::blocks]) for first in range(blocks)]


def split(data: np.ndarray, blocks: int) -> list[np.ndarray]:
    return [data[first::blocks] for first in range(blocks)]


def heads(size: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return Shepp–Logan phantoms, each with its own size and inner ellipses."""
    ellipses = np.array(odl.phantom.shepp_logan_ellipsoids(2, modified=True))
    axis = np.linspace(-1, 1, size)
    images = np.zeros((count, size, size), "float32")
    for image in images:
        stretch = rng.uniform(0.97, 1.1, 2)
        plane = stretch[0] * axis[:, None] + 1j * stretch[1] * axis
        varied = ellipses.copy()
        varied[2:, 1:3] *= rng.uniform(0.8, 1.2, (len(varied) - 2, 2))
        varied[2:, 3:5] += rng.normal(0, 0.02, (len(varied) - 2, 2))
        for value, a, b, x, y, angle in varied:
            local = (plane - complex(x, y)) * np.exp(-1j * angle)
            image[(local.real / a) ** 2 + (local.imag / b) ** 2 <= 1] += value
    return np.maximum(images, 0)


def ellipses(size: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Piecewise constant and unregistered: the best case for total variation."""
    axis = np.linspace(-1, 1, size)
    plane, images = axis[:, None] + 1j * axis, np.zeros((count, size, size), "float32")
    for image in images:
        for _ in range(6):
            centre, (a, b) = (
                complex(*rng.uniform(-0.5, 0.5, 2)),
                rng.uniform(0.1, 0.4, 2),
            )
            local = (plane - centre) * np.exp(1j * rng.uniform(0, np.pi))
            image[(local.real / a) ** 2 + (local.imag / b) ** 2 <= 1] += rng.uniform(
                0.2, 0.6
            )
    return images


def noisy(
    exact: np.ndarray, share: float, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Add white noise of that share of the data's RMS; return its deviation too."""
    std = share * float(np.sqrt(np.mean(exact**2)))
    return (exact + rng.normal(0, std, exact.shape)).astype(exact.dtype), std


def relative_error(image: np.ndarray, truth: np.ndarray) -> float:
    return float(np.linalg.norm(image - truth) / np.linalg.norm(truth))
