"""From delta files to a survey: a catalogue on every rank, and forests that any rank can fetch."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.recfunctions import require_fields
from numpy.typing import ArrayLike

from lyapx.errors import LyapxError
from lyapx.files.config import Config
from lyapx.files.cuts import read_templates, report_cuts
from lyapx.files.deltas.discovery import find_deltas
from lyapx.files.deltas.layouts import TRANSMISSIONS
from lyapx.files.staging import Staging, checksum
from lyapx.files.survey_files import reading_lyb
from lyapx.maths.forest import Forest
from lyapx.maths.preparation import stacking
from lyapx.maths.preparation.corrections import Corrections
from lyapx.maths.preparation.identity import (
    ARCSECOND,
    count_overlaps,
    first_copies,
    label_quasars,
    plates_leave_no_pair,
)
from lyapx.maths.units import LYMAN_ALPHA, LYMAN_BETA, Array, redshift_of_velocity
from lyapx.runtime.world import World
from lyapx.stages import calibration
from lyapx.stages.read_files import (
    FOREST_FIELDS,
    PLACE_FIELDS,
    Contents,
    Findings,
    read_files,
    weight_warnings,
)

log = logging.getLogger("lyapx")

# Subtracting the mean of n forests takes 1/n of their power. Below this n, that deserves a warning.
FEW_FORESTS = 100
# How far in Å the Lyβ region may reach beyond the quasar's Lyβ line.
LYB_MARGIN = 10.0


@dataclass(frozen=True, eq=False)
class Survey:
    """The forests that passed the cuts. It is the same on all ranks.

    Attributes:
        catalogue: A summary of each forest, in an order that depends neither on ranks nor on files: id, ra,
            dec, z_quasar, snr, n_pixels (usable), v_first, v_last and pixel_width (km/s), quasar (a label
            shared by the forests of one quasar), plates (codes, padded with −1) and digest (a hash).
            With a Lyβ region, is_lyb marks its forests.
        blinding: The tag of the files; several are joined by "+".
        dropped: The number of other forests, by reason.
        noise_smoothing: The σ in km/s with which the weights smooth the noise.
    """

    catalogue: Array
    blinding: str
    dropped: dict[str, int]
    n_realisations: int
    noise_smoothing: float
    _staging: Staging
    _places: Array
    _corrections: Corrections
    _lyb: "Survey | None" = None

    def load(self, forests: ArrayLike) -> list[Forest]:
        """The forests with these indices in the catalogue."""
        indices, n_lya = np.asarray(forests, int), len(self._places)
        is_lyb = indices >= n_lya
        own = indices[~is_lyb]
        lya = map(self._corrections, self._staging.read(self._places[own]), self.catalogue["snr"][own])
        lyb = iter(self._lyb.load(indices[is_lyb] - n_lya) if self._lyb else [])
        return [replace(next(lyb), is_lyb=True) if flag else next(lya) for flag in is_lyb]

    @property
    def noise_record(self) -> dict[str, Any]:
        """What was done to the noise, for the headers of the results."""
        record: dict[str, Any] = {"smoothing": self.noise_smoothing}
        for name, region in (("calibration", self), ("lyb_calibration", self._lyb)):
            if region is not None and (factor := region._corrections.noise_factor) is not None:
                record[name] = calibration.record_of(factor)
        return record

    def discard(self) -> None:
        """Remove the staged forests. One rank calls it, once no rank needs them."""
        if self._lyb:
            self._lyb.discard()
        self._staging.discard()


def ingest(config: Config, world: World) -> Survey:
    """Read the delta files once, shared over the ranks, and stage what passes the cuts (collective)."""
    survey = _ingest_region(config, world, "staging")
    if world.is_root:
        _warn_of_lyman_beta(survey.catalogue)
    if not config.lyb.deltas:
        return survey
    try:
        if world.is_root:
            log.info("reading the Lyβ region")
        with reading_lyb():
            lyb = _ingest_region(config.for_lyb(), world, "staging-lyb")
        survey = replace(survey, _lyb=lyb)
        return _with_lyb(survey, lyb, config)
    except LyapxError:
        survey.discard()
        raise


def _ingest_region(config: Config, world: World, folder: str) -> Survey:
    files, templates = world.on_root(lambda: (find_deltas(config.input.deltas), read_templates(config)))
    staging = Staging(config.output.directory / "spectra" / folder)
    world.on_root(staging.discard)
    try:
        with staging.writing(world.rank) as copies:
            contents = read_files(files, config, world, copies, witnesses=calibration.witnesses(config))
        parts = world.gather(contents)
        survey, holds_flux = world.on_root(lambda: _assemble(Contents.merge(parts), files, staging, config))
        fixes = replace(survey._corrections, templates=templates)
        return _corrected(survey, holds_flux, fixes, config, world)
    except LyapxError:
        staging.discard()
        raise


def _rest_frame(catalogue: Array, column: str) -> Array:
    """(n,) the rest-frame wavelength in Å of each forest's first or last pixel."""
    return LYMAN_ALPHA * (1 + redshift_of_velocity(catalogue[column])) / (1 + catalogue["z_quasar"])


def _warn_of_lyman_beta(catalogue: Array) -> None:
    if count := np.count_nonzero(_rest_frame(catalogue, "v_first") < LYMAN_BETA):
        log.warning(
            "%d forest(s) of input.deltas reach below %.0f Å in the rest frame, where Lyβ absorption "
            "biases P1D and Px. Give the Lyβ region as lyb.deltas, or set cuts.rest_frame",
            count,
            LYMAN_BETA,
        )


def _with_lyb(lya: Survey, lyb: Survey, config: Config) -> Survey:
    """One survey of both regions, in which the Lyβ forests follow the others."""
    red_end = np.median(_rest_frame(lyb.catalogue, "v_last"))
    if red_end > LYMAN_BETA + LYB_MARGIN:
        raise LyapxError(
            f"lyb.deltas must lie below {LYMAN_BETA:.0f} Å in the rest frame, but they reach "
            f"{red_end:.0f} Å. Name the Lyβ region, or set lyb.rest_frame"
        )
    if lya.n_realisations != lyb.n_realisations:
        raise LyapxError(
            f"input.deltas has {lya.n_realisations} realisations, and lyb.deltas {lyb.n_realisations}"
        )
    tags = sorted({*lya.blinding.split("+"), *lyb.blinding.split("+")})
    if len(tags) > 1 and not config.may_read_blinded:
        raise LyapxError(
            f"the two regions mix blinding tags: {' and '.join(tags)}. "
            "Set input.allow_blinded = yes if that is intended"
        )
    regions = lya.catalogue, lyb.catalogue
    n_plates = max(region["plates"].shape[1] for region in regions)
    fields = [
        *FOREST_FIELDS,
        ("quasar", "i8"),
        ("plates", "i8", (n_plates,)),
        ("digest", "u8"),
        ("is_lyb", "?"),
    ]
    catalogue = np.zeros(sum(map(len, regions)), fields)
    for name in (*dict(FOREST_FIELDS), "digest"):
        catalogue[name] = np.concatenate([region[name] for region in regions])
    catalogue["plates"] = -1
    for region, forests in zip(regions, np.split(catalogue, [len(lya.catalogue)]), strict=True):
        forests["plates"][:, : region["plates"].shape[1]] = region["plates"]
    catalogue["is_lyb"][len(lya.catalogue) :] = True
    catalogue["digest"][len(lya.catalogue) :] ^= np.uint64(checksum(b"lyb"))
    radius = config.input.match_radius * ARCSECOND
    catalogue["quasar"] = label_quasars(catalogue["id"], catalogue["ra"], catalogue["dec"], radius)
    dropped = lya.dropped | {f"{reason} (Lyβ region)": count for reason, count in lyb.dropped.items()}
    smoothing = max(lya.noise_smoothing, lyb.noise_smoothing)
    return replace(
        lya, catalogue=catalogue, blinding="+".join(tags), dropped=dropped, noise_smoothing=smoothing
    )


def check_pairs_remain(survey: Survey, config: Config) -> None:
    """Refuse a run in which systematics.exclude_same_plate would leave out every pair."""
    if not config.systematics.exclude_same_plate:
        return
    catalogue, theta = survey.catalogue, config.bins.theta[-1]
    if plates_leave_no_pair(
        catalogue["ra"], catalogue["dec"], catalogue["quasar"], catalogue["plates"], theta
    ):
        survey.discard()
        raise LyapxError(
            f"systematics.exclude_same_plate leaves no pair: all those within {theta:g} rad share a plate "
            "or a petal. Turn it off, or extend bins.theta beyond the size of one"
        )


def _assemble(contents: Contents, files: list[Path], staging: Staging, config: Config) -> tuple[Survey, bool]:
    """The survey with no correction but that of its noise, and whether its forests hold flux."""
    findings = contents.findings
    _check_uniform(findings, config)
    findings.refuse_conflicts()
    if not len(contents.forests):
        raise LyapxError(f"no forest is left in {len(files)} file(s)" + _dropped_text(findings))
    order = np.lexsort([contents.forests[name] for name in ("file", "checksum", "v_first", "id")])
    forests, plates = contents.forests[order], contents.plates[order]
    quasar = label_quasars(
        forests["id"], forests["ra"], forests["dec"], config.input.match_radius * ARCSECOND
    )
    unique = _unique_forests(forests, quasar, files, config)
    if not unique.all():
        findings.dropped["given twice"] = int(np.sum(~unique))

    fields = [*FOREST_FIELDS, ("quasar", "i8"), ("plates", "i8", plates.shape[1:]), ("digest", "u8")]
    catalogue = require_fields(forests[unique], fields)
    catalogue["quasar"], catalogue["plates"] = quasar[unique], plates[unique]
    _report(catalogue, findings, len(files), config)
    survey = Survey(
        catalogue,
        blinding="+".join(sorted(findings.found["blinding"])),
        dropped=dict(sorted(findings.dropped.items())),
        n_realisations=int(*findings.found["realisations"]),
        noise_smoothing=calibration.chosen_smoothing(forests["coupling"][unique], config),
        _staging=staging,
        _places=require_fields(forests[unique], PLACE_FIELDS),
        _corrections=Corrections(noise_factor=calibration.chosen_factor(contents, order[unique], config)),
    )
    return survey, TRANSMISSIONS in findings.found["layout"]


def _check_uniform(findings: Findings, config: Config) -> None:
    blinding, realisations, layouts = (
        findings.found[topic] for topic in ("blinding", "realisations", "layout")
    )
    if len(blinding) > 1 and not config.may_read_blinded:
        raise LyapxError(
            f"the files mix blinding tags: {findings.describe('blinding')}. "
            "Set input.allow_blinded = yes if that is intended"
        )
    if len(realisations) > 1:
        raise LyapxError(
            f"the forests differ in their number of realisations: {findings.describe('realisations')}"
        )
    if len(layouts) > 1 and TRANSMISSIONS in layouts:
        raise LyapxError(f"input.deltas mixes transmissions with deltas: {findings.describe('layout')}")


def _unique_forests(forests: Array, quasar: Array, files: list[Path], config: Config) -> Array:
    first = first_copies(quasar, forests["fingerprint"])
    unique = first == np.arange(len(forests))
    if config.input.duplicates == "refuse" and not unique.all():
        copy = unique.argmin()
        raise LyapxError(
            f"{np.sum(~unique)} forest(s) are given twice, such as {forests['id'][copy]} in "
            f"{files[forests['file'][first[copy]]]} and {files[forests['file'][copy]]}. "
            "Remove the duplicates, or set input.duplicates = drop"
        )
    return unique


def _dropped_text(findings: Findings) -> str:
    return "".join(f"\n  dropped {count}: {reason}" for reason, count in sorted(findings.dropped.items()))


def _report(catalogue: Array, findings: Findings, n_files: int, config: Config) -> None:
    total = len(catalogue) + findings.dropped.total()
    log.info("kept %d of %d forests in %d file(s)%s", len(catalogue), total, n_files, _dropped_text(findings))
    for topic in ("layout", "noise", "resolution", "continuum order", "blinding"):
        log.info("%s: %s", topic, findings.describe(topic))
    warnings = weight_warnings(findings)
    if overlaps := count_overlaps(catalogue["quasar"], catalogue["v_first"], catalogue["v_last"]):
        warnings.append(
            f"{overlaps} forest(s) cover the same wavelengths as another of their quasar, with other values. "
            "They are taken for separate exposures, whose shared signal makes the Fisher errors too small. "
            "exposures/px.h5 will hold the P1D of their pairs, if weights.exposure_pairs is on"
        )
    for warning in warnings:
        log.warning("%s", warning)
    report_cuts(findings.found["masked"], config)


def _corrected(survey: Survey, holds_flux: bool, fixes: Corrections, config: Config, world: World) -> Survey:
    """The survey with the corrections that need all its forests, and with its digests (collective)."""
    catalogue = survey.catalogue
    cells = stacking.Cells.covering(
        catalogue["v_first"].min(), catalogue["v_last"].max(), catalogue["pixel_width"].min()
    )
    if holds_flux:
        fixes = replace(fixes, mean_flux=stacking.smooth_mean(_stack(survey, cells, world), cells))
    if config.systematics.remove_mean_delta:
        sums = _stack(replace(survey, _corrections=replace(fixes, templates=())), cells, world)
        fixes = replace(fixes, mean_delta=(cells, stacking.mean_delta(sums)))
        typical = sums[0].sum() / np.count_nonzero(sums[0])
        if typical < FEW_FORESTS and world.is_root:
            message = "the mean δ comes from only %.0f forests a pixel, so removing it takes %.0f%% of P1D"
            log.warning(message, typical, 100 / typical)
    catalogue["digest"] = survey._places["checksum"] ^ np.uint64(checksum(fixes.as_bytes()))
    return replace(survey, _corrections=fixes)


def _stack(survey: Survey, cells: stacking.Cells, world: World) -> Array:
    def own_forests() -> Iterator[Forest]:
        forests = np.flatnonzero(survey._places["rank"] == world.rank)
        for start in range(0, len(forests), 256):
            yield from survey.load(forests[start : start + 256])

    return world.sum(stacking.stack(own_forests(), cells, survey.n_realisations))
