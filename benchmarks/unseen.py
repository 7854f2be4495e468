"""`ddirli` against `landweber` with momentum, on objects that are not among the pairs.

unseen   eight problems: errors, and calls of the operator
wrong    pairs of another kind than the object
pairs    from 2 pairs to 20,000
sweep    random operators, images, numbers of pairs and noise

docs/benchmarks.md describes the data folder. With --quick it is not needed.
"""

import functools
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import odl
import scipy.ndimage
import scipy.stats
from _calls import Counted
from _operators import Reaction, blur, bumps
from _shared import (
    Page,
    argument_parser,
    ellipses,
    half_turn,
    heads,
    image_space,
    relative_error,
)

import odl_ddirli as dd

MAX_STEPS = 1000
POSITIVE = 0, None


class Problem(NamedTuple):
    """A negative `noise` is a share of the data's root mean square."""

    op: Any
    training: np.ndarray
    truths: np.ndarray
    noise: float
    start: float = 0


class Comparison(NamedTuple):
    """Means over a problem's objects, of Landweber's figures and then DDIRLI's."""

    plain_error: float
    error: float
    plain_calls: float
    calls: float
    calls_to_pass: float
    trust: float

    @property
    def ratio(self) -> float:
        return self.error / self.plain_error


def compare(
    problem: Problem, rng: np.random.Generator, is_told: bool = True, **options: Any
) -> Comparison:
    """Landweber is always told the noise, since it could not stop otherwise."""
    op, training, truths, std, start = problem
    outputs = [op(image) for image in training]
    learned = dd.learn_operator(training, outputs, domain=op.domain, range=op.range)
    exact = np.array([op(truth).asarray() for truth in truths])
    std = std if std > 0 else -std * float(np.sqrt(np.mean(exact**2)))

    def run(solver: Any, truth: np.ndarray, data: np.ndarray, **more: Any) -> tuple:
        calls: list[float] = []
        path: list[tuple[int, float]] = []

        def note(x: Any) -> None:
            path.append((len(calls), relative_error(x.asarray(), truth)))

        x, counted = start * op.domain.one(), Counted(op, calls)
        result = solver(counted, x, data, MAX_STEPS, callback=note, **options, **more)
        return result, relative_error(x.asarray(), truth), len(calls), path

    rows = []
    for truth, data in zip(truths, rng.normal(exact, std), strict=True):
        _, least, plain_calls, _ = run(
            dd.landweber, truth, data, noise_std=std, momentum=True
        )
        result, error, calls, path = run(
            dd.ddirli, truth, data, learned=learned, noise_std=std if is_told else None
        )
        passed = next((count for count, size in path if size <= least), calls)
        trust = result.parameters.get("pairs_trust", 1)
        rows.append((least, error, plain_calls, calls, passed, trust))
    return Comparison(*np.mean(rows, axis=0))


def rays(size: int, angles: np.ndarray) -> Any:
    return dd.precompute(dd.ray_transform(image_space(size), angles))


def arc(degrees: int, step: int = 1) -> np.ndarray:
    return np.deg2rad(np.arange(0, degrees, step))


def schlieren(size: int) -> Any:
    return dd.schlieren_operator(rays(size, arc(120, 2)))


def resized(images: np.ndarray, size: int) -> np.ndarray:
    factor = size / images.shape[-1]
    width = max(1 / factor - 1, 0) / 2
    smooth = scipy.ndimage.gaussian_filter(images.astype("float32"), (0, width, width))
    return scipy.ndimage.zoom(smooth, (1, factor, factor), order=1)


class Benchmark:
    def __init__(self, folder: Path, page: Page, quick: bool, seed: int) -> None:
        self.folder, self.page, self.quick = folder, page, quick
        self.rng = functools.partial(np.random.default_rng, seed)

    @functools.cached_property
    def digits(self) -> np.ndarray:
        if self.quick:
            return ellipses(28, 200, self.rng())
        path = self.folder / "t10k-images-idx3-ubyte.gz"
        return dd.load_images(path).astype("float32") / 255

    @functools.cached_property
    def brains(self) -> np.ndarray:
        """One slice of each subject."""
        if self.quick:
            return heads(32, 185, self.rng())
        slices = dd.load_images(self.folder / "ixi_t1_axial.npz", key="images")
        return slices[:, 2].astype("float32") / 255

    def problems(self) -> Iterator[tuple[str, Problem]]:
        count = 1 if self.quick else 12
        digits = self.digits[:150], self.digits[-count:]
        brains = self.brains[:150], self.brains[170 : 170 + count]
        side, rng = self.brains.shape[1], self.rng()
        fields = bumps(24, 100, rng), bumps(24, count, rng)
        yield "digits, 180°", Problem(rays(28, arc(180)), *digits, 0.5**0.5)
        yield "digits, 60°", Problem(rays(28, arc(60)), *digits, 0.03**0.5)
        yield "digits, 8 views", Problem(rays(28, half_turn(8)), *digits, 0.03**0.5)
        yield "heads, 60°", Problem(rays(side, arc(60)), *brains, -0.01)
        yield "heads, 16 views", Problem(rays(side, half_turn(16)), *brains, -0.01)
        yield "Schlieren of digits", Problem(schlieren(28), *digits, -0.02, 0.01)
        for std in 0.01, 0.001:
            yield f"PDE, noise {std}", Problem(Reaction(24), *fields, std, 2)

    def unseen(self) -> None:
        rows, figures = [], []
        for name, problem in itertools.islice(
            self.problems(), 0, None, 1 + 5 * self.quick
        ):
            free = compare(problem, self.rng())
            untold = compare(problem, self.rng(), is_told=False)
            bounded = compare(problem, self.rng(), bounds=POSITIVE)
            ratios = [free.ratio, untold.ratio, bounded.ratio]
            calls = [free.plain_calls, free.calls_to_pass, free.calls]
            errors = f"{free.plain_error:.3f}", f"{free.error:.3f}"
            cells = (f"{r:.2f}" for r in ratios), (f"{c:.0f}" for c in calls)
            rows.append([name, *errors, *itertools.chain(*cells)])
            figures.append([*ratios, *calls, calls[1] / calls[0]])
        means = scipy.stats.gmean(figures)[:3]
        *calls, sooner = np.median(figures, axis=0)[3:]
        cells = (f"{r:.2f}" for r in means), (f"{c:.0f}" for c in calls)
        rows.append(["geometric mean; median calls", "", "", *itertools.chain(*cells)])
        header = ["problem", "Landweber", "DDIRLI", "ratio", "no noise given", "bounds"]
        header += ["Landweber's calls", "DDIRLI's, to pass it", "in all"]
        title = f"Unseen objects. DDIRLI passes Landweber in {sooner:.2f} of its calls"
        self.page.table(title, header, rows)

    def kinds(self, size: int) -> dict[str, np.ndarray]:
        rng = self.rng()
        kinds = {
            "digits": self.digits[-120:],
            "heads": self.brains[:120],
            "phantoms": heads(4 * size, 120, rng),
            "ellipses": ellipses(size, 120, rng),
            "bumps": (bumps(size, 120, rng) - 2) / 30,
        }
        if not self.quick:
            with np.load(self.folder / "ct_chest.npz") as file:
                chests = file["hu"][np.argsort(file["subject"])]
            kinds["chests"] = (np.clip(chests, -1000, 1000) + 1000) / 2000
        return {name: resized(images, size) for name, images in kinds.items()}

    def wrong(self) -> None:
        kinds, rows = self.kinds(32), []
        scans = {
            "180°": (rays(32, arc(180, 2)), 0.0),
            "60°": (rays(32, arc(60)), 0.0),
            "8 views": (rays(32, half_turn(8)), 0.0),
            "blur": (blur(image_space(32), 1), 0.0),
            "Schlieren": (schlieren(32), 0.01),
        }
        mixes = list(itertools.permutations(kinds.values(), 2))
        for name, (op, start) in list(scans.items())[: 1 if self.quick else None]:
            runs = [
                compare(Problem(op, pairs[:80], objects[-1:], -0.02, start), self.rng())
                for pairs, objects in mixes[: 2 if self.quick else None]
            ]
            rows.append([name, *summary(runs)])
        self.page.table("Pairs of another kind", ["operator", *SUMMARY], rows)

    def pairs(self) -> None:
        counts = [2, 20] if self.quick else [2, 5, 20, 100, 1000, 20_000]
        rng, objects = self.rng(), 1 if self.quick else 8
        families = {
            "digits, 60°": (rays(28, arc(60)), self.digits, 0.03**0.5, 0),
            "PDE, noise 0.01": (Reaction(24), bumps(24, counts[-1] + 8, rng), 0.01, 2),
        }
        rows = []
        for name, (op, images, std, start) in families.items():
            training, truths = images[:-objects], images[-objects:]
            runs = [
                compare(Problem(op, training[:count], truths, std, start), self.rng())
                for count in counts
            ]
            rows.append([name, *(f"{run.ratio:.2f}" for run in runs)])
        header = ["pairs, or all there are", *map(str, counts)]
        self.page.table("Error over Landweber's", header, rows)

    def sweep(self) -> None:
        rng, kinds = self.rng(), list(self.kinds(40).values())
        space, rows = image_space(40), []

        def draw(is_same: bool) -> Problem:
            is_known = rng.random(space.shape) < rng.uniform(0.3, 0.8)
            op, start = [
                lambda: (rays(40, arc(rng.integers(40, 140), 2)), 0.0),
                lambda: (rays(40, half_turn(rng.integers(5, 60))), 0.0),
                lambda: (blur(space, rng.uniform(0.8, 2.5)), 0.0),
                lambda: (odl.MultiplyOperator(space.element(1.0 * is_known)), 0.0),
                lambda: (schlieren(40), 0.01),
            ][rng.integers(5)]()
            first, second = rng.choice(len(kinds), 2, replace=False)
            training = kinds[first][: round(2 * 40 ** rng.random())]
            truth = kinds[first if is_same else second][-rng.integers(1, 9)]
            return Problem(
                op, training, truth[None], -0.003 * 30 ** rng.random(), start
            )

        for name, is_same in ("the same", True), ("another", False):
            runs = [
                compare(draw(is_same), rng) for _ in range(2 if self.quick else 200)
            ]
            rows.append([name, *summary(runs)])
        self.page.table("Random problems", ["the pairs' kind", *SUMMARY], rows)


SUMMARY = "runs", "geometric mean", "worst", "above 1.02", "above 1.15", "of little use"


def summary(runs: list[Comparison]) -> list[object]:
    ratios = np.array([run.ratio for run in runs])
    sizes = f"{scipy.stats.gmean(ratios):.2f}", f"{ratios.max():.2f}"
    doubted = sum(run.trust < 0.5 for run in runs)
    return [len(runs), *sizes, (ratios > 1.02).sum(), (ratios > 1.15).sum(), doubted]


def main() -> None:
    sections = ["unseen", "wrong", "pairs", "sweep"]
    parser = argument_parser(__doc__)
    parser.add_argument("data", type=Path, nargs="?", help="the data folder")
    parser.add_argument("--only", nargs="+", choices=sections, default=sections)
    args = parser.parse_args()
    if not args.quick and not (args.data and args.data.is_dir()):
        parser.error("name the data folder, or use --quick")
    page = Page(args.output / "unseen.md")
    benchmark = Benchmark(args.data, page, args.quick, args.seed)
    for section in args.only:
        getattr(benchmark, section)()


if __name__ == "__main__":
    main()
