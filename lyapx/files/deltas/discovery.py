"""Finding the delta files that a config names."""

import glob
import os
import re
from collections.abc import Iterable
from pathlib import Path

from lyapx.errors import LyapxError

UNFINISHED_MOCK = "lyapx-mock.unfinished"

_FITS = re.compile(r"[^.].*\.fits?(\.gz|\.fz)?", re.IGNORECASE)
# What picca, QSOnic and LyaCoLoRe write beside their deltas.
_COMPANION = re.compile(r".*attributes.*|master.*|rejection_log.*|continuum_chi2.*|.*var-?stats.*", re.I)


def find_deltas(paths: Iterable[Path]) -> list[Path]:
    """The files of some folders, files and globs, sorted. A file reached twice is listed once."""
    files: dict[str, Path] = {}
    for path in paths:
        found = _expand(path)
        if not found:
            problem = "holds no FITS files" if path.is_dir() else "does not exist, and matches no FITS files"
            raise LyapxError(f"input.deltas: {path} {problem}")
        for file in found:
            files.setdefault(os.path.realpath(file), file)
    for folder in {file.parent for file in files.values()}:
        if (folder / UNFINISHED_MOCK).exists():
            raise LyapxError(f"input.deltas: the mock in {folder} is unfinished. Run lyapx-mock again")
    return sorted(files.values())


def entries(folder: Path) -> dict[str, Path]:
    """What a folder holds, by lower-case name; nothing if it cannot be listed."""
    try:
        return {name.lower(): folder / name for name in sorted(os.listdir(folder))}
    except OSError:
        return {}


def _expand(path: Path) -> list[Path]:
    if os.path.lexists(path):
        return _in_folder(path) if path.is_dir() else [path]
    # Only the part that does not exist is a pattern: the config's own folder may have brackets in its name.
    root = next(parent for parent in path.parents if parent.exists())
    matches = [root / name for name in glob.glob(str(path.relative_to(root)), root_dir=root, recursive=True)]
    folders = [match for match in matches if match.is_dir() and match.name.lower() != "log"]
    return [*filter(_may_hold_deltas, matches), *(file for folder in folders for file in _in_folder(folder))]


def _in_folder(folder: Path) -> list[Path]:
    """The files of picca's Delta/, or else those here and in LyaCoLoRe's numbered folders."""
    try:
        children = sorted(folder.iterdir())
    except OSError as error:
        raise LyapxError(f"input.deltas: cannot read {folder}: {error.strerror}") from None
    for child in children:
        if child.name.lower() == "delta" and child.is_dir():
            return _in_folder(child)
    files = [child for child in children if _may_hold_deltas(child)]
    numbered = [child for child in children if child.name.isdigit() and child.is_dir()]
    return files or [file for child in numbered for file in _in_folder(child)]


def _may_hold_deltas(path: Path) -> bool:
    return bool(_FITS.fullmatch(path.name)) and not _COMPANION.fullmatch(path.name) and not path.is_dir()
