"""The amplitudes of forest_by_forest.py from picca's FFT estimator, which is run as a command."""

import shutil
import subprocess

import fitsio
import numpy as np
from forest_by_forest import BANDS, range_shares

from lyapx.maths.theory.p1d import pd2013


def picca_fft(picca, deltas, out):
    """picca's FFT P1D of all the forests, with the pipeline's noise."""
    shutil.rmtree(out, ignore_errors=True)
    out.mkdir(parents=True)
    options = ["--SNR-min=0", "--reso-max=200", "--noise-estimate=pipeline", "--nb-pixel-min=75"]
    subprocess.run(
        [picca, f"--in-dir={deltas}", f"--out-dir={out}", *options], check=True, capture_output=True
    )
    return next(out.glob("*.fits*"))


def fft_modes(path):
    """picca's chunks inside the z nodes: the ID of each, and its modes as rows of z, k, P and noise."""
    chunks = []
    with fitsio.FITS(path) as file:
        for hdu in file[1:]:
            header, table = hdu.read_header(), hdu.read()
            # On a linear grid picca works in Å.
            speed = 299792.458 / (1215.67 * (1 + header["MEANZ"])) if header["LIN_BIN"] else 1.0
            power, noise = table["PK"] * speed, (table["PK_RAW"] / table["COR_RESO"] - table["PK"]) * speed
            if BANDS.z[0] < header["MEANZ"] < BANDS.z[-1]:
                modes = np.array([np.full(len(table), header["MEANZ"]), table["K"] / speed, power, noise])
                chunks.append((header["LOS_ID"], modes))
    return chunks


def fft_amplitudes(chunks, shape):
    """(3,) the amplitude of shape(z, k∥) in each range, with inverse-variance weights."""
    z, k, power, noise = np.concatenate([modes[:, modes[1] > 0] for _, modes in chunks], axis=1)
    design = np.array([np.interp(k, BANDS.k_par, share) for share in range_shares(BANDS.k_par)[:3]])
    weighted = design * shape(z, k) / (pd2013(z, k) + noise) ** 2
    return weighted @ power / (weighted @ shape(z, k))
