"""lyapx on public BOSS and DESI forests: every layout, a null test, and P1D against two other measurements.

DATA holds the folders listed in docs/validation/real_data.rst. picca, which has its own environment, is run
as a command on the same forests.
"""

import argparse
import shutil
import subprocess
from pathlib import Path

import fitsio
import matplotlib.pyplot as plt
import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.special import chdtrc

from lyapx.files.config import STAGES, parse_config
from lyapx.files.models import default_flux_power
from lyapx.files.px import read_px
from lyapx.maths.inference.prediction import predict
from lyapx.maths.theory.p1d import pd2013
from lyapx.runtime.world import World
from lyapx.stages import pipeline

CONFIG = """
[input]
var_lss_mod = 1
[bins]
z = 2.0 2.4 2.8 3.2 3.6
k_par = 0 0.001 0.002 0.0035 0.005 0.0075 0.01 0.014 0.018 0.024
theta = 0 0.001 0.002 0.0035 0.005
k_perp = 0 200 500 1000 2000
k_par_limit = none
[errors]
covariance = fisher
"""
FOLDERS = {
    "boss_p1d": [],
    "boss_bao": ["input.resolution=80"],
    "desi_table": ["input.resolution=45"],
    "desi_image": ["input.resolution=45"],
    "desi_p1d": [],
    "desi_mock": ["input.resolution=45"],
    "raw_mock": ["weights.continuum_order=1"],
    "white_noise": ["input.resolution=0"],
}
K_RANGES = ((0.001, 0.005), (0.005, 0.01), (0.01, 0.018))
BLUE, ORANGE = "#0072B2", "#D55E00"


def run(deltas, out, *settings):
    """All four stages. The runs share one folder, and so one basis."""
    config = parse_config(CONFIG, [f'input.deltas="{deltas}"', f'output.directory="{out}"', *settings])
    pipeline.run(config, World(), STAGES, force=False)
    return read_px(out / "px.h5")


def agreement(one, other):
    """The largest differences of the gradient over √F_aa, and of F_ab over √(F_aa F_bb)."""
    information = np.einsum("taa->ta", other.fisher)
    root = np.sqrt(np.where(information > 0, information, np.inf))
    fisher = (one.fisher - other.fisher) / root[:, :, None] / root[:, None, :]
    return np.abs((one.gradient - other.gradient) / root).max(), np.abs(fisher).max()


def cross_chi2(result):
    """χ² of all Px bands against zero, and its degrees of freedom."""
    inverse, gradient = result.inverse_fisher[0][1:], result.gradient[1:]
    return np.einsum("ta,tab,tb", gradient, inverse, gradient), np.einsum(
        "tab,tba", inverse, result.fisher[1:]
    )


def amplitudes(result, shape):
    """(ranges, 2) the amplitude of shape(z, k) in each k range, and its error. Other bands are left free."""
    z, k = (grid.ravel() for grid in np.meshgrid(result.bands.z, result.bands.k_par, indexing="ij"))
    # Bands hold the fiducial's own curvature between the nodes, so a shape close to it is sampled there.
    model, share = shape(z, k), range_shares(result.bands.k_par)
    inside = np.tile(share, len(result.bands.z))
    design = np.c_[(inside * model).T, np.eye(len(k))[:, ~inside.any(axis=0)]]
    covariance = np.linalg.pinv(design.T @ result.fisher[0] @ design, rcond=1e-12, hermitian=True)
    best = covariance @ design.T @ (result.gradient[0] + result.fisher[0] @ result.fiducial[0])
    return np.c_[best, np.sqrt(np.diag(covariance))][: len(K_RANGES)]


def range_shares(nodes):
    """(ranges, nodes) 1 for the range that holds a node; a node on a border belongs to the lower range."""
    shares = np.array([(nodes > low) & (nodes <= high) for low, high in K_RANGES], float)
    shares[0, nodes == K_RANGES[0][0]] = 1
    return shares


def eboss_power(path):
    """Chabanier et al. (2019) with its side-band power added back, as a smooth ratio to pd2013."""
    z, k, power, _, _, metals = np.loadtxt(path, unpack=True)[:6]
    ratio = ((power + metals) / pd2013(z, k)).reshape(len(np.unique(z)), -1)
    smooth = [np.polyval(np.polyfit(np.unique(k), row, 4), np.unique(k)) for row in ratio]
    table = RegularGridInterpolator((np.unique(z), np.unique(k)), smooth)
    return lambda zs, ks: pd2013(zs, ks) * table((zs.clip(z.min(), z.max()), ks.clip(k.min(), k.max())))


def fft_modes(path):
    """picca's chunks inside the z nodes: the ID of each, and its modes as rows of z, k, P and noise."""
    chunks = []
    with fitsio.FITS(path) as file:
        for hdu in file[1:]:
            header, table = hdu.read_header(), hdu.read()
            # On a linear grid picca works in Å.
            speed = 299792.458 / (1215.67 * (1 + header["MEANZ"])) if header["LIN_BIN"] else 1.0
            power, noise = table["PK"] * speed, (table["PK_RAW"] / table["COR_RESO"] - table["PK"]) * speed
            if 2.0 < header["MEANZ"] < 3.6:
                modes = np.array([np.full(len(table), header["MEANZ"]), table["K"] / speed, power, noise])
                chunks.append((header["LOS_ID"], modes))
    return chunks


def fft_amplitudes(chunks, nodes):
    """(ranges, 2) the same amplitudes from FFT modes, with inverse-variance weights and hats in k."""
    z, k, power, noise = np.concatenate([modes[:, modes[1] > 0] for _, modes in chunks], axis=1)
    z, k, power, noise = (values[k < nodes[-1]] for values in (z, k, power, noise))
    shares = range_shares(nodes)
    kernels = np.r_[shares, np.eye(len(nodes))[~shares.any(axis=0)]]
    design = np.array([np.interp(k, nodes, kernel) for kernel in kernels]) * pd2013(z, k)
    weighted = design / (pd2013(z, k) + noise) ** 2
    covariance = np.linalg.pinv(weighted @ design.T)
    return np.c_[covariance @ weighted @ power, np.sqrt(np.diag(covariance))][: len(K_RANGES)]


def only_forests(source, ids, target):
    """A copy of a file of tables with just these forests."""
    target.parent.mkdir(parents=True, exist_ok=True)
    with fitsio.FITS(source) as file, fitsio.FITS(target, "rw", clobber=True) as copy:
        for hdu in file[1:]:
            header = hdu.read_header()
            if header.get("LOS_ID", header.get("THING_ID")) in ids:
                copy.write(hdu.read(), header=header)
    return target


def without_stack(source, target):
    """A copy of desi_p1d with picca's division by the stack undone: that of 26 forests is mostly noise."""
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
    print(f"the stack of desi_p1d scatters by {np.median([np.std(v) for v in values]):.2f} along a forest")
    return target


def picca_fft(picca, deltas, out):
    """picca's FFT P1D of all the forests, with the pipeline's noise."""
    shutil.rmtree(out, ignore_errors=True)
    out.mkdir(parents=True)
    options = ["--SNR-min=0", "--reso-max=200", "--noise-estimate=pipeline", "--nb-pixel-min=75"]
    subprocess.run(
        [picca, f"--in-dir={deltas}", f"--out-dir={out}", *options], check=True, capture_output=True
    )
    return next(out.glob("*.fits*"))


def show(label, values):
    print(f"{label:<46}" + "".join(f"{value:8.2f} ± {error:.2f}" for value, error in values))


def compare_p1d(deltas, result, eboss, ffts, work):
    """`ffts` names picca's results. lyapx is run again on just the forests that each one kept."""
    show(f"{deltas.name}: lyapx / eBOSS", amplitudes(result, eboss))
    smoothed = run(deltas, work / "run", "weights.noise_smoothing=1300", "bins.theta=0")
    show("  with noise_smoothing = 1300", amplitudes(smoothed, eboss))
    for label, path in ffts.items():
        chunks = fft_modes(path)
        ids = {quasar for quasar, _ in chunks}
        subset = only_forests(next(deltas.glob("*.gz")), ids, work / "subset/delta.fits")
        same = run(subset, work / "run", "weights.continuum_order=0", "bins.theta=0")
        show(f"  {label}, {len(ids)} forests / pd2013", fft_amplitudes(chunks, result.bands.k_par))
        show("  lyapx on these / pd2013", amplitudes(same, pd2013))


def draw_px(result, path):
    """Px at one redshift. Its points are the amplitudes of the default model's z dependence."""
    expected = predict(result, default_flux_power()).reshape(-1, *result.bands.shape)
    n_z, n_k = result.bands.shape
    figure, axes = plt.subplots(1, 4, figsize=(10, 2.8), sharey=True, layout="constrained")
    for row, axis in enumerate(axes, 1):
        evolution = expected[row, :, 1] / expected[row, 1, 1]
        design = np.kron(evolution[:, None], np.eye(n_k))
        covariance = np.linalg.pinv(design.T @ result.fisher[row] @ design)
        power, error = covariance @ design.T @ result.gradient[row], np.sqrt(np.diag(covariance))
        k, edges = result.bands.k_par[1:-3], np.degrees(result.theta_edges[row - 1 : row + 1]) * 60
        axis.axhline(0, color="0.7", lw=0.8)
        axis.plot(k, expected[row, 1, 1:-3], color=ORANGE, label="default model")
        axis.errorbar(k, power[1:-3], error[1:-3], fmt="o", ms=4, color=BLUE, label="measured")
        axis.set(
            xticks=[0, 0.005, 0.01],
            xlabel=r"$k_\parallel$ [s/km]",
            title=f"θ = {edges[0]:.1f}–{edges[1]:.1f} arcmin",
        )
    axes[0].set_ylabel(rf"$P_\times$ at z = {result.bands.z[1]:g} [km/s]")
    axes[-1].legend(frameon=False)
    figure.savefig(path, dpi=110)
    template = np.einsum("tab,tb->ta", result.fisher[1:], expected[1:].reshape(-1, n_z * n_k))
    information = np.sum(template * expected[1:].reshape(template.shape))
    return np.sum(result.gradient[1:] * expected[1:].reshape(template.shape)) / information, information**-0.5


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("--work", type=Path, default=Path("runs/real_data"), help="a folder for the runs")
    parser.add_argument("--picca", help="the path of picca_Pk1D.py")
    parser.add_argument("--figure", type=Path, default=Path("docs/validation/real_data_px.png"))
    args = parser.parse_args()
    data, work = args.data.resolve(), args.work.resolve()

    results = {name: run(data / name, work / "run", *settings) for name, settings in FOLDERS.items()}
    for name, result in results.items():
        value, dof = cross_chi2(result)
        counts = f"{result.n_pairs[0]} forests, {result.n_pairs[1:].sum()} pairs"
        print(
            f"{name}: {counts}; Px against zero: χ² = {value:.1f} for {dof:.0f}, p = {chdtrc(dof, value):.2g}"
        )
    print(
        "tables against images: gradient {:.1e}, Fisher {:.1e}".format(
            *agreement(results["desi_table"], results["desi_image"])
        )
    )
    print(
        "desi_mock: Px / default model = {:.2f} ± {:.2f}".format(*draw_px(results["desi_mock"], args.figure))
    )
    eboss = eboss_power(data / "published/chabanier2019_p1d.dat")
    restored = without_stack(data / "desi_p1d", work / "desi_restored")
    results[restored.name] = run(restored, work / "run", "bins.theta=0")
    for deltas in (data / "boss_p1d", data / "desi_p1d", restored):
        ffts = {"picca": picca_fft(args.picca, deltas, work / "picca")} if args.picca else {}
        if deltas.name == "boss_p1d":
            ffts["picca's test suite"] = data / "published/picca_fft_p1d_of_boss_p1d.fits.gz"
        compare_p1d(deltas, results[deltas.name], eboss, ffts, work)


if __name__ == "__main__":
    main()
