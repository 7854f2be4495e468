"""Image quality of `reconstruct`, against peers that are tuned with the truth.

simulated  unseen heads, digits and phantoms
measured   the HTC2022 scans, from 90° to 30°
wrong      a prior of the wrong kind
lesion     a bright spot that no training image has
time       learning, choosing the weights, and one slice

The data folder holds ixi_t1_axial.npz, t10k-images-idx3-ubyte.gz and htc2022_128.npz;
docs/benchmarks.md describes them. With --quick it is not needed.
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
PEERS = ["FBP", "Landweber", "from the mean", "DDIRLI", "TV"]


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


class Benchmark:
    def __init__(self, folder: Path, page: Page, quick: bool, seed: int) -> None:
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
        for name, (kind, count, angles, noise) in list(CASES.items())[
            -1 if self.quick else 0 :
        ]:
            truth = self.images(kind)[1]
            ray, data, std = self.scan(truth, angles, noise)

            def loss(index: int, image: np.ndarray, truth: np.ndarray = truth) -> float:
                return relative_error(image, truth[index])

            stacks = self.peers(ray, data, self.training(kind, count), std, loss)
            stacks += [
                self.ours(ray, data, p, std)[0] for p in (None, self.prior(kind, count))
            ]
            errors = [np.mean(list(map(relative_error, s, truth))) for s in stacks]
            ratios.append(errors[-1] / min(errors[: len(PEERS)]))
            rows.append([name, *(f"{e:.3f}" for e in errors), f"{ratios[-1]:.2f}"])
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
        inside = np.hypot(*(np.mgrid[:128, :128] - 63.5)) < 64
        discs = np.rot90(htc["fbp"][:5] * inside / 0.1483223, -1, (1, 2))
        training = np.array(
            [
                scipy.ndimage.rotate(side, angle, reshape=False, order=1)
                for disc in discs
                for side in (disc, disc[::-1])
                for angle in range(0, 360, 15)
            ],
            "float32",
        )
        space = odl.uniform_discr(
            [-37.9705] * 2, [37.9705] * 2, (128, 128), dtype="float32"
        )
        prior, rows = dd.learn_prior(training, space=space), []
        for index in range(5, len(htc["names"])):
            views = htc["limited_start"][index] + np.arange(htc["limited_count"][index])
            fan = {"source_radius": 410.66, "detector_radius": 143.08}
            ray = dd.precompute(
                dd.ray_transform(
                    space,
                    views * DEGREE / 2,
                    detector_cells=140,
                    detector_width=112,
                    **fan,
                )
            )
            data = htc["sinograms"][index, views][None].astype("float32")
            truth = np.rot90(htc["seg"][index], -1) > 0.5

            def loss(_: int, image: np.ndarray, truth: np.ndarray = truth) -> float:
                return -matthews(image > otsu(image), truth)

            ours, (result,) = self.ours(ray, data, prior, None)
            stacks = [
                *self.peers(ray, data, training, result.parameters["noise_std"], loss),
                ours,
            ]
            name = f"{htc['names'][index]}, {(len(views) - 1) // 2}°"
            rows.append([name, *(f"{-loss(0, stack[0]):.3f}" for stack in stacks)])
            print(*rows[-1], sep=" | ", flush=True)
            full = np.rot90(htc["fbp"][index] * inside / 0.1483223, -1)
            self.picture(f"HTC {name}", full[None], [*PEERS, "ours"], stacks)
        self.page.table(
            "Matthews correlation after Otsu's threshold",
            ["disc", *PEERS, "ours"],
            rows,
        )

    def wrong(self) -> None:
        rows = []
        for name, (kind, _, angles, noise) in list(CASES.items())[:5]:
            prior = self.prior(kind, None)
            size = prior.space.shape[0]
            sharp, fine = (
                odl.phantom.shepp_logan(image_space(n), modified=True).asarray()
                for n in (size, 8 * size)
            )
            truth = np.array([sharp, fine.reshape(size, 8, size, 8).mean(axis=(1, 3))])
            ray, data, std = self.scan(truth, angles, noise)

            def loss(index: int, image: np.ndarray, truth: np.ndarray = truth) -> float:
                return relative_error(image, truth[index])

            ours, results = self.ours(ray, data, prior, std)
            plain = peers.best_landweber(ray, data, loss, None, self.steps)
            for index, phantom in enumerate(["sharp", "averaged"]):
                errors = [f"{loss(index, s[index]):.3f}" for s in (plain, ours)]
                facts = results[index].parameters
                verdict = f"{facts['prior_trust']:.2f}", facts["fits_data"]
                rows.append([name, phantom, *errors, *verdict])
        header = ["prior and scan", "phantom", "Landweber", "ours", "trust", "fits"]
        self.page.table("Shepp–Logan with the wrong prior", header, rows)

    def lesion(self) -> None:
        rows, healthy = [], self.images("ixi")[1][:4]
        lesion = (
            np.hypot(*(np.mgrid[:128, :128] - np.array([74, 54])[:, None, None])) <= 2.5
        )
        truth = np.concatenate([healthy + 0.5 * lesion, healthy]).astype("float32")
        for name, (_, _, angles, noise) in list(CASES.items())[:2]:
            ray, data, std = self.scan(truth, angles, noise)
            tv = peers.best_tv(
                ray, data, lambda i, x: relative_error(x, truth[i]), std, self.tv_steps
            )[0]
            stacks = [tv, self.ours(ray, data, self.prior("ixi", None), std)[0]]
            shares = [(s[:4] - s[4:])[:, lesion].mean() / 0.5 for s in stacks]
            rows.append([name, *(f"{share:.0%}" for share in shares)])
            self.picture(f"Lesion, {name}", truth, ["TV", "ours"], stacks)
        self.page.table(
            "Contrast of a lesion that comes back", ["scan", "TV", "ours"], rows
        )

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
    sections = ["simulated", "measured", "wrong", "lesion", "time"]
    parser = argument_parser(__doc__)
    parser.add_argument("data", type=Path, nargs="?", help="the data folder")
    parser.add_argument("--only", nargs="+", choices=sections, default=sections)
    args = parser.parse_args()
    if not args.quick and not (args.data and args.data.is_dir()):
        parser.error("name the data folder, or use --quick")
    # The tables report what these warnings say.
    warnings.simplefilter("ignore", dd.SolverWarning)
    page = Page(args.output / "priors.md")
    benchmark = Benchmark(args.data, page, args.quick, args.seed)
    for section in ["simulated"] if args.quick else args.only:
        getattr(benchmark, section)()


if __name__ == "__main__":
    main()
