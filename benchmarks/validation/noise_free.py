"""Is the likelihood unbiased at the precision of DESI DR2, with all of DESI's contaminants in the truth?

The estimator's expected gradient for the truth of desi_truth.py is scaled to 820,000 forests at 60 per deg²,
and fitted with model.preset = desi. The errors are Fisher errors, the smallest and so the strictest.
"""

import argparse
import logging
from dataclasses import replace
from functools import partial
from pathlib import Path

import desi_truth
import numpy as np
from bao_bins import TINY_BINS, bao_config
from desi_truth import ALPHA_PAR, ALPHA_PERP, Truth
from evidence import kept, size, write_table
from expected_gradient import Field, SharedNoise, expected_p1d, expected_pairs, with_gradient

import lyapx
from lyapx.files.config import parse_config
from lyapx.files.models import load_theory
from lyapx.maths.bands import P1D_ROW, PAIR_ROWS, PAPER_K_PAR, PAPER_THETA, PAPER_Z, Bands
from lyapx.maths.estimator.accuracy import PRESETS
from lyapx.maths.estimator.basis import decompose
from lyapx.maths.fitting.fit import has_p1d
from lyapx.maths.inference.prediction import Predictor
from lyapx.maths.inference.px_likelihood import last_bands
from lyapx.maths.inference.source import SpectrumSource
from lyapx.maths.mocks import DESI, InventedSurvey
from lyapx.maths.theory.hankel import k_perp_grid
from lyapx.maths.window import uniform_window
from lyapx.tasks.fit import fitted_bands

# The default bins are the paper's.
PAPER_CONFIG = "[input]\ndeltas = .\n[output]\ndirectory = .\n[model]\npreset = desi\n[fit]\nk_max = 0.005\n"
PAPER_FITS = {
    "Px": "space=px",
    "Px and P1D": "space=px\nuse_p1d=yes",
    "P3D": "space=p3d",
    "P3D′": "space=polar",
}
FORESTS, DENSITY = 820_000, 60 * np.degrees(1) ** 2  # per rad²
ROWS_AT_ONCE = 8
# The fewest bins that still measure the BAO.
SMALL_BANDS = Bands(np.array([2.1, 2.5]), np.r_[np.linspace(0, 0.0024, 13), 0.003, 0.004, 0.005])
SMALL_EDGES = np.r_[0, 0.002, 0.004, 0.008, 0.012, 0.016, np.linspace(0.02, 0.035, 7), 0.04]
TRUTHS = {"peak": Truth(), "stretched": Truth(stretched=True), "one field": Truth(one_field=True)}
TRUE_VALUES = {
    "bias": desi_truth.BIAS,
    "beta": desi_truth.BETA,
    "alpha_par": ALPHA_PAR,
    "alpha_perp": ALPHA_PERP,
    "phi_smooth": ALPHA_PERP / ALPHA_PAR,
}
# What is free besides the preset's parameters, and the number of broadband powers.
ANALYSES = {
    "BAO": (("alpha_par", "alpha_perp"), 3),
    "BAO, no broadband": (("alpha_par", "alpha_perp"), 0),
    "full shape": (("alpha_par", "alpha_perp", "alpha_smooth", "phi_smooth"), 0),
}
SYMBOLS = {"bias": "b", "beta": "β", "alpha_par": "α∥", "alpha_perp": "α⊥", "phi_smooth": "φ"}
LEFT_OUT = {
    "Si III": ("si3_bias",),
    "Si II 1190 and 1193": ("si2_1190_bias", "si2_1193_bias"),
    "Si II 1260": ("si2_1260_bias",),
    "C IV": ("c4_bias",),
    "HCDs": ("hcd_bias",),
    "sky residual": ("sky_amplitude",),
    "ionising background": ("uv_bias",),
    "BAO damping": ("sigma_par", "sigma_perp"),
}


def representative(count):
    """DESI-like forests that sample quasar redshift and noise evenly, and reach the highest redshift."""
    pool = InventedSurvey(replace(DESI, forests=50 * count), 1).load(np.arange(50 * count))
    pool.sort(key=lambda forest: forest.z_quasar)
    groups = [sorted(pool[i : i + 50], key=lambda f: np.median(f.noise)) for i in range(0, len(pool), 50)]
    return [group[int(50 * ((0.618034 * i + 0.5) % 1))] for i, group in enumerate(groups)] + pool[-1:]


def expected_survey(sources, forests, bands, edges):
    """The θ bins of DR2, with no P1D. Its realisations are the expected gradients of the sources."""
    basis, n_rows = decompose(bands, PRESETS["default"]), len(edges)
    n_pairs = np.r_[0, FORESTS * DENSITY * np.pi * np.diff(edges**2) / 2]
    gradients = np.zeros((len(sources), n_rows, bands.size))
    fisher = np.zeros((n_rows, bands.size, bands.size))
    for first in range(1, n_rows, ROWS_AT_ONCE):
        rows = np.arange(first, min(first + ROWS_AT_ONCE, n_rows))
        pairs = expected_pairs(sources, forests, bands, edges, rows, basis=basis)
        scale = n_pairs[rows] / pairs.n_pairs[rows]
        gradients[:, rows] = scale[:, None] * pairs.realisations[:, rows]
        fisher[rows] = scale[:, None, None] * pairs.fisher[rows]
    return replace(pairs, realisations=gradients, fisher=fisher, n_pairs=n_pairs)


def expected_row_of_p1d(field, sky, forests, bands):
    """The P1D of DR2."""
    p1d = expected_p1d(lambda forest: field.own(forest) + sky.own(forest), forests, bands)
    scale = FORESTS / p1d.n_pairs[P1D_ROW]
    return replace(with_gradient(p1d, scale * p1d.gradient), fisher=scale * p1d.fisher)


def measured(args, bands, edges, truths, *, p1d=False):
    """For each of some TRUTHS the expected θ bins, with the sky residual; and then the P1D of the first."""
    sky = SharedNoise(desi_truth.sky_power, desi_truth.petal_shares(args.petal, edges), bands)
    fields = [Field(TRUTHS[truth].parts(), bands, edges) for truth in truths]
    survey = expected_survey([sky, *fields], representative(args.paired), bands, edges)
    results = [with_gradient(survey, survey.realisations[0] + own) for own in survey.realisations[1:]]
    if p1d:
        results.append(expected_row_of_p1d(fields[0], sky, representative(args.single), bands))
    return results


def with_p1d(survey, p1d):
    """The θ bins of one measurement, with the P1D of another and the noise of its forests."""

    def joined(of_p1d, of_pairs):
        return np.concatenate([of_p1d, of_pairs[PAIR_ROWS]])

    return replace(
        with_gradient(survey, joined(p1d.gradient, survey.gradient)),
        fisher=joined(p1d.fisher, survey.fisher),
        n_pairs=joined([FORESTS], survey.n_pairs),
        spectrograph_sums=p1d.spectrograph_sums,
    )


def spectrum_of(measurement, config=None):
    """What lyapx-fit would fit with a config: by default that for the BAO, with model.preset = desi."""
    config = config or bao_config("model.preset=desi")
    return fitted_bands(config, lyapx.Spectrum.of(SpectrumSource(measurement, load_theory(config), "fisher")))


def offsets(spectrum, analysis, *, without=()):
    """The offset from the truth in σ, and σ, by parameter; and χ². `without` names keys that are set to 0."""
    scales, broadband = ANALYSES[analysis]
    model = spectrum.source.model
    # The parameters that only shape a term go with it.
    dropped = (*without, "hcd_beta", "hcd_length") if "hcd_bias" in without else without
    usual = size(model.usual_parameters(p1d=has_p1d(spectrum)), tiny=("bias", "beta"))
    names = [name for name in dict.fromkeys([*usual, *scales]) if name not in dropped]
    result = lyapx.fit(
        spectrum, names, model=model.updated(**dict.fromkeys(without, 0.0)), broadband=broadband
    )
    found = dict(zip(result.names, zip(result.values, result.errors, strict=True), strict=True))
    pulls = {
        name: ((found[name][0] - truth) / found[name][1], found[name][1])
        for name, truth in TRUE_VALUES.items()
        if name in found
    }
    return pulls, result.chi2


def true_model(bands):
    """The package's model with the numbers of the truth whose peak is moved."""
    keys = {1206.5: "si3", 1190.4158: "si2_1190", 1193.2897: "si2_1193", 1260.4221: "si2_1260"}
    return lyapx.flux_model(
        preset="desi",
        bias=desi_truth.BIAS,
        beta=desi_truth.BETA,
        alpha_par=ALPHA_PAR,
        alpha_perp=ALPHA_PERP,
        hcd_bias=desi_truth.HCD_BIAS,
        hcd_length=desi_truth.HCD_LENGTH,
        uv_bias=desi_truth.UV_BIAS,
        c4_bias=desi_truth.CARBON_BIAS,
        sky_amplitude=desi_truth.sky_power(bands.z).tolist(),
        **{f"{keys[wavelength]}_bias": bias for wavelength, bias in desi_truth.SILICON.items()},
    )


def worst(measurement, predicted, rows):
    """The largest |pull| in some rows: of their inner k∥ bands, of the last one, and of that at k∥ = 0."""
    pulls = np.abs(measurement.power - predicted.reshape(-1, *measurement.bands.shape)) / measurement.error
    is_last = last_bands(measurement)
    inner, last, zero = np.where(is_last, 0, pulls)[..., 1:], np.where(is_last, pulls, 0), pulls[..., 0]
    return [np.nanmax(each[rows]) for each in (inner, last, zero)]


def write_fits(name, first_column, fits):
    """A table of the offsets in σ (and σ), from the `offsets` of each labelled fit."""
    rows = [
        [label, *(f"{pull:+.2f} ({error:.2g})" for pull, error in pulls.values())]
        for label, (pulls, _) in fits.items()
    ]
    largest = max(abs(pull) for pulls, _ in fits.values() for pull, _ in pulls.values())
    write_table(name, [first_column, *SYMBOLS.values()], rows, figures={"worst": f"{largest:.2f}σ"})


def term_rows(spectrum, analysis):
    """The offset when a term is left out, in units of the σ of the fit that has all terms."""
    complete, chi2 = offsets(spectrum, analysis)

    def row(label, shifts, chi2):
        return [label, analysis, f"{chi2:.0f}", *(f"{shift:+.2f}" for shift in shifts)]

    rows = [row("Nothing", [pull for pull, _ in complete.values()], chi2)]
    for term in size(LEFT_OUT, tiny=["HCDs"]):
        pulls, chi2 = offsets(spectrum, analysis, without=LEFT_OUT[term])
        shifts = [pull * error / complete[name][1] for name, (pull, error) in pulls.items()]
        rows.append(row(term[0].upper() + term[1:], shifts, chi2))
    return rows


def write_bands(survey, p1d, counts):
    """The worst band in σ, for several ways of projecting the theory."""
    bands = survey.bands
    model, own = true_model(bands), Predictor(survey)
    sky = own(model) - own(model.updated(sky_amplitude=0.0))
    nodes = model(bands.z[:, None], k_perp_grid()[:, None, None], bands.k_par)
    at_nodes = np.tensordot(own.hankel, nodes, axes=1).reshape(sky.shape) + sky

    def through(window):
        return Predictor(replace(survey, window=window))(model)

    predictions = {
        "**The data's window** (what lyapx does)": own(model),
        "The window of the forests of P1D": through(p1d.window),
        "A uniform window (the paper's pseudo-inverse)": through(uniform_window(bands)),
        "No window: sampled at the z and k∥ nodes": at_nodes,
    }
    found = {label: worst(survey, predicted, PAIR_ROWS) for label, predicted in predictions.items()}
    found["P1D, with the data's window"] = worst(p1d, Predictor(p1d)(model), P1D_ROW)
    of_px, *_, of_p1d = found.values()
    write_table(
        "noise_free_bands",
        ["Theory projected with", "Inner bands", "Last k∥ band", "k∥ = 0"],
        [[label, *(f"{pull:.2f}" for pull in pulls)] for label, pulls in found.items()],
        figures={"px": f"{max(of_px):.2f}σ", "p1d": f"{max(of_p1d):.2f}σ"} | counts,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path, help="a folder for the expected gradients, which are reused")
    parser.add_argument("petal", type=Path, help="the positions of a DESI petal's fibres, as in Vega")
    parser.add_argument("--paired", type=int, default=size(15, tiny=2), help="forests paired in every θ bin")
    parser.add_argument("--single", type=int, default=size(120, tiny=3), help="forests for P1D")
    args = parser.parse_args()
    # Every fit would warn that its χ² is too low.
    logging.getLogger("lyapx").setLevel(logging.ERROR)

    def stored(name, *arguments, **options):
        path = args.work / f"{name}-{args.paired}-{args.single}.pickle"
        return kept(path, partial(measured, args, *arguments, **options))

    bins = bao_config().bins
    bao = dict(zip(TRUTHS, map(spectrum_of, stored("bao", bins.bands, bins.theta, TRUTHS)), strict=True))
    rows = term_rows(bao["peak"], "BAO") + term_rows(bao["stretched"], "full shape")
    write_table("noise_free_terms", ["Left out", "Fit", "χ²", *SYMBOLS.values()], rows)

    few_nodes = spectrum_of(stored("small", SMALL_BANDS, SMALL_EDGES, ["stretched"])[0])
    beyond = {
        "All of ξ is stretched; BAO fit": offsets(bao["stretched"], "BAO"),
        "The metals trace the forest's own field; BAO fit": offsets(bao["one field"], "BAO"),
        "The same, without broadband terms": offsets(bao["one field"], "BAO, no broadband"),
        "Two z nodes, 2.1 and 2.5; full-shape fit": offsets(few_nodes, "full shape"),
    }
    write_fits("noise_free_beyond", "Case", beyond)

    bands, edges = size((Bands(PAPER_Z, PAPER_K_PAR), PAPER_THETA), tiny=(bins.bands, bins.theta))
    survey, p1d = stored("paper", bands, edges, ["peak"], p1d=True)
    write_bands(survey, p1d, {"paired": args.paired + 1, "single": args.single + 1})

    fits = {
        "BAO, with broadband terms": offsets(bao["peak"], "BAO"),
        "BAO, without": offsets(bao["peak"], "BAO, no broadband"),
        "Full shape, all of ξ stretched": offsets(bao["stretched"], "full shape"),
    }
    for label, settings in PAPER_FITS.items():
        spectrum = spectrum_of(
            with_p1d(survey, p1d), parse_config(PAPER_CONFIG + settings, overrides=size([], tiny=TINY_BINS))
        )
        fits[f"The paper's bins: {label}"] = offsets(spectrum, "BAO, no broadband")
    write_fits("noise_free_fits", "Fit", fits)


if __name__ == "__main__":
    main()
