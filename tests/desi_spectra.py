"""Synthetic quasar spectra with known noise and P1D, in the files that picca and QSOnic read."""

from dataclasses import dataclass

import delta_files as df
import fitsio
import healpy
import numpy as np
from white_forests import C, absorption, kernels, true_power

WAVELENGTH = 3600 + 0.8 * np.arange(1500)
ARMS = {"B": slice(0, 1100), "R": slice(1100, 1500)}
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

    rows, _ = kernels(WAVELENGTH)
    # DESI stores R[j + d − 5, j] at [d, j].
    pixels = np.arange(len(rows))
    matrix = np.array([rows[np.clip(pixels + d - 5, 0, len(rows) - 1), 10 - d] for d in range(11)])
    catalogue = {"TARGETID": ids, "RA": ra, "DEC": dec, "Z": z, "SURVEY": np.full(count, "main")}
    catalogue["LASTNIGHT"] = np.full(count, 20210101)
    fitsio.write(
        folder / "catalogue.fits",
        np.rec.fromarrays(catalogue.values(), names=list(catalogue)),
        extname="ZCATALOG",
    )

    place = f"{HEALPIX // 100}/{HEALPIX}"
    fibres = {"TARGETID": ids, "TARGET_RA": ra, "TARGET_DEC": dec}
    _write_spectra(folder / f"mock/{place}/spectra-16-{HEALPIX}.fits", fibres, quasars.flux, ivar)
    with fitsio.FITS(folder / f"mock/{place}/truth-16-{HEALPIX}.fits", "rw") as file:
        header = {"WMIN": 3500.0, "WMAX": 4900.0, "DWAVE": 2.0}
        coarse = np.array([np.interp(np.arange(3500, 4901, 2), WAVELENGTH, row) for row in continuum])
        file.write({"TARGETID": ids, "TRUE_CONT": coarse}, extname="TRUE_CONT", header=header)
        for arm, span in ARMS.items():
            file.write(matrix[:, span].copy(), extname=f"{arm}_RESOLUTION")

    fibres = {name: np.tile(values, 3) for name, values in fibres.items()}
    fibres |= {
        "TILEID": np.repeat(TILES, count).astype("i4"),
        "PETAL_LOC": (fibres["TARGETID"] % 10).astype("i2"),
    }
    path = folder / f"exposures/main/dark/{place}/spectra-main-dark-{HEALPIX}.fits"
    _write_spectra(path, fibres, np.concatenate(exposures), np.tile(ivar / 3, (3, 1)), matrix)
    _write_tables(folder)
    _write_true_deltas(folder / "true/delta-1.fits", quasars, continuum, z, matrix)
    return quasars


def _write_spectra(path, fibres, flux, ivar, matrix=None):
    path.parent.mkdir(parents=True)
    with fitsio.FITS(path, "rw") as file:
        file.write(fibres, extname="FIBERMAP")
        for arm, span in ARMS.items():
            images = {"WAVELENGTH": WAVELENGTH[span], "FLUX": flux[:, span], "IVAR": ivar[:, span]}
            images["MASK"] = np.zeros(images["FLUX"].shape, np.int32)
            if matrix is not None:
                images["RESOLUTION"] = np.tile(matrix[:, span].astype(np.float32), (len(flux), 1, 1))
            for name, image in images.items():
                file.write(np.ascontiguousarray(image), extname=f"{arm}_{name}")


def _write_true_deltas(path, quasars, continuum, z, matrix):
    """The deltas that a perfect writer would make."""
    tables = []
    for row, redshift in enumerate(z):
        inside = np.abs(WAVELENGTH / (1 + redshift) - 1120) < 80
        columns = {
            "LAMBDA": WAVELENGTH,
            "DELTA": quasars.flux[row] / continuum[row] - 1,
            "IVAR": quasars.ivar[row] * continuum[row] ** 2 / ETA,
            "RESOMAT": matrix.T,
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
