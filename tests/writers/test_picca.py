"""What picca makes of synthetic spectra gives their true noise and P1D."""

import configparser
import shutil

import delta_files as df
import fitsio
import numpy as np
import pytest
from desi_spectra import ETA, LAMBDA_MAX, TILES
from scipy.interpolate import CubicSpline
from white_forests import SIGMA, compare_p1d, measure_p1d

from lyapx.errors import LyapxError
from lyapx.files.deltas.labels import FIRST_PETAL

pytestmark = pytest.mark.slow

RESOLUTION = f"input.resolution={SIGMA}"
# One process for all runs, since picca takes longer to compile than to run.
EXTRACT = """
import sys
from picca.delta_extraction.survey import Survey
for ini in sys.argv[1:]:
    survey = Survey()
    survey.load_config(ini)
    for step in ("read_corrections read_masks read_data apply_corrections apply_masks filter_forests "
                 "compute_expected_flux extract_deltas save_deltas").split():
        getattr(survey, step)()
"""

P1D, TABLES, IMAGES = {"analysis type": "PK 1D"}, {}, {"save format": "ImageHDU"}
EXPOSURES = {"type": "DesiHealpix", "in_nside": 16, "use non-coadded spectra": True}
FITTED = {"type": "Dr16ExpectedFlux", "num iterations": 2, "min num qso in fit": 3, "num bins variance": 8}
KNOWN_ETA = FITTED | {"type": "Dr16FixedEtaFudgeExpectedFlux", "eta value": ETA, "fudge value": 0}
PRODUCTION = KNOWN_ETA | {"var lss mod": 7.5}
TRUE = {"type": "TrueContinuum"}
# For each run, its options in the sections [data] and [expected flux].
RUNS = {
    "picca": {
        "p1d": (P1D, KNOWN_ETA),
        **{f"p1d_{step}": (P1D | {"delta lambda": step}, KNOWN_ETA) for step in (1.6, 2.0, 2.4)},
        "exposures": (P1D | EXPOSURES, KNOWN_ETA),
        "tables": (TABLES, PRODUCTION),
        "images": (IMAGES, PRODUCTION),
        "no_stack": (TABLES, KNOWN_ETA | {"force stack delta to zero": False}),
        "true": (TABLES, TRUE),
        "true_stack": (TABLES, TRUE | {"force stack delta to zero": True}),
        "true_stack_images": (IMAGES, TRUE | {"force stack delta to zero": True}),
        "fitted_tables": (TABLES, FITTED),
        "fitted_images": (IMAGES, FITTED),
    },
    "old_picca": {
        "old_tables": (TABLES, KNOWN_ETA),
        "old_images": (IMAGES, PRODUCTION),
        "old_p1d_2.4": (P1D | {"delta lambda": 2.4}, KNOWN_ETA),
    },
}


def write_ini(path, spectra, data, expected_flux):
    common = {
        "type": "DesisimMocks",
        "catalogue": spectra / "catalogue.fits",
        "input directory": spectra / ("exposures" if "use non-coadded spectra" in data else "mock"),
        "wave solution": "lin",
        "lambda max": LAMBDA_MAX,
        "save format": "BinTableHDU",
    }
    if expected_flux["type"] == "TrueContinuum":
        files = {"input directory": spectra / "mock", "raw statistics file": spectra / "statistics.fits"}
        expected_flux = expected_flux | files
    parser = configparser.ConfigParser()
    parser["general"] = {"out dir": path.with_suffix(""), "overwrite": True, "num processors": 1}
    parser["data"], parser["expected flux"] = common | data, expected_flux
    parser["corrections"], parser["masks"] = {"num corrections": 0}, {"num masks": 0}
    with path.open("w") as file:
        parser.write(file)
    return path


@pytest.fixture(scope="module")
def runs(run_writer, spectra, tmp_path_factory):
    folder = tmp_path_factory.mktemp("picca")
    for writer, options in RUNS.items():
        inis = [
            write_ini(folder / f"{name}.ini", spectra[0], *sections) for name, sections in options.items()
        ]
        run_writer(writer, "python", "-c", EXTRACT, *inis)
    return folder


def noise_error(forests, quasars, eta=ETA):
    """The largest relative error of the noise, away from the ends, where rebinned pixels are not full."""
    assert len(forests) == len(quasars.flux)
    ratios = [forest.noise[forest.usable] / quasars.true_noise(forest) * ETA / eta for forest in forests]
    return max(np.abs(ratio[1:-1] - 1).max() for ratio in ratios)


@pytest.mark.parametrize(
    "name", ["p1d", "exposures", "tables", "images", "no_stack", "old_tables", "old_images"]
)
def test_the_noise_is_the_true_one(runs, spectra, tmp_path, caplog, name):
    forests = df.read(tmp_path, RESOLUTION, deltas=runs / name)[1]
    assert noise_error(forests, spectra[1]) < 1e-4
    assert "WARNING" not in caplog.text


@pytest.mark.parametrize("name", ["p1d_1.6", "p1d_2.0", "p1d_2.4", "old_p1d_2.4"])
def test_each_rebinned_pixel_holds_the_native_pixels_that_lyapx_gives_it(runs, spectra, tmp_path, name):
    """Its noise is theirs. At 1.6 Å every other one lies on an edge, and at 2 Å their number alternates."""
    assert noise_error(df.read(tmp_path, deltas=runs / name)[1], spectra[1]) < 1e-4


@pytest.mark.parametrize(
    ("name", "tolerance"), [("true", 1e-4), ("true_stack", 1e-4), ("true_stack_images", 1e-3)]
)
def test_true_continua_have_the_pipelines_noise_and_nothing_to_marginalise(
    runs, spectra, tmp_path, name, tolerance
):
    """These runs fit no η, and record var_lss at only 20 of the wavelengths at which they used it."""
    forests = df.read(tmp_path, RESOLUTION, deltas=runs / name)[1]
    assert noise_error(forests, spectra[1], eta=1) < tolerance
    assert {forest.continuum_order for forest in forests} == {None}


@pytest.mark.parametrize(("name", "eta"), [("no_stack", ETA), ("tables", ETA), ("true", 1)])
def test_the_weights_tell_whether_the_stack_was_applied(runs, spectra, tmp_path, name, eta):
    shutil.copytree(runs / name, tmp_path / name, ignore=shutil.ignore_patterns("*.ini"))
    forests = df.read(tmp_path, RESOLUTION, "weights.continuum_order=1", deltas=name)[1]
    assert noise_error(forests, spectra[1], eta=eta) < 1e-4


@pytest.mark.parametrize("name", ["fitted_tables", "fitted_images"])
def test_the_noise_is_the_pipelines_times_the_fitted_eta(runs, spectra, tmp_path, name):
    fitted = fitsio.read(runs / name / "Log/delta_attributes.fits.gz", "VAR_FUNC")
    eta = CubicSpline(fitted["LOGLAM"], fitted["ETA"])
    assert np.ptp(fitted["ETA"]) > 0.01
    for forest in df.read(tmp_path, RESOLUTION, deltas=runs / name)[1]:
        expected = spectra[1].true_noise(forest) * eta(np.log10(forest.wavelength[forest.usable])) / ETA
        np.testing.assert_allclose(forest.noise[forest.usable], expected, rtol=1e-4)


def test_a_spline_is_wrong_for_the_old_weights(runs, spectra, tmp_path):
    keys = RESOLUTION, "input.variance_interpolation=spline"
    assert noise_error(df.read(tmp_path, *keys, deltas=runs / "old_images")[1], spectra[1]) > 0.5


def test_the_attributes_of_another_run_are_refused(runs, tmp_path):
    other = f"input.attributes={runs}/true/Log/delta_attributes.fits.gz"
    with pytest.raises(LyapxError, match="WEIGHT contradicts"):
        df.read(tmp_path, RESOLUTION, other, deltas=runs / "tables")


@pytest.mark.parametrize(
    ("name", "source"),
    [
        ("p1d_2.0", "auto"),
        ("p1d_2.4", "auto"),
        ("p1d_2.4", "pixel"),
        ("exposures", "auto"),
        ("old_images", "auto"),
    ],
)
def test_the_p1d_is_the_true_one(runs, assert_p1d, tmp_path, name, source):
    assert_p1d(measure_p1d(tmp_path, runs / name, RESOLUTION, f"input.resolution_source={source}"))


def test_rebinned_pixels_taken_for_native_ones_give_a_wrong_p1d(runs, tmp_path):
    assert compare_p1d(measure_p1d(tmp_path, runs / "p1d_2.4", "input.native_pixel=2.4"))[0] < 1e-10


def test_the_diff_of_three_exposures_has_the_noise_of_their_coadd(runs, tmp_path):
    """IVAR already holds the true η, so nothing is left to calibrate."""
    survey, _ = df.read(tmp_path, "input.noise_calibration=diff", deltas=runs / "exposures")
    record = survey.noise_record["calibration"]
    assert record["error"][0] < 0.01 and abs(record["factor"][0] - 1) < 3 * record["error"][0]


def test_tiles_and_their_placeholders(runs, tmp_path):
    exclude = "systematics.exclude_same_plate=yes"
    catalogue = df.read(tmp_path, exclude, deltas=runs / "exposures")[0].catalogue
    expected = FIRST_PETAL + 10 * np.array(TILES) + catalogue["id"][:, None] % 10
    np.testing.assert_array_equal(catalogue["plates"], expected)
    with pytest.raises(LyapxError, match="placeholder"):
        df.read(tmp_path, exclude, deltas=runs / "p1d")
