"""From delta files to a survey: a catalogue on every rank, and forests that any rank can fetch."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.lib.recfunctions import require_fields
from numpy.typing import ArrayLike

from lyapx.errors import LyapxError
from lyapx.files.config import Config
from lyapx.files.cuts import cut_files, read_templates, report_cuts
from lyapx.files.deltas.discovery import find_deltas
from lyapx.files.deltas.layouts import TRANSMISSIONS
from lyapx.files.staging import Staging, checksum
from lyapx.maths.forest import Forest
from lyapx.maths.preparation import stacking
from lyapx.maths.preparation.corrections import Corrections
from lyapx.maths.preparation.identity import ARCSECOND, count_overlaps, first_copies, label_quasars
from lyapx.maths.preparation.plates import plates_leave_no_pair
from lyapx.maths.units import Array
from lyapx.runtime.world import World
from lyapx.stages.census import (
    FOREST_FIELDS,
    PLACE_FIELDS,
    Census,
    Tally,
    find_origins,
    take_census,
    weight_warnings,
)

log = logging.getLogger("lyapx")

# Subtracting the mean of n forests takes 1/n of their power. Below this n, that deserves a warning.
FEW_FORESTS = 100


@dataclass(frozen=True, eq=False)
class Survey:
    """The forests that passed the cuts. It is the same on all ranks.

    Attributes:
        catalogue: A row for each forest, in an order that depends neither on ranks nor on files: id, ra,
            dec, z_quasar, snr, n_pixels (usable), v_first, v_last and pixel_width (km/s), quasar (a label
            shared by the forests of one quasar), plates (codes, padded with −1) and digest (a hash).
        blinding: The tag of the files; several are joined by "+".
        dropped: The number of other forests, by reason.
    """

    catalogue: Array
    blinding: str
    dropped: dict[str, int]
    n_realisations: int
    _staging: Staging
    _places: Array
    _corrections: Corrections

    def load(self, rows: ArrayLike) -> list[Forest]:
        """The forests in these rows of the catalogue."""
        places = self._places[np.asarray(rows, int)]
        return [self._corrections(forest) for forest in self._staging.read(places)]

    def discard(self) -> None:
        """Remove the staged forests. One rank calls it, once no rank needs them."""
        self._staging.discard()


def input_files(config: Config) -> list[Path]:
    """Every file on which the survey depends."""
    files = find_deltas(config.input.deltas)
    origins = find_origins(files, config).values()
    records = [path for origin in origins for path in (origin.attributes_path, origin.ini_path)]
    return [path for path in dict.fromkeys([*files, *records, *cut_files(config)]) if path is not None]


def ingest(config: Config, world: World) -> Survey:
    """Read the delta files once, shared over the ranks, and stage what passes the cuts (collective)."""
    files, templates = world.on_root(lambda: (find_deltas(config.input.deltas), read_templates(config)))
    staging = Staging(config.output.directory / "spectra" / "staging")
    world.on_root(staging.discard)
    try:
        with staging.writing(world.rank) as copies:
            census = take_census(files, config, world, copies)
        parts = world.gather(census)
        survey, holds_flux = world.on_root(lambda: _assemble(Census.merge(parts), files, staging, config))
        return _corrected(survey, holds_flux, Corrections(templates=templates), config, world)
    except LyapxError:
        staging.discard()
        raise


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


def _assemble(census: Census, files: list[Path], staging: Staging, config: Config) -> tuple[Survey, bool]:
    """The survey without corrections, and whether its forests hold flux."""
    tally = census.tally
    _check_uniform(tally, config)
    tally.refuse_conflicts()
    if not len(census.rows):
        raise LyapxError(f"no forest is left in {len(files)} file(s)" + _dropped_text(tally))
    order = np.lexsort([census.rows[name] for name in ("file", "checksum", "v_first", "id")])
    rows, plates = census.rows[order], census.plates[order]
    quasar = label_quasars(rows["id"], rows["ra"], rows["dec"], config.input.match_radius * ARCSECOND)
    unique = _unique_forests(rows, quasar, files, config)
    if not unique.all():
        tally.dropped["given twice"] = int(np.sum(~unique))

    fields = [*FOREST_FIELDS, ("quasar", "i8"), ("plates", "i8", plates.shape[1:]), ("digest", "u8")]
    catalogue = require_fields(rows[unique], fields)
    catalogue["quasar"], catalogue["plates"] = quasar[unique], plates[unique]
    _report(catalogue, tally, len(files), config)
    survey = Survey(
        catalogue,
        blinding="+".join(sorted(tally.found["blinding"])),
        dropped=dict(sorted(tally.dropped.items())),
        n_realisations=int(*tally.found["realisations"]),
        _staging=staging,
        _places=require_fields(rows[unique], PLACE_FIELDS),
        _corrections=Corrections(),
    )
    return survey, TRANSMISSIONS in tally.found["layout"]


def _check_uniform(tally: Tally, config: Config) -> None:
    blinding, realisations, layouts = (tally.found[topic] for topic in ("blinding", "realisations", "layout"))
    if len(blinding) > 1 and not config.may_read_blinded:
        raise LyapxError(
            f"the files mix blinding tags: {tally.describe('blinding')}. "
            "Set input.allow_blinded = yes if that is intended"
        )
    if len(realisations) > 1:
        raise LyapxError(
            f"the forests differ in their number of realisations: {tally.describe('realisations')}"
        )
    if len(layouts) > 1 and TRANSMISSIONS in layouts:
        raise LyapxError(f"input.deltas mixes transmissions with deltas: {tally.describe('layout')}")


def _unique_forests(rows: Array, quasar: Array, files: list[Path], config: Config) -> Array:
    first = first_copies(quasar, rows["fingerprint"])
    unique = first == np.arange(len(rows))
    if config.input.duplicates == "refuse" and not unique.all():
        copy = unique.argmin()
        raise LyapxError(
            f"{np.sum(~unique)} forest(s) are given twice, such as {rows['id'][copy]} in "
            f"{files[rows['file'][first[copy]]]} and {files[rows['file'][copy]]}. "
            "Remove the duplicates, or set input.duplicates = drop"
        )
    return unique


def _dropped_text(tally: Tally) -> str:
    return "".join(f"\n  dropped {count}: {reason}" for reason, count in sorted(tally.dropped.items()))


def _report(catalogue: Array, tally: Tally, n_files: int, config: Config) -> None:
    total = len(catalogue) + tally.dropped.total()
    log.info("kept %d of %d forests in %d file(s)%s", len(catalogue), total, n_files, _dropped_text(tally))
    for topic in ("layout", "noise", "resolution", "continuum order", "blinding"):
        log.info("%s: %s", topic, tally.describe(topic))
    warnings = weight_warnings(tally)
    if overlaps := count_overlaps(catalogue["quasar"], catalogue["v_first"], catalogue["v_last"]):
        warnings.append(
            f"{overlaps} forest(s) cover the same wavelengths as another of their quasar, with other values. "
            "They are taken for separate exposures, whose shared signal makes the Fisher errors too small"
        )
    for warning in warnings:
        log.warning("%s", warning)
    report_cuts(tally.found["masked"], config)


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
        rows = np.flatnonzero(survey._places["rank"] == world.rank)
        for start in range(0, len(rows), 256):
            yield from survey.load(rows[start : start + 256])

    return world.sum(stacking.stack(own_forests(), cells, survey.n_realisations))
