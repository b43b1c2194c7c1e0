"""Reading the delta files once: a summary of each forest that is kept, and what was found of the rest."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO

import numpy as np

from lyapx.errors import LyapxError
from lyapx.files import staging
from lyapx.files.config import Config
from lyapx.files.cuts import read_selection
from lyapx.files.deltas.conventions import find_conventions
from lyapx.files.deltas.noise import Conventions
from lyapx.files.deltas.origin import Origin
from lyapx.files.deltas.reading import Reading, read_forests
from lyapx.files.models import fiducial_p1d
from lyapx.files.survey_files import find_origins
from lyapx.maths.forest import Forest
from lyapx.maths.preparation.noise_coupling import flux_coupling
from lyapx.maths.preparation.noise_ratios import RATIO, ratios_at_high_k, ratios_from_diff
from lyapx.maths.theory.p1d import pd2013
from lyapx.maths.units import SPEED_OF_LIGHT, Array, velocity_of_wavelength
from lyapx.runtime.progress import Progress
from lyapx.runtime.world import World

# A forest of DESI has under 1000. The weighting of this many takes gigabytes.
MAX_PIXELS = 8000
# Up to this fraction of a folder's forests may contradict themselves, and are dropped as damaged.
MAX_DAMAGED = 0.01

FOREST_FIELDS = [
    ("id", "i8"),
    ("ra", "f8"),
    ("dec", "f8"),
    ("z_quasar", "f8"),
    ("snr", "f8"),
    ("n_pixels", "i4"),
    ("v_first", "f8"),
    ("v_last", "f8"),
    ("pixel_width", "f8"),
]
PLACE_FIELDS = [("rank", "i4"), ("offset", "i8"), ("size", "i4"), ("checksum", "u8")]
_ROW = np.dtype([*FOREST_FIELDS, *PLACE_FIELDS, ("file", "i4"), ("fingerprint", "u8"), ("coupling", "f8")])


@dataclass
class Findings:
    """What was met in the files. They add.

    Attributes:
        found: For each topic (layout, noise, ...), how many forests were read in each way.
        dropped: Forests by reason.
        weight_limits: By folder and `var lss mod`, the largest value that each forest's weights allow.
        n_read: Forests by folder.
        conflicts: Forests that contradict themselves, by folder and cause.
        doubts: Warnings about how the files were read.
    """

    found: defaultdict[str, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))
    dropped: Counter[str] = field(default_factory=Counter)
    weight_limits: dict[tuple[Path, float], list[float]] = field(default_factory=dict)
    n_read: Counter[Path] = field(default_factory=Counter)
    conflicts: Counter[tuple[Path, str]] = field(default_factory=Counter)
    doubts: set[str] = field(default_factory=set)

    def note(self, reading: Reading, folder: Path) -> None:
        forest, noise = reading.forest, reading.noise
        for topic, way in (
            ("layout", reading.layout),
            ("noise", noise.source),
            ("resolution", reading.resolution_source),
            ("continuum order", str(forest.continuum_order).lower()),
            ("blinding", reading.blinding),
            ("realisations", str(forest.delta.size // len(forest.noise))),
        ):
            self.found[topic][way] += 1
        if np.isfinite(noise.var_lss_mod + noise.largest_mod):
            self.weight_limits.setdefault((folder, noise.var_lss_mod), []).append(noise.largest_mod)
        self.n_read[folder] += 1
        if reading.conflict:
            self.conflicts[folder, reading.conflict] += 1
        elif noise.conflict:
            self.doubts.add(f"in {folder}, input.noise is followed although {noise.conflict.split('. ')[0]}")

    def add(self, other: "Findings") -> None:
        for topic, ways in other.found.items():
            self.found[topic].update(ways)
        for key, limits in other.weight_limits.items():
            self.weight_limits.setdefault(key, []).extend(limits)
        self.dropped.update(other.dropped)
        self.n_read.update(other.n_read)
        self.conflicts.update(other.conflicts)
        self.doubts |= other.doubts

    def refuse_conflicts(self) -> None:
        """Stop if too many forests of a folder contradict themselves for damage to be the cause."""
        for (folder, cause), count in sorted(self.conflicts.items()):
            if count > MAX_DAMAGED * self.n_read[folder]:
                raise LyapxError(self.describe_conflict(folder, cause))

    def describe_conflict(self, folder: Path, cause: str) -> str:
        return f"in {self.conflicts[folder, cause]} of {self.n_read[folder]} forests of {folder}, {cause}"

    def describe(self, topic: str) -> str:
        ways = self.found[topic]
        return "; ".join(way if len(ways) == 1 else f"{way} ({count})" for way, count in sorted(ways.items()))


@dataclass(frozen=True, eq=False)
class Contents:
    """The forests that passed the cuts: a summary of each, and its plates (n, width), padded with −1.

    `ratios` holds, for each witness of the noise that was asked, the rows of RATIO of each forest.
    """

    forests: Array
    plates: Array
    findings: Findings
    ratios: dict[str, list[Array]]

    @classmethod
    def merge(cls, parts: list["Contents"]) -> "Contents":
        findings, width = Findings(), max((part.plates.shape[1] for part in parts), default=1)
        plates = [np.zeros((0, width), np.int64)]
        ratios: dict[str, list[Array]] = {}
        for part in parts:
            findings.add(part.findings)
            for witness, rows in part.ratios.items():
                ratios.setdefault(witness, []).extend(rows)
            plates.append(
                np.pad(part.plates, [(0, 0), (0, width - part.plates.shape[1])], constant_values=-1)
            )
        forests = np.concatenate([np.zeros(0, _ROW), *(part.forests for part in parts)])
        return cls(forests, np.concatenate(plates), findings, ratios)


def read_files(
    files: list[Path], config: Config, world: World, copies: BinaryIO | None, *, witnesses: Sequence[str] = ()
) -> Contents:
    """Read this rank's share of the files, writing the forests that it keeps to `copies` (collective).

    The noise is compared with each of the `witnesses`, "diff" and "high_k".
    """
    origins, sizes = world.on_root(lambda: (find_origins(files, config), [_size(file) for file in files]))
    conventions = _find_conventions(files, origins, config, world)
    # A file larger than one rank's share is split among several.
    splits = [max(1, round(size * world.size / sum(sizes))) for size in sizes]
    pieces = [(index, part) for index, parts in enumerate(splits) for part in range(parts)]
    mine = world.share(pieces, [sizes[index] / splits[index] for index, _ in pieces])
    reader = _Reader(config, world.rank, copies, witnesses)
    parts = []
    with Progress(world, "reading", sum(sizes[index] / splits[index] for index, _ in mine)) as progress:
        for index, part in mine:
            path = files[index]
            folder = path.parent
            readings = read_forests(path, origins[folder], config, part, splits[index], conventions[folder])
            parts.append(reader.select(readings, path, index))
            progress.advance(sizes[index] / splits[index])
    contents = Contents.merge(parts)
    contents.findings.doubts |= {
        f"in {folder}, {found.doubt}" for folder, found in conventions.items() if found.doubt
    }
    return contents


def _find_conventions(
    files: list[Path], origins: dict[Path, Origin], config: Config, world: World
) -> dict[Path, Conventions]:
    """Those of each folder, which one rank finds, so that all read alike (collective)."""
    by_folder = defaultdict(list)
    for file in files:
        by_folder[file.parent].append(file)
    return world.on_root(
        lambda: {
            folder: find_conventions(own, origins[folder], config.input) for folder, own in by_folder.items()
        }
    )


def _size(path: Path) -> int:
    try:
        return path.stat().st_size + 1
    except OSError as error:
        raise LyapxError(f"cannot read {path}: {error.strerror}") from None


class _Reader:
    """Applies the cuts on one rank, and stages what passes them."""

    def __init__(self, config: Config, rank: int, copies: BinaryIO | None, witnesses: Sequence[str]) -> None:
        self._selection, self._rank, self._copies, self._offset = read_selection(config), rank, copies, 0
        self._witnesses = witnesses
        self._p1d = fiducial_p1d(config.weights) if "high_k" in witnesses else pd2013

    def select(self, readings: Iterator[Reading | str], path: Path, file: int) -> Contents:
        findings, forests, plates = Findings(), [], []
        ratios: dict[str, list[Array]] = {witness: [] for witness in self._witnesses}
        for reading in readings:
            if isinstance(reading, str):
                findings.dropped[reading] += 1
                continue
            findings.note(reading, path.parent)
            if reading.conflict:
                findings.dropped["its columns contradict one another"] += 1
                continue
            forest = self._selection(reading.forest, reading.snr, findings.found["masked"])
            if isinstance(forest, str):
                findings.dropped[forest] += 1
                continue
            if len(forest.noise) > MAX_PIXELS:
                raise LyapxError(
                    f"{path}: forest {forest.id} spans {len(forest.noise)} pixels, and the limit is "
                    f"{MAX_PIXELS}. Rebin it, or set cuts.rest_frame"
                )
            place = self._stage(forest)
            summary = _summary(forest, reading.snr)
            forests.append((*summary, *place, file, _fingerprint(forest), flux_coupling(forest)))
            plates.append(reading.plates)
            for witness, rows in ratios.items():
                rows.append(self._noise_ratios(witness, reading, forest))
        width = max([1, *map(len, plates)])
        padded = np.array([codes + [-1] * (width - len(codes)) for codes in plates], np.int64)
        return Contents(np.array(forests, _ROW), padded.reshape(-1, width), findings, ratios)

    def _noise_ratios(self, witness: str, reading: Reading, kept: Forest) -> Array:
        if witness == "high_k":
            return ratios_at_high_k(kept, self._p1d, snr=reading.snr)
        if reading.diff is None:
            return np.zeros(0, RATIO)
        # DIFF goes with the noise as it was read, before any absorber's wings were divided out.
        first = reading.forest.wavelength.searchsorted(kept.wavelength[0])
        span = slice(first, first + len(kept.wavelength))
        noise = np.where(kept.usable, reading.forest.noise[span], np.inf)
        return ratios_from_diff(kept.wavelength, reading.diff[span], noise, snr=reading.snr)

    def _stage(self, forest: Forest) -> tuple[int, int, int, int]:
        data = staging.pack(forest)
        if self._copies is not None:
            self._copies.write(data)
        self._offset += len(data)
        return self._rank, self._offset - len(data), len(data), staging.checksum(data)


def _summary(forest: Forest, snr: float) -> tuple:
    wavelength, middle = forest.wavelength, len(forest.wavelength) // 2
    first, last = velocity_of_wavelength(wavelength[[0, -1]])
    width = SPEED_OF_LIGHT * np.log(wavelength[middle] / wavelength[middle - 1])
    n_pixels = np.count_nonzero(forest.usable)
    return forest.id, forest.ra, forest.dec, forest.z_quasar, snr, n_pixels, first, last, width


def _fingerprint(forest: Forest) -> int:
    """Equal for copies of a forest, even in files of different precision."""
    return staging.checksum(np.atleast_2d(forest.delta)[0].astype(np.float32).tobytes())


def weight_warnings(findings: Findings) -> list[str]:
    """Where the files contradict themselves or the config, or leave a doubt.

    min 1/(WEIGHT var_lss) is just above `var lss mod`.
    """
    warnings = []
    for (folder, mod), limits in sorted(findings.weight_limits.items()):
        start = f"the weights in {folder} contradict var_lss_mod = {mod:g}"
        if (lowest := min(limits)) < 0.98 * mod:
            count = np.count_nonzero(np.array(limits) < 0.98 * mod)
            warnings.append(f"{start}: {count} of {len(limits)} forests need less, down to {lowest:.3g}")
        elif lowest > max(2 * mod, 1) and len(limits) >= 20:
            warnings.append(
                f"{start}, unless no forest is bright: they suggest {lowest:.3g} or a little less"
            )
    warnings = [f"{warning}. A wrong value ruins a P1D whose noise comes from WEIGHT" for warning in warnings]
    warnings += [findings.describe_conflict(*conflict) for conflict in sorted(findings.conflicts)]
    return warnings + sorted(findings.doubts)
