"""Every layout of public BOSS and DESI forests through all four stages, and a null test.

DATA holds the folders listed in docs/validation/real_data.rst. real_p1d.py and real_px.py make that page's
other tables.
"""

import argparse
from pathlib import Path

import numpy as np
from evidence import size, write_table
from scipy.special import chdtrc

from lyapx.files.config import STAGES, parse_config
from lyapx.files.px import read_px
from lyapx.runtime.world import World
from lyapx.stages import pipeline

CONFIG = """
[input]
var_lss_mod = 1
[bins]
z = 2.0 2.6 3.2
k_par = 0 0.001 0.002 0.0035 0.005
theta = 0 0.002 0.005
k_perp = 0 500 1000
k_par_limit = none
[accuracy]
longest_cell = 300
[errors]
covariance = fisher
"""
FOLDERS = {
    "desi_table": ("DESI, BAO tables", "input.resolution=45"),
    "desi_image": ("The same forests as images", "input.resolution=45"),
    "white_noise": ("Old BAO tables of white noise", "input.resolution=0"),
    "desi_p1d": ("DESI, P1D tables with RESOMAT",),
    "boss_p1d": ("BOSS, old P1D tables",),
    "boss_bao": ("BOSS, BAO tables", "input.resolution=80"),
    "desi_mock": ("DESI quickquasars mock, BAO tables", "input.resolution=45"),
    "raw_mock": ("Noiseless mock", "weights.continuum_order=1"),
}


def run(deltas, out, *settings):
    """The runs share one folder, and so one basis."""
    settings = [f'input.deltas="{deltas}"', f'output.directory="{out}"', *settings]
    config = parse_config(
        CONFIG, [*settings, *size([], tiny=["cuts.rest_frame=1150 1200", "input.min_pixels=10"])]
    )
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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path, metavar="WORK", help="a folder for the runs")
    parser.add_argument("data", type=Path, metavar="DATA")
    args = parser.parse_args()

    results, rows = {}, []
    for name, (content, *settings) in list(FOLDERS.items())[: size(None, tiny=3)]:
        result = results[name] = run(args.data.resolve() / name, args.work.resolve(), *settings)
        chi2 = "{:.0f} / {:.0f}".format(*cross_chi2(result))
        rows.append([f"``{name}``", content, result.n_pairs[0], result.n_pairs[1:].sum(), chi2])
    gradient, fisher = agreement(results["desi_table"], results["desi_image"])
    figures = {
        "null": f"{chdtrc(*cross_chi2(results['white_noise'])[::-1]):.2f}",
        "gradient": f"{gradient:.0e}",
        "fisher": f"{fisher:.0e}",
    }
    write_table("real_data_layouts", ["Folder", "Content", "Forests", "Pairs", "χ²/ν"], rows, figures=figures)


if __name__ == "__main__":
    main()
