"""`reconstruct` in other fields than X-ray CT, over each field's usual method.

The usual method is tuned with the truth. The data folder holds ixi_t1_axial.npz;
docs/benchmarks.md describes it. With --quick it is not needed.
"""

import warnings
from pathlib import Path

import numpy as np
import scipy.stats
from _random_fields import Case, Fields
from _shared import Page, argument_parser, relative_error

import odl_ddirli as dd

EARLIER_IMAGES = 100


def error(image: np.ndarray, case: Case) -> float:
    """Each channel counts alike, however faint it is."""
    shape = len(case.truth) if case.truth.ndim == 3 else 1, -1
    pairs = zip(image.reshape(shape), case.truth.reshape(shape), strict=True)
    return float(scipy.stats.gmean([relative_error(*pair) for pair in pairs]))


def compare(case: Case, has_prior: bool) -> list[float]:
    """Return the error, the calls, and whether there was a warning."""
    prior = None
    if has_prior:
        prior = dd.learn_prior(case.images[1:], space=case.op.domain.real_space)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", dd.SolverWarning)
        result = dd.reconstruct(case.op, case.data, prior, bounds=case.bounds)
    return [error(result.x.asarray(), case), result.parameters["calls"], bool(caught)]


def summary(name: str, runs: np.ndarray) -> list[str]:
    """`runs` has the axes case, prior or none, and figure."""
    ratios, calls, warned = runs.T
    figures = [*scipy.stats.gmean(ratios, axis=1), *ratios.max(axis=1)]
    return [
        name,
        *(f"{figures[index]:.2f}" for index in (0, 2, 1, 3)),
        f"{np.median(calls[0]):,.0f}",
        " and ".join(f"{count:.0f}" for count in warned.sum(axis=1)),
    ]


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("data", type=Path, nargs="?", help="the data folder")
    parser.add_argument("--size", type=int, default=64, help="pixels on a side")
    parser.add_argument("--cases", type=int, default=4, help="for each field")
    args = parser.parse_args()
    if not (args.quick or args.data and args.data.is_dir()):
        parser.error("name the data folder, or use --quick")
    size, cases, count = (16, 1, 12) if args.quick else (args.size, args.cases, 0)
    fields = Fields(
        np.random.default_rng(args.seed), size, count or EARLIER_IMAGES + 1, args.data
    )
    runs = {}
    for name in ("MRI", "inpainting") if args.quick else Fields.NAMES:
        figures = []
        for case in (getattr(fields, name)() for _ in range(cases)):
            usual = error(case.by_usual_method(), case)
            both = np.array([compare(case, has_prior) for has_prior in (False, True)])
            figures.append(both / [usual, 1, 1])
        runs[name] = np.array(figures)
        print(*summary(name, runs[name]), sep=" | ", flush=True)
    runs["all"] = np.concatenate(list(runs.values()))
    Page(args.output / "fields.md").table(
        "Error over the usual method's: geometric mean and worst",
        ["field", "no prior", "worst", "a prior", "worst", "calls", "warnings"],
        [summary(name, figures) for name, figures in runs.items()],
    )


if __name__ == "__main__":
    main()
