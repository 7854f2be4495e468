"""What `reconstruct` needs of a prior of any kind."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from odl_ddirli.core.checks import non_negative, positive
from odl_ddirli.core.layout import thinned
from odl_ddirli.solvers.updates.implicit import Pace, Round
from odl_ddirli.solvers.updates.least_squares import Quadratic, Steps

# With a weaker penalty, a few steps of conjugate gradients would fall too far short.
LEAST_PENALTY = 0.1
#: A penalty that grows by this factor in each round brings a swinging run to rest.
GROWTH = 1.08
# The last share of an annealed run whose images are averaged.
_AVERAGED = 0.2
# Before its last level, a run must move so many times less to count as settled.
_EARLY = 6
_SHARES = {
    "mix": "small, medium and large patches, such as (0.5, 0.5, 0)",
    "default": "flat regions, a smooth field and sparse spots, such as (0, 1, 0)",
}


@dataclasses.dataclass(frozen=True)
class Weights:
    """All are free of units. Those that are None are left to the regularizer."""

    patch: float = 0.8
    mix: tuple[float, ...] | None = None
    gaussian: float = 0.0
    momentum: float = 0.97  # Idle: released programs pass it and read it back.
    finest: float = 0.02
    tv: float | None = None
    default: tuple[float, ...] | None = None
    spot_width: float | None = None
    trust: float | None = None

    @classmethod
    def given(cls, weights: Any) -> "Weights":
        """Check a user's ``weights``."""
        if weights is None:
            return cls()
        known = [field.name for field in dataclasses.fields(cls)]
        if not isinstance(weights, Mapping) or not set(weights) <= set(known):
            raise ValueError(
                f"`weights` must be a dict with keys from {known}, got {weights!r}"
            )
        checked: dict[str, Any] = {}
        for name, value in weights.items():
            label = f"weights['{name}']"
            if name not in _SHARES:
                check = positive if name in ("finest", "tv") else non_negative
                checked[name] = check(value, label)
            elif np.shape(np.array(value, object)) == (3,) and any(value):
                checked[name] = tuple(non_negative(share, label) for share in value)
            else:
                raise ValueError(
                    f"`{label}` must be the shares of {_SHARES[name]}, got {value!r}"
                )
        if "tv" in checked:
            checked.setdefault("default", (1.0, 0.0, 0.0))
        if checked.get("momentum", 0) >= 1:
            raise ValueError("`weights['momentum']` must be below 1; leave it out")
        if checked.get("trust", 0) > 1:
            raise ValueError("`weights['trust']` is a share; give it from 0 to 1")
        return cls(**checked)

    def as_dict(self) -> dict[str, Any]:
        """Return the keys that serve other data too, as `given` takes them."""
        weights = dataclasses.asdict(self) | {"mix": list(self.mix or (0.0, 1.0, 0.0))}
        weights["default"] = list(self.default or ())
        return {name: value for name, value in weights.items() if name != "trust"}


class Setting(NamedTuple):
    """What a regularizer is told about a batch of problems."""

    #: A rough solution for each row.
    start: np.ndarray
    #: The deviation that the data would leave a pixel if all others were known.
    pixel_noise: np.ndarray
    #: Whether the data show all of the image, so that few rounds do.
    is_complete: bool
    #: About the share of an image's dimensions that the data show.
    share_seen: float
    #: Whether a rough image will do.
    is_quick: bool
    #: Whether the bounds keep the image from being negative.
    is_positive: bool
    #: How many real numbers the data hold.
    samples: np.ndarray
    #: Gives the adjoint's response to white noise, with a mean square of about 1.
    probe: Callable[[], np.ndarray]
    #: The weight of the samples that see each pixel, where that is known.
    local: np.ndarray | None

    @property
    def rounds(self) -> int:
        return (18 if self.is_complete else 48) // (3 if self.is_quick else 1)

    @property
    def pace(self) -> Pace:
        return Pace(Steps(2, 2), 1.0) if self.is_complete else Pace(Steps(4, 24), 1.5)

    def negligible(self, k: int) -> float:
        """After the planned rounds, such a part of the image is not worth another."""
        return 1e-3 * (k + 1 >= self.rounds)

    def tolerance(self, k: int) -> float:
        """Beyond the planned rounds, an ever slower creep counts as rest."""
        return (0.15 if self.is_quick else 0.05) * max(k / self.rounds, 1) ** 2

    @property
    def object_noise(self) -> np.ndarray:
        """The force of the noise on the object, which the weights beside it overstate.

        It comes in steps, so that neighbouring slices get the same weights.
        """
        if self.local is None:
            return self.pixel_noise
        sizes = abs(self.start - np.median(self.start, axis=1)[:, None])
        sizes = sizes.astype(float) + np.finfo(float).tiny
        typical = np.exp(np.average(np.log(self.local), 1, sizes))
        share = typical / self.local.mean(axis=1)
        return self.pixel_noise * 2 ** (np.rint(2 * np.log2(np.minimum(share, 1))) / 4)

    def spread(self) -> np.ndarray:
        """Return about the range of each image's values."""
        sample = thinned(self.start)
        low, high = np.quantile(sample, [0.02, 0.995], axis=1)
        spread = np.maximum(high - low, 0.3 * np.ptp(sample, axis=1))
        return np.maximum(spread, self.pixel_noise)

    def levels(self, spread: np.ndarray, finest: float) -> np.ndarray:
        """Return each round's level of denoising for each row, over its ``spread``.

        The level falls to ``finest``, and on to the noise if that is finer still.
        """
        falling = round(2 / 3 * self.rounds)
        # Noise above the first level would be kept as detail.
        least = max(finest, 0.12 if self.is_complete else 0.25)
        coarsest = np.maximum(np.minimum(3 * self.pixel_noise / spread, 0.6), least)
        fall = np.geomspace(coarsest, finest, falling)
        last = np.minimum(finest, 6 * self.pixel_noise / spread)
        share = np.minimum(np.linspace(0, 3, self.rounds - falling + 1)[1:], 1)
        rest = finest * (last / finest) ** share[:, None]
        return np.vstack([fall, rest])


class Facts(NamedTuple):
    """What a regularizer can tell about the result of its run."""

    #: Its penalty, in the units of χ².
    cost: float = math.nan
    #: How many numbers describe the image.
    freedom: float = math.nan
    #: The powers of the frequency, per axis, by which it falls faster than an edge.
    smoothness: float = 0.0
    #: Whether most of it lies in spots that stand far out of the noise.
    are_clear: bool = False


def convex_penalties(
    setting: Setting, force: np.ndarray, ends: tuple[float, float]
) -> Iterator[tuple[np.ndarray, float, float]]:
    """Yield each round's penalty and tolerances, for a proximal map of that force.

    Its moves fall between the ``ends``, which are parts of the image's range.
    """
    levels, spread = np.geomspace(*ends, setting.rounds), setting.spread()
    for k in itertools.count():
        penalty = force / (levels[: k + 1][-1] * spread)
        tolerance = setting.tolerance(k) / (1 if k + 1 >= len(levels) else _EARLY)
        yield np.maximum(penalty, LEAST_PENALTY), tolerance, setting.negligible(k)


def annealed(rounds: list[Round]) -> list[Round]:
    """Return the rounds of a run that ends with them, and in the mean of the last."""
    first = len(rounds) - math.ceil(_AVERAGED * len(rounds))
    rounds = [own._replace(is_averaged=k >= first) for k, own in enumerate(rounds)]
    return [*rounds[:-1], rounds[-1]._replace(tolerance=math.inf)]


class Regularizer:
    """Serves one run on a batch of rows, and then says which ``weights`` it used."""

    #: Whether it knows no units, so that each part of the image may have its own.
    is_generic = False
    #: Whether its last rounds hardly change a prediction, so that trials skip them.
    has_slow_finish = False

    def __init__(self, weights: Weights) -> None:
        self.weights = weights

    def allows(self, row: np.ndarray) -> bool:
        """Whether an image breaks no hard constraint of the prior."""
        return True

    def mean(self) -> np.ndarray | None:
        """Return the rows to expect before the data are seen; None for zero."""
        return None

    def gaussian(self, pixel_noise: np.ndarray) -> tuple[Quadratic, np.ndarray] | None:
        """Return a Gaussian for the start, and its typical penalty; None if unknown."""
        return None

    def suited(self, setting: Setting) -> Setting:
        """Return the setting whose rounds and pace it needs."""
        return setting

    def extra(self, setting: Setting) -> Quadratic | None:
        """Return a term that joins the data term in all rounds."""
        return None

    def facts(self, row: int) -> Facts:
        return Facts()

    def rounds(self, setting: Setting) -> Iterable[Round]:
        raise NotImplementedError
