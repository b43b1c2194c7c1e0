"""The real writers of delta files, which .ci/install_writers puts in the folder LYAPX_WRITERS."""

import os

import pytest
from continuum_fits import run_program
from desi_spectra import write_quasars
from white_forests import assert_true_p1d, compare_p1d, measure_p1d


@pytest.fixture(scope="session")
def run_writer():
    """Run a program of a writer's environment, as in run_writer("picca", "python", ...)."""
    if not os.environ.get("LYAPX_WRITERS"):
        pytest.skip("needs picca and QSOnic: run .ci/install_writers FOLDER, and set LYAPX_WRITERS to it")
    return run_program


@pytest.fixture(scope="session")
def spectra(run_writer, tmp_path_factory):
    """The folder of the synthetic spectra, and their flux and variance."""
    folder = tmp_path_factory.mktemp("spectra")
    return folder, write_quasars(folder)


@pytest.fixture(scope="session")
def assert_p1d(spectra, tmp_path_factory):
    """Assert that a measurement fits the truth, with the amplitude that the true deltas have by chance.

    A writer divides by a stack and a mean continuum of these few quasars, which takes about 1% of the power.
    """
    perfect = measure_p1d(tmp_path_factory.mktemp("true"), spectra[0] / "true")
    assert_true_p1d(perfect)

    def check(measurement):
        probability, amplitude, _ = compare_p1d(measurement)
        ratio = amplitude / compare_p1d(perfect)[1]
        print(f"P1D / that of the true deltas = {ratio:.3f}, p = {probability:.3f}")
        assert probability > 1e-3 and abs(ratio - 1) < 0.02

    return check
