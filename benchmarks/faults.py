"""`reconstruct` on random objects and scans, with random faults and wrong priors.

faults  each scan sound and unscreened, sound, and with one fault
priors  each object with no prior, and with one of its own kind or of another
"""

import functools
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
from _random_scans import FAULTS, OBJECTS, Scan, random_scan, with_fault
from _shared import Page, image_space, relative_error, run_sections

import odl_ddirli as dd
from odl_ddirli.core.running.threads import limit_threads, thread_count

SCANS, PRIORS, SIZE = 300, 120, 32


def solve(scan: Scan, data: np.ndarray, **options: Any) -> tuple[float, bool]:
    """Return the error, and whether the user was warned."""
    with warnings.catch_warnings(record=True) as caught, limit_threads(1):
        warnings.simplefilter("always", dd.SolverWarning)
        result = dd.reconstruct(scan.op, data, **scan.options, **options)
    is_warned = any(issubclass(w.category, dd.SolverWarning) for w in caught)
    return relative_error(result.x.asarray(), scan.truth), is_warned


def sweep(case: Callable[[int], tuple], count: int) -> np.ndarray:
    if count < 3:
        return np.array(list(map(case, range(count))))
    with ProcessPoolExecutor(thread_count()) as pool:
        return np.array(list(pool.map(case, range(count))))


def one_fault(seed: int, sizes: tuple[int, ...], index: int) -> tuple:
    rng = np.random.default_rng([seed, index])
    scan = random_scan(rng, sizes)
    unscreened, _ = solve(scan, scan.data, screen=False)
    sound, false_alarm = solve(scan, scan.data)
    faulty, alarm = solve(scan, with_fault(scan, FAULTS[index % len(FAULTS)], rng))
    return sound / unscreened, false_alarm, faulty / sound, alarm


def row(name: str, ratios: np.ndarray, warned: np.ndarray, *limits: float) -> list[Any]:
    sizes = np.exp(np.log(ratios).mean()), ratios.max()
    above = (np.count_nonzero(ratios > limit) for limit in limits)
    silent = np.count_nonzero((ratios > limits[-1]) & (warned == 0))
    counts = *above, silent, int(warned.sum())
    return [name, len(ratios), *(f"{size:.2f}" for size in sizes), *counts]


def header(name: str, *limits: float) -> list[str]:
    above = (f"above {limit}" for limit in limits)
    return [
        name,
        "runs",
        "geometric mean",
        "worst",
        *above,
        "of these, silent",
        "warned",
    ]


def faults(page: Page, quick: bool, seed: int) -> None:
    case = functools.partial(one_fault, seed, (24,) if quick else (48, 64, 96))
    sound, false_alarms, faulty, alarms = sweep(case, 1 if quick else SCANS).T
    rows = [row("none", sound, false_alarms, 1.02, 1.1)]
    page.table("Error over that with screen=False", header("fault", 1.02, 1.1), rows)
    rows = [
        row(name, faulty[k :: len(FAULTS)], alarms[k :: len(FAULTS)], 1.2, 1.5)
        for k, name in enumerate(FAULTS[: len(faulty)])
    ]
    rows.append(row("all", faulty, alarms, 1.2, 1.5))
    page.table("Error over the sound scan's", header("fault", 1.2, 1.5), rows)


@functools.cache
def prior_of(kind: str) -> dd.Prior:
    rng = np.random.default_rng(0)
    fine = np.array([OBJECTS[kind](3 * SIZE, rng) for _ in range(60)])
    images = fine.reshape(-1, SIZE, 3, SIZE, 3).mean(axis=(2, 4))
    return dd.learn_prior(images, space=image_space(SIZE))


def one_prior(seed: int, index: int) -> tuple:
    rng = np.random.default_rng([seed, index])
    scan = random_scan(rng, (SIZE,))
    own = scan.name.partition(",")[0]
    is_right = index % 3 == 0
    kind = own if is_right else str(rng.choice([k for k in OBJECTS if k != own]))
    # In the units that the objects were drawn in, which the priors share.
    op, truth = scan.gain * scan.op, scan.truth / scan.gain
    scan = scan._replace(op=op, truth=truth)
    error, is_warned = solve(scan, scan.data, prior=prior_of(kind))
    return is_right, error / solve(scan, scan.data)[0], is_warned


def priors(page: Page, quick: bool, seed: int) -> None:
    if quick:
        return
    is_right, ratios, warned = sweep(functools.partial(one_prior, seed), PRIORS).T
    rows = [
        row(name, ratios[is_right == flag], warned[is_right == flag], 1.1, 1.35)
        for name, flag in (("of its own kind", 1), ("of another kind", 0))
    ]
    page.table("Error over that with no prior", header("prior", 1.1, 1.35), rows)


if __name__ == "__main__":
    run_sections(__doc__, "faults", [faults, priors])
