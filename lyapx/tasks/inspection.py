"""What a set of delta files holds, and what a config for them must add."""

import io
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lyapx.errors import LyapxError
from lyapx.files import staging
from lyapx.files.config import Config, parse_config
from lyapx.files.config.ini import read_override
from lyapx.files.config.parsers import path as path_parser
from lyapx.files.deltas.discovery import find_deltas
from lyapx.files.deltas.layouts import RAW_MOCK, TRANSMISSIONS
from lyapx.files.deltas.missing import MissingKeys
from lyapx.files.mock_deltas import is_mock
from lyapx.files.survey_files import find_origins
from lyapx.files.tracer_catalogue import read_tracers
from lyapx.maths import bin_choice
from lyapx.maths.forest import Forest
from lyapx.maths.preparation.identity import ARCSECOND, label_quasars
from lyapx.maths.preparation.tracers import covered_share, misread_angles
from lyapx.maths.sphere import unit_vectors
from lyapx.maths.units import LYMAN_ALPHA, Array, redshift_of_velocity
from lyapx.runtime.world import World
from lyapx.stages import calibration
from lyapx.stages.read_files import Contents, read_files, weight_warnings

# For each key that can be missing: a setting that lets the reading go on, and the topic left unknown.
_STAND_INS = {
    "input.attributes": ("input.noise=none", "noise"),
    "input.var_lss_mod": ("input.var_lss_mod=0", None),
    "input.resolution": ("input.resolution=0", "resolution"),
    "input.allow_blinded": ("input.allow_blinded=yes", None),
    "weights.continuum_order": ("weights.continuum_order=none", "continuum order"),
}
# Without these, neither the noise nor the signal that is left at high k∥ is known.
_NOISE_KEYS = {"input.attributes", "input.var_lss_mod", "input.resolution"}
_MIXED_TAGS = "the files mix blinding tags. Set yes if that is intended"
# A HEALPix cell that should hold this many forests is seldom empty by chance.
FORESTS_PER_CELL = 5
# Real forests are not Gaussian. So many give the jackknife about 30 regions with which to see that.
FEWEST_TO_RESAMPLE = 1000
# How many forests are held, to judge the resolution by.
SAMPLE_FORESTS = 50
# The spectrographs' own pixels: in Å for DESI, and in log10 λ for SDSS.
DESI_PIXEL, SDSS_PIXEL = 0.8, 1e-4


@dataclass(frozen=True, eq=False)
class Inspection:
    """The contents of the files that were `read`, out of `n_files`, and why each `missing` key is needed.

    `sample` holds a few of the forests that were kept.
    """

    config: Config
    n_files: int
    read: list[Path]
    contents: Contents
    missing: dict[str, str]
    sample: list[Forest]


class _Sampler(io.BytesIO):
    """Takes the place of a staging file, and holds an even sample of the forests written to it."""

    def __init__(self) -> None:
        super().__init__()
        self.packed: list[bytes] = []
        self._count, self._stride = 0, 1

    def write(self, data: Any) -> int:
        if self._count % self._stride == 0:
            self.packed.append(data)
        if len(self.packed) > SAMPLE_FORESTS:
            self.packed, self._stride = self.packed[::2], 2 * self._stride
        self._count += 1
        return len(data)


def inspect(paths: Sequence[Path], overrides: Sequence[str], max_files: int | None) -> Inspection:
    """Read up to `max_files` files, evenly spread through the list, at all redshifts."""
    deltas = path_parser().write(tuple(paths))
    text = f"[input]\ndeltas = {deltas}\n[output]\ndirectory = .\n[bins]\nz = 0.5 8"
    files = find_deltas(parse_config(text, overrides).input.deltas)
    count = min(max_files or len(files), len(files))
    read = [files[index * len(files) // count] for index in range(count)]
    missing: dict[str, str] = {}
    while True:
        config = parse_config(text, [*overrides, *(_STAND_INS[key][0] for key in missing)])
        sampler = _Sampler()
        try:
            contents = read_files(read, config, World(), sampler, witnesses=calibration.WITNESSES)
            break
        except MissingKeys as error:
            missing.update(error.reasons)
    if len(contents.findings.found["blinding"]) > 1 and not config.may_read_blinded:
        missing["input.allow_blinded"] = _MIXED_TAGS
    return Inspection(
        config, len(files), read, contents, missing, [staging.unpack(data) for data in sampler.packed]
    )


def describe(inspection: Inspection) -> str:
    """A line for each topic."""
    findings, forests = inspection.contents.findings, inspection.contents.forests
    files = str(inspection.n_files)
    if len(inspection.read) < inspection.n_files:
        files += f"; all that follows is for {len(inspection.read)} of them (--all reads every one)"
    lines = [
        ("files", files),
        ("layout", findings.describe("layout") or "none"),
        ("forests", str(len(forests))),
    ]
    lines += [("dropped", f"{count}: {reason}") for reason, count in sorted(findings.dropped.items())]
    if len(forests):
        lines += _extent(forests, inspection.config) + _routes(inspection)
        if not inspection.missing.keys() & _NOISE_KEYS:
            lines += calibration.noise_report(inspection.contents, inspection.config)
        lines += _tracers(forests, inspection.config)
    lines += [("missing key", f"{key}: {reason}") for key, reason in inspection.missing.items()]
    if not inspection.missing:
        lines.append(("missing keys", "none"))
    if "input.var_lss_mod" not in inspection.missing:
        lines += [("warning", warning) for warning in weight_warnings(findings)]
    return "\n".join(_wrap(text, f"{topic:<17}", " " * 17) for topic, text in lines)


def _extent(forests: Array, config: Config) -> list[tuple[str, str]]:
    quasars = _one_for_each_quasar(forests, config)
    area = sky_area(quasars["ra"], quasars["dec"])
    z = redshift_of_velocity([forests["v_first"], forests["v_last"]])
    rest = LYMAN_ALPHA * (1 + z) / (1 + forests["z_quasar"])
    width = np.median(forests["pixel_width"])
    return [
        (
            "quasars",
            f"{len(quasars)}, at z = {forests['z_quasar'].min():.2f} to {forests['z_quasar'].max():.2f}",
        ),
        ("area", f"about {area:.3g} deg², with {len(quasars) / area:.3g} quasars per deg²"),
        (
            "redshifts",
            f"z = {z.min():.2f} to {z.max():.2f}, at {rest.min():.0f} to {rest.max():.0f} Å (rest)",
        ),
        ("pixels", f"{width:.0f} km/s, with the Nyquist frequency at {np.pi / width:.3g} s/km"),
    ]


def _tracers(forests: Array, config: Config) -> list[tuple[str, str]]:
    if config.tracers.catalogue is None:
        return []
    catalogue, theta = read_tracers(config), config.bins.theta[-1]
    vectors = unit_vectors(forests["ra"], forests["dec"])
    share = covered_share(catalogue.tracers, vectors, theta)
    lines = [
        ("tracers", f"{catalogue.describe()}. {share:.0%} of the forests have one within {theta:.2g} rad")
    ]
    lines += [("warning", warning) for warning in catalogue.warnings]
    if mistake := misread_angles(catalogue.tracers, vectors, theta):
        lines.append(("warning", f"the tracers miss the forests: {mistake}"))
    return lines


def _one_for_each_quasar(forests: Array, config: Config) -> Array:
    quasar = label_quasars(
        forests["id"], forests["ra"], forests["dec"], config.input.match_radius * ARCSECOND
    )
    return forests[np.unique(quasar, return_index=True)[1]]


def _routes(inspection: Inspection) -> list[tuple[str, str]]:
    findings, unknown = inspection.contents.findings, {_STAND_INS[key][1] for key in inspection.missing}
    topics = ("noise", "resolution", "continuum order", "blinding")
    lines = [(topic, "unknown" if topic in unknown else findings.describe(topic)) for topic in topics]
    for origin in dict.fromkeys(find_origins(inspection.read, inspection.config).values()):
        if origin.attributes_path:
            lines.append(("attributes", str(origin.attributes_path)))
        if origin.var_lss_mod is not None:
            lines.append(("var lss mod", f"{origin.var_lss_mod:g} in {origin.ini_path}"))
    if limits := [min(values) for values in findings.weight_limits.values()]:
        lines.append(("weights", f"allow a var lss mod of up to {min(limits):.3g}"))
    return lines


def sky_area(ra: Array, dec: Array) -> float:
    """The area in deg² of the smallest HEALPix cells that the quasars still fill."""
    import healpy  # Takes seconds, which --help and a refusal should not.

    for nside in 2 ** np.arange(10, -1, -1):
        cells = len(np.unique(healpy.ang2pix(nside, np.pi / 2 - dec, ra)))
        if len(ra) >= min(FORESTS_PER_CELL, len(ra)) * cells:
            break
    return cells * healpy.nside2pixarea(nside, degrees=True)


def starting_config(inspection: Inspection, overrides: Sequence[str]) -> str:
    """A config with the overrides. Missing keys are left blank, so that a run refuses until they are set."""
    if not len(inspection.contents.forests):
        raise LyapxError(f"no config is written, because {_why_none_is_kept(inspection)}")
    resolved = inspection.config
    names = [f"{entry.section}.{entry.key}" for entry in map(read_override, overrides)]
    values = {"input.deltas": resolved.typed("input.deltas"), "output.directory": "out"}
    values |= _suitable_bins(inspection, names)
    if survey := _real_survey(inspection):
        values["model.preset"] = survey
        if len(inspection.contents.forests) * inspection.n_files >= FEWEST_TO_RESAMPLE * len(inspection.read):
            values["errors.covariance"] = "jackknife"
    values |= {name: resolved.typed(name) for name in names}
    values |= dict.fromkeys(inspection.missing, "")
    sections: dict[str, str] = {}
    for name, value in values.items():
        section, key = name.split(".")
        note = _wrap(f"To be set: {inspection.missing[name]}.", "# ", "# ") + "\n" if not value else ""
        sections[section] = sections.get(section, "") + f"{note}{key} = {value}".rstrip() + "\n"
    return "\n".join(f"[{section}]\n{body}" for section, body in sections.items())


def _real_survey(inspection: Inspection) -> str | None:
    """The preset of the survey whose spectrograph has the forests' pixels. None for mocks and other data."""
    is_raw_mock = {RAW_MOCK, TRANSMISSIONS} & inspection.contents.findings.found["layout"].keys()
    if is_raw_mock or is_mock(inspection.read[0]):
        return None

    def are_multiples(steps: Array, unit: float) -> bool:
        count = round(float(np.median(steps)) / unit)
        return count >= 1 and np.allclose(steps, count * unit, rtol=0.02, atol=0)

    wavelengths = [forest.wavelength for forest in inspection.sample]
    if are_multiples(np.concatenate([np.diff(each) for each in wavelengths]), DESI_PIXEL):
        return "desi"
    if are_multiples(np.concatenate([np.diff(np.log10(each)) for each in wavelengths]), SDSS_PIXEL):
        return "eboss"
    return None


def _why_none_is_kept(inspection: Inspection) -> str:
    dropped = inspection.contents.findings.dropped
    reasons = "; ".join(f"{count} dropped: {reason}" for reason, count in dropped.most_common())
    text = f"no forest was kept from {len(inspection.read)} file(s): {reasons or 'they hold none'}"
    if len(inspection.read) < inspection.n_files:
        text += f". --all reads all {inspection.n_files}"
    return text


def _suitable_bins(inspection: Inspection, given: Sequence[str]) -> dict[str, str]:
    """The keys of [bins] as text. Those that are not `given` suit the survey, and those that are."""
    forests, bins = inspection.contents.forests, inspection.config.bins
    quasars = _one_for_each_quasar(forests, inspection.config)
    scale = inspection.n_files / len(inspection.read)
    count = scale * len(quasars)
    if scale == 1:
        pairs = bin_choice.counted_pairs(quasars["ra"], quasars["dec"])
    else:
        # The files that were not read hold most of the partners. Each is taken for another patch of sky.
        area = scale * sky_area(quasars["ra"], quasars["dec"]) * np.radians(1) ** 2
        pairs = bin_choice.pairs_in_disc(count, area)
    bao = bin_choice.sees_bao(count, pairs)
    k_par = bin_choice.k_par_nodes(bin_choice.highest_k_par(inspection.sample), count, bao=bao)
    k_par = bins.k_par if "bins.k_par" in given else k_par
    theta = bins.theta if "bins.theta" in given else bin_choice.theta_edges(pairs, count, bao=bao)
    k_perp = bins.k_perp if "bins.k_perp" in given else bin_choice.k_perp_nodes(theta)
    # The few highest forests would make bands of their own, with almost no data.
    z = bin_choice.z_nodes(
        *redshift_of_velocity([forests["v_first"].min(), np.percentile(forests["v_last"], 98)])
    )
    z = bin_choice.affordable_z(z, k_par, theta, k_perp)
    return {
        "bins.z": " ".join(f"{node:.3f}" for node in z),
        "bins.k_par": " ".join(f"{node:.3g}" for node in k_par),
        "bins.theta": " ".join(f"{edge:.3g}" for edge in theta),
        "bins.k_perp": " ".join(f"{node:.0f}" for node in k_perp),
    }


def _wrap(text: str, first: str, rest: str) -> str:
    return textwrap.fill(
        text,
        100,
        initial_indent=first,
        subsequent_indent=rest,
        break_long_words=False,
        break_on_hyphens=False,
    )
