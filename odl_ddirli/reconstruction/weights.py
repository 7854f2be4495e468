"""The weights of a reconstruction, and the search for good ones."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from odl_ddirli.core.checks import non_negative, positive


@dataclasses.dataclass(frozen=True)
class Weights:
    """All are free of units, and relative to the noise."""

    patch: float = 1.0
    mix: tuple[float, ...] = (0.0, 1.0, 0.0)
    gaussian: float = 0.03
    momentum: float = 0.97
    finest: float = 0.03
    tv: float = 0.2

    def as_dict(self) -> dict[str, Any]:
        return dataclasses.asdict(self) | {"mix": list(self.mix)}


# The search goes through these in order, and walks each list while the error falls.
_LADDERS: dict[str, Sequence[Any]] = {
    "mix": [(1.0, 0.0, 0.0), (0.5, 0.5, 0.0), (0.0, 1.0, 0.0), (0.0, 0.5, 0.5)],
    "momentum": [0.97, 0.99],
    "finest": [0.01, 0.03],
    "patch": [0.25, 0.5, 1.0, 2.0, 4.0, 8.0],
    "gaussian": [0.003, 0.03, 0.2, 1.0],
}


def checked_overrides(weights: Any) -> dict[str, Any]:
    """Return a user's `weights` as fields of `Weights`."""
    if weights is None:
        return {}
    known = Weights().as_dict()
    if not isinstance(weights, Mapping) or not set(weights) <= set(known):
        raise ValueError(
            f"`weights` must be a dict with keys from {list(known)}, got {weights!r}"
        )
    checked: dict[str, Any] = {}
    for name, value in weights.items():
        label = f"weights['{name}']"
        if name != "mix":
            checked[name] = (positive if name in ("finest", "tv") else non_negative)(
                value, label
            )
        elif hasattr(value, "__len__") and len(value) == 3 and any(value):
            checked[name] = tuple(non_negative(share, label) for share in value)
        else:
            raise ValueError(
                f"`{label}` must be the shares of small, medium and large patches, "
                f"such as (0.5, 0.5, 0), got {value!r}"
            )
    if checked.get("momentum", 0) >= 1:
        raise ValueError("`weights['momentum']` must be below 1; try 0.97")
    return checked


def is_complete(fixed: Mapping[str, Any]) -> bool:
    """Whether nothing is left to search for."""
    return fixed.keys() >= _LADDERS.keys()


def search(
    errors_of: Callable[[list[Weights]], list[float]], fixed: Mapping[str, Any]
) -> Weights:
    """Descend along one weight at a time; ``errors_of`` may work in parallel."""
    best = Weights(**fixed)
    errors: dict[Weights, float] = {}
    for name, ladder in _LADDERS.items():
        while name not in fixed:
            rung = ladder.index(getattr(best, name))
            near = [
                dataclasses.replace(best, **{name: value})
                for value in ladder[max(0, rung - 1) : rung + 2]
            ]
            new = [weights for weights in near if weights not in errors]
            errors.update(zip(new, errors_of(new), strict=True))
            winner = min(near, key=errors.__getitem__)
            # So few images cannot tell a smaller gain from chance.
            if not errors[winner] < 0.997 * errors[best]:
                break
            best = winner
    return best
