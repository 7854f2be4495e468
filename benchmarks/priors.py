"""Image quality of `reconstruct`, against peers that are tuned with the truth.

simulated    unseen heads, digits and phantoms
measured     the HTC2022 scans, from 90° to 30°, at 128²
measured512  the same at the challenge's own size, without peers
wrong        a prior of the wrong kind
lesion       a bright spot that no training image has
time         learning, the first slice and a later one

docs/benchmarks.md describes the data folder. With --quick it is not needed.
"""

import functools
import warnings
from pathlib import Path
from typing import Any

import _peers as peers
import numpy as np
import odl
import scipy.ndimage
from _shared import (
    Page,
    argument_parser,
    ellipses,
    half_turn,
    heads,
    image_space,
    relative_error,
    timed,
    tomo,
)

import odl_ddirli as dd

DEGREE = np.pi / 180
# Images, number for training (None: all), angles, and the noise: its deviation, or if
# negative its share of the data's RMS.
CASES = {
    "IXI, 60°, 1 %": ("ixi", None, np.arange(60) * DEGREE, -0.01),
    "IXI, 16 views, 1 %": ("ixi", None, half_turn(16), -0.01),
    "MNIST, 60°, σ² = 0.03": ("mnist", None, np.arange(60) * DEGREE, 0.03**0.5),
    "MNIST, 8 views, σ² = 0.03": ("mnist", None, half_turn(8), 0.03**0.5),
    "MNIST, 180°, σ² = 0.5": ("mnist", None, half_turn(180), 0.5**0.5),
    "20 IXI slices, 24 views, 5 %": ("ixi", 20, half_turn(24), -0.05),
    "20 digits, 90°, 3 %": ("mnist", 20, np.arange(45) * 2 * DEGREE, -0.03),
    "MNIST, 6 views, 0.1 %": ("mnist", None, half_turn(6), -0.001),
    "Shepp–Logan variants, 90°, 2 %": (
        "heads",
        None,
        np.arange(30) * 3 * DEGREE,
        -0.02,
    ),
    "random ellipses, 10 views, 1 %": ("ellipses", None, half_turn(10), -0.01),
}
PEERS = ["FBP", "Landweber", "from the mean", "paper's DDIRLI", "TV"]


class Benchmark:
    def __init__(
        self, folder: Path, page: Page, quick: bool, seed: int, with_peers: bool
    ) -> None:
        self.with_peers = with_peers
        self.folder, self.page, self.quick = folder, page, quick
        self.rng = functools.partial(np.random.default_rng, seed)
        self.steps = 20 if quick else 300
        self.tv_steps = 10 if quick else peers.TV_STEPS
        self.images = functools.cache(self._images)
        self.prior = functools.cache(self._prior)

    def _images(self, kind: str) -> tuple[np.ndarray, np.ndarray]:
        """Return training and test images, of different subjects."""
        if kind == "ixi":
            subjects = dd.load_images(self.folder / "ixi_t1_axial.npz", key="images")
            subjects = np.rot90(subjects, -1, (2, 3)) / 255
            unseen = [subjects[160 + 3 * i, (3 * i + 1) % 7] for i in range(8)]
            return subjects[:150].reshape(-1, 128, 128), np.array(unseen)
        if kind == "mnist":
            path = self.folder / "t10k-images-idx3-ubyte.gz"
            digits = dd.load_images(path, orientation="odl") / 255
            return digits[:4000], digits[-24:]
        draw = heads if kind == "heads" else ellipses
        images = draw(16, 22, self.rng()) if self.quick else draw(64, 208, self.rng())
        return images[: -2 if self.quick else -8], images[-2 if self.quick else -8 :]

    def training(self, kind: str, count: int | None) -> np.ndarray:
        images = self.images(kind)[0]
        return images if count is None else images[:: len(images) // count][:count]

    def _prior(self, kind: str, count: int | None) -> dd.Prior:
        images = self.training(kind, count)
        return dd.learn_prior(images, space=image_space(images.shape[1]))

    def scan(
        self, truth: np.ndarray, angles: np.ndarray, noise: float
    ) -> tuple[Any, np.ndarray, float]:
        ray = dd.precompute(dd.ray_transform(image_space(truth.shape[1]), angles))
        exact = ray.apply_batch(truth)
        std = noise if noise > 0 else -noise * float(np.sqrt(np.mean(exact**2)))
        return (
            ray,
            exact + std * self.rng().standard_normal(exact.shape, "float32"),
            std,
        )

    def peers(
        self,
        ray: Any,
        data: np.ndarray,
        training: np.ndarray,
        std: float,
        loss: peers.Loss,
    ) -> list[np.ndarray]:
        return [
            peers.fbp(ray, data),
            peers.best_landweber(ray, data, loss, None, self.steps),
            peers.best_landweber(ray, data, loss, training.mean(axis=0), self.steps),
            peers.paper_ddirli(ray, data, training, std, 3 * self.steps),
            peers.best_tv(ray, data, loss, std, self.tv_steps)[0],
        ]

    def ours(
        self, ray: Any, data: np.ndarray, prior: dd.Prior | None, std: float | None
    ) -> tuple[np.ndarray, list[dd.Result]]:
        results = dd.reconstruct_many(
            ray, data, prior, noise_std=std, bounds=(0, None), progress=False
        )
        return np.array([result.x.asarray() for result in results]), results

    def picture(
        self, name: str, truth: np.ndarray, labels: list[str], stacks: list[np.ndarray]
    ) -> None:
        panels = {label: stack[0] for label, stack in zip(labels, stacks, strict=True)}
        file = "".join(c if c.isascii() and c.isalnum() else "_" for c in name)
        path = self.page.folder / f"priors_{file}.png"
        dd.plot_reconstructions(
            panels, truth=truth[0], title=name, path=path, columns=4
        )

    def simulated(self) -> None:
        rows, ratios, labels = [], [], [*PEERS, "ours, no prior", "ours"]
        labels = labels if self.with_peers else labels[-2:]
        for name, (kind, count, angles, noise) in list(CASES.items())[
            -1 if self.quick else 0 :
        ]:
            truth = self.images(kind)[1]
            ray, data, std = self.scan(truth, angles, noise)

            def loss(index: int, image: np.ndarray, truth: np.ndarray = truth) -> float:
                return relative_error(image, truth[index])

            stacks = []
            if self.with_peers:
                stacks = self.peers(ray, data, self.training(kind, count), std, loss)
            stacks += [
                self.ours(ray, data, p, std)[0] for p in (None, self.prior(kind, count))
            ]
            errors = [np.mean(list(map(relative_error, s, truth))) for s in stacks]
            rows.append([name, *(f"{e:.3f}" for e in errors), ""])
            if self.with_peers:
                ratios.append(errors[-1] / min(errors[:-2]))
                rows[-1][-1] = f"{ratios[-1]:.2f}"
            print(*rows[-1], sep=" | ", flush=True)
            self.picture(name, truth, labels, stacks)
        for name, part in ("first five", ratios[:5]), ("others", ratios[5:]):
            if part:
                mean = np.exp(np.mean(np.log(part)))
                rows.append(
                    [f"geometric mean, {name}", *[""] * len(labels), f"{mean:.2f}"]
                )
        self.page.table(
            "Mean relative error", ["case", *labels, "ours / best peer"], rows
        )

    def measured(self) -> None:
        htc = dict(np.load(self.folder / "htc2022_128.npz"))
        scans = {}
        for index in range(5, len(htc["names"])):
            views = htc["limited_start"][index] + np.arange(htc["limited_count"][index])
            scans[htc["names"][index]] = views / 2, htc["sinograms"][index, views]
        teaching = htc["seg"][:5], htc["sinograms"][:5]
        self.discs(*teaching, scans, htc["seg"][5:], 15, self.with_peers)

    def measured512(self) -> None:
        htc = np.load(self.folder / "htc2022_512.npz")
        scans = {n: (htc[f"angles_{n}"], htc[f"sinogram_{n}"]) for n in htc["names"]}
        teaching = htc["teaching_seg"], htc["teaching_sinograms"]
        self.discs(*teaching, scans, htc["seg"], 30, with_peers=False)

    def discs(
        self,
        masks: np.ndarray,
        sinograms: np.ndarray,
        scans: dict[str, tuple[np.ndarray, np.ndarray]],
        truths: np.ndarray,
        turn: int,
        with_peers: bool,
    ) -> None:
        """Learn a correction and a prior from the teaching pairs, and score `scans`."""
        masks, truths = (np.rot90(m, -1, (1, 2)).astype("f") for m in (masks, truths))
        size, corner = masks.shape[1], np.full(2, 37.9705)
        space = odl.uniform_discr(-corner, corner, (size, size), dtype="float32")

        def scanner(degrees: np.ndarray) -> Any:
            fan = {"source_radius": 410.66, "detector_radius": 143.08}
            cells = {"detector_cells": sinograms.shape[2], "detector_width": 112}
            angles = degrees.astype(float) * DEGREE
            return dd.precompute(dd.ray_transform(space, angles, **fan, **cells))

        correct = dd.learn_correction(scanner(np.arange(721) / 2), masks, sinograms)
        training = np.array(
            [
                scipy.ndimage.rotate(side, angle, reshape=False, order=1)
                for mask in masks
                for side in (mask, mask[::-1])
                for angle in range(0, 360, turn)
            ]
        )
        prior, rows, scores = dd.learn_prior(training, space=space), [], []
        bounds = 0, 1 + 2 * correct.scale_spread
        labels = [*PEERS, "ours"] if with_peers else ["ours"]
        for (name, (degrees, raw)), truth in zip(scans.items(), truths, strict=True):
            ray, data = scanner(degrees), correct(raw.astype("float32"))

            def loss(_: int, image: np.ndarray, truth: np.ndarray = truth) -> float:
                return -matthews(image > otsu(image), truth > 0.5)

            result = dd.reconstruct(ray, data, prior, bounds=bounds)
            facts, stacks = result.parameters, [result.x.asarray()[None]]
            if with_peers:
                stacks[:0] = self.peers(
                    ray, data[None], training, facts["noise_std"], loss
                )
            scores.append([-loss(0, stack[0]) for stack in stacks])
            name = f"{name}, {np.ptp(degrees):.0f}°"
            verdict = f"{facts['prior_trust']:.2f}", facts["fits_data"]
            rows.append([name, *(f"{score:.3f}" for score in scores[-1]), *verdict])
            print(*rows[-1], sep=" | ", flush=True)
            self.picture(f"HTC {size} {name}", truth[None], labels, stacks)
        rows.append(["mean", *(f"{s:.3f}" for s in np.mean(scores, axis=0)), "", ""])
        self.page.table(
            f"Matthews correlation after Otsu's threshold, at {size}²",
            ["disc", *labels, "trust", "fits"],
            rows,
        )

    def wrong(self) -> None:
        scans = [case[2:] for case in CASES.values() if case[0] == "mnist"][:4]
        scans.append((np.arange(30) * DEGREE, -0.01))
        trials = {f"{n} digits": (self.prior("mnist", n), scans) for n in (100, 1000)}
        trials["IXI"] = self.prior("ixi", None), [c[2:] for c in CASES.values()][:2]
        rows = []
        for name, (prior, settings) in trials.items():
            size = prior.space.shape[0]
            sharp, fine = (
                odl.phantom.shepp_logan(image_space(n), modified=True).asarray()
                for n in (size, 8 * size)
            )
            blurred = scipy.ndimage.gaussian_filter(sharp, 1)
            averaged = fine.reshape(size, 8, size, 8).mean(axis=(1, 3))
            truth = np.array([sharp, averaged, blurred / blurred.max()])

            def loss(index: int, image: np.ndarray, truth: np.ndarray = truth) -> float:
                return relative_error(image, truth[index])

            ratios, warned = [], 0
            for angles, noise in settings:
                ray, data, std = self.scan(truth, angles, noise)
                ours, results = self.ours(ray, data, prior, std)
                plain = peers.best_landweber(ray, data, loss, None, self.steps)
                ratios += [loss(i, ours[i]) / loss(i, plain[i]) for i in range(3)]
                warned += sum(r.parameters["prior_trust"] < 0.5 for r in results)
            sizes = f"{np.median(ratios):.2f}", f"{max(ratios):.2f}"
            rows.append([name, len(ratios), warned, sum(r > 1 for r in ratios), *sizes])
        header = ["prior", "runs", "warned", "worse than Landweber"]
        header += ["median error / Landweber's", "worst"]
        self.page.table("Shepp–Logan with the wrong prior", header, rows)

    def lesion(self) -> None:
        rows, healthy = [], self.images("ixi")[1][:4]
        lesion = (
            np.hypot(*(np.mgrid[:128, :128] - np.array([74, 54])[:, None, None])) <= 2.5
        )
        truth = np.concatenate([healthy + 0.5 * lesion, healthy]).astype("float32")
        for name, (_, _, angles, noise) in list(CASES.items())[:2]:
            ray, data, std = self.scan(truth, angles, noise)
            stacks = {
                "ours, no prior": self.ours(ray, data, None, std)[0],
                "ours": self.ours(ray, data, self.prior("ixi", None), std)[0],
            }
            shares = [(s[:4] - s[4:])[:, lesion].mean() / 0.5 for s in stacks.values()]
            rows.append([name, *(f"{share:.0%}" for share in shares)])
            self.picture(f"Lesion, {name}", truth, [*stacks], [*stacks.values()])
        self.page.table("Contrast of a lesion that comes back", ["scan", *stacks], rows)

    def time(self) -> None:
        training, truth = self.images("ixi")
        prior, learning = timed(dd.learn_prior, training, space=image_space(128))
        rows = []
        for name, (_, _, angles, noise) in list(CASES.items())[:2]:
            ray, data, std = self.scan(truth[:2], angles, noise)
            first, later = (
                timed(dd.reconstruct, ray, y, prior, noise_std=std, bounds=(0, None))[1]
                for y in data
            )
            plain = tomo.RayTransform(ray.domain, ray.geometry, impl="astra_cpu")
            op = float(1 / peers.ray_norm(ray)) * plain
            share = 100 / peers.TV_STEPS
            tv = timed(peers.pdhg_tv, op, op(truth[0]), (0, 1), 1e-4, 100)[1] / share
            rows.append(
                [
                    name,
                    *(f"{t:.1f}" for t in (learning, first, later, tv)),
                    f"{tv / later:.0f}×",
                ]
            )
        header = [
            "scan",
            f"learning from {len(training)}",
            "first slice",
            "later slice",
            "one TV run on ASTRA",
            "TV / later slice",
        ]
        self.page.table("Seconds (TV's from its first 100 steps)", header, rows)


def otsu(image: np.ndarray) -> float:
    """Return the threshold with the largest variance between its two classes."""
    counts, edges = np.histogram(image, 256)
    below, mass = np.cumsum(counts), np.cumsum(counts * edges[1:])
    between = (mass[-1] * below / below[-1] - mass) ** 2
    return edges[1 + np.argmax(between / np.maximum(below * (below[-1] - below), 1))]


def matthews(found: np.ndarray, truth: np.ndarray) -> float:
    return (
        float(np.corrcoef(found.ravel(), truth.ravel())[0, 1]) if found.any() else 0.0
    )


def main() -> None:
    sections = ["simulated", "measured", "measured512", "wrong", "lesion", "time"]
    parser = argument_parser(__doc__)
    parser.add_argument("data", type=Path, nargs="?", help="the data folder")
    parser.add_argument("--only", nargs="+", choices=sections, default=sections)
    parser.add_argument("--no-peers", action="store_true", help="only our methods")
    args = parser.parse_args()
    if not args.quick and not (args.data and args.data.is_dir()):
        parser.error("name the data folder, or use --quick")
    # The tables report what these warnings say.
    warnings.simplefilter("ignore", dd.SolverWarning)
    page = Page(args.output / "priors.md")
    benchmark = Benchmark(args.data, page, args.quick, args.seed, not args.no_peers)
    for section in ["simulated"] if args.quick else args.only:
        getattr(benchmark, section)()


if __name__ == "__main__":
    main()
