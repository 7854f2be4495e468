"""The paper's ten experiments, each with its table beside ours and its two figures.

Four more are ours: `unseen` (Schlieren fields that are not in the training set),
`defaults` (no constants, only the noise's deviation), `signs` (how often a training
field gets its sign) and `literal` (λ without a cap).
"""

import argparse
import functools
import itertools
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import odl
from _fields import disc_field, right_signs, training_fields
from _paper_tests import (
    FIELDS,
    METHODS,
    PUBLISHED,
    RADON,
    REFERENCE_VARIANCE,
    SCHLIEREN,
    TESTS,
    Test,
    spectral_norm,
)
from _shared import (
    add_noise,
    argument_parser,
    fbp,
    load_digits,
    markdown_table,
    odl_landweber,
    on_plain_astra,
    parallel_beam,
    relative_error,
    timed,
)
from tqdm import tqdm

import odl_ddirli as dd

KERNEL, DEFAULT = "DDIRLI, kernel", ", default"
QUICK = "3a", "2aS", "unseen", "defaults", "signs", "literal"
cached_digits, cached_beam = (
    functools.cache(load_digits),
    functools.cache(parallel_beam),
)


class Run(NamedTuple):
    truth: np.ndarray
    result: dd.Result
    seconds: float


class Score(NamedTuple):
    steps: float
    seconds: float
    spectral: float
    frobenius: float
    signs: float
    unstopped: int

    @classmethod
    def median(cls, runs: Sequence[Run]) -> "Score":
        figures = [
            (
                result.iterations,
                seconds,
                relative_error(result.x, truth, spectral_norm),
                relative_error(result.x, truth),
                right_signs(result.x.asarray(), truth),
            )
            for truth, result, seconds in runs
        ]
        steps, seconds, spectral, frobenius, signs = np.median(figures, axis=0)
        unstopped = sum(run.result.stop_reason != "discrepancy" for run in runs)
        return cls(steps, seconds, spectral, frobenius, signs, unstopped)

    def cells(self) -> list[str]:
        steps = f"{self.steps:g}" + (f" ({self.unstopped})" if self.unstopped else "")
        errors = f"{self.spectral:.3f}", f"{self.frobenius:.3f}"
        return [steps if self.steps else "", *errors, f"{self.seconds:.2f}"]


COLUMNS = "steps", "error", "Frobenius error", "seconds"
LEGEND = (
    "Errors are relative, in the spectral norm unless marked. In brackets: the runs "
    "that did not reach the discrepancy level. Seconds leave out the learning."
)


class Bench:
    """The operators and images of one test, and the paper's methods on them."""

    def __init__(self, test: Test, args: argparse.Namespace) -> None:
        self.test, self.model, self.args = test, test.model, args
        self.rng = np.random.default_rng([args.seed, 1])
        self.repeats = 1 if args.quick else 10
        self.max_steps = 10 if args.quick else test.model.max_steps
        ray = self.op = cached_beam(test.model.size, test.degrees)
        self.peer = ray if args.fast_landweber else on_plain_astra(ray)
        if test.model is SCHLIEREN:
            self.op, self.peer = map(dd.schlieren_operator, (ray, self.peer))
        # An adjoint is the transpose times this.
        self.weight = float(ray.range.weighting.const / ray.domain.weighting.const)

        self.training, self.truths = self._images()
        pairs = self.training, [self.op(image) for image in self.training]
        spaces = {"domain": ray.domain, "range": ray.range}
        self.learned: dict[str, Any] = {"DDIRLI": dd.learn_operator(*pairs, **spaces)}
        if test.model is SCHLIEREN:
            self.learned[KERNEL] = dd.learn_kernel_operator(*pairs, **spaces)
        ray.adjoint(ray.range.zero())  # Loads the kernel before anything is timed.

    def _images(self) -> tuple[np.ndarray, Sequence[np.ndarray]]:
        target, count, args = self.test.target, self.repeats, self.args
        if self.model is SCHLIEREN:
            fields = training_fields(SCHLIEREN.size, args.seed, target == "mixed field")
            return fields, [fields[FIELDS[target]]]
        digits = cached_digits(args.mnist, args.seed, at_least=610)
        training = digits[: self.test.pairs]
        if target == "Shepp–Logan":
            fine = odl.uniform_discr([-1, -1], [1, 1], (8 * RADON.size,) * 2, "float32")
            head = odl.phantom.shepp_logan(fine, modified=True).asarray()
            return training, [head.reshape(RADON.size, 8, -1, 8).mean((1, 3))] * count
        seen = target == "training digit"
        return training, list(digits[:count] if seen else digits[-count:])

    def start(self) -> Any:
        return self.model.start * self.op.domain.one()

    def scan(self, truth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return noisy data, and the noise in them."""
        exact = self.op(truth).asarray()
        data = add_noise(exact, self.test.variance**0.5, self.rng)
        return data, data - exact

    def solve(
        self, method: str, truth: np.ndarray, data: np.ndarray, noise: np.ndarray
    ) -> Run:
        """Run one method with the paper's constants."""
        model, norm, tau = self.model, self.model.stop_norm, self.test.tau
        problem = self.start(), data, self.max_steps, model.omega / self.weight
        if method == "FBP":
            image, seconds = timed(fbp, self.peer, data)
            return Run(
                truth, dd.Result(image, 0, dd.StopReason.DISCREPANCY, ""), seconds
            )
        if method == "Landweber":
            stop: dict[str, Any] = {"level": tau * norm(noise), "monitor": self.op}
            return Run(truth, *odl_landweber(self.peer, *problem, norm=norm, **stop))
        options = {"noise_level": norm(noise), "tau": tau, "norm": norm}
        if method == "IRLI":
            options["reference"] = add_noise(truth, REFERENCE_VARIANCE**0.5, self.rng)
            return Run(truth, *timed(dd.irli, self.op, *problem, **options))
        lam = dd.CappedLambda(model.lam / self.weight, model.lam_norm)
        options["learned"] = self.learned[method.removesuffix(DEFAULT)]
        options["lam"] = None if method.endswith(DEFAULT) else lam
        return Run(truth, *timed(dd.ddirli, self.op, *problem, **options))

    def solve_by_default(self, method: str, truth: np.ndarray, data: np.ndarray) -> Run:
        """Run one method with nothing but the deviation of the noise."""
        problem = self.op, self.start(), data, 10 if self.args.quick else 1000
        options = {"noise_std": self.test.variance**0.5}
        if method == "Landweber":
            return Run(truth, *timed(dd.landweber, *problem, **options))
        learned = self.learned[method]
        return Run(truth, *timed(dd.ddirli, *problem, learned=learned, **options))


class Report(NamedTuple):
    text: str
    checks: dict[str, bool]


def progress(items: Iterable[Any], label: str) -> Iterator[Any]:
    return iter(tqdm(list(items), label, leave=False, disable=None))


def panels(runs: dict[str, Run]) -> dict[str, Any]:
    return {
        f"{method}: {relative_error(result.x, truth, spectral_norm):.3f}": result
        for method, (truth, result, _) in runs.items()
    }


def draw(name: str, bench: Bench, runs: dict[str, Run], *scan: np.ndarray) -> None:
    """Write the paper's two figures: images with their data, and diagnostics."""
    stem, title = bench.args.output / f"paper_{name}", f"Test {name}"
    clim = (0, 1) if bench.model is RADON else (-1.2, 1.2)
    truth = runs["DDIRLI"].truth
    figure = dd.plot_reconstructions(panels(runs), truth=truth, title=title, clim=clim)
    for left, label, values in zip((0.06, 0.54), ("Data", "Noise"), scan, strict=True):
        ax = figure.add_axes((left, -0.6, 0.42, 0.5), title=label, xlabel="degrees")
        figure.colorbar(ax.imshow(values.T, "gray", aspect="auto"), ax=ax)
    figure.savefig(f"{stem}_images.png", bbox_inches="tight")
    plt.close(figure)
    histories = {method: run.result for method, run in runs.items() if method != "FBP"}
    dd.plot_diagnostics(histories, title=title, path=f"{stem}_diagnostics.png")


def paper_test(name: str, args: argparse.Namespace) -> Report:
    test, (paper_delta, figures) = TESTS[name], PUBLISHED[name]
    bench, published = Bench(test, args), dict(zip(METHODS, figures, strict=False))
    scans = [(truth, *bench.scan(truth)) for truth in bench.truths]
    ours = ["DDIRLI" + DEFAULT if test.model is RADON else KERNEL]
    runs: dict[str, list[Run]] = {method: [] for method in [*published, *ours]}
    for method, scan in progress(((m, s) for s in scans for m in runs), name):
        runs[method].append(bench.solve(method, *scan))
    draw(name, bench, {method: runs[method][0] for method in runs}, *scans[0][1:])

    scores = {method: Score.median(runs[method]) for method in runs}
    rows = []
    for method, score in scores.items():
        steps, error = published.get(method, (0, 0))
        rows.append(
            [method, steps or "", f"{error:.3f}" if error else "", *score.cells()]
        )
    delta = np.median([test.model.stop_norm(noise) for *_, noise in scans])
    text = (
        f"{test.target}, {test.pairs} pairs, {test.degrees}°, σ² = {test.variance}, "
        f"τ = {test.tau}, δ = {delta:.2f} (paper: {paper_delta}); "
        f"runs: {len(scans)}\n\n"
    ) + markdown_table(["method", "paper's steps", "paper's error", *COLUMNS], rows)
    return Report(text, dict(claims(name, scores)))


def claims(name: str, scores: dict[str, Score]) -> Iterator[tuple[str, bool]]:
    """Yield what a test of the paper must show, and whether it does."""
    ours, plain = scores["DDIRLI"], scores["Landweber"]
    if name == "1":
        yield f"DDIRLI's steps {ours.steps:g} ≤ 25", ours.steps <= 25
        yield f"DDIRLI's error {ours.spectral:.3f} ≤ 0.107", ours.spectral <= 0.107
    if TESTS[name].model is RADON:
        yield (
            f"DDIRLI's steps {ours.steps:g} < Landweber's {plain.steps:g}",
            ours.steps < plain.steps,
        )
        over = scores["DDIRLI" + DEFAULT].spectral / plain.spectral
        yield (
            f"the default's error over Landweber's {over:.2f} ≤ 1.02",
            over <= 1.02,
        )
    elif name != "1S":
        yield (
            f"DDIRLI's Frobenius error {ours.frobenius:.3f} ≤ 0.26",
            ours.frobenius <= 0.26,
        )
        yield f"DDIRLI's right signs {ours.signs:.1%} ≥ 99%", ours.signs >= 0.99
        yield (
            f"Landweber's Frobenius error {plain.frobenius:.3f} > 1",
            plain.frobenius > 1,
        )


def unseen(args: argparse.Namespace) -> Report:
    bench, rows, pictures = Bench(TESTS["3S"], args), [], {}
    methods = ["DDIRLI", *(m + DEFAULT for m in bench.learned), "Landweber"]
    count = 1 if args.quick else 3

    def fresh(signs: str) -> list[np.ndarray]:
        return [disc_field(signs, SCHLIEREN.size, bench.rng) for _ in range(count)]

    kinds = {
        "moved by 2 pixels": list(np.roll(bench.training[:count], 2, axis=1)),
        "new, positive": fresh("++"),
        "new, negative": fresh("---"),
        "new, mixed": fresh("+-+"),
    }
    for kind in progress(list(kinds)[: 1 if args.quick else None], "unseen"):
        scans = [(truth, *bench.scan(truth)) for truth in kinds[kind]]
        runs = {m: [bench.solve(m, *scan) for scan in scans] for m in methods}
        for method in methods:
            signs = [right_signs(r.result.x.asarray(), r.truth) for r in runs[method]]
            each = ", ".join(f"{share:.0%}" for share in signs)
            rows.append([kind, method, *Score.median(runs[method]).cells(), each])
        pictures[kind] = scans[0][0]
        pictures |= {f"{m}\n({kind})": runs[m][0].result for m in methods}
    path = args.output / "paper_unseen_images.png"
    columns = 1 + len(methods)
    dd.plot_reconstructions(pictures, clim=(-1.2, 1.2), columns=columns, path=path)
    table = markdown_table(["field", "method", *COLUMNS, "right signs"], rows)
    return Report(f"The pairs and constants of 3S; runs: {count}\n\n{table}", {})


def defaults(args: argparse.Namespace) -> Report:
    rows, scores = [], {}
    names = ["1", "2b", "2aS"] if args.quick else ["1", "2a", "2b", "3b", "4", "2aS"]
    for name in progress(names, "defaults"):
        bench = Bench(TESTS[name], args)
        scans = [(truth, bench.scan(truth)[0]) for truth in bench.truths]
        for method in [*bench.learned, "Landweber"]:
            runs = [bench.solve_by_default(method, *scan) for scan in scans]
            scores[name, method] = Score.median(runs)
            rows.append(
                [name, bench.test.target, method, *scores[name, method].cells()]
            )

    def ratios(name: str) -> tuple[float, float]:
        ours, plain = scores[name, "DDIRLI"], scores[name, "Landweber"]
        return ours.steps / plain.steps, ours.frobenius / plain.frobenius

    (steps, error), (_, new_error) = ratios("1"), ratios("2b")
    negative = scores["2aS", "DDIRLI"].frobenius
    checks = {
        f"training digit, steps over Landweber's {steps:.2f} ≤ 0.7": steps <= 0.7,
        f"training digit, error over Landweber's {error:.2f} < 1": error < 1,
        f"unseen digit, error over Landweber's {new_error:.2f} ≤ 0.8": new_error <= 0.8,
        f"negative field, error {negative:.3f} ≤ 0.3": negative <= 0.3,
    }
    table = markdown_table(["test", "image", "method", *COLUMNS], rows)
    return Report(f"The data of the paper's tests\n\n{table}", checks)


def signs(args: argparse.Namespace) -> Report:
    size, views, sets, niter = (16, 20, 1, 10) if args.quick else (64, 90, 6, 400)
    space = odl.uniform_discr([-1, -1], [1, 1], (size, size), dtype="float32")
    ray = dd.ray_transform(space, np.arange(views) * np.pi / views)
    op, rng = (
        dd.precompute(dd.schlieren_operator(ray)),
        np.random.default_rng(args.seed),
    )
    rules = {"default": None, "RelativeLambda()": dd.RelativeLambda()}
    runs: dict[str, list[tuple[float, int]]] = {name: [] for name in rules}
    for _ in progress(range(sets), "signs"):
        fields = [disc_field(sign * rng.integers(1, 4), size, rng) for sign in "+-" * 5]
        exact = [op(field).asarray() for field in fields]
        learned = dd.learn_operator(fields, exact, domain=space, range=op.range)
        for truth, clean in zip(fields, exact, strict=True):
            std = 0.02 * float(np.sqrt(np.mean(clean**2)))
            problem = add_noise(clean, std, rng), niter
            for name, momentum in itertools.product(rules, (False, True)):
                options = {"noise_std": std, "lam": rules[name], "momentum": momentum}
                x = 0.01 * space.one()
                result = dd.ddirli(op, x, *problem, learned=learned, **options)
                runs[name].append((relative_error(x, truth), result.iterations))

    rows = []
    for name, figures in runs.items():
        errors, steps = np.transpose(figures)
        sizes = f"{np.median(errors):.3f}", f"{errors.max():.3f}"
        rows.append([name, (errors > 0.4).sum(), *sizes, f"{np.median(steps):g}"])
    header = ["lam", "wrong", "median error", "worst error", "median steps"]
    text = f"Frobenius errors; runs: {len(errors)}\n\n{markdown_table(header, rows)}"
    return Report(text, {f"wrong signs by default {rows[0][1]} = 0": not rows[0][1]})


def literal(args: argparse.Namespace) -> Report:
    def row(name: str) -> list[object]:
        bench = Bench(TESTS[name], args)
        model, truth = bench.model, bench.truths[0]
        x, data = bench.start(), bench.scan(truth)[0]

        def uncapped(k: int, residual_norm: float) -> float:
            residual = bench.op(x).asarray() - data
            return model.lam / bench.weight * model.lam_norm(residual) ** 2

        learned = bench.learned["DDIRLI"]
        stiffness = uncapped(0, 0) * learned.norm() ** 2
        problem = bench.op, x, data, bench.max_steps, model.omega / bench.weight
        with warnings.catch_warnings(action="ignore", category=dd.SolverWarning):
            result = dd.ddirli(*problem, learned=learned, lam=uncapped)
        return [name, f"{stiffness:,.0f}", result.stop_reason, result.iterations]

    header = ["test", "λ₀‖A‖² (stable below 2)", "end", "steps"]
    return Report(markdown_table(header, map(row, ["1", "2aS"])), {})


EXPERIMENTS = {name: functools.partial(paper_test, name) for name in TESTS} | {
    experiment.__name__: experiment for experiment in (unseen, defaults, signs, literal)
}


def main() -> None:
    parser = argument_parser(__doc__, digits=True)
    parser.add_argument(
        "names", nargs="*", help=f"of {', '.join(EXPERIMENTS)}; all by default"
    )
    parser.add_argument(
        "--fast-landweber",
        action="store_true",
        help="run ODL's solver on the precomputed operator: same iterates, less time",
    )
    args = parser.parse_args()
    if unknown := set(args.names) - set(EXPERIMENTS):
        parser.error(f"no experiment {min(unknown)}; take {', '.join(EXPERIMENTS)}")
    args.output.mkdir(parents=True, exist_ok=True)

    names, missed = args.names or list(QUICK if args.quick else EXPERIMENTS), 0
    print(LEGEND)
    for number, name in enumerate(names, 1):
        print(f"\n## {name} ({number} of {len(names)})\n", flush=True)
        text, checks = EXPERIMENTS[name](args)
        if checks and not args.quick:  # A run that is cut short proves nothing.
            marks = (f"- {'met' if ok else 'MISSED'}: {c}" for c, ok in checks.items())
            text += "\n\n" + "\n".join(marks)
            missed += sum(not ok for ok in checks.values())
        print(text)
        page = f"# Experiment {name}\n\n{text}\n\n{LEGEND}\n"
        (args.output / f"paper_{name}.md").write_text(page, encoding="utf-8")
    if not args.quick:
        print(f"\nFigures missed: {missed}")
    print(f"\nWrote tables and figures to {args.output}")


if __name__ == "__main__":
    main()
