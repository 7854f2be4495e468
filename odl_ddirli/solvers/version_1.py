"""Checkpoints of format version 1, which knew a run's parts by position."""

from typing import Any

from odl_ddirli.core.files.archive import Arrays
from odl_ddirli.core.files.fingerprint import digest
from odl_ddirli.core.model import model_of, power_start


class _Text(str):
    def __repr__(self) -> str:
        return str(self)


def difference(header: dict[str, Any], settings: dict[str, Any]) -> str | None:
    """Return in what the saved run differs from the one with these settings."""
    if header["data"] != digest(settings["rhs"]) or settings["noise_std"] is not None:
        return "`rhs`"

    def of(part: str) -> dict[str, Any]:
        found = {k: v for k, v in settings.items() if k.startswith(f"{part}.")}
        return {key.removeprefix(f"{part}."): value for key, value in found.items()}

    rules = []
    for part in settings["stop"]:
        listed = ", ".join(f"{name}={value!r}" for name, value in of(part).items())
        rules.append(_Text(f"{part.rstrip('+')}({listed})"))
    facts = [settings[name] for name in ("omega", "blocks", "momentum")]
    facts += [rules, not settings["projection"], *settings["bounds"]]
    for term in map(of, settings["damping"]):
        if "learned" in term:
            model = model_of(term["learned"])
            response = model.range.norm(model(power_start(model.domain)))[0]
            is_default = term["rule"] == "RelativeLambda"
            lam = _Text(f"RelativeLambda(c={term['lam']!r})")
            facts += [f"{response:.4g}", lam if is_default else term["lam"]]
        else:
            facts += term.values()
    return None if header["settings"] == digest(*facts) else "its settings"


def renamed(arrays: Arrays, owners: list[str]) -> Arrays:
    """Key the memories by the names of their owners, which come in the same order."""
    new = {}
    for key, value in arrays.items():
        owner, _, name = key.partition(".")
        new[f"array.{owners[int(owner)]}.{name}" if owner.isdigit() else key] = value
    return new
