"""Is the likelihood unbiased at the precision of DESI DR2, with all of DESI's contaminants in the truth?

The estimator's expected gradient for the truth of desi_truth.py is scaled to 820,000 forests at 60 per deg²,
and fitted with model.preset = desi. The errors are Fisher errors, the smallest and so the strictest.
"""

import argparse
import logging
from dataclasses import replace
from pathlib import Path

import desi_truth
import numpy as np
from desi_truth import ALPHA_PAR, ALPHA_PERP, Truth
from expected_gradient import Field, SharedNoise, expected_p1d, expected_pairs, with_gradient

import lyapx
from lyapx.files.config import load_config, parse_config
from lyapx.files.hdf5 import Header, create, open_file
from lyapx.files.models import load_theory
from lyapx.files.px import load, store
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

BAO_CONFIG = Path(__file__).parents[2] / "configs" / "paper_bao.ini"
# The default bins are the paper's.
PAPER_CONFIG = "[input]\ndeltas = .\n[output]\ndirectory = .\n[model]\npreset = desi\n[fit]\nk_max = 0.005\n"
FORESTS, DENSITY = 820_000, 60 * np.degrees(1) ** 2  # per rad²
ROWS_AT_ONCE = 8
TRUTHS = {"peak": Truth(), "stretched": Truth(stretched=True), "one field": Truth(one_field=True)}
TRUE_VALUES = {
    "bias": desi_truth.BIAS,
    "beta": desi_truth.BETA,
    "alpha_par": ALPHA_PAR,
    "alpha_perp": ALPHA_PERP,
    "phi_smooth": ALPHA_PERP / ALPHA_PAR,
}
# What is free besides the preset's parameters and uv_bias, and the number of broadband powers.
ANALYSES = {
    "BAO": (("alpha_par", "alpha_perp"), 3),
    "BAO, no broadband": (("alpha_par", "alpha_perp"), 0),
    "full shape": (("alpha_par", "alpha_perp", "alpha_smooth", "phi_smooth"), 0),
}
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


def cached(path, compute):
    """The measurement in a file, which is computed if it is not there."""
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        measurement = compute()
        with create(path, "expectation", Header()) as file:
            store(file, measurement)
    with open_file(path, "expectation") as file:
        return load(file)


def sky_of(args, bands, edges):
    return SharedNoise(desi_truth.sky_power, desi_truth.petal_shares(args.petal, edges), bands)


def measured(args, name, bands, edges, truth):
    """The expected θ bins for one of TRUTHS, with the sky residual."""

    def of(source):
        return expected_survey([source], representative(args.paired), bands, edges)

    sky = cached(args.cache / f"{name} sky.h5", lambda: of(sky_of(args, bands, edges)))
    field = cached(args.cache / f"{name} {truth}.h5", lambda: of(Field(TRUTHS[truth].parts(), bands, edges)))
    return with_gradient(field, field.realisations[0] + sky.realisations[0])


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
    config = config or load_config(BAO_CONFIG, ["model.preset=desi"])
    return fitted_bands(config, lyapx.Spectrum.of(SpectrumSource(measurement, load_theory(config), "fisher")))


def offsets(spectrum, analysis, *, without=()):
    """The offset from the truth in σ, and σ, by parameter; and χ². `without` names keys that are set to 0."""
    scales, broadband = ANALYSES[analysis]
    model = spectrum.source.model
    # The parameters that only shape a term go with it.
    dropped = (*without, "hcd_beta", "hcd_length") if "hcd_bias" in without else without
    usual = model.usual_parameters(p1d=has_p1d(spectrum))
    names = [name for name in dict.fromkeys([*usual, "uv_bias", *scales]) if name not in dropped]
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
    return "  ".join(f"{np.nanmax(each[rows]):.2f}" for each in (inner, last, zero))


def print_fit(label, spectrum, analysis):
    pulls, chi2 = offsets(spectrum, analysis)
    cells = (f"{name} {pull:+.3f} ({error:.4f})" for name, (pull, error) in pulls.items())
    print(f"  {label:36}", *cells, f"χ² {chi2:.1f}", flush=True)


def report_fits(args):
    """The offset from the truth in σ (and σ), on the bins for the BAO."""
    bins = load_config(BAO_CONFIG).bins
    for truth, analyses in (
        ("peak", ("BAO", "BAO, no broadband")),
        ("stretched", ("full shape", "BAO")),
        ("one field", ("BAO", "BAO, no broadband")),
    ):
        spectrum = spectrum_of(measured(args, "bao", bins.bands, bins.theta, truth))
        for analysis in analyses:
            print_fit(f"{truth}: {analysis}", spectrum, analysis)


def report_terms(args):
    """The offset when a term is left out, in units of the σ of the fit that has all terms."""
    bins = load_config(BAO_CONFIG).bins
    for truth, analysis in (("peak", "BAO"), ("stretched", "full shape")):
        spectrum = spectrum_of(measured(args, "bao", bins.bands, bins.theta, truth))
        complete, _ = offsets(spectrum, analysis)
        print(f"{analysis}:", *complete, "χ²")
        for term, keys in LEFT_OUT.items():
            pulls, chi2 = offsets(spectrum, analysis, without=keys)
            cells = (f"{pull * error / complete[name][1]:+6.2f}" for name, (pull, error) in pulls.items())
            print(f"  {term:24}", *cells, f"{chi2:6.0f}", flush=True)


def report_paper(args):
    """On the paper's bins: the worst band in σ (inner, last, k∥ = 0), and fits to other kinds of band."""
    bands = Bands(PAPER_Z, PAPER_K_PAR)
    survey = measured(args, "paper", bands, PAPER_THETA, "peak")

    def of_p1d():
        field = Field(TRUTHS["peak"].parts(), bands, PAPER_THETA[:1])
        return expected_row_of_p1d(
            field, sky_of(args, bands, PAPER_THETA), representative(args.single), bands
        )

    p1d = cached(args.cache / "paper p1d.h5", of_p1d)
    model, own = true_model(bands), Predictor(survey)
    sky = own(model) - own(model.updated(sky_amplitude=0.0))
    nodes = model(bands.z[:, None], k_perp_grid()[:, None, None], bands.k_par)
    for label, predicted in {
        "the data's window": own(model),
        "the window of other forests": Predictor(replace(survey, window=p1d.window))(model),
        "a uniform window": Predictor(replace(survey, window=uniform_window(bands)))(model),
        "sampling at the nodes": np.tensordot(own.hankel, nodes, axes=1).reshape(sky.shape) + sky,
    }.items():
        print(f"  Px, {label:32}{worst(survey, predicted, PAIR_ROWS)}")
    print(f"  {'P1D':36}{worst(p1d, Predictor(p1d)(model), P1D_ROW)}")

    whole = with_p1d(survey, p1d)
    for settings in ("space=px", "space=p3d", "space=polar", "space=px use_p1d=yes"):
        config = parse_config(PAPER_CONFIG + settings.replace(" ", "\n"))
        print_fit(settings, spectrum_of(whole, config), "BAO, no broadband")


def main():
    reports = {"fits": report_fits, "terms": report_terms, "paper": report_paper}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=reports)
    parser.add_argument("cache", type=Path, help="a folder for the expected gradients, which are reused")
    parser.add_argument("petal", type=Path, help="the positions of a DESI petal's fibres, as in Vega")
    parser.add_argument("--paired", type=int, default=15, help="forests that are paired in every θ bin")
    parser.add_argument("--single", type=int, default=120, help="forests for P1D")
    args = parser.parse_args()
    # Every fit would warn that its χ² is too low.
    logging.getLogger("lyapx").setLevel(logging.ERROR)
    print(reports[args.table].__doc__)
    reports[args.table](args)


if __name__ == "__main__":
    main()
