"""Quasar spectra for the tests of the readers: a white P1D, a few depths, and separate exposures."""

from dataclasses import dataclass

import delta_files as df
import fitsio
import healpy
import numpy as np
from white_forests import C, absorption, kernels, true_power

from lyapx.files.mock_deltas import by_column
from lyapx.files.mock_spectra import truth_grid, write_spectra, write_truth

WAVELENGTH = 3600 + 0.8 * np.arange(1500)
HEALPIX = 1301
# The true noise variance is this times the pipeline's.
ETA = 1.2
LAMBDA_MAX = 4440.0
TILES = 80605, 80606, 80607


@dataclass
class Quasars:
    """(quasars, pixels) the coadded flux, and the pipeline's inverse variance. IDs count from 1."""

    flux: np.ndarray
    ivar: np.ndarray

    def true_noise(self, forest):
        """The noise variance of a forest's usable δ. Its continuum follows from its δ and the flux."""
        ivar, flux = self.ivar[forest.id - 1], self.flux[forest.id - 1]
        centre, count, _ = (values[forest.usable, None] for values in forest.native_pixels())
        inside = np.abs(WAVELENGTH - centre) < 0.4 * count
        continuum = (inside @ (ivar * flux)) / (inside @ ivar) / (1 + forest.delta[forest.usable])
        return ETA / (inside @ ivar) / continuum**2


def var_lss(wavelength):
    rows, _ = kernels(wavelength)
    return true_power(wavelength) * wavelength / (C * 0.8) * np.sum(rows**2, axis=1)


def write_quasars(folder, count=240, seed=1):
    """The same light as a mock in mock/, as three exposures in exposures/, and as deltas in true/."""
    rng = np.random.default_rng(seed)
    ra, dec = np.array(healpy.pix2ang(16, HEALPIX, nest=True, lonlat=True))[:, None] + rng.uniform(
        -0.5, 0.5, (2, count)
    )
    ids, z = np.arange(1, count + 1), rng.uniform(2.45, 2.7, count)
    continuum = rng.uniform(2, 4, (count, 1)) * (
        1 + rng.uniform(-0.2, 0.2, (count, 1)) * np.log(WAVELENGTH / 4000)
    )
    signal = continuum * (1 + np.array([absorption(rng, WAVELENGTH) for _ in ids]))
    # QSOnic fits η to bins of variance that hold 50 quasars or more, so there are few depths.
    depth = np.resize([0.003, 0.04, 0.2], (count, 1))
    variance = depth * continuum**2 * (4000 / WAVELENGTH) ** 3 * rng.uniform(0.9, 1.1, signal.shape)
    exposures = signal + rng.normal(0, np.sqrt(3 * ETA * variance), (3, *signal.shape))
    ivar = np.where(np.abs(WAVELENGTH - 4046) < 3.5, 0, 1 / variance)
    quasars = Quasars(exposures.mean(axis=0), ivar)

    matrix, _ = kernels(WAVELENGTH)
    catalogue = {"TARGETID": ids, "RA": ra, "DEC": dec, "Z": z, "SURVEY": np.full(count, "main")}
    catalogue["LASTNIGHT"] = np.full(count, 20210101)
    fitsio.write(
        folder / "catalogue.fits",
        np.rec.fromarrays(catalogue.values(), names=list(catalogue)),
        extname="ZCATALOG",
    )

    place = f"{HEALPIX // 100}/{HEALPIX}"
    fibres = {"TARGETID": ids, "TARGET_RA": ra, "TARGET_DEC": dec}
    path = folder / f"mock/{place}/spectra-16-{HEALPIX}.fits"
    write_spectra(path, fibres, WAVELENGTH, flux=quasars.flux, ivar=ivar)
    coarse = np.array([np.interp(truth_grid(WAVELENGTH), WAVELENGTH, row) for row in continuum])
    path = path.with_name(f"truth-16-{HEALPIX}.fits")
    write_truth(path, {"TARGETID": ids}, WAVELENGTH, continua=coarse, matrix=matrix)

    fibres = {name: np.tile(values, 3) for name, values in fibres.items()}
    fibres |= {
        "TILEID": np.repeat(TILES, count).astype("i4"),
        "PETAL_LOC": (fibres["TARGETID"] % 10).astype("i2"),
    }
    path = folder / f"exposures/main/dark/{place}/spectra-main-dark-{HEALPIX}.fits"
    write_spectra(
        path,
        fibres,
        WAVELENGTH,
        flux=np.concatenate(exposures),
        ivar=np.tile(ivar / 3, (3, 1)),
        matrix=matrix,
    )
    _write_tables(folder)
    _write_true_deltas(folder / "true/delta-1.fits", quasars, continuum, z, matrix)
    return quasars


def _write_true_deltas(path, quasars, continuum, z, matrix):
    """The deltas that a perfect writer would make."""
    tables = []
    for row, redshift in enumerate(z):
        inside = np.abs(WAVELENGTH / (1 + redshift) - 1120) < 80
        columns = {
            "LAMBDA": WAVELENGTH,
            "DELTA": quasars.flux[row] / continuum[row] - 1,
            "IVAR": quasars.ivar[row] * continuum[row] ** 2 / ETA,
            "RESOMAT": by_column(matrix),
        }
        header = {"TARGETID": row + 1, "RA": 1e-3 * row, "DEC": 0.0, "Z": redshift, "ORDER": 1}
        tables.append((header, {name: values[inside] for name, values in columns.items()}))
    df.write_tables(path, tables)


def _write_tables(folder):
    """The mean flux and var_lss, which runs with true continua or fiducial weights are given."""
    wavelength = WAVELENGTH[WAVELENGTH < LAMBDA_MAX + 0.4]
    table = {"LAMBDA": wavelength}
    table |= dict.fromkeys(("MEANFLUX", "MEANFLUX_SPLINE"), np.ones(len(wavelength)))
    table |= dict.fromkeys(("VAR", "VAR_SPLINE", "VAR_LSS"), var_lss(wavelength))
    header = {
        "LINEAR": True,
        "DEL_L": 0.8,
        "L_MIN": 3600.0,
        "L_MAX": LAMBDA_MAX,
        "LR_MIN": 1040,
        "LR_MAX": 1200,
    }
    with fitsio.FITS(folder / "statistics.fits", "rw") as file:
        file.write(table, header=header, extname="STATS")
