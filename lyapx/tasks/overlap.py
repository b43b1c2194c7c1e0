"""Whether the runs that are to be added hold any of the same data."""

import hashlib
import json
import logging
import re
from dataclasses import asdict, dataclass
from itertools import combinations, product
from pathlib import Path

import numpy as np

from lyapx.errors import LyapxError
from lyapx.files.config import parse_config
from lyapx.files.cuts import read_footprint
from lyapx.files.hdf5 import Header

log = logging.getLogger("lyapx")

# The settings that mark a sum. The first lists when each of its runs was made, and the second their data.
PARTS, DATA = "combine.parts", "combine.data"
_RANGES = ("observed", "rest_frame", "z_quasar")
_RECORD = re.compile(r".*attributes.*|.*\.ini", re.IGNORECASE)


@dataclass(frozen=True)
class RunData:
    """What one run read.

    Attributes:
        deltas: The name of each delta file, by its SHA-256.
        ranges: The lowest and highest value that each of its cuts keeps.
        footprint: The path and SHA-256 of its footprint, or nothing.
    """

    deltas: dict[str, str]
    ranges: dict[str, list[float]]
    footprint: list[str]


def record_of_sum(paths: list[Path], headers: list[Header]) -> dict[str, str]:
    """The settings that list the runs in a sum of these px.h5. Data that would count twice are refused."""
    holders: dict[str, Path] = {}
    for path, header in zip(paths, headers, strict=True):
        for part in header.settings.get(PARTS, header.created).split():
            if part in holders:
                raise LyapxError(f"{path} holds the same data as {holders[part]}, which would count twice")
            holders[part] = path
    runs = {path: _runs(header) for path, header in zip(paths, headers, strict=True)}
    for first, second in combinations(paths, 2):
        for ours, theirs in product(runs[first], runs[second]):
            _check_apart(ours, theirs, f"{first} and {second}")
    return {
        PARTS: " ".join(holders),
        DATA: json.dumps([asdict(run) for each in runs.values() for run in each]),
    }


def _runs(header: Header) -> list[RunData]:
    if DATA in header.settings:
        return [RunData(**run) for run in json.loads(header.settings[DATA])]
    # The other inputs are picca's records, and the catalogues and masks that settings hold as checksums.
    settings = " ".join(header.settings.values())
    deltas = {
        checksum: name
        for name, checksum in header.inputs.items()
        if not _RECORD.fullmatch(Path(name).name) and checksum[:16] not in settings
    }
    # A sum without this record has only the cuts of its first run.
    if PARTS in header.settings or not deltas:
        return [RunData(deltas=deltas, ranges={}, footprint=[])]
    config = parse_config(header.config)
    cuts = config.cuts
    ranges = {name: getattr(cuts, name).tolist() for name in _RANGES if getattr(cuts, name) is not None}
    if config.lyb.deltas:
        # The Lyβ region has a cut of its own, so two runs that this one parts may still share all of it.
        ranges.pop("rest_frame", None)
    footprint = str(cuts.footprint)
    known = [footprint, header.inputs[footprint]] if footprint in header.inputs else []
    return [RunData(deltas=deltas, ranges=ranges, footprint=known)]


def _check_apart(ours: RunData, theirs: RunData, names: str) -> None:
    """Runs may share delta files only if their cuts give each pixel to one of them at most."""
    shared = [name for checksum, name in ours.deltas.items() if checksum in theirs.deltas]
    if not shared:
        return
    cut_in_both = ours.ranges.keys() & theirs.ranges.keys()
    apart = [name for name in cut_in_both if _ranges_apart(ours.ranges[name], theirs.ranges[name])]
    if "observed" in apart or _footprints_apart(ours.footprint, theirs.footprint):
        return
    if not apart:
        raise LyapxError(
            f"{names} were made from the same deltas, which would count twice: they share {len(shared)} "
            f"files by checksum, such as {shared[0]}. Runs on the same files can be added only if their "
            "cuts.footprint (the maps must still be there), cuts.observed, cuts.rest_frame or cuts.z_quasar "
            "do not overlap. With a Lyβ region, cuts.rest_frame is not enough"
        )
    log.warning(
        "%s split the same deltas by cuts.%s, so they see the same sky. The sum takes them as independent, "
        "and its errors on large scales are too small. One run over both has no such fault",
        names,
        min(apart),
    )


def _ranges_apart(first: list[float], second: list[float]) -> bool:
    (low, high), (other_low, other_high) = first, second
    return high <= other_low or other_high <= low


def _footprints_apart(*footprints: list[str]) -> bool:
    """Whether two footprints are still as they were, and have no sky in common."""
    if not all(map(_unchanged, footprints)):
        return False
    import healpy  # Takes seconds, which only runs with a footprint should pay.

    coarse, fine = sorted((read_footprint(Path(path)) for path, _ in footprints), key=len)
    refined = healpy.ud_grade(coarse.astype(np.float32), healpy.npix2nside(len(fine))) > 0
    return not np.any(fine & refined)


def _unchanged(footprint: list[str]) -> bool:
    if not footprint:
        return False
    try:
        with open(footprint[0], "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest() == footprint[1]
    except OSError:
        return False
