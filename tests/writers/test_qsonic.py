"""What QSOnic makes of synthetic spectra gives their true noise and P1D."""

import json

import delta_files as df
import fitsio
import numpy as np
import pytest
from desi_spectra import ETA, LAMBDA_MAX
from scipy.interpolate import CubicSpline
from white_forests import compare_p1d, measure_p1d

pytestmark = pytest.mark.slow

# One process for all runs, since QSOnic takes longer to compile than to run. Each adds a column's name.
FIT = """
import json, sys
from qsonic.scripts.qsonic_fit import main
from qsonic.spectrum import Spectrum
columns = list(Spectrum._fits_colnames)
for arguments in json.loads(sys.argv[1]):
    sys.argv[1:], Spectrum._fits_colnames = arguments, list(columns)
    main()
"""
CALIBRATE = "--eta-calib-ivar"
RUNS = {
    "plain": [],
    "calibrated": [CALIBRATE],
    "one_iteration": [CALIBRATE, "--num-iterations", 1],
    "reweighted": [CALIBRATE, "--eta-varlss", 7.5, "--normalize-stacked-flux"],
    "coadded_last": ["--coadd-arms", "after"],
    "calibrated_and_coadded_last": [CALIBRATE, "--coadd-arms", "after"],
    "fiducial": [CALIBRATE, "--fiducial-varlss", "{}/statistics.fits"],
}


@pytest.fixture(scope="module")
def runs(run_writer, spectra, tmp_path_factory):
    folder, source = tmp_path_factory.mktemp("qsonic"), spectra[0]
    common = ["-i", source / "mock", "--catalog", source / "catalogue.fits", "--mock-analysis"]
    common += ["--forest-w1", 1040, "--forest-w2", 1200]
    common += ["--wave2", LAMBDA_MAX, "--var-fit-eta", "--num-iterations", 2]
    lines = [[*common, *options, "-o", folder / name] for name, options in RUNS.items()]
    words = [[str(word).replace("{}", str(source)) for word in line] for line in lines]
    run_writer("qsonic", "python", "-c", FIT, json.dumps(words))
    return folder


@pytest.mark.parametrize("name", RUNS)
def test_the_noise_holds_eta_once(runs, spectra, tmp_path, name):
    forests = df.read(tmp_path, deltas=runs / name)[1]
    fitted = fitsio.read(
        runs / name / "attributes.fits", "VAR_FUNC-fit" if name == "fiducial" else "VAR_FUNC"
    )
    assert len(forests) == len(spectra[1].flux) and fitted["ETA"].min() > 1.1
    eta = CubicSpline(fitted["LAMBDA"], fitted["ETA"])
    for forest in forests:
        expected = spectra[1].true_noise(forest) * eta(forest.wavelength[forest.usable]) / ETA
        np.testing.assert_allclose(forest.noise[forest.usable], expected, rtol=1e-4)


def test_the_p1d_is_the_true_one(runs, assert_p1d, tmp_path):
    assert_p1d(measure_p1d(tmp_path, runs / "calibrated"))


def test_eta_applied_twice_gives_a_wrong_p1d(runs, tmp_path):
    assert compare_p1d(measure_p1d(tmp_path, runs / "calibrated", "input.noise=eta_ivar"))[0] < 1e-4
