"""From a file, a folder or a pattern to the described files, in their order."""

import glob
import os
import re
from collections.abc import Sequence
from pathlib import Path

from odl_ddirli.core.running.progress import stage
from odl_ddirli.io.images import formats
from odl_ddirli.io.images.readers.dicom import Slices
from odl_ddirli.io.images.series import arrange
from odl_ddirli.io.images.stored import Files, Stored, listing, naming


def find(paths: list[Path], title: str, key: str | None, max_bytes: float) -> Files:
    """Describe all the images in ``paths``, which errors call ``title``."""

    def describe(kinds: dict[Path, str | None]) -> Files:
        files = []
        for path, kind in kinds.items():
            with naming(path):
                files += [
                    (path, one) for one in formats.scan(path, kind, key, max_bytes)
                ]
            advance()
        return files

    def search(folder: Path, above: tuple[Path, ...] = ()) -> Files:
        """Take a folder's pictures; if it has none, its other files and subfolders."""
        if folder.resolve() in above:
            return []
        kinds = _recognize([p for p in folder.iterdir() if not p.name.startswith(".")])
        # Beside other pictures, BMP files are a scanner's previews.
        for wanted in (formats.PICTURES - {"Bmp"}, {"Bmp"}):
            if files := describe({p: k for p, k in kinds.items() if k in wanted}):
                return files
        others = {p: kind for p, kind in kinds.items() if kind not in formats.PICTURES}
        names = {re.sub(r"\d+", "*", p.name) for p, kind in others.items() if kind}
        if above and len(names) > 1:  # Such as a subject's scan and its mask.
            raise ValueError(
                f"cannot load {folder}: it holds files of several sorts "
                f"({listing(sorted(names))}); choose with a pattern as `path`, such as "
                f"{str(folder.parent / '*' / min(names))!r}"
            )
        return gather(others, (*above, folder.resolve()))

    def gather(kinds: dict[Path, str | None], above: tuple[Path, ...] = ()) -> Files:
        files = []
        for path, kind in kinds.items():
            is_folder = kind is None and path.is_dir()
            files += search(path, above) if is_folder else describe({path: kind})
        return files

    files: Files = []
    with stage("Finding images", unit="file") as advance:
        for path in paths:
            if os.path.lexists(path) or not re.search(r"[*?[]", str(path)):
                found = gather({path: formats.format_of(path)})
            elif matches := glob.glob(str(path), recursive=True):
                found = gather(_recognize([*map(Path, matches)]))
            else:
                raise FileNotFoundError(f"no file matches the pattern {path}")
            if not found and not (path.is_file() and len(paths) > 1):
                raise ValueError(
                    f"cannot load {path}: it holds no {formats.NAMES} image"
                    + " for `key` to choose" * (key is not None)
                )
            # ** matches a folder and also what it holds.
            files += _without_sources([*dict(found).items()])
    with naming(title):
        return _in_series(files, key)


def _without_sources(files: Files) -> Files:
    """Leave out the HDF5 files whose frames another one shows."""
    shown: set[Path] = set()
    for path, one in files:
        if one.places:
            shown |= {place.file for place in one.places} - {path.resolve()}
    return [(p, one) for p, one in files if not (shown and p.resolve() in shown)]


def _in_series(files: Files, key: str | None) -> Files:
    """Put each DICOM series, in the order of its slices, where its first file is."""
    slices = [(path, one) for path, one in files if isinstance(one, Slices)]
    others = [(path, one) for path, one in files if not isinstance(one, Slices)]
    if key is not None and slices:
        others = []
    if key is not None and any(one.is_picture for _, one in others):
        raise ValueError("pictures have no names; leave `key` out")
    runs: list[Sequence[tuple[Path, Stored]]] = [*arrange(slices, key)]
    runs += [[file] for file in others]
    place = {id(one): index for index, (_, one) in enumerate(files)}
    runs.sort(key=lambda run: min(place[id(one)] for _, one in run))
    return [file for run in runs for file in run]


def _recognize(paths: list[Path]) -> dict[Path, str | None]:
    """Sort paths and tell their formats. Keep folders and known files."""
    # A dangling link stays, so that it is noticed.
    paths = [p for p in paths if p.is_file() or p.is_dir() or not p.exists()]
    kinds = {path: formats.format_of(path) for path in sorted(paths, key=_natural)}
    return {path: kind for path, kind in kinds.items() if kind or path.is_dir()}


def _natural(path: Path) -> tuple[list[list[str | int]], Path]:
    """Return a key that sorts 2 before 10, in any letter case."""
    has_suffix = formats.format_by_name(path) in formats.PICTURES
    names = (path.with_suffix("") if has_suffix else path).parts
    pieces = [re.split(r"(\d+)", name.casefold()) for name in names]
    return [[int(p) if i % 2 else p for i, p in enumerate(ps)] for ps in pieces], path
