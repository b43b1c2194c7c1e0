"""The P1D of real forests against eBOSS's and DESI's, with each cause of the difference removed in turn.

DATA holds the folders listed in docs/validation/real_data.rst.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import fitsio
import numpy as np
from evidence import size, write_table
from forest_by_forest import BANDS, RANGE_NAMES, Amplitudes, cells_of
from picca_fft import fft_amplitudes, fft_modes, picca_fft
from scipy.interpolate import RegularGridInterpolator

from lyapx.files.config import parse_config
from lyapx.maths.preparation import stacking
from lyapx.maths.preparation.dla_finder import find_absorbers
from lyapx.maths.preparation.noise_coupling import SMOOTHING, flux_coupling
from lyapx.maths.theory.p1d import pd2013
from lyapx.runtime.world import World
from lyapx.stages.ingest import ingest

DIFF, HIGH_K, BY_WAVELENGTH = (
    "input.noise_calibration=diff",
    "input.noise_calibration=high_k",
    "input.noise_calibration_by=wavelength",
)
DLAS, NARROW = "cuts.find_dlas=20.3", "cuts.rest_frame=1050 1180"
CHANGE = "{:+.3f} ± {:.3f}"


def as_function(z, k, power):
    """A table on a full grid, interpolated as its ratio to pd2013, which is constant beyond it."""
    ratio = (power / pd2013(z, k)).reshape(len(np.unique(z)), -1)
    table = RegularGridInterpolator((np.unique(z), np.unique(k)), ratio)
    return lambda zs, ks: pd2013(zs, ks) * table((zs.clip(z.min(), z.max()), ks.clip(k.min(), k.max())))


def published(folder):
    """eBOSS's P1D as published, then eBOSS's and DESI's with eBOSS's side-band power added."""
    z, k, power, _, _, side_band = np.loadtxt(folder / "chabanier2019_p1d.dat", unpack=True)
    desi_z, desi_k, desi, _ = np.loadtxt(folder / "desi_dr1_p1d.txt", unpack=True)
    # All redshifts reach this far.
    common = (desi_k < 0.025) & (desi_z < 3.9)
    lyman_alpha, metals = (
        as_function(desi_z[common], desi_k[common], desi[common]),
        as_function(z, k, side_band),
    )
    return (
        as_function(z, k, power),
        as_function(z, k, power + side_band),
        lambda zs, ks: lyman_alpha(zs, ks) + metals(zs, ks),
    )


def without_stack(source, target):
    """A copy of desi_p1d with picca's division by the stack undone, since that of 26 forests is mostly noise.

    Also returns the scatter of that stack along a typical forest.
    """
    stack = fitsio.read(source / "Log/delta_attributes.fits.gz", "STACK_DELTAS")
    target.mkdir(parents=True, exist_ok=True)
    values = []
    with (
        fitsio.FITS(source / "delta-1.fits.gz") as file,
        fitsio.FITS(target / "delta-1.fits.gz", "rw", clobber=True) as copy,
    ):
        for hdu in file[1:]:
            table = hdu.read()
            values.append(np.interp(table["LAMBDA"], 10 ** stack["LOGLAM"], stack["STACK"]))
            table["DELTA"] = (1 + table["DELTA"]) * values[-1] - 1
            table["IVAR"] /= np.maximum(values[-1] ** 2, 1e-30)
            copy.write(table, header={**dict(hdu.read_header()), "ORDER": 0})
    return target, np.median([np.std(each) for each in values])


def stack_power(forests):
    """The variance of the mean δ at each wavelength, over what independent forests give.

    It is near 0 if they were divided by their own stack, and above 1 if they share errors of calibration.
    A stack may have had equal weights or not, so this is the lower of both.
    """
    velocity = np.concatenate([forest.velocity for forest in forests])
    width = min(forest.pixel_width.min() for forest in forests)
    cells = stacking.Cells.covering(velocity.min(), velocity.max(), width)
    cell = np.concatenate([cells.index(forest) for forest in forests])
    delta = np.concatenate([forest.delta for forest in forests])
    weight = 1 / (np.concatenate([forest.noise for forest in forests]) + stacking.SIGNAL_VARIANCE)
    return min(np.sum(np.bincount(cell, terms) ** 2) / np.sum(terms**2) for terms in (delta, weight * delta))


class Study:
    def __init__(self, data, work):
        self.data, self.work = data, work
        self.shapes = published(data / "published")
        self.no_metals, self.eboss, self.desi = map(Amplitudes, self.shapes)
        restored, self.stack_scatter = without_stack(data / "desi_p1d", work / "desi_restored")
        self.folders = {name: data / name for name in ("eboss_p1d", "boss_p1d", "desi_p1d")}
        self.folders["restored"] = restored

    def survey(self, name, *keys):
        """What lyapx-project reads, and its forests."""
        places = f'input.deltas="{self.folders[name]}"', f'output.directory="{self.work}"'
        config = parse_config("", [*places, f"bins.z={BANDS.z[0]} {BANDS.z[-1]}", *keys])
        survey = ingest(config, World())
        forests = survey.load(range(len(survey.catalogue)))
        survey.discard()
        return survey, forests[: size(None, tiny=6)]

    def forests(self, name, *keys):
        return self.survey(name, *keys)[1]

    def factor(self, name, *keys):
        record = self.survey(name, *keys)[0].noise_record["calibration"]
        return np.array(record["factor"]), np.array(record["error"])


def noise_table(study):
    rows, figures = [], {}
    for name, label in (
        ("eboss_p1d", "``eboss_p1d``"),
        ("boss_p1d", "``boss_p1d``"),
        ("restored", "``desi_p1d``"),
    ):
        forests = study.forests(name)
        coupling = np.array([flux_coupling(forest) for forest in forests])
        rows.append(
            [
                label,
                len(forests),
                "no DIFF" if name == "restored" else cells_of(*study.factor(name, DIFF))[0],
                cells_of(*study.factor(name, HIGH_K))[0],
                f"{coupling.mean():.2f} ± {coupling.std() / np.sqrt(len(coupling)):.2f}",
                f"{stack_power(forests):.2f}",
            ]
        )
    figures["boss_blue"], *_, figures["boss_red"] = cells_of(*study.factor("boss_p1d", DIFF, BY_WAVELENGTH))
    figures["desi_stack"] = f"{study.stack_scatter:.2f}"
    figures["desi_stack_power"] = f"{stack_power(study.forests('desi_p1d')):.2f}"
    forests = study.forests("eboss_p1d", DIFF)
    found = np.concatenate([find_absorbers(f, f.usable, min_log_column=19.5)[0].log_column for f in forests])
    figures["dlas"], figures["weaker"] = np.sum(found > 20.25), np.sum(found < 20.25)
    longest_gap = [np.diff(forest.wavelength[forest.usable]).max() for forest in forests]
    figures["gaps"] = np.sum(np.array(longest_gap) > 25)
    header = ["Sample", "Forests", "Factor from DIFF", "Factor at high k∥", "Coupling", "Stack"]
    write_table("real_data_noise", header, rows, figures=figures)


def lead_tables(study):
    plain, calibrated = study.forests("eboss_p1d"), study.forests("eboss_p1d", DIFF)
    final_forests = study.forests("eboss_p1d", DIFF, DLAS)
    steps = {
        "The files as they are, unsmoothed weights": study.no_metals(plain, 0),
        "Side-band power added to the published P1D": study.eboss(plain, 0),
        "Noise calibrated from DIFF": study.eboss(calibrated, 0),
        "Weights smoothed": study.eboss(calibrated, SMOOTHING),
        "DLAs found and masked": study.eboss(final_forests, SMOOTHING),
    }
    rows = [[label, *cells_of(terms.amplitude, terms.error)] for label, terms in steps.items()]
    first, with_metals, with_diff, smoothed, final = steps.values()
    against_desi = study.desi(final_forests, SMOOTHING)
    rows.append(["The same, over DESI DR1", *cells_of(against_desi.amplitude, against_desi.error)])
    figures = {
        "desi": cells_of(against_desi.amplitude, against_desi.error)[1],
        "sigmas": f"{np.abs((final.amplitude - 1) / final.error).max():.1f}",
        "sigmas_desi": f"{np.abs((against_desi.amplitude - 1) / against_desi.error).max():.1f}",
        "errors": f"{np.mean(final.error / final.gaussian_error):.1f}",
        "remains": cells_of(final.amplitude, final.error)[1],
    }
    write_table("real_data_leads", ["``eboss_p1d`` / eBOSS", *RANGE_NAMES], rows, figures=figures)

    def changed(*keys):
        return study.eboss(study.forests("eboss_p1d", *keys), SMOOTHING).minus(final)

    (factor,), (error,) = study.factor("eboss_p1d", DIFF)
    catalogue = study.survey("eboss_p1d", DIFF, DLAS)[0].catalogue
    blurrier = [replace(forest, resolution=1.05 * forest.resolution) for forest in final_forests]
    changes = {
        "Side band": with_metals.minus(first),
        "DIFF": with_diff.minus(with_metals),
        "Smoothing": smoothed.minus(with_diff),
        "DLAs": final.minus(smoothed),
        "*Not applied:* the noise factor 1σ higher": changed(
            f"input.noise_calibration={factor + error}", DLAS
        ),
        "smoothing over 10,000 km/s": study.eboss(final_forests, 10_000).minus(final),
        "the noise factor from high k∥": changed(HIGH_K, DLAS),
        "absorbers masked from log10 N_HI = 19.5": changed(DIFF, "cuts.find_dlas=19.5"),
        "the resolution's σ 5% larger": study.eboss(blurrier, SMOOTHING).minus(final),
        "only 1050–1180 Å in the rest frame": changed(DIFF, DLAS, NARROW),
        "only forests of S/N above 2": final.of(catalogue["id"][catalogue["snr"] > size(2, tiny=0)]).minus(
            final
        ),
    }
    rows = [[label, *cells_of(*change, CHANGE)] for label, change in changes.items()]
    write_table("real_data_changes", ["Change of that ratio", *RANGE_NAMES], rows)


def other_samples(study):
    rows = []
    for name, label, keys in (
        ("boss_p1d", "``boss_p1d``", (DIFF, BY_WAVELENGTH, DLAS)),
        ("restored", "``desi_p1d``, stack undone", (HIGH_K, DLAS)),
    ):
        plain, remedied = study.eboss(study.forests(name), 0), study.forests(name, *keys)
        rows += [
            [label, "none", "eBOSS", plain],
            ["", "all", "eBOSS", study.eboss(remedied, SMOOTHING)],
            ["", "all", "DESI DR1", study.desi(remedied, SMOOTHING)],
        ]
    divided = study.forests("desi_p1d")
    rows.append(["``desi_p1d`` as it is", "none", "eBOSS", study.eboss(divided, 0)])
    rows.append(["", "smoothing", "eBOSS", study.eboss(divided, SMOOTHING)])
    rows = [[*labels, *cells_of(terms.amplitude, terms.error)] for *labels, terms in rows]
    write_table("real_data_samples", ["Sample", "Remedies", "Over", *RANGE_NAMES], rows)


def against_picca(study, picca):
    """An FFT has no weights that could follow the flux, so lyapx's are smoothed. Neither calibrates."""
    rows = []
    for name in size(["eboss_p1d", "boss_p1d"], tiny=["boss_p1d"]):
        chunks = fft_modes(picca_fft(picca, study.folders[name], study.work / "picca"))
        terms = study.eboss(study.forests(name), SMOOTHING).of({quasar for quasar, _ in chunks})
        rows.append(
            [f"``{name}``, {len(terms.gradient)} forests", "lyapx", *cells_of(terms.amplitude, terms.error)]
        )
        rows.append(["", "picca", *(f"{value:.2f}" for value in fft_amplitudes(chunks, study.shapes[1]))])
    write_table("real_data_picca", ["Over eBOSS", "Code", *RANGE_NAMES], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path, metavar="WORK", help="a folder for copies of the data")
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("picca", nargs="?", help="the path of picca_Pk1D.py")
    args = parser.parse_args()
    study = Study(args.data.resolve(), args.work.resolve())
    noise_table(study)
    lead_tables(study)
    other_samples(study)
    if args.picca:
        against_picca(study, args.picca)


if __name__ == "__main__":
    main()
