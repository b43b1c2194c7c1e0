"""A quick look at a few forests, for the checks that cannot wait until the whole survey is read."""

import math
from collections import defaultdict
from itertools import islice
from pathlib import Path

from lyapx.files.config import Config
from lyapx.files.deltas.conventions import find_conventions
from lyapx.files.deltas.discovery import find_deltas
from lyapx.files.deltas.reading import Reading, read_forests
from lyapx.stages.census import find_origins

MAX_FOLDERS, MAX_FILES, MAX_FORESTS = 6, 3, 8


def sample_forests(config: Config) -> list[Reading]:
    """The first few forests of each folder of deltas, before any cut. The list may be empty."""
    folders = defaultdict(list)
    for path in find_deltas(config.input.deltas):
        folders[path.parent].append(path)
    step = math.ceil(len(folders) / MAX_FOLDERS)
    return [reading for files in list(folders.values())[::step] for reading in _first_forests(files, config)]


def _first_forests(files: list[Path], config: Config) -> list[Reading]:
    (origin,) = find_origins(files, config).values()
    conventions = find_conventions(files, origin, config.input)
    # The smallest files come first, since one that is gzipped is unpacked whole.
    for path in sorted(files, key=_size)[:MAX_FILES]:
        first = islice(read_forests(path, origin, config, conventions=conventions), MAX_FORESTS)
        readings = [item for item in first if isinstance(item, Reading)]
        if readings:
            return readings
    return []


def _size(path: Path) -> int:
    """A broken link counts as empty, so that reading it names the fault."""
    return path.stat().st_size if path.exists() else 0
