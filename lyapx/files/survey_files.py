"""The files that make a survey, and a quick look at a few of their forests."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path

from lyapx.errors import LyapxError
from lyapx.files.config import Config
from lyapx.files.config.options import options_of
from lyapx.files.config.sections.lyb import LybSection
from lyapx.files.cuts import cut_files
from lyapx.files.deltas.conventions import find_conventions
from lyapx.files.deltas.discovery import find_deltas
from lyapx.files.deltas.origin import Origin, find_origin
from lyapx.files.deltas.reading import Reading, read_forests
from lyapx.maths.forest import Forest

# The quick look reads no more than this.
MAX_FOLDERS, MAX_FILES, MAX_FORESTS = 6, 3, 8
# A sample has up to this many forests, from files that are spread through the list.
SAMPLE_FORESTS, SAMPLE_FILES = 1000, 10


def find_origins(files: list[Path], config: Config) -> dict[Path, Origin]:
    """The records of the run behind each folder."""
    folders = dict.fromkeys(file.parent for file in files)
    return {folder: find_origin(folder, config.input.attributes) for folder in folders}


def input_files(config: Config) -> list[Path]:
    """Every file on which the survey depends."""
    paths = _files_of_region(config)
    if config.lyb.deltas:
        with reading_lyb():
            paths += _files_of_region(config.for_lyb())
    return [path for path in dict.fromkeys([*paths, *cut_files(config)]) if path is not None]


def _files_of_region(config: Config) -> list[Path | None]:
    files = find_deltas(config.input.deltas)
    origins = find_origins(files, config).values()
    return [*files, *(path for origin in origins for path in (origin.attributes_path, origin.ini_path))]


@contextmanager
def reading_lyb() -> Iterator[None]:
    """Let errors name the keys of [lyb], in place of those that they stand for."""
    try:
        yield
    except LyapxError as error:
        keys = "|".join(options_of(LybSection))
        message = re.sub(rf"\b(?:input|weights|cuts)\.({keys})\b", r"lyb.\1", str(error))
        raise LyapxError(f"in the Lyβ region: {message}") from None


def first_forests(config: Config) -> list[Reading]:
    """The first few forests of each folder of deltas, before any cut. The list may be empty."""
    folders = defaultdict(list)
    for path in find_deltas(config.input.deltas):
        folders[path.parent].append(path)
    step = math.ceil(len(folders) / MAX_FOLDERS)
    return [
        reading for files in list(folders.values())[::step] for reading in _first_in_folder(files, config)
    ]


def _first_in_folder(files: list[Path], config: Config) -> list[Reading]:
    (origin,) = find_origins(files, config).values()
    conventions = find_conventions(files, origin, config.input)
    # The smallest files come first, since one that is gzipped is unpacked whole.
    for path in sorted(files, key=_size)[:MAX_FILES]:
        first = islice(read_forests(path, origin, config, conventions=conventions), MAX_FORESTS)
        readings = [item for item in first if isinstance(item, Reading)]
        if readings:
            return readings
    return []


def sampled_forests(config: Config) -> Iterator[Forest]:
    """Enough forests, before any cut, to judge a survey's noise by."""
    files = find_deltas(config.input.deltas)
    step = math.ceil(len(files) / SAMPLE_FILES)

    def forests() -> Iterator[Forest]:
        conventions = {}
        for path in (path for first in range(step) for path in files[first::step]):
            folder = path.parent
            origin = find_origin(folder, config.input.attributes)
            if folder not in conventions:
                own = [file for file in files if file.parent == folder]
                conventions[folder] = find_conventions(own, origin, config.input)
            readings = read_forests(path, origin, config, conventions=conventions[folder])
            share = islice(readings, SAMPLE_FORESTS // min(len(files), SAMPLE_FILES))
            yield from (item.forest for item in share if isinstance(item, Reading))

    return islice(forests(), SAMPLE_FORESTS)


def _size(path: Path) -> int:
    """A broken link counts as empty, so that reading it names the fault."""
    return path.stat().st_size if path.exists() else 0
