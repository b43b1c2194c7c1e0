"""Raw spectra through picca and QSOnic, against the true continua on the same spectra.

LYAPX_WRITERS names the folder that .ci/install_writers has filled. A killed run resumes.
"""

import argparse
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from evidence import kept, size, write_table
from scipy.spatial.distance import cdist

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
from continuum_fits import TRUTH, Trial, amplitude_change, bias_change, px_of, without_chance

import lyapx
from lyapx.maths.mocks import DESI, InventedSurvey
from lyapx.maths.theory.hankel import cross_power
from lyapx.maths.units import LYMAN_ALPHA, SPEED_OF_LIGHT

FORESTS = size(24_000, tiny=250)
# QSOnic fits var_lss at the end, and so needs a small sample to be alike in depth and redshift.
ALIKE = "mock.z_quasar=2.5 2.7", "mock.noise=0.25", "mock.noise_spread=0.3", "bins.z=1.95 2.3 2.7"
KEYS = size((), tiny=(*ALIKE, "bins.theta=0 0.002 0.008", "bins.k_par=0 0.0005 0.002 0.005 0.011 0.014"))


# Ranges of k∥ in s/km. The second starts at the node 0.001.
LOW_K, HIGH_K = (1e-4, 0.00099), (0.00099, 0.0155)


def p1d(spectrum, **ranges):
    return spectrum.select(theta=0).select(**ranges)


# Each column's name in the figures, its heading, and its bands.
COLUMNS = (
    ("px", "Px", lambda px: px.without_p1d()),
    ("px_high", "Px, high k∥", lambda px: px.without_p1d().select(k_par=HIGH_K)),
    ("cross", "Quasar × forest", lambda px: px.tracers),
    ("low", "P1D, low k∥", partial(p1d, k_par=LOW_K)),
    ("high", "P1D, high k∥", partial(p1d, k_par=HIGH_K)),
)


def percent(spectrum, reference):
    change, error = amplitude_change(spectrum, reference)
    return f"{100 * change:+.2f} ± {100 * error:.2f}"


def compare(pairs):
    """Rows and figures, for pairs of (a name in the figures, a label, a spectrum, its reference)."""
    rows, figures = [], {}
    for name, label, spectrum, reference in pairs:
        cells = {key: percent(bands(spectrum), bands(reference)) for key, _, bands in COLUMNS}
        b = "{:+.2f} ± {:.2f}".format(*bias_change(spectrum, reference))
        rows.append([label, *cells.values(), b])
        figures |= {f"{name}_{key}": f"({cell})%" for key, cell in cells.items()} | {f"{name}_b": f"({b})σ"}
    return rows, figures


def write_bias(pairs, true):
    """The change of b in per cent, which is comparable between surveys as that in σ is not."""
    cuts = {
        "all": ("All pairs", {"theta": (0, 1)}),
        "wide": ("θ > 8′", {"theta": (size(0.00239, tiny=0.00199), 1)}),
        "no_lowest": ("k∥ from 0.0005", {"k_par": (0.00049, 1)}),
    }
    columns, figures = [], {}
    for key, (_, cut) in cuts.items():
        fit = lyapx.fit(true.without_p1d().select(**cut), ("bias", "beta"), spectra="forest")
        sigma = 100 * fit.errors[0] / fit.values[0]
        cells = {"error": f"{abs(sigma):.2f}"}
        for name, _, *pair in pairs:
            change, error = bias_change(*(px.select(**cut) for px in pair))
            cells[name] = f"{change * sigma:+.2f} ± {error * abs(sigma):.2f}"
        columns.append(cells.values())
        figures |= {f"{name}_{key}": f"({cell})%" for name, cell in cells.items()}
        figures[f"error_{key}"] = f"{abs(sigma):.1f}%"
    labels = ["The error of b", *(label for _, label, *_ in pairs)]
    header = ["Change of b", *(heading for heading, _ in cuts.values())]
    write_table("continuum_bias", header, zip(labels, *columns, strict=True), figures=figures)


def write_tables(variants, picca, qsonic):
    headings = [*(heading for _, heading, _ in COLUMNS), "b, σ"]
    plain = {name: px_of(each, zero_sum=False) for name, each in variants.items()}
    allowed = {name: px_of(variants[name]) for name in ("true", "stack", "picca's shift")}
    true, from_picca, from_qsonic = plain["true"], px_of(picca), px_of(qsonic)

    pairs = [
        ("picca", "picca", from_picca, true),
        ("ignored", "picca, zero sum ignored", px_of(picca, zero_sum=False), true),
        ("qsonic", "QSOnic", from_qsonic, true),
        ("picca_mean", "picca, without chance", px_of(without_chance(picca, variants)), true),
        ("qsonic_mean", "QSOnic, without chance", px_of(without_chance(qsonic, variants)), true),
    ]
    rows, figures = compare(pairs)
    runs = {"true": variants["true"], "picca": picca, "qsonic": qsonic}
    figures |= {f"{name}_forests": int(run.n_pairs[0]) for name, run in runs.items()}
    write_table("continuum_writers", ["Deltas", *headings], rows, figures=figures)

    products = {
        "picca": ("picca's product", from_picca, allowed["picca's shift"]),
        "qsonic": ("QSOnic's product", from_qsonic, plain["qsonic's shift"]),
    }
    own_products = [(f"product_{name}", *product) for name, product in products.items()]
    write_bias([pair for pair in pairs if pair[0] != "ignored"] + own_products, true)

    redshifts, rows = picca.bands.z, []
    for label, *pair in [("picca", from_picca, true), ("QSOnic", from_qsonic, true), *products.values()]:
        rows.append([label, *(percent(*(p1d(px, z=z, k_par=HIGH_K) for px in pair)) for z in redshifts)])
    figures = {"bluest": f"({rows[-1][1]})%"}
    write_table("continuum_redshifts", ["P1D", *(f"z = {z:g}" for z in redshifts)], rows, figures=figures)

    angles = {"θ < 4′": (0, 0.0012), "4′ to 16′": (0.0012, 0.0048), "16′ to 66′": (0.0048, 0.02)}
    angles = size(angles, tiny={"All θ": (0, 0.02)})
    rows = [
        [label, *(percent(*(px.tracers.select(theta=theta) for px in pair)) for theta in angles.values())]
        for label, *pair in products.values()
    ]
    figures = {"closest": f"({rows[-1][1]})%"}
    write_table("continuum_angles", ["Quasar × forest", *angles], rows, figures=figures)

    rows, figures = compare(
        [
            ("stack", "The zero sum", plain["stack"], true),
            ("rest", "The same, allowed for", allowed["stack"], allowed["true"]),
            ("mean", "picca's mean continuum", plain["mean continuum"], true),
            (
                "shift_picca",
                "All of picca's shift, zero sum allowed for",
                allowed["picca's shift"],
                allowed["true"],
            ),
            ("shift_qsonic", "All of QSOnic's shift", plain["qsonic's shift"], true),
            *own_products,
        ]
    )
    write_table("continuum_parts", ["Part of the error", *headings], rows, figures=figures)


def expected_loss(forests, density, *, z=2.2, k_par=0.001, theta_max=0.0192):
    """The mean fraction of Px that a zero sum takes from one mode, and the part that is not allowed for.

    With the stack s = Σ w δ, a pair loses ⟨δ_I s⟩ + ⟨δ_J s⟩ − ⟨s²⟩. The allowance is its mean over all pairs,
    and the share of the pair's own Px that is in the stack.
    """
    survey = InventedSurvey(replace(DESI, forests=forests, density=density, z_quasar=(2.15, 3)), seed=1)
    wavelength, blanks = LYMAN_ALPHA * (1 + z), survey.load(np.arange(forests))
    noise = np.array([np.interp(wavelength, f.wavelength, f.noise, np.inf, np.inf) for f in blanks])
    vectors, noise = survey.sight_lines.vectors[np.isfinite(noise)], noise[np.isfinite(noise)]

    theta, grid = cdist(vectors, vectors), np.r_[0, np.geomspace(1e-5, 0.5, 300)]
    px = np.interp(theta, grid, cross_power(TRUTH, z, grid, np.array([k_par]))[:, 0])
    covariance = px + np.diag(noise * SPEED_OF_LIGHT * DESI.pixel / wavelength)
    in_stack = 1 / (noise + 0.1) / np.sum(1 / (noise + 0.1))
    with_stack = covariance @ in_stack
    loss = with_stack[:, None] + with_stack - in_stack @ with_stack

    weight = (theta > 0) / np.outer(np.diag(covariance), np.diag(covariance))
    own_share = np.sum(np.diag(covariance) ** -2) / np.sum(1 / np.diag(covariance)) ** 2
    allowance = np.average(loss, weights=weight) + 2 * own_share * (px - np.average(px, weights=weight))
    template = weight * px * (theta < theta_max)
    template /= np.sum(template * px)
    return np.sum(template * loss), np.sum(template * (loss - allowance))


def write_expected_losses():
    rows = [
        [forests, density, *(f"{-100 * part:.2f}" for part in expected_loss(forests, density))]
        for forests, density in size([(600, 200), (2400, 200), (2400, 60), (6000, 60)], tiny=[(150, 200)])
    ]
    write_table("continuum_zero_sum", ["Forests", "Per deg²", "Change of Px", "After the allowance"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path, help="a scratch folder")
    work = parser.parse_args().work.resolve()
    trial = Trial(work, keys=(f"mock.forests={FORESTS}", *KEYS), iterations=size(5, tiny=3), patience=None)
    kept(work / "mock.pkl", trial.make_mock)
    kept(work / "picca_deltas.pkl", trial.run_picca)
    kept(work / "qsonic_deltas.pkl", trial.run_qsonic)
    write_tables(
        variants=kept(work / "variants.pkl", trial.measure_variants),
        picca=kept(work / "picca.pkl", lambda: trial.measure("picca")),
        qsonic=kept(work / "qsonic.pkl", lambda: trial.measure("qsonic")),
    )
    write_expected_losses()


if __name__ == "__main__":
    main()
